import pickle
import threading
import warnings

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st

import bqreg
from bqreg.formula.data.columns import rows_by_code
from bqreg.workflows import cross_validate, fit_by

SLOPES = {"east": 1.0, "north": -2.0, "west": 3.0}


@pytest.fixture
def data():
    generator = np.random.default_rng(1)
    table = pd.DataFrame({"site": np.tile(list(SLOPES), 200), "x": generator.normal(size=600)})
    table["y"] = table["site"].map(SLOPES) * table["x"] + generator.normal(scale=0.3, size=600)
    return table


def assert_same_draws(first, second):
    pd.testing.assert_frame_equal(first.draws, second.draws, check_exact=True)


def test_each_group_gets_its_own_slope_in_a_tidy_table(data):
    fits = fit_by("y ~ x", data, by="site", tau=[0.25, 0.75], seed=0)
    assert list(fits) == list(SLOPES)
    assert fits.failures == fits.warnings == {}
    table = fits.tidy().query("term == 'x'").set_index(["site", "tau"])["mean"]
    for (site, tau), slope in table.items():
        assert slope == pytest.approx(SLOPES[site], abs=0.1)
        assert slope == pytest.approx(fits[site].params.loc["x", tau])
    assert len(table) == 6


def test_a_groups_draws_depend_on_the_seed_and_its_label_alone(data):
    every = fit_by("y ~ x", data, by="site", seed=3, n_jobs=2)
    west = data[data["site"] == "west"]
    assert_same_draws(every["west"], fit_by("y ~ x", west, by="site", seed=3, n_jobs=1)["west"])
    assert not every["west"].draws.equals(fit_by("y ~ x", west, by="site", seed=4)["west"].draws)
    renamed = fit_by("y ~ x", west.assign(site="south"), by="site", seed=3)
    assert not every["west"].draws.equals(renamed["south"].draws)


def test_a_missing_label_is_reported_and_changes_no_draws(data):
    data["number"] = data["site"].map({"east": 1, "north": 2, "west": 3})
    whole = fit_by("y ~ x", data, by="number", seed=0)
    data["number"] = data["number"].mask(data.index == 1)
    with pytest.warns(bqreg.BqregWarning, match="'number' is missing in row 1"):
        fits = fit_by("y ~ x", data, by="number", seed=0)
    assert fits[2].nobs == 199
    assert_same_draws(whole[1], fits[1])
    with pytest.raises(bqreg.BqregError, match="'number' is missing in row 1"):
        fit_by("y ~ x", data, by="number", missing="raise")


def test_one_failed_group_is_reported_and_loses_no_other(data):
    data.loc[4, "x"] = np.inf
    with pytest.warns(bqreg.BqregWarning, match=r"(?s)1 of 3 groups failed.*'north'.*row 4"):
        fits = fit_by("y ~ x", data, by="site", seed=0)
    assert list(fits) == ["east", "west"]
    assert isinstance(fits.failures["north"], bqreg.BqregError)
    assert "north" not in fits
    with pytest.raises(KeyError, match="failed.*row 4"):
        fits["north"]
    assert list(pickle.loads(pickle.dumps(fits)).failures) == ["north"]


def test_warnings_reach_the_caller_once_with_their_group(data):
    data = data[(data["site"] != "east") | (data.index < 24)]
    with pytest.warns(bqreg.BqregWarning) as caught:
        fits = fit_by("y ~ x", data, by="site", tau=0.75, seed=0)
    assert list(fits.warnings) == ["east"]
    assert [w.filename for w in caught] == [__file__]
    assert f"group 'east': {fits.warnings['east'][0]}" in str(caught[0].message)


def test_the_callers_functions_and_a_dot_work(data):
    def halve(x):
        return x / 2

    assert fit_by("y ~ halve(x)", data, by="site", seed=0)["west"].params.iloc[1] == pytest.approx(6, abs=0.2)
    assert list(fit_by("y ~ .", data, by="site", seed=0)["west"].params.index) == ["Intercept", "x"]


def test_arrays_follow_their_rows_on_a_repeated_index(data):
    generator = np.random.default_rng(2)
    data = data.assign(w=generator.integers(1, 4, 600), c=generator.integers(0, 60, 600)).set_axis([7] * 600)
    named = fit_by("y ~ x", data, by="site", weights="w", groups="c", seed=0)
    arrays = fit_by("y ~ x", data, list(data["site"]), weights=data["w"].to_numpy(), groups=data["c"], seed=0)
    assert_same_draws(named["north"], arrays["north"])
    assert arrays["north"].nobs == data["w"][data["site"] == "north"].sum()


def test_several_columns_dates_and_polars(data):
    data["term"] = pd.to_datetime(np.repeat(["2020-01-01", "2021-01-01"], 300))
    fits = fit_by("y ~ x", pl.from_pandas(data), by=["site", "term"], seed=0)
    assert fits["west", pd.Timestamp("2021-01-01")].nobs == 100
    assert list(fits.tidy().columns[:2]) == ["site", "by_term"]


def test_tidy_warns_when_groups_have_different_categories(data):
    data["kind"] = np.random.default_rng(3).choice(list("abc"), 600)
    fits = fit_by("y ~ x + kind", data.query("site != 'east' or kind != 'a'"), by="site", seed=0)
    with pytest.warns(bqreg.BqregWarning, match=r"kind\[T.b\]"):
        fits.tidy()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ xx", {}, "'xx'"),
        ("y ~ x", {"by": "sight"}, "sight"),
        ("y ~ x", {"by": ["site", "nowhere"]}, "nowhere"),
        ("y ~ x", {"by": [1, 2]}, "600 rows"),
        ("y ~ x", {"by": []}, "by must be"),
        ("y ~ x", {"draw": 10}, "Did you mean 'draws'"),
        ("y ~ x", {"tau": 50}, "tau"),
        ("y ~ x", {"seed": -1}, "seed"),
        (None, {}, "formula"),
    ],
)
def test_a_fault_in_the_call_is_raised(data, formula, options, message):
    with pytest.raises(bqreg.BqregError, match=message):
        fit_by(formula, data, **{"by": "site"} | options)


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(-1, 5), min_size=1))
def test_rows_by_code_agrees_with_a_search(codes):
    expected = [[row for row, code in enumerate(codes) if code == wanted] for wanted in range(max(codes) + 1)]
    assert [rows.tolist() for rows in rows_by_code(np.array(codes))] == expected


def test_a_dask_cluster_gives_the_draws_warnings_and_failures_of_threads(data):
    def halve(x):
        return x / 2

    y = threading.Lock()  # named like a column, and unable to travel
    lonely = pd.DataFrame({"site": ["lonely"], "x": [0.0], "y": [0.0]})
    data = pd.concat([data[(data["site"] != "east") | (data.index < 24)], lonely], ignore_index=True)

    def analyse():
        context = {"halve": halve, "y": y}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", bqreg.BqregWarning)
            fits = fit_by("y ~ halve(x)", data, by="site", tau=0.75, seed=0, context=context)
        validation = cross_validate("y ~ halve(x)", data, folds=3, seed=0, context=context)
        return (
            fits,
            validation,
            [str(w.message) for w in caught if issubclass(w.category, bqreg.BqregWarning)],
        )

    on_threads = analyse()
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **loopback) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        fits, validation, messages = analyse()
        assert any(client.run(lambda: "bqreg.api" in __import__("sys").modules).values())
    assert list(fits) == list(SLOPES)
    assert list(fits.failures) == ["lonely"]
    assert len(messages) == 2
    assert messages == on_threads[2]
    for site in SLOPES:
        assert_same_draws(fits[site], on_threads[0][site])
    pd.testing.assert_series_equal(fits["west"].predict(data), on_threads[0]["west"].predict(data))
    pd.testing.assert_series_equal(validation.losses, on_threads[1].losses, check_exact=True)
