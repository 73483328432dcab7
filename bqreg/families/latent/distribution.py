"""Quantiles, densities and probabilities from draws of a latent effect's distribution.

The `knots` (S, J + 1) cut the line into J pieces. The density is exponential in the first and the last. In
each other piece it is the sum of a falling and a rising triangle, and `mass` (S, 2J - 2) holds the
probabilities of these components from left to right. The knots are linear in c covariates, with the
coefficients `grid` (S, J + 1, c).
"""

import math

import numpy as np

from bqreg.design import Floats
from bqreg.families.latent.sampling.effect_distribution import fractions
from bqreg.numerics.compiler import kernel


def _pieces(mass: Floats) -> tuple[Floats, Floats, Floats]:
    """The probabilities (S, J) of each piece's falling triangle, its rising one, and all earlier pieces."""
    padded = np.pad(mass, ((0, 0), (1, 1)))
    fall, rise = padded[:, ::2], padded[:, 1::2]
    return fall, rise, np.cumsum(fall + rise, axis=1) - fall - rise


def quantiles(mass: Floats, grid: Floats, tau: Floats) -> Floats:
    """The coefficients (S, K, c) of the quantiles at `tau`, which is (K,) or (S, K)."""
    falls, rises, before = _pieces(mass)
    piece = (before[:, None, :] <= tau[..., None]).sum(axis=2) - 1
    rows = np.arange(len(mass))[:, None]
    fall, rise = falls[rows, piece], rises[rows, piece]
    excess = tau - before[rows, piece]
    # Invert the distribution function, which is quadratic inside a piece and exponential in a tail.
    with np.errstate(divide="ignore", invalid="ignore"):
        fraction = excess / (fall + np.sqrt(np.maximum(fall**2 + (rise - fall) * excess, 0)))
        fraction = np.where(piece == 0, 1 + np.log(tau / rise), fraction)
        fraction = np.where(piece == before.shape[1] - 1, np.log(fall / (1 - tau)), fraction)
    left = grid[rows, piece]
    return left + fraction[..., None] * (grid[rows, piece + 1] - left)


def means(mass: Floats, grid: Floats) -> Floats:
    """The coefficients (S, c) of the mean."""
    components = np.arange(mass.shape[1])
    piece = (components + 1) // 2
    # A component's mean lies this fraction of the way from its piece's left knot to the right one.
    fraction = fractions(mass.shape[1])[0]
    weights = np.zeros((mass.shape[1], grid.shape[1]))
    weights[components, piece] = 1 - fraction
    weights[components, piece + 1] = fraction
    return np.einsum("sk,skc->sc", mass @ weights, grid)


def from_quantiles(values: Floats, tau: Floats) -> tuple[Floats, Floats]:
    """The mass and knots of a distribution that has the quantiles `values` (S, K, ...) at `tau`.

    It is uniform between them, and exponential beyond them.
    """
    gaps, widths = np.diff(tau), np.diff(values, axis=1)
    lower = values[:, :1] - widths[:, :1] * tau[0] / gaps[0]
    upper = values[:, -1:] + widths[:, -1:] * (1 - tau[-1]) / gaps[-1]
    mass = np.concatenate([tau[:1], np.repeat(gaps / 2, 2), 1 - tau[-1:]])
    return np.tile(mass, (len(values), 1)), np.concatenate([lower, values, upper], axis=1)


def density(mass: Floats, knots: Floats, lower: Floats, upper: Floats) -> Floats:
    """The average density (S, m) over each window from `lower` to `upper`."""
    cuts = np.tile(np.concatenate([lower, upper]), (len(mass), 1))
    probabilities(mass, np.ascontiguousarray(knots[..., None]), np.ones((cuts.shape[1], 1)), cuts, cuts)
    return np.maximum(cuts[:, len(lower) :] - cuts[:, : len(lower)], 0) / (upper - lower)


@kernel
def probabilities(mass: Floats, grid: Floats, covariates: Floats, cuts: Floats, out: Floats) -> None:
    """Fill `out` (S, n) with P(V ≤ cuts), for rows with the `covariates` (n, c). `out` may be `cuts`."""
    pieces = grid.shape[1] - 1
    before = np.zeros(pieces)
    for s in range(len(mass)):
        before[1] = mass[s, 0]
        for k in range(2, pieces):
            before[k] = before[k - 1] + mass[s, 2 * k - 3] + mass[s, 2 * k - 2]
        for i in range(len(covariates)):
            low, high = 0, pieces
            while high - low > 1:
                middle, knot = (low + high) // 2, 0.0
                for j in range(covariates.shape[1]):
                    knot += grid[s, middle, j] * covariates[i, j]
                low, high = (middle, high) if knot <= cuts[s, i] else (low, middle)
            left = right = 0.0
            for j in range(covariates.shape[1]):
                left += grid[s, low, j] * covariates[i, j]
                right += grid[s, high, j] * covariates[i, j]
            u = (cuts[s, i] - left) / max(right - left, 1e-300)
            if low == 0:
                out[s, i] = mass[s, 0] * math.exp(min(u - 1, 0.0))
            elif high == pieces:
                out[s, i] = 1 - mass[s, -1] * math.exp(-max(u, 0.0))
            else:
                out[s, i] = before[low] + u * (mass[s, 2 * low - 1] * (2 - u) + mass[s, 2 * low] * u)


def rank_probabilities(effects: Floats) -> Floats:
    """The share of draws (S, G) in which each group has each rank, (G, G), counting from the lowest."""
    groups = effects.shape[1]
    cells = np.argsort(effects, axis=1) * groups + np.arange(groups)
    return np.bincount(cells.ravel(), minlength=groups**2).reshape(groups, groups) / len(effects)
