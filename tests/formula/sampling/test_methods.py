"""Every method that averages over rows, or gives an error, uses the fit's sampling design."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import signal

import bqreg
from bqreg.errors import BqregError, DataError, DataWarning, FewRowsWarning

DESIGN = {"groups": "psu", "strata": "stratum"}
SAME = {"method": "vb", "seed": 0, "draws": 100}
DECILES = np.arange(1, 10) / 10


@pytest.fixture(scope="module")
def result(survey):
    return bqreg.quantreg("y ~ x * urban", survey, DECILES, weights="w").fit(**SAME, **DESIGN)


def stratified_error(data, values):
    totals = (data.w * (values - np.average(values, weights=data.w))).groupby([data.stratum, data.psu]).sum()
    return np.sqrt(3 * totals.groupby(level=0).var().sum()) / data.w.sum()


METHODS = {
    "score": lambda result, data: result.score(data).to_frame(),
    "exceedances": lambda result, data: result.exceedances(data, "urban"),
    "marginal_effects": lambda result, data: result.marginal_effects("x", data=data),
    "crossing": lambda result, data: result.crossing(data),
    "counterfactual": lambda result, data: result.counterfactual(
        {"urban": 1} if data is None else data.assign(urban=1), baseline=data, tau=0.5
    ),
}


@pytest.mark.parametrize("method", METHODS)
def test_the_fits_table_gives_what_the_rows_fitted_do_also_once_saved(result, survey, method, tmp_path):
    result.save(tmp_path / "fit")
    expected = METHODS[method](result, None)
    for copy in (result, bqreg.load(tmp_path / "fit"), pickle.loads(pickle.dumps(result))):
        for data in (None, survey):
            assert_frame_equal(METHODS[method](copy, data), expected, rtol=1e-3, check_dtype=False)


@pytest.mark.parametrize("given", [lambda column: column, lambda column: column.to_numpy()])
def test_a_design_that_was_given_as_arrays_follows_its_rows(result, survey, given):
    model = bqreg.quantreg("y ~ x * urban", survey, DECILES, weights=given(survey.w))
    found, part = (
        model.fit(**SAME, **{role: given(survey[name]) for role, name in DESIGN.items()}),
        survey[::-2],
    )
    for method in ("marginal_effects", "exceedances"):
        assert_frame_equal(METHODS[method](found, part[["x", "y", "urban"]]), METHODS[method](result, part))
    with pytest.warns(DataWarning, match="each row counts once"):
        found.score(part[["x", "y", "urban"]].assign(y=0.0))


@pytest.mark.parametrize(
    ("method", "column"),
    [
        *((method, "w") for method in ("score", "exceedances", "marginal_effects", "counterfactual")),
        *((method, name) for method in ("exceedances", "counterfactual") for name in DESIGN.values()),
    ],
)
def test_a_table_that_lacks_a_column_of_the_design_is_refused(result, survey, method, column):
    with pytest.raises(DataError, match=f"column '{column}'"):
        METHODS[method](result, survey.drop(columns=column))


def test_a_mean_needs_only_the_weights(result, survey):
    residuals = survey.y - result.predict(survey)[0.5]
    expected = np.average(np.abs(residuals) / 2, weights=survey.w)
    assert result.score(survey.drop(columns=["psu", "stratum"]))[0.5] == pytest.approx(expected)
    effects = [
        result.marginal_effects("x", weights=weights).loc[0.5, "mean"].item()
        for weights in (None, np.ones(1800))
    ]
    assert_allclose(effects, [2.8, 2], atol=0.3)


def test_comparisons_and_folds_have_the_designs_errors(result, survey):
    table = bqreg.compare(result, data=survey, tau=0.5)
    assert table.se.item() == pytest.approx(
        stratified_error(survey, np.abs(survey.y - result.predict()[0.5]) / 2)
    )
    validation = bqreg.cross_validate("y ~ x", survey, folds=3, weights="w", **SAME, **DESIGN)
    assert validation.summary().se.item() == pytest.approx(stratified_error(survey, validation.losses))
    assert (validation.folds.groupby(survey.unit).nunique() == 1).all()
    assert (validation.folds.groupby(survey.stratum).nunique() == 3).all()


def test_results_whose_designs_differ_are_compared_under_the_fuller_one(result, survey):
    plain = bqreg.quantreg("y ~ x", survey, DECILES).fit(**SAME)
    assert (
        bqreg.compare(plain, result, data=survey).se.iloc[0] == bqreg.compare(result, data=survey).se.item()
    )
    other = bqreg.quantreg("y ~ x", survey, DECILES).fit(**SAME, groups="unit")
    with pytest.raises(BqregError, match="different clusters"):
        bqreg.compare(other, result, data=survey)


def test_only_the_subset_is_cross_validated(survey):
    found = bqreg.cross_validate("y ~ x", survey, subset="urban == 1", **SAME)
    expected = bqreg.cross_validate("y ~ x", survey[survey.urban == 1], **SAME)
    assert_frame_equal(found.summary(), expected.summary())
    assert found.predictions[survey.urban == 0].isna().all()


@pytest.mark.parametrize("design", [{"time": "t"}, {"groups": "block"}])
def test_calibration_of_dependent_rows_has_few_false_alarms(design):
    rng = np.random.default_rng(0)

    def series(rows):
        y = signal.lfilter([0.6], [1, -0.8], rng.normal(size=rows))
        return pd.DataFrame({"t": np.arange(rows), "block": np.arange(rows) // 40, "y": y})

    result = bqreg.quantreg("y ~ 1", series(100_000), [0.5, 0.75]).fit(**SAME, **design)
    d = np.array([result.exceedances(series(1000)).d for _ in range(150)])
    assert_allclose(d.std(axis=0), 1, atol=0.25)
    assert (result.exceedances(series(1000).assign(y=lambda table: table.y + 0.8)).d > 2).all()


def test_a_time_that_was_the_index_is_the_index_of_new_rows_too(survey):
    data = survey.assign(t=pd.date_range("2020", periods=1800)).set_index("t", drop=False)
    model = bqreg.quantreg("y ~ x", data[:900][["x", "y"]])
    by_index = model.fit(**SAME, time=data.index[:900]).exceedances(
        data[900:][["x", "y"]].sample(frac=1, random_state=0)
    )
    assert_frame_equal(by_index, model.fit(**SAME, cov_type="hac").exceedances(data[900:]))


def test_a_dask_frame_is_scored_under_the_same_design(survey):
    frame = dd.from_pandas(survey.sample(frac=1, random_state=0), npartitions=4, sort=False)
    model = bqreg.quantreg("y ~ x", frame, [0.3, 0.5], weights="w", weight_type="sampling")
    result = model.fit(seed=0, groups="unit")
    assert_allclose(result.score(frame), result.score(survey))
    found, expected = (result.exceedances(table, "urban") for table in (frame, survey))
    assert_frame_equal(found, expected, rtol=0.05)
    with pytest.raises(DataError, match="column 'unit'"):
        result.exceedances(frame.drop(columns="unit"))


def test_a_counterfactual_allows_for_the_sampling_of_clusters():
    rng, unit = np.random.default_rng(0), np.arange(200).repeat(20)
    x = rng.normal(size=200)[unit]
    data = pd.DataFrame({"stratum": unit // 2, "psu": unit % 2, "x": x, "y": x + 0.3 * rng.normal(size=4000)})
    result = bqreg.quantreg("y ~ x", data, DECILES).fit(**SAME, **DESIGN)
    found = result.counterfactual(data[data.stratum < 50], baseline=data[data.stratum >= 50], tau=0.5)
    correlation = 2 / np.pi * np.arcsin(1 / 1.09)  # of two rows' sides of the median
    assert found.se.item() == pytest.approx(np.sqrt(2 * np.pi / 2 * 1.09 * correlation / 100), rel=0.3)


@pytest.mark.filterwarnings("ignore::bqreg.errors.TiesWarning")
def test_a_counterfactual_is_zero_where_both_populations_earn_nothing():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"treated": rng.integers(2, size=800), "age": rng.normal(size=800)})
    data["pay"] = np.maximum(0.3 + 0.3 * data.treated + 0.3 * data.age + rng.normal(size=800), 0)
    result = bqreg.quantreg("pay ~ treated + age", data, np.arange(1, 20) / 20).fit(seed=0, draws=250)
    found = result.counterfactual({"treated": 1}, baseline={"treated": 0}, tau=[0.1, 0.75])
    assert_allclose(found.loc[0.1, ["mean", "lower", "upper"]], 0, atol=0.02)
    assert found.loc[0.75, "mean"] == pytest.approx(0.3, abs=3 * found.loc[0.75, "se"])


def test_an_effect_has_its_coefficients_interval_and_band_at_any_alpha(survey):
    result = bqreg.quantreg("y ~ x", survey[:600], DECILES).fit(seed=0, draws=250, groups="unit")
    for uniform in (False, True):
        effect = result.marginal_effects(alpha=0.2, uniform=uniform)
        assert_allclose(
            effect[["lower", "upper"]], result.conf_int(0.2, uniform=uniform).xs("x", level="term"), rtol=1e-6
        )
    assert "at all levels at once" in " ".join(bqreg.table(effect, statistic="interval").notes)


@pytest.mark.parametrize("method", ["marginal_effects", "counterfactual"])
def test_a_plot_has_the_band_of_its_table(result, method):
    given, options = ("x", {}) if method == "marginal_effects" else ({"urban": 1}, {"tau": DECILES})
    band, pointwise = (
        getattr(result, method)(given, uniform=uniform, **options) for uniform in (True, False)
    )
    assert (band.lower < pointwise.lower).all() and (band.upper > pointwise.upper).all()
    ax = getattr(result, f"plot_{method}")(given, uniform=True, **options)
    drawn = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(drawn), np.unique(band[["lower", "upper"]]))


def test_rows_of_one_cluster_get_a_warning(result, survey):
    first, second = (survey[survey.unit == unit] for unit in (0, 5))
    with pytest.warns(FewRowsWarning, match="lie in only 1 of the clusters"):
        result.counterfactual(first, baseline=second)
    with pytest.warns(FewRowsWarning, match="In 90 of the subsets"):
        result.exceedances(by="unit")
    with pytest.warns(FewRowsWarning, match="standard errors are NaN"):
        assert np.isnan(bqreg.compare(result, data=first).se.item())


def test_a_table_notes_the_design_that_was_used(survey):
    model = bqreg.quantreg("y ~ x", survey, DECILES, weights="w", subset="psu > 0")
    notes = " ".join(bqreg.table(model.fit(**SAME, **DESIGN).marginal_effects(weights=np.ones(1800))).notes)
    for part in ("subset psu > 0", "sampling weights (w)", "60 of 90 clusters in 30 strata", "other weights"):
        assert part in notes
