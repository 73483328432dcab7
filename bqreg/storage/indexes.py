"""Row labels and columns of pandas as plain values, and the time zones that a file may name."""

import contextlib
import datetime
import functools
import re
import zoneinfo
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bqreg.errors import require
from bqreg.storage.validation import is_plain

_OFFSET = re.compile(r"UTC([-+])(\d\d):(\d\d)")
_TIMES = re.compile(r"((?:datetime|timedelta)64)\[([mun]?s)(?:, (.*))?\]")
# Other time zone libraries print a zone as a call. Those, and names that this machine lacks, open nothing.
_ZONE = re.compile(r"[\w.]+\(.*\)|(?!dateutil/)[\w+:-]+(/[\w+-]+)*")
_known_zones = functools.cache(zoneinfo.available_timezones)


def time_zone(name: str) -> datetime.tzinfo | str | None:
    """A fixed offset or the name of an IANA zone, or else None: pandas takes other names for paths."""
    if offset := _OFFSET.fullmatch("UTC+00:00" if name == "UTC" else name):
        shift = datetime.timedelta(hours=int(offset[2]), minutes=int(offset[3]))
        return datetime.timezone(shift if offset[1] == "+" else -shift)
    return name if name in _known_zones() else None


def check_zone(name: str | None) -> None:
    """Refuse a stored zone that is a path."""
    require(name is None or _ZONE.fullmatch(name), "the name of a time zone")


def describe(index: pd.Index) -> dict[str, Any]:
    """Return labels as plain values. Labels of unusual types become text."""
    stored: dict[str, Any] = {"name": _plain_label(index.name)}
    if isinstance(index, pd.MultiIndex):
        return {"levels": [describe(index.get_level_values(level)) for level in range(index.nlevels)]}
    if isinstance(index, pd.RangeIndex):
        return {**stored, "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.CategoricalIndex):
        categories: Any = index.array
        parts = [categories.codes, describe(categories.categories), bool(categories.ordered)]
        return {**stored, "categorical": parts}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
        times: Any = index
        return {**stored, "times": times.asi8, "dtype": str(index.dtype), "frequency": times.freqstr}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf":
        return {**stored, "array": index.to_numpy()}
    return {**stored, "labels": [_plain_label(label) for label in index.tolist()], "dtype": str(index.dtype)}


def _plain_label(label: Any) -> Any:
    return None if label is pd.NA else label if is_plain(label) else str(label)


def restore(stored: Mapping[str, Any], longest: int) -> pd.Index:
    """Undo `describe`. A range takes no room in a file, so it may have at most `longest` labels."""
    if "levels" in stored:
        levels = [restore(level, longest // len(stored["levels"])) for level in stored["levels"]]
        return pd.MultiIndex.from_arrays(levels)
    index: Any
    if "range" in stored:
        require(len(range(*stored["range"])) <= longest, "the number of rows")
        index = pd.RangeIndex(*stored["range"])
    elif "categorical" in stored:
        codes, categories, ordered = stored["categorical"]
        index = pd.CategoricalIndex(pd.Categorical.from_codes(codes, restore(categories, longest), ordered))
    elif "times" in stored:
        index = _restore_times(stored)
    elif "array" in stored:
        require(stored["array"].dtype.kind in "biuf", "an array of labels")
        index = pd.Index(stored["array"])
    else:
        index = pd.Index(stored["labels"], dtype=object, tupleize_cols=False)
        if stored["dtype"] in ("str", "string", "Int64", "Float64", "boolean"):
            index = index.astype(stored["dtype"])
    return index.set_names([stored["name"]])


def _restore_times(stored: Mapping[str, Any]) -> Any:
    counts, frequency = stored["times"], stored["frequency"]
    require(counts.dtype == np.int64 and len(frequency or "") < 50, "an array of times")
    if stored["dtype"].startswith("period"):
        return pd.PeriodIndex.from_ordinals(counts, freq=frequency)
    kind, unit, zone = _TIMES.fullmatch(stored["dtype"]).groups()  # type: ignore[union-attr]
    check_zone(zone)
    index: Any = pd.Index(counts.view(f"{kind}[{unit}]"))
    if zone:  # A zone without a standard name keeps its instants.
        index = index.tz_localize("UTC").tz_convert(time_zone(zone) or "UTC")
    # pandas checks a frequency by stepping through a range, which a vast multiple would make slow.
    if frequency and not re.search(r"\d{4}", frequency):
        with contextlib.suppress(ValueError):  # A custom calendar is not recoverable from its name.
            index.freq = frequency
    return index
