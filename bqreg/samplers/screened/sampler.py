"""Hamiltonian Monte Carlo on the collapsed posterior of a linear problem, using only screened rows.

σ is integrated out, and drawn afterwards from its inverse gamma given the loss. Inside a trajectory
the force comes from the nearest hinges alone; the Metropolis step uses the exact loss, so the chain is exact.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bqreg import checks
from bqreg.design import Floats
from bqreg.numerics.adaptation import acceptance, draw_momentum, plan_path, shrunk_covariance, tune_step
from bqreg.numerics.chains import Run
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import add_scaled, add_transposed, copy, dot, multiply
from bqreg.numerics.densities import StudentRows, log_prior
from bqreg.samplers.problem import Draws, Problem
from bqreg.samplers.screened.centre import Rows, approximate
from bqreg.samplers.screened.hinges import BLOCK, Hinges, hinge_sum, screen

_ACCEPTANCE = 0.87
_LONGEST_STEP = 1.65
_FORCE_REACH = 3.5  # a hinge this many standard deviations away is seldom active
_WARMUP = 60
_MAX_ROUNDS = 4
_MAX_THIN = 12
_MAX_PARAMETERS = 2000  # beyond this the dense metric costs more than a sparse Gibbs sweep


class _Target(NamedTuple):
    """All but the loss, in the coordinates u."""

    scale: Floats  # (K,) σ, or 0 where it is integrated out
    shape: Floats  # (K,) of σ's inverse gamma
    rate: float
    precision: Floats  # (M, M) of the normal prior rows
    pull: Floats  # (M,) the gradient of their log density at u = 0
    heavy: StudentRows  # the other prior rows
    reach: float  # of the hinges that make up the force


class _Point(NamedTuple):
    u: Floats
    force: Floats  # the rough gradient of the log posterior
    losses: Floats  # (K,)


class _Chain(NamedTuple):
    point: _Point
    energy: Floats  # (1,)
    log_steps: Floats  # (2,) the present one and its running mean
    escaped: NDArray[np.bool_]  # (1,) whether it has moved beyond the table, which voids its draws
    kept: Floats  # (draws, M)
    kept_losses: Floats  # (draws, K)


class _Work(NamedTuple):
    v: Floats
    slope: Floats
    rows: Floats
    rough_v: NDArray[np.float32]
    rough_rows: NDArray[np.float32]


@kernel
def _new_work(d: int) -> _Work:
    rough_v, rough_rows = np.empty(d, np.float32), np.empty(BLOCK, np.float32)
    return _Work(np.empty(d), np.empty(d), np.empty(BLOCK), rough_v, rough_rows)


@kernel
def _energy(hinges: Hinges, target: _Target, point: _Point, reach: float, work: _Work) -> tuple[float, bool]:
    """Minus the log posterior at `point`, and whether the table held every hinge needed for it.

    With `reach` = 0 the value and the point's losses are exact, and its force is meaningless. Otherwise
    only the force is meant, and is rough, from the hinges within `reach`.
    """
    u, force, losses = point
    v, slope, rows, rough_v, rough_rows = work
    copy(target.pull, force)
    add_transposed(-1.0, target.precision, u, force)
    energy, within = -(dot(u, force) + dot(u, target.pull)) / 2, True
    if len(target.heavy.df):
        energy -= log_prior(target.heavy, u, force)
    for k in range(len(losses)):
        multiply(hinges.projection[k], u, v)
        copy(v, rough_v)
        copy(hinges.slope[k], slope)
        rise, norm = dot(slope, v), math.sqrt(dot(v, v))
        within = within and norm <= hinges.radius[k]
        first, stop = hinges.first[k], hinges.first[k + 1]
        if reach > 0:
            rise += hinge_sum(hinges.rough, first, stop, rough_v, min(norm, reach), slope, rough_rows)
        else:
            rise += hinge_sum(hinges.exact, first, stop, v, norm, None, rows)
        rise = max(rise, -hinges.loss[k])
        losses[k] = hinges.loss[k] + rise
        is_fixed = target.scale[k] > 0
        if reach > 0:
            weight = 1 / target.scale[k] if is_fixed else target.shape[k] / (losses[k] + target.rate)
            add_transposed(-weight, hinges.projection[k], slope, force)
        elif is_fixed:
            energy += rise / target.scale[k]
        else:
            energy += target.shape[k] * math.log1p(rise / (hinges.loss[k] + target.rate))
    return energy, within


@kernel
def _iterate(
    hinges: Hinges,
    target: _Target,
    chain: _Chain,
    rng: np.random.Generator,
    adapt: bool,
    thin: int,
    start: int,
    stop: int,
) -> None:
    """Run iterations `start:stop` of one chain."""
    n_levels, d, size = hinges.projection.shape
    here, end = chain.point, _Point(np.empty(size), np.empty(size), np.empty(n_levels))
    momentum, spare, work = np.empty(size), np.empty(size), _new_work(d)
    for iteration in range(start, stop):
        if chain.escaped[0]:
            return
        step, steps = plan_path(rng, math.exp(chain.log_steps[0]))
        total = chain.energy[0] + draw_momentum(rng, momentum)
        copy(here.u, end.u)
        copy(here.force, end.force)
        for _ in range(steps):
            add_scaled(step / 2, end.force, momentum)
            add_scaled(step, momentum, end.u)
            _energy(hinges, target, end, target.reach, work)
            add_scaled(step / 2, end.force, momentum)
        end_energy, within = _energy(hinges, target, _Point(end.u, spare, end.losses), 0.0, work)
        chance = acceptance(total, end_energy, momentum)
        # Missing hinges can only lower the energy, so a rejection beyond the table is still exact.
        if rng.random() < chance:
            chain.energy[0], chain.escaped[0] = end_energy, not within
            for field in range(len(end)):
                copy(end[field], here[field])
        if adapt:
            tune_step(chain.log_steps, chance - _ACCEPTANCE, iteration, _LONGEST_STEP)
        copy(here.u, chain.kept[iteration // thin])
        copy(here.losses, chain.kept_losses[iteration // thin])


class ScreenedSampler:
    """Chains for a linear problem, warmed up on construction."""

    name = "screened"
    _target: _Target

    @staticmethod
    def supports(problem: Problem) -> bool:
        return problem.is_linear and problem.n_free <= _MAX_PARAMETERS

    @staticmethod
    def max_thin(problem: Problem, run: Run) -> int:
        return _MAX_THIN

    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem, self._run, self._stage = problem, run, 0
        self._rows = Rows(problem)
        self._radius = 1.5 * math.sqrt(problem.X.shape[2]) + 8
        self._gaussian = approximate(self._rows)
        self._log_step, self._reach = math.log(0.7), math.inf
        self._tabulate()
        self._points = 1.3 * run.generator().standard_normal((run.chains, problem.n_free))
        self._warm_up(_WARMUP if run.warmup is None else run.warmup)

    def fill(self, draws: Draws, first: int, thin: int) -> None:
        """Continue each chain, keeping every `thin`-th state in `draws` from position `first` on."""
        points, losses = self._advance(draws.theta.shape[1] - first, thin, adapt=False)
        draws.theta[:, first:] = self._gaussian.at(points)
        if self._problem.scale is None:
            gamma = self._next_run().generator().standard_gamma(self._target.shape, losses.shape)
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
        # Small steps mean sharp walls, and a force that misses one would have most paths rejected.
        self._reach = _FORCE_REACH * (1 if self._log_step > math.log(0.15) else 2)
        self._target = self._target._replace(reach=self._reach)

    def _advance(self, count: int, thin: int, adapt: bool) -> tuple[Floats, Floats]:
        """Return `count` points and losses per chain, starting again on a wider table if one leaves it."""
        run = self._next_run()
        kept = np.empty((run.chains, count, self._problem.n_free))
        losses = np.empty((run.chains, count, len(self._problem.tau)))
        while True:
            points, escaped = self._points.copy(), np.zeros((run.chains, 1), bool)
            log_steps = np.full((run.chains, 2), self._log_step)
            starts = list(map(_Point, points, np.empty_like(points), np.empty_like(losses[:, 0])))
            chains = map(_Chain, starts, self._energies(starts), log_steps, escaped, kept, losses)
            calls = [
                functools.partial(_iterate, self._hinges, self._target, chain, rng, adapt, thin)
                for chain, rng in zip(chains, run.generators(), strict=True)
            ]
            run.advance(calls, count * thin, "warm-up" if adapt else "sampling")
            if not escaped.any():
                self._points, self._log_step = points, float(np.median(log_steps[:, 1]))
                return kept, losses
            self._radius *= 3
            self._tabulate()

    def _energies(self, points: list[_Point]) -> Floats:
        """Fill in each point's exact losses and rough force, and return the energies, (chains, 1)."""
        work, energies = _new_work(self._hinges.projection.shape[1]), np.empty((len(points), 1))
        for point, energy in zip(points, energies, strict=True):
            _energy(self._hinges, self._target, point, self._target.reach, work)
            spared = _Point(point.u, np.empty_like(point.u), point.losses)
            energy[0] = _energy(self._hinges, self._target, spared, 0.0, work)[0]
        return energies

    def _next_run(self) -> Run:
        self._stage += 1
        return self._run.branch(self._stage)

    def _tabulate(self) -> None:
        problem, gaussian = self._problem, self._gaussian
        self._hinges = screen(self._rows, gaussian, self._radius)
        prior = problem.prior.dense().in_coordinates(gaussian.mean, gaussian.factor)
        pull, precision = prior.select(np.isinf(prior.df)).quadratic(np.zeros(problem.n_free))
        scale = np.zeros(len(problem.tau)) if problem.scale is None else np.array(problem.scale, dtype=float)
        heavy, rate = prior.select(np.isfinite(prior.df)), float(problem.scale_prior[1])
        self._target = _Target(scale, problem.scale_shape, rate, precision, pull, heavy, self._reach)
