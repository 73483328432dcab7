"""The latent samplers against quadrature, finite differences and importance sampling."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from bqreg.families.latent import distribution
from bqreg.families.latent.sampling import pseudo
from bqreg.families.latent.sampling.posterior import Outputs, log_posterior
from bqreg.families.latent.sampling.problem import LatentProblem
from bqreg.families.latent.sampling.sampler import LatentSampler, prepare
from bqreg.numerics.chains import Run
from bqreg.numerics.densities import StudentRows
from bqreg.numerics.diagnostics import diagnose
from tests.monte_carlo import LEVEL, LIMIT

SIZES = {"gaussian": [1, 2, 3, 6] * 3, "link": [1] * 12, "probit": [1, 2, 3, 6] * 3}
CASES = [(kind, positive) for kind in SIZES for positive in (False, True)]


def make(kind, positive, absorbed=True, q=2, sizes=None, prior_sd=2.0):
    rng = np.random.default_rng(1)
    sizes = SIZES[kind] if sizes is None else sizes
    codes = np.repeat(np.arange(len(sizes)), sizes)
    X = np.column_stack([np.ones(len(codes)), rng.normal(size=len(codes))])[:, 1 - absorbed :]
    x = rng.normal(size=(len(sizes), q))
    y = rng.exponential(size=len(sizes))[codes] + 0.5 * rng.normal(size=len(codes))
    p, directions = X.shape[1], np.eye(1 + q)
    location = directions[:, int(absorbed or positive) :]
    count = p + location.shape[1]
    return LatentProblem(
        X=X,
        y=y if kind == "gaussian" else 0.3 * rng.normal(size=len(y)),
        codes=codes,
        event=None if kind == "gaussian" else 1.0 * (y < 1),
        covariates=np.column_stack([np.ones(len(x)), x - x.mean(axis=0)]),
        location=location,
        pinned=directions[:, : int(absorbed)],
        absorb=np.eye(p)[:, : int(absorbed)],
        positive=positive,
        absorbed=absorbed,
        prior=StudentRows(np.eye(count) / prior_sd, np.full(count, 0.1), np.resize([np.inf, 3.0], count)),
    )


class Point:
    """The posterior at one point, and the law there on a fine grid, built from its definition alone."""

    def __init__(self, problem, fineness=1):
        self.problem, self.rng = problem, Run.checked().generator()
        self.panel, self.law, self.start = prepare(problem, fineness)
        self.mass = np.empty(len(self.law.mass))
        self.grid = np.empty((len(self.law.width) + 1, problem.covariates.shape[1]))

    def near(self, seed, size=0.3):
        theta = self.start + size * np.random.default_rng(seed).normal(size=len(self.start))
        theta[0] -= 1.5 * (self.problem.positive and self.problem.event is not None)
        return theta

    def __call__(self, theta, effects=()):
        self.gradient = np.empty(len(theta))
        outputs = Outputs(self.gradient, self.mass, self.grid, np.asarray(effects, dtype=float))
        value, self.noise, self.spread = log_posterior(self.rng, self.panel, self.law, theta, outputs)
        return value

    def atoms(self, group, count=4000):
        knots, u = self.grid @ self.problem.covariates[group], (np.arange(count) + 0.5) / count
        tail = 30 * np.exp(-30 * u) / count
        values, weights = [knots[1] - 30 * u[::-1] * (knots[1] - knots[0])], [self.mass[0] * tail[::-1]]
        for k in range(1, len(knots) - 2):
            values.append(knots[k] + u * (knots[k + 1] - knots[k]))
            weights.append(2 * (self.mass[2 * k - 1] * (1 - u) + self.mass[2 * k] * u) / count)
        values.append(knots[-2] + 30 * u * (knots[-1] - knots[-2]))
        return np.concatenate(values), np.concatenate([*weights, self.mass[-1] * tail])

    def joint(self, theta, group):
        """Values of V, and the probability of each together with the group's rows."""
        problem, (values, weights) = self.problem, self.atoms(group)
        for row in np.flatnonzero(problem.codes == group):
            gap = problem.y[row] - problem.X[row] @ theta[: problem.X.shape[1]] - values
            if problem.event is None:
                weights = weights * np.exp(-0.5 * (gap / self.noise) ** 2) / self.noise
            else:
                gap *= 2 * problem.event[row] - 1
                weights = weights * (gap > 0 if problem.counts.max() == 1 else stats.norm.cdf(gap))
        return values, weights

    def log_prior(self, theta, kind):
        problem, panel = self.problem, self.panel
        at = problem.prior.rows.shape[1]
        value = stats.t.logpdf(problem.prior.rows @ theta[:at] - problem.prior.centre, problem.prior.df).sum()
        unused = [kind != "gaussian", kind == "link", not panel.free_start]
        value += stats.norm.logpdf([*theta[at : at + 3][unused], *theta[at + 3 :]]).sum()
        value += stats.t.logpdf(theta[at + 2], 3) * panel.free_start
        if kind == "link":
            return value
        used = slice(0, 2) if kind == "gaussian" else slice(1, 2)
        scales = []
        for step in [*1e-6 * np.eye(len(theta))[at : at + 2], 0]:
            self(theta + step)
            scales.append(np.array([self.noise, self.spread]))
        value += np.linalg.slogdet((np.array(scales[:2]) - scales[2])[used, used])[1] + stats.t.logpdf(
            self.spread, 4
        )
        if kind == "probit":
            return value - (self.spread / 6) ** 4
        return value + np.log(self.noise) + stats.t.logpdf(self.noise, 5)


@pytest.mark.parametrize(
    "kind, positive, absorbed", [*((*case, True) for case in CASES), ("gaussian", True, False)]
)
def test_the_posterior_matches_quadrature_over_the_effects(kind, positive, absorbed):
    point, gaps = Point(make(kind, positive, absorbed), 4 if kind == "probit" else 1), []
    for seed in range(2):
        theta = point.near(seed)
        value, gradient = point(theta), point.gradient
        likelihood = sum(np.log(point.joint(theta, group)[1].sum()) for group in range(12))
        gaps.append(value - likelihood - point.log_prior(theta, kind))
        steps = 1e-6 * np.eye(len(theta))
        assert gradient == pytest.approx(
            [(point(theta + d) - point(theta - d)) / 2e-6 for d in steps], abs=1e-4
        )
    assert gaps[0] == pytest.approx(gaps[1], abs=0.01 if kind == "probit" else 0.002)


@pytest.mark.parametrize("kind, positive", CASES)
def test_effects_are_drawn_from_their_conditional_law(kind, positive):
    point = Point(make(kind, positive), 4 if kind == "probit" else 1)
    theta, draws = point.near(2), np.empty((5000, 12))
    for row in draws:
        point(theta, row)
    for group in range(12):
        values, weights = point.joint(theta, group)
        levels = np.interp(draws[:, group], values, np.cumsum(weights) / weights.sum())
        # A binary panel's draws lie on nodes, which carry up to 5% each.
        allowed = stats.kstwo.isf(LEVEL, len(levels)) + 0.025 * (kind == "probit")
        assert stats.kstest(levels, "uniform").statistic < allowed


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 10**6), st.booleans())
def test_any_parameters_give_an_ordered_law_with_the_stated_moments(seed, positive):
    point = Point(make("gaussian", positive, absorbed=not positive))
    theta = point.start.copy()
    theta[-point.law.size :] = 1.5 * np.random.default_rng(seed).normal(size=point.law.size)
    point(theta)
    knots = point.grid @ point.problem.covariates.T
    assert (np.diff(knots[1:], axis=0) > 0).all()
    assert point.mass.sum() == pytest.approx(1)
    assert not positive or knots.min() >= 0

    point.problem.covariates[0, 1:] = 0
    values, weights = point.atoms(0)
    mean = values @ weights
    assert np.sqrt((values - mean) ** 2 @ weights) == pytest.approx(point.spread, rel=1e-3)
    assert mean == pytest.approx(distribution.means(point.mass[None], point.grid[None])[0, 0], abs=1e-4)
    assert positive or mean == pytest.approx(0, abs=1e-4)

    tau = np.array([1e-4, 0.01, 0.3, 0.8, 0.9999])
    quantiles = distribution.quantiles(point.mass[None], point.grid[None], tau)[0, :, 0]
    assert np.interp(quantiles, values, np.cumsum(weights) - weights / 2) == pytest.approx(tau, abs=1e-5)
    back = np.empty((1, 5))
    distribution.probabilities(point.mass[None], point.grid[None], np.eye(3)[[0] * 5], quantiles[None], back)
    assert back[0] == pytest.approx(tau, rel=1e-8)


def agree(chains, values, log_weights):
    """Check the means of `chains` against an importance sample, within both Monte Carlo errors."""
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    assert 1 / np.sum(weights**2) > 500
    expected = weights @ values
    error = np.sqrt(weights**2 @ (values - expected) ** 2 + diagnose(chains).mcse ** 2)
    assert (np.abs(chains.mean(axis=(0, 1)) - expected) < LIMIT * error).all()


def test_the_chains_agree_with_importance_sampling():
    problem = make("gaussian", False, q=0)
    draws = LatentSampler(problem, Run.checked(2500, None, 4, 0, 1, False)).sample(1)
    point = Point(problem)
    size = np.r_[0.4, 0.17, 0.22, 0.8, np.ones(len(point.start) - 4)]
    normal = (
        Run.checked(seed=3)
        .generator()
        .standard_t(np.r_[np.full(4, 5), np.full(len(size) - 4, 30)], (25000, len(size)))
    )
    values, log_weights = [], []
    for theta in point.start + size * normal:
        log_weights.append(point(theta))
        values.append([*theta[:2], point.noise, point.spread, point.mass[:20].sum()])
    proposal = stats.t.logpdf(normal[:, :4], 5).sum(axis=1) + stats.t.logpdf(normal[:, 4:], 30).sum(axis=1)
    found = np.dstack([draws.coefficients, draws.noise, draws.spread, draws.mass[..., :20].sum(axis=2)])
    values = np.array(values)
    agree(np.dstack([found, found**2]), np.hstack([values, values**2]), log_weights - proposal)


@pytest.mark.parametrize("positive", [False, True])
def test_the_papers_scheme_agrees_with_importance_sampling(positive):
    problem = make("gaussian", positive, absorbed=False, q=0, sizes=[12, 6, 9, 8], prior_sd=0.05)
    problem.y[:] += np.array([-0.9, 2, 0.5, 3])[problem.codes]
    tau, power, vague = np.array([0.3, 0.6]), 1.5, pseudo.VAGUE
    draws = pseudo.PseudoSampler(problem, tau, power, Run.checked(8000, None, 4, 0, 1, False)).sample(2)
    chains = np.dstack([draws.coefficients, draws.effects, draws.grid[..., 0], np.log(draws.noise)])

    flat = chains.reshape(-1, 8)
    proposal = stats.multivariate_t(
        flat.mean(axis=0), np.cov(flat.T), df=3, seed=Run.checked(seed=3).generator()
    )
    values = proposal.rvs(100_000)
    gamma, effects, beta, log_noise = (
        values[:, :1],
        values[:, 1:5],
        values[:, 5:7],
        values[:, 7].clip(-20, 20),
    )
    squares = ((problem.y - gamma @ problem.X.T - effects[:, problem.codes]) ** 2).sum(axis=1)
    target = -(power * len(problem.y) + 2 * vague) * log_noise - (vague + power * squares / 2) * np.exp(
        -2 * log_noise
    )
    target -= 0.5 * (gamma[:, 0] / 0.05 - 0.1) ** 2 + 0.5 * pseudo.BETA_PRECISION * (beta**2).sum(axis=1)
    for k, level in enumerate(tau):
        residual = effects - beta[:, k, None]
        target -= (4 + vague) * np.log(vague + (residual * (level - (residual < 0))).sum(axis=1))
    target[positive & (effects.min(axis=1) < 0)] = -np.inf
    agree(chains, values, target - proposal.logpdf(values))
