"""Effective draws per second of the empirical-likelihood sampler, against random-walk Metropolis in NumPy.

The random walk is given every advantage: it starts in the posterior, is handed the posterior covariance,
has its step size tuned off the clock, and warm-starts its Newton solver. bqreg is timed from DataFrame to
result. Both use one thread.
"""

import argparse
import time

import numpy as np
import pandas as pd

import bqreg
from benchmarks.helpers.tables import print_table
from benchmarks.helpers.timing import Timed, median_time
from bqreg.numerics.blas import single_threaded_blas

TAU = np.array([0.25, 0.5, 0.75])


def newton(moments, multiplier):
    """Return log R and the multiplier, for `moments` (moments, rows)."""
    tilts = 1 + multiplier @ moments
    if tilts.min() <= 0:
        multiplier, tilts = np.zeros_like(multiplier), np.ones_like(tilts)
    for _ in range(50):
        tilted = moments / tilts
        gradient = tilted.sum(axis=1)
        step = np.linalg.solve(tilted @ tilted.T, gradient)
        if gradient @ step < 1e-7:
            return -np.log(tilts).sum() - gradient @ step / 2, multiplier
        change = step @ moments
        length = 1 / max(1, -1.2 * (change / tilts).min())
        multiplier, tilts = multiplier + length * step, tilts + length * change
    return -np.inf, multiplier


def random_walk(X, y, start, root, steps, rng):
    """Draws (steps, levels × terms) under independent N(0, 100²) priors, with `X` (terms, rows)."""
    draws, point, height, multiplier = np.empty((steps, len(start))), start, -np.inf, np.zeros(len(start))
    for step in range(steps):
        proposal = point + root @ rng.standard_normal(len(start))
        scores = TAU[:, None] - (y < proposal.reshape(len(TAU), -1) @ X)
        ratio, solved = newton((scores[:, None, :] * X).reshape(len(start), -1), multiplier)
        proposed = ratio - proposal @ proposal / 2e4
        if proposed > height - rng.standard_exponential():
            point, height, multiplier = proposal, proposed, solved
        draws[step] = point
    return draws


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5000)
    parser.add_argument("--steps", type=int, default=60_000, help="steps of the random walk")
    arguments = parser.parse_args()
    rng = np.random.default_rng(0)
    X = np.vstack([np.ones(arguments.rows), rng.normal(size=(2, arguments.rows))])
    y = X.sum(axis=0) + rng.normal(size=arguments.rows)
    data = pd.DataFrame({"x1": X[1], "x2": X[2], "y": y})

    def fit():
        prior = bqreg.priors.Normal([0, 0, 0], 100)
        model = bqreg.quantreg("y ~ x1 + x2", data, TAU, likelihood="empirical", prior=prior)
        return model.fit(seed=0, n_jobs=1, progress=False)

    result, seconds = median_time(fit)
    draws = result.posterior.to_numpy()
    ours = Timed(draws.reshape(4, -1, draws.shape[1]), seconds)
    root = np.linalg.cholesky(np.cov(draws.T)) / np.sqrt(draws.shape[1])

    def mean_squared_jump(size):
        jumps = np.diff(random_walk(X, y, draws[0], size * root, arguments.steps // 20, rng), axis=0)
        return np.mean(np.linalg.solve(root, jumps.T) ** 2)

    with single_threaded_blas():
        size = max((1.6, 2.0, 2.38, 2.8), key=mean_squared_jump)
        began = time.perf_counter()
        walk = Timed(
            random_walk(X, y, draws[0], size * root, arguments.steps, rng)[None], time.perf_counter() - began
        )
    rows = [
        {
            "sampler": name,
            "seconds": timed.seconds,
            "ESS": timed.ess,
            "ESS per second": timed.ess_per_second,
            "ratio": timed.ess_per_second / walk.ess_per_second,
        }
        for name, timed in (("bqreg", ours), (f"random walk, step {size}", walk))
    ]
    print_table(rows, f"Empirical likelihood, {arguments.rows:,} rows, 3 columns, 3 levels")
    gap = np.abs(walk.draws[0].mean(axis=0) - draws.mean(axis=0)) / draws.std(axis=0)
    print(f"The two samplers' means differ by at most {gap.max():.2f} posterior standard deviations.")


if __name__ == "__main__":
    main()
