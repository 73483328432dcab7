"""The quantiles of the outcome in a whole population, whose distribution is the mean of its rows'.

This is the estimator of Chernozhukov, Fernández-Val and Melly (2013). Each draw of the coefficients gives a
distribution function, which is inverted exactly, since a mass of equal outcomes makes it jump.
"""

import functools
from dataclasses import dataclass

import numpy as np

from bqreg.design import Design, Floats, Ints
from bqreg.results.effects.averages import subsample
from bqreg.results.prediction.distribution import CHUNK_VALUES, Interpolated
from bqreg.results.prediction.mixtures import Mixture
from bqreg.results.prediction.predictor import Predictor

DRAWS = 1000
_DRAWN_ROWS, _CHUNK_ROWS = 1000, 100
_EDGE = 1e-4  # sampling error leaves a probability at least this far from 0 and 1
_DRAWN_TOLERANCE = 5e-4  # of `Mixture.quantile`, for a draw; far below its Monte Carlo error


@dataclass(frozen=True, eq=False)
class Population:
    """The rows of a `design` under their `weights`, and the `levels` (T,) of the quantiles wanted."""

    predictor: Predictor
    design: Design
    weights: Floats
    levels: Floats

    @functools.cached_property
    def _rows(self) -> Floats:
        return self.predictor.rearranged(self.design)

    @functools.cached_property
    def quantiles(self) -> Floats:
        """(T,) the estimates."""
        shares, tau = self.weights / self.weights.sum(), self.predictor.fit.tau
        return Mixture(self._rows[None], shares, tau).quantile(self.levels[None])[0]

    @property
    def influences(self) -> Floats:
        """(n, T) each row's influence on the estimated distribution function, at the `quantiles`."""
        points = np.broadcast_to(self.quantiles, (len(self._rows), len(self.levels)))
        below = Interpolated(self._rows, self.predictor.fit.tau).cdf(points)
        shares = self.weights / self.weights.sum()
        return (below - shares @ below) * shares[:, None]

    def draws(self, sampling_errors: Floats) -> Floats:
        """(R, T) the quantiles under R of the coefficients' draws, with these errors added to their cdf.

        Noise in the coefficients spreads the rows apart, so the draws are recentred on the estimate.
        """
        rows, shares = self._drawn_rows()
        size, tau = len(self.predictor.fit.coefficients), self.predictor.fit.tau
        chosen = np.linspace(0, size - 1, len(sampling_errors)).astype(int)
        centre = float(np.median(self.quantiles))
        grids = np.empty((len(chosen), len(rows), len(tau)), np.float32)
        for at in np.array_split(np.arange(len(rows)), 1 + len(rows) // _CHUNK_ROWS):
            for k in range(len(tau)):
                grids[:, at, k] = self.predictor.draws(self.design, rows[at], k)[:, chosen].T - centre
        levels = np.clip(self.levels - sampling_errors, _EDGE, 1 - _EDGE)
        found, start = np.empty(levels.shape), self.quantiles - centre
        step = max(1, CHUNK_VALUES // (len(self.levels) * len(rows)))
        for first in range(0, len(chosen), step):
            some = slice(first, first + step)
            mixture = Mixture(np.sort(grids[some]).astype(float), shares, tau)
            found[some] = mixture.quantile(levels[some], start, _DRAWN_TOLERANCE)
        return found + self.quantiles - np.median(found, axis=0)

    def _drawn_rows(self) -> tuple[Ints, Floats]:
        """A sample of the rows, of which equal ones are merged, and their shares."""
        few = subsample(np.arange(len(self.weights)), _DRAWN_ROWS)
        keys = np.column_stack([self._rows[few], self.predictor.draws(self.design, few, 0)[:, 0]])
        _, first, same = np.unique(keys, return_index=True, return_inverse=True, axis=0)
        weights = np.bincount(same.ravel(), self.weights[few])
        return few[first], weights / weights.sum()
