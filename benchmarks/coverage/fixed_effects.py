"""Coverage of a slope beside absorbed effects, in the design of Machado and Santos Silva (2019).

    python -m benchmarks.coverage.fixed_effects [--sets 200] [--method vb]

There are 500 groups. An effect α is χ² with one degree of freedom, x is the mean of α and another such χ²,
and y = α + x + (1 + x + α)u, where u is normal or a standardised χ² with five degrees of freedom.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import bqreg
from benchmarks.helpers.tables import print_table

LEVELS = [0.25, 0.9]
ERRORS = {"normal": stats.norm(), "χ²": stats.chi2(5, -5 / 10**0.5, 1 / 10**0.5)}


def panel(rng, groups, periods, errors, effects=None):
    effects = rng.chisquare(1, groups).repeat(periods) if effects is None else effects
    x = (effects + rng.chisquare(1, len(effects))) / 2
    y = effects + x + (1 + x + effects) * errors.rvs(len(x), random_state=rng)
    return pd.DataFrame({"y": y, "x": x, "effect": effects, "g": np.arange(groups).repeat(periods)})


def one(seed, periods, errors, method):
    rng = np.random.default_rng(seed)
    data = panel(rng, 500, periods, errors)
    result = bqreg.quantreg("y ~ x | g", data, LEVELS).fit(method, draws=250, chains=2, seed=seed, n_jobs=1)
    truth, ends = 1 + errors.ppf(LEVELS), result.conf_int().to_numpy()
    fresh = panel(rng, 500, periods, errors, data.effect.to_numpy())
    below = result.predict(fresh).ge(fresh.y, axis=0).mean()
    return [
        result.params.loc["x"] - truth,
        result.bse.loc["x"],
        (ends[:, 0] < truth) & (truth < ends[:, 1]),
        below,
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--method", default="auto")
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    for periods, name in itertools.product((10, 20), ERRORS):
        seeds = range(options.first_seed, options.first_seed + options.sets)
        found = np.array([one(seed, periods, ERRORS[name], options.method) for seed in seeds], float)
        (bias, se, covered, below), sd = found.mean(axis=0), found[:, 0].std(axis=0)
        for k, tau in enumerate(LEVELS):
            row = {"Periods": periods, "Errors": name, "τ": tau, "Bias / se": round(bias[k] / se[k], 2)}
            row |= {"sd / se": round(sd[k] / se[k], 2), "Coverage, %": 100 * covered[k]}
            rows.append(row | {"Share of new rows below": below[k]})
    print_table(rows)


if __name__ == "__main__":
    main()
