"""The distribution function and the density, at values of the outcome that the caller gives."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks, errors
from bqreg.design import Floats
from bqreg.errors import BqregError
from bqreg.formula import Frame, Membership, as_frame
from bqreg.formula.data.columns import durations_in_days
from bqreg.formula.data.tables import Table
from bqreg.results.fitted import FittedModel
from bqreg.results.prediction.bands import on_index
from bqreg.results.prediction.distribution import Distribution
from bqreg.results.prediction.scales import Scale

# Values given as y may be on the wrong scale. A warning is given if their tail probability in the median row
# is under a limit, and is ten times greater on the other scale. A single value for all rows may well be meant
# to lie in a tail, so its limit is lower than a column's. The limit is lowest if the left side has no
# inverse, since there is then no other scale to compare with.
_LIMIT_FOR_A_COLUMN, _LIMIT_FOR_ONE_VALUE, _LIMIT_WITHOUT_INVERSE = 0.02, 1e-3, 1e-6
_TIMES_GREATER = 10


def cdf(
    model: FittedModel, y: Any, data: Any, groups: Membership, is_original: bool
) -> pd.Series | pd.DataFrame:
    """The probability of an outcome at or below `y`."""
    points = _read_points(model, "cdf", y, data, groups, is_original)
    return points.table("cdf", points.distribution.cdf(points.values))


def pdf(
    model: FittedModel, y: Any, data: Any, groups: Membership, is_original: bool
) -> pd.Series | pd.DataFrame:
    """The density at `y`."""
    points = _read_points(model, "pdf", y, data, groups, is_original)
    return points.table("pdf", points.distribution.density(points.values))


@dataclass(frozen=True, eq=False)
class _Points:
    """The `values` (n, m) at which the `distribution` of each complete row of a `frame` is evaluated.

    They are a `grid` for all rows, or else one for each row, which `is_missing` in some.
    """

    frame: Frame
    distribution: Distribution
    values: Floats
    grid: pd.Index | None
    is_missing: np.ndarray

    def table(self, name: str, answers: Floats) -> pd.Series | pd.DataFrame:
        answers[self.is_missing] = np.nan
        if self.grid is None:
            return on_index(self.frame, answers, [name])[name]
        return on_index(self.frame, answers, self.grid)


def _read_points(
    model: FittedModel, name: str, y: Any, data: Any, groups: Membership, is_original: bool
) -> _Points:
    scale = model.scale(is_original)
    model.need_levels(name, model.link.interpolation.fewest_levels)
    if isinstance(y, dict) or hasattr(y, "columns"):
        raise BqregError(f"y must be values of the outcome, not a table. Call {name}(y, data).")
    column = scale.inverse.column if scale.inverse else None
    y = column if y is None else y
    is_outcome = column is None and (y is None or _is_response(model, y, data))
    if column and isinstance(y, str) and data is not None and y not in as_frame(data):
        raise BqregError(f"The rows have no column {y!r}. Give the values as y.")
    needs_response = is_outcome or (isinstance(y, str) and y == column)
    frame = model.rows(data, groups, response=needs_response)
    design, grid, is_missing = frame.design, None, np.zeros(len(frame.design.rows), dtype=bool)
    if isinstance(y, pd.Series) and not y.index.equals(frame.index):
        raise BqregError("y is a Series on another index than the rows'. For a grid of values, pass a list.")
    if is_outcome:
        values = design.outcome[:, None]
    elif isinstance(y, str | pd.Series):
        if isinstance(y, pd.Series):
            is_missing, y = y.isna().to_numpy()[design.rows], y.astype(object).where(y.notna(), 0.0)
        values = _numbers(frame.column(y, "y"))[:, None]
    else:
        values = _numbers(durations_in_days(y))
        grid = pd.Index(values, name=column or model.terms.response[0]) if values.ndim else None
        checks.memory(
            16 * len(frame.index) * values.size, f"The table of {name}", "Pass fewer values or rows."
        )
        values = np.broadcast_to(values, (len(design.rows), values.size))
    on_left_side = model.distribution(design)
    is_transformed = model.frame.recipe.response_variables != [model.terms.response[0]]
    if is_transformed and not needs_response and not is_missing.all() and values.size:
        _check_scale(model, on_left_side, scale, np.median(values, axis=1, keepdims=True), ~is_missing)
    return _Points(frame, scale.distribution(on_left_side), values, grid, is_missing)


def _check_scale(
    model: FittedModel, on_left_side: Distribution, scale: Scale, values: Floats, is_given: np.ndarray
) -> None:
    """Warn if values (n, 1) are implausible on their scale, and would be less so on the other one."""

    def typical_chance(on: Scale) -> float:
        """The chance of a value as extreme as a row's, in the median row."""
        distribution = on.distribution(on_left_side)
        tails = distribution.cdf(values), 1 - distribution.cdf(np.nextafter(values, -np.inf))
        return float(np.median(np.nan_to_num(np.minimum(*tails)[is_given], nan=1.0)))

    left = model.terms.response[0]
    limit = _LIMIT_FOR_ONE_VALUE if (values[is_given] == values[is_given][0]).all() else _LIMIT_FOR_A_COLUMN
    if (chance := typical_chance(scale)) >= limit:
        return
    finding = (
        "The values given as y lie far in the tails of the predicted distributions, if they are values of"
    )
    if scale.inverse is not None:
        if typical_chance(Scale()) > _TIMES_GREATER * chance:
            advice = f"If they are values of {left}, leave out original_scale=True."
            errors.warn("data", f"{finding} {scale.inverse.column}. {advice}")
        return
    try:
        original = model.scale(True)
    except BqregError:
        if chance < _LIMIT_WITHOUT_INVERSE:
            errors.warn("data", f"{finding} {left}. If they are not on that scale yet, transform them first.")
        return
    if original.inverse is not None and typical_chance(original) >= _TIMES_GREATER * chance:
        advice = f"If they are values of {original.inverse.column}, pass original_scale=True."
        errors.warn("data", f"{finding} {left}. {advice}")


def _is_response(model: FittedModel, y: Any, data: Any) -> bool:
    """Whether `y`, by its name or its values, is the first column that the left side transforms."""
    recipe, left = model.frame.recipe, model.terms.response[0]
    sources = recipe.response_variables
    if sources == [left] and not recipe.outcomes:
        return False
    if isinstance(y, str) and y in sources[1:]:
        errors.warn("data", f"The column {y!r} is taken to hold values of {left}, of which it is a part.")
    if isinstance(y, str) or not hasattr(y, "name"):
        return isinstance(y, str) and y in sources[:1]
    table = Table(model.frame.data if data is None else as_frame(data))
    given = pd.Series(y.to_numpy()).dropna().tolist()
    if any(name in table and table[name].values.dropna().tolist() == given for name in sources[:1]):
        return True
    if y.name in sources and not _is_left_side(model.frame, y, data):
        errors.warn(
            "data",
            f"y is taken to hold values of {left}. If it holds those of {y.name}, put it in the table as "
            f"the column {y.name!r}, and pass that name.",
        )
    return False


def _is_left_side(fitted: Frame, y: Any, data: Any) -> bool:
    """Whether `y` holds the rows' own outcomes, already transformed, as `np.log(table["y"])` does."""
    try:
        frame = fitted if data is None else fitted.recipe.apply(data, response=True, groups="none")
        return np.allclose(frame.column(y, "y").astype(float), frame.design.outcome)
    except ValueError:
        return False


def _numbers(y: Any) -> Floats:
    try:
        values = np.array(y, dtype=float)
    except (TypeError, ValueError):
        raise BqregError(f"y must be numeric, not {y!r}.") from None
    if values.ndim > 1 or np.isnan(values).any():
        raise BqregError("y must be a number or a flat list of numbers, with none missing.")
    return values
