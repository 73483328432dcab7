"""Survival fits against Kaplan and Meier, against quantreg's crq, and against known truths."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bqreg
from bqreg.errors import BqregError, DataError, FewRowsWarning, FormulaError, IdentificationWarning
from bqreg.families.survival.redistribution import Redistribution

PEERS = Path(__file__).parents[2] / "fixtures" / "peers"
SHORT = {"seed": 0, "draws": 500, "chains": 2}


def patients(rows=600, seed=0, end=1.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(0, 2, rows), "arm": rng.choice(["a", "b"], rows)})
    life = 1 + data.x + (1 + data.x / 2) * rng.normal(size=rows) / 2
    follow_up = end + 1 + 0.6 * data.x + rng.normal(size=rows)
    return data.assign(life=life, time=np.minimum(life, follow_up), event=life <= follow_up)


def test_without_covariates_it_is_kaplan_and_meier():
    peer, gbsg = pd.read_csv(PEERS / "gbsg_survfit.csv"), bqreg.datasets.load("gbsg")
    result = bqreg.quantreg("Surv(rfstime, status) ~ 1", gbsg, peer.tau).fit(seed=0)
    se = (peer.upper - peer.lower).to_numpy() / 3.92
    assert (np.abs(result.params.iloc[0].to_numpy() - peer["quantile"]) < se / 4).all()
    errors = (result.conf_int().to_numpy() - peer[["lower", "upper"]].to_numpy()) / se[:, None]
    # Above the median the events lie up to 1.5 standard errors apart, and the limit falls on one of three.
    assert -1 < errors[-1, 1] < 3
    assert (np.abs(errors.ravel()[:-1]) < 1).all()


def test_it_agrees_with_crq():
    peer = pd.read_csv(PEERS / "uis_crq.csv")
    formula = "Surv(log(TIME), CENSOR) ~ ND1 + ND2 + IV3 + TREAT + FRAC + RACE + AGE*SITE"
    table = bqreg.quantreg(formula, pd.read_csv(PEERS / "uis.csv"), [0.25, 0.5, 0.75]).fit(seed=0).tidy()
    ours = table[table.component == "coefficients"]
    assert (np.abs(ours["mean"] - peer.estimate) < np.minimum(ours.se, peer.se) / 2).all()


def test_the_variance_of_one_quantile_is_greenwoods():
    life, follow_up = np.random.default_rng(0).exponential([[1.0], [0.7]], (2, 40_000))
    data = {"time": np.minimum(life, follow_up), "event": life <= follow_up}
    result = bqreg.quantreg("Surv(time, event) ~ 1", data).fit(**SHORT)
    # With unit hazard, the variance of the median is that of the cumulative hazard there.
    rate = 1 + 1 / 0.7
    assert result.bse.item() == pytest.approx(np.sqrt((2**rate - 1) / rate / 40_000), rel=0.15)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(0.15, 0.55), st.sampled_from([1, 9]))
def test_the_weights_are_kaplan_and_meiers_with_and_without_ties(seed, tau, digits):
    data = patients(2000, seed).round(digits)
    grid = Redistribution(bqreg.quantreg("Surv(time, event) ~ 1", data)._spec)
    curve = stats.ecdf(stats.CensoredData.right_censored(data.time, ~data.event)).cdf
    crossing = np.minimum(curve.evaluate(data.time[~data.event]), tau)
    assert_allclose(grid.at(tau).shares[grid.censored], (tau - crossing) / (1 - crossing), atol=0.04)


def test_with_no_row_censored_it_is_the_plain_fit():
    data = patients().assign(event=1)
    survival, plain = (
        bqreg.quantreg(f"{left} ~ x", data, [0.1, 0.5]).fit(**SHORT) for left in ("Surv(life, event)", "life")
    )
    assert_array_equal(survival.draws, plain.draws)
    assert_array_equal(survival.score(data), plain.score(data))


@pytest.mark.filterwarnings("ignore::bqreg.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x", {}),
        ("x", {"method": "gibbs"}),
        ("x", {"method": "vb", "groups": "g"}),
        ("x", {"time": "order"}),
        ("x + shared(arm) + s(z, k=6)", {}),
        ("x + (1 | g)", {}),
    ],
)
def test_it_recovers_the_quantiles_under_heavy_censoring(terms, options):
    data = patients(1500, end=0.4).assign(
        g=np.arange(1500) % 30, order=np.arange(1500), z=np.sin(np.arange(1500))
    )
    assert 0.45 < 1 - data.event.mean() < 0.55
    result = bqreg.quantreg(f"Surv(time, event) ~ {terms}", data, [0.25, 0.6]).fit(**SHORT, **options)
    truth = 1 + stats.norm.ppf([0.25, 0.6]) / 4
    assert (np.abs(result.params.loc["x"] - truth) < 3 * result.bse.loc["x"]).all()
    assert result.bse.loc["x"].between(0.03, 0.1).all()


@pytest.mark.parametrize(
    "left",
    [
        "Surv(time, 1 * event)",
        "Surv(time, event + 1)",
        "Surv(time=time, event=state == 'dead')",
        "survival::Surv(time, event)",
    ],
)
def test_every_coding_of_events_gives_the_same_fit(left):
    data = patients(200).assign(state=lambda d: np.where(d.event, "dead", "alive"))
    fits = [
        bqreg.quantreg(f"{spelling} ~ x", data).fit("vb", seed=0).params
        for spelling in (left, "Surv(time, event)")
    ]
    assert_array_equal(*fits)


def test_the_units_of_time_an_offset_and_repeated_rows_change_nothing():
    data = patients().assign(copies=lambda d: 1 + np.arange(len(d)) % 2)
    repeated = data.loc[data.index.repeat(data.copies)]
    base = bqreg.quantreg("Surv(time, event) ~ x", repeated).fit(**SHORT)
    other = bqreg.quantreg("Surv(I(1e6 * time), event) ~ x + offset(1e6 * x)", data, weights="copies").fit(
        **SHORT
    )
    assert_allclose(other.params / 1e6 + [0, 1], base.params, atol=0.3 * base.bse.min())
    assert_allclose(other.bse / 1e6, base.bse, rtol=0.15)


@pytest.mark.parametrize(
    ("left", "error", "message"),
    [
        ("Surv(time, code)", DataError, r"holds 0, 1, 2\. Say which value is the event"),
        ("Surv(time, arm)", DataError, "as in arm == 'b'"),
        ("Surv(time, 0 * code)", DataError, "no events"),
        ("Surv(time)", FormulaError, r"Write Surv\(time, event\)"),
        ("Surv(life, time, event)", FormulaError, "no delayed entry"),
    ],
)
def test_bad_responses_are_refused(left, error, message):
    with pytest.raises(error, match=message):
        bqreg.quantreg(f"{left} ~ x", patients(90).assign(code=np.arange(90) % 3))


def test_a_dot_leaves_out_the_time_and_the_event():
    data = patients().drop(columns="life")
    assert list(bqreg.quantreg("Surv(time, event) ~ .", data).fit("vb", seed=0).params.index) == [
        "Intercept",
        "x",
        "arm[T.b]",
    ]
    with pytest.raises(FormulaError, match="also on the right"):
        bqreg.quantreg("Surv(time, event) ~ event", data)


def test_a_level_beyond_the_follow_up_is_nan_and_the_warning_names_the_highest():
    model = bqreg.quantreg("Surv(rfstime, status) ~ 1", bqreg.datasets.load("gbsg"), [0.25, 0.75])
    with pytest.warns(
        IdentificationWarning, match=r"tau=0\.75.*highest level that can be estimated is about 0\.6[3-6]"
    ):
        result = model.fit(**SHORT)
    for table in (result.params, result.bse, result.predict(), result.conf_int().T.droplevel(1, axis=1)):
        assert table[0.75].isna().all()
        assert table[0.25].notna().all()
    assert result.contrast("Intercept")["mean"].isna().tolist() == [False, True]


@pytest.mark.parametrize("short_arm", ["a", "b"])
def test_an_arm_whose_follow_up_ends_early_leaves_the_other_alone(short_arm):
    data = patients(1000, end=9).assign(life=lambda d: d.life - d.x)
    data["event"] = (data.arm != short_arm) | (data.life < 1)
    data["time"] = data.life.where(data.event, 1.0)
    with pytest.warns(IdentificationWarning, match=r"in the rows that determine.*about 0\.[56]"):
        result = bqreg.quantreg("Surv(time, event) ~ x + arm", data, 0.8).fit(**SHORT)
    alone = bqreg.quantreg("time ~ x", data[data.arm != short_arm], 0.8).fit(**SHORT)
    predicted = result.predict()
    assert predicted.isna().equals(data.arm == short_arm)
    assert_allclose(predicted.dropna(), alone.predict(), atol=0.06)
    assert result.contrast("x").notna().all(axis=None)
    assert result.contrast("arm[T.b]").isna().all(axis=None)


def test_the_last_events_get_a_warning():
    with pytest.warns(FewRowsWarning, match="follow-up is about to end"):
        bqreg.quantreg("Surv(rfstime, status) ~ 1", bqreg.datasets.load("gbsg"), 0.58).fit(**SHORT)


def test_shrinkage_priors_are_refused():
    with pytest.raises(BqregError, match="Horseshoe"):
        bqreg.quantreg("Surv(time, event) ~ x", patients(), prior=bqreg.priors.Horseshoe())


@pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
def test_each_category_is_reached_as_far_as_its_own_kaplan_meier_curve():
    gbsg, levels = bqreg.datasets.load("gbsg"), np.arange(2, 9) / 10
    predicted = (
        bqreg.quantreg("Surv(rfstime, status) ~ C(grade)", gbsg, levels)
        .fit("vb", seed=0)
        .predict({"grade": [1, 2, 3]})
    )
    for (_, rows), quantiles in zip(gbsg.groupby("grade"), predicted.to_numpy(), strict=True):
        highest = stats.ecdf(
            stats.CensoredData.right_censored(rows.rfstime, rows.status == 0)
        ).cdf.probabilities[-1]
        assert np.isnan(quantiles[levels > highest]).all()
        assert (quantiles[levels < highest - 0.1] < rows.rfstime.max()).all()


@pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(0.015, 0.2))
def test_no_level_past_a_common_end_of_follow_up_gets_a_number(seed, past):
    rng = np.random.default_rng(seed)
    x = rng.integers(2, size=600)
    life = np.exp(1 + 0.7 * x + rng.normal(size=600))
    data, tau = {"x": x, "time": np.minimum(life, 4), "event": life <= 4}, np.mean(life[x == 0] <= 4) + past
    assert bqreg.quantreg("Surv(time, event) ~ x", data, tau).fit("vb", seed=0).predict().isna().all()


def test_a_smooth_that_passes_the_end_of_follow_up_gets_a_warning():
    data = patients(1000).assign(time=lambda d: d.life.clip(upper=2.3), event=lambda d: d.life < 2.3)
    with pytest.warns(bqreg.errors.ExtrapolationWarning, match="beyond the longest follow-up"):
        bqreg.quantreg("Surv(time, event) ~ s(x)", data).fit("vb", seed=0)
