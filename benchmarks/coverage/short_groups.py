"""Bias and coverage of a slope beside the effects of short groups, with and without the jackknife."""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import bqreg
from benchmarks.helpers.tables import print_table


def simulate(groups, rows, rng):
    """The errors' spread trebles along x, so the slope at tau is 1 + z/2."""
    g = np.repeat(np.arange(groups), rows)
    x = rng.uniform(0, 2, len(g))
    return pd.DataFrame(
        {"g": g, "x": x, "y": rng.normal(size=groups)[g] + x + (0.5 + 0.5 * x) * rng.normal(size=len(g))}
    )


def cell(groups, rows, tau, options):
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    truth, found = 1 + 0.5 * stats.norm.ppf(tau), []
    for seed in range(options.replications):
        data = simulate(groups, rows, np.random.default_rng([groups, rows, round(100 * tau), seed]))
        result = bqreg.quantreg(options.formula, data, tau).fit(options.method, seed=seed, n_jobs=1)
        lower, upper = result.conf_int().loc["x"]
        errors = [result.posterior["x"].mean() - truth, result.params["x"] - truth]
        warned = any("short groups" in caution.message for caution in result.cautions)
        found.append([*errors, result.bse["x"], 100 * (lower <= truth <= upper), 100 * warned])
    raw, bias, se, coverage, warned = np.mean(found, axis=0)
    return {
        "groups": groups,
        "rows": rows,
        "tau": tau,
        "raw bias": raw,
        "bias": bias,
        "removed, %": 100 * (1 - bias / raw),
        "standard error": se,
        "sd of estimates": np.std(found, axis=0)[1],
        "coverage": coverage,
        "warn": warned,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--formula", default="y ~ x + (1 | g)")
    parser.add_argument("--groups", type=int, nargs="+", default=[100, 400])
    options = parser.parse_args()
    cells = itertools.product(options.groups, (5, 10), (0.1, 0.9))
    print_table(Parallel(-1)(delayed(cell)(*setting, options) for setting in cells), options.formula)


if __name__ == "__main__":
    main()
