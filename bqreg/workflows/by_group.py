"""A separate fit for each group of rows."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bqreg import errors
from bqreg.errors import BqregError, DataError, suggest
from bqreg.formula import as_frame, as_text
from bqreg.formula.data import text
from bqreg.formula.data.columns import rows_by_code
from bqreg.formula.data.conversion import with_selectable_rows
from bqreg.formula.data.tables import Table
from bqreg.workflows.batch import Batch, Job, cause, fit_settings, run_batch, run_settings
from bqreg.workflows.meanings import disagreements
from bqreg.workflows.splits import label_rows


def fit_by(
    formula: str,
    data: Any,
    by: Any,
    tau: Any = 0.5,
    *,
    seed: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> "GroupFits":
    """Fit the same model to each group of rows, in parallel.

    The fits run on threads, or on the backend of an enclosing `joblib.parallel_config`, with the same
    draws either way. A group that fails is named in a warning, and the others are still fitted. Another
    warning says if the groups differ in a reference category, a column's type or the coding of the outcome.

    Parameters
    ----------
    formula, data, tau
        As in `quantreg`. In the formula, `.` leaves out the columns of `by`.
    by
        A column name, a list of column names, or one label for each row.
    seed
        A group's draws depend on the seed and on its own label, not on the other groups.
    n_jobs
        How many fits run at once; by default, one per core.
    progress
        Whether to show a bar; by default it appears after two seconds, on a terminal or in a notebook.
    **options
        Any other argument of `quantreg` or of `fit`, such as `prior`, `weights`, `method` or `draws`.
        With `strata`, each group is fitted as a subpopulation of the whole survey.

    Returns
    -------
    GroupFits
        A mapping from each group's label to its result.

    Examples
    --------
    >>> import bqreg
    >>> star = bqreg.datasets.load("star")
    >>> fits = bqreg.fit_by("math ~ experience", star, by="class_type", seed=0)
    >>> list(fits), fits["small"].nobs
    (['regular', 'regular+aide', 'small'], 1856)
    """
    formula = as_text(formula)
    table, run = Table(with_selectable_rows(as_frame(data))), run_settings(seed, n_jobs, progress)
    columns = _column_names(table, by)
    groups = _groups(table, by, columns, options.get("missing", "drop"))
    # A grouping column is constant within its group, so `.` must not pick it up.
    given = (
        entry
        for value in options.values()
        for entry in (value if isinstance(value, list | tuple) else [value])
    )
    in_use = " ".join(value for value in (formula, *given) if isinstance(value, str))
    unused = [name for name in columns if not re.search(rf"(?<!\w){re.escape(name)}(?!\w)", in_use)]
    job = Job.checked(formula, Table(table.frame.drop(columns=unused, errors="ignore")), tau, options)
    jobs = {label: job.take(rows, **fit_settings(run, label, len(groups))) for label, rows in groups.items()}
    name = getattr(by, "name", None)
    names = columns or [name if isinstance(name, str) else "group"]
    batch = run_batch(Job.fit, jobs, "group", n_jobs, run)
    errors.issue(disagreements({label: fit._frame.recipe for label, fit in batch.values.items()}, "group"))
    return GroupFits(formula, names, batch)


def _column_names(table: Table, by: Any) -> list[str]:
    """The columns that `by` names; none if it holds a label for each row."""
    if isinstance(by, str):
        return [by]
    if by is None or (isinstance(by, list | tuple) and not by):
        raise BqregError("by must be a column name, a list of column names, or one label for each row.")
    is_names = isinstance(by, list | tuple) and all(isinstance(name, str) for name in by)
    if is_names and (len(by) != len(table) or all(name in table for name in by)):
        return list(dict.fromkeys(by))
    return []


def _groups(table: Table, by: Any, columns: list[str], missing: str) -> dict[Any, Any]:
    """The positions of each group's rows, by label: a tuple when there are several columns."""
    codes, labels = zip(*(label_rows(table, source, "by", missing) for source in columns or [by]))
    labelled = np.flatnonzero(np.min(codes, axis=0) >= 0)
    if not labelled.size:
        raise DataError(f"No row has a value in every one of {columns}.")
    cells, members = np.unique(np.transpose(codes)[labelled], axis=0, return_inverse=True)
    keys = [tuple(known[code] for known, code in zip(labels, cell)) for cell in cells]
    groups = zip(keys, rows_by_code(members.ravel()))
    return {key if len(key) > 1 else key[0]: labelled[rows] for key, rows in groups}


class GroupFits(Mapping[Any, Any]):
    """What `fit_by` returns: a mapping from the label of each group that was fitted to its result.

    Attributes
    ----------
    failures
        The error of each group that could not be fitted, by label.
    warnings
        The warnings of each group that gave any, by label.
    """

    def __init__(self, formula: str, names: list[str], batch: Batch) -> None:
        self._formula, self._names, self._results = formula, names, batch.values
        self.failures, self.warnings = batch.failures, batch.warnings

    def __getitem__(self, label: Any) -> Any:
        if label in self._results:
            return self._results[label]
        if label in self.failures:
            raise KeyError(f"The fit of group {label!r} failed: {cause(self.failures[label])}")
        raise KeyError(f"There is no group {label!r}.{suggest(label, self._results)}")

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Stack the groups' `tidy()` tables, after a column for each column of `by`.

        A grouping column whose name the tables already use, such as "term", gains the prefix "by_".
        """
        tables = [result.tidy(alpha) for result in self.values()]
        terms = [set(result._blocks[0].axes.get("term", ())) for result in self.values()]
        if partial := sorted(set.union(*terms) - set.intersection(*terms)):
            errors.warn(
                "data",
                f"Only some groups have the coefficients {text.listed(partial)}. A group that lacks the "
                "reference category measures its others from a different one: check before comparing them.",
            )
        stacked = pd.concat(tables, ignore_index=True)
        keys = pd.DataFrame(
            [label if len(self._names) > 1 else (label,) for label in self],
            columns=[f"by_{name}" if name in stacked else name for name in self._names],
        )
        repeated = keys.iloc[keys.index.repeat([len(table) for table in tables])]
        return pd.concat([repeated.reset_index(drop=True), stacked], axis=1)

    def __repr__(self) -> str:
        by = ", ".join(self._names)
        return f"<GroupFits: {self._formula}, by {by}: {len(self)} fitted, {len(self.failures)} failed>"
