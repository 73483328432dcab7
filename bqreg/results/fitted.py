"""A fitted single-response model as arrays: what every part of its result works from."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks, errors
from bqreg.design import Design, Floats
from bqreg.errors import BqregError
from bqreg.formula import Frame, Membership, as_frame
from bqreg.formula.inverse import Inverse
from bqreg.results.effects.variables import Variable, variable
from bqreg.results.prediction.distribution import Distribution
from bqreg.results.prediction.link import Link
from bqreg.results.prediction.marginal import as_new_groups, single_level_shift
from bqreg.results.prediction.mixtures import NormalMixture
from bqreg.results.prediction.predictor import Predictor
from bqreg.results.prediction.scales import Scale
from bqreg.results.sampled_rows import Sampling
from bqreg.results.tables.parameters import wide_table


class FittedModel:
    """The rows fitted (`frame`), the `predictor` of any row's quantiles, and its `link` to the outcome."""

    def __init__(self, frame: Frame, predictor: Predictor, link: Link) -> None:
        self.frame, self.predictor, self.link = frame, predictor, link
        self.fit, self.terms, self.tau = predictor.fit, frame.design.terms, predictor.fit.tau

    @functools.cached_property
    def sampling(self) -> Sampling:
        """The fit's sampling design, which can also read the design of other rows."""
        return Sampling(self.frame, self.fit)

    def rows(self, data: Any, groups: Membership = "given", response: bool = False) -> Frame:
        """Replay the formula on `data`, or return the rows fitted."""
        frame, recipe = self.frame, self.frame.recipe
        absorbed = [self.terms.groups[t].name for t in self.terms.absorbed]
        if absorbed and groups == "new":
            raise BqregError(
                f"marginal=True needs a population of effects, and those of {absorbed[0]} are absorbed. Pass "
                f"population=True for the average effect, or fit group effects, (1 | {absorbed[0]})."
            )
        if data is None and groups == "given":
            return frame
        if data is None:
            design = as_new_groups(frame.design) if groups == "new" else replace(frame.design, groups=())
            return replace(frame, design=design)
        table, grouping = as_frame(data), recipe.group_variables if self.terms.groups else ()
        lacks_groups = bool(grouping) and not any(name in table.columns for name in grouping)
        if lacks_groups and groups == "given" and not absorbed:
            errors.warn(
                "data",
                f"The rows have no column {grouping[0]!r}, so these are the population's values, with every "
                "group effect at zero. Pass population=True if that is what you want. For the quantiles in "
                "a new group, use predict(marginal=True).",
            )
            groups = "none"
        frame = recipe.apply(table, response=response, groups=groups)
        self.predictor.check_new_rows(frame.design)
        return frame

    def scale(self, is_original: bool) -> Scale:
        """The scale of the formula's left side, or that of the column which it transforms."""
        return self._original_scale if checks.flag("original_scale", is_original) else Scale()

    @functools.cached_property
    def _original_scale(self) -> Scale:
        return Scale(Inverse(self.frame))

    def variable(self, name: str) -> Variable:
        """A column of the right side, with the categories that its marginal effects compare."""
        return variable(self.frame, name)

    def quantiles(self, design: Design) -> Floats:
        """The outcome's sorted quantiles (n, K), with the effects of unseen groups at zero."""
        return self.link.observe(self.predictor.rearranged(design), design)

    def marginal_predictor(self, design: Design, factor: float = 1.0) -> Floats:
        """The predictor's sorted quantiles (n, K), averaged over the effects of groups that are unseen.

        `factor` multiplies the spread of those effects.
        """
        if not (spread := factor * self.predictor.unseen_spread(design)).any():
            return self.predictor.rearranged(design)
        centre = self.predictor.mean(design)
        if len(self.tau) < self.link.interpolation.fewest_levels:
            return centre + single_level_shift(self.predictor, self.frame.design, self.link.above, spread)
        mixture = NormalMixture(centre, spread, self.tau, self.link.interpolation)
        return mixture.quantile(np.broadcast_to(self.tau, centre.shape))

    def marginal_quantiles(self, design: Design) -> Floats:
        """The outcome's quantiles (n, K) that go with `marginal_predictor`. Scores are taken of these."""
        return self.link.observe(self.marginal_predictor(design), design)

    def distribution(self, design: Design) -> Distribution:
        """The distribution of each row's outcome, averaged over the effects of groups that are unseen."""
        spread = self.predictor.unseen_spread(design)
        mixture = NormalMixture(self.centre(design), spread, self.tau, self.link.interpolation)
        return self.link.distribution(mixture, design)

    def centre(self, design: Design) -> Floats:
        """The predictor's quantiles (n, K), before the effects of unseen groups are added.

        The distribution sorts them afterwards. Sorting would spoil a convex or concave curve, so such a
        model's quantiles are rearranged here instead.
        """
        return self.predictor.rearranged(design) if self.terms.curvature else self.predictor.mean(design)

    def overlap(self, design: Design) -> Floats:
        """How far each unsorted quantile lies above the next, (n, K - 1); zero within rounding error."""
        mean = self.predictor.mean(design)
        overlap = -np.diff(mean, axis=1)
        return np.where(overlap > 1e-13 * np.abs(mean[:, 1:]), overlap, 0.0)

    @property
    def why_not_predicted(self) -> str:
        """How a message describes the rows that `rows` leaves out."""
        lacking = "without a value for every term"
        if not self.terms.absorbed:
            return lacking
        return f"{lacking}, or with values whose effect the fit cannot tell from the absorbed effects"

    def need_levels(self, what: str, fewest: int = 2) -> None:
        """Refuse the method `what` if the fit has too few levels for it."""
        if len(self.tau) < fewest:
            raise BqregError(
                f"{what} needs a fit at two or more levels, and this one has only tau={self.tau[0]}. "
                "Fit a grid, such as tau=[0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975]."
            )

    @property
    def single_level(self) -> float | None:
        """The level, if the caller gave only one and tables therefore have no `tau` axis."""
        return float(self.tau[0]) if self.fit.scalar_tau else None

    @property
    def levels(self) -> pd.Index:
        """The levels, as the index of a table."""
        return pd.Index(self.tau.tolist(), name="tau")

    @property
    def level_axis(self) -> dict[str, Any]:
        """The `tau` axis of a table, if it has one."""
        return {} if self.fit.scalar_tau else {"tau": self.tau}

    def level_positions(self, tau: Any) -> list[int]:
        """Where some levels lie among those fitted; None stands for all."""
        chosen = self.tau if tau is None else checks.levels(tau)
        return [checks.level_position(float(level), self.tau) for level in chosen]

    def by_level(self, values: Floats, name: str) -> float | pd.Series:
        """Label values (K,)."""
        return (
            float(values[0]) if self.fit.scalar_tau else pd.Series(values, self.levels, name=name, copy=True)
        )

    def by_term(self, values: Floats, names: Sequence[str] | np.ndarray) -> pd.Series | pd.DataFrame:
        """Label values (K, terms)."""
        return wide_table(values, self.level_axis | {"term": names}, self.single_level)


def membership(population: bool, marginal: bool = False) -> Membership:
    """Which groups the rows are in, by the arguments of `predict`."""
    population, marginal = checks.flag("population", population), checks.flag("marginal", marginal)
    if population and marginal:
        raise BqregError(
            "population=True sets the group effects to zero, and marginal=True averages over them: pass one."
        )
    return "none" if population else "new" if marginal else "given"
