"""Recipes, designs and tables as JSON values and arrays."""

import contextlib
import dataclasses
import datetime
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bqreg.errors import BqregError, StorageError
from bqreg.formula.data import columns
from bqreg.formula.data.columns import Column
from bqreg.storage import classes

_CONTAINERS: dict[str, type] = {"tuple": tuple, "list": list, "set": set, "frozenset": frozenset}


@contextlib.contextmanager
def reading() -> Iterator[None]:
    """Report a state of the wrong form as a `StorageError`."""
    try:
        yield
    except StorageError:
        raise
    except (BqregError, LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise StorageError(f"The stored formula and data are damaged ({error!r}).") from error


def encode(value: Any) -> Any:
    """Return a value as JSON values and arrays. All but scalars and arrays become {kind: content}."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "biuf":
            return value if value.ndim else encode(value[()])
        return {"objects": encode(value.tolist())}
    if type(value) in _CONTAINERS.values():
        return {type(value).__name__: [encode(item) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, datetime.datetime | np.datetime64):
        return {"timestamp": pd.Timestamp(value).isoformat()}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return {"timedelta": pd.Timedelta(value).isoformat()}
    if name := classes.stored_name(type(value)):
        return {name: {f.name: encode(getattr(value, f.name)) for f in dataclasses.fields(value)}}
    raise StorageError(f"A value of type {type(value).__name__} cannot be stored.")


def decode(stored: Any) -> Any:
    """Undo `encode`."""
    if not isinstance(stored, Mapping):
        return stored
    ((kind, content),) = stored.items()
    if kind in _CONTAINERS:
        return _CONTAINERS[kind](map(decode, content))
    readers: dict[str, Any] = {
        "float": float,
        "objects": lambda items: np.array(decode(items), dtype=object),
        "dict": lambda pairs: {decode(key): decode(item) for key, item in pairs},
        "timestamp": pd.Timestamp,
        "date": datetime.date.fromisoformat,
        "timedelta": pd.Timedelta,
    }
    if kind in readers:
        return readers[kind](content)
    return classes.find(kind)(**{name: decode(item) for name, item in content.items()})


def encode_index(index: pd.Index) -> dict[str, Any]:
    """Return row labels as JSON values and arrays. Labels of unusual types become text."""
    stored: dict[str, Any] = {"name": _encode_label(index.name)}
    if isinstance(index, pd.MultiIndex):
        return {"levels": [encode_index(index.get_level_values(level)) for level in range(index.nlevels)]}
    if isinstance(index, pd.RangeIndex):
        return {**stored, "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.CategoricalIndex):
        categories: Any = index.array
        parts = [categories.codes, encode_index(categories.categories), bool(categories.ordered)]
        return {**stored, "categorical": parts}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
        times: Any = index
        return {**stored, "times": times.asi8, "dtype": str(index.dtype), "frequency": times.freqstr}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf":
        return {**stored, "array": index.to_numpy()}
    return {**stored, "labels": [_encode_label(label) for label in index.tolist()], "dtype": str(index.dtype)}


def _encode_label(label: Any) -> Any:
    try:
        return encode(None if label is pd.NA else label)
    except StorageError:
        return str(label)


def decode_index(stored: Mapping[str, Any]) -> pd.Index:
    """Undo `encode_index`."""
    if "levels" in stored:
        return pd.MultiIndex.from_arrays([decode_index(level) for level in stored["levels"]])
    index: Any
    if "range" in stored:
        index = pd.RangeIndex(*stored["range"])
    elif "categorical" in stored:
        codes, categories, ordered = stored["categorical"]
        index = pd.CategoricalIndex(pd.Categorical.from_codes(codes, decode_index(categories), ordered))
    elif "times" in stored:
        index = _decode_times(stored)
    elif "array" in stored:
        index = pd.Index(stored["array"])
    else:
        index = pd.Index([decode(label) for label in stored["labels"]], dtype=object, tupleize_cols=False)
        if stored["dtype"] in ("str", "string", "Int64", "Float64", "boolean"):
            index = index.astype(stored["dtype"])
    return index.set_names([decode(stored["name"])])


def _decode_times(stored: Mapping[str, Any]) -> Any:
    counts, dtype = np.asarray(stored["times"], dtype=np.int64), stored["dtype"]
    if dtype.startswith("period"):
        return pd.PeriodIndex.from_ordinals(counts, freq=stored["frequency"])
    unit, _, zone = dtype.rstrip("]").partition(", ")
    index: Any = pd.Index(counts.view(unit + "]"))
    if zone:
        index = index.tz_localize("UTC")
        with contextlib.suppress(KeyError, ValueError):  # A zone without a standard name keeps its instants.
            index = index.tz_convert(zone)
    with contextlib.suppress(ValueError):  # A custom calendar is not recoverable from its name.
        index.freq = stored["frequency"]
    return index


def encode_column(column: Column) -> dict[str, Any]:
    """Return a column as JSON values and arrays."""
    return {"kind": column.kind, "values": encode_index(pd.Index(column.values.array))}


def decode_column(stored: Mapping[str, Any]) -> Column:
    """Undo `encode_column`."""
    values = decode_index(stored["values"])
    if stored["kind"] == "number":
        return columns.normalise(values, "")
    return Column(stored["kind"], pd.Series(values.array))
