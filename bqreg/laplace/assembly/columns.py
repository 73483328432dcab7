"""A level's dense columns and weights, with the sums over their rows that several steps of a fit need."""

import functools
from dataclasses import dataclass

import numpy as np

from bqreg.design import Floats
from bqreg.numerics.geometry import Geometry
from bqreg.numerics.matrices import inverse_factor

RIDGE = 1e-10  # the share added to a diagonal, so that numerically singular cross-products have a factor


@dataclass(frozen=True, eq=False)
class Columns:
    """Rows with likelihood `weights`, each of which stands for `copies` independent observations."""

    geometry: Geometry
    weights: Floats
    copies: Floats

    @property
    def X(self) -> Floats:
        """The rows."""
        return self.geometry.X

    @functools.cached_property
    def _has_frequency_weights(self) -> bool:
        return np.array_equal(self.weights, self.copies)

    @functools.cached_property
    def each(self) -> Floats:
        """The weight of one observation in each row."""
        if self._has_frequency_weights:
            return np.broadcast_to(1.0, len(self.X))
        return self.weights / np.where(self.copies > 0, self.copies, 1)

    @functools.cached_property
    def squares(self) -> Floats:
        """What the variance of each row's score is proportional to."""
        return self.weights if self._has_frequency_weights else self.weights * self.each

    @functools.cached_property
    def gram(self) -> Floats:
        """The cross-products under `weights`."""
        return self.geometry.gram(self.weights)

    @functools.cached_property
    def whitener(self) -> Floats:
        """The F for which X @ F has orthonormal columns under `squares`."""
        return inverse_factor(
            self.gram if self._has_frequency_weights else self.geometry.gram(self.squares), RIDGE
        )
