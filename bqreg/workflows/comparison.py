"""Rank models by their loss on the same held-out rows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks, errors
from bqreg.design import Floats
from bqreg.errors import BqregError, DataError
from bqreg.formula import as_frame
from bqreg.formula.data.tables import Table
from bqreg.formula.sampling.design import DEPENDENCE, SamplingDesign
from bqreg.formula.sampling.variables import crossed
from bqreg.results.prediction.scoring import share
from bqreg.results.quantile import QuantileResult
from bqreg.workflows.held_out import HeldOut, Scores
from bqreg.workflows.splits import label_rows
from bqreg.workflows.validation import CrossValidation


def compare(*models: Any, data: Any = None, tau: Any = None, groups: Any = None) -> pd.DataFrame:
    """Rank models by held-out pinball loss, with standard errors of their differences from the best.

    Differences are paired row by row, on the rows that every model scored.

    Parameters
    ----------
    *models
        Results of `cross_validate` on one table with the same folds, or fitted results. Give them one
        after another, in a list, or in a dict from name to model.
    data
        For fitted results, the rows to score, which none of them should have seen. They need the columns of
        the fits' weights, clusters, strata and time.
    tau
        The level or levels to compare at; by default all, which the models must then share.
    groups
        With `data`, a column name or an array by which to cluster the standard errors; by default, the
        fits' own clusters.

    Returns
    -------
    DataFrame
        A row for each model, the best first:

        - `loss`, `se`: the mean loss over rows and levels, and its standard error.
        - `difference`, `se_difference`: the loss minus the best model's, and its standard error.
        - `coverage`, `nominal`, `width`: the share of outcomes from the lowest to the highest predicted
          quantile, what that share should be, and the interval's mean width. With one level, the
          interval has no lower end.
        - `rows`: the number of rows compared.

    Examples
    --------
    >>> import bqreg
    >>> engel = bqreg.datasets.load("engel")
    >>> constant = bqreg.cross_validate("foodexp ~ 1", engel, tau=[0.25, 0.75], seed=0)
    >>> linear = bqreg.cross_validate("foodexp ~ income", engel, tau=[0.25, 0.75], seed=0)
    >>> bqreg.compare(constant, linear).index.tolist()
    ['foodexp ~ income', 'foodexp ~ 1']
    """
    held = _held_out(models[0] if len(models) == 1 else models, data, groups)
    rows = _common_rows(held)
    levels = _common_levels(held) if tau is None else checks.levels(tau)
    losses, table = {}, {}
    for name, model in held.items():
        chosen = [checks.level_position(float(level), model.tau) for level in levels]
        losses[name] = model.scores.losses[:, chosen].mean(axis=1)
        table[name] = _interval(model, chosen, levels, rows)
    fullest = _with_fullest_design(held)
    average = fullest.average
    if fullest.sampling.unit_count(np.flatnonzero(rows)) <= 1 < rows.sum():
        errors.warn(
            "few_groups", "The rows are all of one cluster or period, so their standard errors are NaN."
        )
    ranked = sorted(held, key=lambda name: average(losses[name], rows)[0])
    return pd.DataFrame(
        [
            (*average(losses[name], rows), *average(losses[name] - losses[ranked[0]], rows), *table[name])
            for name in ranked
        ],
        pd.Index(ranked, name="model", tupleize_cols=False),
        ["loss", "se", "difference", "se_difference", "coverage", "nominal", "width"],
    ).assign(rows=int(rows.sum()))


def _interval(model: HeldOut, chosen: list[int], levels: Floats, rows: Any) -> tuple[float, float, float]:
    ends, weights = [chosen[0], chosen[-1]], model.weights[rows]
    lower, upper = model.scores.quantiles[:, ends].T
    above = share(model.scores.above[rows][:, ends], weights)
    if len(levels) == 1:
        return 1 - above[1], levels[0], np.nan
    coverage = above[0] - above[1] + model.average(model.scores.outcome == lower, rows)[0]
    return coverage, round(levels[-1] - levels[0], 14), model.average(upper - lower, rows)[0]


def _held_out(models: Any, data: Any, groups: Any) -> dict[Any, HeldOut]:
    """Each model's scores, under its key, or else its formula, or else its position."""
    listed = list(models.values()) if isinstance(models, Mapping) else models
    listed = listed if isinstance(listed, list | tuple) else [listed]
    if not listed:
        raise BqregError("There is no model to compare.")
    for model in listed:
        if not isinstance(model, CrossValidation | QuantileResult):
            raise BqregError(
                "compare takes results of cross_validate, or fitted results of one response with data=, "
                f"not a {type(model).__name__}."
            )
    if all(isinstance(model, CrossValidation) for model in listed):
        if data is not None or groups is not None:
            raise BqregError("data= and groups= are for fitted results; a cross-validation has its own.")
        held = [model._held_out for model in listed]
    elif data is None or any(isinstance(model, CrossValidation) for model in listed):
        raise BqregError(
            "Fitted results are compared among themselves, on rows that they have not seen: pass those as "
            "data=, or compare the results of cross_validate instead."
        )
    else:
        table = Table(as_frame(data))
        sampling = _design_of(table, listed, groups)
        weights = sampling.weights if sampling.of("weights") else None
        held = [
            HeldOut(model.formula, model._fit.tau, sampling, Scores.of(model, table.frame, weights))
            for model in listed
        ]
    names = list(models) if isinstance(models, Mapping) else [model.formula for model in held]
    if len(set(names)) < len(names):
        names = [f"model {position}" for position in range(1, len(held) + 1)]
    return dict(zip(names, held))


def _design_of(table: Table, results: Sequence[QuantileResult], groups: Any) -> SamplingDesign:
    """The table's design, with the weights and the dependence of those results that have any."""
    each = [result._fitted.sampling for result in results]
    weighted = [sampling.weighted(table) for sampling in each if sampling.design.of("weights")] or [
        each[0].weighted(table)
    ]
    if any(not _have_same_weights(weighted[0], design, slice(None)) for design in weighted):
        raise BqregError(
            "The results have different weights, so their losses do not compare. Give them the same."
        )
    if groups is not None:
        label_rows(table, groups, "groups")  # warns of the rows that have none
    dependent = [sampling.dependent(table, weighted[0], groups) for sampling in each]
    dependent = [design for design in dependent if design.kind != "independent"] or dependent
    fullest = max(dependent, key=lambda design: len(design.variables))
    if not all(_is_part_of(design, fullest) for design in dependent):
        raise BqregError(
            "The results have different clusters or times. Pass groups= for the standard errors, or fit them "
            "with the same."
        )
    return fullest


def _have_same_weights(first: SamplingDesign, second: SamplingDesign, rows: Any) -> bool:
    same_type = first.weight_type == second.weight_type or not first.of("weights")
    return same_type and np.array_equal(first.weights[rows], second.weights[rows])


def _is_part_of(part: SamplingDesign, whole: SamplingDesign) -> bool:
    """Whether each variable of one design's dependence divides the rows as one of the other's does."""
    rows = np.arange(len(whole.index))
    known = [crossed([variable], rows) for variable in whole.of(*DEPENDENCE)]
    return all(
        any(np.array_equal(crossed([variable], rows), o) for o in known) for variable in part.of(*DEPENDENCE)
    )


def _common_levels(held: dict[Any, HeldOut]) -> Floats:
    levels = {name: model.tau.tolist() for name, model in held.items()}
    if len(set(map(tuple, levels.values()))) > 1:
        raise BqregError(f"The models have different levels, {levels}: pass those they share as tau=.")
    return next(iter(held.values())).tau


def _with_fullest_design(held: dict[Any, HeldOut]) -> HeldOut:
    """The model with the most variables of dependence. Absorbed factors add clusters that others may lack."""
    return max(held.values(), key=lambda model: len(model.sampling.of(*DEPENDENCE)))


def _common_rows(held: dict[Any, HeldOut]) -> np.ndarray:
    """Flag the rows that every model scored, having checked that their losses can be paired."""
    (first_name, first), *others = held.items()

    def require(same: Any, name: Any, what: str, advice: str) -> None:
        if not same:
            raise BqregError(f"{first_name!r} and {name!r} have different {what}. {advice}")

    for name, model in held.items():
        require(first.index.equals(model.index), name, "rows", "Cross-validate them on the same table.")
    fullest = _with_fullest_design(held).sampling
    for name, model in held.items():
        same = np.array_equal(first.folds, model.folds)  # type: ignore[arg-type]
        same &= _is_part_of(model.sampling, fullest)
        require(same, name, "folds", "Cross-validate them with the same folds, groups, time and seed.")
    scored = np.array([model.scored for model in held.values()])
    rows = np.asarray(scored.all(axis=0))
    if not rows.any():
        raise DataError("No row was scored by every model.")
    for name, model in others:
        same = np.allclose(first.scores.outcome[rows], model.scores.outcome[rows], rtol=1e-12, atol=0)
        require(same, name, "responses", "Losses on different scales, such as y and log(y), do not compare.")
        same = np.array_equal(first.scores.outcome_columns[rows], model.scores.outcome_columns[rows])
        require(same, name, "responses", "Their losses compare only if the same times count as censored.")
        require(
            _have_same_weights(first.sampling, model.sampling, rows), name, "weights", "Give them the same."
        )
    if partly := int(scored.any(axis=0).sum() - rows.sum()):
        errors.warn(
            "data",
            f"Only some of the models scored {partly:,} of the rows, because of missing values, unseen "
            f"categories or a failed fold. The comparison uses the other {rows.sum():,}.",
        )
    return rows
