"""Bayes' rule for a prior and a likelihood that is known through draws.

Each draw moves to the mode of a normal likelihood centred on it, times the prior with its centre perturbed.
For normal draws the result is exactly the posterior, and a vague prior leaves draws of any shape as they are.
"""

import numpy as np

from bqreg.design import Floats
from bqreg.laplace.correction.sandwich import whiten
from bqreg.numerics.densities import StudentRows
from bqreg.numerics.matrices import column_means

_CHAINS, _WARMUP = 500, 30  # parallel Gibbs chains under a Student-t prior, and their warm-up sweeps
_GRID = 64  # grid points from which the log of a precision is drawn
_BATCH_VALUES = 2**22  # the most numbers that the chains hold at once


def posterior(
    white: Floats, start: Floats, prior: StudentRows, rng: np.random.Generator, noise: Floats | None = None
) -> tuple[Floats, Floats]:
    """Posterior draws and their centre, from centred draws `white` (S, k) of a standard normal likelihood.

    `start` (k,) is their estimate. `noise` (S, rows) perturbs the prior, and is by default normal.
    """
    (count, size), (rows, target, df) = white.shape, prior
    if not len(df):
        return white, start
    noise = rng.standard_normal((count, len(df))) if noise is None else noise
    noise = noise - column_means(noise)
    if count >= 4 * (size + len(df)):
        basis = np.linalg.qr(white)[0]
        noise = whiten(noise - basis @ (basis.T @ noise))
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
    sweeps, is_student = -(-count // chains), np.isfinite(df)
    moved, end = np.empty(white.shape), np.zeros(size)
    state, weights = white[rng.permutation(count)[:chains]], np.ones((chains, len(df)))
    for sweep in range(-_WARMUP, sweeps):
        taken = rng.integers(count, size=chains)
        kept = np.arange(sweep, count, sweeps) if sweep >= 0 else taken[:0]
        taken[: len(kept)] = kept
        squares = (state @ rows[is_student].T - target[is_student]) ** 2
        weights[:, is_student] = rng.chisquare(df[is_student] + 1, squares.shape) / (df[is_student] + squares)
        if sweep < 0:
            _draw_marginal_precision(
                weights, int(np.flatnonzero(is_student)[sweep % is_student.sum()]), prior, rng
            )
        prior_term = (weights * target) @ rows
        perturbed = white[taken] + prior_term + (np.sqrt(weights) * noise[taken]) @ rows
        precision = np.eye(size) + (rows.T * weights[:, None, :]) @ rows
        solved = np.linalg.solve(precision, np.stack([perturbed, start + prior_term], axis=2))
        state, centres = solved.transpose(2, 0, 1)
        moved[kept] = state[: len(kept)]
        end += centres[: len(kept)].sum(axis=0) / count
    return moved, end


def _draw_marginal_precision(weights: Floats, row: int, prior: StudentRows, rng: np.random.Generator) -> None:
    """Draw one row's precision in each chain's `weights` (chains, rows), with the parameters integrated out.

    A narrow prior far from the data has a mode at each, between which Gibbs sampling alone does not pass.
    """
    rows, target, df = prior
    weights[:, row] = 0.0
    precision = np.eye(rows.shape[1]) + (rows.T * weights[:, None, :]) @ rows
    form = np.broadcast_to(rows[row, :, None], (*precision.shape[:2], 1))
    solved = np.linalg.solve(precision, form)[..., 0]
    gap = target[row] - np.vecdot(solved, (weights * target) @ rows)
    variance = solved @ rows[row]
    places = (np.arange(_GRID) + rng.random((len(gap), 1))) / _GRID
    lowest, highest = -np.log(1 + gap**2 + variance)[:, None] - 8, np.log(1 + 20 / df[row])
    logs = lowest + (highest - lowest) * places
    total = variance[:, None] + np.exp(-logs)
    density = df[row] * (logs - np.exp(logs)) - np.log(total) - gap[:, None] ** 2 / total
    chosen = np.argmax(density / 2 + rng.gumbel(size=logs.shape), axis=1)
    weights[:, row] = np.exp(logs[np.arange(len(gap)), chosen])
