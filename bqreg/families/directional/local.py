"""The result of a `local` fit of one response: its quantiles at chosen values of a covariate."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bqreg import errors
from bqreg.design import Design
from bqreg.errors import BqregError
from bqreg.families.directional.regressions import RegressionsResult
from bqreg.results.plots import style
from bqreg.results.tables import report
from bqreg.results.tables.parameters import bounds

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class LocalResult(RegressionsResult):
    """Kernel-local quantiles of one response. Each slice's `Intercept` is the quantile at that slice.

    Examples
    --------
    >>> import bqreg
    >>> engel = bqreg.datasets.load("engel")
    >>> model = bqreg.quantreg("foodexp ~ local(income, at=[600, 1200], degree=1)", engel)
    >>> model.fit(seed=0).predict({"income": [600, 1200]}).round(-2).tolist()
    [400.0, 800.0]
    """

    def predict(self, data: Any = None, monotone: bool = True) -> pd.Series | pd.DataFrame:
        """The quantiles of each row of `data`, by default the fitted table.

        Between slices they are interpolated linearly. Rows beyond the outermost slices get NaN and a
        warning. With `monotone`, each row's quantiles are sorted, so that they never cross.
        """
        frame = self._frame if data is None else self._frame.recipe.apply(data)
        tau = self._fit.tau
        values = np.full((len(frame.index), len(tau)), np.nan)
        values[frame.design.rows] = self._interpolate(frame.design)
        if self._fit.scalar_tau:
            return pd.Series(values[:, 0], index=frame.index, name=float(tau[0]))
        values = np.sort(values, axis=1) if monotone else values
        return pd.DataFrame(values, index=frame.index, columns=pd.Index(tau, name="tau"))

    def plot_slices(self, *, alpha: float = 0.05, ax: "Axes | None" = None) -> "Axes":
        """Draw the quantiles at the slices over the data, with intervals of probability 1 - `alpha`."""
        design, slices = self._frame.design, self._fit.regressions.slices
        assert slices is not None and design.terms.local is not None
        if design.terms.columns != ("Intercept",):
            raise BqregError(
                "plot_slices needs local() to be the only term; plot predict() or params instead."
            )
        draws = self._fit.regressions.to_rotated_form(self._fit.coefficients, 1)[..., 0, 0]
        mean = self._fit.regressions.to_rotated_form(self._estimate, 1)[..., 0, 0]
        lower, upper = bounds(draws, alpha)
        ax = style.axes(ax)
        style.scatter(ax, design.local, self._fit.regressions.y[:, 0])
        for k, colour in enumerate(style.level_colours(len(mean))):
            name = f"τ = {self._fit.tau[k]:g}"
            style.band(
                ax, slices.at, mean[k], lower[k], upper[k], colour, marker="o", markersize=3, label=name
            )
        style.label(ax, design.terms.local.column, self._responses[0])
        ax.legend()
        return ax

    def _interpolate(self, design: Design) -> np.ndarray:
        slices, x, p = self._fit.regressions.slices, design.local, design.X.shape[1]
        assert slices is not None and x is not None
        coefficients = self._fit.regressions.to_rotated_form(self._estimate, p)[:, :, 0, :p]
        values = np.zeros((len(x), len(coefficients)))
        for position, indicator in enumerate(np.eye(len(slices.at))):
            values += np.interp(x, slices.at, indicator)[:, None] * (design.X @ coefficients[:, position].T)
        outside = np.abs(x - x.clip(slices.at[0], slices.at[-1])) > 1e-7 * slices.bandwidth
        if outside.any():
            errors.warn(
                "extrapolation",
                f"{outside.sum()} of the rows lie beyond the slices, which run from {slices.at[0]:g} to "
                f"{slices.at[-1]:g}, and get NaN. Widen `at` in local(), or use s() for a whole curve.",
            )
        values[outside] = np.nan
        return values

    def _report(self, alpha: float) -> report.Report:
        content = report.Report("Bayesian local quantile regression", self._facts())
        table = self._blocks[0].table(alpha).rename(index=lambda value: f"at {value:g}", level="at")
        for level in self._fit.tau:
            level_table = table if self._fit.scalar_tau else table.loc[level]
            content.sections.append(report.section(f"tau = {level:g}", level_table, alpha))
        content.notes.append("Intervals leave out the bias of smoothing, which grows with the bandwidth.")
        return content
