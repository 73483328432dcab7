"""Both samplers against quadrature, and against each other."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqreg
from bqreg import priors
from bqreg.laplace.response import Response
from bqreg.numerics.diagnostics import diagnose
from bqreg.samplers.gibbs.sampler import GibbsSampler
from bqreg.samplers.screened.sampler import ScreenedSampler
from tests.monte_carlo import LIMIT

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
METHODS = ["auto", "gibbs"]

# Posterior means and standard deviations for a flat prior and p(σ) ∝ 1/σ, by quadrature.
ENGEL = {
    0.1: ([112.85, 0.3935], [13.02, 0.0158]),
    0.5: ([85.40, 0.5565], [14.72, 0.0163]),
    0.9: ([65.49, 0.6859], [12.18, 0.0136]),
}


def moments(result):
    """The raw draws' means and second central moments, each with its Monte Carlo error."""
    draws = result.posterior.to_numpy().reshape(4, -1, result.posterior.shape[1])
    squares = (draws - draws.mean(axis=(0, 1))) ** 2
    return draws.mean(axis=(0, 1)), diagnose(draws).mcse, squares.mean(axis=(0, 1)), diagnose(squares).mcse


def assert_matches(result, mean, sd):
    found, error, variance, variance_error = moments(result)
    assert (np.abs(found - mean) < LIMIT * error + 0.005 * np.asarray(sd)).all()
    assert (np.abs(variance - np.square(sd)) < LIMIT * variance_error + 0.01 * np.square(sd)).all()


def quadrature(data, tau, result, scale=None, log_prior=lambda a, b: 0.0):
    """Moments of (intercept, slope) on a grid that reaches well beyond the draws."""
    low, high = result.posterior.min().to_numpy(), result.posterior.max().to_numpy()
    a, b = np.meshgrid(*np.linspace(low - (high - low) / 2, high + (high - low) / 2, 900).T, sparse=True)
    loss = np.zeros((900, 900))
    for (x, y), weight in data.groupby(["x", "y"])["w"].sum().items():
        residual = y - a - b * x
        loss += weight * residual * (tau - (residual < 0))
    log_density = log_prior(a, b) - (data["w"].sum() * np.log(loss) if scale is None else loss / scale)
    density = np.exp(log_density - log_density.max())
    density /= density.sum()
    mean = np.array([(density * a).sum(), (density * b).sum()])
    return mean, np.sqrt([(density * (a - mean[0]) ** 2).sum(), (density * (b - mean[1]) ** 2).sum()])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tau", ENGEL)
def test_engel_matches_quadrature(tau, method):
    model = bqreg.quantreg("foodexp ~ income", bqreg.datasets.load("engel"), tau, prior=priors.Flat())
    assert_matches(model.fit(method, seed=0, draws=4000), *ENGEL[tau])


def awkward(case):
    rng, n = np.random.default_rng(1), 60
    x = rng.normal(size=n)
    data, tau = pd.DataFrame({"x": x, "y": x + rng.normal(size=n), "w": 1.0}), 0.3
    if case == "ties":
        data = data.assign(x=rng.integers(0, 3, n), y=rng.poisson(2, n), w=rng.integers(1, 6, n))
    elif case.startswith("rare dummy"):
        data["x"] = (np.arange(n) < 2).astype(float)
    return data, 0.01 if case.endswith("0.01") else tau


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", ["ties", "rare dummy", "tau 0.01", "rare dummy at 0.01"])
def test_awkward_posteriors_match_quadrature(case, method):
    data, tau = awkward(case)
    result = bqreg.quantreg("y ~ x", data, tau, weights="w", prior=priors.Flat()).fit(
        method,
        seed=0,
        draws=15_000,  # the error of a long tail's variance is itself noisy in a short run
    )
    assert result.diagnostics["r_hat"].max() <= 1.01
    assert_matches(result, *quadrature(data, tau, result))


COV = np.array([[0.04, -0.03], [-0.03, 0.09]])
PRIORS = {
    "student": ({"x": priors.StudentT(2, 0.2, 0.1)}, lambda a, b: stats.t.logpdf(b, 2, 0.2, 0.1)),
    "normal": (priors.Normal(0.3, 0.2), lambda a, b: stats.norm.logpdf(b, 0.3, 0.2)),
    "covariance": (
        priors.Normal([-2, 0.5], cov=COV),
        lambda a, b: stats.multivariate_normal.logpdf(np.dstack(np.broadcast_arrays(a, b)), [-2, 0.5], COV),
    ),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", PRIORS)
def test_priors_with_a_fixed_scale_match_quadrature(name, method):
    data, tau = awkward("plain")
    data["x"] += 3
    prior, log_prior = PRIORS[name]
    result = bqreg.quantreg("y ~ x", data, tau, prior=prior, scale=0.7).fit(method, seed=0, draws=3000)
    assert result.scale == pytest.approx(0.7)
    assert_matches(result, *quadrature(data, tau, result, 0.7, log_prior))


@pytest.mark.parametrize("method", METHODS)
def test_scale_is_inverse_gamma_given_the_loss(method):
    data, tau = awkward("plain")
    result = bqreg.quantreg("y ~ x", data, tau).fit(method, seed=0, draws=3000)
    residual = data["y"].to_numpy() - result.posterior.to_numpy() @ np.array([np.ones(len(data)), data["x"]])
    loss = (residual * (tau - (residual < 0))).sum(axis=1)
    assert result.scale == pytest.approx(loss.mean() / (len(data) - 1), rel=0.006)


def test_samplers_agree_on_a_joint_model_with_most_rows_screened_out():
    rng, n = np.random.default_rng(2), 2500
    data = pd.DataFrame(
        {
            "x": rng.lognormal(size=n),
            "z": rng.normal(size=n),
            "g": rng.choice(list("abc"), n, p=[0.7, 0.29, 0.01]),
        }
    )
    data["y"] = data["x"] + data["z"] + rng.lognormal(size=n)
    model = bqreg.quantreg(
        "y ~ x + shared(z) + g", data, [0.2, 0.6], prior={"x": priors.Differences(0.02, df=3)}
    )
    first, second = (moments(model.fit(method, seed=0)) for method in METHODS)
    assert (np.abs(first[0] - second[0]) < LIMIT * np.hypot(first[1], second[1])).all()
    assert (np.abs(first[2] - second[2]) < LIMIT * np.hypot(first[3], second[3])).all()


def test_a_stuck_screened_chain_falls_back_to_gibbs(monkeypatch):
    class Stuck(ScreenedSampler):
        def fill(self, draws, first, thin):
            super().fill(draws, first, 1)
            draws.theta[0] += 1

    monkeypatch.setattr(Response, "samplers", lambda *_: (Stuck, GibbsSampler))
    result = bqreg.quantreg("foodexp ~ income", bqreg.datasets.load("engel")).fit(seed=0)
    assert "gibbs" in str(result.summary())
    assert_matches(result, *ENGEL[0.5])


@pytest.mark.parametrize("formula", ["distance ~ age", "distance ~ age + (1 | Subject)"])
def test_a_seed_gives_the_same_draws_on_any_number_of_threads(formula):
    model = bqreg.quantreg(formula, bqreg.datasets.load("orthodont"), [0.3, 0.6])
    one, three, other = (
        model.fit(seed=seed, n_jobs=jobs, draws=200) for seed, jobs in [(5, 1), (5, 3), (6, 1)]
    )
    pd.testing.assert_frame_equal(one.draws, three.draws, check_exact=True)
    assert not np.allclose(one.draws, other.draws)
