"""Coverage of marginal effects and counterfactuals, and the size of `test_terms`.

    python -m benchmarks.coverage.effects [--sets 200]

The simulation has 500 rows of y = x + d + xd + (1 + x/2)e, with x uniform on (0, 2), d a dummy and e normal.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import bqreg
from benchmarks.helpers.tables import print_table

GRID, LEVELS = np.arange(1, 20) / 20, [0.1, 0.5, 0.9]


def outcome(x, d, noise):
    return x + d + x * d + (1 + x / 2) * noise


def simulated(rng, rows):
    x, d, noise = rng.uniform(0, 2, rows), rng.integers(2, size=rows), rng.normal(size=rows)
    return pd.DataFrame({"x": x, "d": d, "noise": noise, "y": outcome(x, d, noise)})


def effects(sets):
    whole, found = simulated(np.random.default_rng(0), 4_000_000), []

    def quantiles(x, d):
        return np.quantile(outcome(x, d, whole.noise), LEVELS)

    treated = quantiles(whole.x, 1) - quantiles(whole.x, 0)
    halved = quantiles(whole.x / 2, whole.d) - quantiles(whole.x, whole.d)
    for seed in range(1, sets + 1):
        data = simulated(np.random.default_rng(seed), 500)
        result = bqreg.quantreg("y ~ x*d", data, GRID).fit(seed=seed, draws=250, chains=2, n_jobs=1)
        marginal = result.marginal_effects().loc[LEVELS]
        pairs = {
            "Average slope of x": (marginal.xs("x", level=1), 1 + data.d.mean() + stats.norm.ppf(LEVELS) / 2),
            "Average effect of d": (marginal.xs("d", level=1), 1 + data.x.mean()),
            "Counterfactual: d = 1 against 0": (
                result.counterfactual({"d": 1}, baseline={"d": 0}, tau=LEVELS),
                treated,
            ),
            "Counterfactual: x halved": (result.counterfactual({"x": data.x / 2}, tau=LEVELS), halved),
        }
        found.append([(effect.lower < truth) & (truth < effect.upper) for effect, truth in pairs.values()])
    table = pd.DataFrame(100 * np.mean(found, axis=0), list(pairs), [f"τ = {tau}" for tau in LEVELS])
    print_table(table.rename_axis("Effect"), "Coverage of 95% intervals")


def tests(sets):
    found = []
    for seed in range(sets):
        rng = np.random.default_rng(seed)
        data = simulated(rng, 500).assign(z=rng.random(500), g=rng.choice(list("abcde"), 500))
        result = bqreg.quantreg("y ~ x*d + g + s(z)", data, [0.5, 0.9]).fit("vb", seed=seed, n_jobs=1)
        found.append(result.test_terms(["g", "s(z)"]).pvalue < 0.05)
    print_table(
        100 * pd.concat(found, axis=1).mean(axis=1).unstack(), "Percentage of true nulls rejected at 5%"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--only", nargs="+", choices=["tests", "effects"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    for part in (tests, effects):
        if options.only is None or part.__name__ in options.only:
            part(options.sets)
