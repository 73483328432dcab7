"""Intervals, p-values and uniform bands, on draws whose distribution is known."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats

import bqreg
from bqreg import BqregError
from bqreg.results.tables import intervals
from bqreg.results.tables.parameters import estimate_table, product_index
from tests.monte_carlo import LIMIT

TAU = [0.1, 0.5, 0.9]
LAWS = {
    "normal": lambda normal: normal,
    "skewed": lambda normal: np.exp(normal / 2),
    "tied": lambda normal: np.round(normal),
    "bounded": lambda normal: np.maximum(normal, 0),
}


def regular(size, distribution=stats.norm):
    """Draws without Monte Carlo error."""
    return distribution.ppf((np.arange(size) + 0.5) / size)


def bridge(rng, size, levels):
    """Standard normal draws (size, levels), correlated as sample quantiles are."""
    tau = np.arange(1, levels + 1) / (levels + 1)
    covariance = np.minimum.outer(tau, tau) - np.outer(tau, tau)
    return rng.normal(size=(size, levels)) @ np.linalg.cholesky(covariance).T / np.sqrt(tau * (1 - tau))


def band_of(draws, alpha=0.05, df=None):
    return intervals.by_level(draws, draws.mean(axis=0), alpha, df, uniform=True)


@pytest.mark.parametrize("df", [None, 4.0])
@pytest.mark.parametrize("size", [40, 4000])
def test_the_usual_interval_is_that_of_the_draws(df, size):
    draws = np.random.default_rng(0).lognormal(size=(size, 3))
    assert_allclose(intervals.pointwise(draws, 0.05, df), np.quantile(draws, [0.025, 0.975], axis=0))


@pytest.mark.parametrize("df", [3.0, 12.0, np.inf])
@pytest.mark.parametrize("alpha", [0.5, 0.1, 0.01, 1e-5])
def test_widened_draws_give_students_intervals_and_pvalues(df, alpha):
    distribution = stats.norm if np.isinf(df) else stats.t(df)
    draws = regular(20_000)[:, None] * distribution.isf(0.025) / stats.norm.isf(0.025)
    t = distribution.isf(alpha / 2)
    assert_allclose(intervals.pointwise(draws, alpha, df)[:, 0], [-t, t], rtol=0.005)
    assert intervals.pvalues(draws + t, df)[0] == pytest.approx(alpha, rel=0.1)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.sampled_from(list(LAWS)),
    st.integers(-12, 12),
    st.sampled_from([None, 2.5, 30.0]),
    st.sampled_from([30, 1000]),
    st.floats(1e-6, 0.9),
)
def test_an_interval_leaves_out_zero_just_when_the_pvalue_is_smaller(distribution, shift, df, size, alpha):
    draws = LAWS[distribution](np.random.default_rng(size).normal(size=(size, 5))) + shift / 2
    lower, upper = intervals.pointwise(draws, alpha, df)
    assert_array_equal((lower > 0) | (upper < 0), intervals.pvalues(draws, df) < alpha)


@pytest.mark.parametrize("distribution", ["normal", "skewed"])
@pytest.mark.parametrize("levels", [2, 49])
def test_a_band_from_a_thousand_draws_holds_new_curves(distribution, levels):
    rng, shares = np.random.default_rng(levels), []
    for _ in range(20):
        draws, new = (LAWS[distribution](bridge(rng, 1000, levels)) for _ in range(2))
        lower, upper = band_of(draws)
        shares.append(((lower <= new) & (new <= upper)).all(axis=1).mean())
    assert np.mean(shares) == pytest.approx(0.95, abs=LIMIT * np.sqrt(2 * 0.05 * 0.95 / 20_000))


def test_independent_levels_get_sidaks_band_and_equal_ones_the_interval():
    rng, draws = np.random.default_rng(0), regular(20_000)
    apart = np.column_stack([rng.permutation(draws) for _ in range(5)])
    z = stats.norm.isf((1 - 0.8 ** (1 / 5)) / 2)
    assert_allclose(band_of(apart, 0.2)[1], z, atol=0.02)
    assert_allclose(band_of(apart[:, [0, 0, 0]]), intervals.pointwise(apart[:, [0, 0, 0]], 0.05))


def test_a_band_follows_skewness_and_ends_on_ties():
    normal = bridge(np.random.default_rng(0), 4000, 9)
    assert_allclose(band_of(np.exp(normal), 0.2), np.exp(band_of(normal, 0.2)), rtol=0.01)
    assert_array_equal(band_of(np.maximum(normal[:1000], 0))[0], 0)
    assert_array_equal(band_of(np.ones((100, 3))), 1)


@pytest.mark.parametrize("distribution", LAWS)
@pytest.mark.parametrize("alpha", [0.9, 0.05, 1e-6])
def test_a_band_contains_the_intervals(distribution, alpha):
    draws, df = LAWS[distribution](bridge(np.random.default_rng(0), 300, 4)), np.array([3, 10, 40, np.inf])
    band, each = band_of(draws, alpha, df), intervals.pointwise(draws, alpha, df)
    assert (band[0] <= each[0]).all()
    assert (each[1] <= band[1]).all()


def test_levels_without_an_estimate_are_left_out():
    draws = bridge(np.random.default_rng(0), 1000, 4)
    band = band_of(draws * [1, 1, 1, np.nan])
    assert_array_equal(band[:, :3], band_of(draws[:, :3]))
    assert np.isnan(band[:, 3]).all()


def test_tables_and_plots_show_one_band(make_result, rows, pyplot):
    df = np.array([[5.0, 9], [20, 30], [7, 4]])
    result = make_result("y ~ x", rows, TAU, dependence_df=np.full(3, 50.0), coefficient_df=df)
    band, draws = result.conf_int(0.1, uniform=True), result.draws.to_numpy()
    assert_allclose(band.xs("x", level="term").T, band_of(draws[:, 1::2], 0.1, df[:, 1]))
    index = product_index({"tau": TAU, "term": ["Intercept", "x"]})
    table = estimate_table(draws, draws.mean(axis=0), index, 0.1, df=df.ravel(), uniform=True)
    assert_frame_equal(table[["lower", "upper"]], band)
    drawn = result.plot_coefficients("x", 0.1, uniform=True).collections[0].get_paths()[0].vertices
    ends = pd.Series(drawn[:, 1]).groupby(drawn[:, 0]).agg(["min", "max"])
    assert_allclose(ends, band.xs("x", level="term"))
    assert_allclose(result.tidy(0.01)[["lower", "upper"]][:6], result.conf_int(0.01))


@pytest.mark.parametrize("tau", [0.5, [0.5]])
def test_one_level_has_the_pointwise_interval(make_result, rows, tau):
    result = make_result("y ~ x", rows, tau)
    assert_frame_equal(result.conf_int(uniform=True), result.conf_int())
    with pytest.raises(BqregError, match="uniform"):
        result.conf_int(uniform="yes")


@pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
@pytest.mark.parametrize("family", ["directional", "index", "latent"])
def test_other_families_have_bands_over_their_levels(rows, family):
    quick = {"seed": 0, "draws": 200, "chains": 2}
    if family == "directional":
        interval = bqreg.quantreg("cbind(y, z) ~ x", rows, [0.2, 0.4], directions=4).fit(**quick).conf_int
    elif family == "index":
        interval = bqreg.quantreg("y ~ si(x, z)", rows, TAU).fit(groups="g", **quick).index_conf_int
    else:
        model = bqreg.latent_quantreg("y ~ x", rows.assign(g=rows.index // 4), group="g", tau=TAU)
        interval = model.fit(**quick).latent_conf_int
    band, each = interval(0.2, uniform=True), interval(0.2)
    assert band.index.equals(each.index)
    assert ((band["lower"] < each["lower"]) & (each["upper"] < band["upper"])).all()
