"""Linear terms against formulaic and R, and the algebra around them."""

from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bqreg.design import Shared
from bqreg.errors import BqregWarning, DataError, FormulaError
from bqreg.formula import build, caller_context

R = pd.read_csv(Path(__file__).parents[1] / "fixtures" / "bases.csv")


@pytest.mark.parametrize(
    "right",
    [
        "1", "x + z", "g", "0 + g", "g - 1", "x*g", "g:x", "g*f", "g:f", "0 + g:f", "g/x", "x %in% g",
        "g*f*x", "(x + z + g)**2", "(x + g + f)^3 - x:g", "x:z + z + x", "b*x", "2:x + z", "-1 + x + 1",
        "C(h)", "C(b)", "C(g, contr.sum)*x", "C(g, Treatment('b'))", "C(g, contr.helmert):f", "C(h, Poly)",
        "0 + C(g, contr.sum)", "C(g, levels=['c', 'a', 'b'])", "C(g, {'odd': [1, 0, -1]})",
        "log(x) + np.exp(z)", "I(x**2+z)", "{x+z}", "Q('x')", "scale(x) + center(z) + standardize(h)",
        "poly(x, 3)*f", "poly(x, 2, raw=True)", "bs(x, df=5):g", "bs(x, df=4, include_intercept=True)",
        "0 + bs(x, df=4, include_intercept=True)", "cr(x, df=4, constraints='center')", "0 + cc(x, df=4)",
    ],
)  # fmt: skip
def test_names_and_values_are_those_of_formulaic(table, right):
    expected = formulaic.model_matrix(right, table.astype({"g": object, "f": object}))
    frame = build(f"y ~ {right}", table)
    assert frame.design.terms.columns == tuple(expected.columns)
    assert_allclose(frame.design.X, expected.to_numpy(dtype=float), atol=1e-12)
    assert_allclose(frame.recipe.apply(table.iloc[[7, 2]]).design.X, frame.design.X[[7, 2]], atol=1e-12)


@pytest.mark.filterwarnings("ignore:.*is extrapolated")
@pytest.mark.parametrize("call", sorted({name.partition("#")[0] for name in R.columns[2:]}))
def test_bases_are_those_of_r_also_past_the_range(call):
    recipe = build(f"~ 0 + {call}", R[R.new == 0], one_sided=True).recipe
    assert_allclose(recipe.apply(R).design.X, R.filter(like=call + "#"), rtol=1e-9, atol=1e-10)


def test_bs_warns_only_past_its_range(table, recwarn):
    recipe = build("y ~ bs(x, df=5)", table).recipe
    recipe.apply(table.astype({"x": "float32"}))
    assert not recwarn
    with pytest.warns(BqregWarning, match=r"bs\(x, df=5\) is extrapolated at 1 of the rows, such as 9"):
        recipe.apply({"x": [2, 9]})


@pytest.mark.parametrize("spline", ["bs", "ns"])
def test_spline_of_a_mostly_zero_column_has_full_rank(table, spline):
    table.loc[20:, "x"] = 0
    with pytest.warns(BqregWarning, match="Tied values"):
        X = build(f"y ~ {spline}(x, df=6)", table).design.X
    assert np.linalg.matrix_rank(X) == 7


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x^2 + 1)", lambda d: d.x**2 + 1),
        ("I((x + 1)^2)", lambda d: (d.x + 1) ** 2),
        ("I(-h^2)", lambda d: -(d.h**2)),
        ("I((h + 1)**-1)", lambda d: 1 / (d.h + 1)),
        ("I(h**30)", lambda d: d.h.astype(float) ** 30),
        ("I(b + (z > 0))", lambda d: d.b.astype(int) + (d.z > 0)),
        ("I(~b & (g == 'a)'))", lambda d: 0 * d.x),
        ("exp10(z)", lambda d: 10**d.z),
        ("sqrt (x)", lambda d: d.x**0.5),
        ("t", lambda d: 18262 + 3 * np.arange(len(d))),
        ("I(t - t.min())", lambda d: 3 * np.arange(len(d))),
        ("t.dt.month", lambda d: d.t.dt.month),
        ("x.map(lambda v: v + 1)", lambda d: d.x + 1),
    ],
)
def test_expressions(table, term, expected):
    assert_allclose(build(f"y ~ 0 + {term}", table).design.X[:, 0], expected(table))


def test_terms_own_their_columns_and_offsets_add_up(table):
    design = build("log(x) ~ g*z + offset(h) + offset(2*b) + factor(f) + I((z+1)^2)", table).design
    spans = [(term.name, term.start, term.stop) for term in design.terms.linear]
    assert spans == [
        ("Intercept", 0, 1), ("g", 1, 3), ("z", 3, 4), ("factor(f)", 4, 5),
        ("I((z + 1) ^ 2)", 5, 6), ("g:z", 6, 8),
    ]  # fmt: skip
    assert design.terms.response == ("log(x)",)
    assert_allclose(design.offset, table.h + 2 * table.b)
    assert design.X.flags.c_contiguous


def test_dot_is_the_columns_without_another_role(table):
    def names(formula, **options):
        return [term.name for term in build(formula, table, **options).design.terms.linear]

    assert names("log(x) ~ . - t") == ["Intercept", "y", "z", "g", "f", "h", "b"]
    assert names("y ~ . + s(z) + (1 | h) + shared(g)", weights="x") == ["Intercept", "f", "b", "t", "g"]
    with pytest.raises(FormulaError, match="'tt' is not a column.*Did you mean 't'"):
        names("y ~ . - tt")
    with pytest.raises(FormulaError, match="index_col=0"):
        build("y ~ .", table.rename(columns={"h": "Unnamed: 0"}))


def test_shared_changes_no_column(table):
    shared = build(
        "y ~ 0 + shared(g + x:g) + f + shared(z, tau=[0.9, high]) + f:g", table, context={"high": 0.5}
    )
    plain = build("y ~ 0 + g + x:g + f + z + f:g", table)
    assert shared.design.terms.columns == plain.design.terms.columns
    assert_array_equal(shared.design.X, plain.design.X)
    assert {term.name: term.shared for term in shared.design.terms.linear} == {
        "g": Shared(), "f": None, "z": Shared((0.5, 0.9)), "x:g": Shared(), "f:g": None,
    }  # fmt: skip


def test_intercept_is_shared_only_on_request(table):
    assert build("y ~ shared(x)", table).design.terms.linear[0].shared is None
    assert build("y ~ shared(1, tau=[.1, .2])", table).design.terms.linear[0].shared == Shared((0.1, 0.2))


def test_columns_do_not_shadow_functions_or_options(table):
    table = table.assign(s=table.z, log=table.x, k=1.5, C=table.g)
    k = 6
    terms = build("y ~ s(s, k=k) + log(log) + C(C)", table, context=caller_context()).design.terms
    assert terms.columns[:4] == ("Intercept", "log(log)", "C(C)[T.b]", "C(C)[T.c]")
    assert len(terms.columns) == 4 + k - 1


def test_unused_categories_make_no_columns_and_order_is_kept(table):
    table["g"] = pd.Categorical(table.g, ["z", "c", "b", "a"])
    table.loc[table.g == "b", "y"] = np.nan
    assert build("y ~ g", table).design.terms.columns == ("Intercept", "g[T.a]")
    with pytest.raises(DataError, match="g is constant"):
        build("y ~ g", table[table.g != "a"])


def test_term_names_resolve_other_spellings(table):
    recipe = build("y ~ x:f + I(h^2) + s(z, k=5, by=f) + si(x, h) + (x || g)", table).recipe
    assert recipe.term_names("f : x") == ("x:f",)
    assert recipe.term_names("I(h^2)") == ("I(h ^ 2)",)
    assert recipe.term_names("s(z)") == recipe.term_names("s(z,k=5,by=f)") == ("s(z):f[u]", "s(z):f[v]")
    assert recipe.term_names("x||g") == ("(1 | g)", "(0 + x | g)")
    assert recipe.term_names("si(x,h)") == ("si(x, h)",)
    assert recipe.term_names("nothing") == recipe.term_names("(") == ()


@pytest.mark.parametrize("term", ["I((2*x).shift(k) / 2)", "x.shift(k)", "lag(x, k)"])
def test_a_variable_does_not_hide_the_column_that_is_shifted(term):
    data = {"y": [1.0, 2, 4, 3], "x": [5.0, 7, 6, 9], "k": [0, 0, 0, 0]}
    assert build(f"y ~ 0 + {term}", data, context={"x": 30, "k": 2}).design.X[:, 0].tolist() == [5, 7]
