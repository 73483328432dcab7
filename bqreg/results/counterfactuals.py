"""The change in the quantiles of a whole population when its covariates change, from a grid of levels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bqreg import checks, errors
from bqreg.dependence import FEW_DF
from bqreg.design import Floats
from bqreg.errors import BqregError, DataError
from bqreg.formula import Membership, as_frame
from bqreg.numerics.chains import Run
from bqreg.numerics.matrices import eigen_factor
from bqreg.results.base import Result
from bqreg.results.coefficients import Coefficients
from bqreg.results.effects.population import DRAWS, Population
from bqreg.results.effects.samples import Sample, common_units
from bqreg.results.fitted import FittedModel
from bqreg.results.plots import figures
from bqreg.results.prediction.incomplete_rows import IncompleteRows
from bqreg.results.prediction.scales import Scale
from bqreg.results.tables.effects import effect_table
from bqreg.results.tables.intervals import widening

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDEST_GAP = 0.1 + 1e-9  # between the levels of a grid, and beyond its ends


@dataclass(frozen=True, eq=False)
class PopulationChange:
    """The change at the levels `tau` (T,) on a `scale`: its `estimate`, its `df` and its `draws` (R, T)."""

    tau: Floats
    estimate: Floats
    df: float
    draws: Floats
    scale: Scale
    notes: list[str]

    def table(self, result: Result, alpha: float, uniform: bool) -> pd.DataFrame:
        """The table of `QuantileResult.counterfactual`."""
        index = pd.Index(self.tau.tolist(), name="tau")
        return effect_table(
            result, self.draws, self.estimate, index, alpha, self.df, uniform, self.scale, self.notes
        )

    def plot(self, alpha: float, uniform: bool, ax: "Axes | None") -> "Axes":
        """The figure of `QuantileResult.plot_counterfactual`."""
        paths = {"change in the population's quantile": (self.estimate, self.draws)}
        return figures.coefficients(paths, self.tau, alpha, ax, "counterfactual", df=self.df, uniform=uniform)


def population_change(
    coefficients: Coefficients,
    populations: tuple[Any, Any],
    tau: Any,
    clusters: str | None,
    groups: Membership,
    is_original: bool,
    seed: Any,
) -> PopulationChange:
    """The first of two `populations` less the second, as `QuantileResult.counterfactual` describes."""
    model, tau = coefficients.model, checks.levels(tau)
    model.need_levels("counterfactual")
    if not model.link.is_identity:
        raise BqregError(
            f"counterfactual needs a continuous outcome that is fitted as it is, not a "
            f"{model.terms.response_kind}() response."
        )
    scale = model.scale(is_original)
    levels = 1 - tau if scale.is_reversed else tau
    _check_grid(model.tau, levels)
    samples = [_sample(model, given, groups, clusters) for given in populations]
    both = [Population(model.predictor, sample.design, sample.sampling.weights, levels) for sample in samples]
    root = _sampling_root(samples, [side.influences for side in both], model.frame.recipe.response_variables)
    size = min(DRAWS, len(model.fit.coefficients))
    noise = Run.checked(seed=seed).generator().standard_normal((size, len(root))) @ root.T
    limits = model.link.outcome_range(model.frame.design, model.tau)
    changed, baseline = (
        scale.values(np.clip(np.vstack([side.quantiles, side.draws(sampling_errors)]), *limits))
        for side, sampling_errors in zip(both, np.hsplit(noise, 2))
    )
    with np.errstate(invalid="ignore"):  # the scale has warned of any infinite quantiles
        difference = changed - baseline
    after, before = (np.average(side.design.X, 0, side.weights) for side in both)
    df = float(np.median(coefficients.df_of_row(after - before)))
    notes = [] if clusters is None else [f"The sampling of the rows is clustered by {clusters}."]
    return PopulationChange(tau, difference[0], df, difference[1:], scale, notes)


def _sampling_root(samples: list[Sample], influences: list[Floats], responses: list[str]) -> Floats:
    """A factor of the covariance of the two populations' errors from the sampling of their rows."""
    first, second = samples
    for design in (sample.sampling for sample in samples if sample.sampling.kind != "independent"):
        if (count := design.unit_count(np.arange(len(design.index)))) <= FEW_DF < len(design.index):
            errors.warn(
                "few_groups",
                f"The rows of a population lie in only {count:.0f} of the clusters or periods, too few to "
                "show their sampling error, so the intervals are unreliable. Pass as groups= a column that "
                "has many clusters in each population.",
            )
            break
    sampling = first.sampling.followed_by(second.sampling)
    units = np.arange(len(sampling.index))
    if not (sampling.kind == "cluster" and sampling.of("groups")):
        units = np.concatenate(common_units(first, second, responses))
    _, rows, unit = np.unique(units, return_index=True, return_inverse=True)
    totals = np.zeros((len(rows), 2, influences[0].shape[1]))
    for side, (places, values) in enumerate(zip(np.split(unit, [len(influences[0])]), influences)):
        totals[places, side] = values
    covariance, df = sampling.take(rows).variance(np.arange(len(rows)), totals.reshape(len(rows), -1))
    if np.isnan(df).any():  # one row or one cluster gives no estimate of the sampling error
        return np.zeros(covariance.shape)
    return eigen_factor(covariance) * widening(df.min())


def _check_grid(tau: Floats, levels: Floats) -> None:
    is_beyond = levels.min() < tau[0] - 1e-9 or levels.max() > tau[-1] + 1e-9
    if is_beyond or np.diff([0, *tau, 1]).max() > _WIDEST_GAP:
        errors.warn(
            "specification",
            f"The grid of {len(tau)} levels from {tau[0]:g} to {tau[-1]:g} is too coarse for the "
            "population's quantiles, which then rest on an assumed shape between and beyond them. Fit a "
            "finer and wider one, such as tau=np.arange(1, 50) / 50.",
        )


def _sample(model: FittedModel, given: Any, groups: Membership, clusters: str | None) -> Sample:
    """The rows of a table, or those fitted with some changes."""
    is_table, fitted = not isinstance(given, Mapping | None), model.frame
    rows = as_frame(given) if is_table else _changed_rows(model, given or {})
    frame = model.rows(rows, groups)
    design = frame.design
    if not len(design.rows):
        raise DataError("No row of the population has all its covariates.")
    if model.predictor.unseen_spread(design).any():
        raise DataError(
            "Some rows are in groups that the fit has not seen. Leave them out, or pass population=True."
        )
    if np.isnan(model.predictor.mean(design)).any():
        raise DataError("Some rows' quantiles lie beyond the follow-up, so the population's are not known.")
    if not is_table and (lost := len(rows) - len(design.rows)):
        raise DataError(f"The new values leave {lost:,} rows {model.why_not_predicted}.")
    table, positions = (frame._table, design.rows) if is_table else (fitted._table, fitted.design.rows)
    if not model.sampling.has_weights(table):
        (weights,) = model.sampling.design.of("weights")
        raise DataError(
            "The fit has weights, so a table must have them too. "
            + (
                f"Add the column {weights.name!r}."
                if weights.name
                else "Give quantreg the name of a column of weights, and keep that column in the table."
            )
        )
    sampling = model.sampling.weighted(table)
    if is_table:
        IncompleteRows.of(frame, sampling.weights).warn(
            "rows of a population", "The population consists of the other rows."
        )
    if not (is_kept := sampling.weights[positions] > 0).all():
        return _sample(model, rows.iloc[positions[is_kept]], groups, clusters)
    sampling = model.sampling.dependent(table, sampling, clusters)
    sampling.require_complete(positions, "which is in the population")
    return Sample(rows if is_table else fitted.data, positions, design, sampling.take(positions))


def _changed_rows(model: FittedModel, changes: Mapping[str, Any]) -> pd.DataFrame:
    """The columns that the model used, on the rows fitted, with some of them changed."""
    frame = model.rows(None)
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
