"""One variable of a sampling design, such as its weights or its clusters, on every row of a table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bqreg.design import Floats, Ints, Label
from bqreg.errors import BqregError, DataError, issue
from bqreg.formula.data import text
from bqreg.formula.data.columns import Column, categorise, match, normalise, to_numbers
from bqreg.formula.data.tables import Table

_MOST_COLUMNS = 10  # a longer list holds a label for each row


@dataclass(frozen=True, eq=False)
class Variable:
    """The `column` that was given as the argument `role`, and its `name` if the table has it too.

    A column `is_required` in every later table if the caller gave it by name.
    """

    role: str
    column: Column
    name: str = ""
    is_required: bool = False

    @classmethod
    def read(cls, table: Table, source: Any, role: str) -> "Variable":
        """From a column's name, or from a value for each row."""
        column, is_name = table.vector(source, role), isinstance(source, str)
        name = source if is_name else getattr(source, "name", None)
        if not is_name and not (
            isinstance(name, str) and name in table and are_equal(table[name].values, column.values)
        ):
            name = ""
        if role == "weights":
            column = Column("number", pd.Series(_weights(table, column, name or role)))
        elif role == "time" and column.is_categorical and not column.values.cat.ordered:
            raise DataError(
                "time must be numbers, dates or ordered categories, but holds text or unordered labels "
                f"such as {column.values.iloc[0]!r}. Convert it with pandas.to_datetime or pandas.to_numeric."
            )
        elif column.kind == "text":
            issue(text.check_labels(categorise(column)[1], name or role))
        elif role != "time":
            issue(column.cautions_as_labels(name or role))
        return cls(role, column, str(name), is_name)

    @property
    def label(self) -> str:
        """The argument, as a message names it."""
        return f"{self.role}={self.name!r}" if self.name else self.role

    @property
    def is_missing(self) -> np.ndarray:
        """A flag for each row."""
        return self.column.values.isna().to_numpy()

    def take(self, rows: Ints) -> "Variable":
        """On the rows at these positions."""
        return replace(self, column=self.column.take(rows))

    def followed_by(self, other: "Variable") -> "Variable":
        """On the rows of two tables, one after the other. The labels 1, 1.0 and "1" are one."""
        first, second = self.column, other.column
        if first.is_categorical or second.is_categorical:
            (codes, labels), (more, others) = categorise(first), categorise(second)
            places = match(others, labels)
            labels += [label for label, place in zip(others, places, strict=True) if place < 0]
            more = np.append(match(others, labels), -1)[more]
            joined: Any = pd.Categorical.from_codes(np.append(codes, more), pd.Index(labels, dtype=object))
        else:
            joined = pd.concat([first.values, second.values])
        return replace(self, column=normalise(joined, self.label))


def sources(given: Any, rows: int) -> list[Any]:
    """Each column that an argument gives, where a list holds either a label for each row or whole columns."""
    if isinstance(given, pd.DataFrame):
        return [column for _, column in given.items()]
    if isinstance(given, np.ndarray) and given.ndim == 2:
        return list(given.T)
    is_short = isinstance(given, list | tuple) and 0 < len(given) < min(rows, _MOST_COLUMNS)
    if is_short and all(isinstance(entry, str) or np.ndim(entry) for entry in given):
        return list(given)
    return [] if given is None else [given]


def read_all(table: Table, given: Any, role: str) -> tuple[Variable, ...]:
    """The variables of `groups=` or of `strata=`."""
    found = sources(given, len(table))
    if role == "groups" and len(found) > 2:
        raise BqregError(
            f"groups takes one column or two, or a label for each row, but has {len(found)} entries."
        )
    return tuple(Variable.read(table, source, role) for source in found)


def crossed(variables: Sequence[Variable], rows: Ints) -> Ints:
    """A code for each row's combination of the variables' labels, numbered in sorted order."""
    codes = np.zeros(len(rows), np.int64)
    for variable in variables:
        more, labels = pd.factorize(variable.column.take(rows).values, sort=True)
        codes = np.unique(codes * (len(labels) + 1) + more, return_inverse=True)[1]
    return codes


def labels_at(variables: Sequence[Variable], rows: Ints) -> list[tuple[Label, ...]]:
    """The labels of each of some complete `rows`."""
    coded = [categorise(variable.column.take(rows)) for variable in variables]
    return list(zip(*([labels[code] for code in codes] for codes, labels in coded), strict=True))


def are_equal(first: pd.Series, second: pd.Series) -> bool:
    """Whether two columns of one length hold the same values, and lack the same ones."""
    if first.equals(second):
        return True
    a, b = (column.astype(object).where(column.notna(), None).to_numpy() for column in (first, second))
    return bool((a == b).all())


def read_weights(table: Table, source: Any) -> Floats:
    """Each row's weight, from a column name or an array; NaN where it is missing."""
    return _weights(table, table.vector(source, "weights"), source if isinstance(source, str) else "weights")


def _weights(table: Table, column: Column, name: str) -> Floats:
    if column.kind in ("date", "duration"):
        raise DataError(f"The weights must be numbers, but {name!r} is a {column.kind}.")
    values = to_numbers(column, name)
    for flags, fault in ((values < 0, "negative"), (np.isinf(values), "infinite")):
        if flags.any():
            row = table.row(int(flags.argmax()))
            raise DataError(f"The weights must be finite and not negative, but {name!r} is {fault} in {row}.")
    return values
