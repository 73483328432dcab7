"""Two adjustments that Yang and He make to an empirical-likelihood posterior."""

import numpy as np

from bqreg.design import Floats
from bqreg.laplace.calibration.density import weighted_quantiles
from bqreg.numerics.densities import student_precision

# If the data supply less than this share of the posterior precision, Monte Carlo error swamps their part.
_MIN_DATA_SHARE = 1 / 3
_DRAWS_PER_PARAMETER = 50


def sample_quantile(values: Floats, weights: Floats, level: float) -> float:
    """The minimiser of the weighted check loss; the midpoint, where a whole interval minimises it."""
    ends = [level * (1 - 1e-12), min(level * (1 + 1e-12), 1.0)]
    return float(weighted_quantiles(values, weights, ends).mean())


def unshrink(theta: Floats, rows: Floats, centre: Floats, df: Floats) -> Floats | None:
    """Take the prior out of the draws `theta` (S, m), or return None if that would be too imprecise.

    The entries of `rows @ theta - centre` are Student-t with `df` under the prior. If the likelihood is
    normal with information I, and s is the gradient of the log prior, integration by parts gives

        I (posterior mean - estimate) = E[s]    and    I Cov(θ) = 1 + Cov(s, θ).

    For a normal prior the second says that I is the posterior precision less the prior's, as after
    Theorem 3.3 of Yang and He. The draws are moved to the estimate, and given the covariance I⁻¹.
    """
    n_draws, m = theta.shape
    if n_draws < _DRAWS_PER_PARAMETER * m:
        return None
    mean = theta.mean(axis=0)
    whitened, root = np.linalg.qr((theta - mean) / np.sqrt(n_draws))
    whitened *= np.sqrt(n_draws)
    distance = theta @ rows.T - centre
    score = -(distance * student_precision(distance**2, df)) @ rows @ root.T
    score_covariance = score.T @ whitened / n_draws
    # In whitened coordinates, the eigenvalues of I are the data's shares of the posterior precision.
    data_shares, axes = np.linalg.eigh(np.eye(m) + (score_covariance + score_covariance.T) / 2)
    if data_shares[0] < _MIN_DATA_SHARE:
        return None
    prior_shift = (axes / data_shares) @ axes.T @ score.mean(axis=0)
    return mean + (whitened @ (axes / np.sqrt(data_shares)) @ axes.T - prior_shift) @ root
