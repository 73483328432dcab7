"""What is kept of a problem's rows, against the same worked out afresh."""

from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bqreg
from bqreg.numerics.geometry import Geometry


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 30), st.integers(1, 5), st.booleans())
def test_the_near_rows_include_all_that_the_factor_reaches(seed, rows, columns, is_aliased):
    rng = np.random.default_rng(seed)
    X = rng.standard_t(2, (rows, columns)) * 10.0 ** rng.integers(-2, 5, columns)
    X[:, -1] = X[:, 0] if is_aliased else X[:, -1]
    factor = rng.normal(size=(columns, rng.integers(1, columns + 1)))
    reach = np.linalg.norm(X @ factor, axis=1)
    assert len(Geometry(X).near(1.99 * reach * rng.choice([-1, 1], rows), factor, 2.0)) == rows
    for weights in (np.full(rows, 3.0), rng.random(rows)):
        assert_allclose(Geometry(X).gram(weights), np.einsum("i,ij,ik->jk", weights, X, X))


def test_a_problem_keeps_its_geometry_only_while_it_has_the_same_rows():
    model = bqreg.quantreg("accel ~ times", bqreg.datasets.load("mcycle"), [0.2, 0.8])
    problem = model._assembly.problem
    assert all(part.problem.geometry(0) is problem.geometry(1) for part in problem.split())
    for other in (replace(problem, X=2 * problem.X), replace(problem, X=problem.X[:, :, :1])):
        X, _, weights = other.level(0)
        assert_allclose(other.geometry(0).gram(weights), X.T @ X, atol=1e-9)
