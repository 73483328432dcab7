"""The exact loss over σ, as a linear function of θ plus one hinge for each row at each level.

A row's hinge is zero until the fit passes it, coming from the surrogate's centre. A chain keeps each row's
`excess`: how far past it the fit lies, times its weight over σ. The hinge is the positive part of that.

Changes of the fit are worked out in double precision, but the excess is kept in single precision. Its
rounding error is in proportion to its size, and so vanishes at the corner, where alone it would matter.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bqreg.design import RUN, Floats, Ints
from bqreg.numerics.adaptation import ROUNDING
from bqreg.numerics.compiler import kernel
from bqreg.numerics.lanes import (
    at_least,
    load,
    load_run,
    look_up,
    look_up_runs,
    padded,
    repeat,
    starts,
    store,
    total,
    whole,
)
from bqreg.samplers.entries import Entries
from bqreg.samplers.preconditioned.state import Chain
from bqreg.samplers.preconditioned.surrogate import Surrogate

_FORCE_REACH = 3.0  # standard deviations, beyond which a row is left out of the force
CHUNK = 512  # rows whose running sums stay in the first-level cache
_STRIDE = 32  # rows
_LARGEST = 1e30  # which single precision holds

Singles = NDArray[np.float32]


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


class Loss:
    """The tables of a problem's loss over σ, which is `at_centre` + `slope`'(θ - centre) + the hinges.

    `speeds` (K, n) is the standard deviation of each row's quantile along the paths.

    Attributes
    ----------
    raw_map
        (K × raw columns, M) from the parameters.
    """

    def __init__(self, surrogate: Surrogate, entries: Entries, speeds: Floats) -> None:
        problem, residuals = surrogate.problem, surrogate.residuals
        is_near = ((np.abs(residuals) < _FORCE_REACH * surrogate.spread) & (problem.weights > 0)).any(axis=0)
        # Keeping a group's rows together lets its lines read whole lanes.
        finest = max(entries.group_columns.T, key=np.ptp, default=is_near)
        order = np.lexsort((finest, ~is_near))
        weights = (problem.weights / surrogate.scale[:, None]).astype(np.float32)
        scores, slopes = (
            weights * (problem.tau[:, None] - (residuals < 0)),
            np.where(residuals < 0, -weights, weights),
        )
        columns = np.vstack([entries.first, entries.group_columns.T])
        sharpness = 1 / np.clip(ROUNDING * weights * speeds, 1 / _LARGEST, _LARGEST)
        self.rows = Rows(
            padded(entries.plain.take(order, axis=1).transpose(0, 2, 1)),
            padded(columns.take(order, axis=1), np.uint32),
            padded(entries.values.take(order, axis=1), np.float32, axis=1),
            padded(entries.group_values.take(order, axis=0).T, np.float32),
            np.r_[np.ptp(entries.plain, axis=1).any(axis=0), np.ptp(entries.group_values, axis=0) > 0].astype(
                np.int64
            ),
            padded(slopes.take(order, axis=1), np.float32).ravel(),
            padded(sharpness.take(order, axis=1), np.float32).ravel(),
            entries.width,
            len(entries.dense_mixing),
            int(is_near.sum()),
        )
        self.raw_map = sparse.csr_array(sparse.block_diag([entries.mixing] * len(scores)) @ problem.map)
        self._order, plain = order, np.arange(entries.plain.shape[2])
        lengths = np.where(np.arange(len(columns)) < len(entries.first), RUN, 1)
        self._spans = np.r_[plain, columns.min(axis=1)], np.r_[plain + 1, columns.max(axis=1) + lengths]
        self.at_centre = float(np.vdot(scores, residuals))
        sparse_rows = entries.sparse_rows()
        sums = scores @ sparse_rows
        for k, score in enumerate(scores):
            sums[k, plain] = score @ entries.plain[k % len(entries.plain)]
        self.slope = -sums.ravel() @ self.raw_map
        self._effects = sparse_rows[:, len(entries.dense_mixing) :][order]
        self._effects.resize(whole(len(order)), self._effects.shape[1])

    def excess(self, residuals: Floats) -> Floats:
        """(K × n,) where the problem's rows have these `residuals` (K, n)."""
        ordered = padded(residuals.take(self._order, axis=1)).ravel()
        return np.clip(-self.rows.slopes * ordered, -_LARGEST, _LARGEST)

    def entries_in(self, raw_columns: Ints) -> Ints:
        """(K, 3, 2) at each level, the range of each kind of entry that can fall in these `raw_columns`."""
        is_moved = np.zeros((self.raw_map.shape[0] // self.rows.width, self.rows.width + 1), int)
        level, column = np.divmod(raw_columns, self.rows.width)
        is_moved[level, column + 1] = 1
        before, (first, stop) = is_moved.cumsum(axis=1), self._spans
        kinds = np.cumsum([self.rows.plain.shape[1], len(self.rows.runs)])
        ranges = np.zeros((len(before), 3, 2), np.int64)
        for k, moved in enumerate(before[:, stop] > before[:, first]):
            for kind, own in enumerate(map(np.flatnonzero, np.split(moved, kinds))):
                ranges[k, kind] = (own[0], own[-1] + 1) if len(own) else 0
        return ranges

    def by_effects(self) -> sparse.csr_array:
        """(K × n, M) how the excess depends on the parameters of group effects."""
        (n, effects), width = self._effects.shape, self.rows.width
        by_level = [
            sparse.diags_array(slopes, dtype=float)
            @ self._effects
            @ self.raw_map[(k + 1) * width - effects : (k + 1) * width]
            for k, slopes in enumerate(self.rows.slopes.reshape(-1, n))
        ]
        return sparse.vstack(by_level, format="csr")


@kernel
def _fit(rows: Rows, moved: Ints, k: int, first: int, size: int, beta: Floats, fit: Floats) -> None:
    """Write the `fit` of `size` rows from the `first` on, at level k, from their `moved` entries."""
    plain, columns, runs, group_values, varies = rows[:5]
    for i in starts(0, size):
        store(fit, i, 0.0)
    for j in range(moved[0, 0], moved[0, 1]):
        coefficient, level, at = beta[j], k if len(plain) > 1 else 0, first * varies[j]
        for i in starts(0, size):
            store(fit, i, load(fit, i) + coefficient * load(plain, (level, j, at + i)))
    for b in range(moved[1, 0], moved[1, 1]):
        for i in starts(0, size):
            store(fit, i, load(fit, i) + look_up_runs(beta, columns, (b, first + i), runs, (b, first + i, 0)))
    for c in range(moved[2, 0], moved[2, 1]):
        at = first * varies[plain.shape[1] + c]
        for i in starts(0, size):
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
        for i in starts(0, size):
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
    n, side, work, rise = rows.plain.shape[2], chain.side[0], chain.work, repeat(0.0)
    excess, trial, slopes, stop = (
        chain.excess[side],
        chain.excess[1 - side],
        rows.slopes,
        rows.near if step else n,
    )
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
                for i in starts(0, size):
                    after = load(excess, flat + i) + load(slopes, flat + i) * load(work, i)
                    passed = at_least(0.5 + after * load(rows.sharpness, flat + i) * (1 / step), 0.0)
                    store(work, i, load(slopes, flat + i) * (1.0 - at_least(1.0 - passed, 0.0)))
                _add_pulls(rows, k, first, size, work, sums, by_start)
            else:
                for i in starts(0, size):
                    before = load(excess, flat + i)
                    after = before + load(slopes, flat + i) * load(work, i)
                    store(trial, flat + i, after)
                    rise += at_least(after, 0.0) - at_least(before, 0.0)
        for start in range(rows.plain.shape[1], rows.dense - RUN + 1 if step else 0):
            for j in range(RUN):
                sums[np.uint64(start + j)] += by_start[np.uint64(RUN * start + j)]
    return total(rise)
