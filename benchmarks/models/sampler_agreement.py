"""The default sampler for smooths and groups against Gibbs, with the same σ and no correction.

    python -m benchmarks.models.sampler_agreement [CASE ...]

Each gap is a difference over its Monte Carlo standard error, as a normal score: the largest of several
hundred is about 3. The error comes from independent fits, since the chains of one fit share the variances
that a first stage has held.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import bqreg
from benchmarks.helpers.tables import print_table
from bqreg.numerics.diagnostics import diagnose

FITS = 12  # by each sampler
THREE = [0.25, 0.5, 0.75]
CASES = {
    "two smooths": ("y ~ s(z) + s(x)", 0.9, {}),
    "a straight smooth": ("y ~ s(x, k=10) + (1 | g)", 0.5, {}),
    "groups of 2 rows": ("y ~ x + (1 | pair)", 0.5, {}),
    "groups of 2 rows, in the tail": ("y ~ x + (1 | pair)", 0.9, {}),
    "tau = 0.01": ("y ~ x + s(z) + (1 | g)", 0.01, {}),
    "a variance near zero": ("y ~ x + (1 | unrelated)", 0.5, {}),
    "correlated slopes": ("y ~ x + (x + z | g)", 0.75, {}),
    "crossed factors": ("y ~ x + (1 | g) + (1 | h)", 0.5, {}),
    "nested factors": ("y ~ x + (1 | outer/g)", 0.25, {}),
    "by and cosines": ("y ~ s(z, by=half, k=8) + s(x, basis='cosine', k=8)", 0.5, {}),
    "shared terms": ("y ~ x + shared(s(z, k=10)) + shared((1 | g))", THREE, {}),
    "constraints": (
        "y ~ x + (1 | g)",
        THREE,
        {"constraints": {"x": np.ones(3), "g": [[1, -1], [1, 0], [1, 1]]}},
    ),
    "Wishart": ("y ~ x + (1 | g)", THREE, {"prior": {"g": bqreg.priors.Wishart()}}),
    "Student's t": ("y ~ x + s(z, k=8)", THREE, {"prior": {"x": bqreg.priors.StudentT(df=2, scale=0.2)}}),
    "weights": ("y ~ x + s(z) + (1 | g)", 0.5, {"weights": "w", "weight_type": "sampling"}),
    "censored": ("censored(floored, lower=0) ~ x + s(z) + (1 | g)", 0.75, {}),
    "counts": ("count(events) ~ x + (1 | g)", 0.75, {}),
}


def table(rows=600, seed=0):
    rng, number = np.random.default_rng(seed), np.arange(rows)
    data = pd.DataFrame({"x": rng.normal(size=rows), "z": rng.random(rows), "w": rng.uniform(0.3, 3, rows)})
    data = data.assign(g=number // 20, outer=number // 100, pair=number // 2, half=number % 2)
    data = data.assign(h=rng.integers(12, size=rows), unrelated=rng.integers(40, size=rows))
    effects = sum(sd * rng.normal(size=rows)[data[name]] for name, sd in (("g", 1), ("outer", 1), ("h", 0.5)))
    y = 1 + data.x + np.sin(6 * data.z) + effects + 0.3 * data.x * rng.normal(size=rows)[data.g]
    y += rng.standard_t(5, rows)
    return data.assign(y=y, floored=np.maximum(y, 0), events=rng.poisson(np.exp(1 + y / 3)))


def parameters(result):
    """Draws (chains, draws, ·) of every coefficient, effect and variance parameter."""
    fit, shape = result._fit, result._fit.posterior.shape[:2]
    arrays = [fit.coefficients, *(group.effects for group in fit.groups), *fit.variances.values()]
    return np.concatenate([np.reshape(array, (*shape, -1)) for array in arrays], axis=2)


def gaps(first, second):
    """Standardised differences in the means, and in the mean distances from a common centre.

    Each argument holds the draws (chains, draws, ·) of several fits.
    """
    centre, found = np.mean([fit.mean(axis=(0, 1)) for fit in second], axis=0), []
    for statistic in (lambda fit: fit, lambda fit: abs(fit - centre)):
        one, other = (
            np.array([statistic(fit).mean(axis=(0, 1)) for fit in fits]) for fits in (first, second)
        )
        varies = np.maximum(np.ptp(one, axis=0), np.ptp(other, axis=0)) > 1e-12
        test = stats.ttest_ind(one[:, varies], other[:, varies], equal_var=False)
        found.append(stats.norm.isf(test.pvalue / 2))
    return found


def compare(name):
    formula, tau, options = CASES[name]
    model, draws, rates = bqreg.quantreg(formula, table(), tau=tau, **options), [], []
    for method, count in (("auto", 1000), ("gibbs", 2500)):
        model.fit(method, draws=10, warmup=2)
        began = time.perf_counter()
        results = [
            model.fit(method, draws=count, seed=seed, cov_type="posterior", progress=False)
            for seed in range(count, count + FITS)
        ]
        seconds = (time.perf_counter() - began) / FITS
        draws.append([parameters(result) for result in results])
        rates.append(diagnose(draws[-1][0]).ess_bulk.min() / seconds)
        assert {result.method for result in results} == {{"auto": "preconditioned"}.get(method, method)}
    means, spreads = gaps(*draws)
    return {
        "case": name,
        "parameters": len(means),
        "largest gap in means": abs(means).max(),
        "in spreads": abs(spreads).max(),
        "root mean square gap": np.sqrt(np.mean(np.square([*means, *spreads]))),
        "ESS/s over Gibbs's": rates[0] / rates[1],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    options = parser.parse_args()
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    print_table([compare(name) for name in options.cases])


if __name__ == "__main__":
    main()
