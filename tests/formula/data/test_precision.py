"""Single precision and long integers give the model that the numbers as written would give."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bqreg
from bqreg.errors import DataWarning
from bqreg.formula import build
from bqreg.formula.data.precision import as_decimals

pytestmark = pytest.mark.filterwarnings("error")

RATES = pd.DataFrame({"rate": np.tile([0.05, 0.1, 0.3, 0.7, 0.9], 8), "y": np.sin(np.arange(40.0))})


def arrow():
    return pytest.importorskip("pyarrow")


def polars():
    return pytest.importorskip("polars")


@settings(derandomize=True, deadline=None)
@given(st.integers(-999_999, 999_999), st.integers(0, 20))
def test_a_decimal_of_six_digits_comes_back(digits, places):
    written = float(f"{digits}e-{places}")
    assert as_decimals(np.array([written], np.float32))[0] == written


@pytest.mark.parametrize(
    ("dtype", "patterns"), [("f2", np.arange(2**16)), ("f4", np.arange(0, 2**32, 40_009))]
)
def test_every_value_stays_within_its_rounding_error(dtype, patterns):
    narrow = patterns.astype(dtype.replace("f", "u")).view(dtype)
    assert_array_equal(as_decimals(narrow).astype(dtype), narrow)


def test_whole_numbers_and_binary_fractions_are_exact():
    exact = np.array([*2.0 ** np.arange(-24, 60), 20240116, 123456.125, 0])
    assert_array_equal(as_decimals(exact.astype(np.float32)), exact)


NARROW = {
    "single": lambda d: d.astype({"rate": "float32"}),
    "half": lambda d: d.astype({"rate": "float16"}),
    "nullable": lambda d: d.astype({"rate": "Float32"}),
    "arrow dtype": lambda d: arrow() and d.astype({"rate": "float32[pyarrow]"}),
    "arrow": lambda d: arrow().table({"rate": d.rate.to_numpy("f4"), "y": d.y.to_numpy()}),
    "polars": lambda d: polars().DataFrame({"rate": d.rate.to_numpy("f4"), "y": d.y.to_numpy()}),
    "list": lambda d: {"rate": list(d.rate.to_numpy("f4")), "y": d.y.tolist()},
}
TERMS = [
    *("I(rate > 0.1)", "I(0.7 <= rate)", "I(rate == 0.3)", "rate.isin([0.1, 0.7])"),
    *("rate.between(0.1, 0.3)", "cut(rate, c(0, 0.1, 0.3, 1))", "ifelse(rate > 0.1, 1, 0)"),
    *("I(rate %in% c(0.1, 0.7))", "floor(10 * rate)"),
    *("C(rate)", "C(rate, Treatment(0.1))", "np.digitize(rate, [0.1, 0.7])", "cut(rate, 3)", "(1 | rate)"),
]  # fmt: skip


@pytest.mark.parametrize("kind", NARROW)
def test_narrow_floats_give_the_plain_design_in_the_fit_and_in_new_rows(kind):
    narrow = NARROW[kind](RATES)
    formula = "y ~ " + " + ".join(TERMS)
    plain, fitted = build(formula, RATES), build(formula, narrow)
    assert fitted.design.terms == plain.design.terms
    for design in (fitted.design, fitted.recipe.apply(RATES).design, plain.recipe.apply(narrow).design):
        assert_array_equal(design.X, plain.design.X)
        assert_array_equal(design.groups[0].codes, plain.design.groups[0].codes)
    assert len(build("y ~ 1", narrow, subset="rate > 0.1").design.rows) == 24


@pytest.mark.parametrize("limit", [1 / 3, np.float32(0.1), float(np.float32(0.7)), 0.1 + 0.2])
def test_comparisons_agree_with_pandas_for_limits_that_are_no_short_decimals(limit):
    rate = pd.Series([0.05, 0.1, 0.3, 1 / 3, 0.7, 0.9], dtype="float32")
    terms = "I(rate > c) + rate.ge(c) + rate.isin([c]) + cut(rate, [0, c, 1]) + C(rate, Treatment(c))"
    frame = build(f"~ {terms}", {"rate": rate}, context={"c": limit}, one_sided=True)
    expected = np.column_stack([rate > limit, rate >= limit, rate == limit, rate > limit])
    for design in (frame.design, frame.recipe.apply({"rate": rate.astype(float)}).design):
        assert_array_equal(design.X[:, 1:5], expected)
        assert_array_equal(design.X[:, 5:].any(axis=1), rate != limit)


@pytest.mark.parametrize("dtype", ["float32", "float16"])
def test_a_fit_to_widened_floats_keeps_its_meaning_for_narrow_rows(dtype):
    narrow = RATES.astype({"rate": dtype})
    frame = build("y ~ I(rate > 0.1) + C(rate) + floor(10 * rate)", narrow.astype(float))
    assert_array_equal(frame.recipe.apply(narrow).design.X, frame.design.X)


IDS = [None, *(20240115000000000 + np.arange(39) // 3).tolist()]
HOLDERS = {
    "list": lambda: IDS,
    "nullable": lambda: pd.array(IDS, dtype="Int64"),
    "decimal": lambda: [None, *map(Decimal, IDS[1:])],
    "masked": lambda: np.ma.masked_equal([0, *IDS[1:]], 0),
    "arrow": lambda: arrow().array(IDS),
    "arrow chunks": lambda: arrow().chunked_array([IDS[:9], IDS[9:]], arrow().uint64()),
    "arrow decimal": lambda: arrow().array(IDS, arrow().decimal128(20)),
    "arrow dictionary": lambda: arrow().array(IDS).dictionary_encode(null_encoding="encode"),
    "polars": lambda: polars().Series(IDS),
    "polars wide": lambda: polars().Series(IDS, dtype=polars().Int128),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_long_ids_beside_a_missing_one_stay_distinct(holder):
    ids, y = HOLDERS[holder](), RATES.y.to_numpy()
    tables = [{"id": ids, "y": y}]
    if holder.startswith(("arrow", "polars")):
        tables.append((arrow().table if holder.startswith("arrow") else polars().DataFrame)(tables[0]))
    plain = build("y ~ (1 | id)", [{"id": label, "y": value} for label, value in zip(IDS, y)])
    for table in tables:
        assert build("y ~ (1 | id)", table).design.terms.groups[0].labels == tuple(sorted(set(IDS[1:])))
        assert_array_equal(plain.recipe.apply(table).design.groups[0].codes, np.arange(39) // 3)
    assert len(plain.codes(ids, "groups")[1]) == 13


@pytest.mark.parametrize("first", [2**60, 2**63, 10**25])
def test_expressions_of_long_ids_are_exact(first):
    ids = [first + serial for serial in range(12)]
    terms = "I(id % 4) + I(id == a) + id.isin([a]) + I(id %in% c(a)) + I(id - id.min()) + np.square(id)"
    frame = build(f"~ 0 + {terms} + (1 | I(id // 2))", {"id": ids}, context={"a": ids[1]}, one_sided=True)
    expected = [[i % 4, *[i == ids[1]] * 3, i - first, float(i) ** 2] for i in ids]
    assert_allclose(frame.design.X, np.array(expected, float))
    assert len(frame.design.terms.groups[0].labels) == 6
    assert_array_equal(frame.recipe.apply({"id": ids[3:]}).design.X, frame.design.X[3:])


@pytest.mark.parametrize(("dtype", "first"), [("float64", 20240115000000000), ("float32", 20240115)])
def test_ids_that_floats_may_have_merged_get_a_warning(dtype, first):
    exact = RATES.assign(id=first + np.arange(40) // 2)
    rounded = exact.astype({"id": dtype})
    for formula in ("y ~ (1 | id)", "y ~ C(id)", "y ~ rate | id"):
        with pytest.warns(DataWarning, match="'id' holds labels such as 2024.*merged"):
            build(formula, rounded)
    build("y ~ id + C(dose)", rounded.assign(dose=np.tile([1e17, 5e17], 20).astype(dtype)))


def test_long_ids_as_floats_in_new_rows_get_a_warning():
    exact = RATES.assign(id=2**60 + np.arange(40) // 2)
    with pytest.warns(DataWarning, match="'id' holds labels.*merged"):
        build("y ~ (1 | id)", exact).recipe.apply(exact.astype({"id": float}))


@pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
def test_a_saved_result_remembers_both_precisions(tmp_path):
    table = RATES.assign(rate=np.float32(RATES.rate / 3), id=2**63 + np.arange(40, dtype=np.uint64) // 4)
    result = bqreg.quantreg("y ~ I(rate > 0.1 / 3) + I(id % 2) + (1 | id)", table).fit("vb", seed=0)
    result.save(tmp_path / "result")
    loaded = bqreg.load(tmp_path / "result")
    for new in (table, table.astype({"rate": float}), table.assign(rate=RATES.rate / 3)):
        assert_allclose(loaded.predict(new), result.predict())
