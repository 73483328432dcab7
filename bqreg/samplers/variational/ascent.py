"""Variational Bayes for any problem: one joint Gaussian for θ, and factors for σ and the variances.

Coordinate ascent on the normal mixture form of the likelihood comes first. It is safe from any start, but
its Gaussian is two or three times too narrow, because the latent weights are independent of θ. They are then
integrated out, which can only raise the bound, and damped Newton steps finish the ascent. A step is kept only
if the bound does not fall.
"""

import copy
from dataclasses import replace

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.numerics.chains import stop_if_abandoned
from bqreg.numerics.cholesky import apply_factor, solve_upper
from bqreg.numerics.lanes import padded
from bqreg.samplers.problem import Draws, Problem
from bqreg.samplers.variances import mean_covariance
from bqreg.samplers.variational.bound import Bound, Gaussian, Hyper, Point, Structure

MAX_ITERATIONS = 1000
TOLERANCE = 2e-3  # what the bound may still gain; 0.002 is an error of 0.06 standard deviations in all
PILOT_TOLERANCE = 0.1
_MEAN_FIELD_ITERATIONS = 100
_SHORTEST_STEP = 1e-6
_NARROWER = 0.9  # a new σ over the last, below which a better optimum may have appeared
_ROUGHNESS = 4.0  # of the second start; on real tables, half of this missed most of the better optima
_BATCH_VALUES = 2**20


class VariationalFit:
    """The approximation to one problem's posterior. `solve` starts from wherever it last stopped.

    At first, the log standard deviations of smooths lie above their priors' scale by the `roughness`.

    Attributes
    ----------
    point
        The present q(θ).
    values
        The bound, less its constant, after each iteration of the last `solve`.
    converged
        Whether the last `solve` met its `tolerance`.
    """

    def __init__(
        self,
        problem: Problem,
        start: Floats | None = None,
        structure: Structure | None = None,
        roughness: float = 0.0,
    ) -> None:
        self.bound = bound = Bound(problem, structure or Structure(problem))
        mean = np.zeros(problem.n_free) if start is None else start[np.argsort(bound.layout.rank)]
        data = bound.likelihood(mean, np.zeros(len(bound.layout.pattern.row)), False, added=1.0).target
        hypers = [
            bound.hyper(c, factor.start() + roughness * (factor.component in problem.penalties))
            for c, factor in enumerate(bound.factors)
        ]
        self.point = bound.evaluate(mean, Gaussian(bound, data, hypers), False)
        self.values: list[float] = []
        self.converged, self.tolerance = False, np.inf

    def restate(self, problem: Problem) -> None:
        """Turn to a problem that differs only in its responses, weights, σ and held variances."""
        old, self.bound = self.point, Bound(problem, self.bound.structure)
        hypers = [
            self.bound.hyper(c, hyper.h if factor.component.held is None else factor.start())
            for c, (factor, hyper) in enumerate(zip(self.bound.factors, old.gaussian.hypers, strict=True))
        ]
        ratio = 1.0 if problem.scale is None else np.mean(old.rows.rate / self.bound.shape / problem.scale)
        gaussian = Gaussian(self.bound, old.gaussian.data * ratio, hypers)
        self.point = self.bound.evaluate(old.mean, gaussian, bool(self.values))

    def solve(self, tolerance: float = TOLERANCE) -> None:
        """Climb until the bound can gain no more than about `tolerance`."""
        fresh, self.values = not self.values, [self.point.value]
        if fresh:
            self.climb(False, 1 + 1e-3 * self.bound.shape.sum(), _MEAN_FIELD_ITERATIONS)
            self.point = self.bound.evaluate(self.point.mean, self.point.gaussian, True)
            self.values.append(self.point.value)
        self.converged, self.tolerance = self.climb(True, tolerance, MAX_ITERATIONS), tolerance

    def climb(self, tight: bool, tolerance: float, iterations: int) -> bool:
        """Take up to `iterations` steps, and return whether they met the tolerance.

        The `tight` bound has the latent weights integrated out. The other is the mean-field bound.
        """
        # The mean-field curvature is too great, so its steps may be twice as long.
        longest, growth = (1.0, 1.25) if tight else (2.0, 2.0)
        length, hyper_length = 1.0, 1.0
        allowance = tolerance * max(1, len(self.point.mean) / 50)
        for _ in range(iterations):
            stop_if_abandoned()
            new, predicted, predicted_for_variances = self._step(tight, length, hyper_length)
            gain = new.value - self.point.value
            settled = predicted < allowance and predicted_for_variances < tolerance
            if gain >= 0:
                self.point = new
                self.values.append(new.value)
                if settled and gain < allowance * length:
                    return True
                length, hyper_length = min(longest, growth * length), min(1.0, max(2 * hyper_length, 0.1))
            elif length < _SHORTEST_STEP or (settled and gain > -1e-3 * allowance * length):
                return settled
            else:
                # With the variances at rest, a short enough step is sure to gain.
                length, hyper_length = length / 2, hyper_length / 2 if hyper_length > 0.1 else 0.0
        return False

    def _step(self, tight: bool, length: float, hyper_length: float) -> tuple[Point, float, float]:
        """A natural-gradient step for q(θ), then one for the variances; with each one's predicted gain."""
        bound, point = self.bound, self.point
        share, hypers = min(length, 1.0), point.gaussian.hypers
        data = (1 - share) * point.gaussian.data + share * point.target
        gaussian = Gaussian(bound, data, hypers)
        move = gaussian.solve(point.gradient)
        mean, moved, predicted = point.mean + length * move, [], 0.0
        for c, (factor, hyper) in enumerate(zip(bound.factors, hypers, strict=True)):
            step, gain = factor.direction(hyper.h, mean[bound.units[c]], gaussian.inverse[bound.slots[c]])
            moved.append(bound.hyper(c, hyper.h + hyper_length * step) if gain * hyper_length > 0 else hyper)
            predicted = max(predicted, gain)
        if moved != hypers:
            gaussian = Gaussian(bound, data, moved)
            mean = mean + gaussian.solve(self._gradient_change(mean, hypers, moved))
        return bound.evaluate(mean, gaussian, tight), float(move @ point.gradient) / 2, predicted

    def _gradient_change(self, mean: Floats, old: list[Hyper], new: list[Hyper]) -> Floats:
        """The change in the gradient at `mean` when the variances change."""
        change = np.zeros(len(mean))
        for units, before, after in zip(self.bound.units, old, new, strict=True):
            change[units] = mean[units] @ (before.precision - after.precision)
        return change

    @property
    def mean(self) -> Floats:
        """q(θ)'s mean, in the problem's own order."""
        return self.point.mean[self.bound.layout.rank]

    @property
    def spread(self) -> Floats:
        """The standard deviation (K, n) of each row's quantile, which is never quite zero."""
        return np.sqrt(np.maximum(self.point.rows.variance, 1e-300))

    @property
    def scale(self) -> Floats:
        """σ (K,), as the inverse of the mean of 1/σ."""
        return self.point.rows.rate / self.bound.shape

    def dispersed_hyper(self, rng: np.random.Generator) -> Floats:
        """Typical values of all the hyperparameters, but for each component's first, which is drawn."""
        components = zip(self.bound.factors, self.point.gaussian.hypers, self.hyper_axes, strict=True)
        found = []
        for factor, hyper, axes in components:
            found.append(np.array(factor.typical(hyper.h)))
            found[-1][0] += np.linalg.norm(axes[:, 0]) * rng.standard_normal()
        return np.concatenate(found)

    @property
    def hyper_axes(self) -> list[Floats]:
        """For each component, the axes of its hyperparameters' posterior."""
        gaussian = self.point.gaussian
        components = zip(self.bound.factors, gaussian.hypers, self.bound.slots, strict=True)
        return [factor.axes(hyper.h, gaussian.inverse[slots]) for factor, hyper, slots in components]

    def deviation(self, rng: np.random.Generator) -> Floats:
        """One draw of θ less its mean, in the problem's own order."""
        noise = rng.standard_normal(len(self.point.mean))
        solve_upper(self.bound.layout.pattern, self.point.gaussian.factor, noise)
        return noise[self.bound.layout.rank]

    def covariance_with(self, parameters: Ints) -> Floats:
        """The covariances (len(parameters), M) of some parameters with all, in the problem's own order."""
        rank = self.bound.layout.rank
        return np.array(
            [self.point.gaussian.solve(1.0 * (np.arange(len(rank)) == j))[rank] for j in rank[parameters]]
        )

    def fill(self, draws: Draws, rng: np.random.Generator) -> None:
        """Make independent draws. Those of θ have exactly the approximation's mean.

        Their prior variances are the means of those drawn, which allows for the doubt about them.
        """
        bound, point, flat = self.bound, self.point, draws.flat
        hypers = list(point.gaussian.hypers)
        for c, where in enumerate(bound.problem.hyper_slices()):
            drawn, component = self._draw_hyper(c, len(flat), rng), bound.problem.components[c]
            draws.hyper[..., where] = drawn.reshape(*draws.hyper.shape[:2], -1)
            if component.held is None:
                mean = mean_covariance(component, drawn)
                hypers[c] = replace(hypers[c], precision=np.asarray(np.linalg.inv(mean), float))
        factor = Gaussian(bound, point.gaussian.data, hypers).factor
        step = max(1, _BATCH_VALUES // flat.shape[1])
        rng.standard_normal(out=flat)
        flat -= flat.mean(axis=0)
        for start in range(0, len(flat), step):
            rows = flat[start : start + step]
            columns = padded(rows.T)
            apply_factor(bound.layout.pattern, factor, columns, True, True)
            rows[...] = columns[bound.layout.rank, : len(rows)].T + self.mean
        if bound.problem.scale is None:
            draws.scale[...] = point.rows.rate / rng.standard_gamma(bound.shape, draws.scale.shape)
        else:
            draws.scale[...] = bound.problem.scale

    def _draw_hyper(self, c: int, count: int, rng: np.random.Generator) -> Floats:
        bound, mean, gaussian = self.bound, self.point.mean, self.point.gaussian

        def profile(h: Floats) -> float:
            hypers = [*gaussian.hypers[:c], bound.hyper(c, h), *gaussian.hypers[c + 1 :]]
            other, pull = (
                Gaussian(bound, gaussian.data, hypers),
                self._gradient_change(mean, gaussian.hypers, hypers),
            )
            return hypers[c].constant - other.half_log_det + float(pull @ (mean + other.solve(pull))) / 2

        return bound.factors[c].draw(
            gaussian.hypers[c].h, gaussian.inverse[bound.slots[c]], profile, count, rng
        )


class Approximation:
    """Ascents for the independent sets of levels of a problem, which are kept as its σ is revised."""

    def __init__(self) -> None:
        self._ascents: dict[tuple[float, ...], VariationalFit] = {}
        self._roughened: set[tuple[float, ...]] = set()

    def solve(self, problem: Problem, tolerance: float = TOLERANCE) -> VariationalFit:
        """Approximate the posterior of one set of levels.

        A variance that fell to nothing under a wide σ stays there, even if a narrower one gives the rows
        enough weight for a far better optimum. So a fresh ascent then competes with the one that is kept.
        A smooth may likewise take a few outlying rows for errors, where a far rougher one would fit them. So
        one ascent from rough smooths competes too, as soon as σ is fixed.
        """
        levels, restarts = tuple(problem.tau.tolist()), []
        kept = self._ascents.get(levels)
        if kept is not None and kept.bound.problem is problem and tolerance >= kept.tolerance:
            return kept
        if kept is None:
            kept = VariationalFit(problem)
        else:
            if problem.scale is not None and (problem.scale < _NARROWER * kept.scale).any():
                restarts.append(VariationalFit(problem, structure=kept.bound.structure))
            kept.restate(problem)
        if problem.scale is not None and levels not in self._roughened and problem.penalties:
            restarts.append(VariationalFit(problem, structure=kept.bound.structure, roughness=_ROUGHNESS))
            self._roughened.add(levels)
        for ascent in (kept, *restarts):
            ascent.solve(tolerance)
        self._ascents[levels] = max((kept, *restarts), key=lambda ascent: ascent.point.value)
        return self._ascents[levels]

    def fork(self) -> "Approximation":
        """A copy that can turn to other problems, and leave this one where it is."""
        other = Approximation()
        other._ascents = {levels: copy.copy(ascent) for levels, ascent in self._ascents.items()}
        other._roughened = set(self._roughened)
        return other

    def lower_bound(self) -> Floats:
        """The bound at each iteration of the last ascents. A part that has finished keeps its last value."""
        ascents = self._ascents.values()
        length = max(len(ascent.values) for ascent in ascents)
        padded = [ascent.values + ascent.values[-1:] * (length - len(ascent.values)) for ascent in ascents]
        return np.sum(padded, axis=0) + sum(ascent.bound.constant() for ascent in ascents)
