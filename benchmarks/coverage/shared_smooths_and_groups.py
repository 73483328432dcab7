"""Coverage of the default 95% intervals for shared slopes, smooths and group effects."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import bqreg
from benchmarks.helpers.sriram_models import covers
from benchmarks.helpers.tables import print_table

GRIDS = {3: [0.1, 0.5, 0.9], 19: np.arange(1, 20) / 20}
CHECKED = (0.5, 0.9)
# Shorter than the default, which changes an interval only by Monte Carlo error.
RUN = {"draws": 400, "chains": 2, "n_jobs": 1, "progress": False}


def curve(x):
    return np.sin(2 * np.pi * x) + x


def shared_slopes(rng, size, n=500):
    data = pd.DataFrame({"x": rng.uniform(size=n), "z": rng.normal(size=n)})
    data["y"] = data["x"] + 2 * data["z"] + (1 + data["x"]) * rng.normal(size=n)
    interval = bqreg.quantreg("y ~ x + shared(z)", data, GRIDS[size]).fit(seed=rng, **RUN).conf_int()
    for tau in CHECKED:
        z = stats.norm.ppf(tau)
        yield {
            "K": size,
            "tau": tau,
            **_hits(interval.loc[tau], {"z": 2, "x": 1 + z}, {"z": "shared", "x": "varying"}),
        }


def smooths(rng, basis, n=500):
    data = pd.DataFrame({"x": rng.uniform(size=n)})
    data["y"] = curve(data["x"]) + 0.5 * rng.normal(size=n)
    grid = pd.DataFrame({"x": np.linspace(data["x"].min(), data["x"].max(), 50)})
    result = bqreg.quantreg(f"y ~ s(x, basis='{basis}')", data, list(CHECKED)).fit(seed=rng, **RUN)
    band = result.get_prediction(grid).summary_frame()
    for tau in CHECKED:
        truth = curve(grid["x"]) + 0.5 * stats.norm.ppf(tau)
        error = np.sqrt(np.mean((band.loc[tau, "mean"] - truth) ** 2))
        yield {"basis": basis, "tau": tau, "curve": 100 * covers(band.loc[tau], truth).mean(), "error": error}


def groups(rng, case, count=100, rows=10):
    terms, size, sd = case
    g, effects = np.repeat(np.arange(count), rows), sd * rng.normal(size=count)
    data = pd.DataFrame(
        {
            "g": g,
            "within": rng.normal(size=len(g)),
            "between": rng.normal(size=count)[g],
            "x": rng.uniform(size=len(g)),
        }
    )
    smooth = curve(data["x"]) if "s(x)" in terms else 0.0
    data["y"] = data["within"] + data["between"] + smooth + effects[g] + rng.normal(size=len(g))
    levels = GRIDS.get(size, list(CHECKED))
    result = bqreg.quantreg(f"y ~ within + between + {terms}", data, levels).fit(seed=rng, **RUN)
    rows_band = result.get_prediction(data).summary_frame()
    for tau in CHECKED:
        quantile = data["within"] + data["between"] + smooth + effects[g] + stats.norm.ppf(tau)
        yield {
            "terms": terms,
            "K": len(levels),
            "true sd": sd,
            "tau": tau,
            **_hits(result.conf_int().loc[tau], {"within": 1, "between": 1}),
            "effects": 100 * covers(result.group_effects["g"].loc[tau], effects).mean(),
            "row quantiles": 100 * covers(rows_band.loc[tau], quantile).mean(),
            "estimated sd": float(np.ravel(result.group_sd["g"][tau])[0]),
        }


def _hits(interval, truth, names=None):
    return {
        (names or {}).get(term, term): 100 * covers(interval.loc[[term]], value)[0]
        for term, value in truth.items()
    }


STUDIES = {
    "slopes": (shared_slopes, [3, 19], ["K", "tau"], 3),
    "smooths": (smooths, ["ps", "cosine", "truncated"], ["basis", "tau"], 0.5),
    "groups": (groups, [("(1 | g)", 2, 1.0), ("(1 | g)", 2, 0.5)], ["terms", "K", "true sd", "tau"], 1),
    "shared-groups": (
        groups,
        [
            ("shared(1 | g)", 3, 1.0),
            ("shared(1 | g)", 3, 0.5),
            ("s(x) + shared(1 | g)", 3, 0.5),
            ("shared(1 | g)", 19, 0.5),
        ],
        ["terms", "K", "true sd", "tau"],
        0.5,
    ),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200, help="each study takes a multiple of this")
    parser.add_argument("--only", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    options = parser.parse_args()
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    for name in options.only:
        study, cases, keys, multiple = STUDIES[name]
        rng, count = np.random.default_rng(list(STUDIES).index(name)), int(multiple * options.replications)
        rows = [row for case in cases for _ in range(count) for row in study(rng, case)]
        print_table(
            pd.DataFrame(rows).groupby(keys, sort=False).mean(),
            f"{name}: coverage, %, over {count} data sets",
        )


if __name__ == "__main__":
    main()
