"""The effect of each variable on the quantiles, averaged over rows."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks, errors
from bqreg.design import Design, Floats, Ints
from bqreg.errors import BqregError, DataError
from bqreg.formula import Frame, Membership
from bqreg.formula.data.columns import label_of, rows_by_code
from bqreg.results.base import Result
from bqreg.results.coefficients import Coefficients
from bqreg.results.effects.averages import Change
from bqreg.results.effects.slopes import step
from bqreg.results.effects.variables import Variable
from bqreg.results.plots import figures
from bqreg.results.prediction.incomplete_rows import IncompleteRows
from bqreg.results.prediction.scales import Scale
from bqreg.results.tables.effects import effect_table
from bqreg.results.tables.parameters import product_index

_BYTES_PER_ROW = 700  # of the table, beside its draws


@dataclass(frozen=True, eq=False)
class MarginalEffects:
    """The `estimate` (K, effects), its `df` and its `draws` (S, K, effects) on a `scale`.

    `axes` labels the levels and then the effects: by variable, by the values held, and by subset.
    """

    axes: dict[str, Any]
    estimate: Floats
    df: Floats
    draws: Floats
    scale: Scale
    notes: list[str]

    def table(self, result: Result, alpha: float, uniform: bool) -> pd.DataFrame:
        """The table of `QuantileResult.marginal_effects`."""
        has_levels = result._single_level() is None
        index = product_index({name: axis for name, axis in self.axes.items() if name != "tau" or has_levels})
        draws, estimate, df = self.draws.reshape(len(self.draws), -1), self.estimate.ravel(), self.df.ravel()
        return effect_table(result, draws, estimate, index, alpha, df, uniform, self.scale, self.notes)

    def plot(self, alpha: float, uniform: bool, ax: Any) -> Any:
        """The figure of `QuantileResult.plot_marginal_effects`."""
        axes, paths, df = dict(self.axes), {}, {}
        tau = np.asarray(axes.pop("tau"))
        for i, (effect, *labels) in enumerate(itertools.product(*axes.values())):
            name = ", ".join([effect, *(f"{axis} = {label}" for axis, label in zip(list(axes)[1:], labels))])
            paths[name], df[name] = (self.estimate[:, i], self.draws[..., i]), self.df[:, i]
        return figures.coefficients(paths, tau, alpha, ax, "marginal effect", df=df, uniform=uniform)


def average_effects(
    coefficients: Coefficients,
    names: Any,
    data: Any,
    at: Any,
    by: Any,
    weights: Any,
    groups: Membership,
    is_original: bool,
) -> MarginalEffects:
    """The effects that the arguments of `QuantileResult.marginal_effects` ask for."""
    model = coefficients.model
    recipe, frame = model.frame.recipe, model.rows(data, groups)
    if not len(frame.design.rows):
        raise DataError("No row has all its covariates.")
    known = [name for name in recipe.variables if name not in recipe.group_variables]
    names = known if names is None else [names] if isinstance(names, str) else list(names)
    if not names:
        raise BqregError("There is no variable whose effect could be taken.")
    variables = [model.variable(checks.choice("Each variable", name, known)) for name in names]
    grid = _grid(at, recipe.variables)
    splits, cells = _cells(frame, by)
    n_subsets = math.prod(len(labels) for _, labels in splits)
    effects = [label for changed in variables for label in changed.comparisons() or [changed.name]]
    # The estimate, its df and its draws, for each row of the table.
    shape = (
        2 + len(model.fit.coefficients),
        len(model.tau),
        len(effects),
        math.prod(map(len, grid.values())),
        n_subsets,
    )
    checks.memory(
        (8 * shape[0] + _BYTES_PER_ROW) * math.prod(shape[1:]),
        f"The draws of {math.prod(shape[1:]):,} marginal effects",
        "Ask for fewer variables, values of at, or subsets of by.",
    )
    used = tuple(name for name in recipe.variables if name in frame._table)
    rows = Frame(recipe, frame.design, frame._table, used).data.iloc[frame.design.rows]
    row_weights = model.sampling.weighted(frame._table, weights).weights
    if data is not None:
        IncompleteRows.of(frame, row_weights).warn("rows", "The effects are averaged over the others.")
    scale = model.scale(is_original)
    scale.note_levels(model.tau)

    with (
        checks.out_of_memory("The marginal effects", "Ask for fewer variables, values or subsets."),
        errors.each_once(),
        np.errstate(invalid="ignore"),  # the scale warns of the infinite values whose differences are NaN
    ):
        subsets, row_weights = rows_by_code(cells, n_subsets), row_weights[frame.design.rows]
        stacked = np.empty(shape)
        by_setting = (stacked[:, ::-1] if scale.is_reversed else stacked).transpose(3, 2, 4, 0, 1)
        for values, by_effect in zip(itertools.product(*grid.values()), by_setting, strict=True):
            held = rows.assign(**dict(zip(grid, values)))
            base = model.rows(held, groups).design
            if len(base.rows) < len(rows):
                lack = model.why_not_predicted
                raise DataError(f"The values {dict(zip(grid, values))} of at leave some rows {lack}.")
            changes = (
                each for changed in variables for each in _changes(coefficients, changed, held, base, scale)
            )
            for change, out in zip(changes, by_effect, strict=True):
                change.averages(subsets, row_weights, out)
    axes: dict[str, Any] = {"tau": scale.levels(model.tau), "variable": effects}
    for name, labels in [*((name, values) for name, values in grid.items() if np.ndim(at[name])), *splits]:
        axes[_unused_name(name, axes)] = labels
    flat = stacked.reshape(*shape[:2], -1)
    notes = [] if weights is None else ["The effects are averaged under other weights than the fit's."]
    return MarginalEffects(axes, flat[0], flat[1], flat[2:], scale, notes)


def _changes(
    coefficients: Coefficients, changed: Variable, rows: pd.DataFrame, base: Design, scale: Scale
) -> Iterator[Change]:
    """Each change of one variable in the `rows`, whose design is `base`."""
    model, name = coefficients.model, changed.name

    def design(values: Any) -> Design:
        """The design with other values of the variable. For a slope, each row stays in its own group."""
        groups: Membership = "none" if not base.groups else "given" if changed.levels else "new"
        with errors.silenced("extrapolation", "identification"):  # the unchanged rows have warned
            found = model.frame.recipe.apply(rows.assign(**{name: values}), groups=groups).design
        if len(found.rows) < len(rows):
            raise DataError(f"A change in {name} leaves some rows {model.why_not_predicted}.")
        kept = tuple(replace(new, codes=old.codes) for new, old in zip(found.groups, base.groups))
        return found if changed.levels else replace(found, groups=kept)

    def change(first: Design, second: Design, distance: Floats) -> Change:
        to_effect_scale = model.link.effect_scale(scale)
        return Change(model.predictor, first, second, distance, to_effect_scale, coefficients.df_of_row)

    if name in model.frame.recipe.undetermined_variables:
        errors.warn(
            "identification",
            f"The effect of {name} cannot be told from the absorbed effects, so it is NaN. The coefficients "
            "of its interactions, if it has any, are in params.",
        )
        yield from [change(base, base, np.full(len(rows), np.nan))] * (len(changed.comparisons()) or 1)
        return
    if changed.levels:
        reference = design(changed.levels[0])
        for level in changed.comparisons().values():
            yield change(reference, design(level), np.ones(len(rows)))
        return
    fitted = model.frame.design
    found = step(design, rows[name], model.frame.data[name].iloc[fitted.rows], fitted)
    if changed.has_steps or found.has_jumps:
        errors.warn(
            "specification",
            f"Some terms in {name} are step functions, and a slope leaves out their jumps. For a change that "
            "crosses a jump, compare predictions or use counterfactual.",
        )
    if found.steep:
        errors.warn(
            "specification",
            f"A term has an infinite slope in {name} at {found.steep:,} rows, as sqrt has at 0, so the "
            f"average is NaN. Leave those rows out with data=, or hold {name} with at=.",
        )
    yield change(found.below, found.above, np.full(len(rows), np.nan) if found.steep else found.distance)


def _unused_name(name: Any, taken: Mapping[str, Any]) -> str:
    return name if isinstance(name, str) and name not in taken else f"subset of {name}" if name else "subset"


def _grid(at: Any, known: Sequence[str]) -> dict[str, list[Any]]:
    """The values at which each column of `at` is held."""
    if not isinstance(at := {} if at is None else at, Mapping):
        raise BqregError(f"at must be a dict from column name to one value or a list, not {at!r}.")
    for name, values in at.items():
        if not np.size(values):
            raise BqregError(f"at gives no value for {name!r}.")
    return {
        checks.choice("Each key of at", name, known): [
            label_of(value) if isinstance(value, np.floating) else value
            for value in (values if np.ndim(values) else [values])
        ]
        for name, values in at.items()
    }


def _cells(frame: Frame, by: Any) -> tuple[list[tuple[Any, list[Any]]], Ints]:
    """The name and the labels of each column of `by`, and the number of each row's combination of labels."""
    is_names = isinstance(by, list | tuple) and all(
        isinstance(name, str) and name in frame._table for name in by
    )
    splits, cells = [], np.zeros(len(frame.design.rows), np.int64)
    for column in [] if by is None else by if is_names else [by]:
        codes, labels = frame.codes(column, "by")
        splits.append((column if isinstance(column, str) else getattr(column, "name", None), list(labels)))
        cells = cells * len(labels) + codes
    return splits, cells
