import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from bqreg.results.prediction import distribution
from bqreg.results.prediction.distribution import Mixture

TAU = np.array([0.1, 0.25, 0.5, 0.8])


def test_a_logistic_outcome_is_exact_into_both_tails():
    law = stats.logistic(3, 2)
    grid, y, p = law.ppf(TAU)[None], np.linspace(-60, 40, 41)[None], np.array([[1e-9, 0.3, 0.999]])
    assert_allclose(distribution.cdf_and_pdf(grid, TAU, y), [law.cdf(y), law.pdf(y)])
    assert_allclose(distribution.quantile(grid, TAU, p), law.ppf(p))


def test_infinite_outcomes():
    grid, y = np.array([[0.0, 1, 2, 4]]), np.array([[-np.inf, np.inf]])
    assert_allclose(distribution.cdf_and_pdf(grid, TAU, y), [[[0, 1]], [[0, 0]]])


def test_equal_quantiles_make_an_atom():
    grids = np.array([[0.0, 0, 1, 2], [-1, 0, 0, 2], [-2, -1, 0, 0], [0, 0, 0, 0]])
    found, _ = distribution.cdf_and_pdf(grids, TAU, np.tile([-1e-12, 0.0], (4, 1)))
    assert_allclose(found, [[0, 0.25], [0.25, 0.5], [0.5, 1], [0, 1]], atol=1e-9)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(2, 12), st.sampled_from([0.0, 0.5]), st.integers(0, 1000))
def test_cdf_inverts_the_quantile_function_and_pdf_is_its_slope(levels, spread, seed):
    generator = np.random.default_rng(seed)
    tau = np.sort(generator.choice(np.arange(1, 100) / 100, levels, replace=False))
    centre = generator.uniform(0.1, 1, (3, levels)).cumsum(axis=1)
    law = Mixture(centre, np.full(centre.shape, spread), tau)
    p = generator.uniform(0.001, 0.999, (3, 5))
    y = law.quantile(p)
    assert_allclose(law.cdf(y), p, rtol=1e-8)
    assert_allclose((law.cdf(y + 1e-7) - law.cdf(y - 1e-7)) / 2e-7, law.pdf(y), rtol=1e-3)


def test_a_shifted_atom_follows_the_shift():
    law = Mixture(np.zeros((1, 4)), np.ones((1, 4)), TAU)
    p = np.array([[0.052, 0.5025, 0.903]])
    assert_allclose(law.quantile(p), stats.norm.ppf(p), atol=0.03)


def test_a_normal_outcome_with_a_normal_shift_is_normal():
    tau = np.arange(1, 100) / 100
    law = Mixture(stats.norm.ppf(tau)[None], np.full((1, 99), 3.0), tau)
    p = np.array([[0.025, 0.3, 0.9]])
    assert_allclose(law.quantile(p), stats.norm.ppf(p, scale=np.sqrt(10)), rtol=0.005)
