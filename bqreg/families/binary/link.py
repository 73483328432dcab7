"""How a binary outcome follows from its latent response, and the distribution of that response."""

import numpy as np

from bqreg.design import Design, Floats
from bqreg.results.prediction.distribution import Distribution, Interpolated
from bqreg.results.prediction.link import LatentLink


class LaplaceTailed(Interpolated):
    """Interpolated between the levels. Beyond them it is the Laplace distribution of the nearest level.

    The model fixes that distribution's scale at 1, so a single level is enough.
    """

    fewest_levels = 1
    normal_nodes = 40
    tail_mean = Distribution.tail_mean

    def quantile(self, probability: Floats) -> Floats:
        first, last = self.tau[[0, -1]]
        lower = self.quantiles[:, :1] + np.log(probability / first) / (1 - first)
        upper = self.quantiles[:, -1:] - np.log((1 - probability) / (1 - last)) / last
        between = super().quantile(probability) if len(self.tau) > 1 else lower
        return np.where(probability < first, lower, np.where(probability > last, upper, between))

    def cdf_and_density(self, y: Floats) -> tuple[Floats, Floats]:
        first, last = self.tau[[0, -1]]
        lowest, highest = self.quantiles[:, :1], self.quantiles[:, -1:]
        below = first * np.exp((1 - first) * np.minimum(y - lowest, 0))
        above = (1 - last) * np.exp(last * np.minimum(highest - y, 0))
        found = np.where(y >= highest, [1 - above, last * above], [below, (1 - first) * below])
        if (is_between := (lowest < y) & (y < highest)).any():
            found = np.where(is_between, super().cdf_and_density(y), found)
        return found[0], found[1]


class Sign(LatentLink):
    """The outcome is 1 where the latent response is positive."""

    interpolation = LaplaceTailed

    def observe(self, predictor: Floats, design: Design) -> Floats:
        return (predictor > 0).astype(float)

    def threshold(self, y: Floats, design: Design) -> Floats:
        return np.where(y < 0, -np.inf, np.where(y < 1, 0.0, np.inf))


def probability(quantiles: Floats, tau: Floats) -> Floats:
    """The probability (n,) that the latent response is positive, from its sorted `quantiles` (n, K)."""
    return 1 - LaplaceTailed(quantiles, tau).cdf(np.zeros((len(quantiles), 1)))[:, 0]
