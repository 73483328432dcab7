"""Other spellings of a coefficient's name, in tables and wherever a user types one."""

from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bqreg
from bqreg.results.tables.names import key

FACTORS = [
    "a",
    "e f",
    "g[T.y:z]",
    "g[T.it's]",
    "cut(x, 3)[T.(0, 1]]",
    "h[[0, 1)]",
    "I(g == 'a:)')",
    "log(`c:d`)",
]


@settings(max_examples=100, deadline=None, derandomize=True)
@given(*[st.lists(st.sampled_from(FACTORS), min_size=1, max_size=3, unique=True)] * 2)
def test_names_match_just_when_they_have_the_same_factors(first, second):
    assert key(":".join(first)) == key(" : ".join(reversed(first)))
    assert (key(":".join(first)) == key(":".join(second))) == (set(first) == set(second))


def test_spacing_matters_only_in_text():
    assert key("I(x^2):`e f`") == key("e f:I(x ** 2)")
    assert key("I(g == 'a b')") != key("I(g == 'ab')")
    assert key("g[T.a:b]") != key("g[T.b:a]")


def test_an_interaction_has_one_row(make_result, rows):
    fits = [make_result("y ~ x * g * log(w + 1)", rows), make_result("y ~ log(w+1) * g * x", rows, mean=2.0)]
    assert not (bqreg.table(fits).to_frame() == "").any(axis=None)
    assert list(bqreg.side_by_side(fits, "mean").dropna().index.unique("term")) == list(fits[0].params.index)
    kept = bqreg.table(fits, keep="g:log(w+1):x", labels={"log(w+1):x:g[T.b]": "B"}, digits=0).to_frame()
    assert kept.loc["B"].tolist() == ["1", "2"]
    assert sum(":" in name for name in kept.index) == 4


def test_columns_with_a_colon_are_no_interactions(make_result, rows):
    rows = rows.assign(**{"m:f": rows.x, "f:m": rows.z})
    fits = [make_result("y ~ `m:f`", rows), make_result("y ~ `f:m`", rows)]
    assert {"m:f", "f:m"} <= set(bqreg.table(fits).to_frame().index)
    assert {"m:f", "f:m"} <= set(bqreg.table([fit.marginal_effects() for fit in fits]).to_frame().index)
    assert len(bqreg.side_by_side(fits)) == 3


def test_contrasts_and_plots_take_any_spelling(make_result, rows, pyplot):
    result = make_result("y ~ g * log(w + 1)", rows)
    expected = result.contrast({"g[T.b]:log(w + 1)": 1, "log(w + 1)": -2})
    assert_allclose(result.contrast("log(w+1):g[T.b] - 2 * log(w+1)"), expected)
    assert_allclose(result.contrast({"log(w+1):g[T.b]": 1, "log(w+1)": -2}), expected)
    assert len(result.plot_coefficients("log(w+1):g")) == 5
    assert result.plot_trace("log(w+1):g[T.b]").get_ylabel() == "g[T.b]:log(w + 1)"
