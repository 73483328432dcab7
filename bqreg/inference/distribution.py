"""The distribution that a grid of quantiles implies.

The quantile function is linear in logit(τ) between the levels and beyond them, which gives exponential
tails and is exact for a logistic outcome. Equal neighbouring quantiles make an atom.

Shapes use n for rows, K for levels and m for points. `quantiles` is (n, K), sorted along its rows.
"""

import functools
from statistics import NormalDist

import numpy as np

from bqreg.design import Floats

_BISECTIONS = 50
_MIXTURE_NODES = 200


def logit(probability: Floats) -> Floats:
    """The log odds."""
    return np.log(probability) - np.log1p(-probability)


def quantile(quantiles: Floats, tau: Floats, probability: Floats) -> Floats:
    """The quantile function at `probability`, (n, m)."""
    knots, odds = logit(tau), logit(probability)
    segment = np.clip(np.searchsorted(knots, odds, side="right") - 1, 0, len(tau) - 2)
    low, high = (np.take_along_axis(quantiles, segment + step, axis=1) for step in (0, 1))
    return low + (high - low) * (odds - knots[segment]) / np.diff(knots)[segment]


def cdf(quantiles: Floats, tau: Floats, y: Floats) -> Floats:
    """The probability of an outcome at or below `y`, (n, m)."""
    odds, _ = _log_odds(quantiles, tau, y)
    return np.exp(-np.logaddexp(0, -odds))


def pdf(quantiles: Floats, tau: Floats, y: Floats) -> Floats:
    """The density at `y`, (n, m), leaving out any atoms."""
    odds, slope = _log_odds(quantiles, tau, y)
    smaller = np.exp(-np.abs(odds))
    return slope * smaller / (1 + smaller) ** 2


def _log_odds(quantiles: Floats, tau: Floats, y: Floats) -> tuple[Floats, Floats]:
    """logit F(y) and its derivative."""
    knots = logit(tau)
    segment = np.zeros(y.shape, dtype=np.intp)
    for k in range(1, len(tau) - 1):
        segment += quantiles[:, k : k + 1] <= y
    low, high = (np.take_along_axis(quantiles, segment + step, axis=1) for step in (0, 1))
    # Only an outer segment can be flat here, and then no probability lies beyond it.
    flat = high == low
    slope = np.diff(knots)[segment] / np.where(flat, 1.0, high - low)
    with np.errstate(over="ignore"):
        odds = np.where(flat, np.where(y < low, -np.inf, np.inf), knots[segment] + slope * (y - low))
    return odds, np.where(flat, 0.0, slope)


@functools.cache
def _nodes() -> Floats:
    """Equally likely values with mean 0 and variance 1 that stand for a normal variable."""
    nodes = np.array([NormalDist().inv_cdf((i + 0.5) / _MIXTURE_NODES) for i in range(_MIXTURE_NODES)])
    return nodes / nodes.std()


class Mixture:
    """Outcomes whose quantiles are `centre` + z `spread`, each (n, K), for an unknown standard normal z.

    This is the outcome in a group that the fit has not seen. With no spread it is the plain distribution.
    """

    NODES = _MIXTURE_NODES

    def __init__(self, centre: Floats, spread: Floats, tau: Floats) -> None:
        nodes = _nodes() if spread.any() else np.zeros(1)
        self._tau, self._size = tau, len(nodes)
        self._quantiles = np.sort(centre[:, None] + nodes[:, None] * spread[:, None]).reshape(-1, len(tau))

    def _components(self, function: "functools.partial[Floats]", points: Floats) -> Floats:
        values = function(np.repeat(points, self._size, axis=0))
        return values.reshape(len(points), self._size, points.shape[1])

    def cdf(self, y: Floats) -> Floats:
        """The probability of an outcome at or below `y`, (n, m)."""
        return self._components(functools.partial(cdf, self._quantiles, self._tau), y).mean(axis=1)

    def pdf(self, y: Floats) -> Floats:
        """The density at `y`, (n, m)."""
        return self._components(functools.partial(pdf, self._quantiles, self._tau), y).mean(axis=1)

    def quantile(self, probability: Floats) -> Floats:
        """The quantile function at `probability`, (n, m), which lies among those of the components."""
        each = self._components(functools.partial(quantile, self._quantiles, self._tau), probability)
        low, high = each.min(axis=1), each.max(axis=1)
        for _ in range(_BISECTIONS if self._size > 1 else 0):
            middle = (low + high) / 2
            short = self.cdf(middle) < probability
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return high
