"""The first pass: a sample of the rows, from which the formula learns its levels, knots and scalings.

Beside a uniform sample it holds each column's extremes and a few rows of every category, so that the levels
and the ranges are those of the whole table.
"""

import ast
import collections
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bqreg.design import Floats, Ints
from bqreg.errors import BqregError, DataError, LimitError
from bqreg.families.partitioned.source import Source, labels, row_hashes
from bqreg.formula.data.columns import Column, to_numbers
from bqreg.formula.data.tables import Table
from bqreg.formula.evaluation import binding, names
from bqreg.formula.evaluation.evaluator import MissingRows
from bqreg.formula.evaluation.factors import Factor
from bqreg.formula.evaluation.rows import NotFinite
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.parsing.expressions import Expression, dotted
from bqreg.formula.terms.by import categorised
from bqreg.formula.terms.layout import Layout

SAMPLE_ROWS = 400_000
_SURPLUS = 2  # a partition offers so many times its share of the sample, since partitions differ in size
_LEAST_OFFERED = 1000
_ROWS_PER_CATEGORY, _MOST_CATEGORIES = 10, 5000
_TRIAL_ROWS = 50  # on which an expression is evaluated, to see whether it gives categories
_EXACT_INTEGERS = 2**53  # beyond this, a float cannot hold every integer


@dataclass(frozen=True, eq=False)
class Sample:
    """Complete `rows`, each with a uniform random number in `keys`.

    It holds all rows whose key is under the `rate`, and a few more. `fingerprints` are those of the
    partitions that they come from, and `gaps` counts missing values by column. `long_ids` pairs each column
    of labels beyond 2**53 with the way that some partition stores them: "f" for floats, "i" for integers.
    """

    rows: pd.DataFrame
    keys: Floats
    rate: float
    fingerprints: list[tuple[int, int]]
    gaps: dict[str, int]
    long_ids: frozenset[tuple[str, str]]

    @property
    def multiples(self) -> Floats:
        """How many of the table's rows each stands for."""
        return np.where(self.keys < self.rate, 1 / self.rate, 1.0)


@dataclass(frozen=True, eq=False)
class Survey:
    """The task of the first pass, for a model that needs the `required` columns in each row."""

    source: Source
    layout: Layout
    required: list[str]
    context: dict[str, Any]
    partitions: int

    def read(self, part: pd.DataFrame, number: int) -> Sample:
        """One partition's sample."""
        table = self.source.table(part)
        gaps, weights = binding.incomplete(table, self.required), self.source.row_weights(table)
        self.source.refuse_gaps(table, gaps)
        counts = {name: int(flags.sum()) for name, flags in gaps.items()}
        gaps |= {} if weights is None else {"": weights == 0}
        keys = np.random.default_rng([0, number]).random(len(table))
        offered = max(_SURPLUS * SAMPLE_ROWS // self.partitions, _LEAST_OFFERED)
        rate = min(min(offered, SAMPLE_ROWS) / max(len(table), 1), 1.0)
        kept = binding.on_complete_rows(table, gaps, lambda rows: self._chosen(table, rows, keys, rate))
        long_ids = self._long_ids(table)
        self._refuse_rounded_ids(long_ids | {(name, "i") for name in self.source.integers})
        return Sample(part.iloc[kept], keys[kept], rate, [self.source.fingerprint(table)], counts, long_ids)

    def merge(self, samples: Sequence[Sample]) -> Sample:
        """The sample of several partitions together."""
        from dask.dataframe.dispatch import concat

        long_ids = frozenset().union(*(sample.long_ids for sample in samples))
        self._refuse_rounded_ids(long_ids)
        rows = concat([sample.rows for sample in samples if len(sample.rows)] or [samples[0].rows])
        keys, rate = (
            np.concatenate([sample.keys for sample in samples]),
            min(sample.rate for sample in samples),
        )
        if len(keys) > SAMPLE_ROWS:
            rate = min(rate, float(np.partition(keys, SAMPLE_ROWS)[SAMPLE_ROWS]))
        table = self.source.table(rows)
        kept = binding.on_complete_rows(table, {}, lambda complete: self._chosen(table, complete, keys, rate))
        gaps: collections.Counter[str] = collections.Counter()
        for sample in samples:
            gaps.update(sample.gaps)
        fingerprints = [found for sample in samples for found in sample.fingerprints]
        return Sample(rows.iloc[kept], keys[kept], rate, fingerprints, gaps, long_ids)

    def _long_ids(self, table: Table) -> frozenset[tuple[str, str]]:
        """How a partition stores those of its clusters and categories that are very large numbers."""
        factors = (categorised(e) for e in self.layout.expressions() if categorised(e) is not e)
        labelled = {factor.name for factor in factors} | {self.source.groups}
        columns = {name: table[name] for name in self.source.types if name in labelled}
        return frozenset(
            (name, "f" if column.values.dtype.kind == "f" else "i")
            for name, column in columns.items()
            if column.kind == "number" and (np.abs(to_numbers(column, name)) >= _EXACT_INTEGERS).any()
        )

    @staticmethod
    def _refuse_rounded_ids(long_ids: frozenset[tuple[str, str]]) -> None:
        """A reader turns integers into floats in just those partitions that have a missing value."""
        for name in sorted(name for name, kind in long_ids if kind == "f" and (name, "i") in long_ids):
            raise DataError(
                f"{name!r} holds long integer ids, which some partitions have rounded to floats, so "
                "different ids have merged. Read the column as text or as nullable integers, as with "
                'read_parquet(..., dtype_backend="numpy_nullable").'
            )

    def _chosen(self, table: Table, rows: Ints, keys: Floats, rate: float) -> Ints:
        """Those of the complete `rows` that are in the uniform sample, extreme, or in a rare category."""
        if not len(rows):
            return rows
        scope = Scope(table, table, rows, self.context, {}, True, whole=len(rows) == len(table))
        measured = [
            name
            for name in self.source.types
            if not table[name].is_categorical and name != self.source.groups
        ]
        chosen, extremes = keys[rows] < rate, []
        for name in measured:
            values = to_numbers(scope.column(name), name)
            values = values if name in self.required else np.nan_to_num(values, posinf=np.inf, neginf=-np.inf)
            # The last shows whether the column is anything but a 0/1 dummy.
            extremes += [values.argmin(), values.argmax(), ((values != 0) & (values != 1)).argmax()]
        chosen[extremes] = True
        trial = scope.on(
            rows[np.unique([*extremes, *np.linspace(0, len(rows) - 1, _TRIAL_ROWS).astype(int)])], True
        )
        binding.refuse_infinite(trial, measured)
        factors = {
            e for e in self.layout.expressions() if _is_categorical(trial, e) and _is_categorical(scope, e)
        }
        for crossed in {frozenset(term.factors) & factors for term in self.layout.linear} - {frozenset()}:
            chosen[_of_each_category(scope, crossed, keys[rows])] = True
        for name in self.source.types:
            if table[name].is_categorical and name != self.source.groups:
                chosen[_one_of_each_label(scope.column(name))] = True
        return rows[chosen]


def _is_categorical(scope: Scope, expression: Expression) -> bool:
    """Whether its values are categories, as far as these rows can show.

    They may be too few to learn from. And their own summaries are not the table's: where a partition holds
    one year, year / year.std() is infinite there. Such faults are left for the whole sample to confirm.
    """
    try:
        value = scope.value(expression)
    except (NotFinite, MissingRows):
        if _reads_a_summary(scope, expression):
            return False
        raise
    except BqregError:
        return False
    return isinstance(value, Factor) or getattr(value, "kind", "") in ("text", "category", "bool")


def _reads_a_summary(scope: Scope, expression: Expression) -> bool:
    """Whether an expression that has been evaluated took a summary of a column, or a setting from one."""
    summaries: list[ast.AST] = []
    for node in ast.walk(expression.tree):
        if isinstance(node, ast.Call) and names.learns(node, scope.context):
            summaries += [*node.args[1:], *node.keywords]
        elif isinstance(node, names.SUMMARIES) and expression.key(node) in scope.memory:
            summaries.append(node)
    return any(dotted(part) in scope.columns for summary in summaries for part in ast.walk(summary))


def _one_of_each_label(column: Column) -> Ints:
    """The first position of each label, unless they are too many. A term such as I(g == "a") hides them."""
    first = np.flatnonzero(~column.values.duplicated())
    return first if len(first) <= _MOST_CATEGORIES else first[:0]


def _of_each_category(scope: Scope, factors: frozenset[Expression], keys: Floats) -> Ints:
    """The positions of the rows with the lowest keys in each combination of some factors."""
    cells, distinct = pd.factorize(
        row_hashes([labels(scope.vector(factor)) for factor in factors], len(keys))
    )
    if len(distinct) > _MOST_CATEGORIES:
        raise LimitError(
            f"{':'.join(sorted(factor.name for factor in factors))} has over {_MOST_CATEGORIES:,} levels, "
            "too many for a Dask frame. Merge them, or cluster on it with fit(groups=...)."
        )
    likely = np.flatnonzero(keys * np.bincount(cells)[cells] < 4 * _ROWS_PER_CATEGORY)
    likely = likely[np.argsort(keys[likely])]
    return likely[pd.Series(cells[likely]).groupby(cells[likely]).cumcount() < _ROWS_PER_CATEGORY]
