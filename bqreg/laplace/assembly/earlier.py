"""An earlier result as the next fit's prior."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bqreg import checks
from bqreg.design import Floats, Ints
from bqreg.errors import BqregError
from bqreg.fit import about_estimate
from bqreg.formula import Frame
from bqreg.priors import Prior
from bqreg.results.quantile import QuantileResult


@dataclass(frozen=True, eq=False)
class Earlier(Prior):
    """The normal with the mean and covariance of an earlier fit's `draws`, (S, K, linear columns)."""

    _kind = "fixed"
    _joins_levels = True

    draws: Floats

    def _covers_intercept(self, n_columns: int) -> bool:
        return True

    def _add_rows(self, builder: Any, columns: Ints) -> None:
        builder.add_moments(self.draws)


def as_prior(prior: Any, frame: Frame, tau: Floats) -> Any:
    """Turn a single-response result into a prior, if its coefficients mean what this model's do."""
    if not isinstance(prior, QuantileResult):
        return prior
    terms = prior._frame.design.terms
    if terms.smooths or terms.groups or terms.indices:
        raise BqregError("A result with smooths or group effects cannot serve as a prior; use a linear one.")
    check_same_columns(prior._frame, frame)
    levels = [checks.level_position(level, prior._fit.tau) for level in tau]
    return Earlier(about_estimate(prior._fit.coefficients, prior._fit.estimate)[:, levels])


def check_same_columns(earlier: Frame, frame: Frame) -> None:
    """Refuse an earlier fit whose linear columns are not, row for row, those of `frame`."""
    old, new = earlier.design.terms, frame.design.terms
    X, columns = frame.design.X[:, : new.n_linear], new.columns[: new.n_linear]
    if old.columns != columns or old.response_kind != new.response_kind:
        raise BqregError(
            f"The earlier result has a {old.response_kind} response and the columns {list(old.columns)}, but "
            f"this model has a {new.response_kind} one and {list(columns)}. The two must be the same."
        )
    replayed = earlier.recipe.apply(frame.data.iloc[frame.design.rows]).design.X
    if replayed.shape != X.shape or (np.abs(replayed - X) > 1e-9 * np.abs(X).max(axis=0)).any():
        raise BqregError(
            "The earlier result's coefficients mean something else: a transform such as bs() or scale() "
            "learnt other values from its data. Give such transforms fixed knots or centres in both formulas."
        )
