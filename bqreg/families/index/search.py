"""Search the sphere for the direction of a single index, whose check loss can have many local minima.

Least squares screens many directions, with the response and with indicators of its exceeding each level.
The best few are then refined on the check loss itself. The same data always give the same answer.
"""

from dataclasses import dataclass

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.families.index.curves import curve_values
from bqreg.numerics.outliers import typical_size, winsorised
from bqreg.samplers.problem import check_loss

_ROWS = 2000
_ROWS_PER_CATEGORY = 100
_CANDIDATES_PER_ANGLE = 60
_MAX_CANDIDATES = 400
_STARTS = 3
_REFINEMENTS = 30
_DISTINCT_ANGLE = 0.35  # radians between directions that count as different answers
_PENALTY = 0.1  # on the splines' second differences, relative to the weight of one row


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The best unit `direction`, and the `margin` by which the next distinct one has more total loss."""

    direction: Floats
    margin: float


class Search:
    """A search for y ≈ `others` @ β + g_c(`whitened` @ direction), for category c, on a sample of rows.

    `whitened` (n, d) is centred within categories and has the identity for its covariance.
    """

    def __init__(
        self, whitened: Floats, codes: Ints, k: int, others: Floats, y: Floats, weights: Floats
    ) -> None:
        rng = np.random.default_rng(0)
        counts = np.bincount(codes)
        # Small categories are sampled at a higher rate, which the weights undo.
        chance = np.minimum(1, np.maximum(_ROWS / len(y), _ROWS_PER_CATEGORY / counts))[codes]
        rows = np.flatnonzero(rng.random(len(y)) < chance)
        self._whitened, self._codes = whitened[rows], codes[rows]
        self._k = k
        self._categories = len(counts)
        self._members = [np.flatnonzero(self._codes == c) for c in range(len(counts))]
        self._weights = weights[rows] / chance[rows]
        centred = others[rows] - others[rows].mean(axis=0)
        self._others = centred[:, np.ptp(others[rows], axis=0) > 0]
        self._others /= self._others.std(axis=0)
        self._unit = typical_size(y - np.median(y)) or 1.0
        self._y = winsorised((y[rows] - np.median(y)) / self._unit, 1.0, 1e6)  # only against overflow
        self._clipped = np.clip(self._y, *np.quantile(self._y, [0.01, 0.99]))
        differences = np.diff(np.eye(k), 2, axis=0)
        self._penalty = _PENALTY * np.kron(np.eye(len(counts)), differences.T @ differences)
        d = whitened.shape[1]
        if d == 2:
            angles = (np.arange(_CANDIDATES_PER_ANGLE) + 0.37) * np.pi / _CANDIDATES_PER_ANGLE
            self._trial_directions = np.column_stack([np.cos(angles), np.sin(angles)])
        else:
            self._trial_directions = rng.standard_normal(
                (min(_CANDIDATES_PER_ANGLE * (d - 1), _MAX_CANDIDATES), d)
            )

    def run(self, levels: Floats) -> list[SearchResult]:
        """Find the direction for each of `levels`."""
        linear = np.hstack([np.eye(self._categories)[self._codes], self._others])
        residual = self._clipped - linear @ self._solve(linear, self._clipped, self._weights, penalised=False)
        is_above = np.column_stack([residual > np.quantile(residual, tau) for tau in levels])
        targets = np.column_stack([residual, is_above - is_above.mean(axis=0)])
        # Add two kinds of candidate. Least-squares slopes find the direction of a monotone curve, and the
        # principal Hessian directions find that of a symmetric one.
        guesses = [self._trial_directions, (targets.T * self._weights) @ self._whitened]
        for target in targets.T:
            _, axes = np.linalg.eigh((self._whitened.T * (target * self._weights)) @ self._whitened)
            guesses.append(axes.T[[0, -1]])
        candidates = np.vstack(guesses) + 1e-9 * self._trial_directions[0]
        candidates /= np.linalg.norm(candidates, axis=1, keepdims=True)
        errors = np.empty((len(candidates), targets.shape[1]))
        for error, candidate in zip(errors, candidates, strict=True):
            design = self._design(candidate)
            error[:] = self._weights @ (targets - design @ self._solve(design, targets, self._weights)) ** 2
        overall = _distinct(candidates[np.argsort(errors[:, 0])], _STARTS)
        found: list[SearchResult] = []
        for tau, error in zip(levels, errors.T[1:], strict=True):
            best = _distinct(candidates[np.argsort(error)], _STARTS - 1)
            starts = _distinct(
                np.array([overall[0], *(previous.direction for previous in found[-1:]), *best, *overall]), 6
            )
            optima = sorted((self._refine(start, tau) for start in starts), key=lambda optimum: optimum[0])
            best_loss, best_direction = optima[0]
            distinct_losses = [
                loss for loss, other in optima if abs(other @ best_direction) < np.cos(_DISTINCT_ANGLE)
            ]
            margin = (min(distinct_losses, default=np.inf) - best_loss) * self._unit
            found.append(SearchResult(best_direction, margin))
        return found

    def _ranges(self, direction: Floats) -> Floats:
        index = self._whitened @ direction
        return np.array([(index[rows].min(), index[rows].max() + 1e-9) for rows in self._members])

    def _design(self, direction: Floats) -> Floats:
        """Each category's B-splines, and then the other columns."""
        k, n = self._k, len(self._y)
        each = np.tile(np.eye(k), (self._categories, 1, 1))
        loadings = np.tile(direction, (k, 1))
        splines = curve_values(self._whitened, self._codes, loadings, self._ranges(direction), each)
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
        """Minimise the check loss from `direction`; return the loss, and the direction reached.

        Each iteration is a Gauss-Newton step on a weighted sum of squares that bounds the smoothed loss.
        """
        y, design = self._y, self._design(direction)
        coefficients = self._solve(design, self._clipped, self._weights)
        residual = y - design @ coefficients
        n_splines = len(self._penalty)
        for iteration in range(_REFINEMENTS):
            residual = residual - np.quantile(residual, tau)
            distance = np.hypot(residual, 0.2 * (typical_size(residual) or 1.0))
            perpendiculars = np.linalg.qr(direction[:, None], mode="complete")[0][:, 1:].T
            splines = np.repeat(
                coefficients[:n_splines].reshape(self._categories, 1, -1), len(direction), axis=1
            )
            nearby = np.vstack([direction, direction + 1e-6 * perpendiculars])
            curves = curve_values(self._whitened, self._codes, nearby, self._ranges(direction), splines)
            # The extra columns are the curves' derivatives as the direction turns.
            extended = np.hstack([design, (curves[:, 1:] - curves[:, :1]) * 1e6])
            working_response, weights = y + (2 * tau - 1) * distance, self._weights / distance
            solution = self._solve(extended, working_response, weights)
            coefficients, step = solution[: design.shape[1]], solution[design.shape[1] :]
            residual = y - extended @ solution
            length = float(np.linalg.norm(step))
            direction = direction + step @ perpendiculars / max(1, length / _DISTINCT_ANGLE)
            direction /= np.linalg.norm(direction)
            design = self._design(direction)
            if length < 1e-3 and iteration >= 5:
                break
        residual = y - design @ self._solve(design, working_response, weights)
        return float(self._weights @ check_loss(residual - np.quantile(residual, tau), tau)), direction


def _distinct(directions: Floats, count: int) -> list[Floats]:
    """The first `count` of `directions` that are not close to an earlier one."""
    chosen: list[Floats] = []
    for direction in directions:
        if len(chosen) < count and all(
            abs(direction @ other) < np.cos(_DISTINCT_ANGLE / 2) for other in chosen
        ):
            chosen.append(direction)
    return chosen
