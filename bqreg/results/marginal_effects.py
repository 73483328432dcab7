"""The part of a single-response result that averages the effect of each variable over the rows."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bqreg import checks, errors
from bqreg.design import Design, Floats, Ints
from bqreg.errors import BqregError, DataError
from bqreg.formula import Frame, Membership
from bqreg.results.assessment import AssessedResult
from bqreg.results.effects.averages import Change
from bqreg.results.effects.slopes import step
from bqreg.results.effects.variables import Variable, variable
from bqreg.results.plots import figures
from bqreg.results.prediction.scales import Scale
from bqreg.results.predictive import membership
from bqreg.results.tables.effects import effect_table
from bqreg.results.tables.parameters import product_index

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MarginalResult(AssessedResult):
    """Average slopes and contrasts."""

    def marginal_effects(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        data: Any = None,
        at: Mapping[str, Any] | None = None,
        by: Any = None,
        weights: Any = None,
        alpha: float = 0.05,
        uniform: bool = False,
        population: bool = False,
        original_scale: bool = False,
    ) -> pd.DataFrame:
        """The average effect of each variable on the quantiles, through every term that uses it.

        A number gets its average slope. Categories are compared with the first, and a 0/1 column with 0. The
        rows that are averaged over are taken as given.

        Parameters
        ----------
        variables
            One or more columns; by default, all on the right side but those that only name groups.
        data
            The rows to average over; by default, the rows fitted. If the fit has weights, a table needs
            their column.
        at
            A dict of values at which to hold some columns in every row. A list gives an answer for each
            value.
        by
            A column name, a list of them, or an array, whose subsets are averaged separately.
        weights
            A column name or an array, in place of the fit's weights.
        alpha
            The intervals have probability 1 - `alpha`.
        uniform
            Widen each effect's intervals into a band that holds at all the levels at once.
        population, original_scale
            As in `predict`. A censored, binary or count response has the effects on its latent response.

        Returns
        -------
        DataFrame
            The columns of `contrast`, with rows by (tau, variable) and then by `at`'s lists and by `by`. A
            single level has no `tau`.

        Examples
        --------
        >>> import bqreg
        >>> engel = bqreg.datasets.load("engel")
        >>> result = bqreg.quantreg("log(foodexp) ~ log(income)", engel).fit(seed=0)
        >>> result.marginal_effects(original_scale=True)["mean"].round(1).to_dict()
        {'income': 0.6}
        """
        axes, estimate, df, draws = self._effects(
            variables, data, at, by, weights, population, original_scale
        )
        index = product_index(
            {name: own for name, own in axes.items() if name != "tau" or not self._fit.scalar_tau}
        )
        notes = [] if weights is None else ["The effects are averaged under other weights than the fit's."]
        return effect_table(
            self,
            draws.reshape(len(draws), -1),
            estimate.ravel(),
            index,
            alpha,
            df.ravel(),
            uniform,
            original_scale,
            notes,
        )

    def plot_marginal_effects(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        data: Any = None,
        at: Mapping[str, Any] | None = None,
        by: Any = None,
        weights: Any = None,
        alpha: float = 0.05,
        uniform: bool = False,
        population: bool = False,
        original_scale: bool = False,
        ax: "Axes | None" = None,
    ) -> Any:
        """Plot `marginal_effects` against τ, with a panel for each, or all on the one `ax`."""
        axes, estimate, df, draws = self._effects(
            variables, data, at, by, weights, population, original_scale
        )
        tau, paths, by_name = np.asarray(axes.pop("tau")), {}, {}
        for i, labels in enumerate(itertools.product(*axes.values())):
            name = ", ".join([labels[0], *(f"{axis} = {own}" for axis, own in list(zip(axes, labels))[1:])])
            paths[name] = (
                estimate.reshape(len(tau), -1)[:, i],
                draws.reshape(len(draws), len(tau), -1)[..., i],
            )
            by_name[name] = df.reshape(len(tau), -1)[:, i]
        return figures.coefficients(paths, tau, alpha, ax, "marginal effect", df=by_name, uniform=uniform)

    def _effects(
        self, names: Any, data: Any, at: Any, by: Any, weights: Any, population: bool, original_scale: bool
    ) -> tuple[dict[str, Any], Floats, Floats, Floats]:
        """The axes' labels, the estimates and their df on those axes, and the draws before them."""
        recipe, frame = self._frame.recipe, self._rows(data, membership(population))
        if not len(frame.design.rows):
            raise DataError("No row has all its covariates.")
        known = [name for name in recipe.variables if name not in recipe.group_variables]
        names = known if names is None else [names] if isinstance(names, str) else list(names)
        if not names:
            raise BqregError("There is no variable whose effect could be taken.")
        variables = [variable(self._frame, checks.choice("Each variable", name, known)) for name in names]
        grid, (splits, subsets) = _grid(at, recipe.variables), _subsets(frame, by)
        used = tuple(name for name in recipe.variables if name in frame._table)
        rows = Frame(recipe, frame.design, frame._table, used).data.iloc[frame.design.rows]
        weights = self._sampling.weighted(frame._table, weights).weights[frame.design.rows]
        scale = self._scale(original_scale)
        scale.note_levels(self._fit.tau)

        found: dict[str, list[Floats]] = {}
        for values in itertools.product(*grid.values()):
            held = rows.assign(**dict(zip(grid, values)))
            base = self._rows(held, membership(population)).design
            if len(base.rows) < len(rows):
                raise DataError(f"The values {dict(zip(grid, values))} of at leave some rows incomplete.")
            for own in variables:
                for name, change in self._changes(own, held, base, scale):
                    found.setdefault(name, []).extend(change.averages(subsets, weights))
        axes: dict[str, Any] = {"tau": scale.levels(self._fit.tau), "variable": list(found)}
        for name, labels in [*((name, own) for name, own in grid.items() if np.ndim(at[name])), *splits]:
            axes[_free(name, axes)] = labels
        stacked = np.array(list(found.values())).transpose(2, 3, 0, 1)[:, :: -1 if scale.is_reversed else 1]
        return axes, stacked[0], stacked[1], stacked[2:]

    def _changes(
        self, own: Variable, rows: pd.DataFrame, base: Design, scale: Scale
    ) -> Iterator[tuple[str, Change]]:
        """Each change of one variable in the `rows`, whose design is `base`, under its name."""

        def design(values: Any) -> Design:
            """A row that is moved a little stays in its group, even if the variable names the groups."""
            groups: Membership = "none" if not base.groups else "own" if own.levels else "new"
            with errors.silenced("extrapolation"):  # the rows as they are have already warned
                found = self._frame.recipe.apply(rows.assign(**{own.name: values}), groups=groups).design
            if len(found.rows) < len(rows):
                raise DataError(f"A change in {own.name} leaves some rows without a value for every term.")
            kept = tuple(replace(new, codes=old.codes) for new, old in zip(found.groups, base.groups))
            return found if own.levels else replace(found, groups=kept)

        shown = self._effect_scale(scale)
        if own.levels:
            first = design(own.levels[0])
            for name, level in own.comparisons().items():
                yield (
                    name,
                    Change(self._predictor, first, design(level), np.ones(len(rows)), shown, self._df_of_row),
                )
            return
        whole = self._frame.design
        found = step(design, rows[own.name], self._frame.data[own.name].iloc[whole.rows], whole)
        if own.has_steps or found.has_jumps:
            errors.warn(
                "specification",
                f"Some terms in {own.name} are steps, whose jumps no slope shows. Compare predictions, or "
                f"use counterfactual, for a change that crosses them.",
            )
        if found.steep:
            errors.warn(
                "specification",
                f"A term has an infinite slope in {own.name} at {found.steep:,} rows, as sqrt has at 0, so "
                f"the average is NaN. Leave those rows out with data=, or hold {own.name} with at=.",
            )
        distance = np.full(len(rows), np.nan) if found.steep else found.distance
        yield own.name, Change(self._predictor, found.below, found.above, distance, shown, self._df_of_row)

    def _effect_scale(self, scale: Scale) -> Callable[[Floats], Floats] | None:
        """Hook: the smooth map from the predictor to the scale of marginal effects, if these differ."""
        return None if scale.inverse is None else scale.values


def _free(name: Any, taken: Mapping[str, Any]) -> str:
    return name if isinstance(name, str) and name not in taken else f"subset of {name}" if name else "subset"


def _grid(at: Any, known: Sequence[str]) -> dict[str, list[Any]]:
    """The values at which each column of `at` is held."""
    if not isinstance(at := {} if at is None else at, Mapping):
        raise BqregError(f"at must be a dict from column name to one value or a list, not {at!r}.")
    for name in (name for name, own in at.items() if not np.size(own)):
        raise BqregError(f"at gives no value for {name!r}.")
    return {
        checks.choice("Each key of at", name, known): list(own) if np.ndim(own) else [own]
        for name, own in at.items()
    }


def _subsets(frame: Frame, by: Any) -> tuple[list[tuple[Any, list[Any]]], list[Ints]]:
    """The name and the labels of each column of `by`, and the rows that have each combination of labels."""
    is_names = isinstance(by, list | tuple) and all(
        isinstance(own, str) and own in frame._table for own in by
    )
    splits, cells, count = [], np.zeros(len(frame.design.rows), np.int64), 1
    for own in [] if by is None else by if is_names else [by]:
        codes, labels = frame.codes(own, "by")
        splits.append((own if isinstance(own, str) else getattr(own, "name", None), list(labels)))
        cells, count = cells * len(labels) + codes, count * len(labels)
    return splits, [np.flatnonzero(cells == cell) for cell in range(count)]
