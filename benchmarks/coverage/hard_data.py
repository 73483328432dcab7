"""Coverage and width of the default 95% interval on hard data, beside the Bayesian bootstrap of the loss."""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import bqreg
from benchmarks.helpers.tables import print_table

RESAMPLES = 500


def minority(rng, n, tau):
    x = 1.0 * (rng.random(n) < 0.15)
    return x, rng.normal(size=n) * (1 + 29 * x), 29 * stats.norm.ppf(tau)


def dummy(distribution):
    return lambda rng, n, tau: (rng.integers(0, 2, n), distribution.rvs(n, random_state=rng), 0.0)


def shifted(distribution):
    def simulate(rng, n, tau):
        x = rng.random(n)
        return x, x + distribution.rvs(n, random_state=rng), 1.0

    return simulate


CASES = {
    "15% have 30 times the spread": (minority, 600, 0.9),
    "Uniform on 1-4, a dummy": (dummy(stats.randint(1, 5)), 2000, 0.5),
    "Poisson(5), a dummy": (dummy(stats.poisson(5)), 500, 0.75),
    "Pareto(1.5)": (shifted(stats.pareto(1.5)), 2000, 0.995),
    "Lognormal": (shifted(stats.lognorm(1)), 300, 0.98),
    "Normal, small": (shifted(stats.norm()), 60, 0.95),
    "Normal": (shifted(stats.norm()), 200, 0.5),
}


def bootstrap(x, y, tau, rng):
    """The Bayesian bootstrap's interval for the slope, by bisection on the loss at the best intercept."""
    weights = rng.exponential(size=(RESAMPLES, len(y)))
    if len(np.unique(x)) == 2:
        ends = [weighted_quantile(y[x == side], weights[:, x == side], tau) for side in (0, 1)]
        return np.quantile(ends[1] - ends[0], [0.025, 0.975])
    rows = np.argsort(-y)[: max(200, int(20 * (1 - tau) * len(y)))]  # the others stay below the fit
    total, moment = weights.sum(axis=1), weights @ x
    x, y, weights = x[rows], y[rows], weights[:, rows]
    low, high = np.full((2, RESAMPLES), np.ptp(y) * np.array([[-10], [10]]))
    for _ in range(22):
        slope = (low + high) / 2
        order = np.argsort(slope[:, None] * x - y, axis=1)
        ordered = np.take_along_axis(weights, order, axis=1)
        above = np.clip(((1 - tau) * total)[:, None] - np.cumsum(ordered, axis=1) + ordered, 0, ordered)
        rising = (above * x[order]).sum(axis=1) > (1 - tau) * moment
        low, high = np.where(rising, slope, low), np.where(rising, high, slope)
    return np.quantile(low, [0.025, 0.975])


def weighted_quantile(y, weights, tau):
    order = np.argsort(y)
    running = np.cumsum(weights[:, order], axis=1)
    return y[order][(running >= tau * running[:, -1:]).argmax(axis=1)]


def case(name, replications, peer):
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    simulate, n, tau = CASES[name]
    ours, theirs, estimates, warned = [], [], [], []
    for seed in range(replications):
        rng = np.random.default_rng([n, seed])
        x, y, truth = simulate(rng, n, tau)
        result = bqreg.quantreg("y ~ x", pd.DataFrame({"x": x, "y": y}), tau).fit(seed=seed, n_jobs=1)
        ours.append(result.conf_int().loc["x"])
        estimates.append(result.params["x"])
        warned.append(bool(result.cautions))
        theirs.append(bootstrap(x, y, tau, rng) if peer else ours[-1] * np.nan)
    row = {"errors": name, "n": n, "tau": tau}
    for label, (lower, upper) in {"": np.transpose(ours), "bootstrap's ": np.transpose(theirs)}.items():
        row[f"{label}coverage"] = 100 * np.mean((lower <= truth) & (truth <= upper))
        row[f"{label}width"] = np.median(upper - lower)
    middle = np.ptp(np.quantile(estimates, [0.025, 0.975]))
    return row | {
        "range of 95% of estimates": middle,
        "of all": np.ptp(estimates),
        "warn": 100 * np.mean(warned),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--no-bootstrap", action="store_true")
    options = parser.parse_args()
    with Parallel(-1) as parallel:
        rows = parallel(delayed(case)(name, options.replications, not options.no_bootstrap) for name in CASES)
        print_table(rows, "The slope of y ~ x")


if __name__ == "__main__":
    main()
