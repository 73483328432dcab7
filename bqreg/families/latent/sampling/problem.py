"""What goes into the samplers of latent quantile models, and what comes out."""

import functools
from dataclasses import dataclass

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.numerics.chains import Run

_EFFECT_VALUES = 2**23


@dataclass(frozen=True, eq=False)
class Problem:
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
    prior_rows, prior_centre, prior_degrees
        Each `prior_rows @ (γ, location) - prior_centre` has a Student t law; infinite degrees give a normal.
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
    prior_rows: Floats
    prior_centre: Floats
    prior_degrees: Floats

    @functools.cached_property
    def counts(self) -> Floats:
        """Rows by group."""
        return np.bincount(self.codes).astype(float)

    @functools.cached_property
    def statistics(self) -> tuple[Floats, Floats, Floats, Floats, float]:
        """The group means of X, (G, p), and of y; then X'X, X'y and y'y about those means."""
        between, means = group_means(self.X, self.codes), group_means(self.y[:, None], self.codes)[:, 0]
        inside, deviation = self.X - between[self.codes], self.y - means[self.codes]
        return between, means, inside.T @ inside, inside.T @ deviation, float(deviation @ deviation)


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws with leading axes (chains, draws); `effects` may have fewer, at `effect_positions`.

    `spread` is V's standard deviation at the average covariates. `grid` holds the coefficients of the knots
    of V's law, and `mass` the masses of its components. The paper's scheme has no law: its `grid` holds the
    coefficients of the quantiles, and `mass` is empty.
    """

    coefficients: Floats
    noise: Floats
    spread: Floats
    mass: Floats
    grid: Floats
    effects: Floats


def group_means(values: Floats, codes: Ints) -> Floats:
    """The means (G, m) of the columns of `values` by group."""
    counts = np.bincount(codes)
    sums = np.reshape([np.bincount(codes, column) for column in values.T], (values.shape[1], len(counts)))
    return sums.T / counts[:, None]


def effect_draws(run: Run, groups: int) -> int:
    """How many draws of the effects a chain keeps: all, unless there are thousands of groups."""
    return min(run.draws, max(_EFFECT_VALUES // (groups * run.chains), -(-1000 // run.chains)))


def effect_positions(draws: int, kept: int) -> Ints:
    """The evenly spaced draws of a chain to which its `kept` draws of the effects belong."""
    return -(-np.arange(1, kept + 1) * draws // kept) - 1
