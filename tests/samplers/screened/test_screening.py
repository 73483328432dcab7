"""The screened loss, the centre and the sparse algebra, against direct computation."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from bqreg.laplace.correction.two_step import classical_estimate
from bqreg.numerics.chains import Run
from bqreg.numerics.lanes import WIDTH
from bqreg.samplers.problem import Draws, PriorRows, Problem, check_loss
from bqreg.samplers.screened.centre import Gaussian, approximate
from bqreg.samplers.screened.loss import crossed_rows_loss, screen
from bqreg.samplers.screened.sampler import ScreenedSampler
from tests.monte_carlo import assert_same_law

quick = settings(max_examples=40, derandomize=True, deadline=None)


def linear_problem(X, y, tau, weights=None, level_map=None):
    level_map = np.eye(len(tau) * X.shape[1]) if level_map is None else level_map
    flat = PriorRows(sparse.csr_array((0, level_map.shape[1])), np.zeros(0), np.zeros(0))
    weights = np.ones(len(y)) if weights is None else weights
    return Problem(X[None], y[None], weights[None], np.array(tau), sparse.csr_array(level_map), flat)


@quick
@given(st.integers(0, 999), st.integers(1, 7), st.integers(1, 9), st.booleans(), st.floats(0.01, 0.99))
def test_screened_loss_is_exact_whatever_the_centre(seed, p, size, discrete, tau):
    rng, n = np.random.default_rng(seed), 400
    X, y = rng.normal(size=(n, p)), rng.normal(size=n)
    X, y = (X.round(), y.round()) if discrete else (X, y)
    problem = linear_problem(X, y, [tau, 0.5], rng.integers(0, 3, n) * 1.0, rng.normal(size=(2 * p, size)))
    gaussian = Gaussian(rng.normal(size=size).round() * seed % 2, 0.02 * rng.normal(size=(size, size)))
    hinges, u = screen(problem, gaussian, 4.0), rng.normal(size=size)
    u *= rng.uniform(0, 4) / np.linalg.norm(u)
    for k, residual in enumerate(problem.residuals(gaussian.mean + gaussian.factor @ u)):
        v = hinges.projection[k] @ u
        blocks, pulls = hinges.first[k : k + 2], np.zeros((len(v), WIDTH), np.float32)
        hinged = crossed_rows_loss(hinges.table, *blocks, np.float32(v), np.linalg.norm(v), 1e-6, pulls)
        expected = (
            problem.weights[0] @ check_loss(residual, problem.tau[k])
            - hinges.at_centre[k]
            - hinges.slope[k] @ v
        )
        assert hinged == pytest.approx(expected, rel=1e-5, abs=1e-6)
        scores = problem.weights[0] * (problem.tau[k] - (residual < 0))
        gradient = -scores @ X @ problem.level_map(k) @ gaussian.factor
        found = (hinges.slope[k] + pulls.sum(axis=1)) @ hinges.projection[k]
        np.testing.assert_allclose(found, gradient, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("n", "tau"), [(3000, 0.1), (3000, 0.98), (40_000, 0.5)])
def test_centre_is_within_a_posterior_sd_of_the_mode(n, tau):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(n), rng.normal(size=n), rng.random(n) < 0.05])
    problem = linear_problem(X, X @ [1, 2, 3] + rng.lognormal(size=n), [tau])
    gaussian = approximate(problem)
    distance = np.linalg.solve(gaussian.factor, classical_estimate(problem, np.ones(1)) - gaussian.mean)
    assert np.linalg.norm(distance) < 1.5


@pytest.mark.parametrize("distance", [1e2, 1e5, 1e11])
def test_centre_reaches_a_category_whose_responses_are_far_from_the_rest(distance):
    rng, is_far = np.random.default_rng(0), np.arange(400) < 8
    X = np.column_stack([np.ones(400), rng.normal(size=400), is_far])
    problem = replace(
        linear_problem(X, rng.normal(size=400) + distance * is_far, [0.5]), scale=np.array([0.4])
    )
    assert approximate(problem).mean[2] == pytest.approx(distance, abs=1.5)


def test_a_chain_draws_the_same_in_any_team():
    rng = np.random.default_rng(0)
    problem = linear_problem(rng.normal(size=(3000, 40)), rng.normal(size=3000), [0.3])
    found = [Draws.empty(problem, 3, 30) for _ in range(3)]
    for n_jobs, draws in enumerate(found, 1):
        ScreenedSampler(problem, Run.checked(30, 20, 3, 0, n_jobs, False)).fill(draws, 0, 1)
        np.testing.assert_array_equal(draws.theta, found[0].theta)


def test_a_chain_that_leaves_the_table_restarts_on_a_wider_one():
    rng, n = np.random.default_rng(0), 5000
    problem = linear_problem(np.ones((n, 1)), rng.normal(size=n), [0.5])
    wide, narrow = Draws.empty(problem, 2, 3000), Draws.empty(problem, 2, 3000)
    for draws, radius in [(wide, 1000.0), (narrow, 0.05)]:
        sampler = ScreenedSampler(problem, Run.checked(3000, None, 2, 0, 1, False))
        sampler._radius = radius
        sampler._tabulate()
        sampler.fill(draws, 0, 1)
    assert sampler._radius > 1
    assert_same_law(narrow.theta, wide.theta)
