"""Split the rows of a table into groups, or into folds."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks, errors
from bqreg.design import Ints
from bqreg.errors import BqregError, DataError
from bqreg.formula.data import text
from bqreg.formula.data.columns import categorise
from bqreg.formula.data.tables import Table


def label_rows(table: Table, source: Any, role: str, missing: str = "drop") -> tuple[Ints, list[Any]]:
    """Return each row's code, -1 where `source` is missing, and the sorted labels that the codes index."""
    if not len(table):
        raise DataError("The data have no rows.")
    column, name = table.vector(source, role), source if isinstance(source, str) else role
    codes, labels = categorise(column)
    if column.kind == "text":
        errors.issue(text.check_labels(labels, name))
    if (absent := codes < 0).any():
        where = (
            f"{name!r} is missing in {table.row(int(absent.argmax()))}, and in {absent.sum():,} rows in all"
        )
        if missing == "raise" or absent.all():
            raise DataError(f"{where}. Fill those in.")
        errors.warn("data", f"{where}. Those rows are left out.")
    if column.kind in ("date", "duration"):
        return codes, pd.factorize(column.values, sort=True)[1].tolist()
    return codes, labels


def rows_by_code(codes: Ints) -> list[Ints]:
    """The positions that hold each of the codes 0, 1, ..., in the order of the table."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.cumsum(np.bincount(codes + 1))[:-1])[1:]


@dataclass(frozen=True, eq=False)
class Folds:
    """Each row's fold in `codes`, which index `labels` and are -1 for a row that takes no part.

    Rows that share one of the `clusters` have dependent losses. When the folds run `forward`, each is
    predicted from the earlier ones, so the first is only learnt from.
    """

    codes: Ints
    labels: list[Any]
    clusters: Ints | None = None
    forward: bool = False

    def splits(self) -> dict[Any, tuple[Ints, Ints]]:
        """The positions of the training rows and of the held-out rows, by fold."""
        splits = {}
        for code in range(self.forward, len(self.labels)):
            training = (self.codes >= 0) & (self.codes < code if self.forward else self.codes != code)
            splits[self.labels[code]] = np.flatnonzero(training), np.flatnonzero(self.codes == code)
        return splits


def make_folds(
    table: Table, folds: Any, groups: Any, time: Any, generator: np.random.Generator, missing: str
) -> Folds:
    """Deal rows or whole groups into folds at random, cut time into periods, or take the caller's labels."""
    counted = isinstance(folds, numbers.Number | None)
    if time is not None:
        if groups is not None or not counted:
            raise BqregError("time= sets the folds by itself: give a number of folds, and no groups=.")
        return _forward(table, checks.integer("folds", folds, 1), time, missing)
    clusters = None if groups is None else label_rows(table, groups, "groups", missing)[0]
    if not counted:
        return _given(table, folds, clusters, missing)
    count = checks.integer("folds", folds, 2)
    units, noun = (np.arange(len(table)), "rows") if clusters is None else (clusters, "groups")
    n_units = int(units.max(initial=-1)) + 1
    if count > n_units:
        raise DataError(f"{count} folds need at least {count} {noun}, but the data have {n_units}.")
    dealt = generator.permutation(n_units) % count
    return Folds(np.where(units < 0, -1, dealt[units]), list(range(1, count + 1)), clusters)


def _given(table: Table, folds: Any, clusters: Ints | None, missing: str) -> Folds:
    codes, labels = label_rows(table, folds, "folds", missing)
    if len(labels) < 2:
        raise DataError(f"folds has the one label {labels[0]!r}, which leaves no rows to learn from.")
    return Folds(codes if clusters is None else np.where(clusters < 0, -1, codes), labels, clusters)


def _forward(table: Table, count: int, time: Any, missing: str) -> Folds:
    column = table.vector(time, "time")
    if column.kind == "text" or (column.kind == "category" and not column.values.cat.ordered):
        raise DataError(
            "time must be numbers, dates or an ordered category, since text would be put in alphabetical "
            "order. Convert it with pandas.to_datetime or pandas.to_numeric."
        )
    ranks, times = label_rows(table, time, "time", missing)
    if count >= len(times):
        raise DataError(f"{count} forward folds need {count + 1} distinct times, but there are {len(times)}.")
    # Losses at neighbouring times are dependent, so standard errors use batches of √T times.
    batches = ranks // int(np.sqrt(len(times)))
    periods = np.where(ranks < 0, -1, ranks * (count + 1) // len(times))
    return Folds(periods, list(range(count + 1)), batches, forward=True)
