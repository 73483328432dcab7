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
def try_move(
    rows: Rows, moved: Ints, raw: Floats, excess: Singles, trial: Singles, stop: int, fit: Floats
) -> float:
    """Write to `trial` the excess of the first `stop` rows after a change in the `raw` coefficients.

    Return the rise of their hinges. Only the `moved` entries, from `Loss.entries_in`, may have changed.
    """
    plain, columns, runs, group_values, slopes, _, width, _, _ = rows
    n, rise = plain.shape[2], repeat(0.0)
    for i in starts(0, min(CHUNK, stop)):
        store(fit, i, 0.0)
    for k in range(len(moved)):
        beta, level = raw[k * width :], k % len(plain)
        for first in range(0, stop, CHUNK):
            size = min(CHUNK, stop - first)
            for j in range(moved[k, 0, 0], moved[k, 0, 1]):
                coefficient = beta[j]
                for i in starts(0, size):
                    store(fit, i, load(fit, i) + coefficient * load(plain, (level, j, first + i)))
            for b in range(moved[k, 1, 0], moved[k, 1, 1]):
                for i in starts(0, size):
                    store(
                        fit,
                        i,
                        load(fit, i) + look_up_runs(beta, columns, (b, first + i), runs, (b, first + i, 0)),
                    )
            for c in range(moved[k, 2, 0], moved[k, 2, 1]):
                for i in starts(0, size):
                    effects = look_up(beta, columns, (len(runs) + c, first + i))
                    store(fit, i, load(fit, i) + effects * load(group_values, (c, first + i)))
            for i in starts(0, size):
                before = load(excess, k * n + first + i)
                after = before + load(slopes, k * n + first + i) * load(fit, i)
                store(trial, k * n + first + i, after)
                store(fit, i, 0.0)
                rise += at_least(after, 0.0) - at_least(before, 0.0)
    return total(rise)


@kernel
def pull_of_hinges(rows: Rows, excess: Singles, step: float, work: Floats, gradient: Floats) -> None:
    """Write the `gradient` of the near rows' hinges, with corners rounded over `step` / `rows.sharpness`."""
    plain, columns, runs, group_values, slopes, sharpness, width, dense, near = rows
    # Runs that overlapped in memory would wait for each other, so each start has `RUN` sums of its own.
    n, pulls, by_start = plain.shape[2], work, work[CHUNK:][: RUN * dense]
    gradient[:] = 0.0
    for k in range(len(slopes) // n):
        sums, level = gradient[k * width :], k % len(plain)
        by_start[:] = 0.0
        for first in range(0, near, CHUNK):
            size, flat = min(CHUNK, near - first), k * n + first
            for i in starts(0, size):
                passed = at_least(0.5 + load(excess, flat + i) * load(sharpness, flat + i) * (1 / step), 0.0)
                store(pulls, i, load(slopes, flat + i) * (1.0 - at_least(1.0 - passed, 0.0)))
            for j in range(plain.shape[1]):
                products = repeat(0.0)
                for i in starts(0, size):
                    products += load(pulls, i) * load(plain, (level, j, first + i))
                sums[j] += total(products)
            for b in range(len(runs)):
                for i in range(np.uint64(size)):
                    row = np.uint64(first) + i
                    at = RUN * np.int64(columns[b, row])
                    store(by_start, at, load_run(by_start, at) + pulls[i] * load_run(runs, (b, row, 0)))
            # Neighbouring rows would wait for the same group's sum, so this loop takes long strides.
            for c in range(len(group_values)):
                column, value = columns[len(runs) + c, first:], group_values[c, first:]
                for offset in range(_STRIDE):
                    i = np.uint64(offset)
                    while i < np.uint64(size):
                        sums[column[i]] += pulls[i] * value[i]
                        i += np.uint64(_STRIDE)
        for start in range(plain.shape[1], dense - RUN + 1):
            for j in range(RUN):
                sums[np.uint64(start + j)] += by_start[np.uint64(RUN * start + j)]
