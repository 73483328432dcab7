"""method="vb", against quadrature and against MCMC."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import gammaln, logsumexp

import bqreg
from bqreg import priors
from bqreg.samplers.problem import check_loss
from bqreg.samplers.variational import ascent

quiet = pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")


def simulate(n=400, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.random(n), "z": rng.normal(size=n), "g": rng.integers(0, n // 10, n)})
    data["y"] = np.sin(6 * data.x) + data.z + 0.5 * rng.normal(size=n)
    return data.assign(grouped=data.y + rng.normal(size=n)[data.g] * 0.7)


@pytest.mark.parametrize("scale", [None, 30.0])
def test_the_bound_lies_just_under_the_log_evidence(scale):
    engel, tau = bqreg.datasets.load("engel"), 0.8
    prior = {"Intercept": priors.Normal(50, 40), "income": priors.StudentT(4, 0.5, 0.2)}
    result = bqreg.quantreg("foodexp ~ income", engel, tau, prior=prior, scale=scale).fit("vb", seed=0)
    a, b = np.linspace(-40, 170, 211), np.linspace(0.54, 0.78, 241)
    loss = check_loss(engel.foodexp.values - a[:, None, None] - b[:, None] * engel.income.values, tau).sum(
        axis=2
    )
    n = len(engel)
    joint = gammaln(n) - n * np.log(loss) if scale is None else -n * np.log(scale) - loss / scale
    joint += (
        n * np.log(tau * (1 - tau)) + stats.norm.logpdf(a, 50, 40)[:, None] + stats.t.logpdf(b, 4, 0.5, 0.2)
    )
    evidence = logsumexp(joint) + np.log(1e-3)
    assert evidence - 0.1 < result.lower_bound.iloc[-1] < evidence
    slope = np.exp(logsumexp(joint, axis=0) - logsumexp(joint))
    mean = slope @ b
    sd = np.sqrt(slope @ (b - mean) ** 2)
    assert result.params["income"] == pytest.approx(mean, abs=0.05 * sd)
    assert result.posterior["income"].std() == pytest.approx(sd, rel=0.1)


@pytest.mark.parametrize("basis, tau", [("cosine", 0.5), ("cosine", 0.9), ("ps", 0.2), ("truncated", 0.7)])
def test_a_curve_lies_within_half_a_posterior_sd_of_mcmc(basis, tau):
    model = bqreg.quantreg(f"y ~ z + s(x, basis={basis!r})", simulate(), tau)
    fast, exact = model.fit("vb", seed=0), model.fit(seed=0, cov_type="posterior")
    curve, raw = exact.smooth_curve(), model.fit("vb", seed=0, cov_type="posterior").smooth_curve()
    sd = (curve.upper - curve.lower) / 3.92
    assert (abs(fast.smooth_curve()["mean"] - curve["mean"]) / sd).max() < 0.5
    assert ((raw.upper - raw.lower) / 3.92 / sd).mean() == pytest.approx(1, abs=0.12)
    assert fast.scale == exact.scale
    assert fast.posterior.shape == fast.draws.shape == exact.posterior.shape
    assert exact.lower_bound is None


@pytest.mark.parametrize(
    "formula, tau, options",
    [
        ("grouped ~ x + z + (1 | g)", 0.8, {}),
        ("grouped ~ shared(z) + shared(s(x, k=8)) + shared(1 | g)", [0.2, 0.5, 0.8], {}),
        ("grouped ~ x + z + (1 | g)", [0.3, 0.7], {"prior": {"g": priors.Wishart()}}),
        ("grouped ~ x + z + (1 | g)", [0.2, 0.5, 0.8], {"constraints": {"z": [[1, -1], [1, 0], [1, 1]]}}),
    ],
)
def test_group_models_agree_with_mcmc(formula, tau, options):
    model = bqreg.quantreg(formula, simulate(), tau, **options)
    fast, exact = model.fit("vb", seed=0), model.fit(seed=0)
    assert (abs(fast.params - exact.params) / exact.bse).to_numpy().max() < 0.3
    np.testing.assert_allclose(fast.bse, exact.bse, rtol=0.15)
    np.testing.assert_allclose(fast.group_sd["g"], exact.group_sd["g"], rtol=0.07)
    np.testing.assert_allclose(fast.variance_draws.std(), exact.variance_draws.std(), rtol=0.35, atol=1e-12)


@pytest.mark.parametrize("cov_type", ["sandwich", "robust", "cluster", "slba", "slqr"])
def test_every_correction_agrees_with_mcmc(cov_type):
    model = bqreg.quantreg("grouped ~ x + z", simulate(2000), [0.5, 0.9])
    options = {"seed": 0, "cov_type": cov_type, "groups": "g" if cov_type == "cluster" else None}
    fast, exact = model.fit("vb", **options), model.fit(**options)
    np.testing.assert_allclose(fast.bse, exact.bse, rtol=0.15)
    assert (abs(fast.params - exact.params) / exact.bse).to_numpy().max() < 0.1


@quiet
@settings(derandomize=True, deadline=None, max_examples=25)
@given(
    st.sampled_from(["z", "s(x, basis='cosine')", "shared(s(x)) + (1 | g)", "x + (1 + z | g)"]),
    st.sampled_from([0.02, 0.5, [0.1, 0.9]]),
    st.sampled_from([1e-9, -1.0, 1e12]),
    st.integers(0, 1000),
)
def test_the_bound_never_falls_and_units_change_only_units(terms, tau, unit, seed):
    data = simulate(120, seed)
    base = bqreg.quantreg(f"grouped ~ {terms}", data, tau).fit("vb", seed=0, draws=100)
    levels = tau if unit > 0 else (1 - np.array(tau)).tolist()
    other = bqreg.quantreg(f"grouped ~ {terms}", data.assign(grouped=data.grouped * unit), levels)
    other = other.fit("vb", seed=0, draws=100)
    assert len(base.lower_bound) > 1 and (np.diff(base.lower_bound) >= 0).all()
    shift = 120 * np.size(tau) * np.log(abs(unit))
    assert other.lower_bound.iloc[-1] + shift == pytest.approx(base.lower_bound.iloc[-1], abs=0.3)
    found = np.sort(other.predict().to_numpy().reshape(120, -1) / unit)
    np.testing.assert_allclose(found, base.predict().to_numpy().reshape(120, -1), atol=0.03)


@quiet
@pytest.mark.parametrize("terms", ["x", "s(x)", "x + (1 | g)"])
def test_a_perfect_fit_and_a_huge_outlier(terms):
    data = simulate().assign(y=lambda d: 1 + 2 * d.x)
    np.testing.assert_allclose(
        bqreg.quantreg(f"y ~ {terms}", data).fit("vb", seed=0).predict(), data.y, atol=1e-6
    )
    data["y"] += 0.1 * data.z
    fits = [
        bqreg.quantreg(f"y ~ {terms}", data.assign(y=np.r_[outlier, data.y[1:]])).fit("vb", seed=0)
        for outlier in (5, 1e12)
    ]
    np.testing.assert_allclose(fits[1].predict(), fits[0].predict(), atol=0.02)
    assert "stopped" not in str(fits[1].summary())


def test_stopping_short_is_reported(monkeypatch):
    monkeypatch.setattr(ascent, "MAX_ITERATIONS", 1)
    with pytest.warns(bqreg.BqregWarning, match="before its lower bound had converged"):
        bqreg.quantreg("grouped ~ s(x) + (1 | g)", simulate(), 0.9).fit("vb", seed=0)


def test_what_it_cannot_honour_is_refused():
    with pytest.raises(bqreg.BqregError, match="no warm-up"):
        bqreg.quantreg("y ~ z", simulate()).fit("vb", warmup=100)
    with pytest.raises(bqreg.BqregError, match="Horseshoe"):
        bqreg.quantreg("y ~ x + z", simulate(), prior=priors.Horseshoe()).fit("vb")


def test_the_result_is_saved_with_its_bound(tmp_path):
    result = bqreg.quantreg("y ~ z + s(x)", simulate(), [0.3, 0.7]).fit("vb", seed=0, draws=50)
    result.save(tmp_path / "fit.bqreg")
    loaded = bqreg.load(tmp_path / "fit.bqreg")
    assert loaded.method == "vb"
    pd.testing.assert_series_equal(loaded.lower_bound, result.lower_bound)
