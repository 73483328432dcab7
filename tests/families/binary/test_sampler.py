"""The binary response's latent draws and both of its samplers, against quadrature."""

import numpy as np
import pytest
from scipy import integrate, sparse, stats

from bqreg.families.binary import sampler as binary
from bqreg.numerics.chains import Run
from bqreg.numerics.diagnostics import diagnose
from bqreg.samplers.gibbs.mixture import positive_latent
from bqreg.samplers.gibbs.sampler import GibbsSampler
from bqreg.samplers.problem import Draws, PriorRows, Problem, check_loss
from tests.monte_carlo import LEVEL, LIMIT


def chance_of_one(q, tau):
    """From SciPy's asymmetric Laplace, whose scale is √(τ(1 - τ)) times shorter than the check loss's."""
    return stats.laplace_asymmetric.sf(-q * np.sqrt(tau * (1 - tau)), np.sqrt(tau / (1 - tau)))


@pytest.mark.parametrize("q", [-3.0, 0.4, 6.0])
@pytest.mark.parametrize(("tau", "power"), [(0.5, 1.0), (0.1, 1.0), (0.85, 0.6), (0.3, 0.1)])
def test_latent_draws_follow_the_density_that_integrates_to_the_likelihood(q, tau, power):
    z = np.expm1(np.linspace(0, np.log1p(40 / (power * tau)), 40_000))
    e = tau * np.exp((tau - 1) * z)
    mixing = power * (1 - tau) * (1 - e) ** (power - 2) * (power * (tau - e) + (1 - tau) * e)
    mass = integrate.cumulative_trapezoid(mixing * np.exp(-power * check_loss(z - q, tau)), z, initial=0)
    assert mass[-1] / power == pytest.approx(chance_of_one(q, tau) ** power, rel=1e-4)
    rng = Run.checked().generator()
    drawn = [positive_latent(q, tau, power, rng) for _ in range(6000)]
    assert stats.kstest(drawn, lambda x: np.interp(x, z, mass / mass[-1])).pvalue > LEVEL


def test_derivatives_are_those_of_the_log_probability():
    margin, level, step = np.array([-2.0, -0.1, 0.3, 4.0]), np.array([0.2, 0.7, 0.9, 0.4]), 1e-4
    low, middle, high = (np.log(chance_of_one(margin + shift, level)) for shift in (-step, 0, step))
    slope, curvature = binary.derivatives(margin, level)
    assert binary.log_probability(margin, level) == pytest.approx(middle)
    assert slope == pytest.approx((high - low) / (2 * step))
    assert curvature == pytest.approx((2 * middle - high - low) / step**2, abs=1e-6)
    other = binary.derivatives(-margin, 1 - level)[1]
    expected = np.exp(middle) * curvature - np.expm1(middle) * other
    assert binary.information(margin, level) == pytest.approx(expected)


@pytest.mark.parametrize("sampler", [GibbsSampler, binary.IndependenceSampler])
@pytest.mark.parametrize(("tau", "tempering"), [(0.5, 1.0), (0.8, 1.7)])
def test_the_posterior_matches_quadrature_with_weights_and_an_offset(sampler, tau, tempering):
    rng = np.random.default_rng(1)
    X, offset = np.column_stack([np.ones(30), rng.normal(size=30)]), rng.normal(0, 0.5, 30)
    outcome, weights = X[:, 1] + rng.logistic(size=30) > 0, rng.choice([0.4, 1.0, 2.5], 30)
    prior = PriorRows(sparse.csr_array(np.eye(2) / 2), np.array([0.0, 0.25]), np.array([np.inf, 4.0]))
    identity, signs = sparse.csr_array(np.eye(2)), 2.0 * outcome - 1
    given = (X[None], -offset[None], weights[None], np.array([tau]), identity, prior, np.array([tempering]))
    problem = Problem(*given, signs=signs)

    grid = np.stack(np.meshgrid(np.linspace(-6, 9, 120), np.linspace(-5, 14, 120)), -1).reshape(-1, 2)
    chance = np.clip(chance_of_one(grid @ X.T + offset, tau), 1e-300, 1 - 1e-16)
    log = np.where(outcome, np.log(chance), np.log1p(-chance)) @ weights / tempering
    density = np.exp(log) * stats.norm.pdf(grid[:, 0], 0, 2) * stats.t.pdf(grid[:, 1], 4, 0.5, 2)
    exact = np.average(np.hstack([grid, grid**2]), axis=0, weights=density)

    draws = Draws.empty(problem, 4, 4000)
    sampler(problem, Run.checked(4000, None, 4, 0, 1, False)).fill(draws, 0, 2)
    moments = np.concatenate([draws.theta, draws.theta**2], axis=2)
    assert (np.abs(moments.mean(axis=(0, 1)) - exact) < LIMIT * diagnose(moments).mcse).all()
