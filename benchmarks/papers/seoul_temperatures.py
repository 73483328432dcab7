"""Yang and He's downscaling study on Seoul's summer temperatures: mixing, and held-out exceedances.

The file needs the columns tmax, tmax_forecast and rain_forecast (0 or 1). They are Next_Tmax,
LDAPS_Tmax_lapse, and whether any LDAPS_PPT is above zero, in data set 514 of the UCI repository.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import bqreg
from benchmarks.helpers.tables import print_table
from benchmarks.papers.empirical_likelihood import regression_quantiles
from bqreg import priors

TAU = np.array([0.99, 0.995, 0.999])
COVARIATES = ["tmax_forecast", "rain_forecast"]
HEAVY_TAILED = priors.Differences([[0.02, 0.14], [0.35, 1.16]], df=3, reference="first")
MODELS = {
    "BEL.c": ("tmax ~ shared(tmax_forecast + rain_forecast)", None),
    "BEL.z": ("tmax ~ tmax_forecast + shared(rain_forecast)", None),
    "BEL.t": ("tmax ~ tmax_forecast + rain_forecast", HEAVY_TAILED),
}


def design(data):
    return np.column_stack([np.ones(len(data)), data[COVARIATES]])


def differences(coefficients, data):
    """The paper's d at each level, on all rows and on its two subsets."""
    above = data[["tmax"]].to_numpy() > design(data) @ np.asarray(coefficients)
    cool, wet = data["tmax_forecast"] < data["tmax_forecast"].median(), data["rain_forecast"] == 1
    return {
        f"{name} {tau}": (rows[:, k].sum() - len(rows) * (1 - tau)) / np.sqrt(tau * (1 - tau) * len(rows))
        for name, rows in {"all": above, "cool": above[cool], "wet": above[wet]}.items()
        for k, tau in enumerate(TAU)
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the CSV file")
    parser.add_argument("--replications", type=int, default=10, help="random halves")
    arguments = parser.parse_args()
    if arguments.data is None:
        print("The Seoul study was skipped: it needs --data.\n")
        return
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    data = pd.read_csv(arguments.data).dropna(subset=["tmax", *COVARIATES])
    mixing, held_out = [], {}
    for split in range(arguments.replications):
        fitting = data.sample(frac=0.5, random_state=split)
        found = {"RQ": regression_quantiles(design(fitting), fitting["tmax"].to_numpy(), TAU)}
        for name, (formula, prior) in MODELS.items():
            model = bqreg.quantreg(formula, fitting, TAU, likelihood="empirical", prior=prior)
            result = model.fit(seed=split, progress=False)
            mixing.append(
                {"method": name, **result.diagnostics.min(), "r_hat": result.diagnostics["r_hat"].max()}
            )
            order = ["Intercept", *COVARIATES]
            found |= {f"{name}, mode": result.mode.loc[order], f"{name}, mean": result.params.loc[order]}
        held_out |= {
            (split, name): differences(beta, data.drop(fitting.index)) for name, beta in found.items()
        }

    halves = f"{arguments.replications} random halves"
    worst = (
        pd.DataFrame(mixing)
        .groupby("method", sort=False)
        .agg({"ess_bulk": "min", "ess_tail": "min", "r_hat": "max"})
    )
    print_table(worst.assign(r_hat=worst["r_hat"].map("{:.3f}".format)), f"The worst coefficient in {halves}")
    table = pd.DataFrame(held_out).T.rename_axis(["split", "method"])
    print_table(
        table.loc[0].map("{:.2f}".format),
        "Standardised excess d of held-out exceedances, in the first random split",
    )
    typical = np.sqrt((table**2).groupby("method", sort=False).mean())
    print_table(typical.map("{:.2f}".format), f"Root mean square of held-out d over {halves}")


if __name__ == "__main__":
    main()
