"""The jackknife for slopes beside the effects of short groups."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bqreg
from bqreg import priors
from bqreg.laplace.correction.jackknife import fold_shares

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
Z = stats.norm.ppf(0.9)
QUICK = {"method": "vb", "seed": 0, "draws": 100}


def panel(groups, rows, seed=0):
    """The slope of x at the level 0.9 is 1 + Z/2, and at 0.1 it is 1 - Z/2."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), rows)
    x, z = rng.uniform(0, 2, (2, len(g)))
    y = rng.normal(size=groups)[g] + x + (0.5 + 0.5 * x) * rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "x": x, "z": z, "y": y})


def warns(result):
    return any("short groups" in caution.message for caution in result.cautions)


@pytest.mark.parametrize("terms", ["x + (1 | g)", "x + shared(1 | g)", "x + s(z) + (1 | g)"])
def test_ten_rows_a_group_leave_little_bias_in_estimates_or_predictions(terms):
    result = bqreg.quantreg(f"y ~ {terms}", panel(3000, 10), [0.1, 0.9]).fit(**QUICK)
    raw = np.ptp(result.posterior.xs("x", axis=1, level="term").mean())
    assert raw < Z - 0.1
    assert np.ptp(result.params.loc["x"]) == pytest.approx(Z, abs=0.07)
    predicted = result.predict({"x": [0.5, 1.5], "z": [1, 1], "g": [7, 7]})
    np.testing.assert_allclose(predicted.diff().iloc[1], result.params.loc["x"])


def test_three_rows_a_group_get_a_warning_that_names_the_slope_and_level():
    result = bqreg.quantreg("y ~ x + z + (1 | g)", panel(2000, 3), [0.5, 0.9]).fit(**QUICK)
    assert any("leave x biased towards the median's slope at tau=0.9" in c.message for c in result.cautions)


def test_intervals_allow_for_the_noise_of_the_correction():
    fits = [bqreg.quantreg("y ~ x + (1 | g)", panel(100, 10, seed), 0.9).fit(**QUICK) for seed in range(60)]
    errors = np.array([(result.params["x"] - 1 - Z / 2) / result.bse["x"] for result in fits])
    assert abs(errors.mean()) < 0.4
    assert 0.7 < errors.std() < 1.15
    assert not any(map(warns, fits))


def test_the_raw_posterior_and_long_groups_are_left_alone():
    short = bqreg.quantreg("y ~ x + (1 | g)", panel(300, 5), 0.9).fit(cov_type="posterior", **QUICK)
    long = bqreg.quantreg("y ~ x + (1 | g)", panel(10, 300), 0.9).fit(**QUICK)
    for result in (short, long):
        np.testing.assert_allclose(result.params, result.posterior.mean())


def test_a_tight_prior_is_not_taken_for_bias():
    model = bqreg.quantreg("y ~ x + (1 | g)", panel(400, 5), 0.9, prior={"x": priors.Normal(0.5, 0.005)})
    result = model.fit(**QUICK)
    assert result.params["x"] == pytest.approx(result.posterior["x"].mean(), abs=0.005)


def test_the_order_of_rows_and_the_coding_of_the_intercept_change_nothing():
    data = panel(300, 7).assign(half=lambda d: np.where(d["z"] > 1, "a", "b"))
    usual = bqreg.quantreg("y ~ half + x + (1 | g)", data, 0.9).fit(**QUICK)
    other = bqreg.quantreg("y ~ 0 + half + x + (1 | g)", data.iloc[::-1], 0.9).fit(**QUICK)
    np.testing.assert_allclose(other.predict(data), usual.predict(data), atol=0.02)


@pytest.mark.parametrize("response", ["censored(top, upper=5)", "count(k)"])
def test_other_responses_are_corrected_outwards(response):
    data = panel(250, 5).assign(
        top=lambda d: d["y"].clip(upper=5), k=lambda d: np.exp(2 + d["y"] / 3).round()
    )
    result = bqreg.quantreg(f"{response} ~ x + (1 | g)", data, 0.85).fit(seed=0, draws=100, chains=2)
    assert 0.3 < (result.params["x"] - result.posterior["x"].mean()) / result.bse["x"] < 3


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 10**6), st.booleans())
def test_every_observation_is_left_out_of_one_fold_and_groups_are_dealt_evenly(seed, weighted):
    rng = np.random.default_rng(seed)
    groups, copies = rng.integers(0, 8, 60), rng.integers(1, 9, 60) * 1.0 if weighted else np.ones(60)
    left_out = (1 - fold_shares(groups, *rng.normal(size=(2, 60)), copies)) * copies
    np.testing.assert_allclose(left_out.sum(axis=0), copies)
    assert np.ptp([np.bincount(groups, fold) for fold in left_out], axis=0).max() <= 1 + 1e-9


def test_levels_that_a_tight_prior_ties_stay_tied():
    model = bqreg.quantreg(
        "y ~ x + (1 | g)", panel(400, 4), [0.5, 0.9], prior={"x": priors.Differences(0.001)}
    )
    result = model.fit(**QUICK)
    assert np.ptp(result.params.loc["x"]) < 0.005
    assert 1 < result.params.loc["x", 0.5] < 1 + Z / 2


@pytest.mark.parametrize("terms", ["x + (1 | g)", "x | g"])
def test_effects_follow_the_slopes_so_that_predictions_do_not_suffer(terms):
    """A covariate that varies mostly between groups would carry each fit far off as its slope changed."""
    data = panel(300, 12)
    data["x"] += 10 * np.random.default_rng(1).normal(size=300)[data["g"]]
    fitted, held_out = data[::2], data[1::2]
    model = bqreg.quantreg(f"y ~ {terms}", fitted, 0.9)
    default, raw = (model.fit(cov_type=cov_type, **QUICK) for cov_type in (None, "posterior"))
    assert default.inference["bias_correction"].item() > 0
    assert default.score(held_out) < 1.04 * raw.score(held_out)
    assert np.mean(default.resid < 0) == pytest.approx(np.mean(raw.resid < 0), abs=0.02)


def test_a_trend_in_a_covariate_changes_no_error_beside_the_effects_of_years():
    data = panel(60, 12).assign(year=lambda d: d.index % 12)
    fits = [
        bqreg.quantreg("y ~ x | g + year", data.assign(x=data["x"] + trend * data["year"]), 0.9).fit(
            "vb", seed=0
        )
        for trend in (0, 5)
    ]
    assert fits[0].inference["bias_correction"].item() > 0
    assert fits[1].bse["x"] == pytest.approx(fits[0].bse["x"], rel=0.1)
