"""Factors after the formula's bar: against dummies, against known truths, and with bad input."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import bqreg
from bqreg.errors import BqregError, DataError, FewRowsWarning, FormulaError
from bqreg.formula import build

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.errors.ConvergenceWarning")
SHORT = {"seed": 0, "draws": 300, "chains": 2}


def panel(people=30, years=10, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"person": np.arange(people).repeat(years), "year": np.tile(np.arange(years), people)}
    )
    effect = rng.normal(size=people).repeat(years)
    x = stats.norm.cdf(effect) + rng.random(len(data))
    y = 5 + effect + np.sin(data.year) + x + (0.5 + x) * rng.normal(size=len(data)) / 2
    return data.assign(x=x, y=y, effect=effect, z=rng.random(len(data)))


@pytest.fixture(scope="module")
def result():
    return bqreg.quantreg("y ~ x | person + year", panel(), [0.25, 0.5]).fit(**SHORT)


@pytest.mark.filterwarnings("ignore::bqreg.errors.FewRowsWarning")
def test_the_posterior_is_that_of_dummies():
    absorbed, dummies = (
        bqreg.quantreg(formula, panel(), 0.3, scale=0.3).fit(seed=0, cov_type="posterior")
        for formula in ("y ~ x | person + year", "y ~ x + C(person) + C(year)")
    )
    assert absorbed.params["x"] == pytest.approx(dummies.params["x"], abs=0.1 * dummies.bse["x"])
    assert absorbed.bse["x"] == pytest.approx(dummies.bse["x"], rel=0.1)
    assert_allclose(absorbed.predict(), dummies.predict(), atol=0.05)


def test_the_jackknife_removes_the_bias_of_a_tails_slope():
    fit = bqreg.quantreg("y ~ x | person + year", panel(1500), 0.9).fit("vb", seed=0, draws=100)
    truth = 1 + stats.norm.ppf(0.9) / 2
    assert fit.posterior["x"].mean() < truth - 2 * fit.bse["x"]
    assert fit.params["x"] == pytest.approx(truth, abs=2 * fit.bse["x"])
    assert not fit.cautions
    # The effects follow the corrected slope, so that new outcomes of the same rows are calibrated.
    data = panel(1500)
    sd = (0.5 + data.x) / 2
    below = stats.norm.cdf(fit.predict(), 5 + data.effect + np.sin(data.year) + data.x, sd)
    assert below.mean() == pytest.approx(0.9, abs=0.04)


def test_the_effects_are_out_of_the_summary_and_add_up_to_the_predictions(result):
    assert list(result.params.index) == ["x"]
    assert set(result.tidy().term) == {"x", "scale"}
    assert "cluster: person (30)" in str(result.summary())
    data, effects = panel(), {name: table.loc[0.5, "mean"] for name, table in result.group_effects.items()}
    added = (
        data.x * result.params.loc["x", 0.5]
        + data.person.map(effects["person"])
        + data.year.map(effects["year"])
    )
    assert_allclose(added, result.predict(monotone=False)[0.5])
    average = result.predict({"x": [0.0]}, monotone=False, population=True)[0.5].item()
    assert average == pytest.approx(effects["person"].mean())
    assert not result.group_sd


def test_slopes_can_be_tested_and_plotted(result):
    assert result.test_equal_slopes("x").df == 1
    assert_allclose(result.contrast("x")["mean"], result.params.loc["x"])
    assert "average effects" in result.plot_quantiles("x").get_title()


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("x + s(z, k=6) | person + year", {}),
        ("shared(x) + (1 | year) | person", {}),
        ("x + (0 + z | person) | person + year", {"method": "gibbs"}),
        ("0 + x | person + year", {"groups": ["person", "year"]}),
        ("x | person + year", {"time": "year"}),
        ("x | person + year^half", {"cov_type": "sandwich"}),
    ],
)
@pytest.mark.filterwarnings("ignore::bqreg.errors.FewRowsWarning", "ignore:person and year.half fall into")
def test_other_terms_and_corrections_work_beside_them(right, options):
    data = panel(60).assign(half=lambda d: d.person % 2)
    fit = bqreg.quantreg(f"y ~ {right}", data, [0.4, 0.6]).fit(**SHORT, **options)
    assert (np.abs(fit.params.loc["x"] - 1) < 0.15 + 3 * fit.bse.loc["x"]).all()
    assert fit.bse.loc["x"].between(0.07, 0.25).all()


def test_effects_alone_can_be_fitted():
    fit = bqreg.quantreg("y ~ 1 | person", panel()).fit(**SHORT)
    assert fit.params.empty
    assert not fit.cautions
    assert "person (30)" in str(fit.summary())
    assert_allclose(fit.group_effects["person"]["mean"], panel().groupby("person").y.median(), atol=0.5)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9)), max_size=20))
def test_singletons_are_dropped_until_none_is_left(pairs):
    data = pd.DataFrame([*pairs, (0, 0), (0, 1), (1, 0), (1, 1)], columns=["a", "b"]).assign(y=1.0)
    kept = data
    for _ in pairs:
        kept = kept[kept.a.duplicated(keep=False) & kept.b.duplicated(keep=False)]
    frame = build("y ~ 1 | a + b", data)
    assert (frame.design.rows.tolist(), frame.singletons) == (kept.index.tolist(), len(data) - len(kept))


def test_singletons_are_counted_and_predicted_as_missing(tmp_path):
    data = panel().drop(index=range(1, 10))
    bqreg.quantreg("y ~ x | person", data).fit("vb", seed=0).save(tmp_path / "fit.bqreg")
    fit = bqreg.load(tmp_path / "fit.bqreg")
    assert "1 dropped (1 as singletons)" in str(fit.summary())
    assert fit.predict(data).isna().equals(data.person == 0)


def test_new_rows_need_a_known_id(result):
    with pytest.raises(DataError, match=r"person has the level 99 .* population=True"):
        result.predict({"x": [1.0], "person": [99], "year": [0]})
    with pytest.raises(DataError, match="no column 'person'"):
        result.predict({"x": [1.0]})
    with pytest.raises(BqregError, match="absorbed"):
        result.predict({"x": [1.0]}, marginal=True)


def test_a_level_that_no_group_reaches_gets_a_warning():
    with pytest.warns(FewRowsWarning, match="seldom has a row beyond tau=0.95"):
        bqreg.quantreg("y ~ x | person", panel(), 0.95).fit("vb", seed=0)


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("y ~ effect | year + person", DataError, "effect is constant within each level of person"),
        ("y ~ s(effect) | person", DataError, r"the linear part of s\(effect\) is constant"),
        ("y ~ I(year - person) | person + year", DataError, r"collinear with I\(year - person\),"),
        ("y ~ x | person:year", DataError, "Every row is alone"),
        ("y ~ x | person | year", FormulaError, "all follow one bar"),
        ("y ~ x | person | x ~ z", FormulaError, "no instrumental variables"),
        ("y ~ x | person[z]", FormulaError, "no slopes"),
        ("y ~ x | shared(person)", FormulaError, "at every level"),
        ("y ~ x | s(z)", FormulaError, "cannot be absorbed"),
        ("y ~ x |", FormulaError, "missing"),
        ("y ~ | person", FormulaError, "missing"),
        ("y ~ x + (1 | person) | person", FormulaError, "only in slopes"),
        ("binary(y > 5) ~ x | person", BqregError, r"as C\(person\)"),
    ],
)
def test_what_cannot_be_estimated_is_refused(formula, error, message):
    with pytest.raises(error, match=message):
        bqreg.quantreg(formula, panel())


def test_absorbed_effects_take_no_prior():
    with pytest.raises(BqregError, match="no prior"):
        bqreg.quantreg("y ~ x | person", panel(), prior={"person": bqreg.priors.HalfT(3, 1)})


@pytest.mark.parametrize("right", ["far | person", "far + C(person)"])
@pytest.mark.filterwarnings("ignore::bqreg.errors.FewRowsWarning")
def test_a_slope_does_not_depend_on_how_far_apart_the_groups_lie(right):
    near, far = (
        bqreg.quantreg(f"y ~ {right}", panel(70).eval(f"far = x + {apart} * effect")).fit("vb", seed=0)
        for apart in (0, 3000)
    )
    assert far.params["far"] == pytest.approx(near.params["far"], abs=0.1 * near.bse["far"])
    assert far.bse["far"] == pytest.approx(near.bse["far"], rel=0.1)


def test_many_short_groups_get_a_warning_beside_a_few_long_ones():
    data = panel(100, 60).query("person < 10 or year < 2")
    with pytest.warns(FewRowsWarning, match="harmonic mean of 2.2 rows"):
        bqreg.quantreg("y ~ x | person", data, 0.75).fit("vb", seed=0)


def test_cross_validation_refuses_to_hold_out_an_absorbed_factor():
    with pytest.raises(DataError, match="held out whole"):
        bqreg.cross_validate("y ~ x | person", panel(), groups="person")
