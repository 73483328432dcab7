"""The simplex method against SciPy's solvers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from bqreg.numerics.chains import Run
from bqreg.numerics.simplex import Objective, solve


def problem(seed, size, tied, count=150):
    rng = np.random.default_rng(seed)
    direction = rng.integers(-2, 3, (count, size)) if tied else rng.normal(size=(count, size))
    direction = direction[np.abs(direction).sum(axis=1) > 0]
    norms = np.linalg.norm(direction, axis=1)
    heights = rng.integers(0, 3, len(norms)) if tied else rng.exponential(size=len(norms))
    return (
        direction / norms[:, None],
        heights / norms,
        rng.uniform(0.1, 1, len(norms)),
        rng.normal(size=(4, size)),
    )


def value(direction, distance, weight, slope, curvature, u):
    return weight @ np.maximum(direction @ u - distance, 0) + slope @ u + u @ curvature @ u / 2


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 10**6), st.integers(1, 8), st.booleans())
def test_a_linear_programme_has_the_same_value(seed, size, tied):
    direction, distance, weight, slopes = problem(seed, size, tied)
    flat = np.zeros((size, size))
    for slope, u in zip(
        slopes, solve(Objective.of(direction, distance, weight, flat), slopes, Run.checked())
    ):
        dual = optimize.linprog(distance, A_eq=direction.T, b_eq=-slope, bounds=np.outer(weight, [0, 1]))
        assert value(direction, distance, weight, slope, flat, u) == pytest.approx(-dual.fun, abs=1e-7)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 10**6), st.integers(1, 8), st.booleans(), st.integers(-3, 3), st.integers(1, 8))
def test_with_a_quadratic_the_gradient_is_balanced_at_the_kinks(seed, size, tied, power, rank):
    direction, distance, weight, slopes = problem(seed, size, tied)
    root = np.random.default_rng(seed).normal(size=(size, rank)) * 10.0**power
    found = solve(Objective.of(direction, distance, weight, root @ root.T), slopes, Run.checked())
    for slope, u in zip(slopes, found):
        gap = direction @ u - distance
        gradient = slope + root @ (root.T @ u) + (weight * (gap > 1e-7)) @ direction
        on = np.abs(gap) <= 1e-7
        columns = np.hstack([direction[on].T, np.eye(size), -np.eye(size)])
        limits = [(0, bound) for bound in weight[on]] + [(0, None)] * (2 * size)
        costs = np.arange(columns.shape[1]) >= on.sum()
        unbalanced = optimize.linprog(costs, A_eq=columns, b_eq=-gradient, bounds=limits).fun
        assert unbalanced < 1e-6 + 1e-8 * np.abs(root).max() ** 2


def test_a_slope_that_the_hinges_cannot_balance_has_no_minimum():
    objective = Objective.of(np.array([[1.0], [-1.0]]), np.array([2.0, 3.0]), np.ones(2), np.zeros((1, 1)))
    found = solve(objective, np.array([[-0.5], [0.5], [1.5]]), Run.checked())
    np.testing.assert_allclose(found.ravel(), [2, -3, np.nan], rtol=1e-14)


def test_threads_do_not_change_the_minima():
    direction, distance, weight, _ = problem(0, 5, False, 2000)
    objective = Objective.of(direction, distance, weight, np.eye(5))
    slopes = np.random.default_rng(1).normal(size=(301, 5))
    assert (
        solve(objective, slopes, Run.checked(n_jobs=1)) == solve(objective, slopes, Run.checked(n_jobs=3))
    ).all()
