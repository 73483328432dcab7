"""A Gaussian close to the posterior of a linear problem: the centre and metric that samplers start from.

Under a Gaussian for θ, row i's residual is N(r_i, s_i²), and its expected check loss is smooth and
convex in r_i. Newton's method with a line search finds the mean while the covariance follows the
curvature. The fixed point is the best Gaussian in the variational sense, so it stays sensible with
ties, rare dummies and thin tails, where the mode and a kernel density at the mode do not.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from bqreg.design import Floats, Ints
from bqreg.numerics.adaptation import Gaussian, backtrack
from bqreg.numerics.densities import normal_density
from bqreg.numerics.matrices import inverse_factor, lower_factor, row_norms
from bqreg.samplers.problem import Problem

_NEAR = 4.5  # beyond this many bandwidths a row's loss is linear
_MAX_ITERATIONS = 100
_SETTLING = 15  # iterations allowed once the blur no longer matters
_SUFFICIENT_GAIN = 0.1  # of what the gradient promises


class Rows:
    """A linear problem, with what is needed to find its rows near a hyperplane without visiting columns."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.maps = problem.dense_maps()
        self._roots = [np.linalg.cholesky(X.T @ X + 1e-12 * len(X) * np.eye(X.shape[1])) for X in problem.X]
        self.leverage = [
            row_norms(X, np.linalg.inv(R).T) for X, R in zip(problem.X, self._roots, strict=True)
        ]

    def near(self, k: int, residual: Floats, factor: Floats, radius: float, margin: float = 0.0) -> Ints:
        """Positions that include every row with |residual| < radius · ‖factor'x‖ + margin at level k."""
        stretch = np.linalg.norm(self._roots[k % len(self._roots)].T @ factor, 2)
        bound = self.leverage[k % len(self.leverage)] * (radius * stretch)
        bound += margin
        return np.flatnonzero(np.abs(residual) <= bound)


def approximate(rows: Rows) -> Gaussian:
    """Fit the Gaussian."""
    problem = rows.problem
    theta, precision, blur = _start(rows)
    prior = problem.prior.dense()
    residuals = problem.residuals(theta)
    factor, settling = inverse_factor(precision, 1e-13), 0
    for _ in range(_MAX_ITERATIONS):
        levels = [_Level(rows, k, residual, factor, blur) for k, residual in enumerate(residuals)]
        pull, prior_curvature = prior.quadratic(theta)
        gradient = pull + sum(level.gradient for level in levels)
        curvature = prior_curvature + sum(level.curvature for level in levels)
        # A direction with no row nearby has no curvature: keep some of the old, so that it widens gradually.
        change, axes = np.linalg.eigh(factor.T @ curvature @ factor)
        change_taken = np.where(change < 1, 0.3 + 0.7 * np.maximum(change, 0), change)
        # Beside a sharp wall the full update oscillates, so later rounds take less and less of it.
        factor = factor @ axes / change_taken ** (1.5 / (3 + settling))
        step = factor @ (factor.T @ gradient)
        moves = np.array([problem.fitted(k, level_map @ step) for k, level_map in enumerate(rows.maps)])
        descent = step @ gradient
        length = _step_length(levels, moves, descent, step @ pull, step @ prior_curvature @ step)
        theta = theta + length * step
        moves *= length
        residuals -= moves
        if settling or blur <= 0.7 * min(level.spread for level in levels):
            settling += 1
            if settling > _SETTLING or (descent < 0.05 and change.min() > 0.6 and change.max() < 1.6):
                break
        travelled = np.sqrt(np.vdot(moves, moves) / moves.size)
        blur = float(np.clip(travelled / 2, blur / 6, blur * 0.8))
    return Gaussian(theta, factor)


def _step_length(levels: list["_Level"], moves: Floats, descent: float, slope: float, bend: float) -> float:
    """Armijo's rule, for a step along which the log prior has the `slope`, and curves down by `bend`."""

    def gain(length: float) -> float:
        from_rows = sum(level.gain(move, length) for level, move in zip(levels, moves, strict=True))
        return from_rows + length * slope - length**2 / 2 * bend

    return backtrack(lambda t: t * descent < 1e-4 or gain(t) >= _SUFFICIENT_GAIN * t * descent)


class _Level:
    """One level's loss over σ, smoothed by the Gaussian and by a further `blur`, around given residuals."""

    def __init__(self, rows: Rows, k: int, residual: Floats, factor: Floats, blur: float) -> None:
        problem, level_map = rows.problem, rows.maps[k]
        (X, _, weights), tau = problem.level(k), problem.tau[k]
        level_factor = lower_factor(level_map @ factor)
        self.near = rows.near(k, residual, level_factor, _NEAR, _NEAR * blur)
        close = X[self.near]
        sd = row_norms(close, level_factor)
        self.spread = float(np.median(sd)) if len(sd) else np.inf
        self.bandwidth = np.hypot(sd, blur) + 1e-150
        self.weights, self.residual = weights, residual
        self.score = weights * (tau - (residual < 0))
        self.rounding = self._rounding(residual[self.near])
        shape, rate = problem.scale_prior
        estimate = (self.score @ residual + self.rounding + rate) / (weights.sum() + shape)
        self.scale = estimate if problem.scale is None else problem.scale[k]
        z, near_weights = residual[self.near] / self.bandwidth, weights[self.near]
        smoothing = near_weights * (tau - ndtr(-z)) - self.score[self.near]
        self.gradient = level_map.T @ (self.score @ X + smoothing @ close) / self.scale
        close *= np.sqrt(near_weights * normal_density(z) / self.bandwidth)[:, None]
        self.curvature = level_map.T @ (close.T @ close) @ level_map / self.scale

    def _rounding(self, near_residual: Floats) -> float:
        """How much smoothing adds to the loss."""
        z = np.abs(near_residual) / self.bandwidth
        return float(self.weights[self.near] @ (self.bandwidth * (normal_density(z) - z * ndtr(-z))))

    def gain(self, move: Floats, length: float) -> float:
        """How far the loss over σ falls when the fit moves by `length` × `move`.

        This is summed from changes alone, since the loss itself may be dominated by an outlier.
        """
        moved = self.residual - length * move
        crossed = np.flatnonzero((moved < 0) != (self.residual < 0))
        fall = length * (self.score @ move) - self.weights[crossed] @ np.abs(moved[crossed])
        return float(fall + self.rounding - self._rounding(moved[self.near])) / self.scale


def _start(rows: Rows) -> tuple[Floats, Floats, float]:
    """A first mean, precision and blur: from a subsample if there are many rows, else from θ = 0."""
    problem = rows.problem
    _, n, p = problem.X.shape
    wanted = int(max(n ** (2 / 3) * np.sqrt(p) / 2, 20 * p / min(problem.tau[0], 1 - problem.tau[-1]), 2000))
    if n > 8 * wanted:
        # Rows of high leverage, such as those of a rare category, must all stay.
        chance = np.minimum(1, wanted / 2 * (1 / n + rows.leverage[0] ** 2 / p))
        kept = np.flatnonzero(np.random.default_rng(0).random(n) < chance)
        share = len(kept) / n
        weights = problem.weights[:, kept] / chance[kept]
        rough = approximate(Rows(replace(problem.take(kept), weights=weights)))
        root = np.linalg.inv(rough.factor)
        spread = np.median(row_norms(problem.X[0, kept], rows.maps[0] @ rough.factor))
        return rough.mean, root.T @ root, float(spread / np.sqrt(share) / 2)
    precision = (problem.prior.rows.T @ problem.prior.rows).toarray()
    for k, level_map in enumerate(rows.maps):
        X, y, weights = problem.level(k)
        scale = np.abs(y).mean() + 1e-6 if problem.scale is None else problem.scale[k]
        precision += level_map.T @ ((X.T * weights) @ X) @ level_map * (0.1 / (scale * max(scale, 1)))
    return np.zeros(problem.n_free), precision, 1.0
