"""The bases of `s()`, and their table."""

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.formula.bases.smooth_basis import SmoothBasis
from bqreg.formula.bases.splines import active_bsplines, bspline, inner_quantiles


class PSpline(SmoothBasis):
    """Cubic B-splines on even knots, whose coefficients' second differences are penalised."""

    least_k = 4

    @property
    def values_needed(self) -> int:
        return self.k

    def place_knots(self, u: Floats) -> Floats:
        return np.arange(-3, self.k + 1) / (self.k - 3)

    def functions(self, u: Floats, knots: Floats) -> Floats:
        return bspline(u, knots, 3)

    def end_slopes(self, u: Floats, knots: Floats) -> Floats:
        return bspline(u, knots, 3, derivative=1)

    def banded(self, u: Floats, knots: Floats) -> tuple[Ints, Floats, Floats]:
        line = np.convolve(knots[1:-1], np.ones(3) / 3, "valid")  # Greville's points
        return *active_bsplines(u, knots, 3), np.column_stack([np.ones(self.k), line, np.eye(self.k)])

    def penalties(self) -> list[Floats]:
        return [np.diff(np.eye(self.k), 2, axis=0)]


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
BASES: dict[str, type[SmoothBasis]] = {"ps": PSpline, "cosine": Cosine, "truncated": TruncatedPowers}
