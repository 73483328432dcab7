"""The part of a single-response result that sets its quantiles against outcomes."""

from typing import Any

import numpy as np
import pandas as pd

from bqreg.design import Design, Floats
from bqreg.errors import DataError
from bqreg.formula import Frame
from bqreg.results.prediction import scoring
from bqreg.results.predictive import PredictiveResult
from bqreg.results.tables.parameters import product_index


class AssessedResult(PredictiveResult):
    """Scores and calibration, on the rows fitted or on new ones."""

    @property
    def prsquared(self) -> float | pd.Series:
        """Koenker and Machado's pseudo R²: the share of a constant's check loss that the fit removes."""
        design, tau = self._frame.design, self._fit.tau
        y, weights = self._outcome(design), self._weights(design)
        if design.offset is not None and self._terms.response_kind == "plain":
            y = y - design.offset
        null = weights @ scoring.pinball(y, scoring.sample_quantiles(y, tau, design.weights), tau)
        loss = weights @ scoring.pinball(self._outcome(design), self._quantiles(design), tau)
        return self._by_level(1 - loss / np.where(null > 0, null, np.nan), "prsquared")

    def score(self, data: Any = None, *, weights: Any = None, population: bool = False) -> float | pd.Series:
        """The mean pinball (check) loss at each level. Lower is better.

        Parameters
        ----------
        data
            A table with the outcome and the covariates; incomplete rows are left out. By default, the
            rows fitted, with their weights.
        weights
            A column name or an array of weights for the rows.
        population
            Leave out the group effects.
        """
        frame, row_weights = self._scored_rows(data, weights, population)
        return self._by_level(row_weights @ self._losses(frame.design) / row_weights.sum(), "score")

    def exceedances(
        self, data: Any = None, by: Any = None, *, weights: Any = None, population: bool = False
    ) -> pd.DataFrame:
        """Count the outcomes above their predicted quantile, against the number expected.

        Parameters
        ----------
        data, weights, population
            As in `score`.
        by
            A column name or an array that splits the rows into subsets.

        Returns
        -------
        DataFrame
            By tau, or by (tau, subset): the rows `n`, the counts `observed` and `expected` = n(1 - τ), and
            Yang and He's `d` = (observed - expected) / √(τ(1 - τ)n). On new rows, `d` is about standard
            normal if the quantiles are right, and positive if they are too low.

        Examples
        --------
        >>> import bqreg
        >>> engel = bqreg.datasets.load("engel")
        >>> result = bqreg.quantreg("foodexp ~ income", engel[:135], tau=0.75).fit(seed=0)
        >>> result.exceedances(engel[135:])[["n", "expected"]]
                n  expected
        tau
        0.75  100      25.0
        """
        frame, row_weights = self._scored_rows(data, weights, population)
        axes: dict[str, Any] = {"tau": self._fit.tau}
        codes = np.zeros(len(row_weights), dtype=np.int64)
        if by is not None:
            codes, labels = frame.codes(by, "by")
            present, codes = np.unique(codes, return_inverse=True)
            name = by if isinstance(by, str) else getattr(by, "name", None)
            axes[name if isinstance(name, str) and name != "tau" else "subset"] = [labels[i] for i in present]
        above = self._above(frame.design)
        sampling = self._fit.weight_type != "frequency"
        counts = scoring.exceedances(above, self._fit.tau, codes, row_weights, sampling)
        table = pd.DataFrame({name: value.ravel() for name, value in counts.items()}, product_index(axes))
        whole = (row_weights == 1).all() and (counts["observed"] % 1 == 0).all()
        return table.astype({"n": int, "observed": int}) if whole else table

    def _above(self, design: Design) -> Floats:
        """Hook: the share (n, K) of each outcome above its quantile; NaN where the row cannot tell."""
        return (self._outcome(design)[:, None] > self._quantiles(design)).astype(float)

    def _losses(self, design: Design) -> Floats:
        """Hook: the loss (n, K) that `score` averages."""
        return scoring.pinball(self._outcome(design), self._quantiles(design), self._fit.tau)

    def _scored_rows(self, data: Any, weights: Any, population: bool) -> tuple[Frame, Floats]:
        frame = self._rows(data, population, response=True)
        values = self._weights(frame.design)
        if weights is not None:
            try:
                values = np.asarray(given := frame.column(weights, "weights"), dtype=float)
            except DataError:
                raise
            except (TypeError, ValueError):
                raise DataError(f"weights must be numbers, not values such as {given[0]!r}.") from None
            for row in np.flatnonzero(~(np.isfinite(values) & (values >= 0)))[:1]:
                label = frame.index[frame.design.rows[row]]
                raise DataError(
                    f"weights must be finite and not negative, but row {label} has {values[row]}."
                )
        if not values.any():
            raise DataError("No row has an outcome, all its covariates and a weight above zero.")
        return frame, values
