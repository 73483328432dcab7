"""How often variational Bayes's default 95% intervals hold the truth, and how plain mean field fares."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtri

import bqreg
from benchmarks.helpers.tables import print_table
from bqreg.samplers.variational.ascent import VariationalFit

GROUPS, SIZE, GROUP_SD, NOISE = 100, 10, 0.5, 0.5


def simulate(rng, n):
    data = pd.DataFrame({"x": rng.random(n), "w": rng.normal(size=n), "g": np.arange(n) // SIZE})
    effects = GROUP_SD * rng.normal(size=n // SIZE)
    data["line"] = data.w + NOISE * rng.normal(size=n)
    return data.assign(curve=data.line + np.sin(6 * data.x), grouped=data.line + effects[data.g]), effects


def covers(interval, truth):
    return np.mean((interval["lower"] <= truth) & (truth <= interval["upper"]))


def replicate(rng, tau):
    small, (large, effects) = simulate(rng, 400)[0], simulate(rng, GROUPS * SIZE)
    grid, found = pd.DataFrame({"x": np.linspace(0.05, 0.95, 19), "w": 0.0}), {}

    def fit(formula, data, levels=tau):
        return bqreg.quantreg(formula, data, levels).fit("vb", draws=250, seed=rng)

    found["slope, linear model"] = covers(fit("line ~ w", small).conf_int().loc["w"], 1)
    for basis in ("cosine", "ps"):
        band = fit(f"curve ~ w + s(x, basis={basis!r})", small).get_prediction(grid).summary_frame()
        found[f"curve, {basis} basis"] = covers(band, np.sin(6 * grid.x) + NOISE * ndtri(tau))
    result = fit("grouped ~ w + (1 | g)", large)
    found["slope beside groups"] = covers(result.conf_int().loc["w"], 1)
    found["group effects"] = covers(result.group_effects["g"], effects)
    return found


def mean_field(rng, tau):
    """The spread of the slope and the groups' sd, by coordinate ascent alone and in full, over MCMC's."""
    model = bqreg.quantreg("grouped ~ w + (1 | g)", simulate(rng, GROUPS * SIZE)[0], tau)
    ascent, unit = VariationalFit(model._assembly.problem), model._assembly.units
    ascent.climb(False, 1e-4, 2000)
    fast, exact = (
        model.fit(method, seed=rng, cov_type="posterior", progress=False) for method in ("vb", "auto")
    )
    slope_sd = ascent.covariance_with(np.array([1]))[0, 1] ** 0.5 * unit.scale / unit.sds[1]
    group_sd = np.exp(ascent.point.gaussian.hypers[0].h[0]) * unit.scale
    found = {
        "coordinate ascent alone": (slope_sd, group_sd),
        "vb": (fast.bse["w"], fast.group_sd["g"].iloc[0]),
    }
    return [
        {
            "tau": tau,
            "method": name,
            "posterior sd of the slope": slope / exact.bse["w"],
            "sd of the groups": group / exact.group_sd["g"].iloc[0],
        }
        for name, (slope, group) in found.items()
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    count = parser.parse_args().replications
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    table = {
        f"tau = {tau}": pd.DataFrame([replicate(np.random.default_rng(r), tau) for r in range(count)]).mean()
        for tau in (0.5, 0.9)
    }
    print_table(pd.DataFrame(table).rename_axis("interval"), f"Coverage, {count} data sets")
    rows = [row for tau in (0.5, 0.9) for row in mean_field(np.random.default_rng(0), tau)]
    print_table(rows, "As a share of MCMC's value, on one data set")


if __name__ == "__main__":
    main()
