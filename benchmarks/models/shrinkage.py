"""Error, selection and coverage of the shrinkage priors, with 5 effects among 200 columns and 150 rows."""

import argparse
import warnings

import numpy as np
import pandas as pd

import bqreg
from benchmarks.helpers.tables import print_table
from bqreg import priors

EFFECTS = np.array([2.0, -1.5, 1.0, -1.0, 1.5])
PRIORS = {
    "Normal(0, 10)": priors.Normal(0, 10),
    "Lasso": priors.Lasso(),
    "AdaptiveLasso": priors.AdaptiveLasso(),
    "Horseshoe": priors.Horseshoe(),
    "SpikeSlab": priors.SpikeSlab(),
}


def sparse_sample(rng, n=150, p=200, correlation=0.5):
    """Data, formula and true slopes. Neighbouring columns are correlated, and errors are standard normal."""
    X = rng.normal(size=(n, p))
    for j in range(1, p):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    truth = np.zeros(p)
    truth[np.arange(5) * (p // 5)] = EFFECTS
    data = pd.DataFrame(X).add_prefix("x")
    return data.assign(y=X @ truth + rng.normal(size=n)), "y ~ " + " + ".join(data.columns), truth


def measure(result, truth):
    estimate, interval, real = result.params.to_numpy()[1:], result.conf_int()[1:], truth != 0
    covered = ((interval["lower"] <= truth) & (truth <= interval["upper"])).to_numpy()
    selected = np.full(len(truth), np.nan)
    if result._fit.inclusion:
        selected = result.inclusion_probabilities.to_numpy() > 0.5
    return {
        "error": np.linalg.norm(estimate - truth),
        "largest null": np.abs(estimate[~real]).max(),
        "effects covered, %": 100 * covered[real].mean(),
        "nulls covered, %": 100 * covered[~real].mean(),
        "effects selected": selected[real].sum(),
        "nulls selected": selected[~real].sum(),
        "least ESS": result.diagnostics["ess_bulk"].min(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=10)
    parser.add_argument("--levels", type=float, nargs="+", default=[0.5, 0.9])
    parser.add_argument("--priors", nargs="+", choices=PRIORS, default=list(PRIORS))
    parser.add_argument("--draws", type=int, default=250)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    rows = []
    for tau in options.levels:
        for name in options.priors:
            found = []
            for seed in range(options.replications):
                data, formula, truth = sparse_sample(np.random.default_rng(seed))
                model = bqreg.quantreg(formula, data, tau, prior=PRIORS[name])
                result = model.fit(draws=options.draws, chains=2, seed=seed, n_jobs=1, progress=False)
                found.append(measure(result, truth))
            rows.append({"tau": tau, "prior": name, **pd.DataFrame(found).mean()})
    print_table(rows, "Means over data sets; error is the Euclidean distance from the true slopes")


if __name__ == "__main__":
    main()
