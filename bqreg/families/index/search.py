"""Search the sphere for the direction of a single index, whose check loss can have many local minima.

Least squares screens many directions at once, against the response and against each level's side of it.
The best few are then refined on the check loss itself. The same data always give the same answer.
"""

from dataclasses import dataclass

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.families.index.curves import curve_values
from bqreg.laplace.assembly.units import typical_size
from bqreg.samplers.problem import check_loss

_ROWS = 2000
_ROWS_PER_CATEGORY = 100
_CANDIDATES_PER_ANGLE = 60
_MAX_CANDIDATES = 400
_STARTS = 3
_REFINEMENTS = 30
_DISTINCT = 0.35  # radians between directions that count as different answers
_PENALTY = 0.1  # on the splines' second differences, in rows


@dataclass(frozen=True, eq=False)
class Found:
    """The best unit `direction`, and how much more total loss the best distinct one has."""

    direction: Floats
    margin: float


class Search:
    """A search for y ≈ `others` @ β + g_c(`white` @ direction), with c the row's code, on a sample of rows.

    `white` (n, d) is centred within categories and has the identity for its covariance.
    """

    def __init__(
        self, white: Floats, codes: Ints, k: int, others: Floats, y: Floats, weights: Floats
    ) -> None:
        rng, counts = np.random.default_rng(0), np.bincount(codes)
        chance = np.minimum(1, np.maximum(_ROWS / len(y), _ROWS_PER_CATEGORY / counts))[codes]
        rows = np.flatnonzero(rng.random(len(y)) < chance)
        self._white, self._codes, self._k, self._categories = white[rows], codes[rows], k, len(counts)
        self._members = [np.flatnonzero(self._codes == c) for c in range(len(counts))]
        self._weights = weights[rows] / chance[rows]
        centred = others[rows] - others[rows].mean(axis=0)
        self._others = centred[:, np.ptp(others[rows], axis=0) > 0]
        self._others /= self._others.std(axis=0)
        self._unit = typical_size(y - np.median(y)) or 1.0
        self._y = np.clip((y[rows] - np.median(y)) / self._unit, -1e6, 1e6)
        self._clipped = np.clip(self._y, *np.quantile(self._y, [0.01, 0.99]))
        differences = np.diff(np.eye(k), 2, axis=0)
        self._penalty = _PENALTY * np.kron(np.eye(len(counts)), differences.T @ differences)
        d = white.shape[1]
        if d == 2:
            angles = (np.arange(_CANDIDATES_PER_ANGLE) + 0.37) * np.pi / _CANDIDATES_PER_ANGLE
            self._spread = np.column_stack([np.cos(angles), np.sin(angles)])
        else:
            self._spread = rng.standard_normal((min(_CANDIDATES_PER_ANGLE * (d - 1), _MAX_CANDIDATES), d))

    def run(self, levels: Floats) -> list[Found]:
        """Find the direction for each of `levels`."""
        plain = np.hstack([np.eye(self._categories)[self._codes], self._others])
        residual = self._clipped - plain @ self._solve(plain, self._clipped, self._weights, penalised=False)
        sides = np.column_stack([residual > np.quantile(residual, tau) for tau in levels])
        targets = np.column_stack([residual, sides - sides.mean(axis=0)])
        # Slopes find a monotone curve's direction, and the extreme axes of curvature a symmetric one's.
        moments = [self._spread, (targets.T * self._weights) @ self._white]
        for target in targets.T:
            _, axes = np.linalg.eigh((self._white.T * (target * self._weights)) @ self._white)
            moments.append(axes.T[[0, -1]])
        candidates = np.vstack(moments) + 1e-9 * self._spread[0]
        candidates /= np.linalg.norm(candidates, axis=1, keepdims=True)
        errors = np.empty((len(candidates), targets.shape[1]))
        for error, candidate in zip(errors, candidates, strict=True):
            design = self._design(candidate)
            error[:] = self._weights @ (targets - design @ self._solve(design, targets, self._weights)) ** 2
        overall = _distinct(candidates[np.argsort(errors[:, 0])], _STARTS)
        found: list[Found] = []
        for tau, error in zip(levels, errors.T[1:], strict=True):
            best = _distinct(candidates[np.argsort(error)], _STARTS - 1)
            starts = _distinct(np.array([overall[0], *(f.direction for f in found[-1:]), *best, *overall]), 6)
            ends = sorted((self._refine(start, tau) for start in starts), key=lambda end: end[0])
            rivals = [loss for loss, direction in ends if abs(direction @ ends[0][1]) < np.cos(_DISTINCT)]
            found.append(Found(ends[0][1], (min(rivals, default=np.inf) - ends[0][0]) * self._unit))
        return found

    def _ranges(self, direction: Floats) -> Floats:
        index = self._white @ direction
        return np.array([(index[rows].min(), index[rows].max() + 1e-9) for rows in self._members])

    def _design(self, direction: Floats) -> Floats:
        """Each category's B-splines, and then the other columns."""
        k, n = self._k, len(self._y)
        each = np.tile(np.eye(k), (self._categories, 1, 1))
        loadings = np.tile(direction, (k, 1))
        splines = curve_values(self._white, self._codes, loadings, self._ranges(direction), each)
        design = np.zeros((n, self._categories * k + self._others.shape[1]))
        np.put_along_axis(design, self._codes[:, None] * k + np.arange(k), splines, axis=1)
        design[:, self._categories * k :] = self._others
        return design

    def _solve(self, design: Floats, targets: Floats, weights: Floats, penalised: bool = True) -> Floats:
        """Weighted least squares for `targets`, (n,) or (n, m)."""
        root = np.sqrt(weights / weights.mean())
        scaled = design * root[:, None]
        gram = scaled.T @ scaled + 1e-6 * np.eye(design.shape[1])
        if penalised:
            gram[: len(self._penalty), : len(self._penalty)] += self._penalty
        return np.asarray(np.linalg.solve(gram, scaled.T @ (targets.T * root).T), float)

    def _refine(self, direction: Floats, tau: float) -> tuple[float, Floats]:
        """Gauss-Newton steps on reweighted squares; return the check loss, and the direction reached."""
        y, design = self._y, self._design(direction)
        coefficients = self._solve(design, self._clipped, self._weights)
        residual, size = y - design @ coefficients, len(self._penalty)
        for iteration in range(_REFINEMENTS):
            residual = residual - np.quantile(residual, tau)
            distance = np.hypot(residual, 0.2 * (typical_size(residual) or 1.0))
            across = np.linalg.qr(direction[:, None], mode="complete")[0][:, 1:].T
            splines = np.repeat(coefficients[:size].reshape(self._categories, 1, -1), len(direction), axis=1)
            nearby = np.vstack([direction, direction + 1e-6 * across])
            curves = curve_values(self._white, self._codes, nearby, self._ranges(direction), splines)
            extended = np.hstack([design, (curves[:, 1:] - curves[:, :1]) * 1e6])
            working, weights = y + (2 * tau - 1) * distance, self._weights / distance
            solution = self._solve(extended, working, weights)
            coefficients, step = solution[: design.shape[1]], solution[design.shape[1] :]
            residual, length = y - extended @ solution, float(np.linalg.norm(step))
            direction = direction + step @ across / max(1, length / _DISTINCT)
            direction /= np.linalg.norm(direction)
            design = self._design(direction)
            if length < 1e-3 and iteration >= 5:
                break
        residual = y - design @ self._solve(design, working, weights)
        return float(self._weights @ check_loss(residual - np.quantile(residual, tau), tau)), direction


def _distinct(directions: Floats, count: int) -> list[Floats]:
    """The first `count` of `directions` that are not close to an earlier one."""
    chosen: list[Floats] = []
    for direction in directions:
        if len(chosen) < count and all(abs(direction @ other) < np.cos(_DISTINCT / 2) for other in chosen):
            chosen.append(direction)
    return chosen
