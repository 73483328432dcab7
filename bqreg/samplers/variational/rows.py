"""What the rows of a problem contribute to a variational lower bound, when θ is Gaussian.

Row i's residual is then N(r, v), and its check loss is |r|/2 + (τ - ½)r. The bound needs E|r|. With a
latent weight that is independent of θ, the best that it can use is √(r² + v); with the weight integrated
out, it uses E|r| itself, which is smaller.

The pass works on the raw columns of `samplers.entries`, so a spline costs four entries a row whatever its
size. The products of two columns lie in one vector, as in `samplers.layout.Columns`.
"""

import math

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
_ONE = np.uint64(1)

Positions = NDArray[np.uint32]  # unsigned, which spares the test for negative indices


class RowPass:
    """Passes over the rows of `problem`, whose products `columns` lays out.

    The plain columns are cut into runs too. The last may reach beyond them, with zeros.
    """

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
        self._places = np.concatenate(places, axis=1, dtype=np.uint32, casting="unsafe")
        self._group_values = np.array(entries.group_values, float, order="C")
        self._mixing = np.pad(entries.dense_mixing, ((0, RUN), (0, 0)))

    def __call__(
        self, problem: Problem, k: int, beta: Floats, factors: Floats, tight: bool, added: float
    ) -> tuple[float, Floats, Floats, Floats]:
        """Return level k's loss, its rows' variances, and its derivatives for `beta` and for the products.

        A row's variance is the sum of its products times their `factors`, and what is `added`. The last
        derivative is doubled.
        """
        (_, y, weights), mixing, width = problem.level(k), self._mixing, self.entries.width
        dense, p = len(mixing) - RUN, mixing.shape[1]
        # Rows of raw columns against the dense ones; after those come the coefficients, and then the pairs.
        given, found = np.zeros((2, width + RUN, len(mixing)))
        by_column = factors[: self._n_dense].reshape(len(beta), p) @ mixing.T
        square = mixing @ by_column[:p]
        given[: len(mixing)], given[dense:width] = square + square.T, by_column[p:]
        raw, sums = np.zeros((2, width + RUN))
        raw[: len(mixing)], raw[dense:width] = mixing @ beta[:p], beta[p:]
        paired, variance = np.zeros(len(factors) - self._n_dense), np.empty(len(y))
        loss = _pass(
            (self._runs[k % len(self._runs)], self._places, self._group_values),
            (np.array(y, float), np.array(weights, float), float(problem.tau[k])),
            (added, tight, problem.scale is not None),
            (raw, given, factors[self._n_dense :]),
            (sums, found, paired),
            variance,
        )
        mixing, found = mixing[:dense], found[:width] @ mixing
        square = mixing.T @ found[:dense]
        products = np.concatenate([(square + square.T).ravel(), found[dense:].ravel(), paired])
        return loss, variance, np.concatenate([sums[:dense] @ mixing, sums[dense:width]]), products


@kernel
def _expected_loss(
    y: float, fit: float, variance: float, tau: float, tight: bool, relative: bool
) -> tuple[float, float, float]:
    """One row's loss, its score, and its curvature, which is twice the derivative for the variance.

    If `relative`, the loss at θ = 0 is left out, and with it any huge outlier's.
    """
    r, v = y - fit, variance if variance > 1e-300 else 1e-300
    size, slope = abs(r), tau - (r < 0)
    excess = bend = curvature = 0.0
    if not tight:
        root = math.sqrt(r * r + v)
        excess, curvature = v / (root + size) / 2, 0.5 / root
        bend = excess / root
    elif r * r < _FAR * _FAR * v:
        sd = math.sqrt(v)
        density, bend = normal_tail(size / sd)
        excess, curvature = sd * density - size * bend, density / sd
    loss = slope * r
    if relative:
        loss = -slope * fit - (abs(y) if (r < 0) != (y < 0) else 0.0)
    return loss + excess, slope + (bend if r < 0 else -bend), curvature


@kernel
def _pass(
    rows: tuple[Floats, Positions, Floats],
    level: tuple[Floats, Floats, float],
    options: tuple[float, bool, bool],
    given: tuple[Floats, Floats, Floats],
    found: tuple[Floats, Floats, Floats],
    variance: Floats,
) -> float:
    """Return the total loss, write each row's `variance`, and add the derivatives to `found`.

    That and `given` hold values for each raw column, for its products with the dense ones, and for the pairs
    of group entries. A run meets only the earlier runs, and itself at half weight.
    """
    (runs, places, values), (y, weights, tau), (beta, factors, pair_factors) = rows, level, given
    (sums, products, pair_products), (added, tight, relative), loss = found, options, 0.0
    n_runs, n_groups = np.uint64(runs.shape[1]), np.uint64(values.shape[1])
    for i in range(len(y)):
        fit, spread, pair = 0.0, added, n_runs + n_groups
        for a in range(n_runs):
            run, at = load_run(runs, (i, a, 0)), places[i, a]
            inner = 0.0 * run
            for b in range(a + _ONE):
                first, half = places[i, b], 0.5 if a == b else 1.0
                inner += half * (
                    runs[i, b, 0] * load_run(factors, (first, at))
                    + runs[i, b, 1] * load_run(factors, (first + 1, at))
                    + runs[i, b, 2] * load_run(factors, (first + 2, at))
                    + runs[i, b, 3] * load_run(factors, (first + 3, at))
                )
            for c in range(n_groups):
                inner += values[i, c] * load_run(factors, (places[i, n_runs + c], at))
            fit, spread = fit + total(run * load_run(beta, at)), spread + total(run * inner)
        for c in range(n_groups):
            fit += values[i, c] * beta[places[i, n_runs + c]]
            for d in range(c + _ONE):
                spread += values[i, c] * values[i, d] * pair_factors[places[i, pair]]
                pair += _ONE
        own, score, curvature = _expected_loss(y[i], fit, spread, tau, tight, relative)
        loss, score, curvature = loss + weights[i] * own, weights[i] * score, weights[i] * curvature
        variance[i], pair = spread, n_runs + n_groups
        for a in range(n_runs):
            run, at = load_run(runs, (i, a, 0)), places[i, a]
            store(sums, at, load_run(sums, at) + score * run)
            if curvature > 0:
                for b in range(a + _ONE):
                    weighted = (curvature / 2 if a == b else curvature) * run
                    for j in range(RUN):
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
    return loss
