"""What goes into the samplers of latent quantile models, and what comes out."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.numerics.chains import Run
from bqreg.numerics.densities import StudentRows

_EFFECT_VALUES = 2**23


class Statistics(NamedTuple):
    """The group means of X, (G, p), and of y; then X'X, X'y and y'y about those means."""

    between: Floats
    means: Floats
    within: Floats
    cross: Floats
    squares: float


@dataclass(frozen=True, eq=False)
class LatentProblem:
    """A panel in standard units: the columns are near orthonormal and the residuals have variance near 1.

    Attributes
    ----------
    X, y, codes
        A row is `y = X @ γ + V[code] + noise`. If `event` is given, the sum on the right is not seen:
        `event` is 1 where it is at most `y`.
    covariates
        `[1, x]` by group, (G, 1 + q), with x centred and whitened.
    location
        The (1 + q, l) directions in which V's location is free, because `X` does not span them.
    pinned, absorb
        The (1 + q, a) directions in which it is not, and the (p, a) changes in γ that shift a row as much.
    positive, absorbed
        Whether V is bounded below, and whether the first pinned direction is the constant.
    prior
        On γ and then the free coefficients of V's location.
    """

    X: Floats
    y: Floats
    codes: Ints
    event: Floats | None
    covariates: Floats
    location: Floats
    pinned: Floats
    absorb: Floats
    positive: bool
    absorbed: bool
    prior: StudentRows

    @functools.cached_property
    def counts(self) -> Floats:
        """Rows by group."""
        return np.bincount(self.codes).astype(float)

    @functools.cached_property
    def statistics(self) -> Statistics:
        """All that a normal likelihood needs of the rows."""
        sums = np.column_stack([np.bincount(self.codes, column) for column in (*self.X.T, self.y)])
        between, means = sums[:, :-1] / self.counts[:, None], sums[:, -1] / self.counts
        inside, deviation = self.X - between[self.codes], self.y - means[self.codes]
        within, cross, squares = inside.T @ inside, inside.T @ deviation, float(deviation @ deviation)
        return Statistics(between=between, means=means, within=within, cross=cross, squares=squares)

    @functools.cached_property
    def within_fit(self) -> tuple[Floats, int]:
        """The least-squares γ from the variation within groups alone, and the rank of that variation."""
        values, vectors = np.linalg.eigh(self.statistics.within)
        varying = values > 1e-10 * len(self.X)
        axes = vectors[:, varying]
        return axes @ (self.statistics.cross @ axes / values[varying]), int(varying.sum())

    @property
    def free_start(self) -> bool:
        """Whether V is bounded below by zero, with no intercept to absorb where its support starts."""
        return self.positive and not self.absorbed


@dataclass(frozen=True, eq=False)
class LatentDraws:
    """Draws with leading axes (chains, draws); `effects` may have fewer, at `effect_positions`.

    `spread` is V's standard deviation at the average covariates. `grid` holds the coefficients of the knots
    of V's distribution, and `mass` the masses of its components. The pseudo-likelihood model has no
    distribution: its `grid` holds the coefficients of the quantiles, and `mass` is empty.
    """

    coefficients: Floats
    noise: Floats
    spread: Floats
    mass: Floats
    grid: Floats
    effects: Floats


def effect_draws(run: Run, groups: int) -> int:
    """How many draws of the effects a chain keeps: all, unless there are thousands of groups."""
    return min(run.draws, max(_EFFECT_VALUES // (groups * run.chains), -(-1000 // run.chains)))


def effect_positions(draws: int, kept: int) -> Ints:
    """The evenly spaced draws of a chain to which its `kept` draws of the effects belong."""
    return -(-np.arange(1, kept + 1) * draws // kept) - 1
