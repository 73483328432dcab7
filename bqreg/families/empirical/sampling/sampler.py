"""Sample the empirical-likelihood posterior of Yang and He without tuning.

The chains find the likelihood's support, learn their proposals in rounds of warm-up, and are then
thinned as heavily as warm-up showed to be needed. Proposals change only between stretches of a run.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bqreg.design import Floats
from bqreg.families.empirical.sampling.chain import Prior
from bqreg.families.empirical.sampling.ensemble import Ensemble
from bqreg.families.empirical.sampling.target import Problem
from bqreg.numerics.chains import Run

# From draws (chains, draws, m) to the smallest effective sample size and the largest R-hat.
Judge = Callable[[Floats], tuple[float, float]]

# Effective draws per kept draw: the aim, the least that ends a run, and the least once it has grown dear.
_AIM, _ENOUGH, _BARELY = 0.3, 0.28, 0.11
# Work for one kept draw, in the nanoseconds of `Ensemble.costs`, that is dear, and that is the most.
_DEAR, _MOST = 5e6, 1.5e7
_MAX_ROUNDS = 10
_ARCHIVE = 4000


class NoSupport(Exception):
    """No point with a likelihood above zero was found."""


@dataclass(frozen=True, eq=False)
class Sample:
    """Draws `theta` (chains, draws, m) with their `log_ratio`, and the highest point that was found.

    `thin` is the number of steps taken for each kept draw, and `mixed` whether that proved enough.
    """

    theta: Floats
    log_ratio: Floats
    mode: Floats
    mode_log_ratio: float
    thin: int
    mixed: bool


def sample(problem: Problem, start: Floats, run: Run, judge: Judge) -> Sample:
    """Draw from the posterior, given a rough estimate `start`; raise `NoSupport` if there is none."""
    ensemble = Ensemble(problem, start, _rough_factor(problem, start), run)
    _find_support(ensemble)
    thin, archive = _warm_up(ensemble, judge)
    spent, mixed = 0.0, False
    while True:
        record = ensemble.sample(run.draws, thin, "sampling")
        theta = ensemble.thetas(record)
        points = theta.reshape(-1, len(start))
        if run.draws < 100:  # Too few draws to tell slow mixing from noise.
            break
        effective, r_hat = judge(theta)
        step_cost = ensemble.costs()[0]
        spent += thin * step_cost
        needed = (_ENOUGH if spent < _DEAR else _BARELY) * len(points)
        mixed = effective >= needed and r_hat <= 1 + 0.009 * max(1, 1000 / run.draws)
        longer = int(np.ceil(thin * np.clip(1.2 * needed / effective, 1.4, 2.5)))
        if mixed or spent + longer * step_cost > _MOST:
            break
        # The usual cause is an island that warm-up missed, so this run becomes more warm-up.
        kept = ensemble.thetas(ensemble.rescue(record)).reshape(-1, len(start))
        thin, archive = longer, np.vstack([archive[:: 1 + len(archive) // _ARCHIVE], kept])
        ensemble.learn(archive, effective)

    best = _climb(ensemble, record.reshape(len(points), -1), thin)
    return Sample(theta, record[..., -2].copy(), ensemble.thetas(best), float(best[-2]), thin, mixed)


def _rough_factor(problem: Problem, start: Floats) -> Floats:
    """A square root of the large-sample covariance, were the errors' law the same in every row."""
    tau, counts = problem.tau, problem.counts
    total, residuals = counts.sum(), problem.residuals(start)
    slope = (problem.instruments.T * (counts * problem.emphasis)) @ problem.X
    sparsity = np.empty(len(tau))
    for k, level in enumerate(tau):
        order = np.argsort(residuals[:, k])
        ordered, below = residuals[order, k], np.cumsum(counts[order]) / total
        width = max(min(level, 1 - level) * 0.5, (problem.X.shape[1] + 1) / total)
        while True:
            limits = np.clip([level - width, level + width], 0, 1)
            low, high = ordered[np.minimum(np.searchsorted(below, limits), len(below) - 1)]
            if high - low > 1e-9 * np.median(np.abs(ordered)) or width > 1:
                break
            width *= 2
        if not high > low:
            raise NoSupport
        sparsity[k] = (high - low) / np.diff(limits)[0]
    whiten = np.linalg.inv(np.linalg.cholesky(problem.score_covariance)) / sparsity
    information = np.einsum("kl,lpm->kpm", whiten, slope @ problem.maps).reshape(-1, len(start))
    # A Student-t prior far from the data loses its hold.
    distance = problem.prior_rows @ start - problem.prior_centre
    prior = problem.prior_rows / np.sqrt(1 + distance**2 / problem.prior_df)[:, None]
    triangle = np.linalg.qr(np.vstack([information, prior]), mode="r")
    return np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])


def _find_support(ensemble: Ensemble) -> None:
    """Put each chain at a point of its own where the likelihood is above zero.

    If draws around the start do not give any, the chains run on a likelihood whose moments need hold
    only roughly, and ever less roughly, which leads them into the convex hull.
    """
    m, chains, rng = len(ensemble.centre), len(ensemble.states), ensemble.rng
    tries = 20 + 5 * chains
    points = rng.standard_normal((tries, m)) * rng.uniform(0.3, 1.2, (tries, 1))
    ratios = np.array([ensemble.log_ratio(point) for point in points])
    found = [points[i] for i in np.argsort(-ratios)[:chains] if ratios[i] > -np.inf]
    if len(found) == chains:
        return ensemble.place(found)

    # The soft likelihood does not fall to zero far away, so tether the chains to the start.
    prior = ensemble.prior
    tether = np.eye(m) / 3, np.zeros(m), np.full(m, np.inf)
    ensemble.prior = Prior(*(np.concatenate(pair) for pair in zip(prior, tether, strict=True)))
    patience = int(np.clip(2e6 / ensemble.costs()[0], 2, 10 * m))
    for softness in np.tile(np.geomspace(0.1, 1e-5, 9), 3):
        ensemble.approximate(softness)
        paths = ensemble.sample(20, patience, "finding a start")[..., :-2]
        for path in paths:
            found += [point for point in path[::-4] if ensemble.log_ratio(point) > -np.inf][:1]
        if len(found) >= chains:
            break
    if not found:
        raise NoSupport
    ensemble.prior = prior
    ensemble.approximate()
    ensemble.place([found[-1 - chain % len(found)] for chain in range(chains)])


def _warm_up(ensemble: Ensemble, judge: Judge) -> tuple[int, Floats]:
    """Learn the proposals in rounds; return the steps to take for each kept draw, and the points met."""
    run, m = ensemble.run, len(ensemble.centre)
    if run.warmup is None:
        lengths = [max(400, 25 * m) // run.chains + 20] * _MAX_ROUNDS
    else:
        rounds = int(np.clip(run.warmup // 100, 1, _MAX_ROUNDS))
        lengths = [run.warmup // rounds + (index < run.warmup % rounds) for index in range(rounds)]
    thin, archive = _affordable(ensemble, m), np.empty((0, m))
    for index, length in enumerate(lengths):
        record = ensemble.sample(length, thin, "warm-up")
        if length < 20:
            break
        theta = ensemble.thetas(ensemble.rescue(record))
        theta = theta[:, length // 4 :] if index == 0 else theta
        points, effective = theta.reshape(-1, m), judge(theta)[0]
        archive = np.vstack([archive, points]) if index > 1 else points
        ensemble.learn(archive, effective)
        rate = effective / len(points)
        thin = _affordable(ensemble, thin * np.clip(_AIM / rate, 0.7, 1.7))
        if run.warmup is None and index >= 1 and rate > 0.75 * _AIM and len(theta) == run.chains:
            break
    return thin, archive


def _affordable(ensemble: Ensemble, thin: float) -> int:
    """Hold `thin` under what is dear, but high enough to get the worth of each exact ratio."""
    step_cost, exact_cost = ensemble.costs()
    least = min(exact_cost / step_cost / 2, 4 * len(ensemble.centre))
    return int(np.ceil(max(min(thin, _DEAR / 2 / step_cost), least)))


def _climb(ensemble: Ensemble, record: Floats, thin: int) -> Floats:
    """Anneal from the highest lines of `record`, and return the highest line met."""
    lines = record[np.argsort(-record[:, -2:].sum(axis=1))[: len(ensemble.states)]]
    ensemble.place(lines[:, :-2])
    ensemble.moves.shares[:] = 1 / len(ensemble.moves.shares)
    for power in (2.0, 5.0, 20.0):
        lines = np.vstack([lines, *ensemble.sample(15, thin, "finding the mode", power)])
    return lines[np.argmax(lines[:, -2:].sum(axis=1))]
