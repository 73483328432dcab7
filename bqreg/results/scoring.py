"""How well quantiles fit outcomes, from arrays. Shapes are (n,) by row and (n, K) by row and level."""

import numpy as np

from bqreg.design import Floats, Ints


def pinball(y: Floats, quantiles: Floats, tau: Floats) -> Floats:
    """The check loss of each row at each level."""
    residual = y[:, None] - quantiles
    return residual * (tau - (residual < 0))


def sample_quantiles(y: Floats, tau: Floats, weights: Floats | None) -> Floats:
    """The constants (K,) with the least check loss."""
    return np.quantile(y, tau, method="inverted_cdf", weights=weights)


def exceedances(
    above: np.ndarray, tau: Floats, codes: Ints, weights: Floats, sampling: bool
) -> dict[str, Floats]:
    """Count the rows `above` their quantile in each subset, and normalise as in Yang and He's (5.2).

    Every value is (K, subsets). Sampling weights are scaled to sum to each subset's number of rows, and
    their squares take the place of that number in the variance.
    """
    total = np.bincount(codes, weights)
    n = variance = total
    if sampling:
        n = np.bincount(codes, weights > 0)
        weights = weights * (n / np.where(total > 0, total, 1.0))[codes]
        variance = np.bincount(codes, weights**2)
    observed = np.array([np.bincount(codes, weights * column) for column in above.T])
    expected = np.outer(1 - tau, n)
    with np.errstate(invalid="ignore"):
        d = (observed - expected) / np.sqrt(np.outer(tau * (1 - tau), variance))
    return {"n": np.broadcast_to(n, d.shape), "observed": observed, "expected": expected, "d": d}
