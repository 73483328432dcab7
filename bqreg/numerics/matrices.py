"""Products, roots and factors of dense matrices, and sparse ones made of dense blocks."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from bqreg.design import Floats, Ints

_CHUNK = 8192  # rows


def row_norms(X: Floats, factor: Floats) -> Floats:
    """The norm of each row of X @ factor, without holding that product."""
    norms, workspace = np.empty(len(X)), np.empty((min(len(X), _CHUNK), factor.shape[1]))
    for start in range(0, len(X), _CHUNK):
        product = np.matmul(X[start : start + _CHUNK], factor, out=workspace[: len(X) - start])
        np.einsum("ij,ij->i", product, product, out=norms[start : start + _CHUNK])
    return np.sqrt(norms, out=norms)


def are_equal(weights: Floats) -> bool:
    """Whether there are some, and all are the same."""
    return len(weights) > 0 and weights[0] == weights[-1] and not np.ptp(weights)


def weighted_gram(X: Floats, weights: Floats, right: Floats | None = None) -> Floats:
    """X' diag(weights) X, or X' diag(weights) `right`, without holding the weighted rows."""
    right = X if right is None else right
    if are_equal(weights):
        return X.T @ right * weights[0]
    gram = np.zeros((X.shape[1], right.shape[1]))
    for start in range(0, len(X), _CHUNK):
        rows = slice(start, start + _CHUNK)
        gram += (X[rows].T * weights[rows]) @ right[rows]
    return gram


def lower_factor(factor: Floats) -> Floats:
    """The lower triangular F, with no negative diagonal entry, for which FF' = factor factor'."""
    triangle = np.asarray(np.linalg.qr(factor.T, mode="r")).T
    return triangle * np.where(np.diag(triangle) < 0, -1, 1)


def narrow_factor(factor: Floats) -> Floats:
    """Any F with no more columns than rows for which FF' = factor factor'."""
    return lower_factor(factor) if factor.shape[1] > len(factor) else factor


def inverse_factor(precision: Floats, ridge: float = 0.0) -> Floats:
    """The upper triangular F with FF' = `precision`⁻¹, once the diagonal is raised by the share `ridge`."""
    return np.linalg.inv(np.linalg.cholesky(precision + ridge * np.diag(np.diag(precision)))).T


def eigen_factor(matrix: Floats) -> Floats:
    """An F for which FF' is the symmetric `matrix`, with any negative eigenvalue raised to 0."""
    values, axes = np.linalg.eigh(matrix)
    return axes * np.sqrt(np.maximum(values, 0))


def symmetric_power(matrix: Floats, exponent: float) -> Floats:
    """A power of a symmetric matrix, whose eigenvalues are first raised above rounding error."""
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(values, 1e-14 * values[-1]) ** exponent) @ axes.T


def independent_factor(gram: Floats, share: float) -> Floats:
    """The Cholesky factor of `gram`, with a zero column for each one that the earlier columns determine.

    Those leave no more than this `share` of its square unexplained.
    """
    root = np.zeros_like(gram)
    for j in range(len(gram)):
        remainder = gram[j:, j] - root[j:, :j] @ root[j, :j]
        if remainder[0] > share * gram[j, j]:
            root[j:, j] = remainder / np.sqrt(remainder[0])
    return root


def column_means(rows: Floats) -> Floats:
    """`rows.mean(axis=0)`, which NumPy finds slowly if there are few columns."""
    return np.ones(len(rows)) @ rows / len(rows)


def as_sparse(dense: Floats) -> sparse.csr_array:
    """The matrix in rows."""
    row, column = np.nonzero(dense)
    return _in_rows(dense[row, column], row, column, dense.shape)


def placed(block: Floats, rows: Ints, columns: Ints, size: int) -> sparse.csr_array:
    """The (size, size) matrix that holds `block` in these increasing `rows` and `columns`."""
    row, column = np.nonzero(block)
    return _in_rows(block[row, column], rows[row], columns[column], (size, size))


def from_entries(value: Floats, row: Ints, column: Ints, shape: tuple[int, ...]) -> sparse.csr_array:
    """A matrix whose entries lie in distinct places. SciPy would make two others on the way."""
    order = np.argsort(row * np.int64(shape[1]) + column, kind="stable")
    return _in_rows(value[order], row[order], column[order], shape)


def _in_rows(value: Floats, row: Ints, column: Ints, shape: tuple[int, ...]) -> sparse.csr_array:
    starts = np.searchsorted(row, np.arange(shape[0] + 1))
    return sparse.csr_array((value, np.ascontiguousarray(column), starts), shape)


def pairs_within(units: Ints) -> tuple[Ints, Ints]:
    """The rows and the columns, both flat, of the blocks (U, q, q) among each of `units` (U, q)."""
    return units.repeat(units.shape[1]), np.tile(units, units.shape[1]).ravel()


def block_diagonal(sets: Iterable[tuple[Ints, Floats]], size: int) -> sparse.csr_array:
    """A (size, size) matrix, from pairs of `units` (U, q) and their blocks (U, q, q) or one block for all."""
    entries = [[np.empty(0, int)] * 2 + [np.empty(0)]]
    for units, blocks in sets:
        entries.append(
            [*pairs_within(units), np.broadcast_to(blocks, (*units.shape, units.shape[1])).ravel()]
        )
    row, column, value = map(np.concatenate, zip(*entries, strict=True))
    kept = value != 0
    return sparse.csr_array((value[kept], (row[kept], column[kept])), (size, size))
