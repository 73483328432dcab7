"""Quantiles in a new group, and calibration on the rows that a mixed model has fitted."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bqreg
from bqreg.errors import BqregError, DataWarning

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.errors.ConvergenceWarning")
QUICK = {"seed": 0, "draws": 200, "chains": 2}
NEW = pd.DataFrame({"x": [0.0, 1.0, 2.0]})


def panel(groups=500, size=8, slope_sd=0.0, seed=0):
    """y = x + 2u + e, with standard normal u and e, and perhaps a random slope."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    x, (u, slope) = rng.uniform(0, 2, len(g)), rng.normal(size=(2, groups))
    return pd.DataFrame(
        {"g": g, "x": x, "y": x + 2 * u[g] + slope_sd * slope[g] * x + rng.normal(size=len(g))}
    )


@pytest.mark.parametrize("tau", [[0.9], [0.1, 0.9], [0.05, 0.5, 0.8]])
@pytest.mark.parametrize(
    ("effects", "slope_sd"), [("(1 | g)", 0), ("shared(1 | g)", 0), ("(1 + x | g)", 1.5)]
)
def test_marginal_quantiles_are_those_of_the_outcome_over_all_groups(tau, effects, slope_sd):
    result = bqreg.quantreg(f"y ~ x + {effects}", panel(slope_sd=slope_sd), tau).fit(method="vb", seed=0)
    x = NEW[["x"]].to_numpy()
    sd = np.sqrt(5 + (slope_sd * x) ** 2)
    # 500 groups give a tail quantile to about 0.08 of that sd, and the population's is off by 0.7 of it.
    assert_allclose((result.predict(NEW, marginal=True) - x) / sd, [stats.norm.ppf(tau)] * 3, atol=0.22)


def test_marginal_quantiles_agree_with_the_other_predictions_of_a_new_group():
    data = panel(60)
    result = bqreg.quantreg("y ~ x + (1 | g)", data, [0.1, 0.9]).fit(method="vb", seed=0)
    marginal, unseen = result.predict(data, marginal=True), data.assign(g=-1)
    assert_allclose(result.predict(marginal=True), marginal)
    assert_allclose(result.predict_interval(unseen, alpha=0.2), marginal)
    assert result.exceedances(unseen)["observed"].tolist() == marginal.lt(data["y"], axis=0).sum().tolist()
    residuals = data[["y"]].to_numpy() - marginal
    assert_allclose(result.score(unseen), (residuals * ([0.1, 0.9] - (residuals < 0))).mean())
    with pytest.raises(BqregError, match="pass one"):
        result.predict(data, population=True, marginal=True)
    plain = bqreg.quantreg("y ~ x", data).fit(**QUICK)
    assert plain.predict(NEW, marginal=True).equals(plain.predict(NEW))


def test_intervals_of_marginal_quantiles_cover():
    truth, covered = 1 + np.sqrt(5) * stats.norm.ppf(0.9), []
    for seed in range(40):
        result = bqreg.quantreg("y ~ x + (1 | g)", panel(40, seed=seed), 0.9).fit(method="vb", **QUICK)
        covered.append(result.get_prediction({"x": [1]}, marginal=True).conf_int(0.2).iloc[0] - truth)
    assert 0.6 <= (np.prod(covered, axis=1) < 0).mean() <= 0.95


@pytest.mark.parametrize("tau", [[0.8], [0.6, 0.8]])
@pytest.mark.parametrize("left", ["censored(pmax(y, 0), lower=0)", "count(events)", "binary(y > 1)"])
def test_other_responses_have_marginal_quantiles_too(left, tau):
    data = panel(200)
    data["events"] = np.random.default_rng(0).poisson(np.exp(2 + data["y"] / 4))
    result = bqreg.quantreg(f"{left} ~ x + (1 | g)", data, tau).fit(**QUICK)
    latent = result.predict(data, marginal=True, latent=True)[0.8]
    if left.startswith("binary"):
        grid = pd.DataFrame({"x": np.linspace(-6, 6, 50), "g": -1})
        assert result.predict(grid, marginal=True)[0.8].eq(result.predict_proba(grid) > 0.2).all()
    else:
        outcome = data["events"] + 0.5 if left.startswith("count") else data["y"]
        assert (outcome <= latent).mean() == pytest.approx(0.8, abs=0.03)


def test_cross_validation_by_group_scores_marginal_quantiles():
    options = {"groups": "g", "folds": 3, "method": "vb", "seed": 0}
    summary = bqreg.cross_validate("y ~ x + (1 | g)", panel(300), [0.1, 0.9], **options).summary()
    assert_allclose(summary["share_below"], [0.1, 0.9], atol=0.025)


@pytest.mark.parametrize(("groups", "size"), [(400, 4), (5, 300)])
@pytest.mark.parametrize("method", ["auto", "vb"])
def test_a_correct_mixed_model_raises_no_alarm_on_its_own_rows(groups, size, method):
    data = panel(groups, size)
    result = bqreg.quantreg("y ~ x + (1 | g)", data, [0.05, 0.9]).fit(method=method, **QUICK)
    assert result.exceedances()["d"].abs().max() < 1
    assert_allclose(result.exceedances(data.sample(frac=1, random_state=0)), result.exceedances())


def test_a_wrong_mixed_model_still_raises_one():
    data = panel(400, 4).eval("y = y + 3 * (x - 1) ** 2")
    result = bqreg.quantreg("y ~ x + (1 | g)", data, 0.9).fit(**QUICK)
    assert result.exceedances(by=data["x"].between(0.5, 1.5))["d"].abs().min() > 4


def test_a_result_without_raw_draws_says_that_its_rows_mislead(request):
    result = bqreg.load(request.config.rootpath / "tests/fixtures/saved/v1/smooth_and_groups.bqreg")
    with pytest.warns(DataWarning, match="pulls its group's effect"):
        result.exceedances()


def test_a_single_index_beside_group_effects_is_saved_and_calibrated(tmp_path):
    data = panel(100, 6).assign(z=np.random.default_rng(1).random(600))
    bqreg.quantreg("y ~ si(x, z) + (1 | g)", data, 0.1).fit(**QUICK).save(tmp_path / "file")
    assert bqreg.load(tmp_path / "file").exceedances()["d"].abs().item() < 1.5
