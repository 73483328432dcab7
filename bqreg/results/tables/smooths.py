"""A smooth's values, with their band, along its covariates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks, errors
from bqreg.design import Floats, SmoothTerm
from bqreg.errors import BqregError, Caution
from bqreg.formula.data.columns import normalise, to_numbers
from bqreg.formula.terms.smooths import Smooth
from bqreg.results.prediction.predictor import Predictor
from bqreg.results.tables.parameters import bounds

_GRID = {1: 200, 2: 40, 3: 12}  # points along each variable, by their number
_AT_ONCE = 256


def points(smooth: Smooth, at: Any) -> Floats:
    """The points (n, variables) that `at` gives; by default, a grid across the smooth's range."""
    names = smooth.variables
    if at is None:
        axes = [np.linspace(margin.lower, margin.upper, _GRID[len(names)]) for margin in smooth.curve.margins]
        return np.column_stack([axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")])
    if isinstance(at, Mapping | pd.DataFrame) and all(name in at for name in names):
        columns = [np.ravel(at[name]) for name in names]
    elif len(names) == 1 and not isinstance(at, Mapping):
        columns = [np.ravel(at)]
    elif not isinstance(at, Mapping | pd.DataFrame) and np.shape(at)[1:] == (len(names),):
        columns = list(np.transpose(at))
    else:
        raise BqregError(f"at must be a dict or a table with values for {', '.join(names)}.")
    if len({len(column) for column in columns} - {1}) > 1:
        raise BqregError(f"at must give as many values, or one, for each of {', '.join(names)}.")
    numbers = (
        checks.finite("values", to_numbers(normalise(column, "values"), "values")) for column in columns
    )
    return np.column_stack(np.broadcast_arrays(*numbers))


def columns_at(smooth: Smooth, x: Floats) -> Floats:
    """The smooth's columns at the points x, with a warning about any extrapolation."""
    notes: list[Caution] = []
    columns = smooth.columns(x, notes)
    errors.issue(notes)
    return columns


def values(predictor: Predictor, term: SmoothTerm, columns: Floats, alpha: float | None) -> Floats:
    """(K, n, 3) the estimate and the lower and upper bounds, or without `alpha` the estimate alone."""
    span = slice(term.start, term.stop)
    found = np.empty((len(predictor.fit.tau), len(columns), 3))
    found[..., 0] = predictor.coefficients[:, span] @ columns.T
    if alpha is None:
        return found[..., :1]
    for k, level in enumerate(found):
        for start in range(0, len(columns), _AT_ONCE):
            draws = predictor.fit.coefficients[:, k, span] @ columns[start : start + _AT_ONCE].T
            level[start : start + _AT_ONCE, 1:] = np.transpose(bounds(draws, alpha))
    return found
