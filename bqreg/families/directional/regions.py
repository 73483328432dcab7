"""The part of a `cbind` result that gives hyperplanes, depth regions and the depth of points."""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bqreg import checks, errors
from bqreg.design import Floats
from bqreg.errors import BqregError
from bqreg.families.directional.geometry import contours
from bqreg.families.directional.geometry.cross_section import CrossSection
from bqreg.families.directional.geometry.depth import ResidualCdf, deepest_point, interpolate_depth
from bqreg.families.directional.points import covariates_at, read_points
from bqreg.families.directional.regressions import RegressionsResult
from bqreg.results.tables.parameters import interval_table, product_index

_BOUNDARY_TOLERANCE = 1e-9
_NOT_ENCLOSED = (
    "its hyperplanes do not enclose the data. Fit with more directions, such as the default, "
    "or with an array of them that points to every side."
)

_MAX_OVERSHOOT = 0.1  # warn if too few directions put a region's vertices this share too far out


class CredibleContours(NamedTuple):
    """The vertices of two contours that hold the true one between them."""

    inner: pd.DataFrame
    outer: pd.DataFrame


class RegionsResult(RegressionsResult):
    """The geometry of a fit to several responses."""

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
        values = np.concatenate(
            [directions, regressions.to_rotated_form(self._estimate, p), normals], axis=-1
        )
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
            block = self._blocks[0]
            return interval_table(block.draws, block.index, alpha).assign(mean=block.estimate)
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
        """The `inner` and `outer` contours, between which the true one lies with probability 1 - `alpha`.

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
        self._require_enclosed("Depth")
        tau = self._fit.tau[: self._depth_levels]
        index, y, groups = self._locate(points, at)
        depth = np.full(len(y), np.nan)
        for position, rows, X in groups:
            shares = np.ones((len(tau), len(rows)))
            for level, cdfs in enumerate(self._residual_cdfs(position)):
                for direction, cdf in enumerate(cdfs):
                    heights = self._heights(y[rows], X, (level, position, direction))
                    np.minimum(shares[level], cdf.share(heights), out=shares[level])
            depth[rows] = interpolate_depth(shares.T, tau)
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
        self._require_enclosed("The Tukey median")
        section, level = self._section(at), self._depth_levels - 1
        cdfs = self._residual_cdfs(section.position)[level]
        point = deepest_point(section.normals[level], section.offsets[level], cdfs)
        return pd.Series(section.to_responses(point), index=self._responses, name="tukey_median")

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
        excess = contours.overshoot(section.normals[level]) if k > 3 and region.status == "bounded" else 0
        if excess > _MAX_OVERSHOOT:
            errors.warn(
                "specification",
                f"{count} directions outline a region of {k} responses coarsely: its vertices may lie "
                f"{excess:.0%} too far out, and its volume is too large. Fit with more directions.",
            )
        return region

    def _bounded(self, section: CrossSection, level: int) -> contours.Region:
        region = self._region(section, level)
        if region.status != "bounded":
            reason = (
                "no point is that deep. Use a lower level." if region.status == "empty" else _NOT_ENCLOSED
            )
            raise BqregError(f"The region at tau={self._fit.tau[level]:g} is {region.status}: {reason}")
        return region

    def _vertices(self, section: CrossSection, region: contours.Region, name: str) -> pd.DataFrame:
        if region.status == "unbounded":
            raise BqregError(f"{name} is unbounded: {_NOT_ENCLOSED}")
        if region.status == "empty":
            errors.warn(
                "specification",
                f"{name} is empty: no point lies above all its hyperplanes. Use a lower level.",
            )
        index = pd.RangeIndex(len(region.vertices), name="vertex")
        return pd.DataFrame(section.to_responses(region.vertices), index=index, columns=self._responses)

    def _require_enclosed(self, what: str) -> None:
        normals = self._fit.regressions.planes(self._estimate[0], self._frame.design.X.shape[1])[0]
        if not all(contours.is_bounding(slice_normals @ self._fit.root) for slice_normals in normals):
            raise BqregError(f"{what} is not defined for this fit: {_NOT_ENCLOSED}")

    @property
    def _depth_levels(self) -> int:
        """How many levels inform depth: those up to 0.5, or else the lowest."""
        return max(1, int(np.count_nonzero(self._fit.tau <= 0.5)))

    @functools.cached_property
    def _cached_cdfs(self) -> dict[int, list[list[ResidualCdf]]]:
        return {}

    def _residual_cdfs(self, position: int) -> list[list[ResidualCdf]]:
        """The distribution of one slice's residuals around each hyperplane, by level and direction."""
        if position not in self._cached_cdfs:
            weights = self._fit.regressions.weights(self._frame.design, position)
            cdfs: list[list[ResidualCdf]] = [[] for _ in range(self._depth_levels)]
            for _, _, residuals in self._residuals([position]):
                for level_cdfs, heights, level in zip(cdfs, residuals, self._fit.tau, strict=False):
                    level_cdfs.append(ResidualCdf.of(heights, weights).calibrated(level))
            self._cached_cdfs[position] = cdfs
        return self._cached_cdfs[position]

    def _locate(self, points: Any, at: Any) -> tuple[pd.Index, Floats, list[tuple[int, np.ndarray, Floats]]]:
        """The points' index and centred responses, and each slice's complete rows with their covariates."""
        index, y, design, shared = read_points(self._frame, points, at)
        positions = (
            np.zeros(len(design.X), int) if design.local is None else self._slice_positions(design.local)
        )
        complete = ~np.isnan(y.sum(axis=1))
        groups = []
        for position in np.unique(positions).tolist():
            if shared:
                groups.append((position, np.flatnonzero(complete), design.X))
            else:
                in_slice = (positions == position) & complete[design.rows]
                groups.append((position, design.rows[in_slice], design.X[in_slice]))
        return index, y - self._fit.regressions.rotations.centre, groups

    @functools.cached_property
    def _planes(self) -> tuple[Floats, Floats, Floats]:
        """Each hyperplane's normal, its covariate coefficients, and the tolerance for lying on it."""
        normals, coefficients = self._fit.regressions.planes(self._estimate, self._frame.design.X.shape[1])
        rounding = 4 * np.finfo(float).eps * np.abs(normals) @ np.abs(self._origin)
        tolerance = rounding + _BOUNDARY_TOLERANCE * np.linalg.norm(normals @ self._fit.root, axis=-1)
        return normals, coefficients, tolerance

    def _heights(self, centred: Floats, X: Floats, plane: tuple[int, int, int]) -> Floats:
        """The points' heights above one hyperplane. A point on it, to within rounding, counts as above."""
        normals, coefficients, tolerance = self._planes
        return centred @ normals[plane] - X @ coefficients[plane] + tolerance[plane]
