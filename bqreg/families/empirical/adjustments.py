"""Two adjustments that Yang and He make to an empirical-likelihood posterior."""

import numpy as np

from bqreg.design import Floats
from bqreg.laplace.calibration.density import weighted_quantiles
from bqreg.numerics.densities import student_precision

# Below this share of the posterior precision, Monte Carlo error swamps what is left of the data's part.
_SMALLEST_SHARE = 1 / 3
_DRAWS_PER_PARAMETER = 50


def sample_quantile(values: Floats, weights: Floats, level: float) -> float:
    """The minimiser of the weighted check loss; the midpoint, where a whole interval minimises it."""
    ends = [level * (1 - 1e-12), min(level * (1 + 1e-12), 1.0)]
    return float(weighted_quantiles(values, weights, ends).mean())


def unshrink(theta: Floats, rows: Floats, centre: Floats, df: Floats) -> Floats | None:
    """Take the prior out of the draws `theta` (S, m), or return None if too little would be left.

    The entries of `rows @ theta - centre` are Student-t with `df` under the prior. If the likelihood is
    normal with information I, and s is the gradient of the log prior, integration by parts gives

        I (posterior mean - estimate) = E[s]    and    I Cov(θ) = 1 + Cov(s, θ).

    For a normal prior the second says that I is the posterior precision less the prior's, as after
    Theorem 3.3 of Yang and He. The draws are moved to the estimate, and given the covariance I⁻¹.
    """
    size, m = theta.shape
    if size < _DRAWS_PER_PARAMETER * m:
        return None
    mean = theta.mean(axis=0)
    white, root = np.linalg.qr((theta - mean) / np.sqrt(size))
    white *= np.sqrt(size)
    distance = theta @ rows.T - centre
    score = -(distance * student_precision(distance**2, df)) @ rows @ root.T
    change = score.T @ white / size
    shares, axes = np.linalg.eigh(np.eye(m) + (change + change.T) / 2)
    if shares[0] < _SMALLEST_SHARE:
        return None
    pull = (axes / shares) @ axes.T @ score.mean(axis=0)
    return mean + (white @ (axes / np.sqrt(shares)) @ axes.T - pull) @ root
