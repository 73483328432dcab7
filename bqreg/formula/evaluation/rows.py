"""Chosen rows of a table, with what has been learnt from them or is to be replayed on them."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from bqreg.design import Band, Floats, Ints, Label
from bqreg.errors import Caution, DataError, StorageError
from bqreg.formula.data import precision
from bqreg.formula.data.columns import Column
from bqreg.formula.data.tables import Table
from bqreg.formula.evaluation.factors import Value
from bqreg.formula.evaluation.guard import Guard

T = TypeVar("T")

LONG_LABELS = "long labels"  # the key in `memory` of the columns whose labels floats would merge


class NotFinite(DataError):
    """A value is infinite or not a number."""


@dataclass(eq=False)
class Rows:
    """The sorted positions `rows` of a table, and all that an expression needs to be evaluated on them.

    Only the names in `columns` read the table, so a new column cannot hide a variable that the fit used.
    `whole` says that `rows` are all of the table's.

    While `learning`, whatever depends on the rows as a whole (knots, levels, `x.mean()`) goes into `memory`,
    counting each row `weights` times. Otherwise it comes from there. While learning, `labels_in_table` holds
    the labels that each coded column of the response has in the whole table, by its text.

    Evaluation collects cautions in `notes`, the splines' banded form in `bands`, and in `not_replayable` the
    expressions that used rows outside the scope. If `unseen` is a list, it collects the rows with a level
    that the fit has not seen, which are otherwise an error. A formula from an untrusted file has a `guard`.
    """

    table: Table
    columns: Container[str]
    rows: Ints
    context: Mapping[str, Any]
    memory: dict[str, Any]
    learning: bool = False
    weights: Floats | None = None
    whole: bool = False
    notes: list[Caution] = field(default_factory=list)
    not_replayable: set[str] = field(default_factory=set)
    unseen: list[Ints] | None = None
    values: dict[str, Value] = field(default_factory=dict)
    guard: Guard | None = None
    is_format_1: bool = False
    bands: list[Band] = field(default_factory=list)
    labels_in_table: Mapping[str, Sequence[Label]] = field(default_factory=dict)

    def on(self, rows: Ints, learning: bool = False) -> Self:
        """A scope on other rows, which replays what this one has learnt unless it is `learning` afresh."""
        memory = {} if learning else self.memory
        return type(self)(self.table, self.columns, rows, self.context, memory, learning, guard=self.guard)

    def remember(self, key: str, learn: Callable[[], T]) -> T:
        """Return what is stored under `key`, learning it first if these are the training rows."""
        if key not in self.memory:
            if not self.learning:  # loading cannot detect this in a file that has no rows
                raise StorageError("The saved result is damaged: it lacks part of what its formula learnt.")
            self.memory[key] = learn()
        return self.memory[key]

    def row(self, flags: Any) -> str:
        """Name the first row that is flagged, and count the others."""
        flagged = np.flatnonzero(flags)
        others = f" and {flagged.size - 1:,} more" if flagged.size > 1 else ""
        return self.table.row(int(self.rows[flagged[0]])) + others

    def column(self, name: str) -> Column:
        """A column of the table, on these rows."""
        column = self.table[name] if self.whole else self.table[name].take(self.rows)
        if column.values.dtype != np.float64:
            return column
        if name in self.memory.get(LONG_LABELS, ()):
            self.notes += column.cautions_as_labels(name)
        if (bits := self.bits(name)) < column.bits:
            return Column(column.kind, pd.Series(precision.unwidened(column.values.to_numpy(), bits)), bits)
        return column

    def bits(self, name: str) -> int:
        """The precision of a column: the lower of that in this table and that in the training rows."""
        key, bits = f"precision of {name}", self.table[name].bits
        if self.learning and bits < 64:
            self.memory[key] = bits
        return min(bits, next((fitted for fitted in precision.NARROW if fitted == self.memory.get(key)), 64))

    def has_long_integers(self, name: str) -> bool:
        """Whether a column of the training rows held integers too long for floats."""
        key = f"long integers in {name}"
        if self.learning and key not in self.memory:
            column = self.table[name]
            if column.kind == "number" and precision.has_long_integers(column.values):
                self.memory[key] = True
        return key in self.memory

    def require_finite(self, values: Floats, name: str) -> None:
        """Refuse values that are infinite or not numbers."""
        finite = np.isfinite(values)
        if not finite.all():
            flags = ~finite.reshape(len(values), -1).all(axis=1)
            found = values[~finite][0]
            raise NotFinite(
                f"{name} is {'not a number' if np.isnan(found) else f'infinite ({found})'} in "
                f"{self.row(flags)}. Correct or remove such rows, or choose a transform that is finite there."
            )
