"""The result of a fit to a censored response."""

import numpy as np
import pandas as pd

from bqreg.design import Design, Floats
from bqreg.errors import DataError
from bqreg.results.latent_response import ResponseResult
from bqreg.results.plots.fan import Curves
from bqreg.results.quantile import QuantileResult
from bqreg.results.tables.report import Report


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

    _response_kind = "censored"

    def _fan(self, original_scale: bool) -> Curves:
        """Limits in columns of their own leave the fan unclipped."""
        frame = self._frame
        first = frame.data.iloc[frame.design.rows[:1]][list(frame.recipe.variables)]
        if frame.recipe.apply(first).design.lower is None:
            return QuantileResult(frame, self._fit)._fan(original_scale)
        return super()._fan(original_scale)

    def _observe(self, latent: Floats, design: Design) -> Floats:
        return np.clip(latent, *_limits(design))

    def _latent(self, y: Floats, design: Design) -> Floats:
        lower, upper = _limits(design)
        return np.where(y < lower, -np.inf, np.where(y >= upper, np.inf, y))

    def _above(self, design: Design, latent: Floats) -> Floats:
        """Only a quantile inside the limits has a known share of outcomes above it."""
        lower, upper = _limits(design)
        return np.where((latent > lower) & (latent < upper), design.outcome[:, None] > latent, np.nan)

    def _report(self, alpha: float) -> Report:
        report, design = super()._report(alpha), self._frame.design
        report.facts["Censored"] = ", ".join(
            f"{self._total(design.outcome == limit[:, 0])} at the {name} limit"
            for name, limit in zip(("lower", "upper"), _limits(design), strict=True)
            if np.isfinite(limit).any()
        )
        report.notes.append("Coefficients are those of the latent, uncensored response.")
        return report

    def _level_table(self) -> pd.DataFrame:
        design = self._frame.design
        inside = ~np.isnan(self._above(design, self._marginal(design)))
        return super()._level_table().assign(**{"rows inside limits": [self._total(k) for k in inside.T]})


def _limits(design: Design) -> tuple[Floats, Floats]:
    if design.lower is None or design.upper is None:
        raise DataError(
            "The new rows lack the censoring limits that the formula names. Add their columns, or pass "
            "latent=True to predict the quantiles of the uncensored response."
        )
    return design.lower[:, None], design.upper[:, None]
