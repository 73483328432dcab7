"""Marginal effects against hand-made contrasts, and counterfactuals against a peer and a known truth."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import bqreg
from bqreg.errors import BqregError, DataError, DataWarning, SpecificationWarning

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.errors.FewRowsWarning")
QUICK = {"method": "vb", "seed": 0, "draws": 250}


def table(rows=800):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"x": rng.uniform(1, 3, rows), "z": rng.normal(size=rows), "g": rng.choice([4, 6, 8], rows)}
    )
    data = data.assign(d=rng.integers(2, size=rows), w=rng.integers(1, 4, rows), id=np.arange(rows) % 20)
    return data.assign(y=5 + data.x * (1 + data.z / 4) + data.g / 4 + data.d + rng.normal(size=rows) / 2)


@pytest.fixture(scope="module")
def result():
    return bqreg.quantreg("y ~ x*z + I(x^2) + C(g) + d:x", table(), [0.25, 0.75], weights="w").fit(**QUICK)


@pytest.fixture(scope="module")
def grid():
    return bqreg.quantreg(
        "y ~ x + d", table().assign(y=lambda t: t.y - t.x * t.z / 4 - t.g / 4), np.arange(1, 20) / 20
    ).fit(**QUICK)


def test_effects_are_the_contrasts_that_one_would_write_by_hand(result):
    mean, found = np.average(table()[["x", "z", "d"]], axis=0, weights=table().w), result.marginal_effects()
    by_hand = {
        "x": {"x": 1, "x:z": mean[1], "I(x ^ 2)": 2 * mean[0], "d:x": mean[2]},
        "z": {"z": 1, "x:z": mean[0]},
        "g[T.6]": {"C(g)[T.6]": 1},
        "g[T.8]": {"C(g)[T.8]": 1},
        "d": {"d:x": mean[0]},
    }
    assert list(found.loc[0.25].index) == list(by_hand)
    for name, weights in by_hand.items():
        assert_allclose(found.xs(name, level="variable"), result.contrast(weights), rtol=1e-6)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(-5, 5), st.floats(0.1, 50))
def test_an_effect_at_given_values_is_the_slope_there(result, z, x):
    found = result.marginal_effects("x", at={"x": x, "z": [z, 0.0], "d": 1})
    expected = result.contrast({"x": 1, "x:z": z, "I(x ^ 2)": 2 * x, "d:x": 1})
    assert_allclose(found.iloc[[0, 2], :4], expected.iloc[:, :4], rtol=1e-5, atol=1e-5)


def test_subsets_are_averaged_apart(result):
    data = table()
    by_subset = result.marginal_effects(["z", "d"], data=data, by="g")
    assert_allclose(
        by_subset.xs(6, level="g"), result.marginal_effects(["z", "d"], data=data[data.g == 6]), rtol=1e-5
    )
    assert len(result.plot_marginal_effects("z", by="d")) == 2
    one_cell = result.marginal_effects("z", data=data.query("g == 8 and d == 0"))
    assert_allclose(
        result.marginal_effects("z", by=["g", "d"]).xs((8, 0), level=["g", "d"]), one_cell, rtol=1e-5
    )


def test_on_the_original_scale_each_rows_slope_is_stretched_by_its_quantile():
    data = table()
    fit = bqreg.quantreg("log(y) ~ x + z", data).fit(**QUICK)
    quantiles = np.exp(np.column_stack([np.ones(len(data)), data.x, data.z]) @ fit.draws.to_numpy().T)
    found = fit.marginal_effects("x", original_scale=True).iloc[0]
    assert found["mean"] == pytest.approx(fit.params["x"] * np.exp(fit.predict()).mean(), rel=1e-6)
    assert found["se"] == pytest.approx((quantiles.mean(axis=0) * fit.draws["x"]).std(), rel=1e-4)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ te(x, z, k=5) + g + d", QUICK),
        ("y ~ x*z + g + d + (x | id)", QUICK),
        ("y ~ sqrt(x - min(x)) + x*z + g + d | id", QUICK),
        ("y ~ si(x, z, k=5) + g + d", {"seed": 0, "draws": 50, "chains": 1}),
        ("censored(pmax(y, 8), lower=8) ~ x*z + g + d", QUICK),
        ("count(round(y)) ~ x*z + g + d", QUICK),
        ("Surv(y, id > 1) ~ x*z + g + d", QUICK),
    ],
)
@pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
def test_every_kind_of_model_gives_the_true_average_slope(formula, options):
    found = bqreg.quantreg(formula, table()).fit(**options).marginal_effects("z").iloc[0]
    assert found["mean"] == pytest.approx(0.5, abs=0.08)
    assert 0.01 < found["se"] < 0.04


@pytest.mark.parametrize(
    "term",
    ["I(w >= 2)", "w.between(1.5, 2)", "I(w %/% 2)", "offset(1*(w >= 2))", "(0 + I(w >= 2) | id)", "jump(w)"],
)
def test_steps_are_left_out_of_a_slope_with_a_warning(term):
    context = {"jump": lambda w: 1.0 * (w >= 2)}
    fit = bqreg.quantreg(f"y ~ w + {term} + x", table(), context=context).fit(**QUICK)
    with pytest.warns(SpecificationWarning, match="Some terms in w are step functions"):
        assert fit.marginal_effects("w")["mean"].item() == pytest.approx(fit.params["w"], abs=1e-7)


@pytest.mark.filterwarnings("ignore::bqreg.errors.SpecificationWarning")
def test_a_row_on_a_jump_has_the_mean_of_the_slopes_on_its_two_sides():
    fit, w = bqreg.quantreg("y ~ I(w * (w >= 2))", table()).fit(**QUICK), table().w
    expected = fit.params.iloc[-1] * ((w > 2) + (w == 2) / 2).mean()
    assert fit.marginal_effects()["mean"].item() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("formula", ["y ~ id + (1 | id)", "y ~ x + id:x | id"])
def test_a_row_stays_in_its_group_when_the_variable_names_the_groups(formula):
    fit = bqreg.quantreg(formula, table()).fit(**QUICK)
    slope = fit.params.iloc[-1] * (table().x.mean() if "id:x" in formula else 1)
    assert fit.marginal_effects("id")["mean"].item() == pytest.approx(slope, abs=1e-6)


def test_an_infinite_slope_has_no_average_but_a_steep_one_has():
    data = table().assign(skewed=lambda t: np.exp(3 * t.z))
    fit = bqreg.quantreg("y ~ sqrt(id) + log(skewed) + pmax(w, 2)", data).fit(**QUICK)
    with pytest.warns(SpecificationWarning, match="infinite slope in id at 40 rows"):
        found = fit.marginal_effects()["mean"]
    assert np.isnan(found["id"])
    assert found["skewed"] == pytest.approx(fit.params["log(skewed)"] * (1 / data.skewed).mean(), rel=1e-4)
    assert found["w"] == pytest.approx(
        fit.params.iloc[-1] * ((data.w > 2) + (data.w == 2) / 2).mean(), rel=1e-5
    )


def test_a_slope_is_averaged_over_the_rows_that_have_the_variable():
    fit = bqreg.quantreg("y ~ x + z.fillna(0)", table().assign(z=lambda t: t.z.where(t.id > 3))).fit(**QUICK)
    assert fit.marginal_effects("z")["mean"].item() == pytest.approx(fit.params.iloc[-1])


def test_dates_have_a_slope_a_day_and_categories_keep_their_reference():
    data = table().assign(
        day=lambda t: pd.Timestamp("2020") + pd.to_timedelta(t.x, "D"), g=lambda t: t.g.astype(str) + "c"
    )
    fit = bqreg.quantreg("y ~ day + relevel(g, '6c')", data).fit(**QUICK)
    found = fit.marginal_effects()["mean"]
    assert list(found.index) == ["day", "g[T.4c]", "g[T.8c]"]
    assert_allclose(found, fit.params[1:], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": "xx"}, "Did you mean 'x'"),
        ({"at": {"q": 1}}, "Each key of at"),
        ({"at": {"z": np.nan}}, "without a value"),
        ({"at": {"z": []}}, "no value"),
        ({"at": {"g": 5}}, "has not seen"),
    ],
)
def test_bad_requests_are_refused(result, options, message):
    with pytest.raises(BqregError, match=message):
        result.marginal_effects(**options)


@pytest.mark.filterwarnings("ignore::bqreg.errors.ConvergenceWarning")
def test_shrinking_engels_incomes_agrees_with_the_counterfactual_package():
    engel = bqreg.datasets.load("engel")
    fit = bqreg.quantreg("foodexp ~ income", engel, np.arange(1, 25) / 25).fit(seed=0, draws=250, chains=2)
    found = fit.counterfactual(
        {"income": lambda rows: 0.75 * rows.income + 0.25 * rows.income.mean()}, tau=[0.1, 0.5, 0.9]
    )
    assert (np.abs(found["mean"] - [55.2, 16.6, -78.3]) < [5.3, 3.9, 14.4]).all()
    assert_allclose(found["se"], [5.3, 3.9, 14.4], rtol=0.3)


def test_a_counterfactual_recovers_the_mixture_of_normals(grid):
    data = table()
    found = grid.counterfactual({"x": 2.0}, baseline={"d": 0}, tau=[0.2, 0.8])
    y = np.linspace(3, 12, 2000)[:, None]
    changed, base = (
        np.interp([0.2, 0.8], stats.norm.cdf(y, mean, 0.5).mean(axis=1), y[:, 0])
        for mean in (7 + data.d, 5 + data.x)
    )
    assert (np.abs(found["mean"] - (changed - base)) < 2.5 * found["se"]).all()


def test_the_parts_of_a_gap_add_up_and_the_same_rows_cancel(grid):
    treated, others = (rows for _, rows in table().groupby("d", sort=False))
    middle = treated.assign(d=others.d.iloc[0])
    gap, structure, composition = (
        grid.counterfactual(first, baseline=second)
        for first, second in ((treated, others), (treated, middle), (middle, others))
    )
    assert_allclose(structure["mean"] + composition["mean"], gap["mean"])
    # Two samples of x differ by chance, with about this standard error at the median.
    assert composition.loc[0.5, "se"] == pytest.approx(np.sqrt(2 / 3 / 400), rel=0.4)
    assert_allclose(grid.counterfactual({})[["mean", "se"]], 0, atol=1e-6)


def test_labels_that_coincide_by_accident_do_not_pair_rows(grid):
    first, second = (rows.sort_values("y") for _, rows in table().groupby("d"))
    reset = grid.counterfactual(first.reset_index(drop=True), baseline=second.reset_index(drop=True))
    assert_allclose(reset, grid.counterfactual(first, baseline=second))
    with pytest.warns(DataWarning, match="taken as independent"):
        grid.counterfactual(table()[["x"]].assign(x=lambda t: t.x / 2 + 1, d=1))
    with (
        pytest.warns(DataWarning, match="40 rows are in both tables"),
        pytest.warns(DataWarning, match="40 of the 800"),
    ):
        grid.counterfactual(table()[["x", "d"]].assign(x=lambda t: t.x.where(table().id > 0)))


@pytest.mark.filterwarnings("ignore::bqreg.errors.SpecificationWarning")
def test_a_table_is_weighted_by_its_own_column_whatever_its_labels():
    data = table().assign(w=lambda t: np.ceil(t.x**3), y=lambda t: t.y.where(t.id > 0))
    data = data.set_axis(data.id.to_numpy())
    fit = bqreg.quantreg("y ~ x", data, [0.25, 0.5, 0.75], weights="w").fit(**QUICK)
    rows = data.dropna()
    assert_allclose(
        fit.counterfactual(rows.sample(frac=1, random_state=0).reset_index())["mean"], 0, atol=1e-6
    )
    assert_allclose(fit.counterfactual(rows.assign(x=rows.x / 2)), fit.counterfactual({"x": rows.x / 2}))
    with pytest.raises(DataError, match="must have them too"):
        fit.counterfactual(rows.drop(columns="w"))
    with pytest.raises(DataError, match="leave 380 rows without"):
        fit.counterfactual({"x": np.where(np.arange(760) < 380, np.nan, 2)})


def test_a_coarse_grid_gets_a_warning_and_bad_changes_an_error(result, grid):
    with pytest.warns(SpecificationWarning, match="too coarse"):
        result.counterfactual({"d": 1})
    with pytest.warns(SpecificationWarning, match="too coarse"):
        grid.counterfactual({"d": 1}, tau=0.99)
    with pytest.raises(BqregError, match="Each column to change"):
        grid.counterfactual({"z": 1})
    with pytest.raises(DataError, match="one value for each"):
        grid.counterfactual({"x": [1, 2]})
