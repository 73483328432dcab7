"""Tables 1 and 2 of Sriram, "A Sandwich Likelihood Correction for Bayesian Quantile Regression".

Each cell is the coverage (%) and mean length of the 95% interval for the slope of x1, with the paper's
figure, from 200 data sets, in brackets.
"""

import argparse
import itertools
import warnings

import numpy as np

import bqreg
from benchmarks.helpers.sriram_models import FORMULA, MODELS, TRUTH, simulate
from benchmarks.helpers.tables import print_table

PRIORS = {
    "flat": bqreg.priors.Normal([0, 0, 0], 10),
    "informative": bqreg.priors.Normal([0.9, 2.1, 2.9], 1),
}

# (n, prior, scale): SLQR's coverage, SLBA's coverage and their common length, for models 1-4 at 0.25
# and then at 0.75. NaN marks a figure that is illegible in our copy of the paper.
PAPER = {
    (2000, "flat", 1.0): (
        [94, 94, 94, 96, 92, 92, 96, 94],
        [95, 95, 94, 97, 94, 92, 96, 94],
        [0.13, 0.06, 0.92, 0.99, 0.13, 0.16, 0.63, 0.95],
    ),
    (2000, "flat", None): (
        [96, 96, 96, 92, 94, 94, 89, 94],
        [95, 97, 97, 92, 94, 93, 88, 94],
        [0.12, 0.05, 0.87, 0.96, 0.13, 0.16, 0.61, 0.96],
    ),
    (2000, "informative", 1.0): (
        [96, 96, 96, 95, 92, 91, 96, 93],
        [96, 96, 97, 96, 94, 94, 96, 95],
        [0.13, 0.05, 0.69, 0.74, 0.12, 0.15, 0.54, 0.74],
    ),
    (2000, "informative", None): (
        [94, 94, 90, 90, 96, 97, 92, 89],
        [96, 93, 96, 96, 96, 97, 96, 98],
        [0.12, 0.05, 0.62, 0.68, 0.13, 0.16, 0.52, 0.69],
    ),
    (50, "flat", 1.0): (
        [96, 100, 92, 92, 96, 98, 91, 90],
        [97, 100, 94, 92, 98, 99, 92, 91],
        [0.93, 0.56, 4.81, 5.29, 0.82, 0.92, np.nan, 5.44],
    ),
    (50, "flat", None): (
        [92, 97, 93, 94, 90, 91, 92, 90],
        [92, 97, 97, 96, 93, 92, 94, 93],
        [1.0, 0.45, 5.34, 5.67, 0.92, 1.08, 4.06, 5.47],
    ),
    (50, "informative", 1.0): (
        [86, 98, 74, 72, 84, 86, 76, 72],
        [98, 100, 92, 91, 98, 100, 92, 88],
        [0.48, 0.33, 1.61, 1.69, 0.48, 0.52, 1.41, 1.69],
    ),
    (50, "informative", None): (
        [92, 96, 52, 54, *[np.nan] * 4],
        [94, 96, 94, 94, *[np.nan] * 4],
        [0.56, 0.29, 1.54, 1.62, *[np.nan] * 4],
    ),
}


def cells(n, prior, scale, replications):
    for position, (tau, model) in enumerate(itertools.product((0.25, 0.75), MODELS)):
        rng = np.random.default_rng([n, position])
        intervals = {"slqr": [], "slba": []}
        for _ in range(replications):
            setup = bqreg.quantreg(
                FORMULA, simulate(model, n, tau, rng), tau, prior=PRIORS[prior], scale=scale
            )
            for cov_type, found in intervals.items():
                found.append(setup.fit(seed=rng, chains=1, cov_type=cov_type).conf_int().loc["x1"])
        row, paper = {"tau": tau, "model": model}, np.array(PAPER[n, prior, scale])[:, position]
        for (cov_type, found), theirs in zip(intervals.items(), paper, strict=False):
            lower, upper = np.transpose(found)
            row[cov_type.upper()] = _beside(
                100 * np.mean((lower <= TRUTH[1]) & (upper >= TRUTH[1])), theirs, 0
            )
        yield row | {"length": _beside(np.mean(upper - lower), paper[2], 2)}


def _beside(ours, theirs, digits):
    return f"{ours:.{digits}f}" + ("" if np.isnan(theirs) else f" [{theirs:.{digits}f}]")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    for n, prior, scale in PAPER:
        title = f"n = {n:,}, {prior} prior, σ {'estimated' if scale is None else '= 1'}"
        print_table(list(cells(n, prior, scale, options.replications)), title)


if __name__ == "__main__":
    main()
