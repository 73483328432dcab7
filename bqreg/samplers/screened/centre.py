"""A Gaussian close to the posterior of a linear problem: the centre and metric that samplers start from.

Under a Gaussian for θ, row i's residual is N(r_i, s_i²), and its expected check loss is smooth and
convex in r_i. Newton's method with a line search finds the mean while the covariance follows the
curvature. The fixed point is the best Gaussian in the variational sense, so it stays sensible with
ties, rare dummies and thin tails, where the mode and a kernel density at the mode do not.
"""

from dataclasses import replace

import numpy as np

from bqreg.design import Floats
from bqreg.numerics.adaptation import Gaussian, backtrack
from bqreg.numerics.matrices import inverse_factor, narrow_factor, row_norms
from bqreg.numerics.order_statistics import at_ranks, median
from bqreg.numerics.outliers import winsorised
from bqreg.samplers.problem import Problem
from bqreg.samplers.screened import smoothed

_FIRST_BANDWIDTH = 0.15  # of the mean absolute residual
_MAX_ITERATIONS = 100
_SETTLING = 15  # iterations allowed once the bandwidth no longer matters
_LONG_STEP = 25.0  # a step beyond this many squared standard deviations a parameter is far from the end
_SUFFICIENT_GAIN = 0.1  # of the gain that the gradient predicts


def approximate(problem: Problem, start: tuple[Floats, Floats, float] | None = None) -> Gaussian:
    """Fit the Gaussian, from a first mean, precision and bandwidth if these are known."""
    maps = problem.dense_maps()
    theta, precision, bandwidth = start or _start(problem, maps)
    prior = problem.prior.dense()
    residuals = problem.residuals(theta)
    factor, settling = inverse_factor(precision, 1e-13), 0
    for _ in range(_MAX_ITERATIONS):
        levels = [
            _Level(problem, k, maps[k], residual, factor, bandwidth) for k, residual in enumerate(residuals)
        ]
        prior_gradient, prior_curvature = prior.quadratic(theta)
        gradient = prior_gradient + sum(level.gradient for level in levels)
        curvature = prior_curvature + sum(level.curvature for level in levels)
        # A direction with no row nearby has no curvature: keep some of the old, so that it widens gradually.
        change, axes = np.linalg.eigh(factor.T @ curvature @ factor)
        change_taken = np.where(change < 1, 0.3 + 0.7 * np.maximum(change, 0), change)
        # Where the loss rises steeply on one side, the full update oscillates, so later rounds damp it.
        factor = factor @ axes / change_taken ** (1.5 / (3 + settling))
        step = factor @ (factor.T @ gradient)
        moves = np.array([problem.fitted(k, level_map @ step) for k, level_map in enumerate(maps)])
        descent = step @ gradient
        length = _step_length(levels, moves, descent, step @ prior_gradient, step @ prior_curvature @ step)
        theta = theta + length * step
        moves *= length
        residuals -= moves
        is_long_step = descent > _LONG_STEP * len(theta)
        if not is_long_step and (settling or bandwidth <= 0.7 * min(level.spread for level in levels)):
            settling += 1
            if settling > _SETTLING or (descent < 0.02 and change.min() > 0.9 and change.max() < 1.25):
                break
        travelled = np.sqrt(np.vdot(moves, moves) / moves.size)
        bandwidth = float(np.clip(travelled / 2, bandwidth / 6, bandwidth * 0.8))
    return Gaussian(theta, factor)


def _step_length(
    levels: list["_Level"], moves: Floats, descent: float, slope: float, curvature: float
) -> float:
    """Armijo's rule, for a step along which the log prior has this `slope` and minus this `curvature`."""

    def gain(length: float) -> float:
        from_rows = sum(level.gain(move, length) for level, move in zip(levels, moves, strict=True))
        return from_rows + length * slope - length**2 / 2 * curvature

    return backtrack(lambda t: t * descent < 1e-4 or gain(t) >= _SUFFICIENT_GAIN * t * descent)


class _Level:
    """One level's loss over σ, at given residuals, smoothed by the Gaussian and a further `bandwidth`."""

    def __init__(
        self, problem: Problem, k: int, level_map: Floats, residual: Floats, factor: Floats, bandwidth: float
    ) -> None:
        geometry, weights = problem.geometry(k), np.require(problem.level(k)[2], float, ["C", "W"])
        self._rows = smoothed.LevelRows(weights=weights, residual=residual, tau=problem.tau[k])
        level_factor = narrow_factor(level_map @ factor)
        X, stretch = geometry.X, geometry.stretch(level_factor)
        score, near = np.empty(len(X)), np.empty(len(X), np.int64)
        near = near[: smoothed.find_near(self._rows, geometry.leverage, stretch, bandwidth, score, near)]
        close, loss, curvature = X.take(near, axis=0), score @ residual, np.empty(len(near))
        sd = row_norms(close, level_factor)
        self._near = smoothed.NearRows(
            row=near, bandwidth=np.sqrt(sd * sd + (bandwidth * bandwidth + 1e-300))
        )
        self._added = smoothed.smooth(self._rows, self._near, score, curvature)
        self.spread = median(sd) if len(sd) else np.inf
        shape, rate = problem.scale_prior
        self.scale = (
            (loss + self._added + rate) / (weights.sum() + shape)
            if problem.scale is None
            else problem.scale[k]
        )
        self.gradient = score @ X @ level_map / self.scale
        close *= np.sqrt(curvature)[:, None]
        self.curvature = level_map.T @ (close.T @ close) @ level_map / self.scale

    def gain(self, move: Floats, length: float) -> float:
        """How far the loss over σ falls when the fit moves by `length` × `move`."""
        return (smoothed.loss_decrease(self._rows, self._near, move, length) + self._added) / self.scale


def _start(problem: Problem, maps: Floats) -> tuple[Floats, Floats, float]:
    """A first mean, precision and bandwidth: from a subsample of many rows, or else from least squares."""
    _, n, p = problem.X.shape
    wanted = int(max(n ** (2 / 3) * np.sqrt(p) / 2, 20 * p / min(problem.tau[0], 1 - problem.tau[-1]), 2000))
    if n > 8 * wanted:
        # Rows of great weight or high leverage, such as those of a rare category, must all stay.
        heaviest = (problem.weights / problem.weights.sum(axis=1, keepdims=True)).max(axis=0)
        chance = np.minimum(
            1, wanted / 2 * (np.maximum(heaviest, 1 / n) + problem.geometry(0).leverage ** 2 / p)
        )
        kept = np.flatnonzero(np.random.default_rng(0).random(n) < chance)
        share = len(kept) / n
        weights = problem.weights[:, kept] / chance[kept]
        subsample_fit = approximate(replace(problem.take(kept), weights=weights))
        root = np.linalg.inv(subsample_fit.factor)
        spread = median(row_norms(problem.X[0, kept], maps[0] @ subsample_fit.factor))
        return subsample_fit.mean, root.T @ root, float(spread / np.sqrt(share) / 2)
    return _least_squares_start(problem, maps)


def _least_squares_start(problem: Problem, maps: Floats) -> tuple[Floats, Floats, float]:
    """Least squares under the prior, moved at each level to its residuals' quantile."""
    linear_term, precision = problem.prior.dense().quadratic(np.zeros(problem.n_free))
    bandwidth = 0.0
    for k, (level_map, tau) in enumerate(zip(maps, problem.tau, strict=True)):
        X, y, weights = problem.level(k)
        gram, y = (
            problem.geometry(k).gram(weights),
            winsorised(y, 1.0),
        )  # the working unit is y's typical size
        root = inverse_factor(gram + 1e-10 * np.eye(len(gram)), 1e-10)
        fitted = X @ (root @ (weights * y @ X @ root))
        residual = y - fitted
        shift = at_ranks(residual, [int(tau * len(y))])
        size = float(np.abs(residual).mean()) + 1e-6
        scale = size * np.sqrt(tau * (1 - tau)) if problem.scale is None else problem.scale[k]
        curvature = np.sqrt(tau * (1 - tau)) / (2 * size * scale)
        precision += level_map.T @ gram @ level_map * curvature
        linear_term += weights * (fitted + shift) @ X @ level_map * curvature
        bandwidth = max(bandwidth, _FIRST_BANDWIDTH * size)
    root = inverse_factor(precision, 1e-13)
    return root @ (linear_term @ root), precision, bandwidth
