"""Variational Bayes against MCMC on the cosine model: whole calls from the DataFrame, at their defaults."""

import argparse
import functools
import time

import numpy as np
import pandas as pd

import bqreg
from benchmarks.helpers.tables import print_table
from benchmarks.helpers.timing import median_time

FORMULA = "y ~ w + s(x, basis='cosine')"


def simulate(n, rng):
    x, w = rng.random(n), rng.normal(size=n)
    return pd.DataFrame({"x": x, "w": w, "y": np.sin(6 * x) + w + 0.5 * rng.normal(size=n)})


def fit(data, tau, method, **options):
    return bqreg.quantreg(FORMULA, data, tau).fit(method, seed=0, progress=False, **options)


def timed(call, repeats):
    """The result, and the wall-clock and the CPU seconds of a call. MCMC runs its chains on threads."""
    result, wall = median_time(call, repeats)
    began = time.process_time()
    call()
    return result, wall, time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[200, 500, 2000])
    parser.add_argument("--repeats", type=int, default=3)
    options, table = parser.parse_args(), []
    for n in options.rows:
        data = simulate(n, np.random.default_rng(n))
        for tau in (0.5, 0.9):
            fast, wall, cpu = timed(functools.partial(fit, data, tau, "vb"), 3 * options.repeats)
            _, mcmc_wall, mcmc_cpu = timed(functools.partial(fit, data, tau, "auto"), options.repeats)
            exact = fit(data, tau, "auto", cov_type="posterior").smooth_curve()
            gap = abs(fast.smooth_curve()["mean"] - exact["mean"]) / ((exact.upper - exact.lower) / 3.92)
            table.append(
                {
                    "rows": n,
                    "tau": tau,
                    "VB seconds": wall,
                    "MCMC seconds": mcmc_wall,
                    "ratio": mcmc_wall / wall,
                    "ratio of CPU time": mcmc_cpu / cpu,
                    "largest gap, in posterior sds": gap.max(),
                }
            )
    print_table(table, FORMULA)


if __name__ == "__main__":
    main()
