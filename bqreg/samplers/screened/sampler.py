"""Exact draws for a linear problem, from the few rows near its fit.

σ is integrated out, and drawn afterwards from its inverse gamma given the loss.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bqreg import checks
from bqreg.design import Floats
from bqreg.numerics.adaptation import Gaussian, shrunk_covariance
from bqreg.numerics.chains import WARM_UP, Run
from bqreg.numerics.order_statistics import median
from bqreg.samplers.problem import Draws, Problem
from bqreg.samplers.screened.centre import approximate
from bqreg.samplers.screened.loss import screen
from bqreg.samplers.screened.paths import Chains, Stage, Target, Workspace, draw_noise, iterate

_FORCE_RADIUS = 2.75  # the fit seldom crosses a row that is this many standard deviations away
_WARMUP = 60
_MAX_ROUNDS = 4
_MAX_THIN = 12
_MAX_PARAMETERS = 2000  # beyond this the dense metric costs more than a sparse Gibbs sweep


class ScreenedSampler:
    """Chains for a linear problem, warmed up on construction from a Gaussian `start`."""

    name = "screened"
    _target: Target

    @staticmethod
    def supports(problem: Problem) -> bool:
        return problem.is_linear and problem.n_free <= _MAX_PARAMETERS

    @staticmethod
    def max_thin(problem: Problem, run: Run) -> int:
        return _MAX_THIN

    def __init__(self, problem: Problem, run: Run, start: Gaussian | None = None) -> None:
        self._problem, self._run = problem, run
        self._rng, self._generators = run.generator(), run.generators()
        self._radius = 1.5 * math.sqrt(problem.X.shape[2]) + 8
        self._gaussian = approximate(problem) if start is None else start
        self._log_step, self._force_radius = math.log(1.5), 2 * _FORCE_RADIUS
        self._tabulate()
        self._points = 1.3 * self._rng.standard_normal((run.chains, problem.n_free))
        self._warm_up(_WARMUP if run.warmup is None else run.warmup)

    def fill(self, draws: Draws, first: int, thin: int) -> None:
        """Continue each chain, keeping every `thin`-th state in `draws` from position `first` on."""
        points, losses = self._advance(draws.theta.shape[1] - first, thin, adapt=False)
        draws.theta[:, first:] = self._gaussian.at(points)
        if self._problem.scale is None:
            gamma = self._rng.standard_gamma(self._target.shape, losses.shape)
            draws.scale[:, first:] = (losses + self._target.rate) / gamma
        else:
            draws.scale[:, first:] = self._problem.scale

    def _warm_up(self, iterations: int) -> None:
        """Tune the step size, and move the centre and metric for as long as the draws disagree with them."""
        size = self._problem.n_free
        checks.memory(
            24 * self._run.chains * iterations * size, f"A warm-up of {iterations:,}", "Shorten it."
        )
        for _ in range(_MAX_ROUNDS if iterations else 0):
            points = self._advance(iterations, 1, adapt=True)[0][:, iterations // 4 :].reshape(-1, size)
            mean, variance = points.mean(axis=0), points.var(axis=0)
            noise = 4 / math.sqrt(len(points))
            if len(points) < 50 or (np.abs(mean).max() < 0.3 + noise and variance.max() < 1.5 + 2 * noise):
                break
            trust = len(points) / (len(points) + 4 * size)
            covariance = shrunk_covariance(points, trust, np.maximum(variance, 0.1)) + 1e-3 * np.eye(size)
            positions = self._gaussian.at(self._points)
            self._gaussian = self._gaussian.refitted(mean, covariance)
            self._points = self._gaussian.whiten(positions)
            self._tabulate()
            iterations += iterations // 2
        # Small steps mean that some rows raise the loss steeply. If the force missed one of those, most
        # paths would be rejected.
        self._force_radius = _FORCE_RADIUS * (1 if self._log_step > math.log(0.15) else 2)
        self._target = self._target._replace(force_radius=self._force_radius)

    def _advance(self, count: int, thin: int, adapt: bool) -> tuple[Floats, Floats]:
        """Return `count` points and losses per chain, starting again on a wider table if one leaves it."""
        run, generators = self._run, self._generators
        kept = np.empty((run.chains, count, self._problem.n_free))
        losses = np.empty((run.chains, count, len(self._problem.tau)))
        size = -(-run.chains // run.n_jobs)
        members = [slice(first, first + size) for first in range(0, run.chains, size)]
        while True:
            batches = [Chains.at(self._points[chosen], losses.shape[2], self._log_step) for chosen in members]
            calls = [
                functools.partial(
                    self._iterate,
                    chains,
                    Workspace.empty(len(chains.u), self._target.loss),
                    Stage(kept=kept[chosen], kept_losses=losses[chosen], thin=thin, adapt=adapt),
                    generators[chosen],
                )
                for chains, chosen in zip(batches, members, strict=True)
            ]
            run.advance(calls, count * thin, WARM_UP if adapt else "sampling")
            if not any(chains.escaped.any() for chains in batches):
                self._points = np.concatenate([chains.u for chains in batches])
                self._log_step = median(
                    np.concatenate([chains.step_sizes.mean_log_step for chains in batches])
                )
                return kept, losses
            self._radius *= 3
            self._tabulate()

    def _iterate(
        self,
        chains: Chains,
        workspace: Workspace,
        stage: Stage,
        generators: list[np.random.Generator],
        start: int,
        stop: int,
    ) -> None:
        noise = draw_noise(generators, stop - start, self._problem.n_free)
        iterate(self._target, self._student_rows, chains, workspace, stage, noise, start)

    def _tabulate(self) -> None:
        problem, gaussian = self._problem, self._gaussian
        prior = problem.prior.dense().in_coordinates(gaussian.mean, gaussian.factor)
        gradient, precision = prior.select(np.isinf(prior.df)).quadratic(np.zeros(problem.n_free))
        scale = np.zeros(len(problem.tau)) if problem.scale is None else np.array(problem.scale, dtype=float)
        self._student_rows = prior.select(np.isfinite(prior.df)) if np.isfinite(prior.df).any() else None
        self._target = Target(
            loss=screen(problem, gaussian, self._radius),
            scale=scale,
            shape=problem.scale_shape,
            rate=float(problem.scale_prior[1]),
            precision=precision,
            prior_gradient=gradient,
            force_radius=self._force_radius,
        )


@dataclass
class Screened:
    """The sampler as a candidate, which starts from a Gaussian that its caller may already have."""

    start: Callable[[Problem], Gaussian]
    name: str = ScreenedSampler.name
    supports = staticmethod(ScreenedSampler.supports)
    max_thin = staticmethod(ScreenedSampler.max_thin)

    def __call__(self, problem: Problem, run: Run) -> ScreenedSampler:
        return ScreenedSampler(problem, run, self.start(problem))
