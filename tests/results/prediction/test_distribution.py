import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from bqreg.families.binary.link import LaplaceTailed
from bqreg.results.prediction.distribution import Distribution, Interpolated
from bqreg.results.prediction.mixtures import Mixture, NormalMixture

TAU = np.array([0.1, 0.25, 0.5, 0.8])


def test_a_logistic_outcome_is_exact_into_both_tails():
    distribution = stats.logistic(3, 2)
    grid, y, p = distribution.ppf(TAU)[None], np.linspace(-60, 40, 41)[None], np.array([[1e-9, 0.3, 0.999]])
    assert_allclose(Interpolated(grid, TAU).cdf_and_density(y), [distribution.cdf(y), distribution.pdf(y)])
    assert_allclose(Interpolated(grid, TAU).quantile(p), distribution.ppf(p))


def test_infinite_outcomes():
    grid, y = np.array([[0.0, 1, 2, 4]]), np.array([[-np.inf, np.inf]])
    assert_allclose(Interpolated(grid, TAU).cdf_and_density(y), [[[0, 1]], [[0, 0]]])


def test_equal_quantiles_make_an_atom():
    grids = np.array([[0.0, 0, 1, 2], [-1, 0, 0, 2], [-2, -1, 0, 0], [0, 0, 0, 0]])
    found, _ = Interpolated(grids, TAU).cdf_and_density(np.tile([-1e-12, 0.0], (4, 1)))
    assert_allclose(found, [[0, 0.25], [0.25, 0.5], [0.5, 1], [0, 1]], atol=1e-9)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(2, 12), st.sampled_from([0.0, 0.5]), st.integers(0, 1000), st.booleans())
def test_cdf_inverts_the_quantile_function_and_pdf_is_its_slope(levels, spread, seed, is_binary):
    generator = np.random.default_rng(seed)
    tau = np.sort(generator.choice(np.arange(1, 100) / 100, levels, replace=False))
    centre = generator.uniform(0.1, 1, (3, levels)).cumsum(axis=1)
    distribution = NormalMixture(
        centre, np.full(centre.shape, spread), tau, LaplaceTailed if is_binary else Interpolated
    )
    p = generator.uniform(0.001, 0.999, (3, 5))
    y = distribution.quantile(p)
    assert_allclose(distribution.cdf(y), p, rtol=1e-8)
    assert_allclose(
        (distribution.cdf(y + 1e-7) - distribution.cdf(y - 1e-7)) / 2e-7, distribution.density(y), rtol=1e-3
    )


def test_a_shifted_atom_follows_the_shift():
    distribution = NormalMixture(np.zeros((1, 4)), np.ones((1, 4)), TAU)
    p = np.array([[0.052, 0.5025, 0.903]])
    assert_allclose(distribution.quantile(p), stats.norm.ppf(p), atol=0.03)


def test_a_normal_outcome_with_a_normal_shift_is_normal():
    tau = np.arange(1, 100) / 100
    distribution = NormalMixture(stats.norm.ppf(tau)[None], np.full((1, 99), 3.0), tau)
    p = np.array([[0.025, 0.3, 0.9]])
    assert_allclose(distribution.quantile(p), stats.norm.ppf(p, scale=np.sqrt(10)), rtol=0.005)


@pytest.mark.parametrize("upper", [True, False])
def test_tail_means_of_a_logistic_outcome(upper):
    distribution, p = stats.logistic(3, 2), np.array([[0.01, 0.3, 0.975]])
    right = [
        distribution.expect(**{"lb" if upper else "ub": distribution.ppf(level)}, conditional=True)
        for level in p[0]
    ]
    assert_allclose(Interpolated(distribution.ppf(TAU)[None], TAU).tail_mean(p, upper)[0], right, rtol=1e-6)


@settings(derandomize=True, max_examples=10, deadline=None)
@given(st.integers(0, 1000), st.booleans())
def test_exact_tail_means_agree_with_the_integral_of_the_quantile_function(seed, upper):
    generator = np.random.default_rng(seed)
    quantiles = (generator.uniform(0, 1, (2, 3, 4)) * (generator.random((2, 3, 4)) > 0.2)).cumsum(axis=2)
    p = generator.uniform(0.02, 0.98, (2, 2))
    for distribution in (
        Interpolated(quantiles[:, 0], TAU),
        Mixture(quantiles, generator.dirichlet([3, 3, 3]), TAU),
    ):
        assert_allclose(
            distribution.tail_mean(p, upper), Distribution.tail_mean(distribution, p, upper), atol=2e-3
        )


@pytest.mark.parametrize("scale", [0.3, 0.9, 1.2])
def test_the_tail_mean_on_the_original_scale_is_infinite_only_if_it_should_be(make_result, rows, scale):
    """The exponential of a logistic outcome is log-logistic, and has a mean if its scale is under 1."""
    means = scale * stats.logistic.ppf(TAU)[:, None]
    model = make_result("log(y) ~ 1", rows.assign(y=np.exp(rows.y)), TAU, means)._fitted
    distribution = model.scale(True).distribution(model.distribution(model.rows(rows[:1]).design))
    right = np.inf
    if scale < 1:
        right = special.beta(1 + scale, 1 - scale) * special.betaincc(1 + scale, 1 - scale, 0.9) / 0.1
    assert_allclose(distribution.tail_mean(np.array([[0.9]])), right, rtol=1e-3)


def test_one_level_of_a_binary_model_is_an_asymmetric_laplace_distribution():
    tau, y = 0.3, np.linspace(-9, 9, 19)[None]
    right = stats.laplace_asymmetric(np.sqrt(tau / (1 - tau)), 2, 1 / np.sqrt(tau * (1 - tau)))
    distribution = LaplaceTailed(np.array([[2.0]]), np.array([tau]))
    assert_allclose(distribution.cdf_and_density(y), [right.cdf(y), right.pdf(y)])
    assert_allclose(distribution.quantile(right.cdf(y)), y, atol=1e-9)
