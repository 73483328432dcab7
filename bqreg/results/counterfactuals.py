"""The part of a single-response result that gives the quantiles of a whole population."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks, errors
from bqreg.design import Floats
from bqreg.errors import BqregError, DataError
from bqreg.formula import as_frame
from bqreg.numerics.chains import Run
from bqreg.numerics.matrices import eigen_factor
from bqreg.results.effects import population as whole
from bqreg.results.marginal_effects import MarginalResult
from bqreg.results.predictive import membership
from bqreg.results.tables.parameters import estimate_table

_WIDEST_GAP = 0.1 + 1e-9  # between the levels of a grid, and beyond its ends


class CounterfactualResult(MarginalResult):
    """Unconditional effects, from a grid of levels."""

    def counterfactual(
        self,
        change: Any,
        *,
        baseline: Any = None,
        tau: Any = (0.1, 0.25, 0.5, 0.75, 0.9),
        alpha: float = 0.05,
        groups: str | None = None,
        population: bool = False,
        original_scale: bool = False,
        seed: Any = 0,
    ) -> pd.DataFrame:
        """The change in the quantiles of the whole population's outcome, when its covariates change.

        The model must have a fine grid of levels. The intervals allow for the coefficients' error and for the
        sampling of the rows. Rows of the two populations that have the same index label count as one sampled
        row.

        Parameters
        ----------
        change, baseline
            Each is a table, or a dict of new values for columns of the rows fitted: one for all, one for each
            row, or a function of the table. By default the baseline is the rows fitted, as they are.
        tau
            The levels of the population's quantiles.
        alpha
            The intervals have probability 1 - `alpha`.
        groups
            A column of clusters, if the rows were sampled in those.
        population, original_scale
            As in `predict`.
        seed
            For the sampling error of the rows.

        Returns
        -------
        DataFrame
            The columns of `contrast`, for the quantile under `change` less that under `baseline`, with rows
            by tau.

        Examples
        --------
        >>> import bqreg
        >>> engel = bqreg.datasets.load("engel")
        >>> result = bqreg.quantreg("foodexp ~ income", engel, [t / 10 for t in range(1, 10)]).fit(seed=0)
        >>> result.counterfactual({"income": engel.income + 100}, tau=0.5)["mean"].round(-1).tolist()
        [60.0]
        """
        self._need_levels("counterfactual")
        if self._terms.response_kind not in ("plain", "Surv"):
            raise BqregError(
                f"counterfactual needs a continuous outcome, not a {self._terms.response_kind}() response."
            )
        asked, scale = checks.levels(tau), self._scale(original_scale)
        levels = 1 - asked if scale.is_reversed else asked
        self._note_grid(levels)
        both = [self._population(own, levels, groups, population) for own in (change, baseline)]
        influences = [pd.DataFrame(own.influences).groupby(units).sum() for own, units in both]
        joint = pd.concat(influences, axis=1).fillna(0).to_numpy()
        size = min(whole.DRAWS, len(self._fit.coefficients))
        sampling = (
            Run.checked(seed=seed).generator().standard_normal((size, joint.shape[1]))
            @ eigen_factor(joint.T @ joint).T
        )
        changed, base = (
            scale.values(np.vstack([own.quantiles, own.draws(noise)]))
            for (own, _), noise in zip(both, np.hsplit(sampling, 2))
        )
        return estimate_table(
            (changed - base)[1:], (changed - base)[0], pd.Index(asked.tolist(), name="tau"), alpha
        )

    def _note_grid(self, levels: Floats) -> None:
        tau = self._fit.tau
        if (
            np.diff([0, *tau, 1]).max() > _WIDEST_GAP
            or levels.min() < tau[0] - 1e-9
            or levels.max() > tau[-1] + 1e-9
        ):
            errors.warn(
                "specification",
                f"The grid of {len(tau)} levels from {tau[0]:g} to {tau[-1]:g} is too coarse for the "
                f"population's quantiles, which then rest on an assumed shape between and beyond them. Fit a "
                f"finer and wider one, such as tau=np.arange(1, 50) / 50.",
            )

    def _population(
        self, given: Any, levels: Floats, groups: str | None, population: bool
    ) -> tuple[whole.Population, Any]:
        """A population, and the unit in which each of its rows was sampled."""
        is_table = not isinstance(given, Mapping | None)
        rows = as_frame(given) if is_table else self._fitted_rows(given or {})
        frame = self._rows(rows, membership(population))
        design, fitted = frame.design, self._frame.design
        if not len(design.rows):
            raise DataError("No row of the population has all its covariates.")
        if self._predictor.unseen_spread(design).any():
            raise DataError(
                "Some rows are in groups that the fit has not seen. Leave them out, or pass population=True."
            )
        if np.isnan(self._predictor.mean(design)).any():
            raise DataError(
                "Some rows' quantiles lie beyond the follow-up, so the population's are not known."
            )
        own_weights = pd.Series(fitted.row_weights, self._frame.index[fitted.rows])
        units, weights = frame.index[design.rows], np.ones(len(design.rows))
        if not is_table:
            weights = fitted.row_weights[design.rows]
        elif fitted.weights is not None:
            if not (own_weights.index.is_unique and units.isin(own_weights.index).all()):
                raise DataError(
                    "The fit has weights, so a table's rows must have the unique index labels of rows fitted."
                )
            weights = own_weights[units].to_numpy()
        if groups is not None:
            units = (
                frame.column(groups, "groups")
                if is_table
                else self._frame.column(groups, "groups")[design.rows]
            )
        elif not units.is_unique:
            units = design.rows
        is_counted = groups is None and self._fit.weight_type == "frequency"
        return whole.Population(
            self._predictor, design, weights, levels, weights if is_counted else 1.0
        ), np.asarray(units)

    def _fitted_rows(self, changes: Mapping[str, Any]) -> pd.DataFrame:
        """The columns that the model used, on the rows fitted, with some of them changed."""
        frame = self._rows(None)
        rows = frame.data.iloc[frame.design.rows]
        changed = rows.copy()
        for name, value in changes.items():
            checks.choice("Each column to change", name, frame.recipe.variables)
            if callable(value):
                value = value(rows)
            elif np.ndim(value) and len(value) != len(rows):
                value = frame._table.vector(value, name).take(frame.design.rows).values.array
            if isinstance(value, pd.Series) and not (
                value.index.equals(rows.index) or rows.index.isin(value.index).all()
            ):
                raise DataError(f"The new values of {name!r} are on another index than the rows fitted.")
            changed[name] = value
        return changed
