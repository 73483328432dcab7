"""The part of a single-response result that gives the quantiles of a whole population."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bqreg import checks, errors
from bqreg.dependence import FEW_DF
from bqreg.design import Floats
from bqreg.errors import BqregError, DataError
from bqreg.formula import as_frame
from bqreg.numerics.chains import Run
from bqreg.numerics.matrices import eigen_factor
from bqreg.results.effects import population as whole
from bqreg.results.effects.samples import Sample, common_units
from bqreg.results.marginal_effects import MarginalResult
from bqreg.results.plots import figures
from bqreg.results.predictive import membership
from bqreg.results.tables.effects import effect_table
from bqreg.results.tables.intervals import widening

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
        uniform: bool = False,
        groups: str | None = None,
        population: bool = False,
        original_scale: bool = False,
        seed: Any = 0,
    ) -> pd.DataFrame:
        """The change in the quantiles of the whole population's outcome, when its covariates change.

        The model must have a fine grid of levels. The intervals allow for the coefficients' error and for the
        sampling of the rows. Rows of the two populations count as one sampled row if they have the same
        index label, provided that the response, or else some other column, agrees on all such rows.

        Parameters
        ----------
        change, baseline
            Each is a table, or a dict of new values for columns of the rows fitted: one for all, one for each
            row, or a function of the table. By default the baseline is the rows fitted, as they are.
            A table needs the columns of the fit's weights, clusters, strata and time.
        tau
            The levels of the population's quantiles.
        alpha
            The intervals have probability 1 - `alpha`.
        uniform
            Widen them into a band that holds at all of `tau` at once.
        groups
            A column of clusters in which the rows were sampled; by default, the fit's.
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
        >>> result.counterfactual({"income": engel.income + 200}, tau=0.5)["mean"].round(-1).tolist()
        [110.0]
        """
        asked = checks.levels(tau)
        estimate, df, draws = self._change(change, baseline, asked, groups, population, original_scale, seed)
        index = pd.Index(asked.tolist(), name="tau")
        notes = [] if groups is None else [f"The sampling of the rows is clustered by {groups}."]
        return effect_table(self, draws, estimate, index, alpha, df, uniform, original_scale, notes)

    def plot_counterfactual(
        self,
        change: Any,
        *,
        baseline: Any = None,
        tau: Any = (0.1, 0.25, 0.5, 0.75, 0.9),
        alpha: float = 0.05,
        uniform: bool = False,
        groups: str | None = None,
        population: bool = False,
        original_scale: bool = False,
        seed: Any = 0,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot `counterfactual` against τ."""
        asked = checks.levels(tau)
        estimate, df, draws = self._change(change, baseline, asked, groups, population, original_scale, seed)
        paths = {"change in the population's quantile": (estimate, draws)}
        return figures.coefficients(paths, asked, alpha, ax, "counterfactual", df=df, uniform=uniform)

    def _change(
        self,
        change: Any,
        baseline: Any,
        asked: Floats,
        groups: str | None,
        population: bool,
        original_scale: bool,
        seed: Any,
    ) -> tuple[Floats, float, Floats]:
        """The estimates (T,) at the levels `asked`, their degrees of freedom, and their draws (R, T)."""
        self._need_levels("counterfactual")
        if self._terms.response_kind not in ("plain", "Surv"):
            raise BqregError(
                f"counterfactual needs a continuous outcome, not a {self._terms.response_kind}() response."
            )
        scale = self._scale(original_scale)
        levels = 1 - asked if scale.is_reversed else asked
        self._note_grid(levels)
        samples = [self._sample(own, population, groups) for own in (change, baseline)]
        both = [
            whole.Population(self._predictor, own.design, own.sampling.weights, levels) for own in samples
        ]
        size = min(whole.DRAWS, len(self._fit.coefficients))
        root = self._sampling_root(samples, [own.influences for own in both])
        noise = Run.checked(seed=seed).generator().standard_normal((size, len(root))) @ root.T
        limits = whole.outcome_range(self._frame.design, self._fit.tau)
        changed, base = (
            scale.values(np.clip(np.vstack([own.quantiles, own.draws(added)]), *limits))
            for own, added in zip(both, np.hsplit(noise, 2))
        )
        after, before = (np.average(own.design.X, 0, own.weights) for own in both)
        return (changed - base)[0], float(np.median(self._df_of_row(after - before))), (changed - base)[1:]

    def _sampling_root(self, samples: list[Sample], influences: list[Floats]) -> Floats:
        """A factor of the covariance of the two populations' errors from the sampling of their rows."""
        first, second = samples
        for design in (own.sampling for own in samples if own.sampling.kind != "independent"):
            if (count := design.unit_count(np.arange(len(design.index)))) <= FEW_DF < len(design.index):
                errors.warn(
                    "few_groups",
                    f"The rows of a population lie in only {count:.0f} of the clusters or periods, too few "
                    "to show their sampling error, so the intervals are unreliable. Pass as groups= a column "
                    "that has many clusters in each population.",
                )
                break
        sampling = first.sampling.followed_by(second.sampling)
        units = np.arange(len(sampling.index))
        if not (sampling.kind == "cluster" and sampling.of("groups")):
            units = np.concatenate(common_units(first, second, self._frame.recipe.response_variables))
        _, rows, unit = np.unique(units, True, True)
        totals = np.zeros((len(rows), 2, influences[0].shape[1]))
        for side, (own, values) in enumerate(zip(np.split(unit, [len(influences[0])]), influences)):
            totals[own, side] = values
        covariance, df = sampling.take(rows).variance(np.arange(len(rows)), totals.reshape(len(rows), -1))
        if np.isnan(df).any():  # one row or one cluster, which is taken as given
            return np.zeros(covariance.shape)
        return eigen_factor(covariance) * widening(df.min())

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

    def _sample(self, given: Any, population: bool, groups: str | None) -> Sample:
        """The rows of a table, or those fitted with some changes."""
        is_table, fitted = not isinstance(given, Mapping | None), self._frame.design
        rows = as_frame(given) if is_table else self._fitted_rows(given or {})
        frame = self._rows(rows, membership(population))
        design = frame.design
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
        if not is_table and (lost := len(rows) - len(design.rows)):
            raise DataError(f"The new values leave {lost:,} rows without a value for every term.")
        table, positions = (frame._table, design.rows) if is_table else (self._frame._table, fitted.rows)
        if not self._sampling.has_weights(table):
            (weights,) = self._sampling.design.of("weights")
            raise DataError(
                "The fit has weights, so a table must have them too. "
                + (
                    f"Add the column {weights.name!r}."
                    if weights.name
                    else "Give quantreg the name of a column of weights, and keep that column in the table."
                )
            )
        sampling = self._sampling.weighted(table)
        if not (is_kept := sampling.weights[positions] > 0).all():
            return self._sample(rows.iloc[positions[is_kept]], population, groups)
        sampling = self._sampling.dependent(table, sampling, groups)
        sampling.require_complete(positions, "which is in the population")
        return Sample(rows if is_table else self._frame.data, positions, design, sampling.take(positions))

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
