"""The distribution that a grid of quantiles implies.

The quantile function is linear in logit(τ) between the levels and beyond them, which gives exponential
tails and is exact for a logistic outcome. Equal neighbouring quantiles make an atom.

Shapes use n for rows, K for levels and m for points. `quantiles` is (n, K), sorted along its rows.
"""

import functools
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from bqreg.design import Floats

CHUNK_VALUES = 2**17

_NODES = 200
_NEWTON_STEPS = 12
_BISECTIONS = 45


def logit(probability: Floats) -> Floats:
    """The log odds."""
    return np.log(probability) - np.log1p(-probability)


def quantile(quantiles: Floats, tau: Floats, probability: Floats) -> Floats:
    """The quantile function at `probability`, (n, m)."""
    knots, odds = logit(tau), logit(probability)
    segment = np.clip(np.searchsorted(knots, odds, side="right") - 1, 0, len(tau) - 2)
    low, high = (np.take_along_axis(quantiles, segment + step, axis=1) for step in (0, 1))
    return low + (high - low) * (odds - knots[segment]) / np.diff(knots)[segment]


def cdf_and_pdf(quantiles: Floats, tau: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The probability of an outcome at or below `y`, (n, m), and the density there without any atoms."""
    knots = logit(tau)
    segment = np.zeros(y.shape, dtype=np.intp)
    for k in range(1, len(tau) - 1):
        segment += quantiles[:, k : k + 1] <= y
    place = segment + len(tau) * np.arange(len(y))[:, None]
    low, high = quantiles.take(place), quantiles.take(place + 1)
    # Only an outer segment can be flat here, and then no probability lies beyond it.
    flat = high == low
    slope = np.diff(knots)[segment] / np.where(flat, 1.0, high - low)
    with np.errstate(over="ignore"):
        odds = np.where(flat, np.where(y < low, -np.inf, np.inf), knots[segment] + slope * (y - low))
    smaller = np.exp(-np.abs(odds))
    return np.where(odds < 0, smaller, 1.0) / (1 + smaller), slope * smaller / (1 + smaller) ** 2


@functools.cache
def normal_nodes(count: int) -> Floats:
    """Equally likely values with mean 0 and variance 1 that stand for a normal variable."""
    nodes = np.array([NormalDist().inv_cdf((i + 0.5) / count) for i in range(count)])
    return nodes / nodes.std()


class Mixture:
    """Outcomes whose quantiles are `centre` + z `spread`, each (n, K), for an unknown standard normal z.

    This is the outcome in a group that the fit has not seen. With no spread it is the plain distribution.
    """

    def __init__(self, centre: Floats, spread: Floats, tau: Floats) -> None:
        nodes = normal_nodes(_NODES) if spread.any() else np.zeros(1)
        self._tau = tau
        self._grids = np.sort(centre[:, None] + nodes[:, None] * spread[:, None])

    def cdf(self, y: Floats) -> Floats:
        """The probability of an outcome at or below `y`, (n, m)."""
        return self._evaluate(self._grids, y)[0]

    def pdf(self, y: Floats) -> Floats:
        """The density at `y`, (n, m)."""
        return self._evaluate(self._grids, y)[1]

    def quantile(self, probability: Floats) -> Floats:
        """The quantile function at `probability`, (n, m)."""
        n, size, levels = self._grids.shape
        each = quantile(self._grids.reshape(-1, levels), self._tau, np.repeat(probability, size, axis=0))
        each = each.reshape(n, size, probability.shape[1])
        if size == 1:
            return each[:, 0]
        return np.column_stack([self._solve(each[:, :, j], p) for j, p in enumerate(probability.T)])

    def _evaluate(self, grids: Floats, y: Floats) -> Floats:
        n, size, levels = grids.shape
        values = cdf_and_pdf(grids.reshape(-1, levels), self._tau, np.repeat(y, size, axis=0))
        return np.reshape(values, (2, n, size, y.shape[1])).mean(axis=2)

    def _solve(self, each: Floats, probability: Floats) -> Floats:
        """Newton's method on the log odds, kept by bisection among the components' quantiles `each`."""
        low, high, y = each.min(axis=1), each.max(axis=1), each.mean(axis=1)
        tolerance = 1e-12 * (high - low) + 4 * np.spacing(np.abs(y))
        rows = np.arange(len(y))
        for step in range(_NEWTON_STEPS + _BISECTIONS):
            below, density = self._evaluate(self._grids[rows], y[rows, None])[:, :, 0]
            short = below < probability[rows]
            low[rows], high[rows] = np.where(short, y[rows], low[rows]), np.where(short, high[rows], y[rows])
            with np.errstate(all="ignore"):
                newton = y[rows] + (logit(probability[rows]) - logit(below)) * below * (1 - below) / density
            inside = (low[rows] <= newton) & (newton <= high[rows]) & (step < _NEWTON_STEPS)
            moved = np.where(inside, newton, (low[rows] + high[rows]) / 2)
            change, y[rows] = np.abs(moved - y[rows]), moved
            if not (rows := rows[change > tolerance[rows]]).size:
                break
        return y


def by_rows(
    function: Callable[[Mixture, Floats], Floats], centre: Floats, spread: Floats, tau: Floats, points: Floats
) -> Floats:
    """Apply a method of each row's `Mixture` to its `points`, (n, m), a few rows at a time."""
    values, mixed = np.empty(points.shape), spread.any(axis=1)
    for chosen, nodes in ((np.flatnonzero(~mixed), 1), (np.flatnonzero(mixed), _NODES)):
        step = max(1, CHUNK_VALUES // (nodes * (points.shape[1] + len(tau))))
        for start in range(0, len(chosen), step):
            rows = chosen[start : start + step]
            values[rows] = function(Mixture(centre[rows], spread[rows], tau), points[rows])
    return values
