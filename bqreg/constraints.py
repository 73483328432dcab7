"""How a term's values at K levels follow from fewer free parameters: values = matrix @ free."""

from dataclasses import dataclass

import numpy as np

from bqreg import checks
from bqreg.design import Floats
from bqreg.errors import BqregError

__all__ = ["Constraint", "Polynomial", "Spline"]


class Constraint:
    """Base class of the helpers that `constraints=` accepts in place of a matrix."""

    def matrix(self, tau: Floats) -> Floats:
        """Return the K × m matrix for the sorted levels `tau`."""
        raise NotImplementedError


@dataclass(frozen=True)
class Polynomial(Constraint):
    """The term is a polynomial in τ, with coefficients on 1, τ - ½, (τ - ½)², ...

    Examples
    --------
    >>> Polynomial(1).matrix(np.array([0.25, 0.5, 0.75])).tolist()
    [[1.0, -0.25], [1.0, 0.0], [1.0, 0.25]]
    """

    degree: int = 1

    def __post_init__(self) -> None:
        checks.integer("Polynomial's degree", self.degree, 0)

    def matrix(self, tau: Floats) -> Floats:
        """Return the K × (degree + 1) matrix for the levels `tau`."""
        return np.vander(np.asarray(tau, dtype=float) - 0.5, self.degree + 1, increasing=True)


@dataclass(frozen=True)
class Spline(Constraint):
    """The term is a B-spline in τ with `df` coefficients, and knots at quantiles of the levels.

    Examples
    --------
    >>> Spline(df=5).matrix(np.linspace(0.1, 0.9, 9)).shape
    (9, 5)
    """

    df: int = 4
    degree: int = 3

    def __post_init__(self) -> None:
        checks.integer("Spline's df", self.df, checks.integer("Spline's degree", self.degree, 1) + 1)

    def matrix(self, tau: Floats) -> Floats:
        """Return the K × df matrix for the levels `tau`."""
        from scipy.interpolate import BSpline

        if len(tau) < self.df:
            raise BqregError(f"Spline(df={self.df}) needs at least {self.df} levels; there are {len(tau)}.")
        breaks = np.quantile(tau, np.linspace(0, 1, self.df - self.degree + 1))
        knots = np.pad(breaks, self.degree, mode="edge")
        return BSpline.design_matrix(tau, knots, self.degree).toarray()
