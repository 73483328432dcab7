"""What a basis of `s()` declares."""

import abc
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bqreg.design import Floats, Ints


@dataclass(frozen=True, eq=False)
class SmoothBasis(abc.ABC):
    """`k` penalised functions of u in [0, 1], beside the constant and the powers of u up to `unpenalised`."""

    least_k: ClassVar[int] = 1
    degrees: ClassVar[range] = range(1, 2)  # the values of `unpenalised`; degree= chooses among several
    is_evenly_spaced: ClassVar[bool] = True
    is_cyclic: ClassVar[bool] = False
    has_decaying_variances: ClassVar[bool] = False
    # The shape that its `inequalities` impose. Such a basis is chosen by `shape=`, and not by `basis=`.
    shape: ClassVar[str] = ""

    k: int
    unpenalised: int

    @property
    def values_needed(self) -> int:
        """The number of distinct values of u that determine a curve with its constant."""
        return self.k + self.unpenalised + 1

    def place_knots(self, u: Floats) -> Floats:
        """The knots for the distinct values `u`."""
        return np.empty(0)

    @abc.abstractmethod
    def functions(self, u: Floats, knots: Floats) -> Floats:
        """The functions, (n, k)."""

    @abc.abstractmethod
    def end_slopes(self, u: Floats, knots: Floats) -> Floats:
        """Their derivatives (n, k) where u is 0 or 1."""

    def banded(self, u: Floats, knots: Floats) -> tuple[Ints, Floats, Floats] | None:
        """The sparse form of a basis of cubic B-splines, or None for any other basis.

        It is the index (n,) of the first B-spline that is not zero at each u, the values (n, 4) of the
        B-splines from that one on, and a matrix (B-splines, 1 + `unpenalised` + k) that maps the B-splines to
        the constant, the powers and the functions.
        """
        return None

    def penalties(self) -> list[Floats]:
        """Matrices (·, k) of the coefficients' contrasts to shrink, each with its own variance."""
        return [np.eye(self.k)]

    def penalties_on(self, knots: Floats) -> list[Floats]:
        """`penalties`, for a basis in which they depend on the knots."""
        return self.penalties()

    def inequalities(self, knots: Floats) -> Floats | None:
        """A matrix A with A @ coefficients ≥ 0, for those of the constant, the powers and the functions.

        Its rows are in order along u, so that a sum of neighbours is a contrast over a longer stretch.
        """
        return None
