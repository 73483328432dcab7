import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from bqreg.families.empirical.adjustments import sample_quantile, unshrink


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.integers(0, 10**6), st.sampled_from([0.125, 0.25, 0.5, 0.875]))
def test_weighted_quantile_is_that_of_repeated_values(seed, level):
    rng = np.random.default_rng(seed)
    values, counts = rng.normal(size=12), rng.integers(1, 4, 12)
    expected = np.quantile(values.repeat(counts), level, method="averaged_inverted_cdf")
    assert sample_quantile(values, counts.astype(float), level) == pytest.approx(expected)


def test_a_normal_prior_is_subtracted_from_the_precision():
    theta = np.random.default_rng(0).multivariate_normal([1, 2], [[1, 0.5], [0.5, 2]], 1000)
    rows, centre = np.array([[0.4, -0.4]]), np.array([0.3])
    precision = np.linalg.inv(np.cov(theta.T, ddof=0))
    information = precision - rows.T @ rows
    moved = unshrink(theta, rows, centre, np.array([np.inf]))
    np.testing.assert_allclose(np.cov(moved.T, ddof=0), np.linalg.inv(information))
    np.testing.assert_allclose(
        information @ moved.mean(axis=0), precision @ theta.mean(axis=0) - rows.T @ centre
    )


def test_a_t_prior_is_removed_though_the_posterior_is_not_normal():
    grid = np.linspace(-5, 8, 20001)
    below = np.cumsum(stats.norm.pdf(grid, 2, 1) * stats.t.pdf(grid, 3))
    theta = np.interp((np.arange(20000) + 0.5) / 20000, below / below[-1], grid)[:, None]
    moved = unshrink(theta, np.eye(1), np.zeros(1), np.array([3.0]))
    assert theta.mean() < 1.4
    assert (moved.mean(), moved.std()) == pytest.approx((2, 1), abs=0.005)


def test_no_answer_is_given_where_the_prior_is_nearly_all_of_the_precision():
    theta = np.random.default_rng(0).normal(size=(4000, 1))
    assert unshrink(theta, np.array([[0.95]]), np.zeros(1), np.array([np.inf])) is None
