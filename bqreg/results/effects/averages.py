"""Weighted averages over rows of the change in their quantiles between two designs."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bqreg.design import Design, Floats, Ints
from bqreg.results.prediction.predictor import Predictor

_DRAWN_ROWS = 2000  # the subsample of each subset, if the effect is not linear in the coefficients
_CHUNK_ROWS = 250
_KNOTS = 400


def subsample(rows: Ints, count: int) -> Ints:
    """At most `count` of the rows, chosen at random so that no pattern in the table biases them."""
    return rows if len(rows) <= count else np.sort(np.random.RandomState(0).permutation(rows)[:count])


@dataclass(frozen=True, eq=False)
class Change:
    """From the `first` design to the `second`, per unit of each row's `distance`.

    `to_effect_scale` maps the predictor to the scale of the effect, and is None if the two are the same. `df`
    gives the degrees of freedom (K,) of a change in the columns.
    """

    predictor: Predictor
    first: Design
    second: Design
    distance: Floats
    to_effect_scale: Callable[[Floats], Floats] | None
    df: Callable[[Floats], Floats]

    def averages(self, subsets: list[Ints], weights: Floats, out: Floats) -> None:
        """Fill `out` (subsets, 2 + S, K) with estimates, df and draws, over the rows with a distance."""
        row_estimates = self._estimates()
        for subset, average in zip(subsets, out, strict=True):
            rows = subset[np.isfinite(self.distance[subset]) & (weights[subset] > 0)]
            if not len(rows):
                average[:] = np.nan
                continue
            shares = weights[rows] / weights[rows].sum()
            mean_row = shares / self.distance[rows] @ (self.second.X[rows] - self.first.X[rows])
            average[0], average[1] = shares @ row_estimates[rows], self.df(mean_row)
            average[2:] = self._draws(rows, weights, row_estimates, mean_row)

    def _estimates(self) -> Floats:
        """(n, K) the estimated change in each row."""
        first, second = (self.predictor.mean(design) for design in (self.first, self.second))
        change = (
            second - first
            if self.to_effect_scale is None
            else self.to_effect_scale(second) - self.to_effect_scale(first)
        )
        return change / self.distance[:, None]

    def _draws(self, rows: Ints, weights: Floats, estimates: Floats, mean_row: Floats) -> Floats:
        """(S, K) the weighted average over some `rows`, given all the rows' `estimates`."""
        fit, shares = self.predictor.fit, weights[rows] / weights[rows].sum()
        if self._is_linear:
            return shares @ estimates[rows] + self._coefficient_errors @ mean_row
        few, total = subsample(rows, _DRAWN_ROWS), np.zeros((len(fit.coefficients), len(fit.tau)))
        for chunk in np.array_split(few, 1 + len(few) // _CHUNK_ROWS):
            for k in range(len(fit.tau)):
                ends = np.array(
                    [self.predictor.draws(design, chunk, k) for design in (self.first, self.second)]
                )
                first, second = (
                    ends if self.to_effect_scale is None else _interpolated(self.to_effect_scale, ends)
                )
                total[:, k] += weights[chunk] @ (
                    (second - first) / self.distance[chunk, None] - estimates[chunk, k, None]
                )
        return shares @ estimates[rows] + total / weights[few].sum()

    @functools.cached_property
    def _coefficient_errors(self) -> Floats:
        """(S, K, p) the draws of the coefficients, less their estimates."""
        return self.predictor.fit.coefficients - self.predictor.coefficients

    @functools.cached_property
    def _is_linear(self) -> bool:
        pairs = zip(self.first.groups, self.second.groups, strict=True)
        has_same_effects = all(
            np.array_equal(a.values, b.values) and np.array_equal(a.codes, b.codes) for a, b in pairs
        )
        return self.to_effect_scale is None and self.predictor.is_linear and has_same_effects


def _interpolated(function: Callable[[Floats], Floats], values: Floats) -> Floats:
    """Approximate a slow function at many values by a spline, with knots at their quantiles."""
    from scipy.interpolate import CubicSpline

    sample = np.append(values.ravel()[:: 1 + values.size // 10_000], [values.min(), values.max()])
    knots = np.quantile(sample, np.linspace(0, 1, _KNOTS))
    knots = np.unique(
        np.append(knots, np.linspace(knots[0], knots[-1] + 1e-9 * (1 + abs(knots[-1])), _KNOTS))
    )
    knots = knots[np.diff(knots, prepend=-np.inf) > 1e-7 * np.ptp(knots)]
    heights = function(knots)
    return (
        CubicSpline(knots, heights)(values) if np.isfinite(heights).all() else np.full(values.shape, np.nan)
    )
