"""Passes over the rows, which tell what a change of the coefficients does to the hinges of `loss`."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bqreg.design import RUN, Floats, Ints, Singles
from bqreg.numerics.compiler import kernel
from bqreg.numerics.hamiltonian import rounded_slope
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
from bqreg.samplers.preconditioned.state import State, Workspace

CHUNK = 512  # rows whose running sums stay in the first-level cache
_STRIDE = 32  # rows


class Rows(NamedTuple):
    """The raw columns of `samplers.entries`, with the `near` rows first and n padded to whole SIMD vectors.

    A row's entries are its plain columns, then its B runs of B-splines, then its Q group entries.
    """

    plain: Floats  # (·, columns, n)
    columns: NDArray[np.uint32]  # (B + Q, n) where each run begins, and each group entry's column
    runs: Singles  # (B, n, RUN)
    group_values: Singles  # (Q, n)
    varies: Ints  # (columns + Q,) 0 where the values are constant, so that the first few serve all rows
    slopes: Singles  # (K × n,) of the excess in the row's quantile
    sharpness: Singles  # (K × n,) a step over this is the width of the rounded corner in the force
    width: int  # the number of raw columns at one level
    dense: int  # how many raw columns come before the groups'
    near: int  # how many rows lie near enough to the fit to enter the force

    @property
    def scratch_size(self) -> int:
        """The length of `Workspace.scratch` that `try_move` needs."""
        return RUN * self.dense


class MovedEntries(NamedTuple):
    """Which of a row's entries each move can change. Each field is (moves, K, 2): a start and a stop."""

    plain: Ints
    runs: Ints
    groups: Ints


class _Ranges(NamedTuple):
    """The same for one move at one level."""

    plain: range
    runs: range
    groups: range


@kernel
def _fit(rows: Rows, moved: _Ranges, k: int, first: int, size: int, beta: Floats, fit: Floats) -> None:
    """Write the `fit` of `size` rows from the `first` on, at level k, from their `moved` entries."""
    plain, columns, runs = rows.plain, rows.columns, rows.runs
    group_values, varies = rows.group_values, rows.varies
    level, constant = k if len(plain) > 1 else 0, 0.0
    for j in moved.plain:
        constant += 0.0 if varies[j] else beta[j] * plain[level, j, 0]
    for i in range(0, size, WIDTH):
        store(fit, i, repeat(constant))
    for j in moved.plain:
        coefficient = beta[j]
        for i in range(0, size if varies[j] else 0, WIDTH):
            store(fit, i, load(fit, i) + coefficient * load(plain, (level, j, first + i)))
    for b in moved.runs:
        for i in range(0, size, WIDTH):
            store(fit, i, load(fit, i) + look_up_runs(beta, columns, (b, first + i), runs, (b, first + i, 0)))
    for c in moved.groups:
        at = first * varies[plain.shape[1] + c]
        for i in range(0, size, WIDTH):
            effects = look_up(beta, columns, (len(runs) + c, first + i))
            store(fit, i, load(fit, i) + effects * load(group_values, (c, at + i)))


@kernel
def _add_gradient(
    rows: Rows, k: int, first: int, size: int, scores: Floats, sums: Floats, by_start: Floats
) -> None:
    """Add the same rows, times their `scores`, to the `sums` of the raw columns.

    Runs that overlapped in memory would wait for each other, so each start has `RUN` sums in `by_start`.
    """
    plain, columns, runs = rows.plain, rows.columns, rows.runs
    group_values, varies = rows.group_values, rows.varies
    for j in range(plain.shape[1]):
        products, level, at = repeat(0.0), k if len(plain) > 1 else 0, first * varies[j]
        for i in range(0, size, WIDTH):
            products += load(scores, i) * load(plain, (level, j, at + i))
        sums[j] += total(products)
    for b in range(len(runs)):
        for i in range(np.uint64(size)):
            row = np.uint64(first) + i
            at = RUN * np.int64(columns[b, row])
            store(by_start, at, load_run(by_start, at) + scores[i] * load_run(runs, (b, row, 0)))
    # Neighbouring rows would wait for the same group's sum, so this loop takes long strides.
    for c in range(len(group_values)):
        column, value = columns[len(runs) + c, first:], group_values[c, first * varies[plain.shape[1] + c] :]
        for offset in range(_STRIDE):
            for i in range(np.uint64(offset), np.uint64(size), np.uint64(_STRIDE)):
                sums[column[i]] += scores[i] * value[i]


@kernel
def try_move(
    rows: Rows, moved: MovedEntries, move: int, state: State, workspace: Workspace, step: float
) -> float:
    """Work out the excess after `workspace.change`, which alters only the entries `moved` by this `move`.

    The result goes to the proposal's copy of the excess, and the rise in the sum of the hinges is returned.
    Given a path's `step` instead of 0, only the near rows are visited, and the gradient of their hinges is
    written to `workspace.gradient`.
    """
    n, current, by_row, rise = rows.plain.shape[2], state.current[0], workspace.by_row, 0.0
    excess, trial = state.excess[current], state.excess[1 - current]
    slopes, stop = rows.slopes, rows.near if step else n
    by_start = workspace.scratch[: RUN * rows.dense]
    for k in range(moved.plain.shape[1]):
        beta, sums = workspace.change[k * rows.width :], workspace.gradient[k * rows.width :]
        ranges = _Ranges(
            plain=range(moved.plain[move, k, 0], moved.plain[move, k, 1]),
            runs=range(moved.runs[move, k, 0], moved.runs[move, k, 1]),
            groups=range(moved.groups[move, k, 0], moved.groups[move, k, 1]),
        )
        if step:
            sums[: rows.width] = by_start[:] = 0.0
        for first in range(0, stop, CHUNK):
            size, flat = min(CHUNK, stop - first), k * n + first
            _fit(rows, ranges, k, first, size, beta, by_row)
            if step:
                # The corners are rounded over `step` / `sharpness`.
                for i in range(0, size, WIDTH):
                    after = load(excess, flat + i) + load(slopes, flat + i) * single(load(by_row, i))
                    share_crossed = rounded_slope(after * load(rows.sharpness, flat + i) * (1 / step))
                    store(by_row, i, load(slopes, flat + i) * share_crossed)
                _add_gradient(rows, k, first, size, by_row, sums, by_start)
            else:
                rises = repeat(np.float32(0))
                for i in range(0, size, WIDTH):
                    before = load(excess, flat + i)
                    after = before + load(slopes, flat + i) * single(load(by_row, i))
                    store(trial, flat + i, after)
                    rises += at_least(after, 0.0) - at_least(before, 0.0)
                rise += total(rises)
        for start in range(rows.plain.shape[1], rows.dense - RUN + 1 if step else 0):
            for j in range(RUN):
                sums[np.uint64(start + j)] += by_start[np.uint64(RUN * start + j)]
    return rise


@kernel
def try_directions(
    rates: Singles, sharpness: Singles, state: State, workspace: Workspace, step: float
) -> float:
    """As `try_move`, for a change along a few directions in which the excess has `rates` (·, few, BLOCK).

    Every row is visited. Each direction's gradient is collected as partial sums in one SIMD vector.
    """
    change, gradient, partial_sums, rises = (
        workspace.change,
        workspace.gradient,
        workspace.scratch,
        repeat(0.0),
    )
    excess, trial, few = state.excess[state.current[0]], state.excess[1 - state.current[0]], rates.shape[1]
    partial_sums[: WIDTH * few] = 0.0
    for block in range(len(rates)):
        # The changes are summed apart, since each addition to a large excess would round.
        before, moved = load_block(excess, BLOCK * block), change[0] * load_block(rates, (block, 0, 0))
        for j in range(1, few):
            moved += change[j] * load_block(rates, (block, j, 0))
        after = before + moved
        if step:
            share_crossed = rounded_slope(after * load_block(sharpness, BLOCK * block) * (1 / step))
            for j in range(few):
                store(
                    partial_sums,
                    WIDTH * j,
                    load(partial_sums, WIDTH * j) + fold(share_crossed * load_block(rates, (block, j, 0))),
                )
        else:
            store(trial, BLOCK * block, after)
            rises += fold(at_least(after, 0.0) - at_least(before, 0.0))
    for j in range(few):
        gradient[j] = total(load(partial_sums, WIDTH * j))
    return total(rises)
