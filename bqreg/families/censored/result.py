"""The result of a fit to a censored response."""

import numpy as np
import pandas as pd

from bqreg.design import Design, Floats
from bqreg.errors import DataError
from bqreg.results.latent_response import ResponseResult
from bqreg.results.plots.fan import Curves
from bqreg.results.prediction.link import LatentLink
from bqreg.results.quantile import QuantileResult
from bqreg.results.summary import flagged_rows
from bqreg.results.tables.report import Report


class _Clipped(LatentLink):
    """The outcome is the latent response, clipped to each row's limits."""

    has_outcome_units = True

    def observe(self, predictor: Floats, design: Design) -> Floats:
        return np.clip(predictor, *_limits(design))

    def threshold(self, y: Floats, design: Design) -> Floats:
        lower, upper = _limits(design)
        return np.where(y < lower, -np.inf, np.where(y >= upper, np.inf, y))

    def above(self, design: Design, predictor: Floats) -> Floats:
        """Only a quantile inside the limits has a known share of outcomes above it."""
        lower, upper = _limits(design)
        return np.where(
            (predictor > lower) & (predictor < upper), design.outcome[:, None] > predictor, np.nan
        )


class CensoredResult(ResponseResult):
    """A fit to `censored(y, lower=, upper=)`. Predicted quantiles are the latent ones clipped to the limits.

    Examples
    --------
    >>> import bqreg
    >>> mroz = bqreg.datasets.load("mroz")
    >>> result = bqreg.quantreg("censored(hours, lower=0) ~ youngkids + experience", mroz).fit(seed=0)
    >>> mother = {"youngkids": [2], "experience": [0]}
    >>> result.predict(mother).item(), result.predict(mother, latent=True).item() < 0
    (0.0, True)
    """

    _link = _Clipped()

    def _fan(self, original_scale: bool) -> Curves:
        """Limits in columns of their own leave the fan unclipped."""
        frame = self._frame
        first = frame.data.iloc[frame.design.rows[:1]][list(frame.recipe.variables)]
        if not frame.recipe.apply(first).design.response_columns:
            return QuantileResult(frame, self._fit)._fan(original_scale)
        return super()._fan(original_scale)

    def _report(self, alpha: float) -> Report:
        report, design = super()._report(alpha), self._frame.design
        report.facts["Censored"] = ", ".join(
            f"{flagged_rows(self._fitted, design.outcome == limit[:, 0])} at the {name} limit"
            for name, limit in zip(("lower", "upper"), _limits(design), strict=True)
            if np.isfinite(limit).any()
        )
        report.notes.append("Coefficients are those of the latent, uncensored response.")
        return report

    def _level_table(self) -> pd.DataFrame:
        design = self._frame.design
        inside = ~np.isnan(self._link.above(design, self._fitted.marginal_predictor(design)))
        return (
            super()
            ._level_table()
            .assign(**{"rows inside limits": [flagged_rows(self._fitted, k) for k in inside.T]})
        )


def _limits(design: Design) -> tuple[Floats, Floats]:
    if not design.response_columns:
        raise DataError(
            "The new rows lack the censoring limits that the formula names. Add their columns, or pass "
            "latent=True to predict the quantiles of the uncensored response."
        )
    return design.response_columns["lower"][:, None], design.response_columns["upper"][:, None]
