"""Coverage of uniform bands, and the size and power of `test_zero` and `test_equal_slopes`, by grid.

Every design is y ~ null + factor + shift + spread. The first two terms have no effect, `shift` moves all the
quantiles alike, and `spread` stretches them. So one fit serves both true and false null hypotheses.
"""

import argparse
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import bqreg
from benchmarks.helpers.tables import print_table

GRIDS = {2: np.array([0.25, 0.75]), 9: np.arange(1, 10) / 10, 49: np.arange(1, 50) / 50}
SHIFT, SPREAD = 0.1, 0.25


def correlated(rng, clusters, share):
    """Standard normal values that have this `share` of their variance in common within each cluster."""
    common = rng.normal(size=clusters.max() + 1)[clusters]
    return np.sqrt(share) * common + np.sqrt(1 - share) * rng.normal(size=len(clusters))


def simulated(rng, clusters, share):
    n = len(clusters)
    return pd.DataFrame(
        {
            "null": correlated(rng, clusters, 2 * share),
            "factor": rng.choice(list("abc"), n),
            "shift": rng.normal(size=n),
            "spread": rng.random(n),
        }
    )


def patients(rng, clusters, share):
    """The age, tumour grade, treatment and tumour size of the German Breast Cancer Study Group's patients."""
    table = bqreg.datasets.load("gbsg")
    return pd.DataFrame(
        {
            "null": table["age"],
            "factor": table["grade"].astype(str),
            "shift": 2 * table["hormon"],
            "spread": table["size"] / 40,
        }
    )


SKEWED = stats.gamma(3, scale=3**-0.5, loc=-(3**0.5))
# The covariates, the distribution of the errors, each row's cluster, and the errors' correlation within it.
DESIGNS = {
    "normal": (simulated, stats.norm(), np.arange(1000), 0.0),
    "normal, 50 clusters": (simulated, stats.norm(), np.arange(1000) % 50, 0.3),
    "real covariates, skewed": (patients, SKEWED, np.arange(686), 0.0),
    "skewed, 30 unequal clusters": (simulated, SKEWED, np.repeat(np.arange(30), [10, 20, 30] * 10), 0.3),
}


def fitted(design, levels, seed, draws, cache):
    """One data set's fit, which is kept in the folder `cache` if there is one."""
    number = list(DESIGNS).index(design)
    path = cache and cache / f"{number}-{levels}-{seed}-{draws}.pickle"
    if path and path.exists():
        return pickle.loads(path.read_bytes())
    (covariates, distribution, clusters, share), rng = DESIGNS[design], np.random.default_rng([number, seed])
    data = covariates(rng, clusters, share)
    errors = distribution.ppf(stats.norm.cdf(correlated(rng, clusters, share)))
    data["y"] = SHIFT * data["shift"] + (1 + SPREAD * data["spread"]) * errors
    model = bqreg.quantreg("y ~ null + factor + shift + spread", data, GRIDS[levels])
    result = model.fit(seed=seed, draws=draws, n_jobs=1, groups=clusters if share else None)
    if path:
        path.write_bytes(pickle.dumps(result))
    return result


def outcomes(design, levels, seed, draws, cache):
    """Whether each band holds its curve and each test rejects at 5%, by table and then by column."""
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    result, tau = fitted(design, levels, seed, draws, cache), GRIDS[levels]
    quantiles = DESIGNS[design][1].ppf(tau)
    truth = pd.DataFrame(0.0, tau, result.params.index).assign(
        Intercept=quantiles, shift=SHIFT, spread=SPREAD * quantiles
    )

    def holds(band):
        return ((band["lower"].unstack() <= truth) & (truth <= band["upper"].unstack())).all()

    def zero(terms):
        return result.test_zero(terms, across_levels=True)

    nulls, pointwise = zero(["null", "factor"]), result.test_zero(["null", "factor"])
    slopes, each = (
        result.test_equal_slopes(["null", "factor", "shift"]),
        pointwise.by_term["pvalue"].unstack(),
    )
    every = result.test_equal_slopes()
    sizes = {
        "zero at a level: 1": each["null"],
        "2": each["factor"],
        "3": pointwise.pvalue,
        "zero across levels: 1": nulls.by_term.loc["null", "pvalue"],
        "2 ": nulls.by_term.loc["factor", "pvalue"],
        "3 ": nulls.pvalue,
        "equal slopes: 1": slopes.by_term["pvalue"],
        "4": slopes.pvalue,
    }
    powers = {
        "zero across levels: shift": zero("shift").pvalue,
        "spread": zero("spread").pvalue,
        "equal slopes: spread": every.by_term.loc["spread", "pvalue"],
        "all 5": every.pvalue,
    }
    covered = holds(result.conf_int(uniform=True))
    return (
        {**covered, "all terms' mean": covered.mean(), "pointwise": holds(result.conf_int()).mean()},
        *({name: np.mean(p < 0.05) for name, p in pvalues.items()} for pvalues in (sizes, powers)),
    )


TITLES = (
    "Bands that hold the whole curve, %",
    "True nulls rejected at 5%, by the number of coefficients tested, %",
    "False nulls rejected at 5%, %",
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--draws", type=int, default=500, help="in each of four chains")
    parser.add_argument("--designs", type=int, nargs="+", default=range(len(DESIGNS)), help="by position")
    parser.add_argument("--levels", type=int, nargs="+", default=list(GRIDS), choices=list(GRIDS))
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument(
        "--cache", type=Path, help="an existing folder that keeps the fits, at up to 10 MB each"
    )
    options = parser.parse_args()
    tables = {title: [] for title in TITLES}
    with Parallel(options.jobs) as parallel:
        for design in (list(DESIGNS)[number] for number in options.designs):
            for levels in options.levels:
                found = parallel(
                    delayed(outcomes)(design, levels, seed, options.draws, options.cache)
                    for seed in range(options.replications)
                )
                for rows, replications in zip(tables.values(), zip(*found, strict=True), strict=True):
                    rows.append(
                        {"design": design, "levels": levels, **100 * pd.DataFrame(replications).mean()}
                    )
    for title, rows in tables.items():
        print_table(rows, title)


if __name__ == "__main__":
    main()
