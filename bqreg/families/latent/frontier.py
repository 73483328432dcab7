"""The result of a stochastic frontier."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bqreg.families.latent import density as latent_density
from bqreg.families.latent.fit import flat
from bqreg.families.latent.result import LatentResult
from bqreg.results.plots import figures
from bqreg.results.prediction.bands import on_index
from bqreg.results.tables.parameters import interval_table
from bqreg.results.tables.report import Report, section

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FrontierResult(LatentResult):
    """A fitted frontier. The latent effect V is a firm's inefficiency, and exp(-V) is its efficiency.

    Examples
    --------
    >>> import bqreg
    >>> farms = bqreg.datasets.load("rice_farms")
    >>> formula = "log(goutput) ~ log(size) + log(seed) + log(urea) + log(totlabor)"
    >>> result = bqreg.frontier(formula, farms, firm="id", kind="production").fit(seed=0)
    >>> list(result.efficiency_density().columns)
    ['mean', 'lower', 'upper']
    """

    @property
    def efficiency(self) -> pd.DataFrame:
        """Each firm's exp(-V): its `mean`, and the `lower` and `upper` ends of a 95% interval."""
        return self.get_efficiency()

    def get_efficiency(self, alpha: float = 0.05) -> pd.DataFrame:
        """`efficiency`, with intervals of probability 1 - `alpha`."""
        return interval_table(np.exp(-flat(self._fit.effects)), self._groups, alpha)

    def efficiency_density(
        self, at: Any = None, *, by: str | None = None, points: Any = 200, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The density of efficiency among firms with given characteristics, as `latent_density` is of V."""
        return latent_density.table(self._frames, self._fit, at, by, points, alpha, efficiency=True)

    def predict_frontier(self, data: Any = None) -> pd.Series:
        """The expected response of a fully efficient firm. `predict` includes the inefficiency."""
        frame = self._frame if data is None else self._frame.recipe.apply(data)
        design = frame.design
        values = design.X @ self.params.to_numpy() + (0 if design.offset is None else design.offset)
        return on_index(frame, values[:, None], ["frontier"])["frontier"].rename(None)

    def plot_efficiency(self, alpha: float = 0.05, *, ax: "Axes | None" = None) -> "Axes":
        """Plot each firm's efficiency with its interval, in order of size."""
        table = self.get_efficiency(alpha).to_numpy()
        ax = figures.group_effects(table, self._frames.labels, self._frames.name, "efficiency", ax)
        ax.set_xlim(max(0.0, table.min() - 0.02), 1)
        return ax

    def plot_efficiency_density(
        self, at: Any = None, *, by: str | None = None, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot `efficiency_density` with its band."""
        return latent_density.plot(self.efficiency_density(at, by=by, alpha=alpha), ax)

    def _facts(self) -> Mapping[str, str]:
        return {"Kind": str(self._fit.kind)}

    def _report(self, alpha: float) -> Report:
        report = super()._report(alpha)
        report.title = "Stochastic frontier"
        average = np.exp(-flat(self._fit.effects)).mean(axis=1, keepdims=True)
        table = interval_table(average, pd.Index(["mean over firms"]), alpha)
        report.sections.append(section("Efficiency", table, alpha))
        return report
