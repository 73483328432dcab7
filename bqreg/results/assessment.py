"""The part of a single-response result that sets its quantiles against outcomes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Design, Floats
from bqreg.errors import DataError, issue, warn
from bqreg.formula import Frame
from bqreg.formula.sampling.design import SamplingDesign
from bqreg.results.prediction import scoring
from bqreg.results.prediction.scoring import Counts
from bqreg.results.predictive import PredictiveResult, membership
from bqreg.results.tables.parameters import product_index


class AssessedResult(PredictiveResult):
    """Scores and calibration, on the rows fitted or on new ones."""

    @property
    def prsquared(self) -> float | pd.Series:
        """Koenker and Machado's pseudo R²: the share of a constant's check loss that the fit removes."""
        design, tau = self._frame.design, self._fit.tau
        outcomes = baseline = scoring.outcomes(design)
        if design.offset is not None and self._terms.response_kind in ("plain", "Surv"):
            baseline = scoring.outcomes(replace(design, y=design.outcome - design.offset))
        null = design.row_weights @ baseline.losses(baseline.quantiles(tau), tau)
        loss = design.row_weights @ outcomes.losses(self._quantiles(design), tau)
        return self._by_level(1 - loss / np.where(null > 0, null, np.nan), "prsquared")

    def score(self, data: Any = None, *, weights: Any = None, population: bool = False) -> float | pd.Series:
        """The mean pinball (check) loss at each level. Lower is better.

        Parameters
        ----------
        data
            A table with the outcome and the covariates; incomplete rows are left out. By default, the
            rows fitted. A row of an unseen group is set against the quantiles of
            `predict(marginal=True)`.
        weights
            A column name or an array of weights for the rows; by default, the fit's column.
        population
            Leave out the group effects.
        """
        return self._by_level(
            _of_some_rows(self._counts(self._losses, data, None, weights, population)).means, "score"
        )

    def exceedances(
        self,
        data: Any = None,
        by: Any = None,
        *,
        weights: Any = None,
        weight_type: str | None = None,
        population: bool = False,
    ) -> pd.DataFrame:
        """Count the outcomes above their predicted quantile, against the number expected.

        If the fit has clusters, strata or times, a table needs their columns, and `d` allows for them.

        Parameters
        ----------
        data, weights, population
            As in `score`.
        by
            A column name or an array that splits the rows into subsets.
        weight_type
            "frequency" or "sampling"; by default, that of the fit.

        Returns
        -------
        DataFrame
            By tau, or by (tau, subset): the rows `n`, the counts `observed` and `expected` = n(1 - τ), and
            Yang and He's `d` = (observed - expected) / √(τ(1 - τ)n). On new rows, `d` is about standard
            normal if the quantiles are right, and positive if they are too low. With a level under 0.5,
            `below` and `expected_below` count the other rows. The rows that a model with group effects was
            fitted to are counted on average over its posterior, because each has pulled its group's effect.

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
        kind = checks.choice("weight_type", weight_type or self._fit.weight_type, ("frequency", "sampling"))
        counts = _of_some_rows(self._counts(self._counted_above, data, by, weights, population, True))
        axes: dict[str, Any] = {"tau": self._fit.tau}
        if by is not None:
            name = by if isinstance(by, str) else getattr(by, "name", None)
            axes[name if isinstance(name, str) and name != "tau" else "subset"] = counts.labels
        if weight_type is None and weights is not None and kind == "frequency":
            issue(counts.cautions)
        columns = counts.exceedances(self._fit.tau, kind == "sampling")
        table = pd.DataFrame({name: value.ravel() for name, value in columns.items()}, product_index(axes))
        if counts.is_unweighted:
            table = table.astype({name: int for name in ("n", "observed") if (table[name] % 1 == 0).all()})
        if self._fit.tau[0] < 0.5:
            table["below"] = table["n"] - table["observed"]
            table["expected_below"] = table["n"] - table["expected"]
        return table

    def _counts(
        self,
        values: Callable[[Design], Floats],
        data: Any,
        by: Any,
        weights: Any,
        population: bool,
        with_dependence: bool = False,
    ) -> Counts:
        """Hook: the sums of the rows' `values` (n, K) in each subset, and if asked their dependence."""
        frame, sampling = self._scored_rows(data, weights, population)
        rows = frame.design.rows
        codes, labels = (np.zeros(len(rows), np.int64), (0,)) if by is None else frame.codes(by, "by")
        found = values(frame.design) if len(codes) else np.empty((0, len(self._fit.tau)))
        counts = Counts.of(found, codes, list(labels), sampling.weights[rows])
        if not with_dependence:
            return counts
        sampling = self._sampling.dependent(frame._table, sampling)
        return counts.under(sampling, rows, found, codes, 1 - self._fit.tau)

    def _losses(self, design: Design) -> Floats:
        return scoring.outcomes(design).losses(self._scored_quantiles(design), self._fit.tau)

    def _counted_above(self, design: Design) -> Floats:
        if self._fit.raw_coefficients is None and self._is_fitted_with_groups(design):
            warn(
                "data",
                "Too few fitted rows lie beyond a tail's quantile, because each has pulled its group's "
                "effect. This result lacks the draws that correct for that: fit it again, or pass held-out "
                "rows.",
            )
        return self._scored_above(design)

    def _scored_quantiles(self, design: Design) -> Floats:
        return self._observe(self._marginal(design), design)

    def _scored_above(self, design: Design) -> Floats:
        """The share (n, K) of each outcome above its quantile.

        Fitted effects follow their own rows, so too few of those lie beyond a tail's estimate. Under the
        raw posterior, the share of the rows fitted that lie above has the mean 1 - τ.
        """
        above, raw = self._above(design, self._marginal(design)), self._fit.raw_coefficients
        if raw is None or not self._is_fitted_with_groups(design):
            return above
        total, counted = np.zeros_like(above), np.zeros_like(above)
        for draw in range(len(raw)):
            flags = self._above(design, self._predictor.mean(design, draw))
            total, counted = total + np.nan_to_num(flags), counted + ~np.isnan(flags)
        return np.where(np.isnan(above) | (counted == 0), above, total / np.maximum(counted, 1))

    def _is_fitted_with_groups(self, design: Design) -> bool:
        if not design.groups or design is self._frame.design:
            return bool(design.groups)
        return bool(np.isin(_row_keys(design), _row_keys(self._frame.design)).all())

    def _scored_rows(self, data: Any, weights: Any, population: bool) -> tuple[Frame, SamplingDesign]:
        frame = self._rows(data, membership(population), response=True)
        design, sampling = frame.design, self._sampling.weighted(frame._table, weights)
        if weights is not None:
            sampling.require_complete(design.rows, "which is to be scored", ["weights"])
        if design.event is not None and sampling.of("weights") and sampling.weights[design.rows].any():
            own = sampling.weights[design.rows]  # the censoring is estimated under them too
            frame = replace(frame, design=replace(design, weights=np.maximum(own, 1e-12 * own.max())))
        return frame, sampling


def _of_some_rows(counts: Counts) -> Counts:
    if not counts.weight:
        raise DataError("No row has an outcome, all its covariates and a weight above zero.")
    return counts


def _row_keys(design: Design) -> np.ndarray:
    """A hash of each row's outcome and groups."""
    columns = np.column_stack([design.outcome, *(grouped.codes for grouped in design.groups)])
    return pd.util.hash_pandas_object(pd.DataFrame(columns), index=False).to_numpy()
