"""The bases of `s()`, and their table."""

from typing import ClassVar

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.formula.bases.smooth_basis import SmoothBasis
from bqreg.formula.bases.splines import active_bsplines, bspline, inner_quantiles

# The weight of even spacing, against spacing by rank, in placing the knots. With less, the curve is too stiff
# where a skewed x is sparse. With more, it is too stiff where x is dense.
_EVEN_SHARE = 0.4


class PSpline(SmoothBasis):
    """Cubic B-splines on knots that follow the data, with a penalty on the bends of their control polygon.

    A bend is a change of slope times the local spacing of the knots. Straight lines are thus unpenalised, the
    curve may turn faster where the data are dense, and on even knots the bends are second differences.
    """

    least_k = 4
    is_evenly_spaced = False

    @property
    def values_needed(self) -> int:
        return self.k

    def place_knots(self, u: Floats) -> Floats:
        """Evenly along a scale that is mostly the rank among the distinct values, and partly u itself."""
        scale = _EVEN_SHARE * u + (1 - _EVEN_SHARE) * np.linspace(0, 1, len(u))
        inner = np.interp(np.linspace(0, 1, self.k - 2), scale, u)
        steps = np.arange(1, 4)
        return np.concatenate([-inner[1] * steps[::-1], inner, 1 + (1 - inner[-2]) * steps])

    def functions(self, u: Floats, knots: Floats) -> Floats:
        return bspline(u, knots, 3)

    def end_slopes(self, u: Floats, knots: Floats) -> Floats:
        return bspline(u, knots, 3, derivative=1)

    def banded(self, u: Floats, knots: Floats) -> tuple[Ints, Floats, Floats]:
        return *active_bsplines(u, knots, 3), self._from_raw(knots)

    def penalties_on(self, knots: Floats) -> list[Floats]:
        gaps = np.diff(_greville(knots))
        spacing = 2 / (1 / gaps[1:] + 1 / gaps[:-1])
        return [spacing[:, None] * self._bends(knots)]

    def _from_raw(self, knots: Floats) -> Floats:
        """The B-splines' coefficients of the constant, of u, and of each B-spline."""
        return np.column_stack([np.ones(self.k), _greville(knots), np.eye(self.k)])

    def _slopes(self, knots: Floats) -> Floats:
        return np.diff(np.eye(self.k), axis=0) / np.diff(_greville(knots))[:, None]

    def _bends(self, knots: Floats) -> Floats:
        return np.diff(self._slopes(knots), axis=0)


def _greville(knots: Floats) -> Floats:
    """Where the corners of a cubic spline's control polygon lie."""
    return np.convolve(knots[1:-1], np.ones(3) / 3, "valid")


class EvenPSpline(PSpline):
    """The same on evenly spaced knots."""

    is_evenly_spaced = True

    def place_knots(self, u: Floats) -> Floats:
        return np.arange(-3, self.k + 1) / (self.k - 3)


class _Shaped(PSpline):
    """A spline has its control polygon's shape, and so do the straight lines that continue it."""

    sign: ClassVar[int]

    def inequalities(self, knots: Floats) -> Floats:
        contrasts = self._bends(knots) if self.shape in ("convex", "concave") else self._slopes(knots)
        return self.sign * contrasts @ self._from_raw(knots)


class Increasing(_Shaped):
    """No slope is negative."""

    shape, sign = "increasing", 1


class Decreasing(_Shaped):
    """No slope is positive."""

    shape, sign = "decreasing", -1


class Convex(_Shaped):
    """The slope never falls."""

    shape, sign = "convex", 1


class Concave(_Shaped):
    """The slope never rises."""

    shape, sign = "concave", -1


class Cyclic(SmoothBasis):
    """Cubic B-splines on even knots around a circle, whose coefficients' second differences are penalised."""

    least_k = 4
    degrees = range(1)
    is_cyclic = True
    is_evenly_spaced = False  # its range is the period, which no far value can stretch

    @property
    def values_needed(self) -> int:
        return self.k

    def place_knots(self, u: Floats) -> Floats:
        return np.arange(-3, self.k + 4) / self.k

    def functions(self, u: Floats, knots: Floats) -> Floats:
        return bspline(u, knots, 3) @ self._wrapping

    def end_slopes(self, u: Floats, knots: Floats) -> Floats:
        return bspline(u, knots, 3, derivative=1) @ self._wrapping

    def banded(self, u: Floats, knots: Floats) -> tuple[Ints, Floats, Floats]:
        return *active_bsplines(u, knots, 3), np.column_stack([np.ones(self.k + 3), self._wrapping])

    def penalties(self) -> list[Floats]:
        # The last of the k differences follows from the others, so k - 1 rows make the same penalty.
        differences = np.diff(self._wrapping[:-1], 2, axis=0)
        _, sizes, axes = np.linalg.svd(differences)
        return [(sizes[:, None] * axes)[:-1]]

    @property
    def _wrapping(self) -> Floats:
        """The last three B-splines on the line are the first three again."""
        return np.eye(self.k)[np.arange(self.k + 3) % self.k]


class Cosine(SmoothBasis):
    """The functions √2 cos(πju)."""

    degrees = range(1)
    has_decaying_variances = True

    def functions(self, u: Floats, knots: Floats) -> Floats:
        return np.sqrt(2) * np.cos(np.pi * np.outer(u, np.arange(1, self.k + 1)))

    def end_slopes(self, u: Floats, knots: Floats) -> Floats:
        return np.zeros((len(u), self.k))


class TruncatedPowers(SmoothBasis):
    """Powers of the distance past knots at quantiles of the distinct values."""

    degrees = range(1, 4)
    is_evenly_spaced = False

    def place_knots(self, u: Floats) -> Floats:
        return inner_quantiles(u, self.k)

    def functions(self, u: Floats, knots: Floats) -> Floats:
        return np.maximum(u[:, None] - knots, 0) ** self.unpenalised

    def end_slopes(self, u: Floats, knots: Floats) -> Floats:
        return u[:, None] * self.unpenalised * (1 - knots) ** (self.unpenalised - 1)


# Saved files hold these names.
BASES: dict[str, type[SmoothBasis]] = {
    "ps": PSpline,
    "even": EvenPSpline,
    "cyclic": Cyclic,
    "cosine": Cosine,
    "truncated": TruncatedPowers,
    "increasing": Increasing,
    "decreasing": Decreasing,
    "convex": Convex,
    "concave": Concave,
}
# The nearest of these to each of mgcv's.
MGCV = {"cr": "ps", "cs": "ps", "tp": "ps", "ts": "ps", "cc": "cyclic", "cp": "cyclic"}
