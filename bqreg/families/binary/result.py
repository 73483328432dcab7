"""The result of a fit to a binary response, and the probabilities that it implies."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Design, Floats
from bqreg.errors import BqregError
from bqreg.numerics.chains import Run
from bqreg.results.latent_response import ResponseResult
from bqreg.results.plots.fan import Curves
from bqreg.results.prediction import distribution
from bqreg.results.prediction.bands import on_index
from bqreg.results.prediction.distribution import Mixture
from bqreg.results.prediction.marginal import solve_shift
from bqreg.results.predictive import membership
from bqreg.results.tables.report import Report

_NODES = 40


class BinaryResult(ResponseResult):
    """A fit to `binary(y)`. The outcome is 1 where the latent response is positive.

    A predicted quantile is 1 where the probability of a 1 is above 1 - τ, and otherwise 0.

    Examples
    --------
    >>> import bqreg
    >>> mroz = bqreg.datasets.load("mroz")
    >>> result = bqreg.quantreg("binary(participation) ~ youngkids", mroz).fit(seed=0)
    >>> result.predict_proba({"youngkids": [0, 2]}).round(1).tolist()
    [0.6, 0.2]
    """

    _response_kind = "binary"

    def predict_proba(self, data: Any = None, *, population: bool = False) -> pd.Series:
        """The probability that each row's outcome is 1, or the second of two categories.

        It is 1 minus the level at which the row's latent quantiles change sign. Beyond the fitted levels,
        and so always with one level, it follows the Laplace distribution of the nearest level. An unseen
        group's is averaged over its unknown effects. The arguments are those of `predict`.
        """
        frame = self._rows(data, membership(population))
        return on_index(frame, self._probability(frame.design)[:, None], ["probability"])["probability"]

    def simulate(
        self,
        data: Any = None,
        size: int = 1,
        *,
        seed: Any = None,
        population: bool = False,
        original_scale: bool = False,
    ) -> pd.DataFrame:
        """Draw `size` outcomes for each row, as columns, with the probabilities of `predict_proba`.

        In each column, the rows of an unseen group share one new draw of its effects.
        """
        frame, size = self._rows(data, membership(population)), checks.integer("size", size, 1)
        design, tau, _ = frame.design, self._fit.tau, self._scale(original_scale)  # which is refused
        checks.memory(
            40 * len(frame.index) * size * len(tau), f"Simulating {size:,} outcomes a row", "Lower size."
        )
        generator = Run.checked(seed=seed).generator()
        normals = self._predictor.unseen_effects(design, size, generator)
        shift = self._predictor.unseen_shift(design, np.arange(len(design.rows)), normals, size)
        grids = np.sort(self._predictor.mean(design)[:, None] + shift).reshape(-1, len(tau))
        outcomes = generator.random(len(grids)) < probability(grids, tau)
        return on_index(
            frame, outcomes.reshape(-1, size).astype(float), pd.RangeIndex(size, name="simulation")
        )

    def exceedances(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """Refused: a quantile of a binary outcome has no set share of outcomes above it."""
        raise BqregError(
            "A binary outcome has no set share of exceedances. Compare predict_proba() with the outcomes."
        )

    def _fan(self, original_scale: bool) -> Curves:
        """The quantiles are steps from 0 to 1, so the plot shows the probability instead."""
        tau, _ = self._fit.tau, self._scale(original_scale)  # which is refused

        def at(rows: pd.DataFrame, population: bool, alpha: float | None) -> Floats:
            found = self.get_prediction(rows, population=population, latent=True)
            table = (
                found.predicted_mean.to_numpy().T if alpha is None else found.summary_frame(alpha).to_numpy()
            )
            return np.column_stack(
                [probability(own, tau) for own in table.reshape(len(tau), len(rows), -1).T]
            )[None]

        label = f"probability of {self._terms.response[0]} = {self._frame.recipe.outcomes[1]}"
        return Curves(label, self._frame.design.outcome, None, at)

    def _probability(self, design: Design) -> Floats:
        centre, spread = self._predictor.mean(design), self._predictor.unseen_spread(design)
        return _averaged_probability(centre, spread, self._fit.tau)

    def _marginal(self, design: Design, factor: float = 1.0) -> Floats:
        """The points that the latent response exceeds with the probabilities of `predict_proba`."""
        centre, tau = self._predictor.mean(design), self._fit.tau
        spread, quantiles = factor * self._predictor.unseen_spread(design), np.sort(centre)
        if not (new := spread.any(axis=1)).any():
            return quantiles

        def share_above(shifts: Floats) -> Floats:
            grids = (centre[new] - points[:, None] for points in (quantiles[new] + shifts).T)
            return np.column_stack([_averaged_probability(grid, spread[new], tau) for grid in grids])

        quantiles[new] += solve_shift(share_above, 1 - tau, spread[new].max(axis=1, keepdims=True))
        return quantiles

    def _observe(self, latent: Floats, design: Design) -> Floats:
        return (latent > 0).astype(float)

    def _latent(self, y: Floats, design: Design) -> Floats:
        return np.where(y < 0, -np.inf, np.where(y < 1, 0.0, np.inf))

    def _distribution(
        self, function: Callable[[Mixture, Floats], Floats], design: Design, points: Floats
    ) -> Floats:
        """Only the latent response's sign has a known law, so both functions follow from its probability."""
        zero = 1 - self._probability(design)[:, None]
        if function is Mixture.quantile:
            return points - zero
        return np.where(points == 0, zero, points > 0)

    def _need_levels(self, what: str) -> None:
        if what != "cdf":
            super()._need_levels(what)

    def _report(self, alpha: float) -> Report:
        report, outcomes = super()._report(alpha), self._frame.recipe.outcomes
        report.facts["Outcome"] = f"{outcomes[1]} in {self._total(self._frame.design.outcome == 1)}"
        report.notes.append("Coefficients are those of a latent response whose Laplace scale is fixed at 1.")
        return report

    def _level_table(self) -> pd.DataFrame:
        ones = [self._total(column == 1) for column in self._quantiles(self._frame.design).T]
        fit = ["" if np.isnan(share) else f"{share:.3f}" for share in np.atleast_1d(self.prsquared)]
        return pd.DataFrame({"predicted 1": ones, "pseudo R-squared": fit}, index=self._levels)


def _averaged_probability(centre: Floats, spread: Floats, tau: Floats) -> Floats:
    """`probability`, averaged over normal effects in the rows that have a `spread`."""
    chance, unseen = probability(np.sort(centre), tau), spread.any(axis=1)
    if unseen.any():
        grids = (np.sort(centre[unseen] + z * spread[unseen]) for z in distribution.normal_nodes(_NODES))
        chance[unseen] = sum(probability(grid, tau) for grid in grids) / _NODES
    return chance


def probability(quantiles: Floats, tau: Floats) -> Floats:
    """The probability (n,) that the latent response is positive, from its sorted `quantiles` (n, K).

    Where they change sign this is 1 minus the level at which they do, interpolated on the scale of log
    odds. Where they do not, it is the Laplace probability of the level nearest to doing so.
    """
    lowest, highest = quantiles[:, 0], quantiles[:, -1]
    chance = np.where(
        highest <= 0,
        (1 - tau[-1]) * np.exp(tau[-1] * np.minimum(highest, 0)),
        1 - tau[0] * np.exp(-(1 - tau[0]) * np.maximum(lowest, 0)),
    )
    between = np.flatnonzero((lowest < 0) & (highest > 0))
    if between.size:
        below, _ = distribution.cdf_and_pdf(quantiles[between], tau, np.zeros((len(between), 1)))
        chance[between] = 1 - below[:, 0]
    return chance
