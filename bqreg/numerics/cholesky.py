"""Cholesky factors of sparse matrices whose pattern is fixed and whose values change every sweep.

Parameters are eliminated in order of how few others they touch. Group effects then go first, which is
the Schur complement, and the parameters shared by all levels last.

SciPy has no sparse Cholesky factor, and its LU factor can neither reuse a pattern nor give selected entries
of the inverse. Dense matrices go to `dense` inside a kernel, and to LAPACK outside one.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bqreg import checks
from bqreg.design import Floats, Ints
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import SMALLEST_PIVOT
from bqreg.numerics.lanes import WIDTH, load, padded, repeat, store


class Pattern(NamedTuple):
    """The non-zeros of a lower factor L, by columns with the diagonal first. Values lie in a flat array."""

    start: Ints  # (M + 1,) where each column begins
    row: Ints  # (non-zeros,)
    column: Ints  # (non-zeros,)
    run: Ints  # (M,) from where a column's rows are consecutive, so that loops can vectorise
    by_row: Ints  # (non-zeros,) positions in row order, each row's diagonal last
    row_start: Ints  # (M + 1,) where each row begins in `by_row`


def elimination_order(matrix: sparse.sparray) -> Ints:
    """The parameters of a symmetric matrix in the order to eliminate them."""
    return np.argsort(np.diff(sparse.csc_array(matrix).indptr), kind="stable")


def analyse(matrix: sparse.sparray) -> Pattern:
    """The pattern of the factor of a symmetric matrix, taken in the order given."""
    rows = sparse.csr_array(matrix)
    first, index, size = rows.indptr.astype(np.int64), rows.indices.astype(np.int64), matrix.shape[0]
    counts = np.zeros(size, np.int64)
    _trace_rows(first, index, counts, counts[:0])
    checks.memory(
        100 * counts.sum(), "Coupling these groups and levels", "Use fewer levels or crossed factors."
    )
    start, row = np.concatenate([[0], np.cumsum(counts)]), np.empty(counts.sum(), np.int64)
    _trace_rows(first, index, start[:-1].copy(), row)
    column = np.repeat(np.arange(size), counts)
    breaks = np.where(np.diff(row, prepend=-2) != 1, np.arange(len(row)), 0)
    run = np.maximum(np.maximum.reduceat(breaks, start[:-1]), start[:-1])
    row_start = np.concatenate([[0], np.cumsum(np.bincount(row, minlength=size))])
    return Pattern(
        start=start,
        row=row,
        column=column,
        run=run,
        by_row=np.argsort(row, kind="stable"),
        row_start=row_start,
    )


@kernel
def _trace_rows(first: Ints, index: Ints, filled: Ints, row: Ints) -> None:
    """Advance `filled[j]` for each non-zero (i, j) of the factor, and write i there unless `row` is empty.

    Row i's non-zeros lie on the elimination tree's paths from the matrix's own entries in that row up to i.
    """
    parent, reached = np.empty(len(filled), np.int64), np.empty(len(filled), np.int64)
    for i in range(len(filled)):
        parent[i] = reached[i] = -1
        for t in range(first[i] - 1, first[i + 1]):
            j = i if t < first[i] else index[t]
            while j <= i and reached[j] != i:
                if len(row):
                    row[filled[j]] = i
                filled[j] += 1
                reached[j] = i
                if j < i:
                    parent[j] = i if parent[j] < 0 else parent[j]
                    j = parent[j]


def positions(pattern: Pattern, first: Ints, second: Ints) -> Ints:
    """Where the entries (first, second) of the symmetric matrix lie among the values."""
    size = len(pattern.run)
    wanted = np.minimum(first, second).astype(np.int64) * size + np.maximum(first, second)
    return np.searchsorted(pattern.column * size + pattern.row, wanted)


def values_of(pattern: Pattern, matrix: sparse.sparray) -> Floats:
    """The lower triangle of `matrix`, laid out on the pattern."""
    entries = matrix.tocoo()
    kept = (entries.row >= entries.col) & (entries.data != 0)
    where = positions(pattern, entries.row[kept], entries.col[kept])
    return np.bincount(where, entries.data[kept], len(pattern.row)).astype(float)


def symmetric(pattern: Pattern, values: Floats, order: Ints) -> sparse.csr_array:
    """The symmetric matrix whose lower triangle, taken in `order`, is laid out on the pattern."""
    row, column, below = order[pattern.row], order[pattern.column], pattern.row != pattern.column
    entries = np.r_[values, values[below]], (np.r_[row, column[below]], np.r_[column, row[below]])
    return sparse.csr_array(entries, (len(order),) * 2)


@kernel
def factorise(pattern: Pattern, values: Floats) -> None:
    """Overwrite the values of a positive semi-definite matrix with those of its factor."""
    start, row, column, run = pattern.start, pattern.row, pattern.column, pattern.run
    by_row, row_start = pattern.by_row, pattern.row_start
    work = np.zeros(len(run))
    for j in range(len(run)):
        for t in range(start[j], start[j + 1]):
            work[row[t]] = values[t]
        for entry in range(row_start[j], row_start[j + 1] - 1):
            here = by_row[entry]
            earlier, multiplier = column[here], values[here]
            consecutive = max(here, run[earlier])
            for t in range(here, consecutive):
                work[row[t]] -= multiplier * values[t]
            # Unsigned offsets spare the test for negative indices, which would stop vectorisation.
            source, target = np.uint64(consecutive), np.uint64(row[consecutive])
            for step in range(np.uint64(start[earlier + 1] - consecutive)):
                work[target + step] -= multiplier * values[source + step]
        pivot = math.sqrt(max(work[j], SMALLEST_PIVOT * values[start[j]], 1e-300))
        values[start[j]] = pivot
        for t in range(start[j] + 1, start[j + 1]):
            values[t] = work[row[t]] / pivot


@kernel
def solve_lower(pattern: Pattern, factor: Floats, x: Floats) -> None:
    """Overwrite x with L⁻¹x."""
    start, row = pattern.start, pattern.row
    for j in range(len(x)):
        value = x[j] / factor[start[j]]
        x[j] = value
        for t in range(np.uint64(start[j] + 1), np.uint64(start[j + 1])):
            x[np.uint64(row[t])] -= factor[t] * value


@kernel
def solve_upper(pattern: Pattern, factor: Floats, x: Floats) -> None:
    """Overwrite x with L⁻ᵀx."""
    start, row = pattern.start, pattern.row
    for j in range(len(x) - 1, -1, -1):
        value = x[j]
        for t in range(np.uint64(start[j] + 1), np.uint64(start[j + 1])):
            value -= factor[t] * x[np.uint64(row[t])]
        x[j] = value / factor[start[j]]


@kernel
def apply_factor(pattern: Pattern, factor: Floats, x: Floats, is_transposed: bool, is_inverse: bool) -> None:
    """Multiply the `padded` x (M, ·) in place by L, Lᵀ, L⁻¹ or L⁻ᵀ."""
    start, row = pattern.start, pattern.row
    for step in range(len(x)):
        j = len(x) - 1 - step if is_transposed == is_inverse else step
        pivot, below = factor[start[j]], range(np.uint64(start[j] + 1), np.uint64(start[j + 1]))
        diagonal, weight = (1 / pivot, -1 / pivot) if is_inverse else (pivot, 1.0)
        for c in range(0, x.shape[1], WIDTH):
            before, gathered = load(x, (j, c)), repeat(0.0)
            if is_transposed:
                for t in below:
                    gathered += factor[t] * load(x, (row[t], c))
            else:
                passed_on = weight * before
                for t in below:
                    store(x, (row[t], c), load(x, (row[t], c)) + factor[t] * passed_on)
            store(x, (j, c), diagonal * before + weight * gathered)


@kernel
def selected_inverse(pattern: Pattern, factor: Floats, inverse: Floats) -> None:
    """Write the entries of (LL')⁻¹ that lie on the pattern, by Takahashi's recursion from the last column.

    Below the diagonal, column j of the inverse is -(inverse among j's rows) @ (column j of L) / L_jj.
    """
    start, row, run = pattern.start, pattern.row, pattern.run
    for j in range(len(run) - 1, -1, -1):
        first, stop = start[j] + 1, start[j + 1]
        inverse[first:stop] = 0.0
        for t in range(first, stop):
            later, entry = row[t], factor[t]
            here, consecutive = start[later], run[later]
            total, tail = inverse[here] * entry, max(t + 1, run[j])
            for s in range(t + 1, min(tail + 1, stop)):
                if row[s] >= row[consecutive]:
                    here = consecutive + row[s] - row[consecutive]
                while row[here] < row[s]:
                    here += 1
                total += inverse[here] * factor[s]
                inverse[s] += inverse[here] * entry
            # The rows that remain are consecutive in both columns, so this loop vectorises.
            source, target = np.uint64(here + 1), np.uint64(tail + 1)
            for step in range(np.uint64(max(stop - tail - 1, 0))):
                total += inverse[source + step] * factor[target + step]
                inverse[target + step] += inverse[source + step] * entry
            inverse[t] += total
        pivot, total = factor[first - 1], 1.0
        for t in range(first, stop):
            total += inverse[t] * factor[t]
            inverse[t] /= -pivot
        inverse[first - 1] = total / (pivot * pivot)


class Factor:
    """The factor L of a symmetric sparse matrix whose rows and columns are taken in `order`."""

    def __init__(self, matrix: sparse.sparray, order: Ints) -> None:
        permuted = sparse.csr_array(matrix)[order][:, order]
        self.pattern = analyse(permuted)
        self.values = values_of(self.pattern, permuted)
        factorise(self.pattern, self.values)

    def multiply(self, columns: Floats, *, transposed: bool = False, inverse: bool = False) -> None:
        """Multiply `padded` columns in place by L, or by its transpose, its inverse or both."""
        apply_factor(self.pattern, self.values, columns, transposed, inverse)

    def solve(self, vectors: Floats) -> Floats:
        """(LL')⁻¹ applied to each row of `vectors`, whose entries are in the factor's order."""
        solved = padded(vectors.T)
        self.multiply(solved, inverse=True)
        self.multiply(solved, transposed=True, inverse=True)
        return solved.T[: len(vectors)]

    def diagonal_of_solve(self, matrix: sparse.sparray) -> Floats:
        """The diagonal of (LL')⁻¹ @ `matrix`, which is symmetric, within L's pattern and in its order."""
        pattern, products = self.pattern, np.empty(len(self.values))
        selected_inverse(pattern, self.values, products)
        products *= values_of(pattern, matrix)
        both = np.bincount(pattern.row, products) + np.bincount(pattern.column, products)
        return both - products[pattern.start[:-1]]


def solve_sparse(matrix: sparse.sparray, columns: Floats) -> Floats:
    """The inverse of a symmetric positive definite matrix, times `columns` (M, ·)."""
    order, solved = elimination_order(matrix), np.empty(columns.shape)
    solved[order] = Factor(matrix, order).solve(columns[order].T).T
    return solved
