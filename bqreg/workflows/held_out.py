"""Predictions of rows that a fit has not seen, and their averages with standard errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bqreg.design import Floats, Ints
from bqreg.results.prediction.scoring import pinball


@dataclass(frozen=True, eq=False)
class Scores:
    """Outcomes (n,), predicted quantiles (n, K) and losses (n, K), all NaN in a row that was not scored."""

    outcome: Floats
    quantiles: Floats
    losses: Floats

    @classmethod
    def of(cls, result: Any, data: pd.DataFrame) -> "Scores":
        """Score the complete rows of `data` with a single-response result."""
        design = result._rows(data, response=True).design
        quantiles = result._scored_quantiles(design)
        complete = cls(design.outcome, quantiles, pinball(design.outcome, quantiles, result._fit.tau))
        return cls.gathered(len(data), [(design.rows, complete)])

    @classmethod
    def gathered(cls, n: int, parts: list[tuple[Ints, "Scores"]]) -> "Scores":
        """Put each part at its positions among `n` rows."""
        shape = (n, parts[0][1].losses.shape[1])
        whole = cls(np.full(n, np.nan), np.full(shape, np.nan), np.full(shape, np.nan))
        for rows, part in parts:
            whole.outcome[rows] = part.outcome
            whole.quantiles[rows] = part.quantiles
            whole.losses[rows] = part.losses
        return whole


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
