"""What the rows of a problem contribute to a variational lower bound, when θ is Gaussian.

Row i's residual is then N(r, v), and its check loss is |r|/2 + (τ - ½)r. The bound needs E|r|. With a
latent weight that is independent of θ, the best that it can use is √(r² + v); with the weight integrated
out, it uses E|r| itself, which is smaller.

The pass works on the raw columns of `samplers.entries`, so a spline costs four entries a row whatever its
size. The products of two columns lie in one vector, as in `samplers.layout.Columns`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bqreg.design import RUN, Floats
from bqreg.numerics.compiler import kernel
from bqreg.numerics.densities import normal_tail
from bqreg.numerics.lanes import load_run, store, total
from bqreg.samplers.entries import Entries
from bqreg.samplers.layout import Columns
from bqreg.samplers.problem import Problem

_FAR = 7.0  # beyond this many standard deviations a row's loss is linear
_CHUNK = 512  # rows, which stay in the cache from one loop to the next
_ONE = np.uint64(1)


class _Table(NamedTuple):
    """One level's rows. The plain columns are cut into runs too, of which the last may end in zeros."""

    runs: Floats  # (n, R, RUN)
    places: NDArray[np.uint32]  # (n, ·) each run's start, each group entry's column, each pair's place
    group_values: Floats  # (n, Q)


class _Level(NamedTuple):
    """One level's loss. If it is `relative`, that at θ = 0 is left out, and with it any huge outlier's."""

    y: Floats
    weights: Floats
    tau: float
    tight: bool  # whether the latent weights are integrated out
    relative: bool


class _ByColumn(NamedTuple):
    """Values for each raw column, for its products with the dense ones, and for the pairs of group entries.

    In the products, a run meets only the earlier runs, and itself at half weight.
    """

    alone: Floats
    products: Floats
    pairs: Floats


class _Workspace(NamedTuple):
    """A value for each row, which one loop leaves for the next."""

    fit: Floats  # the mean of the row's quantile, and later the row's score
    curvatures: Floats  # the second derivative of its expected loss


class RowPass:
    """Passes over the rows of `problem`, whose products `columns` lays out."""

    def __init__(self, problem: Problem, columns: Columns) -> None:
        self.entries = entries = Entries(problem)
        (levels, n, plain), bands = entries.plain.shape, len(entries.first)
        cuts, self._n_dense = np.arange(0, plain, RUN), problem.width * problem.X.shape[2]
        self._runs = np.zeros((levels, n, len(cuts) + bands, RUN))
        self._runs.reshape(levels, n, RUN * (len(cuts) + bands))[:, :, :plain] = entries.plain
        self._runs[:, :, len(cuts) :] = entries.values.swapaxes(0, 1)
        places = [
            np.tile(cuts, (n, 1)),
            entries.first.T,
            entries.group_columns,
            columns.pairs - self._n_dense,
        ]
        self._places = np.ascontiguousarray(np.concatenate(places, axis=1), np.uint32)
        self._group_values = np.array(entries.group_values, float, order="C")
        self._mixing = np.pad(entries.dense_mixing, ((0, RUN), (0, 0)))

    def __call__(
        self, problem: Problem, k: int, beta: Floats, factors: Floats, tight: bool, added: float
    ) -> tuple[float, Floats, Floats, Floats]:
        """Return level k's loss, its rows' variances, and its derivatives for `beta` and for the products.

        A row's variance is the sum of its products times their `factors`, and what is `added`. The last
        derivative is doubled.
        """
        y, weights = (np.require(array, float, ["C", "W"]) for array in problem.level(k)[1:])
        mixing, width = self._mixing, self.entries.width
        dense, p = len(mixing) - RUN, mixing.shape[1]
        given, found = np.zeros((2, width + RUN, len(mixing)))
        by_column = factors[: self._n_dense].reshape(len(beta), p) @ mixing.T
        square = mixing @ by_column[:p]
        given[: len(mixing)], given[dense:width] = square + square.T, by_column[p:]
        raw, sums = np.zeros((2, width + RUN))
        raw[: len(mixing)], raw[dense:width] = mixing @ beta[:p], beta[p:]
        paired, variance = np.zeros(len(factors) - self._n_dense), np.full(len(y), added)
        loss = _pass(
            _Table(
                runs=self._runs[k % len(self._runs)], places=self._places, group_values=self._group_values
            ),
            _Level(
                y=y,
                weights=weights,
                tau=float(problem.tau[k]),
                tight=tight,
                relative=problem.scale is not None,
            ),
            _ByColumn(alone=raw, products=given, pairs=factors[self._n_dense :]),
            _ByColumn(alone=sums, products=found, pairs=paired),
            variance,
            _Workspace(fit=np.empty(len(y)), curvatures=np.empty(len(y))),
        )
        mixing, found = mixing[:dense], found[:width] @ mixing
        square = mixing.T @ found[:dense]
        products = np.concatenate([(square + square.T).ravel(), found[dense:].ravel(), paired])
        return loss, variance, np.concatenate([sums[:dense] @ mixing, sums[dense:width]]), products


@kernel
def _moments(table: _Table, given: _ByColumn, rows: range, fit: Floats, variance: Floats) -> None:
    """Write the mean of these rows' quantiles, and add their variance."""
    (runs, places, values), (beta, factors, pair_factors) = table, given
    n_runs, n_groups = np.uint64(runs.shape[1]), np.uint64(values.shape[1])
    for i in rows:
        mean, spread, pair = 0.0, 0.0, n_runs + n_groups
        for a in range(n_runs):
            run, at = load_run(runs, (i, a, 0)), places[i, a]
            inner = 0.0 * run
            for b in range(a + _ONE):
                first = places[i, b]
                inner += (0.5 if a == b else 1.0) * (
                    runs[i, b, 0] * load_run(factors, (first, at))
                    + runs[i, b, 1] * load_run(factors, (first + 1, at))
                    + runs[i, b, 2] * load_run(factors, (first + 2, at))
                    + runs[i, b, 3] * load_run(factors, (first + 3, at))
                )
            for c in range(n_groups):
                inner += values[i, c] * load_run(factors, (places[i, n_runs + c], at))
            mean, spread = mean + total(run * load_run(beta, at)), spread + total(run * inner)
        for c in range(n_groups):
            mean += values[i, c] * beta[places[i, n_runs + c]]
            for d in range(c + _ONE):
                spread += values[i, c] * values[i, d] * pair_factors[places[i, pair]]
                pair += _ONE
        fit[i], variance[i] = mean, variance[i] + spread


@kernel
def _expected_loss(level: _Level, rows: range, variance: Floats, fit: Floats, curvatures: Floats) -> float:
    """Return these rows' loss. Write their scores over `fit`, and their curvatures."""
    (y, weights, tau, tight, relative), total_loss = level, 0.0
    for i in rows:
        r, v = y[i] - fit[i], variance[i] if variance[i] > 1e-300 else 1e-300
        size, slope = abs(r), tau - (r < 0)
        excess = slope_change = curvature = 0.0
        if not tight:
            root = math.sqrt(r * r + v)
            excess, curvature = v / (root + size) / 2, 0.5 / root
            slope_change = excess / root
        elif r * r < _FAR * _FAR * v:
            sd = math.sqrt(v)
            density, slope_change = normal_tail(size / sd)
            excess, curvature = sd * density - size * slope_change, density / sd
        loss = slope * r
        if relative:
            loss = -slope * fit[i] - (abs(y[i]) if (r < 0) != (y[i] < 0) else 0.0)
        total_loss += weights[i] * (loss + excess)
        fit[i], curvatures[i] = (
            weights[i] * (slope + (slope_change if r < 0 else -slope_change)),
            weights[i] * curvature,
        )
    return total_loss


@kernel
def _add_derivatives(
    table: _Table, rows: range, scores: Floats, curvatures: Floats, found: _ByColumn
) -> None:
    """Add these rows' columns times their scores, and their products times their curvatures."""
    (runs, places, values), (sums, products, pair_products) = table, found
    n_runs, n_groups = np.uint64(runs.shape[1]), np.uint64(values.shape[1])
    for i in rows:
        score, curvature, pair = scores[i], curvatures[i], n_runs + n_groups
        for a in range(n_runs):
            run, at = load_run(runs, (i, a, 0)), places[i, a]
            store(sums, at, load_run(sums, at) + score * run)
            if curvature > 0:
                for b in range(a + _ONE):
                    weighted = (curvature / 2 if a == b else curvature) * run
                    for j in range(np.uint64(RUN)):
                        where = places[i, b] + j, at
                        store(products, where, load_run(products, where) + runs[i, b, j] * weighted)
                for c in range(n_groups):
                    column = places[i, n_runs + c], at
                    store(products, column, load_run(products, column) + curvature * values[i, c] * run)
        for c in range(n_groups):
            sums[places[i, n_runs + c]] += score * values[i, c]
            for d in range(c + _ONE):
                pair_products[places[i, pair]] += curvature * values[i, c] * values[i, d]
                pair += _ONE


@kernel
def _pass(
    table: _Table, level: _Level, given: _ByColumn, found: _ByColumn, variance: Floats, workspace: _Workspace
) -> float:
    """Return the total loss, add to each row's `variance`, and add the derivatives to `found`."""
    loss = 0.0
    for first in range(0, len(variance), _CHUNK):
        stop = first + _CHUNK if first + _CHUNK < len(variance) else len(variance)
        rows = range(np.uint64(first), np.uint64(stop))
        _moments(table, given, rows, workspace.fit, variance)
        loss += _expected_loss(level, rows, variance, workspace.fit, workspace.curvatures)
        _add_derivatives(table, rows, workspace.fit, workspace.curvatures, found)
    return loss
