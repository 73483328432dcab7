"""Coverage of 95% intervals when rows are dependent, with the correction that suits them and without it.

    python -m benchmarks.coverage.dependent_rows [--sets 400]

In each design y = 1 + x + e, where x and e are standard normal and depend across rows in the same way.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import signal, stats

import bqreg
from benchmarks.helpers.tables import print_table

LEVELS = np.array([0.5, 0.9])


def series(count, length, rho):
    def draw(rng):
        noise = rng.normal(size=(count, length + 200)) * np.sqrt(1 - rho**2)
        return signal.lfilter([1], [1, -rho], noise)[:, 200:].ravel()

    return draw, count, length


def crossed(count, share):
    def draw(rng):
        effects = rng.normal(size=(count, 1)) + rng.normal(size=count)
        return (np.sqrt(share) * effects + np.sqrt(1 - 2 * share) * rng.normal(size=(count, count))).ravel()

    return draw, count, count


def shared_shocks(count, length, rho):
    shock, noise = series(1, length, rho)[0], series(count, length, rho)[0]
    return lambda rng: np.sqrt(0.5) * (np.tile(shock(rng), count) + noise(rng)), count, length


PANEL = {"cov_type": "driscoll-kraay", "time": "b"}
DESIGNS = {
    "AR(1) of 0.7, 1,500 rows": (series(1, 1500, 0.7), {"time": "b"}),
    "AR(1) of 0.9, 1,500 rows": (series(1, 1500, 0.9), {"time": "b"}),
    "AR(1) of 0.7, 200 rows": (series(1, 200, 0.7), {"time": "b"}),
    "Independent, 1,500 rows": (series(1, 1500, 0.0), {"time": "b"}),
    "AR(1) of 0.7, 10 series of 150": (series(10, 150, 0.7), {"time": "b", "groups": "a"}),
    "40 × 40, a third of the variance each": (crossed(40, 1 / 3), {"groups": ["a", "b"]}),
    "40 × 40, a tenth each": (crossed(40, 0.1), {"groups": ["a", "b"]}),
    "40 × 40, independent": (crossed(40, 0.0), {"groups": ["a", "b"]}),
    "20 series of 100, with shared shocks": (shared_shocks(20, 100, 0.5), PANEL),
    "50 series of 25, with shared shocks": (shared_shocks(50, 25, 0.5), PANEL),
}


def one(seed, design, options):
    rng, (draw, count, length) = np.random.default_rng(seed), design
    data = pd.DataFrame(
        {"x": draw(rng), "a": np.arange(count).repeat(length), "b": np.tile(np.arange(length), count)}
    )
    model = bqreg.quantreg(
        "y ~ x", data.assign(y=1 + data.x + draw(rng)).sample(frac=1, random_state=0), LEVELS
    )
    truth = np.column_stack([1 + stats.norm.ppf(LEVELS), np.ones(2)]).ravel()
    intervals = [
        model.fit(draws=500, chains=2, seed=seed, n_jobs=1, **dependence).conf_int()
        for dependence in (options, {})
    ]
    return [(interval.lower < truth) & (truth < interval.upper) for interval in intervals]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--only", default="", help="the designs whose names hold this text")
    options, table = parser.parse_args(), []
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    for name, (design, arguments) in DESIGNS.items():
        if options.only not in name:
            continue
        seeds = range(options.first_seed, options.first_seed + options.sets)
        corrected, plain = 100 * np.mean([one(seed, design, arguments) for seed in seeds], axis=0)
        columns = [f"{term}, τ = {tau}" for tau in LEVELS for term in ("Intercept", "x")]
        table.append({"Design": name} | dict(zip(columns, corrected)) | {"Least without it": plain.min()})
    print_table(table)


if __name__ == "__main__":
    main()
