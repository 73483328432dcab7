"""The variational lower bound against Monte Carlo averages of log p - log q, with SciPy's densities."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import bqreg
from bqreg import priors
from bqreg.numerics.chains import Run
from bqreg.samplers.problem import CORRELATED, DECAYING, WISHART, Draws, check_loss
from bqreg.samplers.variational.ascent import Approximation, VariationalFit
from bqreg.samplers.variational.bound import Gaussian
from tests.monte_carlo import LIMIT

SIZE = 20_000


def problem_of(formula, tau=0.7, **options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 3)), columns=["x", "z", "e"])
    data = data.assign(g=rng.integers(0, 8, 60), h=rng.integers(0, 5, 60), w=rng.integers(1, 4, 60))
    data["y"] = np.sin(2 * data.x) + data.z + rng.normal(size=8)[data.g] + 0.5 * data.e
    return bqreg.quantreg(formula, data, tau, **options)._assembly.problem


def gaussian_of(ascent):
    layout = ascent.bound.layout
    lower = sparse.csc_array(
        (ascent.point.gaussian.factor, layout.pattern.row, layout.pattern.start)
    ).toarray()
    precision = (lower @ lower.T)[np.ix_(layout.rank, layout.rank)]
    return stats.multivariate_normal(ascent.mean, np.linalg.inv(precision), allow_singular=False)


def residuals(problem, theta, k):
    return problem.level(k)[1] - problem.fitted(k, problem.level_map(k) @ theta.T).T


def prior_rows(problem, theta, rng):
    """With a latent precision for each Student-t row."""
    prior = problem.prior
    rows = prior.rows.toarray()
    z, total = theta @ rows.T - prior.centre, np.linalg.slogdet(rows[:, rows.any(axis=0)])[1]
    for column, df in zip(z.T, prior.df, strict=True):
        precision = 1.0
        if np.isfinite(df):
            q = stats.gamma((df + 1) / 2, scale=2 / (df + np.mean(column**2)))
            precision = q.rvs(SIZE, rng)
            total = total + stats.gamma.logpdf(precision, df / 2, scale=2 / df) - q.logpdf(precision)
        total = total + stats.norm.logpdf(column, scale=precision**-0.5)
    return total


def half_t(variance, component, rng):
    """The log prior of a variance whose root is half-t, with Wand's auxiliary variable."""
    df, rate = component.df, component.scale[0, 0] ** -2
    q = stats.invgamma((df + 1) / 2, scale=df * np.mean(1 / variance) + rate)
    c = q.rvs(SIZE, rng)
    return (
        stats.invgamma.logpdf(variance, df / 2, scale=df / c)
        + stats.invgamma.logpdf(c, 0.5, scale=rate)
        - q.logpdf(c)
    )


def component_terms(component, factor, hyper, theta, rng):
    (count, size), effects = component.units.shape, theta[:, component.units]
    if component.kind == WISHART:
        q = stats.invwishart(component.df + count, (component.df + count) * np.linalg.inv(hyper.precision))
        covariance = q.rvs(SIZE, rng)
        total = stats.invwishart.logpdf(covariance.T, component.df, component.scale) - q.logpdf(covariance.T)
    elif component.kind == CORRELATED:
        q = stats.invwishart(count + size - 1, (count + size - 1) * np.linalg.inv(hyper.precision))
        covariance = q.rvs(SIZE, rng)
        total = -q.logpdf(covariance.T) - np.log({2: 2, 3: np.pi**2 / 2}[size])
        for a in range(size):
            total += half_t(covariance[:, a, a], component, rng) - (size - 1) / 2 * np.log(
                covariance[:, a, a]
            )
    else:
        q = stats.invgamma(count * size / 2, scale=count * size / 2 * np.exp(2 * hyper.h[0]))
        variance, decay = q.rvs(SIZE, rng), np.zeros(SIZE)
        total = half_t(variance, component, rng) - q.logpdf(variance)
        if component.kind == DECAYING:
            q = stats.truncnorm(-hyper.h[1] / factor.decay_sd, np.inf, hyper.h[1], factor.decay_sd)
            decay = q.rvs(SIZE, rng)
            total += stats.expon.logpdf(decay) - q.logpdf(decay)
        covariance = (variance * np.exp(-np.outer(np.arange(1, size + 1), decay))).T[:, None] * np.eye(size)
    squares = np.einsum("sua,sab,sub->s", effects, np.linalg.inv(covariance), effects)
    return total - squares / 2 - count / 2 * np.linalg.slogdet(2 * np.pi * covariance)[1]


def assert_mean(samples, value):
    error = samples.std() / np.sqrt(len(samples))
    assert error < 0.05
    assert samples.mean() == pytest.approx(value, abs=LIMIT * error)


@pytest.mark.parametrize(
    "formula, options",
    [
        ("y ~ z + s(x, k=6, basis='cosine')", {}),
        ("e ~ s(x, k=3, basis='cosine')", {"scale": 0.4}),
        ("y ~ z + s(x, k=6) + (1 | g) + (1 | h)", {"weights": "w", "prior": priors.StudentT(3, 0, 0.3)}),
        ("y ~ x + (1 + x + z | g)", {}),
        ("y ~ shared(z) + (1 | g)", {"tau": [0.3, 0.8], "prior": {"g": priors.Wishart()}}),
    ],
)
def test_the_bound_matches_its_monte_carlo_value(formula, options):
    problem, rng = problem_of(formula, **options), Run.checked(seed=1).generator()
    ascent = VariationalFit(problem)
    ascent.solve()
    q = gaussian_of(ascent)
    theta = q.rvs(SIZE, rng)
    total = -q.logpdf(theta)
    if options.get("tau"):
        # The default prior's rows outnumber the parameters of a shared term, so it is normalised by hand.
        rows = problem.prior.rows.toarray()
        used = rows.any(axis=0)
        total += stats.multivariate_normal.logpdf(
            theta[:, used], cov=np.linalg.inv(rows[:, used].T @ rows[:, used])
        )
    else:
        total += prior_rows(problem, theta, rng)
    for k, tau in enumerate(problem.tau):
        weights = problem.level(k)[2]
        if problem.scale is None:
            q = stats.invgamma(weights.sum(), scale=ascent.point.rows.rate[k])
            scale = q.rvs(SIZE, rng)
            total -= np.log(scale) + q.logpdf(scale)
        else:
            scale = problem.scale[k]
        total += weights.sum() * np.log(tau * (1 - tau) / scale)
        total -= check_loss(residuals(problem, theta, k), tau) @ weights / scale
    for parts in zip(problem.components, ascent.bound.factors, ascent.point.gaussian.hypers, strict=True):
        total += component_terms(*parts, theta, rng)
    assert ascent.converged
    assert_mean(total, ascent.values[-1] + ascent.bound.constant())


def test_coordinate_ascent_has_the_bound_of_the_normal_mixture():
    problem, rng = problem_of("y ~ x + z", scale=0.4), Run.checked(seed=2).generator()
    ascent = VariationalFit(problem)
    assert ascent.climb(False, 1e-8, 1000)
    q, (tau,), (scale,) = gaussian_of(ascent), problem.tau, problem.scale
    theta = q.rvs(SIZE, rng)
    residual = residuals(problem, theta, 0)
    shift, variance = (1 - 2 * tau) / (tau * (1 - tau)), 2 / (tau * (1 - tau)) * scale
    a, b = np.sqrt(np.mean(residual**2, axis=0) / variance), np.sqrt(2 / scale + shift**2 / variance)
    latent = stats.recipinvgauss(1 / (a * b), scale=1 / b**2)  # the GIG of order 1/2
    u = latent.rvs(residual.shape, rng)
    rows = stats.norm.logpdf(residual, shift * u, np.sqrt(variance * u)) + stats.expon.logpdf(u, scale=scale)
    total = (rows - latent.logpdf(u)).sum(axis=1) + prior_rows(problem, theta, rng) - q.logpdf(theta)
    assert_mean(total, ascent.values[-1] + ascent.bound.constant())
    X = problem.X[0]
    np.testing.assert_allclose(np.linalg.inv(q.cov), (X.T * (b / a / variance)) @ X, rtol=0.02, atol=1)


@pytest.mark.parametrize(
    "formula", ["y ~ s(x, k=6, basis='cosine') + (1 + z | g)", "e ~ s(x, k=8) + (1 | h)"]
)
def test_the_ascent_ends_at_a_maximum(formula):
    ascent, rng = VariationalFit(problem_of(formula)), np.random.default_rng(3)
    ascent.solve(1e-7)
    point, bound = ascent.point, ascent.bound
    for _ in range(40):
        hypers = [
            bound.hyper(c, h.h + 0.01 * rng.normal(size=len(h.h)))
            for c, h in enumerate(point.gaussian.hypers)
        ]
        gaussian = Gaussian(bound, point.gaussian.data * np.exp(0.01 * rng.normal()), hypers)
        assert (
            bound.evaluate(point.mean + 1e-4 * rng.normal(size=len(point.mean)), gaussian, True).value
            < point.value
        )


def test_draws_have_the_prior_variance_that_all_the_drawn_variances_average(monkeypatch):
    problem = problem_of("y ~ z + (1 | g)", scale=1e3)
    ascent, draws = VariationalFit(problem), Draws.empty(problem, 4, 1000)
    sds = np.repeat([0.1, 0.7], 2000)
    monkeypatch.setattr(ascent, "_draw_hyper", lambda *_: np.log(sds)[:, None])
    ascent.solve()
    ascent.fill(draws, Run.checked().generator())
    # Under so wide a likelihood the effects keep their prior's spread.
    assert draws.flat[:, problem.components[0].units].std() == pytest.approx(0.5, rel=0.03)


@pytest.mark.parametrize("method", ["vb", "auto"])
def test_a_smooth_fits_outlying_clusters_that_a_smoother_start_takes_for_errors(method):
    rng = np.random.default_rng(0)
    x = np.r_[rng.random(280), np.repeat([6, 6.4, 6.8, 7.2], 5)]
    median = 40.0 * np.isin(x, [6.4, 7.2])
    data = pd.DataFrame({"x": x, "y": median + rng.normal(size=300)})
    result = bqreg.quantreg("y ~ s(x)", data).fit(method, seed=0)
    np.testing.assert_allclose(result.predict(), median, atol=2)


def test_a_variance_that_a_wide_scale_shrank_to_nothing_returns_under_a_narrow_one():
    rng, groups = np.random.default_rng(0), np.arange(300) // 3
    data = pd.DataFrame({"g": groups, "y": 3.0 * (rng.random(100) < 0.3)[groups] + rng.normal(size=300) / 50})
    problem = bqreg.quantreg("y ~ (1 | g)", data, 0.1)._assembly.problem
    approximation = Approximation()
    misses = [
        np.abs(problem.residuals(approximation.solve(replace(problem, scale=np.array([scale]))).mean)).max()
        for scale in (3.0, 0.5)
    ]
    # At first the raised groups are taken for errors, and then each gets its own effect.
    assert misses[1] < misses[0] / 10
