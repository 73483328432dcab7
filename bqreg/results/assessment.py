"""How well a model's quantiles fit outcomes: scores and calibration, on the rows fitted or on new ones."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Design, Floats
from bqreg.errors import DataError, issue, warn
from bqreg.formula import Frame, Membership
from bqreg.formula.sampling.design import SamplingDesign
from bqreg.results.fitted import FittedModel
from bqreg.results.prediction.incomplete_rows import IncompleteRows
from bqreg.results.prediction.scoring import Counts
from bqreg.results.tables.parameters import product_index


class Assessment:
    """Compares the quantiles of a `model` with outcomes."""

    def __init__(self, model: FittedModel) -> None:
        self.model = model

    def pseudo_r_squared(self) -> Floats:
        """(K,) the share of a constant's check loss that the fit removes."""
        model, design = self.model, self.model.frame.design
        outcomes = baseline = model.link.outcomes(design)
        if design.offset is not None and model.link.is_identity:
            baseline = model.link.outcomes(replace(design, y=design.outcome - design.offset))
        null = design.row_weights @ baseline.losses(baseline.quantiles(model.tau), model.tau)
        loss = design.row_weights @ outcomes.losses(model.quantiles(design), model.tau)
        return 1 - loss / np.where(null > 0, null, np.nan)

    def score(self, data: Any, weights: Any, groups: Membership) -> Floats:
        """(K,) the mean check loss."""
        counts = self.counts(self._losses, data, None, weights, groups)
        return _checked(counts, "Score every model on the same rows, as compare() does.").means

    def exceedances(
        self, data: Any, by: Any, weights: Any, weight_type: str | None, groups: Membership
    ) -> pd.DataFrame:
        """The outcomes above their quantiles, against the number expected."""
        tau = self.model.tau
        kind = checks.choice(
            "weight_type", weight_type or self.model.fit.weight_type, ("frequency", "sampling")
        )
        counts = _checked(
            self.counts(self._counted_above, data, by, weights, groups, with_dependence=True),
            "The counts are of the others.",
        )
        axes: dict[str, Any] = {"tau": tau}
        if by is not None:
            name = by if isinstance(by, str) else getattr(by, "name", None)
            axes[name if isinstance(name, str) and name != "tau" else "subset"] = counts.labels
        if weight_type is None and weights is not None and kind == "frequency":
            issue(counts.cautions)
        columns = counts.exceedances(tau, kind == "sampling")
        table = pd.DataFrame({name: value.ravel() for name, value in columns.items()}, product_index(axes))
        if counts.is_unweighted:
            table = table.astype({name: int for name in ("n", "observed") if (table[name] % 1 == 0).all()})
        if tau[0] < 0.5:
            table["below"] = table["n"] - table["observed"]
            table["expected_below"] = table["n"] - table["expected"]
        return table

    def counts(
        self,
        values: Callable[[Design], Floats],
        data: Any,
        by: Any,
        weights: Any,
        groups: Membership,
        with_dependence: bool = False,
    ) -> Counts:
        """The sums of the rows' `values` (n, K) in each subset, and if asked their dependence."""
        frame, sampling = self._scored_rows(data, weights, groups)
        rows = frame.design.rows
        codes, labels = (np.zeros(len(rows), np.int64), (0,)) if by is None else frame.codes(by, "by")
        found = values(frame.design) if len(codes) else np.empty((0, len(self.model.tau)))
        counts = Counts.of(found, codes, list(labels), sampling.weights[rows])
        if data is not None:
            counts = replace(counts, incomplete=IncompleteRows.of(frame, sampling.weights, with_outcome=True))
        if not with_dependence:
            return counts
        sampling = self.model.sampling.dependent(frame._table, sampling)
        return counts.under(sampling, rows, found, codes, 1 - self.model.tau)

    def shares_above(self, design: Design) -> Floats:
        """The share (n, K) of each outcome above its quantile.

        Each fitted row pulls its group's effect towards itself, so too few lie beyond an extreme quantile's
        estimate. Their shares are therefore averaged over raw posterior draws, which gives the mean 1 - τ.
        """
        model, raw = self.model, self.model.fit.raw_coefficients
        above = model.link.above(design, model.marginal_predictor(design))
        if raw is None or not self._is_fitted_with_groups(design):
            return above
        total, counted = np.zeros_like(above), np.zeros_like(above)
        for draw in range(len(raw)):
            flags = model.link.above(design, model.predictor.mean(design, draw))
            total, counted = total + np.nan_to_num(flags), counted + ~np.isnan(flags)
        return np.where(np.isnan(above) | (counted == 0), above, total / np.maximum(counted, 1))

    def _losses(self, design: Design) -> Floats:
        return self.model.link.outcomes(design).losses(self.model.marginal_quantiles(design), self.model.tau)

    def _counted_above(self, design: Design) -> Floats:
        if self.model.fit.raw_coefficients is None and self._is_fitted_with_groups(design):
            warn(
                "data",
                "Too few fitted rows lie beyond an extreme quantile, because each row pulls its group's "
                "effect towards itself. This result lacks the draws that correct for that: fit it again, or "
                "pass held-out rows.",
            )
        return self.shares_above(design)

    def _is_fitted_with_groups(self, design: Design) -> bool:
        fitted = self.model.frame.design
        if not design.groups or design is fitted:
            return bool(design.groups)
        return bool(np.isin(_row_keys(design), _row_keys(fitted)).all())

    def _scored_rows(self, data: Any, weights: Any, groups: Membership) -> tuple[Frame, SamplingDesign]:
        frame = self.model.rows(data, groups, response=True)
        design, sampling = frame.design, self.model.sampling.weighted(frame._table, weights)
        if weights is not None:
            sampling.require_complete(design.rows, "which is to be scored", ["weights"])
        row_weights = sampling.weights[design.rows]
        if self.model.link.scores_rows_together and sampling.of("weights") and row_weights.any():
            positive = np.maximum(row_weights, 1e-12 * row_weights.max())
            frame = replace(frame, design=replace(design, weights=positive))
        return frame, sampling


def _checked(counts: Counts, advice: str) -> Counts:
    if not counts.weight:
        raise DataError("No row has an outcome, all its covariates and a weight above zero.")
    counts.incomplete.warn("rows with a known outcome", advice)
    return counts


def _row_keys(design: Design) -> np.ndarray:
    """A hash of each row's outcome and groups."""
    columns = np.column_stack([design.outcome, *(grouped.codes for grouped in design.groups)])
    return pd.util.hash_pandas_object(pd.DataFrame(columns), index=False).to_numpy()
