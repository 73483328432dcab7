"""The frames that people have give the clean design, or an error that names the cause."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bqreg.errors import BqregError, BqregWarning, DataError
from bqreg.formula import build

FORMULA = "y ~ x*g + C(h) + b + t + I(h^2) + (1 | f)"


def library(name):
    return pytest.importorskip(name)


CONVERSIONS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow dtypes": lambda d: d.pipe(library("pyarrow").Table.from_pandas).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "arrow table": lambda d: library("pyarrow").Table.from_pandas(d.astype({"g": "category"})),
    "polars": lambda d: library("pyarrow") and library("polars").from_pandas(d.astype({"g": "category"})),
    "lazy polars": lambda d: library("pyarrow") and library("polars").from_pandas(d).lazy(),
    "objects": lambda d: d.astype(object),
    "narrow": lambda d: d.astype({"x": "float32", "h": "Int8", "g": "category", "t": "datetime64[s]"}),
    "sparse": lambda d: d.astype({"x": pd.SparseDtype(float)}),
    "decimals and dates": lambda d: d.assign(x=d.x.map(Decimal), t=d.t.dt.date),
    "periods": lambda d: d.assign(t=d.t.dt.to_period("D")),
    "zoned": lambda d: d.assign(t=d.t.dt.tz_localize("UTC")),
    "stray spaces": lambda d: d.assign(g=d.g.where(d.z > 0, " " + d.g + "\xa0")).rename(columns={"x": " x "}),
    "repeated index": lambda d: d.set_axis([3, 1] * 60),
    "multi-index": lambda d: d.set_index(["z", "f"], drop=False),
    "dict": lambda d: d.to_dict("list"),
    "records": lambda d: d.to_dict("records"),
}


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("name", CONVERSIONS)
def test_any_table_gives_the_clean_design(table, name, gaps):
    table["x"] = table.x.round(5)
    clean = build(FORMULA, table[6:] if gaps else table)
    if gaps:
        table = table.astype({"h": "Int64", "b": "boolean"})
        for row, column in enumerate("xghbtf"):
            table.loc[row, column] = None
    data = CONVERSIONS[name](table)
    before = data.copy() if isinstance(data, pd.DataFrame) else None
    for design in (build(FORMULA, data).design, clean.recipe.apply(data).design):
        assert design.terms == clean.design.terms
        assert_array_equal(design.X, clean.design.X)
        assert_array_equal(design.groups[0].codes, clean.design.groups[0].codes)
        assert_array_equal(design.rows, np.arange(6 * gaps, 120))
    if before is not None:
        pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    ("name", "written"),
    [(name, name) for name in ("Sepal.Length", "größe", "收入", "आय", "class", "µg")]
    + [
        (name, f"`{name}`")
        for name in ("my col", "a+b|c~d", "2019", "it's (%)", "x^2", "<b>", "lambda", "a\\")
    ],
)
def test_odd_names(table, name, written):
    data = table.rename(columns={"x": int(name) if name.isdigit() else name})
    frame = build(f"y ~ 0 + {written} + log({written}) + (0 + {written} | g)", data)
    assert frame.design.terms.columns[0] == name
    assert_array_equal(frame.recipe.apply(data).design.X, np.column_stack([table.x, np.log(table.x)]))


def test_dot_takes_any_name(table):
    data = table[["y", "x", "z"]].set_axis(["y", "a`\nb", "'"], axis=1)
    assert build("y ~ .", data).design.terms.columns == ("Intercept", "a`\nb", "'")


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ log(x)", "y ~ I(2 * x)", "y ~ bs(x)", "y ~ s(x)", "x ~ y"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x.map("{:.3f}".format).str.replace(".", ","), r"'1,0\d\d'.*decimal=','"),
        (lambda x: x.astype(object).mask(x.index == 5, "n/a"), "because of 'n/a'.*na_values"),
        (lambda x: x.round().astype(int).astype(object).mask(x.index == 5, "?"), r"because of '\?'"),
        (lambda x: x.map("{:.0f}%".format), "'1%', '2%'"),
        (lambda x: x.map("${:,.2f}".format), r"'\$1.0\d'"),
        (lambda x: x.map("{:.2f} kg".format), " kg'"),
        (lambda x: x.astype(str), "to_numeric"),
    ],
)
def test_numbers_read_as_text_are_shown(table, formula, spoil, message):
    with pytest.raises(DataError, match=f"'x' holds text rather than numbers.*{message}"):
        build(formula, table.assign(x=spoil(table.x)))


def test_text_that_would_make_dummies_by_accident(table):
    with pytest.raises(DataError, match="holds dates as text"):
        build("y ~ t", table.astype({"t": str}))
    with pytest.raises(DataError, match="120 different texts"):
        build("y ~ id", table.assign(id=[f"id{i}" for i in range(120)]))
    with pytest.raises(DataError, match="'n/a', which looks like a missing value"):
        build("y ~ (1 | g)", table.replace({"g": {"a": " n/a"}}))
    with pytest.warns(BqregWarning, match="digits as text"):
        build("y ~ h", table.astype({"h": str}))
    with pytest.warns(BqregWarning, match="'smal' in one row only.*'small' was meant"):
        build("y ~ g", table.assign(g=["smal"] + ["small"] * 59 + ["large"] * 60))
    spoilt = table.astype({"h": object})
    spoilt.loc[0, ["y", "h"]] = None, "n/a"
    with pytest.raises(DataError, match="because of 'n/a'"):
        build("y ~ h", spoilt)
    with pytest.warns(BqregWarning, match="both 'Male' and 'male'"):
        build("y ~ g", table.replace({"g": {"a": "male", "b": "Male"}}))


@pytest.mark.filterwarnings("error")
def test_deliberate_categories_pass_in_silence(table):
    assert build("y ~ C(h)", table.astype({"h": str})).design.X.shape[1] == 6
    for labels in (["<25", "25-50", ">50"], ["+", "-", "0 doses"], ["=1+1", "<b>", "@x"]):
        assert build("y ~ g", table.replace({"g": dict(zip("abc", labels))})).design.X.shape[1] == 3
    assert build("y ~ g", table.replace({"g": {"a": "n/a"}}).astype({"g": "category"})).design.X.shape[1] == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y;x\n1,5;2\n2,5;3\n", "sep=';'"),
        ("y\tx\n1\t2\n2\t3\n", r"sep='\\t'"),
        ("Survey of 2020,\ny,x\n1,2\n2,3\n", "title above its header"),
        ("Survey of 2020\ny,x\n1,2\n2,3\n", "title above its header"),
        ("y,x\n", "no rows"),
        ("y,x\n1,\n2,\n", "missing for 'x' in 2"),
    ],
)
def test_misread_files_name_the_cause(text, message):
    with pytest.raises(BqregError, match=message):
        build("y ~ x", pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("y ~ x", {"x": np.inf}, {}, r"'x' is infinite \(inf\) in row 'r4' \(position 4\)"),
        ("y ~ I(x > 0)", {"x": -np.inf}, {}, "'x' is infinite"),
        ("log(x) ~ z", {"x": 0}, {}, r"log\(x\) is infinite \(-inf\) in row 'r4'"),
        ("y ~ bs(sqrt(x))", {"x": -1}, {}, r"sqrt\(x\) is not a number in row 'r4'"),
        ("y ~ x:z", {"x": 1e200, "z": 1e200}, {}, "x:z is infinite.*row 'r4'"),
        ("y ~ z", {"x": -1}, {"weights": "x"}, "'x' is negative in row 'r4'"),
        ("y ~ z", {}, {"weights": np.zeros(120)}, "weights are all zero"),
        ("y ~ z", {}, {"weights": "xx"}, "Did you mean 'x'"),
    ],
)
def test_bad_values_name_column_and_row(table, formula, change, options, message):
    table.index = [f"r{i}" for i in range(120)]
    for column, value in change.items():
        table.loc["r4", column] = value
    with pytest.raises(DataError, match=message):
        build(formula, table, **options)


def test_unusable_tables(table):
    for data, message in [
        (table.rename(columns={"z": "x"}), "2 columns named 'x'"),
        (table.assign(x=[[1]] * 120), "lists or other containers"),
        (table.assign(x=1j), "complex"),
        (table.set_index("x"), "reset_index"),
        (table.to_numpy(), "not a ndarray"),
        ({"y": [1, 2], "x": [1]}, "do not form a table"),
    ]:
        with pytest.raises(BqregError, match=message):
            build("y ~ x", data)
