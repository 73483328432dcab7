"""Halfspace depth from the distribution of the residuals around some hyperplanes, and the deepest point."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bqreg.design import Floats
from bqreg.families.directional.geometry.contours import chebyshev_centre
from bqreg.families.directional.geometry.directions import default_count, spread
from bqreg.families.directional.geometry.shape import inverse_root, robust_shape

_KNOTS = 2048
_BISECTIONS = 13  # which find the greatest depth to about 1e-4


@dataclass(frozen=True, eq=False)
class ResidualCdf:
    """The empirical distribution function of the rows' heights above a hyperplane, linear between knots."""

    heights: Floats
    shares: Floats

    @classmethod
    def of(cls, heights: Floats, weights: Floats | None) -> "ResidualCdf":
        """Summarise the `heights` of the rows above the hyperplane."""
        if weights is None:
            heights, weights = np.sort(heights), np.ones(len(heights))
        else:
            order = np.argsort(heights)
            order = order[weights[order] > 0]
            heights, weights = heights[order], weights[order]
        shares = (np.cumsum(weights) - weights / 2) / weights.sum()
        if len(heights) > _KNOTS:
            # Knots crowd towards both ends, where depth is small and needs the resolution.
            wanted = (1 - np.cos(np.linspace(0, np.pi, _KNOTS))) / 2
            kept = np.unique(np.searchsorted(shares, wanted).clip(max=len(shares) - 1))
            heights, shares = heights[kept], shares[kept]
        return cls(heights, shares)

    def calibrated(self, level: float) -> "ResidualCdf":
        """Rescale the shares on each side so that the hyperplane itself has exactly `level` below it."""
        below, above = self.heights < 0, self.heights > 0
        at_zero = np.interp(0.0, self.heights, self.shares, left=0.0, right=1.0)
        lower = level * self.shares[below] / at_zero
        upper = 1 - (1 - level) * (1 - self.shares[above]) / (1 - at_zero)
        return ResidualCdf(np.r_[self.heights[below], 0.0, self.heights[above]], np.r_[lower, level, upper])

    def share(self, heights: Floats) -> Floats:
        """The share of rows below each of `heights`."""
        return np.interp(heights, self.heights, self.shares, left=0.0, right=1.0)

    def height(self, share: float) -> float:
        """The height with `share` of the rows below it."""
        return float(np.interp(share, self.shares, self.heights))


def interpolate_depth(depths: Floats, tau: Floats) -> Floats:
    """Combine the depths (points, K) that each level's hyperplanes give into one for each point.

    A point's depth is at least τ exactly when it is inside the hyperplanes of τ and of every lower
    level, and moves continuously from one contour to the next.
    """
    levels_inside = np.cumprod(depths >= tau, axis=1).sum(axis=1)
    outer, inner = np.maximum(levels_inside - 1, 0), np.minimum(levels_inside, len(tau) - 1)
    rows = np.arange(len(depths))
    above_outer, below_inner = depths[rows, outer] - tau[outer], tau[inner] - depths[rows, inner]
    between = outer != inner
    fraction = above_outer / np.where(between, above_outer + below_inner, 1.0)
    return np.where(between, tau[outer] + fraction * (tau[inner] - tau[outer]), depths[rows, outer])


def deepest_point(normals: Floats, offsets: Floats, cdfs: Sequence[ResidualCdf]) -> Floats:
    """Return the z that maximises the least of `cdfs[j].share(normals[j] @ z - offsets[j])`."""
    lengths = np.linalg.norm(normals, axis=1)

    def largest_ball(share: float) -> tuple[Floats, float]:
        moved = offsets + np.array([cdf.height(share) for cdf in cdfs])
        return chebyshev_centre(normals / lengths[:, None], moved / lengths)

    low, high = 0.0, 1.0
    best = largest_ball(low)[0]
    for _ in range(_BISECTIONS):
        point, radius = largest_ball((low + high) / 2)
        if radius >= -1e-9:
            best, low = point, (low + high) / 2
        else:
            high = (low + high) / 2
    return best


def tukey_median(y: Floats, weights: Floats | None) -> Floats:
    """The deepest point of the rows of `y`, with depth taken over an even spread of directions."""
    k = y.shape[1]
    centre = np.median(y, axis=0)
    root = robust_shape(np.ones((len(y), 1)), y - centre, weights).root
    z = (y - centre) @ inverse_root(root).T
    normals = spread(max(180, 2 * default_count(k)), k)
    cdfs = [ResidualCdf.of(z @ normal, weights) for normal in normals]
    return centre + root @ deepest_point(normals, np.zeros(len(normals)), cdfs)
