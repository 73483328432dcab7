"""Generated formulas and frames: each is handled exactly, or refused with a BqregError."""

import contextlib

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, event, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bqreg
from bqreg.errors import BqregError, FormulaError
from bqreg.formula import build
from tests.formula.copies import reloaded

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.errors.BqregWarning")


def examples(count):
    return settings(
        max_examples=count,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )


def make_table(seed, n=60):
    rng = np.random.default_rng(seed)
    numbers = {"y": rng.normal(size=n), "x": rng.uniform(1, 3, n), "z": rng.normal(size=n)}
    others = {"g": rng.choice(list("abc"), n), "f": rng.choice(list("uv"), n), "h": rng.integers(0, 6, n)}
    return pd.DataFrame({**numbers, **others, "b": rng.random(n) < 0.5})


TABLE = make_table(0)
PIECES = [
    *"yxzghb012.+-*/:^|,()[]{}`'\"~= \n\\#é%<@!&T\0",
    *(" + ", "||", "**", "%in%", "%%", "%/%", "splines::", "(1|g)", "x)", "g)", "None", ".mean()"),
    *("shared(", "s(", "si(", "I(", "C(", "bs(", "log(", "offset(", "local(", "Q(", "cbind(", "censored("),
    *("c(", "cut(", "relevel(", "interaction(", "as.numeric(", "is.na(", "pmax(", "round("),
    *("by=", "k=", "tau=", "at=", "lower=", "na.rm="),
]


@examples(600)
@given(st.sampled_from(["", "y ~ ", "y ~ x + "]), st.lists(st.sampled_from(PIECES), max_size=9))
def test_any_text_builds_or_is_refused(start, pieces):
    formula = start + "".join(pieces)
    formula += ")" * (formula.count("(") - formula.count(")"))
    with contextlib.suppress(BqregError):
        design = build(formula, TABLE).design
        assert design.X.shape == (len(design.rows), len(design.terms.columns))
        assert np.isfinite(design.X).all()


ALGEBRA = st.recursive(
    st.sampled_from(["x", "z", "g", "f", "log(x)", "C(h)"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", ":", "*", "/", " %in% "]), inner).map("".join),
        st.tuples(inner, inner).map("({0[0]} + {0[1]})".format),
        st.tuples(inner, st.integers(2, 3)).map("(x + f + {0[0]})**{0[1]}".format).map("({})".format),
    ),
    max_leaves=5,
)


@examples(80)
@given(ALGEBRA, st.sampled_from(["", " - 1", " + 0", " - x:f"]), st.booleans())
def test_the_algebra_is_formulaics_whatever_is_split_off(terms, ending, lift):
    expected = formulaic.model_matrix(terms + ending, TABLE.astype({"g": object, "f": object}))
    formula = f"y ~ (1 + z | g/h) + shared({terms}) + si(x, z){ending}" if lift else f"y ~ {terms}{ending}"
    design = build(formula, TABLE).design
    assert design.terms.columns == tuple(expected.columns)
    assert_allclose(design.X, expected.to_numpy(dtype=float))


LINEAR = [
    *("x", "z", "g", "b", "C(h)", "x:g", "g*f", "log(x)", "I(z^2)", "I(z - z.mean())", "scale(z)", "bs(x)"),
    *("ns(z, df=3)", "poly(x, 2)", "offset(z)", "I(g == 'a')", "z.rank()", "shared(z)", "shared(f)", "0"),
]
STRUCTURED = [
    *("s(x, k=5)", "s(z, k=4, basis='cosine')", "s(x, k=3, basis='truncated', by=f)", "shared(s(z, k=5))"),
    *("(1 | h)", "(z | g)", "(x || h)", "shared(1 | g/f)"),
]
CHANGES = {
    "nullable": lambda d, c: d[c].convert_dtypes(),
    "objects": lambda d, c: d[c].astype(object),
    "category": lambda d, c: d[c].astype("category") if c in "gfh" else d[c],
    "missing": lambda d, c: d[c].mask(np.arange(len(d)) % 7 == 3),
    "constant": lambda d, c: d[c].iloc[0],
    "mostly one value": lambda d, c: d[c].where(np.arange(len(d)) % 8 == 1, d[c].iloc[0]),
    "tiny": lambda d, c: d[c] * 1e-9 if d[c].dtype == float else d[c],
    "huge": lambda d, c: d[c] * 1e12 if d[c].dtype == float else d[c],
    "outlier": lambda d, c: d[c].mask(np.arange(len(d)) == 0, 1e9) if d[c].dtype == float else d[c],
    "ties": lambda d, c: d[c].round() if d[c].dtype == float else d[c],
}


@st.composite
def cases(draw, terms):
    table = make_table(draw(st.integers(0, 5)), draw(st.sampled_from([60, 90, 40, 12, 2])))
    for column, change in draw(
        st.dictionaries(st.sampled_from(list(table)), st.sampled_from(list(CHANGES)), max_size=3)
    ).items():
        table[column] = CHANGES[change](table, column)
    table.index = draw(
        st.sampled_from([table.index, table.index[::-1], table.index // 3, table.index.map(str)])
    )
    formula = "y ~ " + " + ".join(draw(st.lists(st.sampled_from(terms), min_size=1, max_size=3, unique=True)))
    weights = draw(st.sampled_from([None, None, np.arange(len(table)) % 3]))
    subset = draw(st.lists(st.integers(0, 1000), min_size=1, max_size=4))
    return formula, table, weights, np.array(subset)


@examples(200)
@given(cases(LINEAR + STRUCTURED + ["si(x, z, by=f)", "local(x, at=2)"]))
def test_designs_are_finite_and_replay_row_by_row(case):
    formula, table, weights, subset = case
    try:
        frame = build(formula, table, weights=weights)
    except BqregError:
        return event("refused")
    design, chosen = frame.design, subset % len(frame.design.rows)
    assert np.isfinite(design.X).all()
    recipe, rows = reloaded(frame).recipe, table.iloc[design.rows[chosen]]
    if "rank" in formula and recipe.fixed:
        with pytest.raises(FormulaError, match="cannot be evaluated on new rows"):
            recipe.apply(rows)
        return event("fixed")
    again = recipe.apply(rows, response=True).design
    assert_allclose(again.X, design.X[chosen], rtol=1e-6, atol=1e-6)
    assert_allclose(again.y, design.y[chosen])
    for new, old in zip(again.groups + again.indices, design.groups + design.indices, strict=True):
        assert new.codes.tolist() == old.codes[chosen].tolist()
        assert_allclose(new.values, old.values[chosen])


@examples(60)
@given(cases(LINEAR + STRUCTURED), st.sampled_from([0.5, [0.1, 0.5], [0.25, 0.5, 0.95]]))
def test_fits_are_finite_and_predict_row_by_row(case, tau):
    formula, table, weights, subset = case
    try:
        result = bqreg.quantreg(formula, table, tau, weights=weights).fit(
            draws=40, warmup=60, chains=2, seed=0
        )
    except BqregError:
        return event("refused")
    assert np.isfinite(result.draws.to_numpy()).all()
    fitted = result.fittedvalues.to_numpy().reshape(len(table), -1)
    used = np.flatnonzero(np.isfinite(fitted).all(axis=1))
    assert used.tolist() == build(formula, table, weights=weights).design.rows.tolist()
    if "rank" in formula:
        return event("fixed")
    for rows in (used, used[subset % len(used)]):
        predicted = result.predict(table.iloc[rows])
        assert predicted.index.equals(table.index[rows])
        tolerance = 1e-7 * np.abs(fitted[used]).max()
        assert_allclose(predicted.to_numpy().reshape(len(rows), -1), fitted[rows], atol=tolerance)
