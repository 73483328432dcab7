"""Survival curves, and scores that allow for censoring."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bqreg
from bqreg.errors import BqregError
from bqreg.families.survival.censoring import kaplan_meier

LEVELS = [0.1, 0.3, 0.5, 0.7]
SHORT = {"seed": 0, "draws": 500, "chains": 2}


def patients(rows, seed):
    """Those with a large x live longer, but are followed for less time."""
    rng = np.random.default_rng(seed)
    x = rng.integers(2, size=rows)
    life, follow_up = rng.exponential(1 + x), rng.exponential(6 - 4 * x)
    return pd.DataFrame(
        {"x": x, "life": life, "time": np.minimum(life, follow_up), "event": life <= follow_up}
    )


@pytest.fixture(scope="module")
def result():
    return bqreg.quantreg("Surv(log(time), event) ~ x", patients(3000, 0), LEVELS).fit(seed=0)


def test_rounded_times_are_ties_but_censored_rows_are_not(result):
    assert "ties" not in str(result.summary())
    data = patients(3000, 0).assign(time=lambda d: np.ceil(2 * d.time), z=np.linspace(0, 1, 3000))
    with pytest.warns(bqreg.errors.TiesWarning):
        bqreg.quantreg("Surv(time, event) ~ x + s(z, k=5)", data, 0.3).fit("vb", seed=0)


def test_kaplan_meier_is_scipys():
    data = patients(200, 0).round(1)
    curve = kaplan_meier(data.time.to_numpy(), data.event.to_numpy(float), np.ones(200))
    expected = stats.ecdf(stats.CensoredData.right_censored(data.time, ~data.event)).sf
    assert_allclose(curve.survival, expected.evaluate(curve.times))


def test_curves_hold_the_truth_and_extrapolate_nothing(result):
    table = result.survival_function([0.01, 0.5, 1, 30], {"x": [0, 1, None]}, 0.01, original_scale=True)
    truth = np.exp(-np.outer([1, 0.5], [0.01, 0.5, 1, 30])).ravel()
    known = table.loc[[0, 1]]
    assert ((known.lower <= truth) & (truth <= known.upper)).all()
    assert known["mean"].isna().tolist() == [True, False, False, True] * 2
    assert table.loc[2].isna().all(axis=None)
    assert_allclose(
        known["mean"].dropna(), 1 - result.cdf(np.log([0.5, 1]), {"x": [0, 1]}).to_numpy().ravel()
    )


def test_the_plot_sets_each_subsets_curve_against_its_own_steps(result):
    lines = result.plot_survival(by="x", original_scale=True).lines
    for steps, fitted in zip(lines[:2], lines[2:4], strict=True):
        assert np.nanmax(np.abs(np.interp(fitted.get_xdata(), *steps.get_data()) - fitted.get_ydata())) < 0.03
    assert len(result.plot_survival({"x": [0, 1]}).collections) == 2
    assert len(result.plot_quantiles("x").collections[1].get_offsets()) == (~patients(3000, 0).event).sum()


def test_curves_need_several_levels():
    with pytest.raises(BqregError, match="two or more levels"):
        bqreg.quantreg("Surv(time, event) ~ x", patients(200, 0)).fit("vb", seed=0).survival_function(1)


def test_scores_estimate_those_of_the_uncensored_times(result):
    new = patients(40_000, 1)
    whole = new.assign(time=new.life, event=True)
    rival = bqreg.quantreg("Surv(log(time), event) ~ x", patients(500, 3).assign(event=True), LEVELS).fit(
        **SHORT
    )
    assert_allclose(*(rival.score(rows) - result.score(rows) for rows in (new, whole)), atol=0.003)
    # The part of the loss that all models share is right if the censoring does not depend on x.
    assert_allclose(*(result.score(rows[rows.x == 0]) for rows in (new, whole)), rtol=0.02)
    observed = [result.exceedances(rows, by="x")["observed"] / 20_000 for rows in (new, whole)]
    assert_allclose(*observed, atol=0.01)


def test_cross_validation_prefers_the_right_model_and_is_calibrated():
    data = patients(1000, 2)
    fits = [
        bqreg.cross_validate(
            f"Surv(log(time), event) ~ {terms}", data, [0.3, 0.5], folds=3, method="vb", n_jobs=1
        )
        for terms in ("x", "1")
    ]
    assert (fits[0].score < fits[1].score).all()
    assert_allclose(fits[0].summary()["share_below"], [0.3, 0.5], atol=0.02)
    assert_allclose(bqreg.compare(*fits)["coverage"], 0.2, atol=0.03)
