"""Small and ill-conditioned frames, and columns whose partitions differ."""

import decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bqreg
from bqreg.errors import DataError
from bqreg.families.partitioned import survey
from tests.monte_carlo import LIMIT

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")


def table(rows=3000, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"x": rng.normal(size=rows), "y": rng.normal(size=rows)})


def from_parts(*parts):
    return dd.from_delayed([dask.delayed(part) for part in parts], meta=parts[0][:0], verify_meta=False)


def fit(formula, data, model=None, **options):
    return bqreg.quantreg(formula, data, **model or {}).fit(seed=0, n_jobs=1, chains=2, draws=300, **options)


def assert_same_posterior(first, second):
    assert first.params.index.equals(second.params.index)
    error = np.hypot(first.diagnostics.mcse, second.diagnostics.mcse)
    assert (np.abs(first.posterior.mean() - second.posterior.mean()) < LIMIT * error).all()
    assert first.nobs == second.nobs


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr(survey, "SAMPLE_ROWS", 100)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 3))
def test_a_small_weighted_table_with_nearly_collinear_columns_fits(seed, partitions):
    """One group's x is ten thousand times the others', so x and its interactions almost coincide."""
    rng = np.random.default_rng(seed)
    data = table(60, seed).assign(g=np.repeat(list("abc"), [6, 44, 10]), w=rng.integers(1, 4, 60))
    data["x"] = np.where(data.g == "a", 10, 130_000) + data.x * np.where(data.g == "a", 3, 5000)
    data.loc[data.g == "b", "x"] /= 100
    frames = (dd.from_pandas(data, npartitions=partitions), data)
    assert_same_posterior(*(fit("y ~ x * g", frame, {"weights": "w"}) for frame in frames))


def test_unused_columns_of_odd_types_are_never_read():
    data = table(200)
    odd = data.assign(
        nested=pd.array([[1, 2]] * 200, pd.ArrowDtype(pa.list_(pa.int8()))),
        record=pd.array([{"a": 1}] * 200, pd.ArrowDtype(pa.struct([("a", pa.int8())]))),
        nothing=pd.array([None] * 200, pd.ArrowDtype(pa.null())),
        money=decimal.Decimal("1.5"),
        spans=pd.interval_range(0, 200),
        months=pd.period_range("2000", periods=200, freq="M"),
        complex=1j,
    )
    frame, result = from_parts(odd), fit("y ~ x", from_parts(data))
    assert fit("y ~ x", frame).params.equals(result.params)
    assert_allclose(result.predict(frame).compute(), result.predict(data))
    assert result.score(frame) == pytest.approx(result.score(data))


def test_text_that_one_partition_reads_as_numbers_has_all_its_levels_and_clusters(small_sample):
    data = table().assign(g=["A1", "1", "2"] * 500 + ["1", "2"] * 750, cluster=[*map(str, range(30))] * 100)
    data.loc[[2000, 2500, 2900], "g"] = ["3", "3", "3"]
    parts = from_parts(data[:1500], data[1500:].astype({"g": int, "cluster": int}))
    fits = [fit("y ~ x + g", frame, groups="cluster") for frame in (parts, data)]
    assert_same_posterior(*fits)
    assert fits[0]._fit.dependence == fits[1]._fit.dependence


@pytest.mark.parametrize(
    "term",
    [
        "I((year - year.mean()) / year.std())",
        "I(year / year.max())",
        "cut(x, [x.min(), 0, x.max()])",
        "I(year > year.median())",
    ],
)
def test_a_summary_is_never_that_of_one_partition(term):
    data = table(800).assign(year=np.repeat(range(4), 200))
    assert_same_posterior(
        *(fit(f"y ~ {term}", frame) for frame in (dd.from_pandas(data, npartitions=4), data))
    )


def test_a_value_that_the_whole_tables_summary_makes_infinite_is_refused():
    data = table(600).assign(year=np.repeat(range(3), 200))
    with pytest.raises(DataError, match="is infinite"):
        fit("y ~ I(1 / (year - year.mean()))", dd.from_pandas(data, npartitions=3))


def test_one_rare_value_is_enough_to_make_a_category_or_to_unmake_a_dummy(small_sample):
    data = table().assign(g=["a", "b"] * 1500, d=[0.0, 0.0, 1.0] * 1000)
    data["e"] = data.d[::-1].to_numpy()
    data.loc[1234, ["g", "e"]] = "rare", 0.5
    result = fit("y ~ I(g == 'a') + d + e", dd.from_pandas(data, npartitions=3))
    assert result._tally.dummies == ("d",)
    assert list(result.marginal_effects("g", data=data[:9]).index) == ["g[T.b]", "g[T.rare]"]


@pytest.mark.parametrize(("formula", "options"), [("y ~ x + C(id)", {}), ("y ~ x", {"groups": "id"})])
def test_ids_with_a_null_in_one_file_are_exact_or_refused(formula, options, tmp_path):
    def written(first_id):
        data = table(400).assign(id=pd.array(first_id + np.arange(400) % 10, "Int64"))
        data.loc[300, ["id", "y"]] = None
        for number, part in enumerate((data[:200], data[200:])):
            pq.write_table(pa.table(dict(part.items())), tmp_path / f"{number}.parquet")
        return data

    for first_id, reading in [(100, {}), (2**60, {"dtype_backend": "numpy_nullable"})]:
        in_memory = fit(formula, written(first_id), **options)
        partitioned = fit(formula, dd.read_parquet(tmp_path, **reading), **options)
        assert_same_posterior(partitioned, in_memory)
        assert partitioned._fit.dependence == in_memory._fit.dependence
    with pytest.raises(DataError, match="'id' holds long integer ids"):
        fit(formula, dd.read_parquet(tmp_path), **options)


def test_single_precision_columns_are_read_as_in_memory():
    data = table(600).assign(rate=np.float32([0.05, 0.1, 0.2] * 200), cluster=np.float32(np.arange(600) % 30))
    parts = from_parts(data[:300], data[300:].astype({"cluster": int}))
    fits = [fit("y ~ x + I(rate > 0.1)", frame, groups="cluster") for frame in (parts, data)]
    assert_same_posterior(*fits)
    assert fits[0]._fit.dependence == fits[1]._fit.dependence
