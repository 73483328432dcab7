"""Tests agree with their textbook forms, with each other and with the intervals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import bqreg
from bqreg import BqregError
from bqreg.results.tables import hypotheses
from tests.monte_carlo import LIMIT
from tests.results.tables.test_intervals import bridge

TAU = [0.1, 0.5, 0.9]
DEPENDENCE = {
    "independent": {},
    "by level": {"dependence_df": np.array([9.0, 30, 14])},
    "by coefficient": {"dependence_df": np.full(3, 30.0), "coefficient_df": np.arange(8.0, 29).reshape(3, 7)},
}
Z_ERROR = 0.08  # of a score from 2,000 draws, at most


def skewed(seed=0):
    """Draws for y ~ x + g, with long tails and with zero near their edge."""
    rng = np.random.default_rng(seed)
    return np.exp(rng.normal(size=(2000, 3, 7)) / 2) - rng.uniform(0.1, 0.7, (3, 7))


def independent(draws):
    return [
        hypotheses.Values(at_level, at_level.mean(axis=0), np.full(at_level.shape[1], np.inf))
        for at_level in draws
    ]


@pytest.fixture(params=DEPENDENCE)
def result(request, make_result, rows):
    return make_result("y ~ x + g", rows, TAU, coefficients=skewed(), **DEPENDENCE[request.param])


def test_one_coefficient_has_one_pvalue(result):
    pvalues = result.pvalues.loc["x"]
    assert_allclose(result.test_zero("x").pvalue, pvalues)
    assert_allclose(result.test_terms("x").pvalue, pvalues)
    for level, pvalue in pvalues.items():
        assert result.test_zero("x", tau=level).pvalue == pytest.approx(pvalue)
        assert result.conf_int(pvalue).loc[(level, "x"), "lower"] == pytest.approx(0, abs=1e-8)
        assert result.contrast("x", level, pvalue)["lower"].item() == pytest.approx(0, abs=1e-8)


def test_the_band_touches_zero_at_the_pvalue_across_levels(result):
    for name in result.params.index:
        pvalue = result.test_zero(name, across_levels=True).pvalue
        band = result.conf_int(pvalue, uniform=True).xs(name, level="term")
        assert band["lower"].max() == pytest.approx(0, abs=1e-8)


def test_two_levels_agree_with_their_contrast(result):
    pvalue = result.test_equal_slopes("x", tau=[0.1, 0.9]).pvalue
    ends = result.contrast("x", (0.9, 0.1), pvalue)[["lower", "upper"]]
    assert ends.abs().min(axis=None) == pytest.approx(0, abs=1e-8)


def test_a_factor_has_one_test_however_it_is_named(result):
    table, dummies = result.test_terms(["g", "x"]), list(result.params.index.drop(["Intercept", "x"]))
    assert_frame_equal(result.test_zero(["g", "x"]).by_term, table)
    for terms in ("g", dummies, ["g", dummies[0]]):
        assert_allclose(result.test_zero(terms).pvalue, table.xs("g", level="term").pvalue)


@pytest.mark.parametrize("fields", [DEPENDENCE["independent"], DEPENDENCE["by level"]])
def test_coding_and_units_change_no_test(make_result, rows, fields):
    draws, other = skewed(), skewed()
    other[..., 2:] = draws[..., 2:] @ np.random.default_rng(1).normal(size=(5, 5)) * np.logspace(-9, 9, 5)
    found = [
        [
            *fitted.test_zero("g").pvalue,
            fitted.test_zero("g", True).pvalue,
            fitted.test_equal_slopes("g").pvalue,
        ]
        for fitted in (make_result("y ~ x + g", rows, TAU, coefficients=d, **fields) for d in (draws, other))
    ]
    assert_allclose(*found, rtol=1e-6)


@pytest.mark.parametrize("df", [np.inf, 12.0])
def test_normal_draws_give_walds_test_or_hotellings(make_result, rows, df):
    each = np.r_[3 * df, 2 * df, np.full(5, df)]
    widening = stats.t.isf(0.025, np.minimum(each, 1e12)) / stats.norm.isf(0.025)
    fields = {"dependence_df": np.array([50.0]), "coefficient_df": each[None]} if df < np.inf else {}
    test = make_result("y ~ x + g", rows, 0.5, 0.1, 0.1 * widening, **fields).test_zero("g")
    assert np.sqrt(test.statistic) == pytest.approx(np.sqrt(5), abs=LIMIT * Z_ERROR)
    if df < np.inf:
        assert test.pvalue == pytest.approx(stats.f.sf(test.statistic * (df - 4) / (5 * df), 5, df - 4))
    else:
        assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 5))
    assert test.df == 5


def test_one_category_with_few_clusters_does_not_void_the_test_of_its_factor(make_result, rows):
    each = np.r_[np.full(6, 30.0), 2]
    fields = {"dependence_df": np.array([50.0]), "coefficient_df": each[None]}
    test = make_result("y ~ x + g", rows, 0.5, 0.2, 0.1, **fields).test_zero("g")
    df = 30 / (2 / 2 + 28 / 30)  # of the 15 entries of the variance, one rests on the rare category alone
    assert test.pvalue == pytest.approx(stats.f.sf(test.statistic * (df - 4) / (5 * df), 5, df - 4))
    assert ("Hotelling" in repr(test), "chi2" in repr(test)) == (df < np.inf, df == np.inf)


def test_a_shared_coefficient_has_one_pvalue_at_all_levels(make_result, rows):
    draws = skewed()[:, [0, 0, 0]]
    result = make_result("y ~ x + g", rows, TAU, coefficients=draws, **DEPENDENCE["by level"])
    across = result.test_zero("x", across_levels=True)
    assert_allclose(result.pvalues.loc["x"], across.pvalue, rtol=0.02)
    assert across.df == 1


@pytest.mark.parametrize(("levels", "size"), [(2, 1), (19, 1), (9, 3)])
def test_true_hypotheses_get_uniform_pvalues(levels, size):
    rng, tau = np.random.default_rng(levels), np.arange(1, levels + 1) / (levels + 1)
    noise = bridge(rng, 500 * size, levels).T.reshape(levels, 500, size)
    errors = bridge(rng, 120 * size, levels).T.reshape(levels, 120, size)
    found = []
    for i in range(120):
        values = independent(noise - noise.mean(axis=1, keepdims=True) + errors[:, [i]])
        found.append([hypotheses.equal(values, tau).pvalue, hypotheses.zero_everywhere(values).pvalue])
    assert_allclose(np.mean(found, axis=0), 0.5, atol=LIMIT / np.sqrt(12 * 120))


def test_a_finer_grid_strengthens_the_evidence_of_a_trend():
    tau = np.arange(1, 100) / 100
    z = stats.norm.ppf(tau)
    noise = bridge(np.random.default_rng(0), 4000, 99) * np.sqrt(tau * (1 - tau)) / stats.norm.pdf(z)
    values = independent((noise - noise.mean(axis=0) + 3 * z).T[..., None])
    coarse, fine = hypotheses.equal(values[24:75:50], tau[24:75:50]), hypotheses.equal(values, tau)
    assert fine.pvalue < coarse.pvalue < 0.05


@pytest.mark.parametrize("slopes", [[0, 1, 2, 3, 4], [2, 0.5, 0, 0.5, 2], [0, 0, 0, 0, 2], [0, 1, 0, -1, 0]])
def test_equal_slopes_sees_trends_bends_and_tails(make_result, rows, slopes):
    mean = np.column_stack([np.zeros(5), slopes, np.ones(5)])
    test = make_result("y ~ x + z", rows, [0.1, 0.3, 0.5, 0.7, 0.9], mean).test_equal_slopes()
    assert (test.df, test.by_term["df"].tolist()) == (6, [3, 3])
    assert max(test.pvalue, test.by_term.loc["x", "pvalue"]) < 1e-10 < 0.5 < test.by_term.loc["z", "pvalue"]


@pytest.mark.parametrize(("units", "centre"), [(1, 0), (1e-12, 0), (1e12, 0), (1, 1e6)])
def test_equal_slopes_counts_only_free_differences(make_result, rows, units, centre):
    free = np.random.default_rng(0).normal(1, size=(2000, 4))
    draws = np.zeros((2000, 3, 3))
    draws[:, :, 1] = centre + free[:, :1] + free[:, 1:2] * TAU
    draws[:, :, 2] = (centre + free[:, 2:3]) * np.array([1, 0.1 * 3 / 0.3, 1])
    result = make_result("y ~ x + z", rows, TAU, coefficients=units * draws)
    test = result.test_equal_slopes()
    assert (test.df, test.by_term.index.tolist()) == (1, ["x"])
    assert test.pvalue == pytest.approx(2 * np.mean(free[:, 1] < 0), abs=0.002)
    with pytest.raises(BqregError, match="nothing to test"):
        result.test_equal_slopes("z")


def test_equal_slopes_refuses_what_it_cannot_test(make_result, rows):
    with pytest.raises(BqregError, match="two or more levels"):
        make_result("y ~ x", rows).test_equal_slopes()
    with pytest.raises(BqregError, match="nothing to test"):
        make_result("y ~ 1", rows, TAU).test_equal_slopes()
    with pytest.raises(BqregError, match="too few"):
        make_result("y ~ x + g", rows, TAU, draws=5).test_equal_slopes()


def test_shapes_follow_tau(make_result, rows):
    result = make_result("y ~ x + g", rows, TAU)
    each = result.test_zero(["x", "g"], tau=[0.9, 0.1])
    assert each.df.to_dict() == {0.1: 6, 0.9: 6}
    assert each.by_term.index.tolist() == [(0.1, "x"), (0.1, "g"), (0.9, "x"), (0.9, "g")]
    assert "x = g = 0 at each level" in repr(each)
    assert isinstance(result.test_zero("x", tau=[0.5]).pvalue, pd.Series)
    for one in (result.test_zero("g", tau=0.5), make_result("y ~ g", rows).test_zero("g")):
        assert (type(one.pvalue), one.df, one.tau, one.by_term.index.tolist()) == (float, 5, (0.5,), ["g"])
    assert result.test_zero("g", across_levels=True).df == 15


def test_a_smooth_is_tested_alone_or_with_other_terms(make_result, rows):
    result = make_result("y ~ z + s(x, k=6)", rows, TAU, 0.05, edf={"s(x)": np.array([1.2, 2.5, 4])})
    assert_allclose(result.test_zero("s( x )").pvalue, result.test_terms("s(x)").pvalue)
    assert result.test_zero(["z", "s(x)"]).df.tolist() == [3, 4, 5]
    assert result.test_zero("s(x)", across_levels=True).df == 9


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("zz",), "Did you mean 'z'"),
        (([],), "at least one"),
        ((None,), "names of terms"),
        (("s(x)",), "boundary of its shape"),
        (("z", 0.5), "across_levels"),
        (("z", False, 0.3), "0.3"),
    ],
)
def test_bad_hypotheses_are_refused(make_result, rows, arguments, message):
    with pytest.raises(BqregError, match=message):
        make_result("y ~ z + s(x, shape='increasing')", rows, TAU).test_zero(*arguments)


def test_levels_with_too_few_clusters_are_left_out(make_result, rows):
    result = make_result("y ~ x + g", rows, TAU, dependence_df=np.array([3.0, 30, 30]))
    with pytest.warns(bqreg.errors.FewRowsWarning, match="to test 5 values"):
        across = result.test_zero("g", across_levels=True)
    assert across.pvalue == result.test_zero("g", True, [0.5, 0.9]).pvalue
    assert "leaving out tau=0.1" in repr(across)


@pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
def test_levels_beyond_the_follow_up_take_no_part():
    rng = np.random.default_rng(0)
    x = np.arange(400) % 2
    time = rng.exponential(1 + x)
    data = {"x": x, "time": np.minimum(time, 2), "event": time < 2}
    result = bqreg.quantreg("Surv(time, event) ~ x", data, [0.2, 0.4, 0.8]).fit(seed=0, draws=250)
    assert result.test_zero("x").pvalue.isna().tolist() == [False, False, True]
    assert result.conf_int(uniform=True).xs("x", level="term").lower.isna().tolist() == [False, False, True]
    assert result.test_zero("x", True).pvalue == result.test_zero("x", True, [0.2, 0.4]).pvalue
    slopes = result.test_equal_slopes()
    assert (slopes.pvalue, slopes.tau) == (result.test_equal_slopes(tau=[0.2, 0.4]).pvalue, (0.2, 0.4))
    with pytest.raises(BqregError, match="not all determined"):
        result.test_equal_slopes(tau=[0.4, 0.8])
