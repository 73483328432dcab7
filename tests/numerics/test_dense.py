"""The dense kernels and the matrix roots, against NumPy and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from bqreg.numerics import dense, matrices


def positive_definite(size):
    root = np.random.default_rng(size).normal(size=(size, size + 2))
    return root @ root.T


@pytest.mark.parametrize("size", [1, 2, 9, 38])
def test_the_factor_and_its_solves_match_numpy(size):
    matrix, vector = positive_definite(size), np.arange(1.0, size + 1)
    factor, solved = np.tril(matrix), vector.copy()
    assert dense.factor_and_solve(factor, solved)
    lower = np.linalg.cholesky(matrix)
    assert_allclose(factor, np.tril(lower, -1) + np.diag(1 / np.diag(lower)))
    assert_allclose(lower @ solved, vector)
    again = vector.copy()
    dense.solve_lower(factor, again)
    assert_allclose(again, solved)
    dense.solve_transposed(factor, solved)
    assert_allclose(solved, np.linalg.solve(matrix, vector))


def test_a_singular_matrix_is_reported_and_gets_a_finite_factor():
    factor, solved = np.ones((3, 3)), np.ones(3)
    assert not dense.factor_and_solve(factor, solved)
    assert np.isfinite(factor).all() and np.isfinite(solved).all()


def test_products_match_numpy():
    rng = np.random.default_rng(0)
    matrix, x, product, total, outer = (
        rng.normal(size=(3, 5)),
        rng.normal(size=5),
        *map(np.ones, (3, 5, (5, 5))),
    )
    dense.multiply(matrix, x, product)
    dense.add_transposed(2.0, matrix, product, total)
    dense.add_outer(3.0, x, outer)
    assert_allclose(total, 1 + 2 * matrix.T @ matrix @ x)
    assert_allclose(outer, 1 + 3 * np.tril(np.outer(x, x)))


def test_roots_match_scipy():
    matrix, X = positive_definite(4), np.random.default_rng(0).normal(size=(10_000, 4))
    root, inverse = matrices.symmetric_power(matrix, 0.5), matrices.inverse_factor(matrix)
    assert_allclose(root, linalg.sqrtm(matrix))
    assert_allclose(inverse @ inverse.T, linalg.inv(matrix))
    assert_allclose(matrices.lower_factor(root), linalg.cholesky(matrix, lower=True))
    assert_allclose(matrices.row_norms(X, root), linalg.norm(X @ root, axis=1))


def test_columns_that_earlier_ones_determine_are_left_out_of_the_factor():
    X = np.random.default_rng(0).normal(size=(30, 3))
    X = np.column_stack([X[:, :2], X[:, 0] - 2 * X[:, 1], np.zeros(30), X[:, 2]])
    root = matrices.independent_factor(X.T @ X, 1e-10)
    assert root.any(axis=0).tolist() == [True, True, False, False, True]
    assert_allclose(root @ root.T, X.T @ X, atol=1e-9)


def test_sparse_matrices_match_scipy():
    blocks, units = np.arange(8.0).reshape(2, 2, 2), np.array([[0, 1], [2, 3]])
    expected = linalg.block_diag(*blocks, 0, 5)
    found = matrices.block_diagonal([(units, blocks), (np.array([[5]]), np.array([[5.0]]))], 6)
    assert_allclose(found.toarray(), expected)
    assert_allclose(matrices.as_sparse(expected).toarray(), expected)
