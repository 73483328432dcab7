"""Sample the empirical-likelihood posterior of Yang and He without tuning.

The chains find the likelihood's support, learn their proposals in rounds of warm-up, and are then
thinned as heavily as warm-up showed to be needed. Proposals change only between stretches of a run.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bqreg.design import Floats
from bqreg.families.empirical.sampling.chain import Trace
from bqreg.families.empirical.sampling.ensemble import Ensemble
from bqreg.families.empirical.sampling.target import MomentProblem
from bqreg.laplace.calibration.density import sparsity
from bqreg.numerics.chains import WARM_UP, Run
from bqreg.numerics.convergence import DEFAULT_TOTAL, FEWEST_DRAWS, thin_until_converged
from bqreg.numerics.densities import StudentRows, student_precision
from bqreg.numerics.diagnostics import diagnose
from bqreg.numerics.matrices import lower_factor

# From draws of theta (chains, draws, m) to those of the parameters whose mixing matters.
Reported = Callable[[Floats], Floats]

# Effective draws per kept draw.
_WARMUP_RATE = 0.3  # what warm-up aims at
_CHEAP_RATE = 0.28  # what ends a run that has been cheap
_COSTLY_RATE = 0.11  # and one that has not
# Work for one kept draw, in the nanoseconds of `Ensemble.costs`.
_COSTLY_WORK = 5e6  # over all runs so far
_MAX_WORK = 7e6  # in any one run
# The factors by which thinning may grow, which are modest because the proposals improve between runs too.
_GROWTH = np.linspace(1.4, 2.5, 12).tolist()
_MAX_ROUNDS = 10
_ARCHIVE = 4000


class NoSupport(Exception):
    """No point with a likelihood above zero was found."""


@dataclass(frozen=True, eq=False)
class Sample:
    """Draws `theta` (chains, draws, m) with their `log_ratio`, and the highest point that was found.

    `mixed` is whether the chains passed the tests of convergence.
    """

    theta: Floats
    log_ratio: Floats
    mode: Floats
    mode_log_ratio: float
    mixed: bool


def sample(problem: MomentProblem, start: Floats, run: Run, reported: Reported) -> Sample:
    """Draw from the posterior, given a rough estimate `start`; raise `NoSupport` if there is none."""
    ensemble = Ensemble(problem, start, _initial_factor(problem, start), run)
    _find_support(ensemble)
    thin, archive = _warm_up(ensemble, reported)
    trace, work = Trace.empty((0,), len(start)), 0.0

    def attempt(longer: int) -> Floats:
        nonlocal thin, archive, trace, work
        if trace.u.size:
            # The usual cause of a failure is a mode that warm-up missed, so that run becomes more warm-up.
            effective = _effective_draws(ensemble.thetas(trace), reported)
            kept = ensemble.thetas(ensemble.rescue(trace)).reshape(-1, len(start))
            archive = np.vstack([archive[:: 1 + len(archive) // _ARCHIVE], kept])
            ensemble.learn(archive, effective)
        thin, trace = longer, ensemble.sample(run.draws, longer, "sampling")
        work += thin * ensemble.costs()[0]
        return _unless_stuck(ensemble.thetas(trace), reported)

    def min_ess() -> float:
        return (_CHEAP_RATE if work < _COSTLY_WORK else _COSTLY_RATE) * max(
            run.chains * run.draws, DEFAULT_TOTAL
        )

    max_thin = int(_MAX_WORK / ensemble.costs()[0])
    mixed = thin_until_converged(attempt, max_thin, thin, min_ess, _GROWTH) and run.draws >= FEWEST_DRAWS
    best = _climb(ensemble, trace, thin)
    theta, mode = ensemble.thetas(trace), ensemble.thetas(best)
    return Sample(
        theta=theta, log_ratio=trace.log_ratio, mode=mode, mode_log_ratio=float(best.log_ratio), mixed=mixed
    )


def _unless_stuck(theta: Floats, reported: Reported) -> Floats:
    """NaN if a chain never moved, since it would look like a constant, for which every draw counts."""
    return reported(theta) * (1.0 if np.ptp(theta, axis=1).any(axis=1).all() else np.nan)


def _effective_draws(theta: Floats, reported: Reported) -> float:
    return float(np.nan_to_num(diagnose(_unless_stuck(theta, reported)).ess.min(), nan=1.0))


def _initial_factor(problem: MomentProblem, start: Floats) -> Floats:
    """A square root of the large-sample covariance, were the errors' distribution the same in every row."""
    slope = (problem.instruments.T * (problem.counts * problem.emphasis)) @ problem.X
    sparsities = [_sparsity(problem, *level) for level in zip(problem.residuals(start).T, problem.tau)]
    whiten = np.linalg.inv(np.linalg.cholesky(problem.score_covariance)) / sparsities
    information = np.einsum("kl,lpm->kpm", whiten, slope @ problem.maps).reshape(-1, len(start))
    rows, centre, df = problem.prior
    prior = rows * np.sqrt(student_precision((rows @ start - centre) ** 2, df))[:, None]
    return np.asarray(np.linalg.inv(lower_factor(np.vstack([information, prior]).T)).T, float)


def _sparsity(problem: MomentProblem, residuals: Floats, tau: float) -> float:
    """1 over the density at the level, from a window that is widened until it reaches past any ties."""
    half = max(min(tau, 1 - tau) / 2, (problem.X.shape[1] + 1) / problem.counts.sum())
    rounding = 1e-9 * np.median(np.abs(residuals))
    while (found := sparsity(residuals, problem.counts, tau, half)) * half <= rounding and half <= 1:
        half *= 2
    if not found > 0:
        raise NoSupport
    return found


def _find_support(ensemble: Ensemble) -> None:
    """Put each chain at a point of its own where the likelihood is above zero.

    If draws around the start do not give any, the chains run on a likelihood whose moments need hold
    only roughly, and ever less roughly, which leads them into the convex hull.
    """
    m, chains, rng = ensemble.size, len(ensemble.states), ensemble.rng
    tries = 20 + 5 * chains
    points = rng.standard_normal((tries, m)) * rng.uniform(0.3, 1.2, (tries, 1))
    ratios = np.array([ensemble.log_ratio(point) for point in points])
    found = [points[i] for i in np.argsort(-ratios)[:chains] if ratios[i] > -np.inf]
    if len(found) == chains:
        return ensemble.place(found)

    # The soft likelihood does not fall to zero far away, so tether the chains to the start.
    prior = ensemble.prior
    tether = np.eye(m) / 3, np.zeros(m), np.full(m, np.inf)
    ensemble.prior = StudentRows(*(np.concatenate(pair) for pair in zip(prior, tether, strict=True)))
    patience = int(np.clip(2e6 / ensemble.costs()[0], 2, 10 * m))
    for softness in np.tile(np.geomspace(0.1, 1e-5, 9), 3):
        ensemble.approximate(softness)
        paths = ensemble.sample(20, patience, "finding a start").u
        for path in paths:
            found += [point for point in path[::-4] if ensemble.log_ratio(point) > -np.inf][:1]
        if len(found) >= chains:
            break
    if not found:
        raise NoSupport
    ensemble.prior = prior
    ensemble.approximate()
    ensemble.place([found[-1 - chain % len(found)] for chain in range(chains)])


def _warm_up(ensemble: Ensemble, reported: Reported) -> tuple[int, Floats]:
    """Learn the proposals in rounds; return the steps to take for each kept draw, and the points met."""
    run, m = ensemble.run, ensemble.size
    if run.warmup is None:
        lengths = [max(400, 25 * m) // run.chains + 20] * _MAX_ROUNDS
    else:
        rounds = int(np.clip(run.warmup // 100, 1, _MAX_ROUNDS))
        lengths = [run.warmup // rounds + (index < run.warmup % rounds) for index in range(rounds)]
    thin, archive = _bounded_thin(ensemble, m), np.empty((0, m))
    for index, length in enumerate(lengths):
        trace = ensemble.sample(length, thin, WARM_UP)
        if length < 20:
            break
        theta = ensemble.thetas(ensemble.rescue(trace))
        theta = theta[:, length // 4 :] if index == 0 else theta
        points, effective = theta.reshape(-1, m), _effective_draws(theta, reported)
        archive = np.vstack([archive, points]) if index > 1 else points
        ensemble.learn(archive, effective)
        rate = effective / len(points)
        thin = _bounded_thin(ensemble, thin * np.clip(_WARMUP_RATE / rate, 0.7, 1.7))
        if run.warmup is None and index >= 1 and rate > 0.75 * _WARMUP_RATE and len(theta) == run.chains:
            break
    return thin, archive


def _bounded_thin(ensemble: Ensemble, thin: float) -> int:
    """Cap `thin` by the cost of its steps, yet take enough that the exact ratio is not most of the work."""
    step_cost, exact_cost = ensemble.costs()
    least = min(exact_cost / step_cost / 2, 4 * ensemble.size)
    return int(np.ceil(max(min(thin, _COSTLY_WORK / 2 / step_cost), least)))


def _climb(ensemble: Ensemble, trace: Trace, thin: int) -> Trace:
    """Anneal from the highest points of the `trace`, and return the highest point met.

    A short run has met fewer high points, so it anneals for longer.
    """

    def highest(*traces: Trace) -> Trace:
        """The highest distinct points, one for each chain."""
        points = Trace._make(map(np.concatenate, zip(*map(Trace.flat, traces), strict=True)))
        points = points.select(np.unique(points.u, axis=0, return_index=True)[1])
        return points.select(np.resize(np.argsort(-points.log_posterior), len(ensemble.states)))

    best, length = highest(trace), max(15, 120 - ensemble.run.draws // 8)
    ensemble.moves.shares[:] = 1 / len(ensemble.moves.shares)
    for power in (3.0, 6.0, 20.0):
        ensemble.place(best.u)
        best = highest(best, ensemble.sample(length, thin, "finding the mode", power))
    return best.select(0)
