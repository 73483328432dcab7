"""What Metropolis samplers share: a Gaussian that whitens the posterior, and a line search for its mean."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bqreg.design import Floats

_MAX_HALVINGS = 40


@dataclass(frozen=True, eq=False)
class Gaussian:
    """θ = mean + factor @ u, where u is standard normal."""

    mean: Floats
    factor: Floats

    def at(self, u: Floats) -> Floats:
        """θ at the points u (..., M)."""
        return self.mean + u @ self.factor.T

    def whiten(self, theta: Floats) -> Floats:
        """u at the points θ, (M,) or (S, M)."""
        return np.ascontiguousarray(np.linalg.solve(self.factor, (theta - self.mean).T).T)

    def refitted(self, mean: Floats, covariance: Floats) -> "Gaussian":
        """The Gaussian under which this one's u has the given moments."""
        return Gaussian(self.at(mean), self.factor @ np.linalg.cholesky(covariance))


def shrunk_covariance(
    points: Floats, trust: float, target: Floats | float = 1.0, weights: Floats | None = None
) -> Floats:
    """The share `trust` of the covariance of `points` (S, M), and the rest of the diagonal `target`."""
    return trust * np.cov(points.T, ddof=0, aweights=weights) + (1 - trust) * target * np.eye(points.shape[1])


def backtrack(is_acceptable: Callable[[float], bool]) -> float:
    """The first acceptable length among 1, 1/2, 1/4, ... for a Newton step, or 0 if there is none."""
    return next(filter(is_acceptable, (0.5**halvings for halvings in range(_MAX_HALVINGS))), 0.0)
