"""Passes over the rows, which tell what a change of the coefficients does to the hinges of `loss`."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bqreg.design import RUN, Floats, Ints, Singles
from bqreg.numerics.adaptation import rounded_slope
from bqreg.numerics.compiler import kernel
from bqreg.numerics.lanes import (
    BLOCK,
    WIDTH,
    at_least,
    fold,
    load,
    load_block,
    load_run,
    look_up,
    look_up_runs,
    repeat,
    single,
    store,
    total,
)
from bqreg.samplers.preconditioned.state import Chain

CHUNK = 512  # rows whose running sums stay in the first-level cache, at the start of `Chain.work`
_STRIDE = 32  # rows


class Rows(NamedTuple):
    """The raw columns of `samplers.entries`, with the `near` rows first and n padded to whole lanes.

    A row's entries are its plain columns, then its B runs of B-splines, then its Q group entries.
    """

    plain: Floats  # (·, columns, n)
    columns: NDArray[np.uint32]  # (B + Q, n) where each run begins, and each group entry's column
    runs: Singles  # (B, n, RUN)
    group_values: Singles  # (Q, n)
    varies: Ints  # (columns + Q,) 0 where the values are constant, so that the first few serve all rows
    slopes: Singles  # (K × n,) of the excess in the row's quantile
    sharpness: Singles  # (K × n,) of each hinge's corner in the force
    width: int
    dense: int  # how many raw columns come before the groups'
    near: int

    @property
    def room(self) -> int:
        """The work space that the kernels need."""
        return CHUNK + RUN * self.dense


@kernel
def _fit(rows: Rows, moved: Ints, k: int, first: int, size: int, beta: Floats, fit: Floats) -> None:
    """Write the `fit` of `size` rows from the `first` on, at level k, from their `moved` entries."""
    plain, columns, runs, group_values, varies = rows[:5]
    level, constant = k if len(plain) > 1 else 0, 0.0
    for j in range(moved[0, 0], moved[0, 1]):
        constant += 0.0 if varies[j] else beta[j] * plain[level, j, 0]
    for i in range(0, size, WIDTH):
        store(fit, i, repeat(constant))
    for j in range(moved[0, 0], moved[0, 1]):
        coefficient = beta[j]
        for i in range(0, size if varies[j] else 0, WIDTH):
            store(fit, i, load(fit, i) + coefficient * load(plain, (level, j, first + i)))
    for b in range(moved[1, 0], moved[1, 1]):
        for i in range(0, size, WIDTH):
            store(fit, i, load(fit, i) + look_up_runs(beta, columns, (b, first + i), runs, (b, first + i, 0)))
    for c in range(moved[2, 0], moved[2, 1]):
        at = first * varies[plain.shape[1] + c]
        for i in range(0, size, WIDTH):
            effects = look_up(beta, columns, (len(runs) + c, first + i))
            store(fit, i, load(fit, i) + effects * load(group_values, (c, at + i)))


@kernel
def _add_pulls(
    rows: Rows, k: int, first: int, size: int, pulls: Floats, sums: Floats, by_start: Floats
) -> None:
    """Add the same rows, times their `pulls`, to the `sums` of the raw columns.

    Runs that overlapped in memory would wait for each other, so each start has `RUN` sums in `by_start`.
    """
    plain, columns, runs, group_values, varies = rows[:5]
    for j in range(plain.shape[1]):
        products, level, at = repeat(0.0), k if len(plain) > 1 else 0, first * varies[j]
        for i in range(0, size, WIDTH):
            products += load(pulls, i) * load(plain, (level, j, at + i))
        sums[j] += total(products)
    for b in range(len(runs)):
        for i in range(np.uint64(size)):
            row = np.uint64(first) + i
            at = RUN * np.int64(columns[b, row])
            store(by_start, at, load_run(by_start, at) + pulls[i] * load_run(runs, (b, row, 0)))
    # Neighbouring rows would wait for the same group's sum, so this loop takes long strides.
    for c in range(len(group_values)):
        column, value = columns[len(runs) + c, first:], group_values[c, first * varies[plain.shape[1] + c] :]
        for offset in range(_STRIDE):
            for i in range(np.uint64(offset), np.uint64(size), np.uint64(_STRIDE)):
                sums[column[i]] += pulls[i] * value[i]


@kernel
def try_move(rows: Rows, moved: Ints, chain: Chain, step: float) -> float:
    """Work out the excess after the change `chain.raw[0]`, in which only the `moved` entries take part.

    That is written to the chain's other side, and the hinges' rise is returned. Given a path's `step` instead
    of 0, only the near rows are visited, and the gradient of their hinges is written to `chain.raw[1]`.
    """
    n, side, work, rise = rows.plain.shape[2], chain.side[0], chain.work, 0.0
    excess, trial = chain.excess[side], chain.excess[1 - side]
    slopes, stop = rows.slopes, rows.near if step else n
    by_start = work[CHUNK:][: RUN * rows.dense]
    for k in range(len(moved)):
        beta, sums = chain.raw[0, k * rows.width :], chain.raw[1, k * rows.width :]
        if step:
            sums[: rows.width] = by_start[:] = 0.0
        for first in range(0, stop, CHUNK):
            size, flat = min(CHUNK, stop - first), k * n + first
            _fit(rows, moved[k], k, first, size, beta, work)
            if step:
                # The corners are rounded over `step` / `sharpness`.
                for i in range(0, size, WIDTH):
                    after = load(excess, flat + i) + load(slopes, flat + i) * single(load(work, i))
                    passed = rounded_slope(after * load(rows.sharpness, flat + i) * (1 / step))
                    store(work, i, load(slopes, flat + i) * passed)
                _add_pulls(rows, k, first, size, work, sums, by_start)
            else:
                rises = repeat(np.float32(0))
                for i in range(0, size, WIDTH):
                    before = load(excess, flat + i)
                    after = before + load(slopes, flat + i) * single(load(work, i))
                    store(trial, flat + i, after)
                    rises += at_least(after, 0.0) - at_least(before, 0.0)
                rise += total(rises)
        for start in range(rows.plain.shape[1], rows.dense - RUN + 1 if step else 0):
            for j in range(RUN):
                sums[np.uint64(start + j)] += by_start[np.uint64(RUN * start + j)]
    return rise


@kernel
def try_directions(rates: Singles, sharpness: Singles, chain: Chain, step: float) -> float:
    """The same where `chain.raw` is along a few directions, in which the excess has `rates` (·, few, BLOCK).

    Every row is visited. `chain.work` holds a set of lanes for each direction.
    """
    change, pushes, work, rises = chain.raw[0], chain.raw[1], chain.work, repeat(0.0)
    excess, trial, few = chain.excess[chain.side[0]], chain.excess[1 - chain.side[0]], rates.shape[1]
    work[: WIDTH * few] = 0.0
    for block in range(len(rates)):
        # The changes are summed apart, since each addition to a large excess would round.
        before, moved = load_block(excess, BLOCK * block), change[0] * load_block(rates, (block, 0, 0))
        for j in range(1, few):
            moved += change[j] * load_block(rates, (block, j, 0))
        after = before + moved
        if step:
            passed = rounded_slope(after * load_block(sharpness, BLOCK * block) * (1 / step))
            for j in range(few):
                store(
                    work, WIDTH * j, load(work, WIDTH * j) + fold(passed * load_block(rates, (block, j, 0)))
                )
        else:
            store(trial, BLOCK * block, after)
            rises += fold(at_least(after, 0.0) - at_least(before, 0.0))
    for j in range(few):
        pushes[j] = total(load(work, WIDTH * j))
    return total(rises)
