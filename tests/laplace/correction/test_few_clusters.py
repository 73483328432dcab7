"""Each coefficient's degrees of freedom under clustering, and clusters that cross groups."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bqreg
from bqreg.dependence import Clusters, Serial, Stratified, bell_mccaffrey, df_of_ratio, student_ratio
from bqreg.laplace import pipeline
from bqreg.laplace.correction import few_clusters, thresholds
from bqreg.laplace.options import Options
from bqreg.laplace.response import Response
from bqreg.numerics.chains import Run

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.errors.BqregWarning")
SHORT = {"seed": 0, "draws": 500, "chains": 2}


def panel(states=50, years=20, treated=3):
    rng, (state, year) = np.random.default_rng(0), np.indices((states, years)).reshape(2, -1)
    data = pd.DataFrame({"state": state, "year": year, "x": rng.normal(size=len(state))})
    data = data.assign(chosen=1.0 * (state < treated), y=data.x + rng.normal(size=len(state)))
    return data.assign(law=data.chosen * (year >= years // 2), stratum=state // 2)


def df(result, name):
    return result._fit.coefficient_df[:, result._frame.design.terms.columns.index(name)]


def doubts(result):
    return [caution for caution in result.cautions if caution.kind == "few_groups"]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 6), min_size=2, max_size=8))
def test_the_formula_is_bell_and_mccaffreys_for_one_column(sizes):
    codes = np.repeat(np.arange(len(sizes)), sizes)
    x = np.random.default_rng(0).uniform(0.2, 2, len(codes))
    annihilator, columns = np.eye(len(x)) - np.outer(x, x) / (x @ x), []
    for inside in codes == np.arange(len(sizes))[:, None]:
        values, axes = np.linalg.eigh(annihilator[np.ix_(inside, inside)])
        columns.append(annihilator[:, inside] @ (axes / np.sqrt(values)) @ axes.T @ x[inside])
    values = np.linalg.eigvalsh(np.array(columns) @ np.array(columns).T)
    found = bell_mccaffrey(np.bincount(codes, x**2) / (x @ x))
    assert found == pytest.approx(values.sum() ** 2 / (values @ values))


@pytest.mark.parametrize("size", [2, 3, 12])
def test_equal_units_have_as_many_degrees_of_freedom_as_units_less_strata(size):
    strata, shares = np.arange(12) // size, np.full((12, 1), 1 / 12)
    design = Stratified(np.arange(12), strata, np.ones(12), (), np.bincount(strata) * 1.0)
    assert design.df_of_shares(shares) == pytest.approx(12 - 12 // size)
    assert Clusters(np.arange(12)).df_of_shares(shares) == pytest.approx(11)


def test_the_ratio_of_t_to_the_normal_gives_back_its_degrees_of_freedom():
    assert_allclose(df_of_ratio(student_ratio(values := np.array([1, 1.5, 4, 49, 900]))), values, rtol=0.01)


@pytest.mark.parametrize(
    ("formula", "name", "options"),
    [
        ("y ~ chosen + x", "chosen", {"groups": "state"}),
        ("y ~ chosen + x + s(year, k=5)", "chosen", {"groups": "state"}),
        ("y ~ shared(chosen) + x", "chosen", {"groups": "state"}),
        ("y ~ chosen + x", "chosen", {"groups": ["year", "state"]}),
        ("y ~ chosen + x", "chosen", {"groups": "state", "strata": "stratum"}),
        ("y ~ law + x | state + year", "law", {}),
        ("binary(y > 0) ~ chosen + x", "chosen", {"groups": "state"}),
    ],
)
def test_three_treated_clusters_give_two_degrees_of_freedom_and_a_warning_by_name(formula, name, options):
    result = bqreg.quantreg(formula, panel(), [0.4, 0.5]).fit(**SHORT, **options)
    assert ((df(result, name) > 1.5) & (df(result, name) < 3)).all()
    assert (df(result, "x") > 0.6 * result._fit.dependence_df).all()
    (doubt,) = doubts(result)
    assert (doubt.terms, doubt.levels) == ((name,), (0.4, 0.5))
    assert f"determine {name}." in doubt.message


def test_random_effects_lend_the_other_clusters_variance():
    data = panel().assign(y=lambda d: d.y + np.random.default_rng(1).normal(size=50)[d.state])
    result = bqreg.quantreg("y ~ chosen + (1 | state)", data).fit("vb", **SHORT, groups="state")
    assert df(result, "chosen") > 30 and not doubts(result)


@pytest.mark.parametrize("formula", ["y ~ chosen + x", "y ~ chosen + x + (1 | year)"])
def test_the_draws_are_widened_by_the_t_of_the_stored_degrees_of_freedom(formula, monkeypatch):
    model, options = bqreg.quantreg(formula, panel(years=60, treated=4)), {"intervals": "sandwich"}
    widened = model.fit("vb", seed=0, groups="state", **options)
    both = few_clusters._Level.stretches
    monkeypatch.setattr(few_clusters._Level, "stretches", lambda level, whole: both(level, whole)[[0, 0]])
    ratios = student_ratio(widened._fit.coefficient_df[0]) / student_ratio(widened._fit.dependence_df)
    assert ratios[1] > 1.4
    assert_allclose(widened.bse / model.fit("vb", seed=0, groups="state", **options).bse, ratios, rtol=0.04)


def test_the_coding_does_not_change_the_interval_of_a_prediction():
    data = panel(years=60, treated=4).assign(other=lambda d: 1.0 * d.state.between(10, 14))
    widths = []
    for terms in ("chosen + other + x", "I(1 - chosen + other) + I(chosen + other) + I(x + 9 * chosen + 50)"):
        result = bqreg.quantreg(f"y ~ {terms}", data).fit("vb", seed=0, groups="state", intervals="sandwich")
        table = result.get_prediction(data.iloc[[0, 660, 2000]]).summary_frame()
        widths.append(table["upper"] - table["lower"])
    assert_allclose(*widths, rtol=0.08)


def test_long_clusters_are_shortened_without_loss(monkeypatch):
    model = bqreg.quantreg("y ~ chosen + x", panel(20, 150))
    shortened = model.fit("vb", **SHORT, groups="state")._fit.coefficient_df
    monkeypatch.setattr(few_clusters, "_LONG_CLUSTER", 1000)
    assert_allclose(model.fit("vb", **SHORT, groups="state")._fit.coefficient_df, shortened, rtol=1e-6)


def test_the_seed_does_not_move_the_degrees_of_freedom():
    model = bqreg.quantreg("y ~ law + x | state", panel())
    assert_allclose(*(model.fit(**SHORT | {"seed": seed})._fit.coefficient_df for seed in (0, 1)), rtol=1e-6)


def test_a_survey_with_sixteen_degrees_of_freedom_gets_no_warning():
    data = panel(31).assign(stratum=lambda d: np.minimum(d.stratum, 14))
    result = bqreg.quantreg("y ~ x", data).fit(**SHORT, groups="state", strata="stratum")
    assert not doubts(result) and 11 < df(result, "x") <= 16


@pytest.mark.parametrize("states", [20, 70])
def test_the_clusters_own_dummies_make_one_short_warning(states):
    result = bqreg.quantreg("y ~ C(state) + x + C(year)", panel(states, 8)).fit("vb", **SHORT, groups="state")
    (doubt,) = doubts(result)
    assert f"{states - 1} coefficients of C(state)" in doubt.message and len(doubt.message) < 250
    assert set(doubt.terms) - {"Intercept"} == {name for name in result.params.index if "state" in name}
    assert df(result, "C(state)[T.5]") < 1.5 and df(result, "x") > states / 3


def test_a_wide_factors_dummy_is_widened_for_the_few_clusters_that_hold_it():
    data = panel(40, 210).assign(kind=lambda d: d.year % 70)
    data.loc[data.state < 3, "kind"] = 70
    model = bqreg.quantreg("y ~ C(kind) + x", data)
    result = model.fit("vb", **SHORT, groups="state")
    assert 2 <= df(result, "C(kind)[T.70]") < 10 < df(result, "C(kind)[T.7]")
    ratios = result.bse / model.fit("vb", **SHORT).bse
    assert ratios["C(kind)[T.70]"] > 1.15


def shocked(people=150, years=25):
    data, rng = panel(people, years), np.random.default_rng(1)
    data["x"] += rng.normal(size=years)[data.year]
    return data.assign(
        y=data.y + 0.5 * rng.normal(size=people)[data.state] + rng.normal(size=years)[data.year]
    )


@pytest.mark.parametrize("intervals", ["auto", "resampling"])
@pytest.mark.parametrize("formula", ["y ~ x + (1 | state)", "y ~ x | state", "y ~ x + C(state)"])
def test_clusters_that_cross_many_groups_give_the_errors_of_the_whole_matrix(formula, intervals, monkeypatch):
    def errors():
        result = model.fit("vb", draws=500, seed=0, groups="year", intervals=intervals, bias_correction=False)
        mean_fit = result._fit.coefficients[:, 0] @ result._frame.design.X.mean(axis=0)
        each = result.get_prediction(data.iloc[::25]).summary_frame()
        return result.bse["x"], mean_fit.std(), (each["upper"] - each["lower"]).mean()

    model = bqreg.quantreg(formula, data := shocked())
    split = errors()
    monkeypatch.setattr(thresholds, "MOST_LINKED_GROUPS", 1000)
    assert_allclose(split, errors(), rtol=0.12)


@pytest.mark.parametrize("formula", ["y ~ x + (1 | state)", "y ~ x | state"])
@pytest.mark.parametrize("kind", ["clusters", "strata", "periods"])
def test_the_scores_variance_beside_crossed_groups_grows_linearly(formula, kind):
    data = shocked(400, 10)
    years, periods = data.year.to_numpy(), np.arange(10)
    dependence = {
        "clusters": Clusters(years),
        "strata": Stratified(years, periods // 5, np.ones(10), ("a", "b"), np.array([5.0, 6.0])),
        "periods": Serial(periods, np.array([10]), None, years),
    }[kind]
    spec, run = bqreg.quantreg(formula, data)._spec, Run.checked(draws=100, chains=1, seed=0)
    options = Options(method="vb", cov_type="cluster", bias_correction=False)
    fit, correction = pipeline.estimate(Response(spec, Response.assemble(spec)), options, run, dependence)
    assert correction.plan.variance.nnz < 6 * 400
    assert (fit.coefficient_df <= fit.dependence_df).all() and np.isfinite(fit.coefficients).all()
