"""Rank models by their loss on the same held-out rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks, errors
from bqreg.design import Floats
from bqreg.errors import BqregError, DataError
from bqreg.formula import as_frame
from bqreg.formula.data.tables import Table
from bqreg.results.assessment import AssessedResult
from bqreg.results.prediction.scoring import share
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
        For fitted results, the rows to score, which none of them should have seen.
    tau
        The level or levels to compare at; by default all, which the models must then share.
    groups
        With `data`, a column name or an array by which to cluster the standard errors.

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
    average = next(iter(held.values())).average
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
    (lower, upper), above = (
        model.scores.quantiles[:, ends].T,
        share(model.scores.above[rows][:, ends], weights),
    )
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
        if not isinstance(model, CrossValidation | AssessedResult):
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
        clusters = None if groups is None else label_rows(table, groups, "groups")[0]
        weights = np.ones(len(table)) if clusters is None else (clusters >= 0).astype(float)
        held = [
            HeldOut(
                model.formula,
                model._fit.tau,
                table.index,
                Scores.of(model, table.frame),
                weights,
                "frequency",
                clusters,
            )
            for model in listed
        ]
    names = list(models) if isinstance(models, Mapping) else [model.formula for model in held]
    if len(set(names)) < len(names):
        names = [f"model {position}" for position in range(1, len(held) + 1)]
    return dict(zip(names, held))


def _common_levels(held: dict[Any, HeldOut]) -> Floats:
    levels = {name: model.tau.tolist() for name, model in held.items()}
    if len(set(map(tuple, levels.values()))) > 1:
        raise BqregError(f"The models have different levels, {levels}: pass those they share as tau=.")
    return next(iter(held.values())).tau


def _common_rows(held: dict[Any, HeldOut]) -> np.ndarray:
    """Flag the rows that every model scored, having checked that their losses can be paired."""
    (first_name, first), *others = held.items()

    def require(same: Any, name: Any, what: str, advice: str) -> None:
        if not same:
            raise BqregError(f"{first_name!r} and {name!r} have different {what}. {advice}")

    for name, model in others:
        require(first.index.equals(model.index), name, "rows", "Cross-validate them on the same table.")
        same = np.array_equal(first.folds, model.folds) and np.array_equal(first.clusters, model.clusters)  # type: ignore[arg-type]
        require(same, name, "folds", "Cross-validate them with the same folds, groups, time and seed.")
    scored = np.array([model.scored for model in held.values()])
    rows = np.asarray(scored.all(axis=0))
    if not rows.any():
        raise DataError("No row was scored by every model.")
    for name, model in others:
        same = np.allclose(first.scores.outcome[rows], model.scores.outcome[rows], rtol=1e-12, atol=0)
        require(same, name, "responses", "Losses on different scales, such as y and log(y), do not compare.")
        same = np.array_equal(first.weights[rows], model.weights[rows])
        require(same and first.weight_type == model.weight_type, name, "weights", "Give them the same.")
    if partly := int(scored.any(axis=0).sum() - rows.sum()):
        errors.warn(
            "data",
            f"Only some of the models scored {partly:,} of the rows, because of missing values, unseen "
            f"categories or a failed fold. The comparison uses the other {rows.sum():,}.",
        )
    return rows
