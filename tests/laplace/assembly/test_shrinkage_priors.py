"""Shrinkage priors, from the formula to the result."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bqreg
from benchmarks.models.shrinkage import measure, sparse_sample
from bqreg import BqregError, priors

KINDS = [priors.Lasso, priors.AdaptiveLasso, priors.Horseshoe, priors.SpikeSlab]

pytestmark = pytest.mark.filterwarnings("ignore:The chains may not have converged")


def fit(formula, data, prior, tau=0.5, draws=200, **model):
    return bqreg.quantreg(formula, data, tau, prior=prior, **model).fit(
        seed=0, draws=draws, chains=2, n_jobs=1
    )


@pytest.fixture(scope="module")
def narrow():
    return sparse_sample(np.random.default_rng(1), n=200, p=20)


@pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
def test_the_lasso_does_not_overshrink_in_a_tail():
    """Over ten data sets the error is 0.9, and 1.15 if the pilot's residuals are taken to be normal."""
    errors = []
    for seed in range(4):
        data, formula, truth = sparse_sample(np.random.default_rng(seed))
        model = bqreg.quantreg(formula, data, 0.9, prior=priors.Lasso())
        errors.append(measure(model.fit(draws=200, chains=1, seed=seed), truth)["error"])
    assert np.mean(errors) < 1.15


@pytest.mark.filterwarnings("ignore:Few rows lie beyond")
def test_five_effects_are_found_among_more_columns_than_rows():
    data, formula, truth = sparse_sample(np.random.default_rng(0))
    weak, horseshoe, spike = (
        measure(fit(formula, data, prior), truth)
        for prior in (priors.Normal(0, 10), priors.Horseshoe(), priors.SpikeSlab())
    )
    assert horseshoe["error"] < weak["error"] / 2
    assert (spike["effects selected"], spike["nulls selected"]) == (5, 0)
    for found in (horseshoe, spike):
        assert found["largest null"] < 0.15
        assert found["effects covered, %"] >= 80


@pytest.mark.parametrize("kind", KINDS)
def test_units_change_nothing_but_the_units(narrow, kind):
    data, formula, truth = narrow
    result = fit(formula, data, kind())
    changed = fit(formula, data.assign(y=1024 * data["y"], x0=data["x0"] / 64, x1=data["x1"] * 4096), kind())
    units = 1024 * np.array([1, 64, 1 / 4096, *np.ones(18)])
    assert_allclose(changed.params / units, result.params, atol=1e-6)
    assert measure(result, truth)["error"] < measure(fit(formula, data, None), truth)["error"]


def test_a_fixed_scale_is_in_response_units_per_standard_deviation():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": 50 * rng.normal(size=40), "x": 10 * rng.normal(size=40)})
    draws = fit("y ~ x", data, priors.Lasso(scale=0.2), draws=2000).posterior["x"]
    assert draws.abs().mean() * data["x"].std(ddof=0) == pytest.approx(0.2, rel=0.1)
    result = fit("y ~ x", data, priors.SpikeSlab(scale=0.2, inclusion=0.3), draws=2000)
    assert result.inclusion_probabilities["x"] == pytest.approx(0.3, abs=0.04)


def test_levels_select_on_their_own_and_other_terms_keep_their_priors(tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(size=(1500, 4)), columns=["kept", "spread", "a", "b"])
    data["y"] = (0.2 + 3 * data["spread"]) * rng.normal(size=1500)
    prior = dict.fromkeys(["spread", "a", "b"], priors.SpikeSlab()) | {"Intercept": priors.Normal(0, 5)}
    result = fit("y ~ kept + spread + a + b", data, prior, [0.5, 0.9])
    chances = result.inclusion_probabilities
    assert list(chances.index) == ["spread", "a", "b"]
    assert (chances > 0.5).to_numpy().tolist() == [[False, True], [False, False], [False, False]]
    assert (result.posterior[0.5, "kept"] != 0).all()
    assert list(result.variance_params.index) == ["scale", "inclusion(SpikeSlab)"]
    result.save(tmp_path / "fit.bqreg")
    assert bqreg.load(tmp_path / "fit.bqreg").inclusion_probabilities.equals(chances)


def test_sharing_across_many_levels_does_not_let_noise_in():
    data, formula, truth = sparse_sample(np.random.default_rng(2), n=150, p=40)
    shared = f"y ~ shared({formula.removeprefix('y ~ ')})"
    chances = fit(shared, data, priors.SpikeSlab(), np.arange(1, 10) / 10).inclusion_probabilities[0.5]
    assert ((chances > 0.5) == (truth != 0)).all()
    assert chances[truth == 0].mean() < 0.03


@pytest.mark.parametrize("left", ["y", "censored(cut, lower=-1)", "binary(y > 0)", "count(events)"])
def test_selection_combines_with_each_response_and_with_groups(left):
    rng = np.random.default_rng(0)
    data, formula, truth = sparse_sample(rng, n=400, p=30)
    data["g"] = np.arange(400) % 20
    data["y"] += rng.normal(size=20)[data["g"]]
    data = data.assign(cut=data["y"].clip(lower=-1), events=rng.poisson(np.exp(1 + data["y"] / 4)))
    result = fit(f"{left}{formula[1:]} + (1 | g)", data, priors.SpikeSlab())
    assert (result.inclusion_probabilities[truth != 0] > 0.9).all()
    assert result.inclusion_probabilities[truth == 0].mean() < 0.2


def test_a_constraint_is_kept_and_copies_of_a_column_are_allowed(narrow):
    data = narrow[0].assign(copy=narrow[0]["x0"])
    line = {"x4": [[1, -1], [1, 0], [1, 1]]}
    result = fit("y ~ x0 + copy + x4", data, priors.Lasso(), [0.25, 0.5, 0.75], constraints=line)
    assert result.params.loc["x4"] @ [1, -2, 1] == pytest.approx(0, abs=1e-9)
    assert result.params.loc[["x0", "copy"], 0.5].sum() == pytest.approx(2, abs=0.6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: priors.Horseshoe(scale=0), "Horseshoe's scale"),
        (lambda data: priors.SpikeSlab(inclusion=1), "inclusion"),
        (lambda data: fit("y ~ x0", data, {"Intercept": priors.Lasso()}), "intercept"),
        (lambda data: fit("y ~ s(x0)", data, {"s(x0)": priors.Lasso()}), "HalfT"),
        (lambda data: fit("y ~ x0", data, priors.Lasso()).inclusion_probabilities, "SpikeSlab"),
        (lambda data: bqreg.quantreg("y ~ x0", data, prior=priors.Lasso()).fit("vb"), "Lasso"),
        (lambda data: bqreg.quantreg("y ~ x0", data, prior=priors.Lasso()).fit(cov_type="slba"), "slba"),
        (lambda data: fit("y ~ x0", data, priors.Lasso(), likelihood="empirical"), "Lasso"),
        (lambda data: fit("cbind(y, x1) ~ x0", data, priors.Lasso()), "Lasso"),
    ],
)
def test_refusals(narrow, call, message):
    with pytest.raises(BqregError, match=message):
        call(narrow[0])
