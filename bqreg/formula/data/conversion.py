"""The columns of polars, Arrow, NumPy and plain Python as pandas holds them, with no value changed.

A table is converted before the formula says which columns it uses. A column that cannot be converted
therefore becomes an `Unreadable` one, which is an error only if it is read.
"""

import contextlib
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bqreg.errors import DataError
from bqreg.formula.data.precision import LONG

CONTAINERS = "holds lists or other containers: each cell must be one value."


@dataclass(frozen=True)
class Unreadable:
    """What each cell of a column holds in place of its value. The `reason` follows the column's name."""

    reason: str


def library_of(value: Any) -> str:
    """The package that defines a value's class, which can be told without importing it."""
    return type(value).__module__.partition(".")[0]


def as_vector(values: Any) -> Any:
    """Return a vector of any library as one that pandas takes as it is, and anything else unchanged."""
    if library_of(values) == "polars" and hasattr(values, "dtype"):
        return _from_polars_series(values)
    if library_of(values) == "pyarrow" and hasattr(values, "null_count"):
        return _from_arrow_array(values)
    if np.ma.isMaskedArray(values) and values.ndim == 1:
        is_integer = values.dtype.kind in "iub"
        return _from_list(values.tolist()) if is_integer else pd.Series(values).array
    if isinstance(values, list | tuple):
        return _from_list(values)
    if isinstance(dtype := getattr(values, "dtype", None), np.dtype) and not dtype.isnative:
        return values.astype(dtype.newbyteorder("="))
    return values


def _from_list(values: Sequence[Any]) -> Any:
    """Beside a None, pandas would make floats of integers and widen single precision."""
    inferred = pd.Series(values, dtype=None if len(values) else float)
    if inferred.dtype == np.float64 and len(values):
        first = values[int(inferred.notna().argmax())]
        if isinstance(first, np.float32 | np.float16) or (inferred.abs() >= LONG).any():
            return np.array(values, dtype=object)
    return inferred.to_numpy() if isinstance(inferred.dtype, np.dtype) else inferred.array


def _masked_integers(filled: np.ndarray, is_missing: Any) -> Any:
    return pd.arrays.IntegerArray(filled, np.array(is_missing, dtype=bool))


def _from_polars_series(series: Any) -> Any:
    """`to_pandas` needs pyarrow, and both it and `to_numpy` round large integers beside nulls."""
    dtype, kind = series.dtype, type(series.dtype).__name__
    if kind in ("Enum", "Categorical"):
        return pd.Categorical(series.to_list(), dtype.categories.to_list() if kind == "Enum" else None)
    if dtype.is_nested():
        return np.full(len(series), Unreadable(CONTAINERS))
    if kind in ("Int128", "UInt128"):
        return np.array(series.to_list(), dtype=object)
    if dtype.is_integer() and series.null_count():
        return _masked_integers(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    if getattr(dtype, "time_zone", None):
        return pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(dtype.time_zone).array
    return series.to_numpy()


def _from_arrow_array(array: Any) -> Any:
    arrow = sys.modules["pyarrow"]
    if arrow.types.is_run_end_encoded(array.type):
        array = arrow.array(array.to_pylist(), array.type.value_type)
    if arrow.types.is_nested(array.type):
        return np.full(len(array), Unreadable(CONTAINERS))
    if arrow.types.is_integer(array.type) and array.null_count:
        filled, is_missing = array.fill_null(0), array.is_null()
        return _masked_integers(np.asarray(filled), np.asarray(is_missing))
    if arrow.types.is_dictionary(array.type):
        chunks = getattr(array, "chunks", [array])
        if any(chunk.dictionary.null_count for chunk in chunks):  # pandas has no missing category
            return pd.Categorical(_from_arrow_array(array.cast(array.type.value_type)))
    series = array.to_pandas()
    return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array


def _failures() -> tuple[type[BaseException], ...]:
    """What a conversion may raise. A panic in polars is not an `Exception`."""
    polars = sys.modules.get("polars")
    return (Exception, polars.exceptions.PanicException) if polars else (Exception,)


def _unreadable(error: BaseException, rows: int) -> np.ndarray:
    if isinstance(error, MemoryError):
        raise error
    cause = str(error).strip().partition("\n")[0].rstrip(".")[:200]
    return np.full(rows, Unreadable(f"cannot be read: {cause}. Convert it to numbers, text or dates."))


def or_unreadable(values: Any, convert: Callable[[Any], Any] = as_vector) -> Any:
    """Convert a vector, or if that fails return as many `Unreadable` cells."""
    try:
        return convert(values)
    except _failures() as error:
        return _unreadable(error, len(values))


def _assembled(names: Sequence[Any], columns: Sequence[Any], index: pd.Index | None = None) -> pd.DataFrame:
    """A frame of these columns, whose names may repeat."""
    frame = pd.DataFrame(dict(enumerate(columns)), index, copy=False)
    frame.columns = pd.Index(list(names), tupleize_cols=False)
    return frame


def from_polars(data: Any) -> pd.DataFrame:
    """Convert a polars DataFrame or LazyFrame."""
    if hasattr(data, "get_columns"):
        return _assembled(data.columns, [or_unreadable(series) for series in data.get_columns()])
    try:
        collected = data.collect()
    except _failures() as error:
        return _without_failing_columns(data, error)
    return from_polars(collected)


def _without_failing_columns(query: Any, failure: BaseException) -> pd.DataFrame:
    """The others are collected together, since a query may give its rows in another order each time."""
    errors: dict[str, BaseException] = {}
    with contextlib.suppress(*_failures()):
        names = query.collect_schema().names()
        for name in names:
            try:
                query.select(name).collect()
            except _failures() as error:
                errors[name] = error
        if len(errors) < len(names):
            frame = from_polars(query.drop(list(errors)).collect())
            return frame.assign(**{name: _unreadable(error, len(frame)) for name, error in errors.items()})
    raise DataError(f"The LazyFrame cannot be collected: {failure}") from None


def from_arrow(table: Any) -> pd.DataFrame:
    """Convert an Arrow table or record batch, with any index that pandas left in it."""
    names, index = table.schema.names, pd.RangeIndex(table.num_rows)
    described = (table.schema.pandas_metadata or {}).get("index_columns", [])
    levels = [level for level in described if isinstance(level, str) and level in names]
    if described:
        with contextlib.suppress(Exception):  # the notes that pandas left may no longer fit the table
            stored = table.select(levels).to_pandas().index
            index = stored if len(stored) == len(index) else index
    kept = [position for position, name in enumerate(names) if name not in levels]
    return _assembled([names[at] for at in kept], [or_unreadable(table.column(at)) for at in kept], index)


def from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    """Convert columns by name. A single value serves every row, and single values alone make one row."""
    has_labels = any(isinstance(values, pd.Series) for values in data.values())
    columns, is_one_row = [], True
    for values in data.values():
        shape = (len(values),) if isinstance(values, list | tuple | range) else getattr(values, "shape", None)
        if library_of(values) == "pyarrow" and hasattr(values, "null_count"):
            shape = (len(values),)
        if shape:
            columns.append(
                or_unreadable(values) if len(shape) == 1 else np.full(shape[0], Unreadable(CONTAINERS))
            )
            is_one_row = False
        elif pd.api.types.is_list_like(values) and not (has_labels and isinstance(values, Mapping)):
            is_sequence = not isinstance(values, Mapping | set | frozenset)
            columns.append(or_unreadable(list(values)) if is_sequence else Unreadable(CONTAINERS))
            is_one_row &= not is_sequence
        else:
            columns.append(values)
    return _assembled(list(data), columns, pd.RangeIndex(1) if is_one_row else None)


def from_records(rows: Sequence[Mapping[Any, Any]]) -> pd.DataFrame:
    """Convert a mapping for each row."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    columns = [or_unreadable([row.get(name) for row in rows]) for name in names]
    return _assembled(names, columns, pd.RangeIndex(len(rows)))


def with_selectable_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame in a form from which rows can be taken, which pandas cannot do for every dtype."""
    first = np.arange(min(len(frame), 2))[::-1]
    with contextlib.suppress(Exception):
        frame.take(first)
        return frame

    def converted(series: pd.Series) -> Any:
        is_arrow = isinstance(series.dtype, pd.ArrowDtype)
        values = as_vector(series.array.__arrow_array__() if is_arrow else series)
        pd.Series(values).take(first)  # raises if the conversion did not help
        return pd.Series(values).array

    return _assembled(
        frame.columns, [or_unreadable(series, converted) for _, series in frame.items()], frame.index
    )
