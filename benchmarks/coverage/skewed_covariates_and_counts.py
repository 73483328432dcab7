"""Coverage where intervals are most at risk: along a skewed covariate, and of a smooth through counts."""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy import stats

import bqreg
from benchmarks.helpers.tables import print_table

COVARIATES = {"lognormal, σ = 1.5": stats.lognorm(1.5), "Pareto(1.2)": stats.lomax(1.2)}
SKEWED = [(200, 0.5), (200, 0.9), (1000, 0.9)]
COUNTS = [(3, 400, 0.5), (5, 2000, 0.5), (10, 400, 0.9), (15, 800, 0.25), (40, 400, 0.5)]
GRID = np.linspace(0.03, 0.97, 50)


def skewed(name, n, tau, replications):
    """The slope of y = 1 + x + (0.1 + x) × normal noise."""
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    truth, found = 1 + stats.norm.ppf(tau), []
    for seed in range(replications):
        rng = np.random.default_rng([n, seed])
        x = COVARIATES[name].rvs(n, random_state=rng)
        model = bqreg.quantreg("y ~ x", {"x": x, "y": 1 + x + (0.1 + x) * rng.normal(size=n)}, tau)
        result = model.fit(seed=seed, n_jobs=1)
        lower, upper = result.conf_int().loc["x"]
        found.append([lower <= truth <= upper, bool(result.cautions)])
    coverage, warned = 100 * np.mean(found, axis=0)
    return {"x": name, "n": n, "τ": tau, "Coverage": coverage, "Fits that warn": warned}


def counts(mean, n, tau, replications):
    """The band of y ~ s(x) along the curve, where y is Poisson and its mean follows a sine."""
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    truth, found = stats.poisson.ppf(tau, mean * np.exp(0.6 * np.sin(6 * GRID))), []
    for seed in range(replications):
        rng = np.random.default_rng([n, seed])
        x = rng.random(n)
        model = bqreg.quantreg(
            "y ~ s(x)", {"x": x, "y": rng.poisson(mean * np.exp(0.6 * np.sin(6 * x)))}, tau
        )
        result = model.fit(seed=seed, n_jobs=1)
        band = result.get_prediction({"x": GRID}).summary_frame()
        warned = any(caution.kind == "ties" for caution in result.cautions)
        found.append([np.mean((band["lower"] <= truth) & (truth <= band["upper"])), warned])
    coverage, warned = 100 * np.mean(found, axis=0)
    return {"Typical count": mean, "n": n, "τ": tau, "Coverage": coverage, "Fits that warn": warned}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400, help="a tenth as many for the smooths")
    sets = parser.parse_args().replications
    with Parallel(-1) as parallel:
        rows = parallel(delayed(skewed)(name, *cell, sets) for name in COVARIATES for cell in SKEWED)
        print_table(rows, "A slope whose spread grows along a skewed covariate")
        print_table(
            parallel(delayed(counts)(*cell, sets // 10) for cell in COUNTS), "A Poisson response under s(x)"
        )


if __name__ == "__main__":
    main()
