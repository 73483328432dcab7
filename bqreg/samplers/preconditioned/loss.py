"""The exact loss over σ, as a linear function of θ plus one hinge for each row at each level.

Start from the surrogate's centre. A row's check loss is linear in θ until the fit crosses that row, and its
slope then changes. A chain keeps each row's `excess`: how far past the row the fit lies, times its weight
over σ. The row's hinge, max(0, excess), is what its loss adds to the linear function.

The excess and its sums are in single precision, but terms that may cancel are combined in double. A row near
its corner is thereby misplaced by about 1e-7 standard deviations a move, in no fixed direction.
"""

import functools

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bqreg.design import RUN, Floats, Ints, Singles
from bqreg.numerics.hamiltonian import ROUNDING
from bqreg.numerics.lanes import BLOCK, padded, whole
from bqreg.samplers.entries import Entries
from bqreg.samplers.preconditioned.rows import MovedEntries, Rows
from bqreg.samplers.preconditioned.surrogate import Surrogate
from bqreg.samplers.problem import Problem, fitted_sd_along

_FORCE_RADIUS = 3.0  # standard deviations, beyond which a row is left out of the force
_AXES_PER_LOOK_UP = 4  # how many of a row's rates may stand in for each of its runs and group entries
_CHUNK = 4096  # rows
_LARGEST = 1e30  # which single precision holds


class Loss:
    """The tables of a problem's loss over σ, which is `at_centre` + `slope`'(θ - centre) + the hinges.

    The paths lie along `axes` (M, ·), which are standard under the Gaussian.

    Attributes
    ----------
    raw_map
        (K × raw columns, M) from the parameters.
    rates
        (·, axes, BLOCK) those of the excess along the axes, if that is faster than the entries; else empty.
    """

    def __init__(self, surrogate: Surrogate, entries: Entries, axes: Floats) -> None:
        problem, residuals = surrogate.problem, surrogate.residuals
        are_few = _are_few_axes(axes, entries)
        order, near = _row_order(surrogate, entries, np.inf if are_few else _FORCE_RADIUS)
        weights = (problem.weights / surrogate.scale[:, None]).astype(np.float32)
        scores = weights * (problem.tau[:, None] - (residuals < 0))
        slopes = np.where(residuals < 0, -weights, weights)
        if are_few:
            self.rates = _rates(problem, axes, slopes, order)
            speeds = np.sqrt(np.einsum("baj,baj->bj", self.rates, self.rates, dtype=float)).ravel()
        else:
            self.rates = np.empty((0, 0, BLOCK), np.float32)
            speeds = padded((weights * fitted_sd_along(problem, axes)).take(order, axis=1)).ravel()
        columns = np.vstack([entries.first, entries.group_columns.T])
        by_column = padded(entries.plain.take(order, axis=1).transpose(0, 2, 1))
        varies = np.r_[
            np.ptp(by_column[..., : len(order)], axis=2).any(axis=0), np.ptp(entries.group_values, axis=0) > 0
        ]
        self.rows = Rows(
            plain=by_column,
            columns=padded(columns.take(order, axis=1), np.uint32),
            runs=padded(entries.values.take(order, axis=1), np.float32, axis=1),
            group_values=padded(entries.group_values.take(order, axis=0).T, np.float32),
            varies=varies.astype(np.int64),
            slopes=padded(slopes.take(order, axis=1), np.float32).ravel(),
            sharpness=padded(1 / np.clip(ROUNDING * speeds, 1 / _LARGEST, _LARGEST), np.float32, width=BLOCK),
            width=entries.width,
            dense=len(entries.dense_mixing),
            near=near,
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

    def entries_moved_by(self, moves: list[NDArray[np.bool_]]) -> MovedEntries:
        """The entries of the rows that can fall in the raw columns which each of the `moves` marks."""
        (first, stop), n_levels = self._spans, len(moves[0]) // self.rows.width
        kinds = np.cumsum([self.rows.plain.shape[1], len(self.rows.runs)])
        plain, runs, groups = np.zeros((3, len(moves), n_levels, 2), np.int64)
        for move, is_moved in enumerate(moves):
            before = np.c_[np.zeros(n_levels), is_moved.reshape(n_levels, -1).cumsum(axis=1)]
            for k, is_reached in enumerate(before[:, stop] > before[:, first]):
                for ranges, of_kind in zip((plain, runs, groups), np.split(is_reached, kinds), strict=True):
                    reached = np.flatnonzero(of_kind)
                    ranges[move, k] = (reached[0], reached[-1] + 1) if len(reached) else 0
        return MovedEntries(plain=plain, runs=runs, groups=groups)

    @functools.cached_property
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


def _are_few_axes(axes: Floats, entries: Entries) -> bool:
    """Whether every row's rates along the axes take less time than the entries of the rows."""
    look_ups = len(entries.first) + entries.group_columns.shape[1]
    return axes.shape[1] <= entries.plain.shape[2] + _AXES_PER_LOOK_UP * look_ups


def _rates(problem: Problem, axes: Floats, slopes: Singles, order: Ints) -> Singles:
    """Those of the excess along the `axes`, in blocks of the rows in this `order`."""
    (levels, n), few = slopes.shape, axes.shape[1]
    rates: Singles = np.empty((levels, n, few), np.float32)
    for k, moves in enumerate(np.split(problem.map @ axes, levels)):
        for start in range(0, n, _CHUNK):
            rows = slice(start, start + _CHUNK)
            rates[k, rows] = slopes[k, rows, None] * problem.fitted(k, moves, rows)
    rates = padded(rates.take(order, axis=1), np.float32, axis=1).reshape(-1, few)
    rates = padded(rates, np.float32, axis=0, width=BLOCK).reshape(-1, BLOCK, few)
    return padded(rates.swapaxes(1, 2), np.float32)


def _row_order(surrogate: Surrogate, entries: Entries, radius: float) -> tuple[Ints, int]:
    """The rows, with those within `radius` of their corners first, and the number of those."""
    is_within = np.abs(surrogate.residuals) < radius * surrogate.spread
    is_near = (is_within & (surrogate.problem.weights > 0)).any(axis=0)
    # Keeping a group's rows together lets its lines read whole SIMD vectors.
    finest = max(entries.group_columns.T, key=np.ptp, default=is_near)
    return np.lexsort((finest, ~is_near)), int(is_near.sum())
