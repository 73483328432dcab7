"""Predictions of rows that a fit has not seen, and their averages with standard errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bqreg.design import Design, Floats, Ints
from bqreg.results.prediction.scoring import outcomes


@dataclass(frozen=True, eq=False)
class Scores:
    """Outcomes (n,), and (n, K) predicted quantiles, their losses and whether the outcome is `above` them.

    All are NaN in a row that was not scored.
    """

    outcome: Floats
    quantiles: Floats
    losses: Floats
    above: Floats

    @classmethod
    def of(cls, result: Any, data: pd.DataFrame) -> "Scores":
        """Score the complete rows of `data` with a single-response result."""
        design = result._rows(data, response=True).design
        complete = cls.against(design, result._scored_quantiles(design), result._fit.tau)
        return cls.gathered(len(data), [(design.rows, complete)])

    @classmethod
    def against(cls, design: Design, quantiles: Floats, tau: Floats) -> "Scores":
        """Score the quantiles of a design's rows."""
        if not len(design.rows):
            return cls(design.outcome, quantiles, quantiles, quantiles)
        own = outcomes(design)
        return cls(design.outcome, quantiles, own.losses(quantiles, tau), own.above(quantiles))

    @classmethod
    def gathered(cls, n: int, parts: list[tuple[Ints, "Scores"]]) -> "Scores":
        """Put each part at its positions among `n` rows."""
        whole = cls(np.full(n, np.nan), *np.full((3, n, parts[0][1].losses.shape[1]), np.nan))
        for rows, part in parts:
            for name, values in vars(whole).items():
                values[rows] = getattr(part, name)
        return whole

    def pooled(self, design: Design, tau: Floats) -> "Scores":
        """Scored again with the censoring of the whole table's `design`, which one fold shows poorly."""
        kept = np.flatnonzero(~np.isnan(self.outcome[design.rows]))
        if design.event is None or not kept.size:
            return self
        rows, weights = design.rows[kept], design.row_weights[kept]
        scored = Design(
            design.terms, rows, design.X[kept], self.outcome[rows], weights=weights, event=design.event[kept]
        )
        return self.gathered(len(self.outcome), [(rows, self.against(scored, self.quantiles[rows], tau))])


@dataclass(frozen=True, eq=False)
class HeldOut:
    """One model's `scores` on the rows `index`, with each row's weight, cluster and fold."""

    formula: str
    tau: Floats
    index: pd.Index
    scores: Scores
    weights: Floats
    weight_type: str
    clusters: Ints | None = None
    folds: Ints | None = None

    @property
    def scored(self) -> np.ndarray:
        """Flags (n,) of the rows that count."""
        return ~np.isnan(self.scores.outcome) & (self.weights > 0)

    def average(self, values: np.ndarray, rows: np.ndarray) -> tuple[float, float]:
        """The weighted mean of numbers or flags (n,) over the flagged `rows`, and its standard error.

        The error is that of a sum over independent units: clusters, rows, or the copies of a row that a
        frequency weight stands for. It is NaN when there is only one.
        """
        weights, values = self.weights[rows], values[rows]
        mean = float(np.average(values, weights=weights))
        deviations = weights * (values - mean)
        if self.clusters is not None:
            totals = np.bincount(np.unique(self.clusters[rows], return_inverse=True)[1], deviations)
            units, squares = float(len(totals)), totals @ totals
        elif self.weight_type == "frequency":
            units, squares = weights.sum(), deviations @ (values - mean)
        else:
            units, squares = len(values), deviations @ deviations
        return mean, float(np.sqrt(squares * units / (units - 1)) / weights.sum()) if units > 1 else np.nan
