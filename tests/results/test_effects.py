"""Marginal effects against hand-made contrasts, and counterfactuals against a peer and a known truth."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import bqreg
from bqreg.errors import BqregError, DataError, SpecificationWarning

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


def test_steps_are_left_out_of_a_slope_with_a_warning():
    fit = bqreg.quantreg("y ~ w + I(w >= 2) + x", table()).fit(**QUICK)
    with pytest.warns(SpecificationWarning, match="Some terms in w are steps"):
        assert fit.marginal_effects("w")["mean"].item() == pytest.approx(fit.params["w"])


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
        ({"at": {"z": np.nan}}, "incomplete"),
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


def test_a_coarse_grid_gets_a_warning_and_bad_changes_an_error(result, grid):
    with pytest.warns(SpecificationWarning, match="too coarse"):
        result.counterfactual({"d": 1})
    with pytest.warns(SpecificationWarning, match="too coarse"):
        grid.counterfactual({"d": 1}, tau=0.99)
    with pytest.raises(BqregError, match="Each column to change"):
        grid.counterfactual({"z": 1})
    with pytest.raises(DataError, match="one value for each"):
        grid.counterfactual({"x": [1, 2]})
