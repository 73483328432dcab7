"""Coverage of the default 95% intervals of linear models, with independent and with clustered rows."""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import bqreg
from benchmarks.helpers.sriram_models import FORMULA, MODELS, TRUTH, covers, simulate
from benchmarks.helpers.tables import print_table


def independent(sizes, levels, replications):
    for n, tau, model in itertools.product(sizes, levels, MODELS):
        rng = np.random.default_rng([n, round(100 * tau), model])
        corrected, raw = [], []
        for _ in range(replications):
            result = bqreg.quantreg(FORMULA, simulate(model, n, tau, rng), tau).fit(seed=rng, n_jobs=1)
            corrected.append(covers(result.conf_int()))
            lower, upper = np.quantile(result.posterior, [0.025, 0.975], axis=0)
            raw.append((lower <= TRUTH) & (upper >= TRUTH))
        by_term = dict(zip(result.params.index, 100 * np.mean(corrected, axis=0), strict=True))
        yield {
            "n": n,
            "tau": tau,
            "model": model,
            **by_term,
            "all": 100 * np.mean(corrected),
            "uncorrected": 100 * np.mean(raw),
        }


def clustered(replications, clusters=50, size=20):
    """Half of the error's variance, and one of the two covariates, belong to the cluster."""
    g = np.repeat(np.arange(clusters), size)
    for tau in (0.25, 0.5, 0.75, 0.9):
        rng = np.random.default_rng(round(100 * tau))
        hits = []
        for _ in range(replications):
            data = pd.DataFrame(
                {"g": g, "within": rng.normal(size=len(g)), "between": rng.normal(size=clusters)[g]}
            )
            error = (rng.normal(size=clusters)[g] + rng.normal(size=len(g))) / np.sqrt(2) - stats.norm.ppf(
                tau
            )
            data["y"] = 1 + 2 * data["within"] + 3 * data["between"] + error
            result = bqreg.quantreg("y ~ within + between", data, tau).fit(seed=rng, groups="g", n_jobs=1)
            hits.append(covers(result.conf_int()))
        yield {"tau": tau, **dict(zip(result.params.index, 100 * np.mean(hits, axis=0), strict=True))}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--sizes", type=int, nargs="+", default=[50, 200, 2000])
    parser.add_argument("--levels", type=float, nargs="+", default=[0.25, 0.75, 0.95])
    options = parser.parse_args()
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    print_table(
        list(independent(options.sizes, options.levels, options.replications)),
        "Sriram's four models: coverage, %",
    )
    print_table(list(clustered(options.replications)), "50 clusters of 20 rows: coverage, %")


if __name__ == "__main__":
    main()
