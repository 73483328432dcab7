"""Bias and coverage of `Surv()` fits, when the censoring and the spread both depend on the covariates.

    python -m benchmarks.models.survival [--sets 400] [DESIGN ...]

The log time is 1 + x - d/2 + (1 + x/2)e/2, with x uniform on (0, 2), d a dummy and e normal. It is censored
by a normal variable whose mean rises with x and with d. The other designs add a curve or group effects.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import optimize, stats

import bqreg
from benchmarks.helpers.tables import print_table

LEVELS = np.array([0.25, 0.5, 0.75])
DESIGNS = {
    "200 rows": (200, "x + d"),
    "1,000 rows": (1000, "x + d"),
    "smooth": (1000, "x + d + s(z, k=10)"),
    "groups": (1000, "x + d + (1 | g)"),
}


def times(rng, rows, terms, shift):
    x, d, z, g = rng.uniform(0, 2, rows), rng.integers(2, size=rows), rng.random(rows), np.arange(rows) % 50
    life = 1 + x - d / 2 + (1 + x / 2) * rng.normal(size=rows) / 2
    life += 0.5 * np.sin(2 * np.pi * z) * ("s(z" in terms) + 0.4 * rng.normal(size=50)[g] * ("| g" in terms)
    end = shift + 0.6 * x + 0.3 * d + rng.normal(size=rows)
    return pd.DataFrame({"time": np.minimum(life, end), "event": life <= end, "x": x, "d": d, "z": z, "g": g})


def shift_for(share, terms):
    def excess(shift):
        return 1 - times(np.random.default_rng(0), 100_000, terms, shift).event.mean() - share

    return optimize.brentq(excess, -5, 10, xtol=1e-3)


def one(seed, rows, terms, shift):
    data, z = times(np.random.default_rng(seed), rows, terms, shift), stats.norm.ppf(LEVELS)
    model = bqreg.quantreg(f"Surv(time, event) ~ {terms}", data, LEVELS)
    result = model.fit(draws=250, chains=2, seed=seed, n_jobs=1)
    truth = np.column_stack([1 + z / 2, 1 + z / 4, np.full(3, -0.5)])
    lower, upper = result.conf_int().to_numpy().T.reshape(2, 3, 3)
    return [result.params.T - truth, (upper - lower) / 3.92, (lower < truth) & (truth < upper)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--sets", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=1000)
    options, table = parser.parse_args(), []
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    for name in options.designs:
        rows, terms = DESIGNS[name]
        for share in (0.2, 0.5):
            shift, seeds = (
                shift_for(share, terms),
                range(options.first_seed, options.first_seed + options.sets),
            )
            errors, se, covered = np.array([one(seed, rows, terms, shift) for seed in seeds], float).swapaxes(
                0, 1
            )
            se, covered = np.nanmedian(se, axis=0), 100 * np.nanmean(covered + 0 * errors, axis=0)
            bias = np.nanmean(errors, axis=0) / se
            for k, tau in enumerate(LEVELS):
                row = {"Design": name, "Censored": f"{share:.0%}", "τ": tau}
                row["Bias / se"] = ", ".join(f"{value:.2f}" for value in bias[k])
                row["Coverage, %"] = ", ".join(f"{value:.1f}" for value in covered[k])
                table.append(row | {"Not reached, %": 100 * np.isnan(errors[:, k]).any(axis=1).mean()})
    print_table(table, "Intercept, x and d")


if __name__ == "__main__":
    main()
