"""The exact loss over σ, as a linear function of θ plus one hinge for each row at each level.

A row's hinge is zero until the fit passes it, coming from the surrogate's centre. A chain keeps each row's
`excess`: how far past it the fit lies, times its weight over σ. The hinge is the positive part of that.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bqreg.design import Floats, Ints
from bqreg.numerics.adaptation import ROUNDING
from bqreg.numerics.compiler import kernel
from bqreg.samplers.entries import Entries
from bqreg.samplers.preconditioned.surrogate import Surrogate

_FORCE_REACH = 3.0  # standard deviations, beyond which a row is left out of the force
_CHUNK = 1024  # rows whose running sums stay in the first-level cache
_ONE, _TWO, _THREE = np.arange(1, 4, dtype=np.uint64)

Positions = NDArray[np.uint32]  # unsigned, which spares the test for negative indices


class Rows(NamedTuple):
    """The raw columns of `samplers.entries`, with the `near` rows first."""

    plain: Floats  # (·, columns, n)
    first: Positions  # (B, n)
    values: NDArray[np.float32]  # (B, n, RUN) which is exact enough for changes of the fit
    group_columns: Positions  # (Q, n)
    group_values: Floats  # (Q, n)
    spans: Ints  # (B + Q, 2) the raw columns that each run, and then each group entry, can fall in
    slopes: Floats  # (K × n,) of the excess in the row's quantile
    sharpness: NDArray[np.float32]  # (K × n,) of each hinge's corner in the force
    width: int
    near: int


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
        # Keeping a group's rows together spares the cache when its effect is drawn.
        finest = max(entries.group_columns.T, key=np.ptp, default=is_near)
        order = np.lexsort((finest, ~is_near))
        weights = problem.weights / surrogate.scale[:, None]
        scores, slopes = (
            weights * (problem.tau[:, None] - (residuals < 0)),
            np.where(residuals < 0, -weights, weights),
        )
        spans = [(own.min(), own.max() + entries.values.shape[2]) for own in entries.first]
        spans += [(own.min(), own.max() + 1) for own in entries.group_columns.T]
        self.rows = Rows(
            np.ascontiguousarray(entries.plain[:, order].transpose(0, 2, 1)),
            np.ascontiguousarray(entries.first[:, order], np.uint32),
            np.ascontiguousarray(entries.values[:, order], np.float32),
            np.ascontiguousarray(entries.group_columns[order].T, np.uint32),
            np.ascontiguousarray(entries.group_values[order].T),
            np.array(spans, np.int64).reshape(-1, 2),
            slopes[:, order].ravel(),
            (1 / np.clip(ROUNDING * weights * speeds, 1e-30, 1e30))[:, order].astype(np.float32).ravel(),
            entries.width,
            int(is_near.sum()),
        )
        self.raw_map = sparse.csr_array(sparse.block_diag([entries.mixing] * len(scores)) @ problem.map)
        self._order = order
        self.at_centre = float(np.vdot(scores, residuals))
        sparse_rows = entries.sparse_rows()
        sums = scores @ sparse_rows
        for k, score in enumerate(scores):
            sums[k, : entries.plain.shape[2]] = score @ entries.plain[k % len(entries.plain)]
        self.slope = -sums.ravel() @ self.raw_map
        self._effects = sparse_rows[:, len(entries.dense_mixing) :][order]

    def excess(self, residuals: Floats) -> Floats:
        """(K × n,) where the problem's rows have these `residuals` (K, n)."""
        return -self.rows.slopes * residuals[:, self._order].ravel()

    def by_effects(self) -> sparse.csr_array:
        """(K × n, M) how the excess depends on the parameters of group effects."""
        effects, width = self._effects.shape[1], self.rows.width
        by_level = [
            sparse.diags_array(slopes)
            @ self._effects
            @ self.raw_map[(k + 1) * width - effects : (k + 1) * width]
            for k, slopes in enumerate(self.rows.slopes.reshape(-1, len(self._order)))
        ]
        return sparse.vstack(by_level, format="csr")


@kernel
def try_move(rows: Rows, raw: Floats, excess: Floats, trial: Floats, step: float, gradient: Floats) -> float:
    """Write to `trial` the excess after a change in the `raw` coefficients, and return the hinges' rise.

    Given a path's `step` instead of 0, visit only the near rows, and write the `gradient` of their hinges.
    Their corners are then rounded over `step` / `rows.sharpness`.
    """
    plain, first, values, group_columns, group_values, spans, slopes, sharpness, width, near = rows
    n, rise, fit, is_moved = plain.shape[2], 0.0, np.empty(_CHUNK), np.empty(len(spans))
    passed, stop = np.empty(_CHUNK, np.uint64), near if step else n
    for k in range(len(slopes) // n):
        beta, sums, level = raw[k * width :], gradient[k * width :], k % len(plain)
        for entry in range(len(spans)):
            column = spans[entry, 0]
            while column < spans[entry, 1] and beta[column] == 0:
                column += 1
            is_moved[entry] = column < spans[entry, 1]
        for start in range(0, stop, _CHUNK):
            base, flat, size = (
                np.uint64(start),
                np.uint64(k * n + start),
                np.uint64(min(_CHUNK, stop - start)),
            )
            for i in range(size):
                fit[i] = 0.0
            for j in range(plain.shape[1]):
                coefficient = beta[j]
                for i in range(size if coefficient else np.uint64(0)):
                    fit[i] += coefficient * plain[level, j, base + i]
            for b in range(len(first)):
                for i in range(size if is_moved[b] else np.uint64(0)):
                    at, row = np.uint64(first[b, base + i]), base + i
                    fit[i] += (
                        values[b, row, 0] * beta[at]
                        + values[b, row, 1] * beta[at + _ONE]
                        + values[b, row, 2] * beta[at + _TWO]
                        + values[b, row, 3] * beta[at + _THREE]
                    )
            for c in range(len(group_columns)):
                for i in range(size if is_moved[len(first) + c] else np.uint64(0)):
                    fit[i] += group_values[c, base + i] * beta[group_columns[c, base + i]]
            if not step:
                for i in range(size):
                    before = excess[flat + i]
                    trial[flat + i] = after = before + slopes[flat + i] * fit[i]
                    rise += (after if after > 0 else 0.0) - (before if before > 0 else 0.0)
                continue
            for i in range(size):
                fit[i] = 0.5 + (excess[flat + i] + slopes[flat + i] * fit[i]) * sharpness[flat + i] / step
            count = np.uint64(0)
            for i in range(size):
                passed[count] = i
                count += np.uint64(fit[i] > 0)
            for i in passed[:count]:
                row, slope = base + i, slopes[flat + i] * (fit[i] if fit[i] < 1 else 1.0)
                for j in range(plain.shape[1]):
                    sums[j] += slope * plain[level, j, row]
                for b in range(len(first)):
                    at = np.uint64(first[b, row])
                    sums[at] += slope * values[b, row, 0]
                    sums[at + _ONE] += slope * values[b, row, 1]
                    sums[at + _TWO] += slope * values[b, row, 2]
                    sums[at + _THREE] += slope * values[b, row, 3]
                for c in range(len(group_columns)):
                    sums[group_columns[c, row]] += slope * group_values[c, row]
    return rise
