"""One column of any dtype, brought to one of six kinds, and then to numbers or to category codes."""

import decimal
import numbers
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

from bqreg.design import Floats, Ints, Label
from bqreg.errors import Caution, DataError
from bqreg.formula.data import precision, text
from bqreg.formula.data.conversion import CONTAINERS, Unreadable, as_vector, or_unreadable
from bqreg.storage.indexes import time_zone

_LONGEST_NUMBER = 100  # characters
_INVISIBLE = " \0\u200b\u200e\u200f\ufeff"


@dataclass(frozen=True)
class ColumnType:
    """The `kind` of a column, with the time `zone` of a date and the `unit` of a date or a duration.

    `labels` are a category's, or those of text such as "003", which a reader of files may turn into numbers.
    Numbers that `are_widened` were cast from single precision before the fit, and hold its rounding errors.
    """

    kind: Literal["number", "bool", "text", "category", "date", "duration"]
    labels: tuple[Label, ...] = ()
    zone: str | None = None
    unit: Literal["s", "ms", "us", "ns"] | None = None
    are_widened: bool = False


@dataclass(frozen=True, eq=False)
class Column:
    """Values on a default index: floats or integers, 0/1 floats for a bool, a Categorical for text.

    Floats are always in double precision, and `bits` says what precision the table held them in.
    """

    kind: Any
    values: pd.Series
    bits: int = 64

    @property
    def is_categorical(self) -> bool:
        """Whether the values are labels."""
        return self.kind in ("text", "category")

    @property
    def type(self) -> ColumnType:
        """What new rows have to be converted to."""
        labels = self.values.cat.categories.tolist() if self.is_categorical else []
        if self.kind == "text":
            labels = [label for label in labels if _number_in(label) is not None]
            # They are kept only if reading one as a number would lose its spelling, as with "003".
            if all(str(_number_in(label)) == label for label in labels):
                labels = []
        zone = self.values.dt.tz if self.kind == "date" else None
        unit = self.values.dt.unit if self.kind in ("date", "duration") else None
        is_double = self.kind == "number" and self.values.dtype == np.float64 and self.bits == 64
        are_widened = is_double and precision.is_widened(self.values.to_numpy())
        return ColumnType(self.kind, tuple(labels), None if zone is None else str(zone), unit, are_widened)

    def cautions_as_labels(self, name: str) -> list[Caution]:
        """A caution if its numbers cannot be trusted to tell groups or categories apart."""
        return precision.rounded_labels(self.values, self.bits, name)

    def take(self, rows: Ints) -> "Column":
        """The column at the positions `rows`."""
        return Column(self.kind, _series(self.values.array.take(rows)), self.bits)


def normalise(values: Any, name: str) -> Column:
    """Return a vector of any dtype as a `Column`, sharing its memory where no conversion is needed."""
    series = _series(values.array if isinstance(values, pd.Series | pd.Index) else values)
    dtype = series.dtype
    if dtype == np.float64:
        return Column("number", series)
    if isinstance(dtype, np.dtype) and not dtype.isnative:
        return normalise(as_vector(series), name)
    if isinstance(dtype, pd.ArrowDtype):
        return normalise(or_unreadable(series.array.__arrow_array__()), name)
    if isinstance(dtype, pd.SparseDtype):
        return normalise(series.sparse.to_dense(), name)
    if isinstance(dtype, pd.CategoricalDtype):
        categories = dtype.categories
        if categories.dtype == object:
            _refuse_stata_missing(categories, name)
        elif types.is_float_dtype(categories.dtype):
            categories = normalise(categories, name).values
        labels = [label_of(value) for value in categories]
        return Column("category", _relabel(series.cat.codes.to_numpy(), labels, labels, bool(dtype.ordered)))
    if types.is_integer_dtype(dtype):
        # Identifiers beyond 2**53 stay distinct only as integers.
        nullable = not isinstance(dtype, np.dtype)
        wide = "UInt64" if types.is_unsigned_integer_dtype(dtype) else "Int64"
        return Column("number", series.astype(wide) if nullable else series)
    if types.is_float_dtype(dtype) and (bits := 8 * dtype.itemsize) in precision.NARROW:
        narrow = series.to_numpy(dtype=precision.NARROW[bits], na_value=np.nan)
        return Column("number", _series(precision.as_decimals(narrow)), bits)
    if types.is_bool_dtype(dtype) or types.is_float_dtype(dtype):
        return Column("bool" if types.is_bool_dtype(dtype) else "number", _series(_floats(series)))
    if isinstance(dtype, pd.PeriodDtype):
        return Column("date", series.dt.to_timestamp())
    if dtype.kind in "Mm":
        return Column("date" if dtype.kind == "M" else "duration", series)
    return _from_objects(series, name)


def _from_objects(series: pd.Series, name: str) -> Column:
    try:
        codes, distinct = pd.factorize(series)
    except TypeError:
        _refuse_stata_missing(series, name)
        raise DataError(f"{name!r} {CONTAINERS}") from None
    if len(distinct) and isinstance(distinct[0], Unreadable):
        raise DataError(f"{name!r} {distinct[0].reason}")
    inferred = types.infer_dtype(distinct) if len(distinct) else "floating"
    if inferred == "complex":
        raise DataError(f"{name!r} holds complex numbers: use their real part or their modulus.")
    if inferred == "integer" or (inferred in ("decimal", "mixed-integer-float") and _are_long(distinct)):
        return Column("number", _integers([int(value) for value in distinct], codes, name))
    if inferred == "floating" and len(kinds := set(map(type, series.dropna()))) == 1:
        return normalise(np.array([*distinct, np.nan], dtype=kinds.pop())[codes], name)
    if inferred in ("boolean", "floating", "mixed-integer-float", "decimal"):
        values = np.array([*map(float, distinct), np.nan])[codes]
        return Column("bool" if inferred == "boolean" else "number", _series(values))
    if inferred in ("date", "datetime", "datetime64", "timedelta", "timedelta64"):
        try:
            times = pd.to_timedelta(series) if inferred.startswith("timedelta") else pd.to_datetime(series)
        except (ValueError, TypeError, OverflowError) as error:
            raise DataError(f"{name!r} holds dates that cannot be put on one scale: {error}") from None
        return normalise(times, name)
    labels = [str(label_of(value)) for value in distinct]
    return Column("text", _relabel(codes, labels, sorted(labels)))


def _are_long(distinct: Any) -> bool:
    """Whether some numbers are all whole, and one that is held exactly is too long for a float."""
    exact = (value for value in distinct if isinstance(value, numbers.Integral | decimal.Decimal))
    if not any(precision.LONG <= abs(float(value)) < np.inf for value in exact):
        return False
    return all(np.isfinite(float(value)) and value == int(value) for value in distinct)


def _integers(distinct: list[int], codes: Any, name: str) -> pd.Series:
    """`distinct[codes]`, which stay Python's integers if they need more than 64 bits."""
    for dtype, limits in (("Int64", np.iinfo(np.int64)), ("UInt64", np.iinfo(np.uint64))):
        if limits.min <= min(distinct) and max(distinct) <= limits.max:
            return _series(pd.array(np.array(distinct, limits.dtype), dtype).take(codes, allow_fill=True))
    if max(map(abs, distinct)).bit_length() > 1023:
        raise DataError(f"{name!r} holds integers of over 300 digits. If they are labels, make them text.")
    return pd.Series(np.array([*distinct, np.nan], dtype=object)[codes], dtype=object)


def _refuse_stata_missing(values: Any, name: str) -> None:
    """`read_stata(convert_missing=True)` gives objects for them, so that the caller can tell them apart."""
    if found := sorted({str(value) for value in values if type(value).__name__ == "StataMissingValue"}):
        raise DataError(
            f"{name!r} holds Stata's missing values {text.listed(found)} as StataMissingValue objects. Read "
            "the file without convert_missing=True, which makes them NaN, or replace them with NaN yourself."
        ) from None


def conform(column: Column, fitted: ColumnType, name: str) -> Column:
    """Convert a column of new rows to the type that it had in the fit."""
    if fitted.kind in ("text", "category"):
        codes, labels = categorise(column)
        labels = _as_fitted(labels, fitted.labels, name)
        if fitted.kind == "text":
            words = [str(label) for label in labels]
            return Column("text", _relabel(codes, words, sorted(words)))
        found = match(labels, fitted.labels)
        labels = [label if at < 0 else fitted.labels[at] for label, at in zip(labels, found, strict=True)]
        return Column("category", _relabel(codes, labels, [*fitted.labels, *labels], ordered=True))
    if column.is_categorical or (column.kind != fitted.kind and column.values.isna().all()):
        codes, labels = categorise(column)
        parsed = text.parse(labels, fitted.kind, name, fitted.zone is not None)
        column = Column(fitted.kind, _series(parsed.take(codes, allow_fill=True)))
    if {column.kind, fitted.kind} == {"number", "bool"}:
        if fitted.kind == "bool" and not column.values.dropna().isin((0, 1)).all():
            raise DataError(
                f"{name!r} was true or false in the fit, but holds other numbers in the new rows."
            )
        return Column(fitted.kind, _series(_floats(column.values)))
    if column.kind != fitted.kind:
        raise DataError(f"{name!r} was a {fitted.kind} in the fit, but is a {column.kind} in the new rows.")
    if fitted.are_widened and column.bits in precision.NARROW:
        # The fit's labels, breaks and thresholds saw the rounding errors, so new rows must have them too.
        return Column("number", column.values.astype(precision.NARROW[column.bits]).astype(np.float64))
    return _in_fitted_zone_and_unit(column, fitted, name) if column.kind in ("date", "duration") else column


def _as_fitted(labels: list[Label], fitted: Sequence[Label], name: str) -> list[Label]:
    """Give numbers that were text in the fit, and text that was numbers, the spelling that they had there."""
    spellings: dict[Any, list[Label]] = {}
    for label in fitted:
        spellings.setdefault(_number_in(label), []).append(label)
    spellings.pop(None, None)
    for position, label in enumerate(labels if spellings else ()):
        found = spellings.get(_number_in(label), [])
        if label not in found and found and isinstance(label, str) != isinstance(found[0], str):
            if len(found) > 1:
                raise DataError(
                    f"{name!r} holds the number {label}, which may be any of the fit's labels "
                    f"{text.listed(found)}. Read the column as text: dtype={{{name!r}: str}} in read_csv."
                )
            labels[position] = found[0]
    return labels


def _number_in(label: Label) -> Any:
    """The number that a label is or spells, or None."""
    if not isinstance(label, str):
        return None if isinstance(label, bool) else label
    if len(label) > _LONGEST_NUMBER or not text.PLAIN_NUMBER.fullmatch(label):
        return None
    return int(label) if label.lstrip("+-").isdigit() else label_of(float(label))


def spelling_key(label: Label) -> Any:
    """A key that is equal for labels which differ only in case, padding or a time of midnight."""
    number = _number_in(label)
    words = text.folded(str(label)).removesuffix(" 00:00:00")
    return re.sub(r"\b0+(?=\d)", "", words) if number is None else number


def _in_fitted_zone_and_unit(column: Column, fitted: ColumnType, name: str) -> Column:
    """Put times in the fit's zone, and in its unit unless that would round them."""
    values = column.values
    try:
        if column.type.zone != fitted.zone:
            zone = fitted.zone and time_zone(fitted.zone)
            if fitted.zone and zone is None:
                raise ValueError("it has no standard name, so convert the column to it yourself")
            values = values.dt.tz_convert(zone) if values.dt.tz and zone else values.dt.tz_localize(zone)
        if fitted.unit and fitted.unit != values.dt.unit:
            converted = values.dt.as_unit(fitted.unit)
            values = converted if (converted == values).sum() == values.count() else values
        return replace(column, values=values)
    except Exception as error:  # The class depends on the time zone library in use.
        clock = f"time zone, {fitted.zone}" if column.type.zone != fitted.zone else f"unit, {fitted.unit}"
        raise DataError(f"{name!r} cannot be put in the fit's {clock}: {error}") from None


def to_numbers(column: Column, name: str) -> Floats:
    """Return a column as floats. Dates count days since 1970, and durations count days."""
    values = column.values
    if column.is_categorical:
        # All categories, since the value that spoilt the column may be in a row that is dropped.
        labels = values.cat.categories.tolist()
        if column.kind == "text" or any(isinstance(label, str) for label in labels):
            raise text.not_numeric(labels, name)
        raise DataError(f"{name!r} is categorical where numbers are needed: convert it with astype(float).")
    if column.kind == "date":
        values = (values.dt.tz_convert(None) if values.dt.tz else values) - np.datetime64(0, "s")
    return _floats(values / np.timedelta64(1, "D") if column.kind in ("date", "duration") else values)


def durations_in_days(values: Any) -> Any:
    """One duration or several in days, as a column of them is counted. Other values stay as they are."""
    given = np.asarray(values) if isinstance(values, np.ndarray | np.generic) else np.asarray(values, object)
    if types.infer_dtype(given.ravel()) not in ("timedelta", "timedelta64"):
        return values
    return (pd.to_timedelta(given.ravel()) / np.timedelta64(1, "D")).to_numpy().reshape(given.shape)


def rows_by_code(codes: Ints, count: int = 0) -> list[Ints]:
    """The positions, in order, that hold each of the codes 0, 1, ..., of which there are at least `count`."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.cumsum(np.bincount(codes + 1, minlength=count + 1))[:-1])[1:]


def categorise(column: Column) -> tuple[Ints, list[Label]]:
    """Return each row's code, -1 where it is missing, and the labels that occur, in their order."""
    codes, distinct = pd.factorize(column.values, sort=True)
    labels = [bool(value) if column.kind == "bool" else label_of(value) for value in distinct.tolist()]
    return codes.astype(np.int64, copy=False), labels


def match(labels: Sequence[Any], known: Sequence[Label]) -> Ints:
    """Return the position of each label among `known`, or -1. The number 1, 1.0 and "1" are one label."""
    exact = {label: position for position, label in enumerate(known)}
    found = np.array([exact.get(label, -1) for label in labels], dtype=np.int64)
    if (found < 0).any():
        spelt = {str(label): position for position, label in enumerate(known)}
        single = {_as_single(label): at for at, label in enumerate(known) if isinstance(label, float)}
        for at in np.flatnonzero(found < 0).tolist():
            label = labels[at]
            found[at] = spelt.get(str(label), -1)
            if found[at] < 0 and isinstance(label, float):
                found[at] = single.get(_as_single(label), -1)
    return found


def _as_single(label: float) -> float:
    """A key that is equal for a label and for its copies in single or half precision."""
    with np.errstate(all="ignore"):
        if float(half := np.float16(label)) == label:
            label = precision.as_decimals(np.array([half])).item()
        return float(np.float32(label)) or label


def label_of(value: Any) -> Label:
    """Return a category as a JSON value: whole numbers as integers, and text without stray spaces."""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value).strip().strip(_INVISIBLE)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer) and not isinstance(value, np.timedelta64):
        return int(value)
    if isinstance(value, np.float32 | np.float16):
        value = precision.as_decimals(np.array([value])).item()
    if isinstance(value, numbers.Real) and np.isfinite(float(value)):
        return int(float(value)) if float(value).is_integer() else float(value)
    return str(value)


def _relabel(codes: Any, labels: Sequence[Label], order: Sequence[Label], ordered: bool = False) -> pd.Series:
    """Return `labels[codes]` as a Categorical whose categories follow `order`, merging equal labels."""
    positions = {label: position for position, label in enumerate(dict.fromkeys(order))}
    recoded = np.array([*(positions[label] for label in labels), -1])[codes]
    return _series(pd.Categorical.from_codes(recoded, pd.Index(list(positions), dtype=object), ordered))


def _series(values: Any) -> pd.Series:
    return pd.Series(values, copy=False)


def _floats(series: pd.Series) -> Floats:
    if isinstance(series.dtype, np.dtype):
        return np.asarray(series.to_numpy(), dtype=np.float64)
    return series.to_numpy(dtype=np.float64, na_value=np.nan)
