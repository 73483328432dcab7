import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import special, stats

import bqreg
from bqreg import BqregError, BqregWarning
from bqreg.results.prediction.link import LatentLink, Link
from bqreg.results.prediction.predictor import Predictor
from bqreg.results.quantile import QuantileResult

TAU = [0.1, 0.5, 0.9]
CROSSING = np.array([[0.0, 0], [1, 1], [2, 3]])
LOGISTIC = np.column_stack([1 + special.logit(TAU), np.ones(3)])


def test_quantiles_are_rearranged_and_their_bounds_rise_with_them(make_result, rows):
    result = make_result("y ~ x + offset(z)", rows, TAU, CROSSING)
    X = np.column_stack([np.ones(120), rows["x"]])
    raw = X @ CROSSING.T + rows[["z"]].to_numpy()
    assert_allclose(result.predict(rows, monotone=False), raw)
    assert_allclose(result.fittedvalues, np.sort(raw))
    assert_allclose(result.resid, rows[["y"]].to_numpy() - np.sort(raw))
    draws = np.array([result.draws[t].to_numpy() @ X.T + rows["z"].to_numpy() for t in TAU])
    bounds = np.quantile(draws, [0.05, 0.95], axis=1)
    table = result.get_prediction(rows, False).summary_frame(0.1)
    assert_allclose(table[["lower", "upper"]].T, bounds.reshape(2, -1))
    table = result.get_prediction(rows).summary_frame(0.1).unstack("tau")
    assert_allclose(table["mean"], result.predict(rows))
    assert (table["lower"] <= table["mean"]).all(axis=None) and (table["mean"] <= table["upper"]).all(
        axis=None
    )
    assert (np.diff(table["lower"]) >= 0).all() and (np.diff(table["upper"]) >= 0).all()


def test_a_wild_level_leaves_the_bands_of_the_others_alone(make_result, rows):
    result = make_result(
        "y ~ 1", rows, [0.5, 0.9, 0.995], [[2], [6], [40]], sd=np.array([[0.1], [0.5], [99]])
    )
    raw, tight = (result.get_prediction(rows[:1], m).summary_frame().to_numpy() for m in (False, True))
    assert_allclose(tight[:2], raw[:2])
    assert raw[2, 1] < -100 and tight[2].tolist() == [raw[2, 0], raw[1, 1], raw[2, 2]]


def test_a_column_of_the_response_goes_through_the_left_side(make_result, rows):
    rows = rows.assign(size=np.exp(rows["y"]), limit=0.5)
    result = make_result("log(size) ~ x", rows, [0.25, 0.75], [[0, 1], [2, 1]])
    below = 1 / (1 + 3 ** (1 + rows["x"] - rows["y"]))
    for y in ("size", rows["size"], rows["size"].rename("other"), np.log(rows["size"]), None):
        for data in (rows, None):
            assert_allclose(result.cdf(y, data), below)
            assert_allclose(result.pdf(y, data), below * (1 - below) * np.log(3))
    assert_allclose(result.cdf("limit", rows), result.cdf(0.5, rows))
    for y, data in ((rows["size"], rows[["x"]]), (1.1 * rows["size"], rows)):
        with pytest.warns(bqreg.errors.DataWarning, match=r"taken to hold values of log\(size\)"):
            result.cdf(y, data)
    table = pytest.importorskip("polars").DataFrame({name: rows[name].to_numpy() for name in ("size", "x")})
    assert_allclose(result.cdf(table["size"], table), below)


def test_only_the_first_column_of_the_left_side_is_the_response(make_result, rows):
    result = make_result("I(y - z) ~ x", rows, [0.25, 0.75], [[0, 1], [2, 1]])
    assert_allclose(result.cdf("y", rows), result.cdf(rows["y"] - rows["z"], rows))
    with pytest.warns(bqreg.errors.DataWarning, match="of which it is a part"):
        assert_allclose(result.cdf("z", rows), result.cdf(rows["z"].rename("other"), rows))


def test_a_low_level_also_counts_the_rows_below(make_result, rows):
    table = make_result("y ~ 1", rows, [0.1, 0.9], [[-1], [3]]).exceedances()
    assert table["below"].tolist() == [(rows["y"] <= -1).sum(), (rows["y"] <= 3).sum()]
    assert_allclose(table["expected_below"], [12, 108])


def test_survey_weights_given_to_exceedances_need_their_type(make_result, rows):
    result, weights = make_result("y ~ 1", rows, 0.5), np.full(120, 1000.5)
    with pytest.warns(bqreg.errors.DataWarning, match='weight_type="sampling"'):
        result.exceedances(rows, weights=weights)
    assert_allclose(result.exceedances(rows, weights=weights, weight_type="sampling"), result.exceedances())


def test_crossing_is_counted_before_rearrangement(make_result, rows):
    result = make_result("y ~ x", rows, TAU, CROSSING)
    table = result.crossing()
    assert table["rows"].tolist() == [(rows["x"] < -1).sum(), (rows["x"] < -0.5).sum()]
    assert table.loc[(0.1, 0.5), "largest"] == pytest.approx(-1 - rows["x"].min())
    assert f"{(rows['x'] < -0.5).sum()} rows ({(rows['x'] < -0.5).mean():.1%})" in str(result.summary())


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["r"] * 120),
        pd.date_range("2020", periods=120)[::-1],
        pd.MultiIndex.from_product([range(60), ["b", "a"]]),
    ],
)
def test_incomplete_rows_are_nan_on_the_same_index(make_result, rows, index):
    rows.loc[[2, 5], "x"] = np.nan
    rows = rows.set_axis(index)
    result = make_result("y ~ x", rows, TAU, LOGISTIC)
    for table in (
        *(result.fittedvalues, result.resid, result.predict(rows), result.cdf([0], rows)),
        *(result.get_prediction(rows).summary_frame().loc[0.5], result.predict_interval(rows, 0.2)),
        result.simulate(rows, seed=0),
    ):
        assert table.index.equals(index)
        assert np.flatnonzero(table.isna().any(axis=1)).tolist() == [2, 5]


def test_no_complete_rows(make_result, rows):
    result = make_result("y ~ x + (1 + x | g)", rows, TAU)
    for new in (rows[:0], rows[:2].assign(x=np.nan)):
        assert result.get_prediction(new).summary_frame().isna().sum().tolist() == [3 * len(new)] * 3
        assert result.simulate(new, 2).isna().sum().tolist() == [len(new)] * 2
        assert result.cdf(0.0, new).isna().sum() == len(new)
        with pytest.raises(BqregError, match="No row"):
            result.score(new)


@settings(derandomize=True, max_examples=10, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.integers(0, 119), min_size=1, max_size=150))
def test_a_rows_prediction_ignores_the_other_rows(make_result, rows, chosen):
    result = make_result("y ~ s(x, k=6) + (1 + z | g) + shared(1 | h)", rows, TAU, draws=50)
    new = rows.assign(g=rows["g"].mask(rows.index % 5 == 0, "new" + rows["g"]))
    whole = result.get_prediction(new).summary_frame()
    part = result.get_prediction(new.iloc[chosen]).summary_frame()
    assert_frame_equal(part.loc[0.9], whole.loc[0.9].iloc[chosen], rtol=1e-12, check_index_type=False)
    assert_series_equal(result.cdf(data=new.iloc[chosen]), result.cdf(data=new).iloc[chosen], rtol=1e-12)


def test_intervals_for_many_rows_need_no_array_of_rows_by_draws(make_result, rows):
    result = make_result("y ~ x", rows, draws=1000)
    result.get_prediction().summary_frame()
    x = np.linspace(-2, 2, 30_001)
    tracemalloc.start()
    table = result.get_prediction({"x": x}).summary_frame()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(x) * 4000 * 8 / 4
    draws = result.draws.to_numpy() @ [np.ones(301), x[::100]]
    assert_allclose(table["upper"][::100], np.quantile(draws, 0.975, axis=0))
    assert (table["lower"] < table["mean"]).all()


def test_the_distribution_of_a_logistic_model(make_result, rows):
    result, distribution = make_result("y ~ x", rows, TAU, LOGISTIC), stats.logistic(1 + rows["x"])
    assert_allclose(result.cdf(), distribution.cdf(rows["y"]))
    assert_allclose(result.cdf("z", rows), distribution.cdf(rows["z"]))
    assert_allclose(result.pdf(rows["z"]), distribution.pdf(rows["z"]))
    gaps = rows["z"].where(rows["z"] > 0)
    assert_allclose(result.cdf(gaps.astype("Float64")), distribution.cdf(gaps))
    assert_allclose(result.cdf(2.0), distribution.cdf(2))
    assert_allclose(result.pdf([-9, 2])[-9], distribution.pdf(-9))
    assert_allclose(result.predict_interval(alpha=0.2), result.predict()[[0.1, 0.9]])
    with pytest.warns(BqregWarning, match="beyond the fitted"):
        assert_allclose(result.predict_interval().T, distribution.interval(0.95))
    simulated = result.simulate(size=100, seed=0)
    assert stats.kstest(distribution.cdf(simulated.T).ravel(), "uniform").pvalue > 0.001
    assert_frame_equal(simulated, result.simulate(size=100, seed=0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result, rows: result.cdf(rows), r"cdf\(y, data\)"),
        (lambda result, rows: result.cdf(rows["y"][::-1]), "another index"),
        (lambda result, rows: result.cdf([[1.0]]), "flat list"),
        (lambda result, rows: result.pdf(np.nan), "missing"),
        (lambda result, rows: result.simulate(size=0), "size"),
        (lambda result, rows: result.simulate(size=10**12), "limit"),
        (lambda result, rows: result.predict(rows, "no"), "monotone"),
        (lambda result, rows: result.score(rows[["x"]]), "'y'"),
        (lambda result, rows: result.score(weights=-rows["w"]), "negative"),
        (lambda result, rows: result.score(weights="g"), "weights|'g'"),
        (lambda result, rows: result.exceedances(by="gg"), "'gg'"),
    ],
)
def test_bad_arguments(make_result, rows, call, message):
    with pytest.raises(BqregError, match=message):
        call(make_result("y ~ x", rows, TAU), rows)


@pytest.mark.parametrize("method", ["cdf", "pdf", "predict_interval", "simulate", "crossing"])
def test_one_level_gives_no_distribution(make_result, rows, method):
    with pytest.raises(BqregError, match="two or more levels"):
        getattr(make_result("y ~ x", rows), method)()


def test_exceedances_by_hand(make_result, rows):
    result = make_result("y ~ 1", rows, [0.5, 0.9], np.array([[2.5], [7.5]]))
    new = pd.DataFrame({"y": [*range(10), np.nan], "k": list("aaaabbbbbbb")})
    assert_allclose(result.exceedances(new), [[10, 7, 5, 2 / np.sqrt(2.5)], [10, 2, 1, 1 / np.sqrt(0.9)]])
    table = result.exceedances(new, by="k")
    assert table.index.tolist() == [(0.5, "a"), (0.5, "b"), (0.9, "a"), (0.9, "b")]
    assert_allclose(table["d"], [-1, 3 / np.sqrt(1.5), -0.4 / 0.6, 1.4 / np.sqrt(0.54)])
    assert_allclose(result.exceedances(new, by=new["k"].to_numpy() == "b"), table)
    assert result.score(new).tolist() == pytest.approx([0.5 * 29 / 10, (0.1 * 32 + 0.9 * 2) / 10])


def test_rows_that_cannot_tell_do_not_count_as_exceedances(make_result, rows, monkeypatch):
    result = make_result("y ~ 1", rows[:3], [0.5, 0.9])
    monkeypatch.setattr(Link, "above", lambda *_: np.array([[np.nan, 0], [1, 0], [0.5, 1]]))
    assert_allclose(result.exceedances()[["n", "observed", "expected"]], [[2, 1.5, 1], [3, 1, 0.3]])
    assert result.summary().tables[-1].data[1][1] == "0.250"


def test_frequency_weights_are_repeated_rows(make_result, rows):
    weighted = make_result("y ~ x", rows, TAU, LOGISTIC, weights="w")
    repeated = make_result("y ~ x", rows.loc[rows.index.repeat(rows["w"])], TAU, LOGISTIC)
    assert_allclose(weighted.exceedances(by="g"), repeated.exceedances(by="g"))
    assert_allclose(weighted.score(), repeated.score())
    assert_allclose(weighted.score(rows, weights="w"), repeated.score())
    assert_allclose(weighted.prsquared, repeated.prsquared)
    assert weighted.summary().tables[-1].data == repeated.summary().tables[-1].data


def test_sampling_weights_keep_d_standard(make_result, rows):
    generator = np.random.default_rng(0)
    new = pd.DataFrame({"y": 1 + generator.logistic(size=40_000), "x": 0.0, "k": np.arange(40_000) % 400})
    result = make_result("y ~ x", rows, TAU, LOGISTIC, weights="w", weight_type="sampling")
    d = result.exceedances(new, by="k", weights=1000 * generator.exponential(size=40_000))["d"]
    assert d.std() == pytest.approx(1, abs=0.08)


def test_pseudo_r_squared_is_against_the_best_constant(make_result, rows):
    result = make_result("y ~ x + offset(z)", rows, 0.3)
    y = (rows["y"] - rows["z"]).to_numpy()
    null = min(np.mean((y - c) * (0.3 - (y < c))) for c in y)
    assert result.prsquared == pytest.approx(1 - result.score() / null)
    assert np.isnan(make_result("y ~ x", rows.assign(y=2.0)).prsquared)


def test_hooks_for_a_transformed_response_and_a_further_predictor(make_result, rows):
    class Shifted(Predictor):
        def mean(self, design):
            return super().mean(design) - 1

        def draws(self, design, rows, level):
            return super().draws(design, rows, level) - 1

    class Floor(LatentLink):
        def observe(self, predictor, design):
            return np.maximum(predictor, 0)

        def threshold(self, y, design):
            return np.where(y < 0, -np.inf, y)

    class Floored(QuantileResult):
        _link = Floor()

        def _predictor(self):
            return Shifted(self._fit)

    plain = make_result("y ~ x", rows, TAU, LOGISTIC)
    floored = Floored(**plain._state())
    expected = (plain.get_prediction().summary_frame() - 1).clip(lower=0)
    assert_frame_equal(floored.get_prediction().summary_frame(), expected)
    assert_frame_equal(floored.simulate(seed=0), (plain.simulate(seed=0) - 1).clip(lower=0))
    assert_allclose(floored.cdf([-0.1, 0]), plain.cdf([-np.inf, 1]))
