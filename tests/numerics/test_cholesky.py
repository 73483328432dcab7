"""Sparse factors, solves and selected inverses against dense linear algebra."""

import itertools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from bqreg.numerics import cholesky
from bqreg.numerics.lanes import padded


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(1, 30), st.floats(0.01, 0.4), st.integers(0, 2**31))
def test_a_factor_agrees_with_dense_algebra(size, density, seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(size, size)) * (rng.random((size, size)) < density)
    matrix, order = rows.T @ rows + np.eye(size), rng.permutation(size)
    factor = cholesky.Factor(sparse.csr_array(matrix), order)
    matrix, pattern = matrix[np.ix_(order, order)], factor.pattern
    lower, inverse = np.linalg.cholesky(matrix), np.linalg.inv(matrix)
    for transposed, inverted in itertools.product((False, True), repeat=2):
        columns, expected = padded(np.eye(size)), np.linalg.inv(lower) if inverted else lower
        factor.multiply(columns, transposed=transposed, inverse=inverted)
        np.testing.assert_allclose(columns[:, :size], expected.T if transposed else expected, atol=1e-10)
    assert len(pattern.row) == np.count_nonzero(lower)

    vectors = rng.normal(size=(3, size))
    np.testing.assert_allclose(factor.solve(vectors), vectors @ inverse, atol=1e-10)
    selected = np.empty(len(pattern.row))
    cholesky.selected_inverse(pattern, factor.values, selected)
    np.testing.assert_allclose(selected, inverse[pattern.row, pattern.column], atol=1e-10)
    part = matrix - np.eye(size)
    np.testing.assert_allclose(
        factor.diagonal_of_solve(sparse.csr_array(part)), np.diag(inverse @ part), atol=1e-10
    )
