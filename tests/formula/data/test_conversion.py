"""Columns that a formula does not use, missing-value objects, and times in other units."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bqreg
from bqreg.errors import DataError, DataWarning
from bqreg.formula import build

N = 40
PLAIN = {"x": np.arange(N) / 7, "y": np.sin(np.arange(N)), "g": np.arange(N) % 2}


def odd_polars():
    pl = pytest.importorskip("polars")
    odd = {
        "wide": pl.Series(range(N), dtype=pl.Int128),
        "odd": pl.Series([[1]] * N),
        "objects": pl.Series([object()] * N, dtype=pl.Object),
        "nothing": pl.Series([None] * N),
        "far": pl.Series([2**31 - 1] * N, dtype=pl.Int32).cast(pl.Date),
    }
    return pl.DataFrame(PLAIN | odd)


def failing_query():
    pl = pytest.importorskip("polars")
    return pl.LazyFrame(PLAIN | {"odd": ["a"] * N}).with_columns(pl.col("odd").cast(int))


def odd_arrow():
    pa = pytest.importorskip("pyarrow")
    union = pa.UnionArray.from_sparse(pa.array([0] * N, pa.int8()), [pa.array(range(N))])
    far, views = pa.array([2**31 - 1] * N, pa.date32()), pa.array(["a"] * N, pa.string_view())
    return pa.table([*PLAIN.values(), union, far, views], [*PLAIN, "odd", "twice", "twice"])


def odd_pandas():
    odd = pd.DataFrame({0: np.arange(N).astype(">i4"), (1, 2): 1j, None: [{}] * N, "odd": [[1]] * N})
    return pd.concat([pd.DataFrame(PLAIN), odd, odd[[0]]], axis=1)


def arrow_in_pandas():
    return odd_arrow().select([0, 1, 2, 3, 5]).to_pandas(types_mapper=pd.ArrowDtype)


def odd_records():
    records = np.zeros(N, [("x", ">f8"), ("y", "f8"), ("g", ">i4"), ("odd", "f4", (3,)), ("raw", "V4")])
    for name, values in PLAIN.items():
        records[name] = values
    return records


def odd_dict():
    return PLAIN | {"odd": np.ones((N, 2)), 3: [[1] * row for row in range(N)], "notes": {"a": 1}}


@pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
@pytest.mark.parametrize(
    "make", [odd_polars, failing_query, odd_arrow, odd_pandas, arrow_in_pandas, odd_records, odd_dict]
)
def test_a_column_matters_only_if_it_is_used(make):
    data, plain = make(), build("y ~ x", PLAIN)
    assert_array_equal(build("y ~ x", data).design.X, plain.design.X)
    assert_array_equal(plain.recipe.apply(data).design.X, plain.design.X)
    fits = bqreg.fit_by("y ~ x", data, "g", method="vb", seed=0, n_jobs=1)
    assert [fit.nobs for fit in fits.values()] == [N / 2, N / 2]
    assert bqreg.cross_validate("y ~ x", data, folds=2, method="vb", n_jobs=1).nobs == N
    assert bqreg.compare(dict(fits), data=data)["rows"].tolist() == [N, N]
    with pytest.raises(DataError, match=r"'odd' (holds lists|cannot be read)"):
        build("y ~ odd", data)


@pytest.mark.parametrize("index", [pd.RangeIndex(5, N + 5), pd.Index(np.arange(N)[::-1] ** 2, name="key")])
def test_an_arrow_table_keeps_the_index_that_pandas_gave_it(index):
    table = pytest.importorskip("pyarrow").Table.from_pandas(pd.DataFrame(PLAIN, index))
    pd.testing.assert_index_equal(build("y ~ .", table).index, index)


@pytest.mark.parametrize(
    ("formula", "options"), [("y ~ x", {}), ("x ~ y", {}), ("y ~ C(x)", {}), ("y ~ 1", {"weights": "x"})]
)
def test_statas_missing_values_are_named(formula, options):
    file = io.BytesIO()
    pd.DataFrame(PLAIN).mask(lambda d: d > 5).to_stata(file)
    file.seek(0)
    with pytest.raises(DataError, match=r"'x' holds Stata's missing values '\.'.*convert_missing"):
        build(formula, pd.read_stata(file, convert_missing=True), **options)


@pytest.mark.parametrize("marker", ["a", ".b", "_"])
def test_special_missing_values_as_text_are_explained(marker):
    with pytest.raises(DataError, match="special missing values of Stata or SAS"):
        build("y ~ x", PLAIN | {"x": [marker, *PLAIN["x"][1:]]})


def test_a_special_missing_value_among_labels_gets_a_warning():
    with pytest.warns(DataWarning, match="Stata and SAS write a missing value so"):
        build("y ~ g", PLAIN | {"g": ["yes", "no", "no", ".d"] * 10})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("origin", [pd.Timedelta(0), pd.Timestamp(0), pd.Timestamp(0, tz="Asia/Tokyo")])
def test_new_times_keep_their_fractions_of_the_fitted_unit(origin):
    def times(seconds, unit):
        return {"t": (origin + pd.to_timedelta(seconds, unit="s")).as_unit(unit)}

    frame = build("~ 0 + t + I((t - t.min()).dt.total_seconds())", times([0, 1, 5], "s"), one_sided=True)
    assert_allclose(frame.recipe.apply(times([1.5, 2], "ms")).design.X * [86400, 1], [[1.5] * 2, [2] * 2])
    counted = build("~ 0 + I(t.astype('int64'))", times([0, 1, 5], "s"), one_sided=True)
    with pytest.warns(DataWarning, match="depends on the unit of 't'"):
        assert counted.recipe.apply(times([1.5, 2], "ms")).design.X.ravel().tolist() == [1, 2]
