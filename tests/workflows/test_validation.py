from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import bqreg
from bqreg.workflows import compare, cross_validate

LEVELS = [0.1, 0.5, 0.9]


def simulate(n, seed=0):
    generator = np.random.default_rng(seed)
    x, noise, error = generator.normal(size=(3, n))
    return pd.DataFrame({"y": 2 * x + error, "x": x, "noise": noise, "unit": np.arange(n) // 10})


@pytest.fixture
def data():
    return simulate(400)


def test_the_loss_of_the_true_model_is_that_of_the_true_quantiles():
    table = cross_validate("y ~ x", simulate(4000), LEVELS, seed=0).summary()
    normal = NormalDist()
    least = [normal.pdf(normal.inv_cdf(level)) for level in LEVELS]
    assert (abs(table["loss"] - least) < 3 * table["se"]).all()
    np.testing.assert_allclose(table["share_below"], LEVELS, atol=0.01)


def test_rows_are_predicted_by_a_fit_to_the_other_folds(data):
    data.index = data.index // 2
    validation = cross_validate("y ~ bs(x, df=5)", data, 0.5, folds=4, seed=0)
    assert validation.folds.value_counts().tolist() == [100] * 4
    held = (validation.folds == 2).to_numpy() & (data["x"].abs() < 1.5).to_numpy()
    by_hand = bqreg.quantreg("y ~ bs(x, df=5)", data[(validation.folds != 2).to_numpy()]).fit(seed=1)
    np.testing.assert_allclose(validation.predictions[held], by_hand.predict(data[held]), atol=0.02)
    np.testing.assert_allclose(validation.losses, abs(data["y"].to_numpy() - validation.predictions) / 2)
    assert validation.score == pytest.approx(validation.losses.mean())
    assert validation.summary()["se"].iloc[0] == pytest.approx(validation.losses.sem())


def test_nothing_is_learnt_from_a_held_out_row(data):
    formula, folds = "y ~ bs(x, df=5) + scale(noise)", np.arange(400) % 4
    before = cross_validate(formula, data, folds=folds, seed=0).predictions
    data.loc[0, ["y", "x", "noise"]] = 40.0, 4.0, 4.0
    after = cross_validate(formula, data, folds=folds, seed=0).predictions
    np.testing.assert_array_equal(before[4::4], after[4::4])
    assert (before[1::4] != after[1::4]).all()


def test_groups_are_held_out_whole_and_cluster_the_standard_error(data):
    data["y"] += np.repeat(np.random.default_rng(1).normal(scale=2, size=40), 10)
    full, empty = (cross_validate(formula, data, groups="unit", seed=0) for formula in ("y ~ x", "y ~ 1"))
    assert (full.folds.groupby(data["unit"]).nunique() == 1).all()
    peer = sm.OLS(empty.losses - full.losses, np.ones(400))
    peer = peer.fit(cov_type="cluster", cov_kwds={"groups": data["unit"]})
    row = compare(empty, full).loc["y ~ 1"]
    assert [row["difference"], row["se_difference"]] == pytest.approx([peer.params.iloc[0], peer.bse.iloc[0]])


def test_forward_folds_learn_only_from_the_past(data):
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["unit"], "D")
    data["y"] += 50 * (data["unit"] >= 30)
    data = data.sample(frac=1, random_state=0)
    validation = cross_validate("y ~ x", data, folds=3, time="day", seed=0)
    assert (validation.folds == data["unit"] // 10).all()
    assert (validation.predictions.isna() == (data["unit"] < 10)).all()
    assert (validation.predictions - 2 * data["x"]).abs().max() < 1.5


def test_a_category_absent_from_the_training_rows_is_left_out_of_every_models_score(data):
    data["kind"] = np.where(data.index == 7, "rare", np.where(data.index % 2, "odd", "even"))
    with pytest.warns(bqreg.BqregWarning) as caught:
        validation = cross_validate("y ~ x + kind", data, seed=0)
    assert any("1 of the held-out rows, starting with row 7" in str(w.message) for w in caught)
    assert validation.losses.index[validation.losses.isna()].tolist() == [7]
    plain = cross_validate("y ~ x", data, seed=0)
    with pytest.warns(bqreg.BqregWarning, match="other 399"):
        table = compare({"kind": validation, "plain": plain})
    assert table.loc["plain", "loss"] == pytest.approx(plain.losses.drop(7).mean())


def test_a_failed_fold_is_named_and_left_unscored(data):
    data["flag"] = 1.0 * (data.index == 0)
    with pytest.warns(bqreg.BqregWarning) as caught:
        validation = cross_validate("y ~ x + flag", data, folds=np.arange(400) % 4, seed=0)
    assert "1 of 4 folds failed" in str(caught[0].message)
    assert list(validation.failures) == [0]
    assert validation.nobs == 300


def test_frequency_weights_score_like_repeated_rows_and_sampling_weights_have_no_unit(data):
    data = data.assign(w=1 + data.index % 3, fold=data.index % 4)
    weighted = cross_validate("y ~ x", data, folds="fold", weights="w", seed=0)
    repeated = cross_validate("y ~ x", data.loc[data.index.repeat(data["w"])], folds="fold", seed=0)
    pd.testing.assert_frame_equal(weighted.summary(), repeated.summary(), rtol=0.01)
    small, large = (
        cross_validate("y ~ x", data, weights=data["w"] * unit, weight_type="sampling", seed=0).summary()
        for unit in (1 / 64, 64)  # powers of two round nothing, so the fits share their draws
    )
    pd.testing.assert_frame_equal(small, large, rtol=0.01)


def test_missing_values_are_not_scored_and_do_not_move_the_folds(data):
    whole = cross_validate("y ~ x", data)
    data.loc[[3, 5], ["y", "x"]] = [[np.nan, 1.0], [1.0, np.nan]]
    holed = cross_validate("y ~ x", data)
    assert holed.nobs == 398
    assert holed.folds.equals(whole.folds)


def test_compare_ranks_models_and_reports_coverage(data):
    models = {name: cross_validate(f"y ~ {name}", data, LEVELS, seed=0) for name in ("noise", "x")}
    table = compare(models)
    assert table.index.tolist() == ["x", "noise"]
    differences = (models["noise"].losses - models["x"].losses).mean(axis=1)
    assert table["difference"].tolist() == pytest.approx([0, differences.mean()])
    assert table["se_difference"].tolist() == pytest.approx([0, differences.sem()])
    low, high = models["x"].predictions[0.1], models["x"].predictions[0.9]
    expected = [data["y"].between(low, high).mean(), 0.8, (high - low).mean()]
    assert table.loc["x", ["coverage", "nominal", "width"]].tolist() == pytest.approx(expected)
    upper = compare(list(models.values()), tau=0.9).loc["y ~ x"]
    assert upper["loss"] == pytest.approx(models["x"].score[0.9])
    assert upper["coverage"] == pytest.approx((data["y"] <= high).mean())


def test_compare_scores_fitted_results_on_new_rows(data):
    fits = [bqreg.quantreg(formula, data, LEVELS).fit(seed=0) for formula in ("y ~ 1", "y ~ x")]
    new = simulate(300, seed=1)
    table = compare(*fits, data=new)
    assert table["loss"].tolist() == pytest.approx([fits[1].score(new).mean(), fits[0].score(new).mean()])
    assert compare(*fits, data=new, groups=np.arange(300)).to_numpy() == pytest.approx(table.to_numpy())
    with pytest.raises(bqreg.BqregError, match="data="):
        compare(*fits)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"formula": "I(2 * y) ~ x"}, "different responses"),
        ({"seed": 1}, "different folds"),
        ({"tau": 0.4}, "different levels"),
        ({"data": simulate(300)}, "different rows"),
        ({"weights": 1 + np.arange(400) % 2}, "different weights"),
    ],
)
def test_compare_refuses_losses_that_cannot_be_paired(data, change, message):
    call = {"formula": "y ~ x", "data": data, "folds": 2, "seed": 0}
    with pytest.raises(bqreg.BqregError, match=message):
        compare(cross_validate(**call), cross_validate(**call | change))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 2.5}, "whole number"),
        ({"folds": 41, "groups": "unit"}, "have 40"),
        ({"folds": 40, "time": "unit"}, "41 distinct times"),
        ({"folds": np.zeros(400)}, "one label"),
        ({"time": ["May", "June"] * 200}, "alphabetical"),
        ({"time": "unit", "groups": "unit"}, "time="),
        ({"formula": "cbind(y, noise) ~ x"}, "one response"),
        ({"formula": "y ~ C(unit)", "groups": "unit", "folds": 2}, "lack their category"),
        ({"method": "gibs"}, "Did you mean 'gibbs'"),
    ],
)
@pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
def test_bad_requests_are_refused(data, change, message):
    with pytest.raises(bqreg.BqregError, match=message):
        cross_validate(**{"formula": "y ~ x", "data": data, "seed": 0} | change)


def test_folds_keep_the_clusters_that_weigh_a_prior_whether_or_not_cov_type_is_spelt_out(rows):
    options = {"prior": bqreg.priors.Normal(0, 0.2), "groups": "g", "folds": 2, "seed": 0, "method": "vb"}
    table = rows.assign(g=rows.index // 4)
    usual, spelt = (
        bqreg.cross_validate("y ~ x", table, **options, **more) for more in ({}, {"cov_type": None})
    )
    assert usual.predictions.equals(spelt.predictions)
