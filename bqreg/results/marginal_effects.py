"""The part of a single-response result that averages the effect of each variable over the rows."""

import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bqreg import checks, errors
from bqreg.design import Design, Floats
from bqreg.errors import BqregError, DataError
from bqreg.formula import Frame
from bqreg.results.assessment import AssessedResult
from bqreg.results.effects.averages import Change
from bqreg.results.effects.variables import Variable, nudged, variable
from bqreg.results.plots import figures
from bqreg.results.prediction.scales import Scale
from bqreg.results.predictive import membership
from bqreg.results.tables.parameters import estimate_table, product_index

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_JUMP = 1e-3  # of a column's size: no slope moves it so far in one tiny step


class MarginalResult(AssessedResult):
    """Average slopes and contrasts."""

    def marginal_effects(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        data: Any = None,
        at: Mapping[str, Any] | None = None,
        by: Any = None,
        alpha: float = 0.05,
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
            The rows to average over; by default, the rows fitted, with their weights.
        at
            A dict of values at which to hold some columns in every row. A list gives an answer for each
            value.
        by
            A column name or an array, whose subsets are averaged separately.
        alpha
            The intervals have probability 1 - `alpha`.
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
        axes, estimate, draws = self._effects(variables, data, at, by, population, original_scale)
        index = product_index(
            {name: own for name, own in axes.items() if name != "tau" or not self._fit.scalar_tau}
        )
        return estimate_table(draws.reshape(len(draws), -1), estimate.ravel(), index, alpha)

    def plot_marginal_effects(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        data: Any = None,
        at: Mapping[str, Any] | None = None,
        by: Any = None,
        alpha: float = 0.05,
        population: bool = False,
        original_scale: bool = False,
        ax: "Axes | None" = None,
    ) -> Any:
        """Plot `marginal_effects` against τ, with a panel for each, or all on the one `ax`."""
        axes, estimate, draws = self._effects(variables, data, at, by, population, original_scale)
        tau, paths = np.asarray(axes.pop("tau")), {}
        for i, labels in enumerate(itertools.product(*axes.values())):
            name = ", ".join([labels[0], *(f"{axis} = {own}" for axis, own in list(zip(axes, labels))[1:])])
            paths[name] = (
                estimate.reshape(len(tau), -1)[:, i],
                draws.reshape(len(draws), len(tau), -1)[..., i],
            )
        return figures.coefficients(paths, tau, alpha, ax, "marginal effect")

    def _effects(
        self, names: Any, data: Any, at: Any, by: Any, population: bool, original_scale: bool
    ) -> tuple[dict[str, Any], Floats, Floats]:
        """The axes' labels, the estimates on those axes, and the draws before them."""
        recipe, (frame, scale) = (
            self._frame.recipe,
            (self._rows(data, membership(population)), self._scale(original_scale)),
        )
        if not len(frame.design.rows):
            raise DataError("No row has all its covariates.")
        known = [name for name in recipe.variables if name not in recipe.group_variables]
        names = known if names is None else [names] if isinstance(names, str) else list(names)
        if not names:
            raise BqregError("There is no variable whose effect could be taken.")
        variables = [variable(self._frame, checks.choice("Each variable", name, known)) for name in names]
        if not isinstance(at := {} if at is None else at, Mapping):
            raise BqregError(f"at must be a dict from column name to one value or a list, not {at!r}.")
        grid = {
            checks.choice("Each key of at", name, recipe.variables): list(v) if np.ndim(v) else [v]
            for name, v in at.items()
        }
        codes, labels = (
            (np.zeros(len(frame.design.rows), np.int64), (0,)) if by is None else frame.codes(by, "by")
        )
        used = [name for name in recipe.variables if name in frame._table]
        rows = Frame(recipe, frame.design, frame._table, tuple(used)).data.iloc[frame.design.rows]
        weights, subsets = (
            frame.design.row_weights,
            [np.flatnonzero(codes == code) for code in range(len(labels))],
        )
        scale.note_levels(self._fit.tau)

        found: dict[str, list[Floats]] = {}
        for values in itertools.product(*grid.values()):
            held = rows.assign(**dict(zip(grid, values)))
            if len(self._rows(held, membership(population)).design.rows) < len(rows):
                raise DataError(f"The values {dict(zip(grid, values))} of at leave some rows incomplete.")
            for name, change in (
                pair for own in variables for pair in self._changes(own, held, population, scale)
            ):
                each = change.estimates()
                for subset in subsets:
                    estimate = np.average(each[subset], axis=0, weights=weights[subset])
                    found.setdefault(name, []).append(
                        np.vstack([estimate, change.draws(subset, weights, each)])
                    )
        if stepped := [own.name for own in variables if own.has_steps]:
            errors.warn(
                "specification",
                f"Some terms in {errors.names_in(stepped)} are steps, whose jumps no slope shows. Compare "
                f"predictions, or use counterfactual, for a change that crosses them.",
            )
        axes: dict[str, Any] = {"tau": scale.levels(self._fit.tau), "variable": list(found)}
        axes |= {_free(name, axes): own for name, own in grid.items() if np.ndim(at[name])}
        if by is not None:
            axes[_free(by if isinstance(by, str) else getattr(by, "name", None), axes)] = list(labels)
        stacked = np.array(list(found.values())).transpose(2, 3, 0, 1)[:, :: -1 if scale.is_reversed else 1]
        return axes, stacked[0], stacked[1:]

    def _changes(
        self, own: Variable, rows: pd.DataFrame, population: bool, scale: Scale
    ) -> Iterator[tuple[str, Change]]:
        def design(values: Any) -> Design:
            with warnings.catch_warnings():
                warnings.simplefilter(
                    "ignore", errors.ExtrapolationWarning
                )  # the rows as they are have said so
                found = self._rows(rows.assign(**{own.name: values}), membership(population)).design
            if len(found.rows) < len(rows):
                raise DataError(f"A change in {own.name} leaves some rows without a value for every term.")
            return found

        shown = self._effect_scale(scale)
        if own.levels:
            first = design(own.levels[0])
            for name, level in own.comparisons().items():
                yield name, Change(self._predictor, first, design(level), np.ones(len(rows)), shown)
            return
        *ends, distance = nudged(rows[own.name], self._frame.data[own.name].iloc[self._frame.design.rows])
        below, above = map(design, ends)
        if own.has_steps:
            is_jump = np.abs(above.X - below.X) > _JUMP * np.maximum(np.abs(above.X), np.abs(below.X)).max(
                axis=0
            )
            above = replace(above, X=np.where(is_jump, below.X, above.X))
        yield own.name, Change(self._predictor, below, above, distance, shown)

    def _effect_scale(self, scale: Scale) -> Callable[[Floats], Floats] | None:
        """Hook: the smooth map from the predictor to the scale of marginal effects, if these differ."""
        return None if scale.inverse is None else scale.values


def _free(name: Any, taken: Mapping[str, Any]) -> str:
    return name if isinstance(name, str) and name not in taken else f"subset of {name}" if name else "subset"
