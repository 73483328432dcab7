"""How well each kind of smooth recovers a known truth, and how often its 95% band covers it.

    python -m benchmarks.models.smooths [--sets N] [CASE ...]

Coverage is that of the predicted quantile, averaged over 300 points drawn as the rows are.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import norm

import bqreg
from benchmarks.helpers.tables import print_table

LEVELS = [0.5, 0.9]
NOISE = 0.5


def wave(x):
    return np.sin(2 * np.pi * x)


def bump(d):
    return 2 * np.exp(-((d.x - 0.4) ** 2 + (d.z - 0.6) ** 2) / 0.08)


def rising(d):
    return 2 / (1 + np.exp(-12 * (d.x - 0.5)))


CASES = {
    "curve": ("s(x)", lambda d: wave(d.x), 600),
    "normal x": ("s(normal)", lambda d: np.sin(2 * d.normal), 600),
    "skewed x": ("s(skewed)", lambda d: np.log(d.skewed), 600),
    "cyclic": ("s(x, basis='cyclic', period=(0, 1))", lambda d: wave(d.x) + wave(2 * d.x + 0.2) / 2, 600),
    "surface": ("te(x, z)", bump, 1000),
    "surface with a cycle": (
        "te(x, z, basis=('cyclic', 'ps'), period=(0, 1))",
        lambda d: 2 * wave(d.x) * d.z**2,
        1000,
    ),
    "three variables": ("te(x, z, w, k=5)", lambda d: 2 * np.sin(3 * d.x) * d.z + d.w**2, 1000),
    "pure interaction": ("s(x) + s(z) + ti(x, z)", lambda d: wave(d.x) + d.z**2 + bump(d), 1000),
    "numeric by": ("s(x, by=normal)", lambda d: d.normal * (1 + wave(d.x)), 600),
    "departures": ("s(x) + s(x, by=g)", lambda d: wave(d.x) + 0.3 * np.cos(4 * d.x + d.g), 1000),
    "increasing": ("s(x, shape='increasing')", rising, 300),
    "the same, free": ("s(x)", rising, 300),
    "decreasing, then flat": ("s(x, shape='decreasing')", lambda d: 8 * np.maximum(0.5 - d.x, 0) ** 2, 300),
    "that too, free": ("s(x)", lambda d: 8 * np.maximum(0.5 - d.x, 0) ** 2, 300),
    "convex": ("s(x, shape='convex')", lambda d: 6 * (d.x - 0.4) ** 2, 300),
    "concave": ("s(x, shape='concave')", lambda d: 2 * np.sqrt(d.x + 0.05), 300),
}


def covariates(rng, rows):
    table = pd.DataFrame(rng.random((rows, 3)), columns=["x", "z", "w"])
    return table.assign(
        normal=rng.normal(size=rows), skewed=rng.lognormal(0, 1.5, rows), g=rng.integers(5, size=rows)
    )


def trial(name, seed):
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    (terms, truth, rows), rng = CASES[name], np.random.default_rng(seed)
    data, new = covariates(rng, rows), covariates(rng, 300)
    model = bqreg.quantreg(f"y ~ {terms}", data.assign(y=truth(data) + NOISE * rng.normal(size=rows)), LEVELS)
    result = model.fit(seed=0, draws=300, chains=2, n_jobs=1, progress=False)
    mean, lower, upper = result.get_prediction(new).summary_frame().to_numpy().T.reshape(3, len(LEVELS), -1)
    true = truth(new).to_numpy() + NOISE * norm.ppf(LEVELS)[:, None]
    is_warned = any(caution.kind == "specification" for caution in result.cautions)
    return (
        *100 * ((lower <= true) & (true <= upper)).mean(axis=1),
        *np.abs(mean - true).mean(axis=1),
        100 * is_warned,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--sets", type=int, default=60)
    arguments = parser.parse_args()
    columns = [f"{what}, τ = {tau}" for what in ("coverage %", "mean error") for tau in LEVELS] + [
        "warned, %"
    ]
    table = []
    for name in arguments.cases:
        trials = Parallel(-1)(delayed(trial)(name, seed) for seed in range(arguments.sets))
        table.append(
            {"case": name, "terms": f"`{CASES[name][0]}`"} | dict(zip(columns, np.mean(trials, axis=0)))
        )
    print_table(table)
