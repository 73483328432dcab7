"""Surfaces, cycles, varying coefficients and departures: known truths, invariances and refusals."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bqreg
from bqreg.errors import DataError, FormulaError, LimitError
from bqreg.formula import build
from bqreg.samplers.entries import Entries

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
SHORT = {"seed": 0, "draws": 99, "chains": 2}
CYCLE = "basis='cyclic', period=(0, 1)"


def table(rows=600, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((rows, 3)), columns=["x", "z", "w"])
    return data.assign(
        n=rng.normal(size=rows), g=rng.choice(list("abc"), rows), y=0.2 * rng.normal(size=rows)
    )


def wave(x):
    return np.sin(2 * np.pi * x)


TRUTHS = {
    "te(x, z, k=7)": lambda d: wave(d.x) * d.z + np.cos(3 * d.x * d.z),
    "te(x, z, w, k=4)": lambda d: np.sin(3 * d.x) * d.z + d.w * d.x,
    "s(x, k=8) + s(z, k=8) + ti(x, z, k=6)": lambda d: wave(d.x) * d.z,
    "te(x, z, k=6, bs=c('cc', 'cr'), period=(0, 1))": lambda d: wave(d.x) * d.z**2,
    "te(x, z, k=5, by=g)": lambda d: np.where(d.g == "a", d.x * d.z, np.sin(3 * d.x)),
    f"s(x, {CYCLE})": lambda d: wave(d.x),
    "s(x, by=n) + s(n, k=6)": lambda d: d.n * (1 + wave(d.x)),
    "s(x, k=10) + s(x, k=10, by=g)": lambda d: wave(d.x) + (d.g == "a") * d.x**2,
}


@pytest.mark.parametrize("terms", TRUTHS)
@pytest.mark.parametrize("method", ["auto", "gibbs", "vb"])
def test_a_known_truth_is_recovered_and_replayed(terms, method, tmp_path):
    data, new, truth = table(), table(200, 1), TRUTHS[terms]
    result = bqreg.quantreg(f"y ~ {terms}", data.assign(y=data.y + truth(data))).fit(method, **SHORT)
    band = result.get_prediction(new).summary_frame()
    assert np.abs(band["mean"] - truth(new)).mean() < 0.05
    assert ((band["lower"] < truth(new)) & (truth(new) < band["upper"])).mean() > 0.85
    result.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(bqreg.load(tmp_path / "fit").get_prediction(new).summary_frame(), band)


@pytest.mark.parametrize("terms", TRUTHS)
def test_banded_entries_make_the_dense_columns(terms):
    problem = bqreg.quantreg(f"y ~ {terms}", table())._assembly.problem
    entries, coefficients = Entries(problem), np.random.default_rng(0).normal(size=problem.width)
    raw = entries.mixing @ coefficients
    assert entries.plain.shape[2] <= 3
    fitted = entries.plain[0] @ raw[: entries.plain.shape[2]] + entries.sparse_rows() @ raw
    assert_allclose(fitted, problem.fitted(0, coefficients), atol=1e-8)


@pytest.mark.parametrize(
    "terms", ["te(x, z, k=5)", f"s(x, k=6, {CYCLE})", "s(x, k=6, by=n)", "s(x, k=6) + s(x, k=6, by=g)"]
)
def test_a_shared_smooth_beside_groups_moves_every_level_alike(terms):
    data = table(300).assign(h=np.arange(300) % 15)
    result = bqreg.quantreg(f"y ~ shared({terms}) + (1 | h)", data, [0.3, 0.7]).fit(**SHORT)
    assert np.ptp(result.predict(monotone=False, population=True).diff(axis=1).iloc[:, 1]) < 1e-9


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.floats(-6, 6), st.floats(-6, 6), st.floats(-100, 100))
def test_no_units_matter(first, second, shift):
    data, formula = table(200), "y ~ te(x, z, k=5) + s(w, k=5, by=n)"
    other = data.assign(x=(data.x + shift) * 10**first, z=data.z * 10**second, n=data.n * 10**first)
    X, scaled = (build(formula, table).design.X for table in (data, other))
    assert_allclose(scaled @ scaled.T, X @ X.T, atol=1e-6)


def test_each_margin_has_its_own_smoothness():
    data = table()
    result = bqreg.quantreg("y ~ s(x, z, k=8)", data.assign(y=data.y + wave(data.x) * data.z)).fit(
        "vb", seed=0
    )
    sds = result.variance_params
    assert sds["sd(s(x, z), x)"] > 5 * max(sds["sd(s(x, z), z)"], sds["sd(s(x, z), x:z)"])
    assert result.smooth_curve("te(z, x)").index.names == ["x", "z"]
    assert_allclose(build("y ~ s(x, z)", data).design.X, build("y ~ te(x, z)", data).design.X)


def test_a_cycle_joins_smoothly_and_new_rows_wrap_around(recwarn):
    data = table().assign(hour=lambda d: np.floor(24 * d.x), y=lambda d: d.y + d.x)
    result = bqreg.quantreg("y ~ s(hour, bs='cc', period=(0, 24))", data).fit("vb", seed=0)
    at = np.array([0, 1e-4, -1e-4, 23.5, 7.25])
    found = result.predict({"hour": at}).to_numpy()
    assert_allclose(result.predict({"hour": at + 72}), found, atol=1e-9)
    assert found[1] - found[0] == pytest.approx(found[0] - found[2], rel=1e-2)
    assert not any(issubclass(warning.category, bqreg.errors.ExtrapolationWarning) for warning in recwarn)


def test_the_curve_of_a_numeric_by_is_its_coefficient():
    data = table().assign(y=lambda d: d.y + d.n * (2 + wave(d.x)))
    at = np.array([0.25, 0.75])
    whole = bqreg.quantreg("y ~ s(x, by=n)", data).fit("vb", seed=0)
    assert_allclose(whole.smooth_curve(at=at)["mean"], [3, 1], atol=0.1)
    beside = bqreg.quantreg("y ~ n + s(x, by=n)", data).fit("vb", seed=0)
    assert_allclose(beside.smooth_curve(at=at)["mean"] + beside.params["n"], [3, 1], atol=0.1)
    assert whole.predict({"x": [0.25], "n": [2]}).item() == pytest.approx(6, abs=0.2)


def test_departures_shrink_to_the_common_curve():
    data = table(400).assign(g=np.arange(400) % 10, y=lambda d: d.y + wave(d.x))
    errors = [
        np.abs(bqreg.quantreg(f"y ~ {terms}", data).fit("vb", seed=0).predict() - wave(data.x)).mean()
        for terms in ("s(x) + s(x, by=g)", "s(x, by=g)")
    ]
    assert errors[0] < 0.7 * errors[1]


@pytest.mark.parametrize(
    "terms",
    [
        "x + te(x, z)",
        "s(x) + te(x, z)",
        "te(x, z) + te(x, w)",
        "x*z + te(x, z)",
        "te(x, z) + te(x, z, by=g)",
        "x + te(x, z, by=g)",
        "te(x, z, by=n) + s(x, by=n)",
    ],
)
def test_a_surface_leaves_out_the_lines_that_other_terms_hold(terms):
    data = table().assign(y=lambda d: d.y + d.x * (d.n if "by=n" in terms else 1))
    result = bqreg.quantreg(f"y ~ {terms.replace(')', ', k=4)')}", data).fit("vb", seed=0)
    assert np.abs(result.resid).mean() < 0.17


@pytest.mark.parametrize("far", [130, 999, 1e5])
def test_one_far_value_does_not_flatten_the_default_smooth(far):
    data = table(500).assign(x=lambda d: 10 * d.x, y=lambda d: d.y + np.sin(d.x))
    data.loc[0, "x"], at = far, np.array([1.5, 4.7, 7.8])
    assert_allclose(bqreg.quantreg("y ~ s(x)", data).fit(**SHORT).predict({"x": at}), np.sin(at), atol=0.12)


def test_a_skewed_covariate_is_resolved_where_it_is_dense():
    data = table(1000).assign(x=lambda d: np.exp(1.5 * d.n), y=lambda d: d.y + 1.5 * d.n)
    at = np.array([0.1, 1, 10])
    default, even = (
        bqreg.quantreg(f"y ~ s(x, basis='{basis}')", data).fit("vb", seed=0).predict({"x": at}) - np.log(at)
        for basis in ("ps", "even")
    )
    assert default.abs().max() < even.abs().max() / 3


@pytest.mark.parametrize(
    ("terms", "cycles", "is_short"),
    [
        ("s(x, k=8)", 6, True),
        ("s(x)", 30, True),
        ("te(x, z, k=5)", 5, True),
        ("s(x)", 3, False),
        ("s(x, k=4)", 0, False),
        ("te(x, z)", 1, False),
    ],
)
def test_too_small_a_k_gets_a_warning(terms, cycles, is_short):
    data = table(1000).assign(y=lambda d: d.y + wave(cycles * d.x))
    result = bqreg.quantreg(f"y ~ {terms}", data, [0.5, 0.9]).fit("vb", seed=0)
    assert any("k may be too small" in caution.message for caution in result.cautions) == is_short


@pytest.mark.parametrize(
    ("terms", "error", "message"),
    [
        ("s(x, basis='cyclic')", FormulaError, "needs the period of x"),
        ("te(x, z, bs=('ps', 'cc'))", FormulaError, "needs the period of z"),
        ("s(x, basis='cyclic', period=(0, 0.5))", DataError, "shorter than the range of x"),
        ("s(x, basis='cyclic', period=(1, 0))", FormulaError, "its start and a later end"),
        ("s(x, basis='ps', period=(0, 1))", FormulaError, "goes with basis='cyclic'"),
        ("te(x, z, period=(0, 1))", FormulaError, "needs to know its variable"),
        ("te(x, round(2 * z))", DataError, "at least 4 distinct values of round"),
        ("te(x, z, k=(5, 5, 5))", FormulaError, "one for each of the 2 variables"),
        ("te(x, z, w, k=100)", LimitError, "1,000,000 products"),
        ("te(x, z, w, n)", FormulaError, "two or three columns"),
        ("te(x, z) + s(z, x)", FormulaError, "given twice"),
        ("s(x, 10)", FormulaError, "as in k=10"),
        ("s(x, shape='increasin')", FormulaError, "Did you mean 'increasing'"),
        ("te(x, z, shape='convex')", FormulaError, "for a smooth of one variable"),
        (f"s(x, {CYCLE}, shape='convex')", FormulaError, "with the default basis"),
        ("x + s(x, shape='increasing')", FormulaError, "remove the linear term"),
        ("s(x) + s(x, by=g, shape='convex')", FormulaError, "cannot have a shape"),
        ("te(x, I(2 * x))", DataError, "aliased"),
    ],
)
def test_refusals(terms, error, message):
    with pytest.raises(error, match=message):
        bqreg.quantreg(f"y ~ {terms}", table())


@pytest.mark.parametrize(
    ("terms", "truth", "message"),
    [
        ("s(x, k=60)", lambda d: wave(16 * d.x), "smoothed away"),
        ("te(x, z)", lambda d: wave(6.4 * d.x), "k may be too small"),
    ],
)
def test_a_signal_that_is_lost_whole_gets_a_warning(terms, truth, message):
    data = table(400).assign(y=lambda d: 1.5 * d.y + truth(d))
    result = bqreg.quantreg(f"y ~ {terms}", data).fit("vb", seed=0)
    is_lost = np.std(result.predict() - truth(data)) > 0.3
    assert is_lost == any(message in caution.message for caution in result.cautions)


def test_a_multiplier_far_from_zero_is_reported_and_the_advice_works():
    data = table().assign(year=lambda d: 2010 + 10 * d.n, y=lambda d: d.y + wave(d.x) * d.n)
    with pytest.warns(bqreg.errors.SpecificationWarning, match=r"by=center\(year\)"):
        bqreg.quantreg("y ~ s(x) + s(x, by=year)", data)
    result = bqreg.quantreg("y ~ s(x) + s(x, by=center(year))", data).fit("vb", seed=0)
    assert np.std(result.predict() - wave(data.x) * data.n) < 0.1


def test_a_few_whole_numbers_multiply_a_curve_when_converted():
    data = table().assign(dose=lambda d: np.round(4 * d.w))
    smooths = build("y ~ s(x, by=as.numeric(dose))", data).design.terms.smooths
    assert [term.name for term in smooths] == ["s(x):as.numeric(dose)"]
