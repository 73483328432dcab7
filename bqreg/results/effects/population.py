"""The quantiles of the outcome in a whole population, whose distribution is the mean of its rows' own.

This is the estimator of Chernozhukov, Fernández-Val and Melly (2013). Errors are measured in the distribution
function at each estimated quantile, and carried back through its inverse.
"""

import functools
from dataclasses import dataclass

import numpy as np

from bqreg.design import Design, Floats, Ints
from bqreg.results.effects.averages import spread_out
from bqreg.results.prediction import distribution
from bqreg.results.prediction.predictor import Predictor

DRAWS = 1000
_DRAWN_ROWS, _CHUNK_ROWS = 1000, 100
_STEPS, _GRID = 60, 600
_EDGE = 1e-4  # the grid covers the probabilities from this to 1 minus this


@dataclass(frozen=True, eq=False)
class Population:
    """The rows of a `design` under their `weights`, and the `levels` (T,) of the quantiles wanted.

    Each row stands for so many independent `copies`.
    """

    predictor: Predictor
    design: Design
    weights: Floats
    levels: Floats
    copies: Floats | float

    @functools.cached_property
    def _rows(self) -> Floats:
        return self.predictor.rising(self.design)

    def _cdfs(self, grids: Floats, y: Floats) -> Floats:
        return distribution.cdf_and_pdf(
            grids, self.predictor.fit.tau, np.broadcast_to(y, (len(grids), len(y)))
        )[0]

    def _solve(self, rows: Ints | slice, levels: Floats) -> Floats:
        """Newton's method, kept by bisection among the rows' own quantiles."""
        grids, shares, tau = (
            self._rows[rows],
            self.weights[rows] / self.weights[rows].sum(),
            self.predictor.fit.tau,
        )
        each = distribution.quantile(grids, tau, np.broadcast_to(levels, (len(grids), len(levels))))
        low, high, y = each.min(axis=0), each.max(axis=0), shares @ each
        for _ in range(_STEPS):
            below, density = (
                shares @ own for own in distribution.cdf_and_pdf(grids, tau, np.broadcast_to(y, each.shape))
            )
            if (np.abs(below - levels) < 1e-10).all():
                break
            low, high = np.where(below < levels, y, low), np.where(below < levels, high, y)
            newton = y + (levels - below) / np.maximum(density, 1e-300)
            y = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        return np.asarray(y)

    @functools.cached_property
    def quantiles(self) -> Floats:
        """(T,) the estimates."""
        return self._solve(slice(None), self.levels)

    @property
    def influences(self) -> Floats:
        """(n, T) what each row adds to the error of the distribution function, by being in the sample."""
        return (self._cdfs(self._rows, self.quantiles) - self.levels) * (
            self.weights / self.weights.sum() / np.sqrt(self.copies)
        )[:, None]

    def draws(self, sampling_errors: Floats) -> Floats:
        """(R, T) the quantiles under R of the coefficients' draws, with these errors added to their cdf."""
        rows = spread_out(np.arange(len(self.weights)), _DRAWN_ROWS)
        shares, (size, n_levels, _) = (
            self.weights[rows] / self.weights[rows].sum(),
            self.predictor.fit.coefficients.shape,
        )
        chosen, errors = (
            np.linspace(0, size - 1, len(sampling_errors)).astype(int),
            np.zeros(sampling_errors.shape),
        )
        for at in np.array_split(np.arange(len(rows)), 1 + len(rows) // _CHUNK_ROWS):
            grids = np.stack(
                [self.predictor.draws(self.design, rows[at], k)[:, chosen] for k in range(n_levels)], 2
            )
            below = self._cdfs(np.sort(grids).reshape(-1, n_levels), self.quantiles)
            errors += np.tensordot(shares[at], below.reshape(len(at), *errors.shape), 1)
        errors += sampling_errors - errors.mean(axis=0)
        grid = np.union1d(self._solve(rows, np.linspace(_EDGE, 1 - _EDGE, _GRID)), self.quantiles)
        curve = shares @ self._cdfs(self._rows[rows], grid)
        return np.interp(np.interp(self.quantiles, grid, curve) - errors, curve, grid)
