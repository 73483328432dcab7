"""The first pass: a sample of the rows, from which the formula learns its levels, knots and scalings.

Beside a uniform sample it holds each column's extremes and a few rows of every category, so that the levels
and the ranges are those of the whole table.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bqreg.design import Floats, Ints
from bqreg.errors import BqregError, LimitError
from bqreg.families.partitioned.source import Source, labels, mixed
from bqreg.formula.data.columns import to_numbers
from bqreg.formula.data.tables import Table
from bqreg.formula.evaluation import binding
from bqreg.formula.evaluation.factors import Factor
from bqreg.formula.evaluation.rows import NotFinite
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.parsing.expressions import Expression
from bqreg.formula.terms.layout import Layout

SAMPLE_ROWS = 400_000
_SURPLUS = 2  # times its equal share of the sample, that a partition offers
_LEAST_OFFERED = 1000
_ROWS_PER_CATEGORY, _MOST_CATEGORIES = 10, 5000
_TRIAL_ROWS = 50


@dataclass(frozen=True, eq=False)
class Sample:
    """Complete `rows` with uniform `lots`: all whose lot is under the `rate`, and a few more.

    `fingerprints` are those of the partitions that they come from, and `gaps` counts missing values by
    column.
    """

    rows: pd.DataFrame
    lots: Floats
    rate: float
    fingerprints: list[tuple[int, int]]
    gaps: dict[str, int]

    @property
    def multiples(self) -> Floats:
        """How many of the table's rows each stands for."""
        return np.where(self.lots < self.rate, 1 / self.rate, 1.0)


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
        lots = np.random.default_rng([0, number]).random(len(table))
        offered = max(_SURPLUS * SAMPLE_ROWS // self.partitions, _LEAST_OFFERED)
        rate = min(min(offered, SAMPLE_ROWS) / max(len(table), 1), 1.0)
        kept = binding.on_complete_rows(table, gaps, lambda rows: self._chosen(table, rows, lots, rate))
        return Sample(part.iloc[kept], lots[kept], rate, [self.source.fingerprint(table)], counts)

    def merge(self, samples: Sequence[Sample]) -> Sample:
        """The sample of several partitions together."""
        from dask.dataframe.dispatch import concat

        rows = concat([own.rows for own in samples if len(own.rows)] or [samples[0].rows])
        lots, rate = np.concatenate([own.lots for own in samples]), min(own.rate for own in samples)
        if len(lots) > SAMPLE_ROWS:
            rate = min(rate, float(np.partition(lots, SAMPLE_ROWS)[SAMPLE_ROWS]))
        table = self.source.table(rows)
        kept = binding.on_complete_rows(table, {}, lambda own: self._chosen(table, own, lots, rate))
        gaps = {name: sum(own.gaps.get(name, 0) for own in samples) for own in samples for name in own.gaps}
        fingerprints = [found for own in samples for found in own.fingerprints]
        return Sample(rows.iloc[kept], lots[kept], rate, fingerprints, gaps)

    def _chosen(self, table: Table, rows: Ints, lots: Floats, rate: float) -> Ints:
        if not len(rows):
            return rows
        scope = Scope(table, table, rows, self.context, {}, True, whole=len(rows) == len(table))
        measured = [
            name
            for name in self.source.types
            if not table[name].is_categorical and name != self.source.groups
        ]
        chosen, extremes = lots[rows] < rate, []
        for name in measured:
            values = to_numbers(scope.column(name), name)
            values = values if name in self.required else np.nan_to_num(values, posinf=np.inf, neginf=-np.inf)
            extremes += [values.argmin(), values.argmax()]
        chosen[extremes] = True
        trial = scope.on(
            rows[np.unique([*extremes, *np.linspace(0, len(rows) - 1, _TRIAL_ROWS).astype(int)])], True
        )
        binding.refuse_infinite(trial, measured)
        factors = {own for own in self.layout.expressions() if _is_categorical(trial, own)}
        for crossed in {frozenset(term.factors) & factors for term in self.layout.linear} - {frozenset()}:
            chosen[_of_each_category(scope, crossed, lots[rows])] = True
        return rows[chosen]


def _is_categorical(scope: Scope, expression: Expression) -> bool:
    """Whether its values are categories. So few rows may be too few to learn from, which is no fault yet."""
    try:
        value = scope.value(expression)
    except NotFinite:
        raise
    except BqregError:
        return False
    return isinstance(value, Factor) or getattr(value, "kind", "") in ("text", "category", "bool")


def _of_each_category(scope: Scope, factors: frozenset[Expression], lots: Floats) -> Ints:
    """The positions of the rows with the lowest lots in each combination of some factors."""
    cells, distinct = pd.factorize(mixed([labels(scope.vector(own)) for own in factors], len(lots)))
    if len(distinct) > _MOST_CATEGORIES:
        raise LimitError(
            f"{':'.join(sorted(own.name for own in factors))} has over {_MOST_CATEGORIES:,} levels, too many "
            f"for a Dask frame. Merge them, or cluster on it with fit(groups=...)."
        )
    likely = np.flatnonzero(lots * np.bincount(cells)[cells] < 4 * _ROWS_PER_CATEGORY)
    likely = likely[np.argsort(lots[likely])]
    return likely[pd.Series(cells[likely]).groupby(cells[likely]).cumcount() < _ROWS_PER_CATEGORY]
