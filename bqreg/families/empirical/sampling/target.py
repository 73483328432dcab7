"""The empirical-likelihood posterior near a centre, and a cheap approximation to it.

The K hyperplanes cut the rows into K + 1 cells, numbered by how many hyperplanes lie below a row;
rows between hyperplanes that cross go to cell K + 1. A move changes the cell of few rows, and only
rows near a hyperplane need be looked at to find them.

In a well-filled cell λ'm is small, so log(1 + λ'm) is close to its quadratic expansion, and such rows
can be pooled into a sum and a fixed matrix. Pooling all rows gives the GMM objective. Pooling all but
those in sparse cells stays accurate at extreme levels, where GMM is not. Pooling none is exact.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import uint64

from bqreg.design import Floats, Ints
from bqreg.families.empirical.sampling.dual import Dual, maximise
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import copy, dot, multiply
from bqreg.numerics.densities import StudentRows
from bqreg.samplers.problem import level_covariance

# The sides of a row are the bits of one integer.
MAX_LEVELS = 62


@dataclass(frozen=True, eq=False)
class MomentProblem:
    """Data, levels and prior.

    Row i occurs `counts[i]` times, and its moments are multiplied by `emphasis[i]`. The coefficients
    of level k are `maps[k] @ theta`, with `maps` (K, p, m).
    """

    X: Floats
    y: Floats
    counts: Floats
    emphasis: Floats
    tau: Floats
    maps: Floats
    prior: StudentRows

    @functools.cached_property
    def instruments(self) -> Floats:
        """The emphasised rows (n, p) in an orthonormal basis, which leaves the likelihood as it is."""
        root = np.sqrt(self.counts)[:, None]
        return np.ascontiguousarray(np.linalg.qr(self.X * self.emphasis[:, None] * root)[0] / root)

    @functools.cached_property
    def leverage(self) -> Floats:
        """The squared length of each row of `instruments`."""
        return np.einsum("ij,ij->i", self.instruments, self.instruments)

    @property
    def scores(self) -> Floats:
        """The scores (K + 1, K) of a row in each cell."""
        return self.tau - ~np.tri(len(self.tau) + 1, len(self.tau), -1, dtype=bool)

    @property
    def score_covariance(self) -> Floats:
        """The covariance (K, K) of a row's scores."""
        return level_covariance(self.tau, np.ones(len(self.tau)))

    def residuals(self, theta: Floats) -> Floats:
        """The residuals (n, K) from each level's hyperplane."""
        return self.y[:, None] - self.X @ (self.maps @ theta).T


class Screen(NamedTuple):
    """The rows as seen from a centre, in coordinates u with theta = centre + factor @ u.

    Level k's hyperplane moves by `shifts[k] @ u` (p,), and passes its i-th row, number `order[k, i]`,
    when `normals[k, :, i] @ shift > distance[k, i]`. The normals have unit length and `distance` is sorted,
    so only a leading stretch of rows can be passed. Bit k of `sides` is set for a row above level k.
    """

    shifts: Floats
    normals: Floats
    distance: Floats
    order: Ints
    sides: Ints
    cells: Ints
    instruments: Floats
    counts: Floats
    leverage: Floats
    tau: Floats


class Pooling(NamedTuple):
    """Rows whose leverage is at most their cell's `limit` (K + 2,) are pooled; the others are listed.

    At the centre, cell c has the listed rows `listed[ends[c]:ends[c + 1]]`, whose `counts` and `instruments`
    lie in the same order, and `sums[c]` is the sum of its pooled instruments.
    """

    limit: Floats
    listed: Ints
    ends: Ints
    counts: Floats
    instruments: Floats
    sums: Floats
    quadratic: Floats  # (Kp, Kp) the pooled rows' part of Q in `Dual`


class CellWorkspace(NamedTuple):
    """The arrays in which one chain sorts rows into cells."""

    flips: Ints  # (n,) bit k is set if level k's hyperplane has passed the row; zero between calls
    moved: Ints  # the rows that any hyperplane has passed
    passed: Ints  # the places, in one level's order, of the rows that its hyperplane has passed
    arrival_rows: Ints  # the moved rows that are listed in their new cells
    arrival_sides: Ints  # their new sides
    arrival_cells: Ints  # and their new cells
    heights: Floats  # (n,) how far one hyperplane lies past each row
    shift: Floats  # (p,) of that hyperplane
    sums: Floats  # (K + 2, p) of the pooled instruments in each cell

    @classmethod
    def empty(cls, n: int, p: int, K: int) -> "CellWorkspace":
        """For `n` rows. Each list has a spare place, since loops write an entry before they test it."""
        return cls(
            flips=np.zeros(n, np.int64),
            moved=np.empty(n + 1, np.int64),
            passed=np.empty(n + 1, np.int64),
            arrival_rows=np.empty(n + 1, np.int64),
            arrival_sides=np.empty(n + 1, np.int64),
            arrival_cells=np.empty(n + 1, np.int64),
            heights=np.empty(n),
            shift=np.empty(p),
            sums=np.empty((K + 2, p)),
        )


def screen(problem: MomentProblem, centre: Floats, factor: Floats) -> Screen:
    """Order the rows, for each level, by how far the hyperplane must move to pass them."""
    (n, p), (K, _, m) = problem.X.shape, problem.maps.shape
    residuals = problem.residuals(centre)
    above = residuals >= 0
    shifts, normals = np.zeros((K, p, m)), np.zeros((K, p, n))
    distance, order = np.empty((K, n)), np.empty((K, n), dtype=np.int64)
    for k in range(K):
        basis, triangle = np.linalg.qr((problem.maps[k] @ factor).T)
        shifts[k, : len(triangle)] = basis.T
        rows = triangle @ problem.X.T
        lengths = np.sqrt(np.einsum("ji,ji->i", rows, rows))
        fixed = lengths == 0
        lengths[fixed] = 1.0
        unsorted = np.where(fixed, np.inf, np.abs(residuals[:, k]) / lengths)
        order[k] = np.argsort(unsorted)
        distance[k] = unsorted[order[k]]
        normals[k, : len(triangle)] = (rows * (np.where(above[:, k], 1.0, -1.0) / lengths))[:, order[k]]
    sides = above @ (1 << np.arange(K, dtype=np.int64))
    cells = np.where(sides & (sides + 1), K + 1, above.sum(axis=1, dtype=np.int64))
    return Screen(
        shifts=shifts,
        normals=normals,
        distance=distance,
        order=order,
        sides=sides,
        cells=cells,
        instruments=problem.instruments,
        counts=problem.counts,
        leverage=problem.leverage,
        tau=problem.tau,
    )


def pooling(problem: MomentProblem, rows: Screen, coarseness: float, softness: float = 0.0) -> Pooling:
    """Pool the rows for which (λ'm)² is expected to be under `coarseness`; zero gives the exact ratio.

    With `softness` above zero the moments need hold only roughly, so the ratio is nowhere zero.
    """
    K, p = len(problem.tau), problem.X.shape[1]
    shares = np.diff(problem.tau, prepend=0.0, append=1.0)
    limit = np.append(coarseness * shares if coarseness else np.full(K + 1, -1.0), -1.0)
    quadratic = softness * np.kron(problem.score_covariance, np.eye(p))
    sums = np.zeros((K + 2, p))
    for cell, scores in enumerate(problem.scores if coarseness else ()):
        weighted = rows.instruments.T * (rows.counts * (rows.leverage <= limit[cell]))
        quadratic += shares[cell] * np.kron(np.outer(scores, scores), weighted @ rows.instruments)
        sums[cell] = weighted @ (rows.cells == cell)
    listed = np.flatnonzero(rows.leverage > limit[rows.cells])
    listed = listed[np.argsort(rows.cells[listed].astype(np.int8), kind="stable")]
    ends = np.searchsorted(rows.cells[listed], np.arange(K + 3))
    return Pooling(
        limit=limit,
        listed=listed,
        ends=ends,
        counts=rows.counts[listed],
        instruments=np.ascontiguousarray(rows.instruments[listed]),
        sums=sums,
        quadratic=np.asarray(quadratic, float),
    )


@kernel
def log_likelihood(
    u: Floats,
    rows: Screen,
    pool: Pooling,
    workspace: CellWorkspace,
    dual: Dual,
    multiplier: Floats,
    floor: float,
) -> float:
    """Return log R at `u` under `pool`, or -inf as soon as it is known to be under `floor`."""
    moved = _find_moved(u, rows, workspace)
    arrivals = _pool_moved(moved, rows, pool, workspace, dual)
    runs = _list_rows(arrivals, rows, pool, workspace, dual)
    for i in range(moved):
        workspace.flips[workspace.moved[i]] = 0
    return -maximise(dual, runs, multiplier, -floor)


@kernel
def _find_moved(u: Floats, rows: Screen, workspace: CellWorkspace) -> int:
    """List the rows that a hyperplane has passed, with the levels in `flips`; count them."""
    flips, heights, shift = workspace.flips, workspace.heights, workspace.shift
    normals, distance = rows.normals, rows.distance
    K, p, _ = normals.shape
    moved = 0
    for k in range(K):
        multiply(rows.shifts[k], u, shift)
        near = np.searchsorted(distance[k], np.sqrt(dot(shift, shift)) * (1 + 1e-12), side="right")
        for i in range(near):
            heights[i] = -distance[k, i]
        for j in range(p):
            total = shift[j]
            for i in range(near):
                heights[i] += total * normals[k, j, i]
        passed = uint64(0)
        for i in range(near):
            workspace.passed[passed] = i
            passed += uint64(heights[i] > 0.0)
        for i in range(passed):
            row = uint64(rows.order[k, uint64(workspace.passed[i])])
            workspace.moved[uint64(moved)] = row
            moved += flips[row] == 0
            flips[row] |= 1 << k
    return moved


@kernel
def _pool_moved(moved: int, rows: Screen, pool: Pooling, workspace: CellWorkspace, dual: Dual) -> int:
    """Put the pooled rows' part in `dual`, and count the moved rows that are listed instead."""
    sums, instruments, limit = workspace.sums, rows.instruments, pool.limit
    K, p = len(rows.tau), instruments.shape[1]
    for cell in range(K + 2):
        copy(pool.sums[cell], sums[cell])
    arrivals = 0
    for i in range(moved):
        row = uint64(workspace.moved[i])
        sides, old, new = rows.sides[row] ^ workspace.flips[row], uint64(rows.cells[row]), 0
        for k in range(K):
            new += (sides >> k) & 1
        new = K + 1 if sides & (sides + 1) else new
        leaves = rows.counts[row] * (rows.leverage[row] <= limit[old])
        joins = rows.counts[row] * (rows.leverage[row] <= limit[uint64(new)])
        for j in range(p):
            sums[old, j] -= leaves * instruments[row, j]
            sums[uint64(new), j] += joins * instruments[row, j]
        workspace.arrival_rows[arrivals], workspace.arrival_sides[arrivals] = row, sides
        workspace.arrival_cells[arrivals] = new
        arrivals += rows.leverage[row] > limit[uint64(new)]
    for k in range(K):
        for j in range(p):
            total = 0.0
            for cell in range(K + 1):
                total += (rows.tau[k] - (cell <= k)) * sums[cell, j]
            dual.linear[k * p + j] = total
    for j in range(K * p):
        copy(pool.quadratic[j], dual.quadratic[j])
    return arrivals


@kernel
def _list_rows(arrivals: int, rows: Screen, pool: Pooling, workspace: CellWorkspace, dual: Dual) -> int:
    """Copy the listed rows to `dual`, cell by cell; return the number of runs of equal scores."""
    flips, listed = workspace.flips, pool.listed
    instruments, counts = dual.instruments, dual.counts
    K, p = len(rows.tau), len(instruments)
    size, runs, last = uint64(0), 0, -1
    for cell in range(K + 2):
        start, stop = pool.ends[cell], pool.ends[cell + 1]
        # The rows that stayed in the cell come first, and then those that arrived.
        for i in range(start, stop + arrivals):
            if i < stop:
                row, sides = uint64(listed[uint64(i)]), (1 << cell) - 1
                if flips[row]:
                    continue
                if cell > K:
                    sides = rows.sides[row]
                counts[size] = pool.counts[uint64(i)]
                for j in range(p):
                    instruments[j, size] = pool.instruments[uint64(i), j]
            elif workspace.arrival_cells[i - stop] == cell:
                row, sides = uint64(workspace.arrival_rows[i - stop]), workspace.arrival_sides[i - stop]
                counts[size] = rows.counts[row]
                for j in range(p):
                    instruments[j, size] = rows.instruments[row, j]
            else:
                continue
            if sides != last:
                for k in range(K):
                    dual.scores[runs, k] = rows.tau[k] - 1 + ((sides >> k) & 1)
                dual.bounds[runs], last = size, sides
                runs += 1
            size += uint64(1)
    dual.bounds[runs] = size
    return runs
