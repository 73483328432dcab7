"""Frames stored without pickle, and with it."""

import math
import pickle
import statistics

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bqreg.errors import StorageError
from bqreg.formula import build
from tests.formula.copies import reloaded


def cube(values):
    return values**3


def arrays_of(design):
    grouped = [array for rows in (*design.groups, *design.indices) for array in (rows.codes, rows.values)]
    return [
        design.rows,
        design.X,
        design.y,
        design.offset,
        design.local,
        *design.response_columns.values(),
        *grouped,
    ]


@pytest.mark.parametrize("copy", [reloaded, lambda frame: pickle.loads(pickle.dumps(frame))])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ . + shared(bs(x, knots=[middle(x)]), tau=[.1, .2]) + C(h, contr.sum):z + offset(z)",
        "binary(f) ~ s(x, by=g) + si(x, z) + (z || g/b) + ns(z, 3) + poly(h, 2) + scale(y) "
        "+ cc(h, df=3, upper_bound=6)",
        "cbind(y, z) ~ local(x, at=[2]) + I(t - t.min()) + C(t.dt.month > 6) + g.isin(chosen)",
        "censored(pmax(y, low), lower=low, upper=np.inf) ~ numpy.log(x) + arctan(z) + I(x - middle(x))",
    ],
)
def test_a_copy_holds_and_replays_the_same(table, formula, copy):
    table = table.astype({"g": "category", "b": "boolean", "h": "Int64"}).assign(w=table.h)
    table["t"] = table.t.dt.tz_localize("Europe/Paris")
    table.loc[3] = None
    context = {"numpy": np, "arctan": np.arctan, "low": -1, "chosen": ["a"], "middle": lambda v: v.median()}
    frame = build(formula, table, context=context, weights="w")
    other = copy(frame)
    assert (other.design.terms, other.weightless) == (frame.design.terms, frame.weightless)
    pd.testing.assert_frame_equal(other.data, frame.data)
    assert_array_equal(other.column("w", "weights"), other.design.weights)
    replayed = [f.recipe.apply(table[table.w.fillna(0) > 0], response=True).design for f in (frame, other)]
    for first, second in ((frame.design, other.design), replayed):
        for expected, found in zip(arrays_of(first), arrays_of(second), strict=True):
            assert_array_equal(found, expected)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(10, 2, -2, name="row"),
        pd.Index([3, 3, 1, 2]),
        pd.Index(["a", "b", "a", "é"], name="who"),
        pd.Index([1, "a", 2.5, (1, 2)], dtype=object),
        pd.date_range("2020-03-28", periods=4, tz="Europe/Paris"),
        pd.period_range("2020-01", periods=4, freq="M"),
        pd.to_timedelta([1, 2, 3, 5], unit="h"),
        pd.CategoricalIndex(["b", "a", "b", "a"], ["b", "a"], ordered=True),
        pd.MultiIndex.from_product([["a", "b"], pd.date_range("2020", periods=2)], names=["firm", None]),
    ],
)
def test_any_index_is_kept(index):
    frame = build("y ~ x", pd.DataFrame({"y": [1, 2, 3, 4], "x": [1, None, 2, 5]}, index=index))
    pd.testing.assert_index_equal(reloaded(frame).index, index)


def test_the_callers_functions_must_be_passed_or_trusted(table):
    frame = build("y ~ cube(x) + z.map(m.erf)", table, context={"cube": cube, "m": math})
    with pytest.raises(StorageError, match="uses 'cube'.*functions="):
        reloaded(frame)
    for options in ({"functions": {"cube": cube, "m": math}}, {"trusted": True}):
        assert_array_equal(reloaded(frame, **options).recipe.apply(table).design.X, frame.design.X)
    with pytest.raises(StorageError, match="cannot be imported"):
        reloaded(build("y ~ lost(x)", table, context={"lost": lambda v: v}), trusted=True)


def test_stored_names_of_modules_are_not_imported_unless_trusted(table):
    with pytest.raises(StorageError, match="uses 'st'"):
        reloaded(build("y ~ z.map(st.NormalDist().cdf)", table, context={"st": statistics}))
