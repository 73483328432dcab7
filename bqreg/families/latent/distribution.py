"""Quantiles, densities and probabilities from draws of a latent effect's law.

`mass` (S, 2J - 2) and `knots` (S, J + 1) are laid out as in `sampling.law`.
"""

import math

import numpy as np

from bqreg.design import Floats
from bqreg.families.latent.sampling.law import fractions
from bqreg.numerics.compiler import kernel


def _pieces(mass: Floats) -> tuple[Floats, Floats, Floats]:
    """The falling and the rising mass (S, J) of each piece, and the probability below it."""
    padded = np.pad(mass, ((0, 0), (1, 1)))
    fall, rise = padded[:, ::2], padded[:, 1::2]
    return fall, rise, np.cumsum(fall + rise, axis=1) - fall - rise


def quantiles(mass: Floats, grid: Floats, tau: Floats) -> Floats:
    """The coefficients (S, K, c) of the quantiles at `tau`, (K,) or (S, K), from the knots' (S, J + 1, c)."""
    falls, rises, before = _pieces(mass)
    piece = (before[:, None, :] <= tau[..., None]).sum(axis=2) - 1
    rows = np.arange(len(mass))[:, None]
    fall, rise, excess = falls[rows, piece], rises[rows, piece], tau - before[rows, piece]
    with np.errstate(divide="ignore", invalid="ignore"):
        along = excess / (fall + np.sqrt(np.maximum(fall**2 + (rise - fall) * excess, 0)))
        along = np.where(piece == 0, 1 + np.log(tau / rise), along)
        along = np.where(piece == before.shape[1] - 1, np.log(fall / (1 - tau)), along)
    left = grid[rows, piece]
    return left + along[..., None] * (grid[rows, piece + 1] - left)


def means(mass: Floats, grid: Floats) -> Floats:
    """The coefficients (S, c) of the mean."""
    piece, first = (np.arange(mass.shape[1]) + 1) // 2, fractions(mass.shape[1])[0]
    weights = np.zeros((mass.shape[1], grid.shape[1]))
    weights[np.arange(len(piece)), piece], weights[np.arange(len(piece)), piece + 1] = 1 - first, first
    return np.einsum("sk,skc->sc", mass @ weights, grid)


def extend(values: Floats, tau: Floats) -> tuple[Floats, Floats]:
    """The mass and knots of a law through bare quantiles (S, K, ...): uniform between, exponential beyond."""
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
    """Fill `out` (S, n) with P(V ≤ cuts), for rows with the `covariates` (n, c)."""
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
