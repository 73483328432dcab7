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
from bqreg.numerics.chains import Run
from bqreg.numerics.compiler import kernel
from bqreg.samplers.problem import Draws, Problem
from bqreg.samplers.screened.centre import Gaussian, Rows, approximate
from bqreg.samplers.screened.hinges import BLOCK, Hinges, hinge_sum, screen

# A quarter period of the standard normal, π/2, makes successive draws independent. A little more helps
# the mean at almost no cost to the tails.
_PATH = 1.9
_MAX_STEPS = 400
_ACCEPTANCE = 0.87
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
    pull: Floats  # (M,) their gradient at u = 0
    t_rows: Floats  # (r, M)
    t_centre: Floats
    t_df: Floats


class _Work(NamedTuple):
    v: Floats
    slope: Floats
    rows: Floats
    rough_v: NDArray[np.float32]
    rough_rows: NDArray[np.float32]


@kernel
def _energy(
    hinges: Hinges, target: _Target, u: Floats, reach: float, gradient: Floats, losses: Floats, work: _Work
) -> tuple[float, bool]:
    """Minus the log posterior at u, and whether the table held every hinge needed for it.

    With `reach` = 0 the value is exact and `gradient` is meaningless. Otherwise both are rough, from the
    hinges within `reach`.
    """
    size, d = len(u), hinges.projection.shape[1]
    v, slope, rows, rough_v, rough_rows = work
    energy, within = 0.0, True
    for a in range(size):
        total = 0.0
        for b in range(size):
            total += target.precision[a, b] * u[b]
        gradient[a] = total + target.pull[a]
        energy += u[a] * (total / 2 + target.pull[a])
    for row in range(len(target.t_df)):
        z, df = -target.t_centre[row], target.t_df[row]
        for a in range(size):
            z += target.t_rows[row, a] * u[a]
        energy += (df + 1) / 2 * math.log1p(z * z / df)
        for a in range(size):
            gradient[a] += (df + 1) * z / (df + z * z) * target.t_rows[row, a]
    for k in range(len(losses)):
        norm = rise = 0.0
        for j in range(d):
            total = 0.0
            for a in range(size):
                total += hinges.projection[k, j, a] * u[a]
            v[j] = rough_v[j] = total
            slope[j] = hinges.slope[k, j]
            rise += slope[j] * total
            norm += total * total
        norm = math.sqrt(norm)
        within = within and norm <= hinges.radius[k]
        first, stop = hinges.first[k], hinges.first[k + 1]
        if reach > 0:
            rise += hinge_sum(hinges.rough, first, stop, rough_v, min(norm, reach), slope, rough_rows)
        else:
            rise += hinge_sum(hinges.exact, first, stop, v, norm, None, rows)
        rise = max(rise, -hinges.loss[k])
        losses[k] = hinges.loss[k] + rise
        if target.scale[k] > 0:
            weight = 1 / target.scale[k]
            energy += rise * weight
        else:
            weight = target.shape[k] / (losses[k] + target.rate)
            energy += target.shape[k] * math.log1p(rise / (hinges.loss[k] + target.rate))
        for j in range(d):
            for a in range(size):
                gradient[a] += weight * slope[j] * hinges.projection[k, j, a]
    return energy, within


@kernel
def _iterate(
    hinges: Hinges,
    target: _Target,
    rng: np.random.Generator,
    u: Floats,
    tuning: Floats,
    adapt: bool,
    reach: float,
    thin: int,
    kept: Floats,
    kept_losses: Floats,
    start: int,
    stop: int,
) -> None:
    """Run iterations `start:stop` of one chain.

    `tuning` holds the log step size, its running mean, and a flag that is raised when the chain
    moves beyond the table, after which its draws are void.
    """
    size, n_levels = len(u), kept_losses.shape[1]
    d = hinges.projection.shape[1]
    work = _Work(
        np.empty(d), np.empty(d), np.empty(BLOCK), np.empty(d, np.float32), np.empty(BLOCK, np.float32)
    )
    point, momentum, force, first_force = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    losses, new_losses, spare = np.empty(n_levels), np.empty(n_levels), np.empty(size)
    _energy(hinges, target, u, reach, first_force, losses, work)
    energy, _ = _energy(hinges, target, u, 0.0, spare, losses, work)
    for iteration in range(start, stop):
        if tuning[2] > 0:
            return
        path = _PATH * (0.6 + 0.8 * rng.random())
        steps = int(path / math.exp(tuning[0])) + 1
        step = path / steps if steps <= _MAX_STEPS else math.exp(tuning[0])
        before = energy
        for a in range(size):
            point[a], momentum[a], force[a] = u[a], rng.standard_normal(), first_force[a]
            before += momentum[a] ** 2 / 2
        for _ in range(min(steps, _MAX_STEPS)):
            for a in range(size):
                momentum[a] -= step / 2 * force[a]
                point[a] += step * momentum[a]
            _energy(hinges, target, point, reach, force, new_losses, work)
            for a in range(size):
                momentum[a] -= step / 2 * force[a]
        new_energy, within = _energy(hinges, target, point, 0.0, spare, new_losses, work)
        after = new_energy
        for a in range(size):
            after += momentum[a] ** 2 / 2
        chance = math.exp(min(before - after, 0.0)) if after < math.inf else 0.0
        # Missing hinges can only lower the energy, so a rejection beyond the table is still exact.
        if rng.random() < chance:
            tuning[2] = 0.0 if within else 1.0
            energy = new_energy
            for a in range(size):
                u[a], first_force[a] = point[a], force[a]
            for k in range(n_levels):
                losses[k] = new_losses[k]
        if adapt:
            tuning[0] += 3 * (chance - _ACCEPTANCE) / (iteration + 5) ** 0.6
            tuning[0] = min(max(tuning[0], -12.0), 0.5)
            tuning[1] += (tuning[0] - tuning[1]) * 3 / (iteration + 3)
        for a in range(size):
            kept[iteration // thin, a] = u[a]
        for k in range(n_levels):
            kept_losses[iteration // thin, k] = losses[k]


class ScreenedSampler:
    """Chains for a linear problem, warmed up on construction."""

    name = "screened"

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
        self._tabulate()
        self._points = 1.3 * run.generator().standard_normal((run.chains, problem.n_free))
        self._log_step, self._reach = math.log(0.7), math.inf
        self._warm_up(_WARMUP if run.warmup is None else run.warmup)

    def fill(self, draws: Draws, first: int, thin: int) -> None:
        """Continue each chain, keeping every `thin`-th state in `draws` from position `first` on."""
        points, losses = self._advance(draws.theta.shape[1] - first, thin, adapt=False)
        draws.theta[:, first:] = self._gaussian.mean + points @ self._gaussian.factor.T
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
            spread = np.atleast_2d(np.cov(points.T))
            root = np.linalg.cholesky(
                trust * spread + (1 - trust) * np.diag(np.maximum(variance, 0.1)) + 1e-3 * np.eye(size)
            )
            old = self._gaussian
            self._gaussian = Gaussian(old.mean + old.factor @ mean, old.factor @ root)
            self._points = np.ascontiguousarray(np.linalg.solve(root, (self._points - mean).T).T)
            self._tabulate()
            iterations += iterations // 2
        # Small steps mean sharp walls, and a force that misses one would have most paths rejected.
        self._reach = _FORCE_REACH * (1 if self._log_step > math.log(0.15) else 2)

    def _advance(self, count: int, thin: int, adapt: bool) -> tuple[Floats, Floats]:
        """Return `count` points and losses per chain, starting again on a wider table if one leaves it."""
        run = self._next_run()
        kept = np.empty((run.chains, count, self._problem.n_free))
        losses = np.empty((run.chains, count, len(self._problem.tau)))
        while True:
            points = self._points.copy()
            tuning = np.tile([self._log_step, self._log_step, 0.0], (run.chains, 1))
            fixed = (self._hinges, self._target)
            chains = [
                functools.partial(
                    _iterate, *fixed, rng, points[c], tuning[c], adapt, self._reach, thin, kept[c], losses[c]
                )
                for c, rng in enumerate(run.generators())
            ]
            run.advance(chains, count * thin, "warm-up" if adapt else "sampling")
            if not tuning[:, 2].any():
                self._points, self._log_step = points, float(np.median(tuning[:, 1]))
                return kept, losses
            self._radius *= 3
            self._tabulate()

    def _next_run(self) -> Run:
        self._stage += 1
        return self._run.branch(self._stage)

    def _tabulate(self) -> None:
        problem, gaussian = self._problem, self._gaussian
        self._hinges = screen(self._rows, gaussian, self._radius)
        prior, n_levels = problem.prior, len(problem.tau)
        rows, centre = prior.rows @ gaussian.factor, prior.centre - prior.rows @ gaussian.mean
        normal = np.isinf(prior.df)
        self._target = _Target(
            np.zeros(n_levels) if problem.scale is None else np.array(problem.scale, dtype=float),
            problem.scale_prior[0] + np.resize(problem.weights.sum(axis=1), n_levels),
            float(problem.scale_prior[1]),
            rows[normal].T @ rows[normal],
            -centre[normal] @ rows[normal],
            np.ascontiguousarray(rows[~normal]),
            centre[~normal],
            prior.df[~normal],
        )
