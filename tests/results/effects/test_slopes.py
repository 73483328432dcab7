"""Numerical slopes of a design against exact derivatives, on skewed columns."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bqreg.formula import build
from bqreg.results.effects.slopes import step
from bqreg.results.tables.parameters import estimate_table

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.errors.ExtrapolationWarning")


def stepped(term, x, has_fitted_rows=True):
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"x": x, "g": np.resize(["a", "b"], len(x))})
    data = data.assign(y=generator.normal(size=len(x)), z=generator.normal(size=len(x)))
    frame = build(f"y ~ {term}", data)

    def design(values):
        return frame.recipe.apply(data.assign(x=values)).design

    whole = frame.design if has_fitted_rows else frame.recipe.apply(data[:0]).design
    found = step(design, data.x, data.x if has_fitted_rows else data.x[:0], whole)
    return found, (found.above.X - found.below.X) / found.distance[:, None], design


@pytest.mark.parametrize("has_fitted_rows", [True, False])
@pytest.mark.parametrize(
    "term", ["s(x)", "s(x, by=g)", "te(x, z, k=4)", "bs(x, df=6)", "ns(x, df=5)", "poly(x, 3)", "s(log(x))"]
)
def test_splines_in_a_skewed_column_have_finite_slopes(term, has_fitted_rows):
    for seed in range(3):
        x = np.random.default_rng(seed).lognormal(0, 2, 300)
        found, slopes, design = stepped(term, x, has_fitted_rows)
        assert not found.steep and not found.has_jumps
        low, high = np.maximum(x * (1 - 1e-5), x.min()), np.minimum(x * (1 + 1e-5), x.max())
        expected = (design(high).X - design(low).X) / (high - low)[:, None]
        sizes = np.abs(expected).max(axis=0) + 1e-12
        assert_allclose(slopes / sizes, expected / sizes, atol=1e-3)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-6, 12), st.floats(0.5, 6))
def test_logarithms_have_their_exact_slopes_in_any_units(power, skew):
    x = 10**power * np.random.default_rng(0).lognormal(0, skew, 100)
    found, slopes, _ = stepped("log(x)", x)
    assert not found.steep and not found.has_jumps
    assert_allclose(slopes[:, 1], 1 / x, rtol=1e-3)
    x[:10] = 0
    found, slopes, _ = stepped("log1p(x)", x)
    assert not found.steep and not found.has_jumps
    assert_allclose(slopes[:, 1], 1 / (1 + x), rtol=1e-3)


@pytest.mark.parametrize("has_fitted_rows", [True, False])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
@pytest.mark.parametrize(
    ("term", "has_jumps", "steep"),
    [
        ("I(x > 0)", True, 0),
        ("sign(x)", True, 0),
        ("sqrt(x)", False, 20),
        ("I(x^0.9)", False, 20),
        ("s(sqrt(x))", False, 20),
        ("I(x^1.5)", False, 0),
        ("I(x^2)", False, 0),
        ("abs(x - median(x))", False, 0),
    ],
)
def test_jumps_and_infinite_slopes_are_told_apart(term, has_jumps, steep, unit, has_fitted_rows):
    x = unit * np.append(np.zeros(20), np.random.default_rng(0).lognormal(0, 2, 101))
    found, slopes, _ = stepped(term, x, has_fitted_rows)
    assert (found.has_jumps, found.steep) == (has_jumps, steep)
    assert not has_jumps or not slopes.any()


@pytest.mark.parametrize(
    "start", [pd.Timestamp("2020"), pd.Timestamp("2020", tz="Europe/Oslo"), pd.Timedelta(0)]
)
def test_a_smooth_of_skewed_times_has_the_slopes_of_their_days(start):
    seconds = np.random.default_rng(0).lognormal(13, 2, 200).round()
    found, slopes, _ = stepped("s(x)", start + pd.Series(pd.to_timedelta(seconds, "s")))
    expected = stepped("s(x)", seconds / 86_400)[1]
    assert not found.steep and not found.has_jumps
    assert_allclose(np.abs(slopes), np.abs(expected), atol=1e-3 * np.abs(expected).max())


def test_rounding_error_inside_a_term_is_no_jump():
    x = np.random.default_rng(0).uniform(1, 2, 200)
    found, slopes, _ = stepped("I(x + 1e6 - 1e6)", x)
    assert not found.steep and not found.has_jumps
    assert_allclose(slopes[:, 1], 1, rtol=0.01)


def test_a_table_of_many_effects_does_not_copy_their_draws():
    draws = np.random.default_rng(0).normal(size=(500, 40_000))
    estimate_table(draws[:, :1], np.zeros(1), pd.RangeIndex(1))  # which does the imports
    tracemalloc.start()
    estimate_table(draws, np.zeros(40_000), pd.RangeIndex(40_000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < draws.nbytes / 2
