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


def share(flags: Floats, weights: Floats) -> Floats:
    """The weighted mean of each column, over the rows in which it is not NaN."""
    with np.errstate(invalid="ignore"):
        return weights @ np.nan_to_num(flags) / (weights @ ~np.isnan(flags))


def exceedances(
    above: Floats, tau: Floats, codes: Ints, weights: Floats, sampling: bool
) -> dict[str, Floats]:
    """Count the rows `above` their quantile in each subset, and normalise as in Yang and He's (5.2).

    Every value is (K, subsets). A row with NaN does not count at that level. Sampling weights are scaled
    to sum to each subset's number of rows, and their squares take the place of that number in the variance.
    """
    sums = []
    for column in above.T:
        counted = np.where(np.isnan(column), 0.0, weights)
        n = variance = np.bincount(codes, counted)
        if sampling:
            total, n = n, np.bincount(codes, counted > 0)
            counted = counted * (n / np.where(total > 0, total, 1.0))[codes]
            variance = np.bincount(codes, counted**2)
        sums.append([n, variance, np.bincount(codes, counted * np.nan_to_num(column))])
    n, variance, observed = np.swapaxes(sums, 0, 1)
    expected = (1 - tau)[:, None] * n
    with np.errstate(invalid="ignore"):
        d = (observed - expected) / np.sqrt((tau * (1 - tau))[:, None] * variance)
    return {"n": n, "observed": observed, "expected": expected, "d": d}
