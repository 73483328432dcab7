"""The result of a `cbind` fit, with its comparisons, plots and summary."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bqreg.families.directional import plots, shifts
from bqreg.families.directional.geometry.cross_section import CrossSection
from bqreg.families.directional.regions import RegionsResult
from bqreg.results.tables import report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SUMMARY_DIRECTIONS = 8


class DirectionalResult(RegionsResult):
    """Directional quantiles of several responses.

    For a direction u and a level τ, the hyperplane is u'y = α + β'Γ'y + γ'x, with a share τ of the rows
    below it. In every table α is `Intercept`, the elements of β are `perp[1]`, `perp[2]`, ..., and γ
    carries the covariates' names. The upper sides of one level's hyperplanes intersect in the region of
    halfspace depth τ.

    Wherever a method takes `at`, it is the covariates' values: a dict, a one-row DataFrame, or the bare
    value if there is one covariate. With `local` it must name a fitted slice.

    Examples
    --------
    >>> import bqreg
    >>> star = bqreg.datasets.load("star")
    >>> result = bqreg.quantreg("cbind(math, read) ~ 1", star, tau=0.2, jitter=True).fit(seed=0)
    >>> result.contour(0.2).columns.tolist()
    ['math', 'read']
    >>> result.contains([[530, 520], [620, 450]], 0.2).tolist()
    [True, False]
    """

    def compare(
        self,
        other: "DirectionalResult | None" = None,
        tau: float | Sequence[float] | None = None,
        *,
        at: Any = None,
        other_at: Any = None,
        directions: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """How far this fit's region lies beyond another one, in each direction.

        The shift along u is the difference between the regions' least values of u'y. Without covariates,
        that is the difference between the τ-quantiles of u'y.

        Parameters
        ----------
        other
            A fit of the same responses to other, independent rows. Leave it out to compare two values of
            this fit's covariates.
        tau
            A level or a list; by default every level below 0.5.
        at, other_at
            The covariates' values for this region and the other. With two fits, `other_at` defaults to `at`.
        directions
            A count, spread evenly after scaling each response, or an array in the responses' own units.
        alpha
            The band holds in all the table's rows at once with probability 1 - `alpha`.

        Returns
        -------
        DataFrame
            A row for each level and direction: the direction `u[...]`, the shift's `mean` and `se`, the
            simultaneous band `lower` and `upper`, and `prob_positive`, the probability of a shift along u.
        """
        return shifts.compare(self, self if other is None else other, tau, at, other_at, directions, alpha)

    def plot_contours(
        self,
        tau: float | Sequence[float] | None = None,
        *,
        at: Any = None,
        alpha: float | None = None,
        responses: Sequence[str] | None = None,
        points: bool = True,
        color: Any = None,
        label: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw contours over the data.

        Parameters
        ----------
        tau
            A level or a list; by default every level below 0.5.
        at
            The covariates' values.
        alpha
            If given, shade between the credible contours of probability 1 - `alpha`.
        responses
            The two responses to show, by default the first two. A polyhedron is shown by its projection.
        points
            Whether to draw the data; with covariates, only the rows that lie at or near `at`.
        color, label
            One colour and one legend entry for all the levels, to tell fits apart on the same axes.
        ax
            The axes to draw on; by default, a new figure's.
        """
        return plots.contours(self, tau, at, alpha, responses, points, color, label, ax)

    def plot_slices(
        self,
        tau: float | None = None,
        *,
        at: Sequence[Any] | None = None,
        responses: Sequence[str] | None = None,
        points: bool = True,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw one level's contour at each of the covariate values `at`; by default, at `local`'s slices."""
        return plots.slices(self, tau, at, responses, points, ax)

    def plot_hyperplanes(
        self, direction: int | Sequence[float] = 0, *, at: Any = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw every level's line for one fitted `direction`, given by its number or as a vector."""
        return plots.hyperplanes(self, direction, at, ax)

    def _report(self, alpha: float) -> report.Report:
        count = self._estimate.shape[2]
        content = report.Report("Bayesian directional quantile regression", self._facts())
        content.facts["Directions"] = str(count)
        content.sections += self._region_sections()
        shown = np.unique(np.arange(_SUMMARY_DIRECTIONS) * count // _SUMMARY_DIRECTIONS)
        block, directions = self._blocks[0], self.directions.iloc[shown]
        content.sections.append(report.section("Directions", directions))
        table = block.table(alpha)[block.index.get_level_values("direction").isin(shown)]
        table = table.rename(index=lambda number: f"direction {number}", level="direction")
        if self.bandwidth is not None:
            table = table.rename(index=lambda value: f"at {value:g}", level="at")
        for level in self._fit.tau:
            level_table = table if self._fit.scalar_tau else table.loc[level]
            content.sections.append(report.section(f"Hyperplanes at tau = {level:g}", level_table, alpha))
        content.notes.append(
            "Each hyperplane is u'y = Intercept + covariates + perp * (y at right angles to u)."
        )
        if len(shown) < count:
            content.notes.append(f"{len(shown)} of the {count} directions are shown; tidy() lists them all.")
        return content

    def _region_sections(self) -> list[report.Section]:
        """The size of each region, where no covariate value has to be chosen."""
        terms, k = self._frame.design.terms, len(self._responses)
        if terms.columns != ("Intercept",) or k > 3 or self._fit.tau[0] >= 0.5:
            return []
        slices, rows = self._fit.regressions.slices, []
        for position in range(self._estimate.shape[1]):
            section = CrossSection(self._fit, self._estimate, self._origin, position, np.ones(1))
            place = "" if slices is None else f", at {slices.at[position]:g}"
            for level in self._levels(None):
                region = section.region(level)
                size = report.number(section.volume(region))
                rows.append([f"tau = {self._fit.tau[level]:g}{place}", region.status, size])
        return [report.Section("Depth regions", ["", "region", "area" if k == 2 else "volume"], rows)]
