"""Mixtures of distributions: over the effects of a group that is new, or over the rows of a population."""

import functools
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from bqreg.design import Floats
from bqreg.results.prediction.distribution import CHUNK_VALUES, Distribution, Interpolated, logit

_NEWTON_STEPS, _BISECTIONS = 12, 48


class Mixture(Distribution):
    """Each of n rows is a mixture of c components, which have the same `shares` (c,) in every row.

    The components' sorted `quantiles` are (n, c, K), and `interpolation` makes distributions of them.
    """

    def __init__(
        self, quantiles: Floats, shares: Floats, tau: Floats, interpolation: type[Interpolated] = Interpolated
    ) -> None:
        self._quantiles, self._shares, self._tau, self._interpolation = quantiles, shares, tau, interpolation

    def cdf(self, y: Floats) -> Floats:
        return self._cdf_and_density(y)[0]

    def density(self, y: Floats) -> Floats:
        return self._cdf_and_density(y)[1]

    def quantile(self, probability: Floats, start: Floats | None = None, tolerance: float = 1e-11) -> Floats:
        """Newton's method on the log odds, from `start`, with bisection among the components' quantiles.

        It stops within `tolerance` of the log odds, or at a point mass within that share of their spread.
        """
        each = self._components().quantile(self._repeated(probability))
        each = each.reshape(*self._quantiles.shape[:2], probability.shape[1])
        low, high, wanted = each.min(axis=1), each.max(axis=1), logit(probability)
        y = np.clip(self._shares @ each if start is None else start, low, high)
        spread = np.minimum(high - low, (np.ptp(self._quantiles, axis=2) @ self._shares)[:, None])
        least_width, rows = tolerance * spread + 4 * np.spacing(np.abs(y)), np.arange(len(y))
        for step in range(_NEWTON_STEPS + _BISECTIONS):
            current = y[rows]
            below, density = self._cdf_and_density(current, rows)
            is_too_low = below < probability[rows]
            low[rows], high[rows] = (
                np.where(is_too_low, current, low[rows]),
                np.where(is_too_low, high[rows], current),
            )
            with np.errstate(all="ignore"):
                gap = wanted[rows] - logit(below)
                newton = current + gap * below * (1 - below) / density
            is_inside = (low[rows] <= newton) & (newton <= high[rows])
            is_close = is_inside & (np.abs(gap) < tolerance)
            takes_newton = is_inside if step < _NEWTON_STEPS else is_close
            y[rows] = np.where(takes_newton, newton, (low[rows] + high[rows]) / 2)
            if not (
                rows := rows[(~is_close & (high[rows] - low[rows] > least_width[rows])).any(axis=1)]
            ).size:
                break
        return y

    def tail_mean(self, probability: Floats, upper: bool = True) -> Floats:
        """The quantile, plus the components' mean excess over it divided by the tail's probability."""
        threshold, components = self.quantile(probability), self._components()
        repeated = self._repeated(threshold)
        below = np.clip(components.cdf(repeated), 1e-300, 1 - 1e-16)
        excess = (components.tail_mean(below, upper) - repeated) * (1 - below if upper else below)
        return threshold + self._averaged(excess) / (1 - probability if upper else probability)

    def _components(self, rows: np.ndarray | slice = slice(None)) -> Interpolated:
        return self._interpolation(self._quantiles[rows].reshape(-1, len(self._tau)), self._tau)

    def _repeated(self, values: Floats) -> Floats:
        return np.repeat(values, len(self._shares), axis=0)

    def _averaged(self, values: Floats) -> Floats:
        return self._shares @ values.reshape(-1, len(self._shares), values.shape[1])

    def _cdf_and_density(self, y: Floats, rows: np.ndarray | slice = slice(None)) -> tuple[Floats, Floats]:
        below, density = self._components(rows).cdf_and_density(self._repeated(y))
        return np.minimum(self._averaged(below), 1), self._averaged(density)


class NormalMixture(Distribution):
    """Rows whose quantiles are `centre` + z `spread`, each (n, K), for an unknown standard normal z.

    This is the outcome in a group that the fit has not seen. A row with no spread needs no mixture.
    """

    def __init__(
        self, centre: Floats, spread: Floats, tau: Floats, interpolation: type[Interpolated] = Interpolated
    ) -> None:
        self._centre, self._spread, self._tau, self._interpolation = centre, spread, tau, interpolation

    def quantile(self, probability: Floats) -> Floats:
        return self._in_chunks(lambda rows, values: rows.quantile(values), probability)

    def cdf(self, y: Floats) -> Floats:
        return self._in_chunks(lambda rows, values: rows.cdf(values), y)

    def density(self, y: Floats) -> Floats:
        return self._in_chunks(lambda rows, values: rows.density(values), y)

    def tail_mean(self, probability: Floats, upper: bool = True) -> Floats:
        return self._in_chunks(lambda rows, values: rows.tail_mean(values, upper), probability)

    def _in_chunks(self, method: Callable[[Distribution, Floats], Floats], values: Floats) -> Floats:
        found, is_mixed = np.empty(values.shape), self._spread.any(axis=1)
        for flags, nodes in ((~is_mixed, 1), (is_mixed, self._interpolation.normal_nodes)):
            chosen = np.flatnonzero(flags)
            step = max(1, CHUNK_VALUES // (nodes * (values.shape[1] + len(self._tau))))
            for start in range(0, len(chosen) if values.size else 0, step):
                rows = chosen[start : start + step]
                found[rows] = method(self._of_rows(rows, nodes), values[rows])
        return found

    def _of_rows(self, rows: np.ndarray, nodes: int) -> Distribution:
        if nodes == 1:
            return self._interpolation(np.sort(self._centre[rows]), self._tau)
        quantiles = self._centre[rows, None] + _normal_nodes(nodes)[:, None] * self._spread[rows, None]
        return Mixture(np.sort(quantiles), np.full(nodes, 1 / nodes), self._tau, self._interpolation)


@functools.cache
def _normal_nodes(count: int) -> Floats:
    """Equally likely values with mean 0 and variance 1 that stand for a normal variable."""
    nodes = np.array([NormalDist().inv_cdf((i + 0.5) / count) for i in range(count)])
    return nodes / nodes.std()
