"""The quantiles of the outcome in a whole population, whose distribution is the mean of its rows' own.

This is the estimator of Chernozhukov, Fernández-Val and Melly (2013). Each draw of the coefficients gives a
distribution function, which is inverted exactly, since a mass of equal outcomes makes it jump.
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
_STEPS = 60
_EDGE = 1e-4  # sampling error leaves a probability at least this far from 0 and 1
# A quantile is found to within this probability, or this share of the rows' typical spread.
_TOLERANCE, _DRAWN_TOLERANCE = 1e-10, 2e-4


@dataclass(frozen=True, eq=False)
class Population:
    """The rows of a `design` under their `weights`, and the `levels` (T,) of the quantiles wanted."""

    predictor: Predictor
    design: Design
    weights: Floats
    levels: Floats

    @functools.cached_property
    def _rows(self) -> Floats:
        return self.predictor.rising(self.design)

    @functools.cached_property
    def quantiles(self) -> Floats:
        """(T,) the estimates."""
        shares, tau = self.weights / self.weights.sum(), self.predictor.fit.tau
        return _solve(self._rows[None], shares, tau, self.levels[None], None, _TOLERANCE)[0]

    @property
    def influences(self) -> Floats:
        """(n, T) what each row adds to the error of the distribution function, by being in the sample."""
        points = np.broadcast_to(self.quantiles, (len(self._rows), len(self.levels)))
        below = distribution.cdf_and_pdf(self._rows, self.predictor.fit.tau, points)[0]
        shares = self.weights / self.weights.sum()
        return (below - shares @ below) * shares[:, None]

    def draws(self, sampling_errors: Floats) -> Floats:
        """(R, T) the quantiles under R of the coefficients' draws, with these errors added to their cdf.

        Noise in the coefficients spreads the rows apart, so the draws are moved back about the estimate.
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
        parts = np.array_split(
            np.arange(len(chosen)), 1 + levels.size * len(rows) // distribution.CHUNK_VALUES
        )
        found = np.vstack(
            [
                _solve(
                    np.sort(grids[at]).astype(float),
                    shares,
                    tau,
                    levels[at],
                    self.quantiles - centre,
                    _DRAWN_TOLERANCE,
                )
                for at in parts
                if len(at)
            ]
        )
        return found + self.quantiles - np.median(found, axis=0)

    def _drawn_rows(self) -> tuple[Ints, Floats]:
        """A sample of the rows, of which equal ones are merged, and their shares."""
        few = spread_out(np.arange(len(self.weights)), _DRAWN_ROWS)
        keys = np.column_stack([self._rows[few], self.predictor.draws(self.design, few, 0)[:, 0]])
        _, first, same = np.unique(keys, True, True, axis=0)
        weights = np.bincount(same.ravel(), self.weights[few])
        return few[first], weights / weights.sum()


def _solve(
    grids: Floats, shares: Floats, tau: Floats, levels: Floats, start: Floats | None, tolerance: float
) -> Floats:
    """The quantiles at `levels` (R, T) of R populations, whose rows have the quantiles `grids` (R, n, K).

    Newton's method is kept by bisection among the rows' own quantiles.
    """
    count, n, _ = grids.shape
    ends = np.repeat(np.column_stack([levels.min(axis=1), levels.max(axis=1)]), n, axis=0)
    each = distribution.quantile(grids.reshape(count * n, -1), tau, ends).reshape(count, n, 2)
    low, high = (np.tile(own[:, None], levels.shape[1]) for own in (each.min((1, 2)), each.max((1, 2))))
    y = np.clip((low + high) / 2 if start is None else start, low, high)
    least_step, active = tolerance * np.mean(np.ptp(grids[0], axis=1)), np.arange(count)
    for _ in range(_STEPS):
        now, wanted = y[active], levels[active]
        values = distribution.cdf_and_pdf(
            grids[active].reshape(len(active) * n, -1), tau, np.repeat(now, n, 0)
        )
        below, density = (shares @ own.reshape(len(active), n, -1) for own in values)
        low[active] = np.where(below < wanted, now, low[active])
        high[active] = np.where(below < wanted, high[active], now)
        newton = now + (wanted - below) / np.maximum(density, 1e-300)
        is_inside = (low[active] <= newton) & (newton <= high[active])
        y[active] = np.where(is_inside, newton, (low[active] + high[active]) / 2)
        is_close = is_inside & (np.abs(wanted - below) < tolerance)
        active = active[~(is_close | (high[active] - low[active] <= least_step)).all(axis=1)]
        if not len(active):
            break
    return y


def outcome_range(design: Design, tau: Floats) -> tuple[float, float]:
    """The least and the greatest that a fitted outcome can be, as zero is for earnings.

    An extreme counts as such a limit if so many rows have it that it is the quantile at an outer level.
    """
    y, weights = design.outcome, design.row_weights
    if design.event is not None or not len(y):
        return -np.inf, np.inf

    def is_limit(value: float, tail: float) -> bool:
        return bool((y == value).sum() > 1 and weights @ (y == value) >= tail * weights.sum())

    low, high = float(y.min()), float(y.max())
    return low if is_limit(low, tau[0]) else -np.inf, high if is_limit(high, 1 - tau[-1]) else np.inf
