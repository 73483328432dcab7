"""The depth regions of a directional fit at one value of the covariates, and their uncertainty."""

import numpy as np

from bqreg.design import Floats
from bqreg.families.directional.geometry.contours import Region, intersect
from bqreg.families.directional.geometry.hyperplanes import DirectionalFit


class CrossSection:
    """The half-spaces of one slice at the design row `x`, from the mean coefficients `estimate` (K, A, D, q).

    Geometry is done on z, where y = origin + root @ z, so that it does not depend on the responses' units.
    """

    def __init__(
        self, fit: DirectionalFit, estimate: Floats, origin: Floats, position: int, x: Floats
    ) -> None:
        self._fit, self._origin, self.position, self._x = fit, origin, position, x
        normals, coefficients = fit.regressions.planes(estimate[:, position], len(x))
        self._shift = origin - fit.regressions.rotations.centre
        self.normals: Floats = normals @ fit.root
        self.offsets: Floats = coefficients @ x - normals @ self._shift

    def to_responses(self, z: Floats) -> Floats:
        """Return points in the responses' own coordinates."""
        return self._origin + z @ self._fit.root.T

    def region(self, level: int) -> Region:
        """Intersect the upper half-spaces of `level` and of every lower level, which makes regions nest.

        The lower levels cut nothing off unless their estimates cross those of `level`.
        """
        return intersect(np.concatenate(list(self.normals[: level + 1])), self.offsets[: level + 1].ravel())

    def volume(self, region: Region) -> float:
        """A region's volume in the responses' own units."""
        return region.volume() * float(abs(np.linalg.det(self._fit.root)))

    def credible_regions(self, region: Region, alpha: float) -> tuple[Region, Region]:
        """The inner and outer regions between which a bounded `region` lies with probability 1 - alpha.

        Each hyperplane moves in and out by one multiple of its standard error where it touches the region.
        """
        displacements = np.column_stack(
            [self._displacements(plane, z) for plane, z in enumerate(region.contact_points())]
        )
        # The region's own level has the last hyperplanes; those before belong to lower levels.
        at_level = displacements[:, -self.normals.shape[1] :]
        margin = simultaneous_multiplier(at_level, alpha) * displacements.std(axis=0, ddof=1)
        inner, outer = (intersect(region.normals, region.offsets + sign * margin) for sign in (1, -1))
        return inner, outer

    def edges(self, region: Region, directions: Floats) -> tuple[Floats, Floats]:
        """The least u'y over a bounded `region` for each of m `directions`: (m,), and its errors (S, m).

        Errors are first order: the hyperplanes that meet at the lowest vertex move it in proportion to
        their multipliers. Intersecting each draw's half-spaces instead would bias every edge inwards.
        """
        estimate = np.empty(len(directions))
        errors = np.zeros((len(self._fit.coefficients), len(directions)))
        for column, direction in enumerate(directions):
            whitened = direction @ self._fit.root
            length = np.linalg.norm(whitened)
            vertex, multipliers = region.lowest_vertex(whitened / length)
            estimate[column] = direction @ self.to_responses(vertex)
            for plane in np.flatnonzero(multipliers):
                errors[:, column] += length * multipliers[plane] * self._displacements(int(plane), vertex)
        return estimate, errors

    def _displacements(self, plane: int, z: Floats) -> Floats:
        """How far each draw (S,) moves one hyperplane inwards from its mean position, at the point z."""
        level, direction = divmod(plane, self.normals.shape[1])
        others = self._fit.regressions.rotations.others[direction]
        columns = np.concatenate([self._x, (self._shift + self._fit.root @ z) @ others])
        heights = self._fit.coefficients[:, level, self.position, direction, : len(columns)] @ columns
        return (heights - heights.mean()) / np.linalg.norm(self.normals[level, direction])


def simultaneous_multiplier(errors: Floats, alpha: float) -> float:
    """The critical value of a simultaneous 1 - alpha band for the columns of `errors` (S, m)."""
    sd = errors.std(axis=0, ddof=1)
    return float(np.quantile((np.abs(errors) / np.where(sd > 0, sd, 1.0)).max(axis=1), 1 - alpha))
