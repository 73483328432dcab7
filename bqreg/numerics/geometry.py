"""What several steps of a fit need to know of the same rows, each found in one pass and kept."""

import functools
import math

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.numerics.matrices import are_equal, row_norms, weighted_gram

_RIDGE = 1e-12  # which gives aliased columns a factor


class Geometry:
    """Rows X (n, p) in working units, which must not change.

    A row's `leverage` bounds the spread of its fit, and so finds the rows near a hyperplane without a visit
    to their columns.
    """

    def __init__(self, X: Floats) -> None:
        self.X = X

    def describes(self, X: Floats) -> bool:
        """Whether these are the very same rows in memory."""
        return X.__array_interface__ == self.X.__array_interface__

    def gram(self, weights: Floats) -> Floats:
        """X' diag(weights) X."""
        return self._cross * weights[0] if are_equal(weights) else weighted_gram(self.X, weights)

    @functools.cached_property
    def leverage(self) -> Floats:
        """The length of each row once the columns are orthonormal."""
        return row_norms(self.X, np.asarray(np.linalg.inv(self._root), float).T)

    def stretch(self, factor: Floats) -> float:
        """The most that ‖factor'x‖ can be over a row's leverage."""
        turned = self._root.T @ factor
        return math.sqrt(np.linalg.eigvalsh(turned.T @ turned)[-1])

    def reach(self, factor: Floats) -> Floats:
        """An upper bound on each row's ‖factor'x‖."""
        return self.stretch(factor) * self.leverage

    def near(self, residual: Floats, factor: Floats, radius: float) -> Ints:
        """Positions that include every row with |residual| < radius · ‖factor'x‖."""
        return np.flatnonzero(np.abs(residual) <= self.reach(radius * factor))

    @functools.cached_property
    def _cross(self) -> Floats:
        return self.X.T @ self.X

    @functools.cached_property
    def _root(self) -> Floats:
        ridge = np.diag(_RIDGE * (self._cross.diagonal() + len(self.X)))
        return np.asarray(np.linalg.cholesky(self._cross + ridge), float)
