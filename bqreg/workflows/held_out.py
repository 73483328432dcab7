"""Predictions of rows that a fit has not seen, and their averages with standard errors."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bqreg.design import Design, Floats, Ints
from bqreg.formula.sampling.design import SamplingDesign
from bqreg.formula.terms.responses import declared
from bqreg.results.prediction.link import Link


@dataclass(frozen=True, eq=False)
class Scores:
    """Outcomes (n,), and (n, K) predicted quantiles, their losses and whether the outcome is `above` them.

    All are NaN in a row that was not scored. `link` is that of the model, and `outcome_columns` (n, c) are
    the further columns that are part of its outcome, such as the events of survival times.
    """

    link: Link
    outcome: Floats
    outcome_columns: Floats
    quantiles: Floats
    losses: Floats
    above: Floats

    @classmethod
    def of(cls, result: Any, data: pd.DataFrame, weights: Floats | None = None) -> "Scores":
        """Score the complete rows of `data` with a single-response result. Censoring needs any `weights`."""
        model = result._fitted
        design = model.rows(data, response=True).design
        complete = cls.against(model.link, design, model.marginal_quantiles(design), model.tau)
        found = cls.gathered(len(data), [(design.rows, complete)])
        if weights is None or not model.link.scores_rows_together:
            return found
        found.outcome[weights == 0] = np.nan
        return found.pooled(replace(design, weights=weights[design.rows]), model.tau)

    @classmethod
    def against(cls, link: Link, design: Design, quantiles: Floats, tau: Floats) -> "Scores":
        """Score the quantiles of a design's rows."""
        names = [column.name for column in declared(design.terms.response_kind).columns if column.is_outcome]
        columns = np.reshape(
            [design.response_columns[name] for name in names], (len(names), len(quantiles))
        ).T
        if not len(design.rows):
            return cls(link, design.outcome, columns, quantiles, quantiles, quantiles)
        outcomes = link.outcomes(design)
        return cls(
            link,
            design.outcome,
            columns,
            quantiles,
            outcomes.losses(quantiles, tau),
            outcomes.above(quantiles),
        )

    @classmethod
    def gathered(cls, n: int, parts: list[tuple[Ints, "Scores"]]) -> "Scores":
        """Put each part at its positions among `n` rows."""
        first = parts[0][1]
        arrays = {name: values for name, values in vars(first).items() if name != "link"}
        arrays = {name: np.full((n, *values.shape[1:]), np.nan) for name, values in arrays.items()}
        for rows, part in parts:
            for name, values in arrays.items():
                values[rows] = getattr(part, name)
        return cls(first.link, **arrays)

    def pooled(self, design: Design, tau: Floats) -> "Scores":
        """Scored again on the whole table's `design`, if a row's loss depends on the other rows."""
        kept = np.flatnonzero(~np.isnan(self.outcome[design.rows]))
        if not (self.link.scores_rows_together and kept.size):
            return self
        scored, rows = design.take(kept), design.rows[kept]
        return self.gathered(
            len(self.outcome), [(rows, self.against(self.link, scored, self.quantiles[rows], tau))]
        )


@dataclass(frozen=True, eq=False)
class HeldOut:
    """One model's `scores` on the rows of a `sampling` design, with each row's fold."""

    formula: str
    tau: Floats
    sampling: SamplingDesign
    scores: Scores
    folds: Ints | None = None

    @property
    def index(self) -> pd.Index:
        """The rows' labels."""
        return self.sampling.index

    @property
    def weights(self) -> Floats:
        """The rows' weights."""
        return self.sampling.weights

    @functools.cached_property
    def scored(self) -> np.ndarray:
        """Flags (n,) of the rows that count."""
        lacks_unit = np.any([variable.is_missing for variable in self.sampling.of("groups")], axis=0)
        return ~np.isnan(self.scores.outcome) & (self.weights > 0) & ~lacks_unit

    def average(self, values: np.ndarray, rows: np.ndarray) -> tuple[float, float]:
        """The weighted mean of numbers or flags (n,) over the flagged `rows`, and its standard error.

        The error is NaN when the rows make only one independent unit.
        """
        weights, values = self.weights[rows], values[rows]
        mean = float(np.average(values, weights=weights))
        variance = self.sampling.variance(np.flatnonzero(rows), (weights * (values - mean))[:, None])[0]
        return mean, float(np.sqrt(variance.item()) / weights.sum())
