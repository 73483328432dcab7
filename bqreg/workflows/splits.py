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
from bqreg.formula.data.columns import Column, categorise
from bqreg.formula.data.tables import Table
from bqreg.formula.sampling.design import SamplingDesign
from bqreg.formula.sampling.variables import crossed


def label_rows(table: Table, source: Any, role: str, missing: str = "drop") -> tuple[Ints, list[Any]]:
    """Return each row's code, -1 where `source` is missing, and the sorted labels that the codes index."""
    if not len(table):
        raise DataError("The data have no rows.")
    column, name = table.vector(source, role), source if isinstance(source, str) else role
    codes, labels = _labels(table, column, name, missing)
    if column.kind == "text":
        errors.issue(text.check_labels(labels, name))
    elif role != "time":
        errors.issue(column.cautions_as_labels(name))
    return codes, labels


def _labels(table: Table, column: Column, name: str, missing: str) -> tuple[Ints, list[Any]]:
    codes, labels = categorise(column)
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


@dataclass(frozen=True, eq=False)
class Folds:
    """Each row's fold in `codes`, which index `labels` and are -1 for a row that takes no part.

    When the folds run forward in time, each is predicted from the earlier ones, so the first is only used
    for training. The losses are then clustered by `batches` of neighbouring times.
    """

    codes: Ints
    labels: list[Any]
    batches: Ints | None = None

    @property
    def forward(self) -> bool:
        """Whether the folds run forward in time."""
        return self.batches is not None

    def splits(self) -> dict[Any, tuple[Ints, Ints]]:
        """The positions of the training rows and of the held-out rows, by fold."""
        splits = {}
        for code in range(1 if self.forward else 0, len(self.labels)):
            training = (self.codes >= 0) & (self.codes < code if self.forward else self.codes != code)
            splits[self.labels[code]] = np.flatnonzero(training), np.flatnonzero(self.codes == code)
        return splits


def make_folds(
    table: Table,
    sampling: SamplingDesign,
    folds: Any,
    time: Any,
    generator: np.random.Generator,
    missing: str,
) -> Folds:
    """Deal rows or whole groups into folds at random, cut time into periods, or take the caller's labels.

    Each stratum is spread evenly over the folds. Rows outside the subset, or without a group, take no part.
    """
    is_number = isinstance(folds, numbers.Number | None)
    groups, strata = sampling.of("groups"), sampling.of("strata")
    takes_part = sampling.in_subset()
    if time is not None:
        if groups or strata or not is_number:
            raise BqregError(
                "time= sets the folds by itself: give a number of folds, and no groups= or strata=."
            )
        return _forward(table, checks.integer("folds", folds, 1), time, takes_part, missing)
    for variable in groups:
        takes_part &= _labels(table, variable.column, variable.name or "groups", missing)[0] >= 0
    if not is_number:
        codes, labels = label_rows(table, folds, "folds", missing)
        if len(labels) < 2:
            raise DataError(f"folds has the one label {labels[0]!r}, which leaves no training rows.")
        return Folds(np.where(takes_part, codes, -1), labels)
    count, rows = checks.integer("folds", folds, 2), np.flatnonzero(takes_part)
    units = crossed([*strata, groups[0]], rows) if groups else np.arange(len(rows))
    first, noun = np.unique(units, return_index=True)[1], "groups" if groups else "rows"
    if count > len(first):
        raise DataError(f"{count} folds need at least {count} {noun}, but the data have {len(first)}.")
    places = np.argsort(np.lexsort((generator.permutation(len(first)), crossed(strata, rows[first]))))
    codes = np.full(len(table), -1)
    codes[rows] = places[units] % count
    return Folds(codes, list(range(1, count + 1)))


def _forward(table: Table, count: int, time: Any, takes_part: np.ndarray, missing: str) -> Folds:
    column = table.vector(time, "time")
    if column.kind == "text" or (column.kind == "category" and not column.values.cat.ordered):
        raise DataError(
            "time must be numbers, dates or an ordered category, since text would be put in alphabetical "
            "order. Convert it with pandas.to_datetime or pandas.to_numeric."
        )
    ranks = np.where(takes_part, label_rows(table, time, "time", missing)[0], -1)
    times = np.unique(ranks[ranks >= 0])
    ranks = np.where(ranks < 0, -1, np.searchsorted(times, ranks))
    if count >= len(times):
        raise DataError(f"{count} forward folds need {count + 1} distinct times, but there are {len(times)}.")
    # Losses at neighbouring times are dependent, so standard errors use batches of √T times.
    batches = ranks // int(np.sqrt(len(times)))
    periods = np.where(ranks < 0, -1, ranks * (count + 1) // len(times))
    return Folds(periods, list(range(count + 1)), batches)
