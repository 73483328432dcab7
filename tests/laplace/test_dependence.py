"""Two-way clusters, serial dependence and survey designs, against their definitions and R's survey."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

import bqreg
from bqreg.dependence import Serial, Stratified, student_ratio
from bqreg.errors import BqregError, DataError, FewRowsWarning

PEERS = Path(__file__).parents[1] / "fixtures" / "peers"
SHORT = {"seed": 0, "draws": 500, "chains": 2}


def series(rows=6000, rho=0.7):
    noise = np.random.default_rng(0).normal(size=(2, rows)) * np.sqrt(1 - rho**2)
    x, error = signal.lfilter([1], [1, -rho], noise)
    return pd.DataFrame(
        {"x": x, "y": x + error, "date": pd.date_range("2000", periods=rows), "g": np.arange(rows) % 40}
    )


def crossed(count=60):
    rng = np.random.default_rng(0)
    x, error = (
        rng.normal(size=(count, 1)) + rng.normal(size=count) + rng.normal(size=(count, count)) for _ in "xe"
    )
    a, b = np.indices(x.shape).reshape(2, -1)
    return pd.DataFrame({"x": x.ravel(), "y": (x + error).ravel(), "a": a, "b": b})


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(2, 12), min_size=1, max_size=4), st.integers(0, 15))
def test_serial_variance_is_newey_and_wests_double_sum(lengths, lags):
    rng, which = np.random.default_rng(0), np.repeat(np.arange(len(lengths)), lengths)
    n = len(which)
    scores, order = rng.normal(size=(n, 2)), rng.permutation(n)
    weights = np.maximum(1 - np.abs(np.arange(n)[:, None] - np.arange(n)) / (lags + 1), 0) * (
        which[:, None] == which
    )
    found = Serial(order, np.array(lengths), lags).variance(lambda _: scores)
    assert_allclose(found, scores[order].T @ weights @ scores[order] / (1 - weights.mean()), atol=1e-9)


def test_stratified_variance_adds_up_each_stratums():
    scores, strata = np.random.default_rng(0).normal(size=(9, 2)), np.repeat([0, 1], [4, 5])
    found = Stratified(None, strata, np.ones(9), ("a", "b"), np.bincount(strata) * 1.0).variance(
        lambda _: scores + strata[:, None]
    )
    assert_allclose(found, 4 * np.cov(scores[:4].T) + 5 * np.cov(scores[4:].T))


@pytest.mark.parametrize("terms", ["x", "x + (1 | g)"])
def test_hac_has_the_known_variance_in_any_order_of_rows(terms):
    data, lags = series(), np.arange(1, 100)
    fits = [
        bqreg.quantreg(f"y ~ {terms}", rows).fit("vb", **SHORT, **options)
        for rows, options in (
            (data, {"cov_type": "hac"}),
            (data.sample(frac=1, random_state=0), {"time": "date"}),
        )
    ]
    signs = 2 / np.pi * np.arcsin(0.7**lags)
    expected = np.sqrt(np.pi / 2 / len(data) * (1 + 2 * np.array([signs.sum(), signs @ 0.7**lags])))
    assert_allclose(fits[0].bse, expected, rtol=0.25)
    assert_allclose(fits[1].bse, fits[0].bse, rtol=0.03)


def test_the_window_grows_with_the_persistence():
    def lags(rho):
        return (
            Serial(np.arange(6000), np.array([6000]), None)
            .settled(np.sign(series(rho=rho).x.to_numpy())[None])
            .lags
        )

    assert lags(0) == int(1.3 * np.sqrt(6000)) < lags(0.97) / 2


def test_a_panel_keeps_its_series_apart():
    data = series(2000).assign(step=np.arange(2000) % 50, firm=np.arange(2000) // 50)
    model = bqreg.quantreg("y ~ x", data)
    assert "hac: 1,999 lags within 40 series" in str(
        (long := model.fit(**SHORT, time="step", groups="firm", lags=1999)).summary()
    )
    assert_allclose(long.bse, model.fit(**SHORT, groups="firm").bse, rtol=0.08)


@pytest.mark.parametrize("terms", ["x", "x + s(z, k=5)"])
def test_two_way_clusters_add_the_variances_of_both_ways(terms):
    data = crossed().assign(z=lambda d: np.sin(np.arange(len(d))))
    model = bqreg.quantreg(f"y ~ {terms}", data)
    both, first, second, rows = (
        model.fit("vb", **SHORT, groups=groups).bse for groups in (["a", "b"], "a", "b", np.arange(len(data)))
    )
    assert_allclose(both**2, first**2 + second**2 - rows**2, rtol=0.1)
    assert_allclose(model.fit("vb", **SHORT, groups=data[["b", "a"]]).bse, both, rtol=1e-6)


def test_one_levels_two_way_errors_do_not_depend_on_the_others():
    data = crossed(20).assign(y=lambda d: np.random.default_rng(1).normal(size=len(d)))
    alone, among = (
        bqreg.quantreg("y ~ x", data, tau).fit(seed=0, groups=["a", "b"]).bse
        for tau in ([0.5], np.arange(2, 9) / 10)
    )
    assert_allclose(among[0.5], alone[0.5], rtol=0.15)


@pytest.mark.filterwarnings("ignore::bqreg.errors.FewRowsWarning")
@pytest.mark.parametrize(
    ("name", "design", "ratios"),
    # With 15 unequal clusters both errors are noisy. The replicates' are too small on average, unlike ours.
    [("apistrat", {"strata": "stype"}, (0.7, 1.3)), ("apiclus1", {"groups": "dnum"}, (0.65, 1.3))],
)
def test_survey_errors_are_near_those_of_replicate_weights(name, design, ratios):
    peer, data = pd.read_csv(PEERS / "api_replicates.csv"), pd.read_csv(PEERS / f"{name}.csv")
    model = bqreg.quantreg(
        "api00 ~ ell + meals", data, [0.25, 0.5, 0.75], weights="pw", weight_type="sampling"
    )
    result = model.fit(seed=0, **design)
    found = result.bse.T.to_numpy().ravel() / peer.se[peer.design == name]
    # Ours hold Student's t, for as few as three degrees of freedom, which R's leave to the interval.
    assert (found > ratios[0]).all()
    assert (found / student_ratio(result._fit.coefficient_df).ravel() < ratios[1]).all()


def test_strata_take_out_the_variance_between_them_and_may_reuse_cluster_numbers():
    rng, cluster = np.random.default_rng(0), np.arange(80).repeat(20)
    data = pd.DataFrame({"stratum": cluster // 2, "psu": cluster % 2, "id": cluster})
    model = bqreg.quantreg("y ~ 1", data.assign(y=rng.normal(size=40)[data.stratum] + rng.normal(size=1600)))
    nested, unique = (model.fit(**SHORT, groups=name, strata="stratum").bse.item() for name in ("psu", "id"))
    assert nested == unique < model.fit(**SHORT, groups="id").bse.item() / 2


def test_a_stratum_with_one_cluster_gets_a_warning():
    data = series(400).assign(stratum=lambda d: np.where(d.g == 0, "alone", "rest"))
    with pytest.warns(FewRowsWarning, match="The stratum 'alone' has only one cluster"):
        bqreg.quantreg("y ~ x", data).fit(**SHORT, groups="g", strata="stratum")


@pytest.mark.filterwarnings("ignore::bqreg.errors.ConvergenceWarning")
@pytest.mark.parametrize("left", ["censored(pmax(y, -1), lower=-1)", "count(floor(exp(y)))", "binary(y > 0)"])
def test_other_responses_widen_their_intervals_too(left):
    model = bqreg.quantreg(f"{left} ~ x", series(1500, 0.9))
    assert (model.fit(**SHORT, time="date").bse > 1.5 * model.fit(**SHORT).bse).all()


def test_fits_by_group_pass_the_columns_on():
    data = crossed(40).assign(half=lambda d: d.a % 2)
    fits = bqreg.fit_by("y ~ x", data, by="half", groups=["a", "b"], method="vb", seed=0, n_jobs=1)
    assert "a (20) and b (40)" in str(fits[0].summary())


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"time": "g"}, DataError, "repeated within one series, as in the rows 0 and 40"),
        ({"time": "text"}, DataError, "to_datetime"),
        ({"time": "date", "lags": -1}, BqregError, "lags must be a whole number"),
        ({"time": "date", "lags": 100}, BqregError, "only 100 rows"),
        ({"time": "date", "cov_type": "cluster"}, BqregError, 'time= is used only by cov_type="hac"'),
        ({"strata": "g", "cov_type": "robust"}, BqregError, "strata= is used only"),
        ({"groups": ["g", "x", "y"]}, BqregError, "one column or two"),
        ({"groups": ["g", "gg"]}, DataError, "'gg' is not a column"),
        ({"groups": ["g", "x"], "strata": "g"}, BqregError, "must be one column"),
    ],
)
def test_bad_arguments_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        bqreg.quantreg("y ~ x", series(100).assign(text=lambda d: d.date.dt.strftime("%d %b"))).fit(**options)


def test_few_clusters_and_few_rows_make_one_warning():
    with pytest.warns(FewRowsWarning, match="Few rows lie beyond.*only 4 clusters"):
        bqreg.quantreg("y ~ x", series(100), 0.98).fit(**SHORT, groups=np.arange(100) % 4)
