"""The probabilities that binary quantile regressions imply."""

import numpy as np

from bqreg.design import Floats
from bqreg.results.prediction import distribution


def probability(quantiles: Floats, tau: Floats) -> Floats:
    """The probability (n,) that the latent response is positive, from its sorted `quantiles` (n, K).

    Where they change sign this is 1 minus the level at which they do, interpolated on the scale of log
    odds. Where they do not, it is the Laplace probability of the level nearest to doing so.
    """
    lowest, highest = quantiles[:, 0], quantiles[:, -1]
    chance = np.where(
        highest <= 0,
        (1 - tau[-1]) * np.exp(tau[-1] * np.minimum(highest, 0)),
        1 - tau[0] * np.exp(-(1 - tau[0]) * np.maximum(lowest, 0)),
    )
    between = np.flatnonzero((lowest < 0) & (highest > 0))
    if between.size:
        below, _ = distribution.cdf_and_pdf(quantiles[between], tau, np.zeros((len(between), 1)))
        chance[between] = 1 - below[:, 0]
    return chance
