"""The minimum of one set of levels' loss and prior, for each perturbation of the score."""

import functools
import math

import numpy as np

from bqreg.design import Floats
from bqreg.errors import DataError
from bqreg.laplace.calibration.pilot import NORMAL_NODES
from bqreg.laplace.correction.centre import Centre
from bqreg.laplace.correction.resampling.representatives import Representatives
from bqreg.numerics.chains import Run
from bqreg.numerics.matrices import eigen_factor, lower_factor, narrow_factor, row_norms, weighted_gram
from bqreg.numerics.simplex import Objective, solve
from bqreg.samplers.screened.loss import sorted_and_merged

_FIRST_HINGES = 10_000  # the search starts with at least this many of the nearest hinges
_TRIALS = 32  # perturbations that test whether the fit moves at all
_SAME_POINT = 1e-7  # minima whose coordinates u are this close count as one point
_ROUNDING = 1e-8  # a smaller residual, in working units, counts as zero
_FLOOR = 0.25  # the share of the working model's covariance that is added, since ties can zero the sandwich


class Minimiser:
    """The loss around a `centre`, in coordinates u in which the perturbed minima are about standard normal.

    A row's loss is a linear function plus a hinge, max(0, ·), which starts where the fit crosses the row.
    `middle` (M, M) is the variance of the log posterior's gradient. Student-t priors keep the precision that
    they have at the centre. Other terms, held at their means, overfit some rows. So each row's loss is then
    averaged over their posterior, by splitting its hinge into a few.
    """

    def __init__(self, centre: Centre, representatives: list[Representatives], middle: Floats) -> None:
        problem = centre.part.problem
        self.centre, self._representatives, self._middle = centre, representatives, middle
        self._tables: dict[int, tuple[Objective, float]] = {}
        self._prior_gradient, self._prior = problem.prior.dense().quadratic(centre.mean)
        covariance = centre.root @ centre.root.T
        scaled_root = eigen_factor(centre.root.T @ middle @ centre.root)
        self._gradient_root = np.linalg.solve(centre.root.T, scaled_root)
        spread = [covariance @ self._gradient_root, math.sqrt(_FLOOR) * self._working_root]
        self._factor = lower_factor(np.hstack(spread))

    @functools.cached_property
    def _working_root(self) -> Floats:
        """A factor of the sandwich covariance, if the errors had the Laplace density at the quantile."""
        centre, curvature = self.centre, self._prior.copy()
        for k, tau in enumerate(centre.part.problem.tau):
            gram = centre.columns[k].gram
            curvature += centre.maps[k].T @ gram @ centre.maps[k] * tau * (1 - tau) / centre.scale[k] ** 2
        return np.asarray(np.linalg.solve(curvature, self._gradient_root), float)

    def crossing_variances(self) -> tuple[Floats, Floats]:
        """The noise (M, M) that rows add to the score by changing sides as the fit moves by one sd.

        The second leaves out the moves along a row's own direction, whose noise is what makes an interval
        from order statistics exact. It also discounts rows of high leverage, which the fit passes by design
        rather than by chance.
        """
        centre = self.centre
        variances = np.zeros((2, *self._middle.shape))
        for k, tau in enumerate(centre.part.problem.tau):
            columns, level_map, scale = centre.columns[k], centre.maps[k], centre.scale[k]
            sd = row_norms(columns.X, narrow_factor(level_map @ self._working_root))
            crossed = tau * (1 - tau) / scale * sd
            if centre.other_sd is not None:
                crossed *= sd / np.maximum(np.hypot(sd, centre.other_sd[k]), 1e-300)
            by_chance = (
                np.sqrt(1 - self._representatives[k].alignment) * (1 - self._representatives[k].leverage) ** 4
            )
            for variance, share in zip(variances, (1.0, by_chance), strict=True):
                gram = weighted_gram(columns.X, columns.squares * crossed * share)
                variance += level_map.T @ gram @ level_map / scale**2
        return variances[0], variances[1]

    @functools.cached_property
    def _heights(self) -> Floats:
        """(K, pieces, n) how far each row's hinges lie above the fit."""
        residuals, other_sd = self.centre.residuals[:, None], self.centre.other_sd
        return residuals if other_sd is None else residuals + other_sd[:, None] * NORMAL_NODES[:, None]

    @functools.cached_property
    def _distances(self) -> Floats:
        """(K, pieces, n) how large u must be to carry the fit across each of them."""
        centre, found = self.centre, np.full(self._heights.shape, np.inf)
        for k, columns in enumerate(centre.columns):
            norms = row_norms(columns.X, narrow_factor(centre.maps[k] @ self._factor))
            is_used = (norms > 0) & (columns.weights > 0)
            np.divide(np.abs(self._heights[k]), norms, out=found[k], where=is_used)
        return found

    @property
    def work(self) -> float:
        """About how many operations one minimum takes."""
        return len(self._factor) ** 2 * float(len(self._factor) + self._n_crossable)

    @functools.cached_property
    def _n_crossable(self) -> int:
        """The number of hinges that a typical minimum might cross."""
        return int(np.count_nonzero(self._distances < math.sqrt(len(self._factor)) + 1))

    @functools.cached_property
    def mode(self) -> Floats:
        """The minimum without any perturbation, (M,)."""
        point = self._solve(np.zeros((1, len(self._factor))), Run.checked(n_jobs=1, progress=False))[0]
        return self.centre.mean + self._factor @ point

    @functools.cached_property
    def tied_weight(self) -> Floats:
        """(K,) the weight of the rows on the mode's fit beyond one for each column, in sds of their score."""
        centre, found = self.centre, []
        for k, (columns, tau) in enumerate(zip(centre.columns, centre.part.problem.tau, strict=True)):
            residuals = centre.residuals[k] - columns.X @ (centre.maps[k] @ (self.mode - centre.mean))
            on_fit = np.flatnonzero(np.abs(residuals) < _ROUNDING)
            excess_share = max(1 - columns.X.shape[1] / max(columns.copies[on_fit].sum(), 1), 0)
            found.append(
                excess_share
                * columns.weights[on_fit].sum()
                / math.sqrt(tau * (1 - tau) * columns.squares.sum())
            )
        return np.array(found)

    def minima(self, deviations: Floats, run: Run) -> Floats:
        """The minima (R, M) under the perturbations for which the sandwich moves θ by `deviations` (R, M).

        A large mass of ties holds the fit in place, and makes each minimum slow to find. So a few doubled
        perturbations go first, and if none of them moves the fit, the others are not tried.
        """
        inverse = np.linalg.inv(self.centre.root)
        gradients = self._skewed(deviations @ inverse.T @ inverse)
        trials = 2 * gradients[: _TRIALS // 2]
        if np.ptp(self._solve(np.vstack([trials, -trials]), run), axis=0).max() < _SAME_POINT:
            return np.tile(self.mode, (len(deviations), 1))
        return self.centre.mean + self._solve(gradients, run) @ self._factor.T

    def _solve(self, gradients: Floats, run: Run) -> Floats:
        """The minima in u. The table of hinges grows for those that lie beyond it."""
        slopes = (self._slope - gradients) @ self._factor * self._unit
        points, pending = np.empty(slopes.shape), np.arange(len(slopes))
        count = max(_FIRST_HINGES, 2 * self._n_crossable)
        while len(pending):
            if count not in self._tables:
                self._tables[count] = self._tabulate(count)
            objective, radius = self._tables[count]
            points[pending] = solve(objective, slopes[pending], run)
            pending = pending[~(np.linalg.norm(points[pending], axis=1) <= radius)]
            if len(pending) and radius == math.inf:
                raise DataError(
                    "The loss has no minimum for some draws. Rescale extreme columns, or give the "
                    'coefficients a proper prior; cov_type="posterior" shows the uncorrected fit.'
                )
            count *= 4
        return points

    @functools.cached_property
    def _unit(self) -> float:
        """What the objective is multiplied by, so that its perturbations are about standard normal."""
        return math.sqrt(len(self._factor)) / float(np.linalg.norm(self._factor.T @ self._gradient_root))

    @functools.cached_property
    def _slope(self) -> Floats:
        """The gradient of minus the log posterior at the centre."""
        centre, slope = self.centre, -self._prior_gradient
        for k, tau in enumerate(centre.part.problem.tau):
            score = centre.columns[k].weights * (tau - (self._heights[k] < 0).mean(axis=0))
            total = score @ centre.columns[k].X + (
                0 if centre.missed_scores is None else centre.missed_scores[k]
            )
            slope -= total @ centre.maps[k] / centre.scale[k]
        return slope

    @functools.cached_property
    def _representative_forms(self) -> list[tuple[Floats, Floats]]:
        """At each level: the representatives' fits as forms (A, M) in the gradient, and design effects.

        A design effect is a form's actual variance over what independent rows would give.
        """
        centre, independent = self.centre, self._prior.copy()
        for k, tau in enumerate(centre.part.problem.tau):
            root = np.linalg.solve(centre.columns[k].whitener, centre.maps[k])
            independent += root.T @ root * tau * (1 - tau) / centre.scale[k] ** 2
        found, inverse = [], np.linalg.inv(independent)
        for representatives, level_map in zip(self._representatives, centre.maps, strict=True):
            forms = representatives.X @ level_map @ inverse
            actual, usual = (
                np.sum(forms @ variance * forms, axis=1) for variance in (self._middle, independent)
            )
            found.append((forms, actual / np.maximum(usual, 1e-300)))
        return found

    def _skewed(self, gradients: Floats) -> Floats:
        """Give normal perturbations (R, M) the skewness of a count, by Cornish and Fisher's expansion."""
        centre, skewed = self.centre, gradients.copy()
        for k, (forms, _) in enumerate(self._representative_forms):
            representatives = self._representatives[k]
            tau = centre.part.problem.tau[k]
            scale = centre.scale[k]
            leverage = row_norms(representatives.X, centre.columns[k].whitener) ** 2
            squares = (gradients @ forms.T) ** 2 * (representatives.weights / leverage)
            cumulant = tau * (1 - tau) * (1 - 2 * tau) / scale**3
            skewed += (squares - squares.mean(axis=0)) @ (representatives.X @ centre.maps[k]) * cumulant / 6
        return skewed

    @functools.cached_property
    def _pseudo_observations(self) -> list[tuple[Floats, Floats, Floats]]:
        effects = [effect for _, effect in self._representative_forms]
        return list(
            map(
                Representatives.pseudo_observations,
                self._representatives,
                self.centre.residuals,
                self.centre.scale,
                effects,
            )
        )

    def _tabulate(self, count: int) -> tuple[Objective, float]:
        """The objective with the `count` nearest hinges and all pseudo-observations, and its exact radius."""
        centre, distances = self.centre, self._distances
        radius = float(np.partition(distances.ravel(), count)[count]) if count < distances.size else math.inf
        pieces = []
        for k, (columns, above) in enumerate(zip(centre.columns, self._heights, strict=True)):
            piece, rows = np.nonzero(distances[k] < radius)
            signed = columns.X[rows] * np.where(above[piece, rows] < 0, -1, 1)[:, None]
            observed = (signed, np.abs(above[piece, rows]), columns.weights[rows] / len(above))
            for X, heights, weights in (observed, self._pseudo_observations[k]):
                z = X @ (centre.maps[k] @ self._factor)
                norms = np.maximum(np.linalg.norm(z, axis=1), 1e-150)
                pieces.append((z / norms[:, None], heights / norms, weights * norms / centre.scale[k]))
        direction, distance, weight = sorted_and_merged(*map(np.concatenate, zip(*pieces, strict=True)))
        curvature = self._factor.T @ self._prior @ self._factor
        return Objective.of(direction, distance, weight * self._unit, curvature * self._unit), radius
