"""The interface to the conditional distribution of an outcome, and the one that a grid of quantiles implies.

Shapes use n for rows, K for levels and m for the points at which each row's distribution is evaluated.
"""

import abc
from typing import ClassVar

import numpy as np

from bqreg.design import Floats

CHUNK_VALUES = 2**17  # the size of the arrays in which many rows are taken a few at a time

# The quadrature of a tail: evenly spaced log odds of the share of the tail that lies further out.
_TAIL_ODDS, _TAIL_STEP = np.linspace(20, -18, 761, retstep=True)
_LAST_NODES = 40  # the rate at which the integrand decays is measured over so many nodes


class Distribution(abc.ABC):
    """The distributions of the outcome in n rows. Every method takes (n, m) values and returns as many."""

    @abc.abstractmethod
    def quantile(self, probability: Floats) -> Floats:
        """The least outcome at which `cdf` reaches `probability`."""

    @abc.abstractmethod
    def cdf(self, y: Floats) -> Floats:
        """The probability of an outcome at or below `y`."""

    @abc.abstractmethod
    def density(self, y: Floats) -> Floats:
        """The derivative of `cdf`, which leaves out any point masses."""

    def tail_mean(self, probability: Floats, upper: bool = True) -> Floats:
        """The mean of the quantiles above `probability`, or of those below it: the expected shortfall.

        This version integrates `quantile` numerically. Beyond its last node it continues the integrand as a
        geometric series, which is exact for a Pareto tail and infinite if that tail has no mean.
        """
        further = 1 / (1 + np.exp(-_TAIL_ODDS))
        weights = further * (1 - further) * abs(_TAIL_STEP)
        means = np.empty(probability.shape)
        for j, level in enumerate(probability.T[..., None]):
            terms = self.quantile(1 - (1 - level) * further if upper else level * further) * weights
            last, earlier = terms[:, -1], terms[:, -1 - _LAST_NODES]
            with np.errstate(all="ignore"):
                ratio = np.where(earlier == 0, 0, np.abs(last / earlier)) ** (1 / _LAST_NODES)
                means[:, j] = terms.sum(axis=1) + last * np.where(ratio < 1, ratio / (1 - ratio), np.inf)
        return means


class Interpolated(Distribution):
    """Rows whose `quantiles` (n, K) at the levels `tau` are known, and sorted along each row.

    The quantile function is linear in logit(τ) between the levels and beyond them, which gives exponential
    tails and is exact for a logistic outcome. Equal neighbouring quantiles make a point mass.
    """

    fewest_levels: ClassVar[int] = 2
    normal_nodes: ClassVar[int] = 200  # how many values of a normal group effect to average over

    def __init__(self, quantiles: Floats, tau: Floats) -> None:
        self.quantiles, self.tau = quantiles, tau

    def quantile(self, probability: Floats) -> Floats:
        knots, odds = logit(self.tau), logit(probability)
        segment = np.clip(np.searchsorted(knots, odds, side="right") - 1, 0, len(knots) - 2)
        low, high = (np.take_along_axis(self.quantiles, segment + step, axis=1) for step in (0, 1))
        return low + (high - low) * (odds - knots[segment]) / np.diff(knots)[segment]

    def cdf(self, y: Floats) -> Floats:
        return self.cdf_and_density(y)[0]

    def density(self, y: Floats) -> Floats:
        return self.cdf_and_density(y)[1]

    def cdf_and_density(self, y: Floats) -> tuple[Floats, Floats]:
        """Both, for the cost of one."""
        knots, segment = logit(self.tau), np.zeros(y.shape, dtype=np.intp)
        for k in range(1, len(knots) - 1):
            segment += self.quantiles[:, k : k + 1] <= y
        place = segment + len(knots) * np.arange(len(y))[:, None]
        low, high = self.quantiles.take(place), self.quantiles.take(place + 1)
        # Only an outer segment can be flat here, and then no probability lies beyond it.
        flat = high == low
        slope = np.diff(knots)[segment] / np.where(flat, 1.0, high - low)
        with np.errstate(over="ignore"):
            odds = np.where(flat, np.where(y < low, -np.inf, np.inf), knots[segment] + slope * (y - low))
        smaller = np.exp(-np.abs(odds))
        return np.where(odds < 0, smaller, 1.0) / (1 + smaller), slope * smaller / (1 + smaller) ** 2

    def tail_mean(self, probability: Floats, upper: bool = True) -> Floats:
        """In closed form: the integral of logit(u) is minus the entropy of a coin with the chance u."""
        from scipy.special import entr

        knots, edges = logit(self.tau), [0.0, *self.tau[1:-1], 1.0]
        total = np.zeros(probability.shape)
        for k in range(len(knots) - 1):
            cut = np.clip(probability, edges[k], edges[k + 1])
            start, stop = (cut, edges[k + 1]) if upper else (edges[k], cut)
            low, high = self.quantiles[:, k, None], self.quantiles[:, k + 1, None]
            odds = entr(start) + entr(1 - start) - entr(stop) - entr(1 - stop) - knots[k] * (stop - start)
            total += low * (stop - start) + (high - low) / (knots[k + 1] - knots[k]) * odds
        return total / (1 - probability if upper else probability)


def logit(probability: Floats) -> Floats:
    """The log odds."""
    return np.log(probability) - np.log1p(-probability)
