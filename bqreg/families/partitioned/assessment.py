"""Scores and exceedances on a Dask frame, summed over its partitions."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from bqreg.design import Design, Floats, Label
from bqreg.errors import BqregError
from bqreg.families.partitioned import passes
from bqreg.formula import Membership
from bqreg.formula.data.tables import Table, is_partitioned
from bqreg.formula.sampling.design import SamplingDesign
from bqreg.formula.sampling.variables import Variable, read_weights
from bqreg.numerics.progress import Progress
from bqreg.results.assessment import Assessment
from bqreg.results.prediction.incomplete_rows import IncompleteRows
from bqreg.results.prediction.scoring import Counts


class PartitionedAssessment(Assessment):
    """Takes a Dask frame as well as a table in memory."""

    def counts(
        self,
        values: Callable[[Design], Floats],
        data: Any,
        by: Any,
        weights: Any,
        groups: Membership,
        with_dependence: bool = False,
    ) -> Counts:
        if not is_partitioned(data):
            return super().counts(values, data, by, weights, groups, with_dependence)
        if not all(isinstance(name, str | None) for name in (by, weights)):
            raise BqregError(
                "On a Dask frame, by and weights must be names of columns. Add them with assign()."
            )
        # Only the columns' names matter here. A table of fewer than two rows is never asked for weights.
        recipe, columns = self.model.frame.recipe, Table(pd.DataFrame(np.nan, range(2), data.columns))
        sampling = self.model.sampling.weighted(columns, weights)
        sampling = self.model.sampling.dependent(columns, sampling) if with_dependence else sampling
        named = [variable.name for variable in sampling.variables]
        data = passes.reading(
            data, [*recipe.variables, *recipe.response_variables, *filter(None, [by, *named])]
        )
        read = functools.partial(self._count_partition, values, by, sampling, weights is not None)
        counts = passes.reduce(data, read, Counts.merged, Progress(None), "scoring")
        return _by_subset(counts, 1 - self.model.tau) if sampling.of("groups") and counts.weight else counts

    def _count_partition(
        self,
        values: Callable[[Design], Floats],
        by: str | None,
        sampling: SamplingDesign,
        are_weights_given: bool,
        part: pd.DataFrame,
        _: int,
    ) -> Counts:
        """With clusters, the sums are those of each cluster's rows in each subset."""
        frame = self.model.rows(part, response=True)
        rows, weights = frame.design.rows, np.ones(len(part))
        for variable in sampling.of("weights"):
            if are_weights_given:
                frame.column(variable.name, "weights")  # refuses missing ones
            weights = np.nan_to_num(read_weights(frame._table, variable.name))
        codes, labels = (np.zeros(len(rows), np.int64), (0,)) if by is None else frame.codes(by, "by")
        cells: list[Any] = list(labels)
        for variable in sampling.of("groups"):
            clusters, names = frame.codes(variable.name, "groups")
            pairs, codes = np.unique(codes * len(names) + clusters, return_inverse=True)
            cells = [(labels[pair // len(names)], str(names[pair % len(names)])) for pair in pairs]
        found = values(frame.design) if len(rows) else np.empty((0, len(self.model.tau)))
        incomplete = IncompleteRows.of(frame, weights, with_outcome=True)
        return replace(Counts.of(found, codes, cells, weights[rows]), incomplete=incomplete)


def _by_subset(cells: Counts, expected: Floats) -> Counts:
    """The counts of each subset, from those of its clusters, which serve as its weighted rows."""
    subsets, clusters = zip(*cast("list[tuple[Label, str]]", cells.labels), strict=True)
    codes, labels = pd.factorize(pd.Index(subsets, dtype=object))
    sums = np.zeros((*cells.sums.shape[:2], len(labels)))
    np.add.at(sums.T, codes, cells.sums.T)
    table = Table(pd.DataFrame({"weights": cells.sums[1, 0], "groups": clusters}))
    variables = tuple(Variable.read(table, role, role) for role in ("weights", "groups"))
    means = (cells.sums[3] / np.maximum(cells.sums[1], 1e-300)).T
    return replace(cells, labels=list(labels), sums=sums).under(
        SamplingDesign(table.index, "sampling", "cluster", variables),
        np.arange(len(codes)),
        means,
        codes,
        expected,
    )
