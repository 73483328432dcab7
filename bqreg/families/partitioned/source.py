"""What every pass does with a partition: find its complete rows, check them, and take its fingerprint."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bqreg.design import Floats
from bqreg.errors import DataError
from bqreg.formula.data.columns import Column, ColumnType, conform, to_numbers
from bqreg.formula.data.tables import Table
from bqreg.formula.sampling.variables import read_weights

Hashes = NDArray[np.uint64]

# Large odd multipliers, which spread the bits of a hash.
_ODD = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9], np.uint64)


@dataclass(frozen=True, eq=False)
class Source:
    """The `types` of the columns that a model reads, among them its `weights` and its clusters, `groups`.

    Only numbers, dates and durations have a type. The frame declares the columns `text` to hold text or
    categories, and the columns `integers` to hold integers.
    """

    types: dict[str, ColumnType | None]
    weights: str | None
    groups: str | None
    is_sampling: bool
    may_drop: bool
    text: tuple[str, ...] = ()
    integers: tuple[str, ...] = ()

    def table(self, part: pd.DataFrame) -> Table:
        """A partition, with the types of the whole frame.

        A reader of files guesses types partition by partition, so it turns text into numbers in a partition
        that happens to hold only digits.
        """
        table = Table(part, {name: kind for name, kind in self.types.items() if kind is not None})
        for name in self.text:
            if not table[name].is_categorical:
                table.columns[name] = conform(table[name], ColumnType("text"), name)
        return table

    def row_weights(self, table: Table) -> Floats | None:
        """The weight of every row, which is 0 where it is missing."""
        if self.weights is None:
            return None
        weights = read_weights(table, self.weights)
        self.refuse_gaps(table, {self.weights: np.isnan(weights)})
        return np.nan_to_num(weights)

    def refuse_gaps(self, table: Table, gaps: dict[str, Any]) -> None:
        """Refuse rows that are flagged as missing some column, unless they may be dropped."""
        for name in () if self.may_drop else (name for name, flags in gaps.items() if flags.any()):
            raise DataError(
                f"{name!r} is missing in {table.row(int(gaps[name].argmax()))}. Fill it in, or pass "
                f"missing='drop'."
            )

    def fingerprint(self, table: Table) -> tuple[int, int]:
        """The number of rows, and a sum that any change in them alters, though not one in their order."""
        return len(table), int(row_hashes([hashes(table[name]) for name in self.types], len(table)).sum())


def hashes(column: Column) -> Hashes:
    """64 bits for each value, which are the same for equal values of the same type in any partition."""
    values = column.values
    if column.is_categorical:
        labels = np.array([*map(str, values.cat.categories), ""], dtype=object)
        return pd.util.hash_array(labels)[values.cat.codes.to_numpy()]
    if values.dtype.kind in "iu":
        return values.to_numpy(np.int64, na_value=np.iinfo(np.int64).min).view(np.uint64)
    return np.ascontiguousarray(values.to_numpy() if values.dtype == float else to_numbers(column, "")).view(
        np.uint64
    )


def labels(column: Column) -> Hashes:
    """`hashes` that are also the same for a whole number, whether it is held as an integer or a float."""
    if column.values.dtype.kind != "f":
        return hashes(column)
    values = column.values.to_numpy(float)
    is_whole = (np.abs(values) < 2**62) & (values == np.round(values))
    return np.where(is_whole, np.where(is_whole, values, 0).astype(np.int64).view(np.uint64), hashes(column))


def row_hashes(columns: list[Hashes], rows: int) -> Hashes:
    """One hash for each row of these columns."""
    found, shifted = np.zeros((2, rows), np.uint64)
    for column in columns:
        found *= _ODD[0]
        found += column
        found *= _ODD[1]
        found ^= np.right_shift(found, np.uint64(32), out=shifted)
    return found
