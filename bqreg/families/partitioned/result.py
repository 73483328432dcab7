"""The result of a fit to a Dask frame, which holds none of its rows."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Any, cast

import numpy as np
import pandas as pd

from bqreg.design import Design, Floats, Label
from bqreg.errors import BqregError, require
from bqreg.families.partitioned import passes
from bqreg.fit import Fit
from bqreg.formula import Frame, Membership
from bqreg.formula.data.tables import Table, is_partitioned
from bqreg.formula.sampling.design import SamplingDesign
from bqreg.formula.sampling.variables import Variable, read_weights
from bqreg.numerics.progress import Progress
from bqreg.results.plots.fan import Curves
from bqreg.results.prediction.scales import Scale
from bqreg.results.prediction.scoring import Counts
from bqreg.results.quantile import QuantileResult
from bqreg.results.tables.report import count


@dataclass(frozen=True, eq=False)
class Tally:
    """The table's `rows`, those `used` and their `weight`, and the share `below` each level's fit."""

    rows: int
    used: int
    weight: float | None
    partitions: int
    passes: int
    below: Annotated[Floats, "K"]


class PartitionedResult(QuantileResult):
    """A fit to a Dask frame. Members that need rows take them as `data`, which may be such a frame."""

    def __init__(self, frame: Frame, fit: Fit, tally: Tally) -> None:
        super().__init__(frame, fit)
        self._tally = tally

    @property
    def nobs(self) -> int | float:
        """The number of rows used; with frequency weights, their sum."""
        weight = self._tally.weight
        if weight is None or self._fit.weight_type != "frequency":
            return self._tally.used
        return int(weight) if weight.is_integer() else weight

    def predict(
        self,
        data: Any = None,
        monotone: bool = True,
        *,
        population: bool = False,
        marginal: bool = False,
        original_scale: bool = False,
    ) -> Any:
        """As `QuantileResult.predict`. For a Dask frame the answer is lazy, with the same partitions."""
        options: dict[str, Any] = {
            "population": population,
            "marginal": marginal,
            "original_scale": original_scale,
        }
        if not is_partitioned(data):
            return super().predict(data, monotone, **options)
        data = passes.reading(data, self._frame.recipe.variables)
        predict: Callable[..., Any] = functools.partial(self.predict, monotone=monotone, **options)
        return data.map_partitions(predict, meta=predict(data._meta), enforce_metadata=False)

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """Not available, since the result holds no rows."""
        raise _no_rows("resid", "Subtract predict(data) from the response.")

    @property
    def prsquared(self) -> float | pd.Series:
        """Not available, since the result holds no rows."""
        raise _no_rows("prsquared", 'It is 1 minus the ratio of score(data) to that of a fit of "y ~ 1".')

    def _rows(self, data: Any, groups: Membership = "own", response: bool = False) -> Frame:
        if data is None:
            raise _no_rows(
                "This", "Pass a table as data: predict, score and exceedances also take the Dask frame."
            )
        return super()._rows(data, groups, response)

    def _fan(self, original_scale: bool) -> Curves:
        raise _no_rows("plot_quantiles", "Plot predict() on a grid, over data.sample(frac=0.001).compute().")

    def _scale(self, is_original: bool) -> Scale:
        if is_original is True:
            raise _no_rows(
                "original_scale=True", "Undo the left side on the predictions: quantiles pass through it."
            )
        return super()._scale(is_original)

    def _counts(
        self,
        values: Callable[[Design], Floats],
        data: Any,
        by: Any,
        weights: Any,
        population: bool,
        with_dependence: bool = False,
    ) -> Counts:
        if not is_partitioned(data):
            return super()._counts(values, data, by, weights, population, with_dependence)
        if not all(isinstance(own, str | None) for own in (by, weights)):
            raise BqregError(
                "On a Dask frame, by and weights must be names of columns. Add them with assign()."
            )
        recipe, columns = self._frame.recipe, Table(data._meta_nonempty)
        sampling = self._sampling.weighted(columns, weights)
        sampling = self._sampling.dependent(columns, sampling) if with_dependence else sampling
        named = [own.name for own in sampling.variables]
        data = passes.reading(
            data, [*recipe.variables, *recipe.response_variables, *filter(None, [by, *named])]
        )
        read = functools.partial(self._count_partition, values, by, sampling, weights is not None)
        counts = passes.reduce(data, read, Counts.merged, Progress(None), "scoring")
        return _by_subset(counts, 1 - self._fit.tau) if sampling.of("groups") and counts.weight else counts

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
        frame = self._rows(part, response=True)
        rows, weights = frame.design.rows, frame.design.row_weights
        for own in sampling.of("weights"):
            if are_weights_given:
                frame.column(own.name, "weights")  # refuses missing ones
            weights = np.nan_to_num(read_weights(frame._table, own.name))[rows]
        codes, labels = (np.zeros(len(rows), np.int64), (0,)) if by is None else frame.codes(by, "by")
        cells: list[Any] = list(labels)
        for own in sampling.of("groups"):
            clusters, names = frame.codes(own.name, "groups")
            pairs, codes = np.unique(codes * len(names) + clusters, return_inverse=True)
            cells = [(labels[pair // len(names)], str(names[pair % len(names)])) for pair in pairs]
        found = values(frame.design) if len(rows) else np.empty((0, len(self._fit.tau)))
        return Counts.of(found, codes, cells, weights)

    def _row_facts(self) -> dict[str, str]:
        tally, kind = self._tally, self._fit.weight_type
        facts = {"Rows": f"{tally.used:,} used, {tally.rows - tally.used:,} dropped"}
        facts["Passes"] = f"{tally.passes}, over {tally.partitions:,} partitions"
        if tally.weight is not None:
            facts["Weights"] = kind + f", summing to {count(self.nobs)}" * (kind == "frequency")
        return facts

    def _level_table(self) -> pd.DataFrame:
        shares = [f"{share:.3f}" for share in self._tally.below]
        return pd.DataFrame({"share below": shares, "scale": np.atleast_1d(self.scale)}, index=self._levels)  # type: ignore[arg-type]

    def _check(self) -> None:
        super()._check()
        require(
            self._tally.below.shape == self._fit.tau.shape and self._fit.scale is not None,
            "the tally of rows",
        )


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


def _no_rows(what: str, advice: str) -> BqregError:
    return BqregError(f"{what} needs the rows fitted, which a fit to a Dask frame does not keep. {advice}")
