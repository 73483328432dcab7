"""Which rows a pass keeps: those in a band around the fit at each level, and a sample of all the others."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from bqreg.design import Floats
from bqreg.numerics.matrices import inverse_factor, row_norms

_SAMPLE_ROWS = 60_000


@dataclass(frozen=True, eq=False)
class Band:
    """Under the `scale` σ, level k's coefficients are expected at `centres[k] + factors[k] @ u`, ‖u‖ ≤ 1.

    The band holds the rows that such a fit could cross, and a pass keeps the `share` of them. The table has
    about so many `rows`, with the mean cross-products `gram` and residuals of the `typical` size. All is in
    working units.
    """

    centres: Floats
    factors: Floats
    scale: Floats
    gram: Floats
    rows: float
    typical: float
    share: float = 1.0

    @functools.cached_property
    def _whitener(self) -> Floats:
        return inverse_factor(self.gram + 1e-10 * np.eye(len(self.gram)), 1e-10)

    @functools.cached_property
    def _stretches(self) -> Floats:
        """(K,) the most that the band's half-width can be, over the length of a whitened row."""
        return np.linalg.norm(np.linalg.solve(self._whitener, self.factors), 2, axis=(1, 2))

    def holds(self, k: int, X: Floats, residuals: Floats) -> np.ndarray:
        """Which rows lie in the band at level k."""
        return np.abs(residuals) <= row_norms(X, self.factors[k])

    def chances(self, X: Floats, residuals: Floats) -> Floats:
        """Each row's chance to be kept, which rises with its leverage and its `residuals` (K, n)."""
        lengths, sizes = row_norms(X, self._whitener), np.abs(residuals)
        leverage = lengths**2 / X.shape[1]
        chance = (1 + leverage + sizes.min(axis=0) / self.typical) * (_SAMPLE_ROWS / 3 / self.rows)
        for k, stretch in enumerate(self._stretches):
            rows = np.flatnonzero(sizes[k] <= stretch * lengths)
            rows = rows[self.holds(k, X[rows], sizes[k, rows])]
            chance[rows] = np.maximum(chance[rows], self.share * np.maximum(leverage[rows], 1))
        return np.minimum(chance, 1)

    def distances(self, coefficients: Floats) -> Floats:
        """(K,) the greatest ‖u‖ among some `coefficients` (S, K, p)."""
        moves = np.linalg.solve(self.factors, (coefficients - self.centres).transpose(1, 2, 0))
        return np.linalg.norm(moves, axis=1).max(axis=1)


def radius(columns: int) -> float:
    """How many posterior standard deviations a band is to cover."""
    return 1.5 * math.sqrt(columns) + 6
