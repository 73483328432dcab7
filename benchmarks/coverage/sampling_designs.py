"""Errors under a sampling design: of subpopulations, counterfactuals and tests of calibration.

python -m benchmarks.coverage.sampling_designs [--sets 400] [--only STUDY ...]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal, stats

import bqreg
from benchmarks.helpers.tables import print_table
from bqreg.dependence import student_ratio

PEERS = Path(__file__).parents[2] / "tests" / "fixtures" / "peers"
QUICK = {"draws": 500, "chains": 2, "n_jobs": 1}
SURVEY = {"groups": "psu", "strata": "stratum"}
SURVEYS = {
    "schools": ("schools.csv", "api00 ~ meals", "pw", {"strata": "stype"}),
    "nhanes": ("nhanes.csv.xz", "y ~ x", "weight", SURVEY),
}


def against_r(_):
    """Standard errors of subpopulations over those of R's replicate weights, at the quartiles."""
    for (name, subset), peer in pd.read_csv(PEERS / "subpopulations.csv").groupby(["survey", "subset"]):
        file, formula, weights, design = SURVEYS[name]
        data = pd.read_csv(PEERS / file)
        result = bqreg.quantreg(formula, data, [0.25, 0.5, 0.75], weights=weights, subset=subset).fit(
            seed=0, **design
        )
        ratios = result.bse.T.to_numpy().ravel() / peer.se
        plain = ratios / student_ratio(result.degrees_of_freedom.T.to_numpy().ravel())
        spans = {"Ratio": ratios, "Without Student's t": plain}
        spans = {heading: f"{span.min():.2f} to {span.max():.2f}" for heading, span in spans.items()}
        yield {"Survey": name, "Subset": f"`{subset}`", "Rows": result.nobs, **spans}


def survey(rng, effects):
    """Strata with these `effects`, of 4 clusters each. Half of the clusters hold the subpopulation."""
    unit = np.arange(4 * len(effects)).repeat(20)
    x = rng.normal(size=unit.max() + 1)[unit] + rng.normal(size=len(unit))
    y = x + effects[unit // 4] + 0.5 * rng.normal(size=unit.max() + 1)[unit] + rng.normal(size=len(unit))
    columns = {"stratum": unit // 4, "psu": unit % 4, "w": rng.integers(50, 300, len(unit))}
    return pd.DataFrame({"x": x, "y": y, "inside": (rng.random(unit.max() + 1) < 0.5)[unit], **columns})


def covers(table, truth):
    return ((table.lower <= truth) & (truth <= table.upper)).to_numpy()


def subpopulations(sets):
    """Coverage, in percent, at the median of a survey whose 25 strata differ."""
    effects, found = 1.5 * stats.norm.ppf((np.arange(25) + 0.5) / 25), []
    for seed in range(sets):
        data = survey(np.random.default_rng(seed), effects)
        models = (
            bqreg.quantreg("y ~ x", data, weights="w", subset="inside"),
            bqreg.quantreg("y ~ x", data[data.inside], weights="w"),
        )
        found.append([covers(model.fit(seed=seed, **QUICK, **SURVEY).conf_int(), [0, 1]) for model in models])
    for name, row in zip(("`subset=`", "Dropped beforehand"), 100 * np.mean(found, axis=0), strict=True):
        yield {"Rows": name, "Intercept": row[0], "x": row[1]}


def counterfactuals(sets):
    """Coverage, in percent, of the zero gap between the subpopulation's quantiles and the others'."""
    found, levels = [], [0.25, 0.5, 0.9]
    for seed in range(sets):
        data = survey(np.random.default_rng(seed), np.zeros(15))
        result = bqreg.quantreg("y ~ x * inside", data, np.arange(1, 10) / 10, weights="w").fit(
            seed=seed, **QUICK, **SURVEY
        )
        found.append(
            covers(result.counterfactual(data[data.inside], baseline=data[~data.inside], tau=levels), 0)
        )
    yield {f"τ = {tau}": share for tau, share in zip(levels, 100 * np.mean(found, axis=0), strict=True)}


def calibration(sets):
    """The percentage of held-out samples of 700 rows in which a true quantile has |d| over 1.96."""
    rng, levels = np.random.default_rng(0), [0.5, 0.9, 0.99]

    def series(rho):
        return lambda n: signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=n + 200))[200:]

    def clusters(n):
        return np.sqrt(0.5) * (rng.normal(size=n // 20).repeat(20) + rng.normal(size=n))

    def table(noise, n):
        return pd.DataFrame({"t": np.arange(n), "g": np.arange(n) // 20, "y": noise(n)})

    for name, noise, design in (
        ("Independent, with `time=`", series(0), {"time": "t"}),
        ("AR(1) of 0.7", series(0.7), {"time": "t"}),
        ("AR(1) of 0.9", series(0.9), {"time": "t"}),
        ("35 clusters, with half the variance", clusters, {"groups": "g"}),
    ):
        model, held = (
            bqreg.quantreg("y ~ 1", table(noise, 200_000), levels),
            [table(noise, 700) for _ in range(sets)],
        )
        fits = (model.fit("vb", seed=0, **options) for options in (design, {}))
        rates = [
            100 * np.mean([fit.exceedances(rows).d.abs() > 1.96 for rows in held], axis=0) for fit in fits
        ]
        yield {
            "Rows": name,
            **{f"τ = {t}": r for t, r in zip(levels, rates[0])},
            "Without the design, τ = 0.5": rates[1][0],
        }


STUDIES = {study.__name__: study for study in (against_r, subpopulations, counterfactuals, calibration)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=400)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    options = parser.parse_args()
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    for name in options.only:
        print_table(list(STUDIES[name](options.sets)), STUDIES[name].__doc__)


if __name__ == "__main__":
    main()
