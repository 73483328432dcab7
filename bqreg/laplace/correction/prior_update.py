"""Bayes' rule for a prior and a likelihood that is known through draws.

The draws are those of the data alone, after their correction. Each moves to the mode of a normal likelihood
centred on it, times a prior whose centre has been perturbed (Papandreou and Yuille 2010). For normal draws
the result is exactly the posterior, and a vague prior leaves draws of any shape as they are.
"""

import math
from dataclasses import dataclass

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.laplace.correction.sandwich import whiten
from bqreg.numerics.densities import StudentRows
from bqreg.numerics.matrices import column_means
from bqreg.samplers.problem import Problem

_FENCE = 2.0  # widths of the 95% interval beyond its ends, where a normal draw is 10 sds out
_RANK = 1e-14
_CHAINS, _WARMUP = 500, 30
_BATCH_VALUES = 2**22


@dataclass(frozen=True, eq=False)
class StatedPrior:
    """A prior in `parts`, each with the positions of its parameters.

    Levels that no prior ties are updated apart, as they would be if each were fitted alone. Taken together,
    their separate priors would count once a level against what their estimates have in common.
    """

    parts: list[tuple[Ints, StudentRows]]

    @classmethod
    def of(cls, problem: Problem) -> "StatedPrior":
        """The prior rows of a problem."""
        return cls(
            [(own.free, own.problem.prior.dense()) for own in problem.split() if len(own.problem.prior.df)]
        )

    @property
    def most_rows(self) -> int:
        """The most rows that a part has."""
        return max((len(rows.df) for _, rows in self.parts), default=0)

    def update(
        self, draws: Floats, centre: Floats, rng: np.random.Generator, errors: Floats | None = None
    ) -> None:
        """Combine the prior with `draws` (S, M) and their `centre` (M,), in place.

        `errors` (S, M), if given, are draws from the prior, about any centre.
        """
        for free, prior in self.parts:
            _update(draws, centre, free, prior, rng, None if errors is None else errors[:, free])


def _update(
    draws: Floats,
    centre: Floats,
    free: Ints,
    prior: StudentRows,
    rng: np.random.Generator,
    errors: Floats | None,
) -> None:
    used = prior.rows.any(axis=0)
    rows, count = prior.rows[:, used], len(draws)
    _draw_in(draws, centre, free, (draws[:, free[used]] - centre[free[used]]) @ rows.T)
    values = draws[:, free[used]] @ rows.T
    mean = column_means(values)
    white, sizes, axes = np.linalg.svd((values - mean) / math.sqrt(count - 1), full_matrices=False)
    kept = sizes > _RANK * max(sizes[0], 1.0)
    white, sizes, axes = white[:, kept] * math.sqrt(count - 1), sizes[kept], axes[kept]
    start = axes @ (rows @ centre[free[used]] - mean) / sizes
    noise = None if errors is None else errors[:, used] @ rows.T
    moved, end = posterior(
        white, start, StudentRows(axes.T * sizes, prior.centre - mean, prior.df), rng, noise
    )
    for own in np.array_split(free, 1 + count * len(free) // _BATCH_VALUES):
        loadings = white.T @ (draws[:, own] - centre[own]) / (count - 1)
        draws[:, own] += (moved - white) @ loadings
        centre[own] += (end - start) @ loadings


def _draw_in(draws: Floats, centre: Floats, free: Ints, values: Floats) -> None:
    """Move towards the centre the few draws that an outlier has carried far off in the `values` (S, ·).

    They decide no interval, but through their variance they would make the data seem to say nothing.
    """
    low, high = np.quantile(values, [0.025, 0.975], axis=0)
    fence = np.maximum(np.abs(low), np.abs(high)) + _FENCE * (high - low)
    excess = (np.abs(values) / np.maximum(fence, 1e-300)).max(axis=1)
    far = np.ix_(np.flatnonzero(excess > 1), free)
    draws[far] = centre[free] + (draws[far] - centre[free]) / excess[far[0]]


def posterior(
    white: Floats, start: Floats, prior: StudentRows, rng: np.random.Generator, noise: Floats | None = None
) -> tuple[Floats, Floats]:
    """Posterior draws and their centre, from uncorrelated standard draws `white` (S, k) about `start` (k,).

    `noise` (S, rows) perturbs the prior. It is standard, and by default normal.
    """
    (count, size), (rows, target, df) = white.shape, prior
    if not len(df):
        return white, start
    noise = rng.standard_normal((count, len(df))) if noise is None else noise
    noise = noise - column_means(noise)
    if count >= 4 * (size + len(df)):
        noise = whiten(noise - white @ (white.T @ noise) / (count - 1))
    if np.isinf(df).all():
        points = np.vstack([start + target @ rows, white + (target + noise) @ rows])
        # A singular value decomposition keeps a vague row's digits beside those of a very tight one.
        _, sizes, axes = np.linalg.svd(rows, full_matrices=len(rows) < size)
        points = points @ axes.T / (1 + np.pad(sizes, (0, size - len(sizes))) ** 2) @ axes
        return points[1:], points[0]
    return _by_gibbs(white, start, prior, noise, rng)


def _by_gibbs(
    white: Floats, start: Floats, prior: StudentRows, noise: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Student-t rows are normal given their precisions, which a few parallel chains draw in turn."""
    (count, size), (rows, target, df) = white.shape, prior
    chains = max(1, min(count, _CHAINS, _BATCH_VALUES // max(size * len(df), 1)))
    sweeps, heavy = -(-count // chains), np.isfinite(df)
    moved, end = np.empty(white.shape), np.zeros(size)
    state, weights = white[rng.permutation(count)[:chains]], np.ones((chains, len(df)))
    for sweep in range(-_WARMUP, sweeps):
        taken = rng.integers(count, size=chains)
        own = np.arange(sweep, count, sweeps) if sweep >= 0 else taken[:0]
        taken[: len(own)] = own
        squares = (state @ rows[heavy].T - target[heavy]) ** 2
        weights[:, heavy] = rng.chisquare(df[heavy] + 1, squares.shape) / (df[heavy] + squares)
        pull = (weights * target) @ rows
        shaken = white[taken] + pull + (np.sqrt(weights) * noise[taken]) @ rows
        precision = np.eye(size) + (rows.T * weights[:, None, :]) @ rows
        state, centres = np.linalg.solve(precision, np.stack([shaken, start + pull], axis=2)).transpose(
            2, 0, 1
        )
        moved[own] = state[: len(own)]
        end += centres[: len(own)].sum(axis=0) / count
    return moved, end
