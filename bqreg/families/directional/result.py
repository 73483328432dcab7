"""The result of a `cbind` fit: hyperplanes, depth contours, and comparisons between them."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bqreg import checks, errors
from bqreg.design import Floats
from bqreg.errors import BqregError
from bqreg.families.directional.geometry import contours
from bqreg.families.directional.geometry.cross_section import CrossSection
from bqreg.families.directional.geometry.depth import Profile, blend, deepest_point
from bqreg.families.directional.points import covariates_at, read_points
from bqreg.families.directional.regressions import RegressionsResult
from bqreg.results.tables import report
from bqreg.results.tables.parameters import interval_table, product_index

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SUMMARY_DIRECTIONS = 8
_BOUNDARY = 1e-9
_NOT_SURROUNDED = (
    "its hyperplanes do not enclose the data. Fit with more directions, such as the default, "
    "or with an array of them that points all ways."
)


class CredibleContours(NamedTuple):
    """The vertices of two contours that hold the true one between them."""

    inner: pd.DataFrame
    outer: pd.DataFrame


class DirectionalResult(RegressionsResult):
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

    @property
    def directions(self) -> pd.DataFrame:
        """The unit vectors u, in the responses' own units."""
        directions = self._fit.regressions.rotations.directions
        index = pd.RangeIndex(len(directions), name="direction")
        return pd.DataFrame(directions, index=index, columns=self._responses, copy=True)

    @property
    def hyperplanes(self) -> pd.DataFrame:
        """The posterior mean hyperplanes, one a row.

        The columns are the direction `u[...]`, the coefficients of `params`, and `normal[...]`: the vector
        d = u - Γβ, with which the hyperplane reads d'y = α + γ'x in the responses' own coordinates.
        `get_hyperplanes` gives intervals.
        """
        regressions, p = self._fit.regressions, self._frame.design.X.shape[1]
        normals = regressions.planes(self._estimate, p)[0]
        directions = np.broadcast_to(regressions.rotations.directions, normals.shape)
        values = np.concatenate([directions, regressions.to_paper(self._estimate, p), normals], axis=-1)
        return self._per_regression(values, [*self._labels("u"), *self._terms, *self._labels("normal")])

    def get_hyperplanes(self, form: str = "rotated", alpha: float = 0.05) -> pd.DataFrame:
        """The `mean`, `lower` and `upper` of each hyperplane's coefficients.

        Parameters
        ----------
        form
            "rotated" is u'y = α + β'Γ'y + γ'x, as in `params`. "normal" is d'y = α + γ'x. "slope" solves
            that for the last response; since those ratios have no mean, `mean` is the mean hyperplane's.
        alpha
            Intervals have probability 1 - `alpha`.
        """
        if checks.choice("form", form, ("rotated", "normal", "slope")) == "rotated":
            return interval_table(self._blocks[0].draws, self._blocks[0].index, alpha)
        regressions, columns = self._fit.regressions, list(self._frame.design.terms.columns)
        rewrite = regressions.to_slope_form if form == "slope" else regressions.to_normal_form
        names = columns + (self._responses[:-1] if form == "slope" else self._labels("normal"))
        draws = rewrite(self._fit.coefficients, len(columns))
        table = interval_table(draws.reshape(len(draws), -1), product_index(self._axes(names)), alpha)
        return table.assign(mean=rewrite(self._estimate, len(columns)).ravel())

    def contour(self, tau: float | None = None, at: Any = None) -> pd.DataFrame:
        """The vertices of the region of depth `tau`, with one column per response.

        A polygon's vertices run anticlockwise, and the first is not repeated at the end. An empty region
        gives no rows and a warning; an unbounded one is an error. `tau` must be a fitted level below 0.5,
        and may be left out if there is only one.
        """
        level, section = self._level(tau), self._section(at)
        return self._vertices(
            section, self._region(section, level), f"The region at tau={self._fit.tau[level]:g}"
        )

    def credible_contours(
        self, tau: float | None = None, at: Any = None, alpha: float = 0.05
    ) -> CredibleContours:
        """The `inner` and `outer` contours that hold the whole contour with probability 1 - `alpha`.

        Each is a table like `contour`'s. The inner one is empty when no point is surely in the region.
        """
        level, section = self._level(tau), self._section(at)
        regions = section.credible_regions(self._bounded(section, level), checks.probability("alpha", alpha))
        inner, outer = (
            self._vertices(section, region, f"The {name} credible region at tau={self._fit.tau[level]:g}")
            for name, region in zip(CredibleContours._fields, regions, strict=True)
        )
        return CredibleContours(inner, outer)

    def volume(self, tau: float | None = None, at: Any = None) -> float:
        """The volume of the region of depth `tau`: 0 if it is empty, infinite if it is unbounded."""
        section = self._section(at)
        return section.volume(self._region(section, self._level(tau)))

    def area(self, tau: float | None = None, at: Any = None) -> float:
        """The `volume` of a region in the plane."""
        if len(self._responses) != 2:
            raise BqregError(f"A region of {len(self._responses)} responses has no area: use volume().")
        return self.volume(tau, at)

    def depth(self, points: Any = None, at: Any = None) -> pd.Series:
        """The halfspace depth of each point: the least share of rows beyond a hyperplane through it.

        The hyperplanes tried are parallel to the fitted ones, and shares are scaled so that every point of
        `contour(tau)` has depth `tau`.

        Parameters
        ----------
        points
            A table with the responses, or an array with a column for each; by default the fitted table.
        at
            The covariates of all the points. Without it, each row of a table uses its own.
        """
        self._require_surrounded("Depth")
        tau = self._fit.tau[: self._depth_levels]
        index, y, groups = self._locate(points, at)
        depth = np.full(len(y), np.nan)
        for position, rows, X in groups:
            shares = np.ones((len(tau), len(rows)))
            for level, profiles in enumerate(self._profiles(position)):
                for direction, profile in enumerate(profiles):
                    heights = self._heights(y[rows], X, (level, position, direction))
                    np.minimum(shares[level], profile.share(heights), out=shares[level])
            depth[rows] = blend(shares.T, tau)
        return pd.Series(depth, index=index, name="depth")

    def contains(self, points: Any = None, tau: float | None = None, at: Any = None) -> pd.Series:
        """Whether each point is in the region of depth `tau`, boundary included; <NA> for a missing value.

        `points` and `at` are as for `depth`.
        """
        top = self._level(tau)
        index, y, groups = self._locate(points, at)
        inside, known = np.ones(len(y), bool), np.zeros(len(y), bool)
        for position, rows, X in groups:
            known[rows] = True
            for level, direction in np.ndindex(top + 1, self._estimate.shape[2]):
                inside[rows] &= self._heights(y[rows], X, (level, position, direction)) >= 0
        values = inside if known.all() else pd.arrays.BooleanArray(inside, ~known)
        return pd.Series(values, index=index, name="contains")

    def tukey_median(self, at: Any = None) -> pd.Series:
        """The point of greatest depth, judged by the hyperplanes of the level nearest 0.5."""
        self._require_surrounded("The Tukey median")
        section, level = self._section(at), self._depth_levels - 1
        profiles = self._profiles(section.position)[level]
        point = deepest_point(section.normals[level], section.offsets[level], profiles)
        return pd.Series(section.to_responses(point), index=self._responses, name="tukey_median")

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
            Where this region and the other are cut. With two fits, `other_at` defaults to `at`.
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
        from bqreg.families.directional.shifts import compare

        return compare(self, self if other is None else other, tau, at, other_at, directions, alpha)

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
            The two responses to show, by default the first two. A polyhedron is shown by its shadow.
        points
            Whether to draw the data.
        color, label
            One colour and one legend entry for all the levels, to tell fits apart on the same axes.
        ax
            The axes to draw on; by default, a new figure's.
        """
        from bqreg.families.directional import plots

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
        from bqreg.families.directional import plots

        return plots.slices(self, tau, at, responses, points, ax)

    def plot_hyperplanes(
        self, direction: int | Sequence[float] = 0, *, at: Any = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw every level's line for one fitted `direction`, given by its number or as a vector."""
        from bqreg.families.directional import plots

        return plots.hyperplanes(self, direction, at, ax)

    def _labels(self, prefix: str) -> list[str]:
        return [f"{prefix}[{name}]" for name in self._responses]

    def _level(self, tau: Any) -> int:
        """The position of a level that has a contour."""
        if tau is None and len(self._fit.tau) > 1:
            raise BqregError(f"Give tau, one of the model's levels {self._fit.tau.tolist()}.")
        tau = self._fit.tau[0] if tau is None else tau
        if checks.probability("tau", tau) >= 0.5:
            raise BqregError(
                f"There is no contour at tau={tau:g}: depth regions exist only for tau below 0.5, and small "
                "levels give the outer ones. Fit levels such as tau=[0.05, 0.2, 0.4]."
            )
        return checks.level_position(tau, self._fit.tau)

    def _levels(self, tau: Any) -> list[int]:
        if tau is None:
            return list(range(np.count_nonzero(self._fit.tau < 0.5))) or [self._level(self._fit.tau[0])]
        return [self._level(level) for level in checks.levels(tau)]

    def _section(self, at: Any) -> CrossSection:
        design = covariates_at(self._frame, at)
        position = 0 if design.local is None else int(self._slice_positions(design.local)[0])
        return CrossSection(self._fit, self._estimate, self._origin, position, design.X[0])

    def _region(self, section: CrossSection, level: int) -> contours.Region:
        """A level's region. Above three dimensions, even many directions can leave it coarse."""
        region, (count, k) = section.region(level), section.normals.shape[1:]
        if (
            k > 3
            and region.status == "bounded"
            and (excess := contours.overshoot(section.normals[level])) > 0.1
        ):
            errors.warn(
                "specification",
                f"{count} directions resolve a region of {k} responses coarsely: its vertices may lie "
                f"{excess:.0%} too far out, and its volume is too large. Fit with more directions.",
            )
        return region

    def _bounded(self, section: CrossSection, level: int) -> contours.Region:
        region = self._region(section, level)
        if region.status != "bounded":
            reason = (
                "no point is that deep. Use a lower level." if region.status == "empty" else _NOT_SURROUNDED
            )
            raise BqregError(f"The region at tau={self._fit.tau[level]:g} is {region.status}: {reason}")
        return region

    def _vertices(self, section: CrossSection, region: contours.Region, name: str) -> pd.DataFrame:
        if region.status == "unbounded":
            raise BqregError(f"{name} is unbounded: {_NOT_SURROUNDED}")
        if region.status == "empty":
            errors.warn(
                "specification",
                f"{name} is empty: no point lies above all its hyperplanes. Use a lower level.",
            )
        index = pd.RangeIndex(len(region.vertices), name="vertex")
        return pd.DataFrame(section.to_responses(region.vertices), index=index, columns=self._responses)

    def _require_surrounded(self, what: str) -> None:
        normals = self._fit.regressions.planes(self._estimate[0], self._frame.design.X.shape[1])[0]
        if not all(contours.surround(one @ self._fit.root) for one in normals):
            raise BqregError(f"{what} is not defined for this fit: {_NOT_SURROUNDED}")

    @property
    def _depth_levels(self) -> int:
        """How many levels inform depth: those up to 0.5, or else the lowest."""
        return max(1, int(np.count_nonzero(self._fit.tau <= 0.5)))

    @functools.cached_property
    def _known_profiles(self) -> dict[int, list[list[Profile]]]:
        return {}

    def _profiles(self, position: int) -> list[list[Profile]]:
        """How one slice's rows spread around each hyperplane, by level and direction."""
        if position not in self._known_profiles:
            weights = self._fit.regressions.weights(self._frame.design, position)
            profiles: list[list[Profile]] = [[] for _ in range(self._depth_levels)]
            for _, _, residuals in self._residuals([position]):
                for own, heights, level in zip(profiles, residuals, self._fit.tau, strict=False):
                    own.append(Profile.of(heights, weights).pinned(level))
            self._known_profiles[position] = profiles
        return self._known_profiles[position]

    def _locate(self, points: Any, at: Any) -> tuple[pd.Index, Floats, list[tuple[int, np.ndarray, Floats]]]:
        """The points' index and centred responses, and each slice's complete rows with their covariates."""
        index, y, design, shared = read_points(self._frame, points, at)
        positions = (
            np.zeros(len(design.X), int) if design.local is None else self._slice_positions(design.local)
        )
        complete, groups = ~np.isnan(y.sum(axis=1)), []
        for position in np.unique(positions).tolist():
            if shared:
                groups.append((position, np.flatnonzero(complete), design.X))
            else:
                own = (positions == position) & complete[design.rows]
                groups.append((position, design.rows[own], design.X[own]))
        return index, y - self._fit.regressions.rotations.centre, groups

    @functools.cached_property
    def _planes(self) -> tuple[Floats, Floats, Floats]:
        """Each hyperplane's normal and covariate coefficients, and the height that counts as on it."""
        normals, coefficients = self._fit.regressions.planes(self._estimate, self._frame.design.X.shape[1])
        rounding = 4 * np.finfo(float).eps * np.abs(normals) @ np.abs(self._origin)
        return normals, coefficients, rounding + _BOUNDARY * np.linalg.norm(normals @ self._fit.root, axis=-1)

    def _heights(self, centred: Floats, X: Floats, plane: tuple[int, int, int]) -> Floats:
        normals, coefficients, slack = self._planes
        return centred @ normals[plane] - X @ coefficients[plane] + slack[plane]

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
            own = table if self._fit.scalar_tau else table.loc[level]
            content.sections.append(report.section(f"Hyperplanes at tau = {level:g}", own, alpha))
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
