"""Predicted means and probabilities of a latent quantile model."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks, errors
from bqreg.design import Floats, Ints
from bqreg.families.latent import distribution
from bqreg.families.latent.fit import LatentFit, LatentFrames, flat
from bqreg.formula import as_frame
from bqreg.formula.data.tables import Table
from bqreg.results.tables.parameters import bounds

_CHUNK_VALUES = 2**20
_BINARY_DRAWS = 1000
_STRATA = 16  # an unknown effect is averaged over one quantile from each of this many strata
_CROSSING_DRAWS = 40  # the draws that are checked for crossing quantiles
_MAX_CROSSING_SHARE = 0.1


def warn_if_crossing(fit: LatentFit, covariates: Floats) -> None:
    """Warn of covariates so far beyond the groups fitted that the quantiles are often out of order there."""
    if fit.likelihood_power is None and covariates.shape[1] > 1:
        step = math.ceil(fit.noise.size / _CROSSING_DRAWS)
        widths = np.diff(flat(fit.grid)[::step, 1:], axis=1)
        crossed = np.mean([(draw @ covariates.T < 0).any(axis=0) for draw in widths], axis=0)
        if (crossed > _MAX_CROSSING_SHARE).any():
            errors.warn(
                "extrapolation",
                "Some latent covariates lie so far outside those of the groups fitted that the effects' "
                "quantiles cross there. Do not rely on results for them.",
            )


def _golden_sequence(size: int) -> Floats:
    """A low-discrepancy sequence in (0, 1). It stands in for uniform draws, so predictions need no seed."""
    return (np.arange(1, size + 1) * (5**0.5 - 1) / 2) % 1


class LatentPrediction:
    """Predictions and their uncertainty, as `get_prediction` returns them."""

    def __init__(self, frames: LatentFrames, fit: LatentFit, data: Any, population: bool) -> None:
        self._fit = fit
        self._sign = -1.0 if fit.family == "binary" or fit.kind == "production" else 1.0
        table = None if data is None else as_frame(data)
        outcome = frames.outcome if table is None else frames.outcome.recipe.apply(table)
        self._index, self._design = outcome.index, outcome.design
        rows = outcome.design.rows
        groups = len(frames.labels)

        # With one binary row per group there is no noise, and V's distribution function is the link.
        self._is_link = fit.family == "binary" and len(frames.codes) == groups
        lacks_groups = table is not None and frames.name not in Table(table)
        self._population = population or self._is_link or lacks_groups
        # A row's code is that of its group. It is `groups` if its effect is unknown, and -1 if it has a
        # missing value.
        codes = np.full(len(self._index), groups if self._population else -1)
        if not self._population:
            grouping = (frames.grouping if table is None else frames.grouping.recipe.apply(table)).design
            codes[grouping.rows] = np.minimum(grouping.groups[0].codes, groups)
        covariates = np.zeros((len(codes), fit.grid.shape[-1]))
        unseen = np.intersect1d(rows, np.flatnonzero(codes == groups))
        if unseen.size:
            design = (
                frames.latent.design
                if table is None
                else frames.latent.recipe.apply(table.iloc[unseen]).design
            )
            complete = design.rows if table is None else unseen[design.rows]
            codes[unseen] = -1
            codes[complete] = groups
            covariates[complete] = design.X
            warn_if_crossing(fit, design.X)
        self._codes, self._covariates, self._groups = codes[rows], covariates[rows], groups

        kept = len(fit.effect_draws)
        step = math.ceil(kept / _BINARY_DRAWS) if fit.family == "binary" else 1
        self._effect_rows = np.arange(0, kept, step)

    @property
    def predicted_mean(self) -> pd.Series:
        """The expected response, which for a binary one is the probability of 1."""
        fit, design = self._fit, self._design
        if fit.family == "binary":
            mean = np.concatenate([np.empty(0), *(part.mean(axis=0) for part in self._draws(average=True))])
        else:
            draws = fit.effect_draws
            effects = np.append(flat(fit.effects).mean(axis=0), 0.0)[self._codes]
            effects += self._covariates @ distribution.means(*fit.mass_and_grid(draws)).mean(axis=0)
            mean = design.X @ flat(fit.coefficients)[draws].mean(axis=0) + self._sign * effects
            mean += 0 if design.offset is None else design.offset
        return pd.Series(self._on_index(mean), index=self._index.copy())

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The `mean`, `lower` and `upper` of each row's expected response.

        For a group that the fit has not seen, the interval allows for that group's unknown effect.
        """
        alpha = checks.probability("alpha", alpha)
        parts = [bounds(part, alpha) for part in self._draws(average=self._population)]
        lower, upper = map(self._on_index, np.hstack([np.empty((2, 0)), *parts]))
        return self.predicted_mean.to_frame("mean").assign(lower=lower, upper=upper)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns `lower` and `upper` of `summary_frame`."""
        return self.summary_frame(alpha)[["lower", "upper"]]

    def _on_index(self, values: Floats) -> Floats:
        whole = np.full(len(self._index), np.nan)
        whole[self._design.rows] = np.where(self._codes < 0, np.nan, values)
        return whole

    def _draws(self, average: bool) -> Iterator[Floats]:
        """Draws (S, rows) of the expected response, for one chunk of rows after another.

        A group's unknown effect is integrated out if `average`, and is otherwise drawn.
        """
        from scipy.special import ndtr

        fit, design, effect_rows = self._fit, self._design, self._effect_rows
        draws: Ints = fit.effect_draws[effect_rows]
        coefficients, effects = flat(fit.coefficients)[draws], flat(fit.effects)[effect_rows]
        mass, grid = fit.mass_and_grid(draws)
        binary = fit.family == "binary"
        if average and not binary:
            unknown_effects = distribution.means(mass, grid)[:, None]
        else:
            strata = _STRATA if average else 1
            unknown_effects = distribution.quantiles(
                mass, grid, (np.arange(strata) + _golden_sequence(len(draws))[:, None]) / strata
            )

        step = max(1, _CHUNK_VALUES // len(draws))
        for start in range(0, len(self._codes), step):
            rows = slice(start, start + step)
            codes, covariates = self._codes[rows], self._covariates[rows]
            result = coefficients @ design.X[rows].T + (0 if design.offset is None else design.offset[rows])
            if self._is_link:
                distribution.probabilities(mass, grid, covariates, result, result)
                yield result
                continue
            unseen = codes == self._groups
            predictor = result[:, unseen]
            result += self._sign * effects[:, np.where(unseen, 0, codes)]
            if binary:
                result = ndtr(result)
            total = np.zeros_like(predictor)
            for unknown_effect in unknown_effects.transpose(1, 0, 2):
                shifted = predictor + self._sign * unknown_effect @ covariates[unseen].T
                total += ndtr(shifted) if binary else shifted
            result[:, unseen] = total / unknown_effects.shape[1]
            yield result
