"""The left side of a formula."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bqreg.errors import DataError
from bqreg.formula import build


def test_cbind(table):
    frame = build("cbind(y, log(x), h) ~ 1", table)
    assert (frame.design.terms.response_kind, frame.design.terms.response) == ("cbind", ("y", "log(x)", "h"))
    assert_array_equal(frame.design.y, np.column_stack([table.y, np.log(table.x), table.h]))
    assert frame.recipe.apply(table).design.y is None
    assert_array_equal(frame.recipe.apply(table[:1], response=True).design.y, frame.design.y[:1])


def test_censoring_limits_are_constants_variables_or_columns(table):
    table["cap"] = np.where(table.b, 0.5, np.inf)
    table["y"] = table.y.clip(-1, table.cap)
    for left in ("censored(y, lower=-1, upper=cap)", "censored(y, floor_, 'cap')"):
        frame = build(f"{left} ~ x", table, context={"floor_": -1})
        assert (frame.design.terms.response, frame.recipe.variables) == (("y",), ("x",))
        for design in (frame.design, frame.recipe.apply(table, response=True).design):
            assert_array_equal(design.response_columns["lower"], np.full(120, -1))
            assert_array_equal(design.response_columns["upper"], table.cap)
    assert np.isposinf(
        build("censored(y, lower=-1, upper=None) ~ x", table).design.response_columns["upper"]
    ).all()


def test_a_single_precision_response_meets_its_limit(table):
    design = build("censored(y, lower=0.1) ~ 1", table.assign(y=table.y.clip(0.1).astype("float32"))).design
    assert_array_equal(design.y == design.response_columns["lower"], table.y < 0.1)


@pytest.mark.parametrize(
    "spell",
    [
        lambda b: b,
        lambda b: b * 1.0,
        lambda b: b.map({True: "yes", False: "no"}),
        lambda b: b.map({True: "Yes", False: "no"}),
        lambda b: pd.Categorical(b.map({True: "yes", False: "no"}), ["yes", "no"]),
        lambda b: pd.Categorical(b.map({True: "dead", False: "well"}), ["well", "unused", "dead"]),
    ],
)
def test_binary(table, spell):
    table["outcome"] = spell(table.b)
    frame = build("binary(outcome) ~ x", table)
    assert_array_equal(frame.design.y, table.b)
    assert frame.recipe.apply(table[table.b], response=True).design.y.all()


@pytest.mark.parametrize(
    ("left", "message"),
    [
        ("g", "must be numeric, but holds 'a', 'b', 'c'"),
        ("f", r"write binary\(f\)"),
        ("t", "is a date"),
        ("cbind(y, g)", "must be numeric"),
        ("binary(h)", "takes 0 and 1"),
        ("binary(b + 1)", "takes 0 and 1"),
        ("binary(g)", "takes 0 and 1"),
        ("binary(x > 0)", "needs both outcomes"),
        ("count(h - 1)", r"negative \(-1\) in row \d+"),
        ("count(x)", "fractional"),
        ("censored(y, lower=1, upper=0)", "are crossed in row 0"),
        ("censored(y, lower=0)", "below its lower limit"),
        ("censored(y, upper=z)", "above its upper limit"),
        ("censored(b, lower=0, upper=1)", "All rows"),
    ],
)
def test_unfit_responses_are_refused(table, left, message):
    with pytest.raises(DataError, match=message):
        build(f"{left} ~ 1", table)
