"""Resample the linear terms of a model, at the levels that need it and jointly with the others.

A linear coefficient's draw has two parts. Its response to the draws of any smooths, group effects and shrunk
coefficients stays as the sandwich made it. The rest is drawn again from the loss, with those others held at
the pilot fit. In a linear model that rest is the whole.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.correction import thresholds
from bqreg.laplace.correction.centre import Centre
from bqreg.laplace.correction.expansion import Expansion
from bqreg.laplace.correction.resampling.minimiser import Minimiser
from bqreg.laplace.correction.resampling.perturbations import sandwich_deviations
from bqreg.laplace.correction.resampling.representatives import Representatives
from bqreg.laplace.correction.restriction import restricted
from bqreg.numerics.chains import Run
from bqreg.numerics.matrices import inverse_factor

_OUTWARD = 1e-9  # the share by which minima are moved away from the mode
_JITTER = 1e-11  # the sd of the noise that separates equal minima
_LEAST_VARIANCE = 0.25  # with ties, the draws keep this share of the raw variance in every direction
_BATCH_VALUES = 2**21  # numbers that are multiplied at once


def repeats(distinct: int, count: int, rng: np.random.Generator) -> Ints:
    """`count` positions among `distinct` draws, each about equally often. Any repeats are shuffled."""
    return np.arange(count) if distinct == count else rng.permutation(count) % distinct


def linear_columns(assembly: Assembly) -> Ints:
    """The linear columns that are reported and have no shrinkage prior."""
    terms = assembly.design.terms
    return np.delete(np.arange(terms.n_linear), assembly.shrunk_columns)[terms.first_reported :]


def linear_terms(expansion: Expansion) -> tuple[Ints, list[Centre]]:
    """The parameters of the `linear_columns`, and their independent sets of levels with all others held."""
    problem, pilot = expansion.problem, expansion.pilot
    if problem.is_linear:
        return np.arange(problem.n_free), expansion.centres
    smaller, free = restricted(problem, pilot.mean, linear_columns(expansion.assembly), groups=False)
    precision = (expansion.curvature + expansion.row_precision)[free][:, free].toarray()
    columns, centres = replace(expansion.assembly, problem=smaller).columns, []
    for part in smaller.split():
        root = inverse_factor(precision[np.ix_(part.free, part.free)], 1e-12)
        y = problem.y if len(problem.y) == 1 else problem.y[part.levels]
        centres.append(Centre.of(part, columns, pilot, pilot.mean[free[part.free]], root, y).beside_others())
    return free, centres


def minimisers(centres: list[Centre], middle: Floats, is_observed: bool | np.ndarray) -> list[Minimiser]:
    """One for each of the `centres`. Levels that have the same columns share their representatives."""
    representatives = {
        id(columns): Representatives(columns, is_observed) for centre in centres for columns in centre.columns
    }
    return [
        Minimiser(centre, [representatives[id(c)] for c in centre.columns], middle[centre.block])
        for centre in centres
    ]


@dataclass(frozen=True, eq=False)
class Resampler:
    """The parameters `free` of the linear terms, all their `centres`, and `minimisers` for some of those.

    `middle` is the variance of their gradient. The draws of each of the model's parameters are finally
    stretched by its `widening` (M,).
    """

    expansion: Expansion
    free: Ints
    centres: list[Centre]
    minimisers: list[Minimiser]
    middle: Floats
    widening: Floats

    def distinct(self, count: int, prior_rows: int) -> int:
        """How many minima are found to make `count` draws, given the rows of any stated prior."""
        least = max(thresholds.LEAST_DISTINCT, thresholds.DRAWS_PER_PRIOR_ROW * prior_rows)
        is_cheap = max(minimiser.work for minimiser in self.minimisers) <= thresholds.LITTLE_WORK
        return min(count, max(least, count // (2 if is_cheap else 4)))

    def deviations(self, count: int, rng: np.random.Generator) -> Floats:
        """How far the sandwich would move the linear terms, under `count` perturbations."""
        return sandwich_deviations(self.centres, self.minimisers, self.middle, count, rng)

    @functools.cached_property
    def is_on_ties(self) -> np.ndarray:
        """(K,) the resampled levels of a linear model whose fit rests on a mass of equal responses."""
        expansion = self.expansion
        found = np.zeros(len(expansion.scale), bool)
        for minimiser in self.minimisers if expansion.problem.is_linear else ():
            levels = minimiser.centre.part.levels
            found[levels] = expansion.is_on_ties[levels] | (minimiser.tied_weight > thresholds.TIED_WEIGHT)
        return found & expansion.may_be_tied

    def apply(self, draws: Floats, centre: Floats, deviations: Floats, order: Ints, run: Run) -> None:
        """Replace the linear terms of `draws` (S, M), by a minimum for each deviation, in this `order`.

        The estimate `centre` (M,) is the posterior mean, which an outlier cannot move as it can the mean of
        the minima. The mode takes its place on a mass of ties, and where the loss is skewed.
        """
        expansion, free, widening = self.expansion, self.free, self.widening[self.free]
        is_linear, rng = expansion.problem.is_linear, run.generator()
        resampled = (centre if is_linear else expansion.mean)[free] + deviations * widening
        for minimiser in self.minimisers:
            positions, levels, mode = minimiser.centre.part.free, minimiser.centre.part.levels, minimiser.mode
            moves = minimiser.minima(deviations[:, positions], run) - mode
            # With ties many minima are one point, which may be the truth. They are moved apart and outwards
            # by a little more than rounding error, so that an interval that ends there holds it.
            resampled[:, positions] = (
                mode + moves * (widening[positions] + _OUTWARD) + _JITTER * rng.standard_normal(moves.shape)
            )
            if is_linear and (expansion.is_skewed or self.is_on_ties[levels].any()):
                centre[positions] = mode
        resampled = resampled[order]
        for minimiser in self.minimisers if is_linear else ():
            if minimiser.tied_weight.any():
                positions = minimiser.centre.part.free
                resampled[:, positions] += _smoothing(
                    resampled[:, positions] - minimiser.mode, draws[:, positions], minimiser.centre.root
                )
        draws[:, free] = resampled + self._response_to_others(draws)

    def _response_to_others(self, draws: Floats) -> Floats | float:
        expansion, free = self.expansion, self.free
        if expansion.problem.is_linear:
            return 0.0
        rows = (expansion.curvature + expansion.row_precision)[free]
        batches = np.array_split(draws, 1 + draws.size // _BATCH_VALUES)
        gradients = np.hstack([rows @ (batch - expansion.mean).T for batch in batches])
        return draws[:, free] - expansion.mean[free] - np.linalg.solve(rows[:, free].toarray(), gradients).T


def _smoothing(moves: Floats, raw: Floats, root: Floats) -> Floats:
    """What to add to the minima, which lie `moves` (S, M) from the mode, if ties hold them too close to it.

    An interval would have no width, or some, as a few minima more or less left the tied value. So those
    near the mode get enough of the spread of the `raw` draws to make up a least variance in every direction.
    That spread has about the factor `root`. Minima further off are whole steps away, and stay exact.
    """
    whitener, size = np.linalg.inv(root).T, len(root)
    white, radius = moves @ whitener, math.sqrt(size) + 2
    lengths = np.linalg.norm(white, axis=1, keepdims=True)
    white *= radius / np.maximum(lengths, radius)
    values, axes = np.linalg.eigh(_LEAST_VARIANCE * np.eye(size) - white.T @ white / len(white))
    lacking = (axes * np.sqrt(np.maximum(values, 0))) @ axes.T
    return (raw - raw.mean(axis=0)) @ (whitener @ lacking @ root.T) * (lengths <= radius)
