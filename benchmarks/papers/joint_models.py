"""Simulations 1 and 2 of Sriram, Ramamoorthi and Ghosh, section 4.1: do the fits recover the true curves?

The paper shows one data set of each in figures. Here each is repeated, and scored against the truth.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import bqreg
from benchmarks.helpers.tables import print_table

ROWS = 2000
POWERS = np.array([0.25, 0.5, 1, 2])


def covariates(rng, subjects):
    return pd.DataFrame(
        {
            "x1": rng.normal(3, 1, ROWS) ** 2,
            "x2": 1.0 * (rng.random(ROWS) < 0.3),
            "z": rng.normal(0, 0.5**0.5, ROWS) ** 2,
            "p": rng.normal(2, 0.3**0.5, ROWS) ** 2,
            "subject": np.arange(ROWS) * subjects // ROWS + 1,
        }
    )


def slopes(tau):
    return 0.03 + 0.04 * tau + 0.09 * tau**2, 0.02 + 0.07 * tau + 0.11 * tau**3


def linear_quantile(rows, tau):
    first, second = slopes(tau)
    fixed = 0.01 + 0.02 * tau + first * rows.x1 + second * rows.x2 + 0.4 * rows.z
    return fixed + 0.01 * tau * rows.subject * rows.p


def index_quantile(rows, tau):
    first, second = slopes(tau)
    return first * rows.x1 + tau * (second * rows.x2 + 0.5 * rows.p) ** POWERS[rows.subject - 1]


def scored(name, tau, truth, estimate, interval):
    """One row for each value."""
    inside = (interval["lower"].to_numpy() <= truth) & (truth <= interval["upper"].to_numpy())
    columns = {"truth": truth, "estimate": np.asarray(estimate), "covered": inside}
    return pd.DataFrame(
        {"quantity": name, "tau": tau} | {key: np.ravel(value) for key, value in columns.items()}
    )


def coefficient(name, params, intervals, truth):
    tau = params.columns.to_numpy(float)
    return scored(name, tau, truth + 0 * tau, params.loc[name], intervals.xs(name, level="term"))


def quantiles(name, result, rows, quantile):
    band = result.get_prediction(rows).summary_frame()
    truth = np.concatenate([quantile(rows, tau) for tau in result.tau])
    return scored(name, np.repeat(result.tau, len(rows)), truth, band["mean"], band)


def first_model(rng, method, draws):
    data, tau = covariates(rng, 10), np.arange(1, 10) / 10
    data["y"] = linear_quantile(data, rng.random(ROWS))
    formula = "y ~ x1 + x2 + shared(z) + p + (0 + p | subject)"
    model = bqreg.quantreg(formula, data, tau, prior={"subject": bqreg.priors.Wishart()})
    result = model.fit(method, draws=draws, seed=rng, progress=False)
    truths = dict(zip(["x1", "x2"], slopes(tau), strict=True)) | {"z": 0.4}
    rows = pd.DataFrame({"x1": 10, "x2": 1, "z": 0.5, "p": 4, "subject": np.arange(1, 11)})
    found = [coefficient(name, result.params, result.conf_int(), truth) for name, truth in truths.items()]
    return pd.concat([*found, quantiles("quantile, over the 10 subjects", result, rows, linear_quantile)])


def second_model(rng, draws):
    data, tau = covariates(rng, 4), np.linspace(0.1, 0.9, 10).round(3)
    data["y"] = index_quantile(data, rng.random(ROWS))
    result = bqreg.quantreg("y ~ x1 + z + si(p, x2, by=subject)", data, tau).fit(
        draws=draws, seed=rng, progress=False
    )
    first, second = slopes(tau)
    found = [
        coefficient("x1", result.params, result.conf_int(), first),
        coefficient("z", result.params, result.conf_int(), 0.0),
        coefficient(
            "x2", result.index_params, result.index_conf_int(), second / np.hypot(second, 0.5)
        ).assign(quantity="x2 in the index"),
    ]
    for subject, power in enumerate(POWERS, 1):
        rows = pd.DataFrame({"x1": 10, "x2": 1, "z": 0.5, "p": np.linspace(1.5, 8, 14), "subject": subject})
        found.append(quantiles(f"quantile along p, power {power:g}", result, rows, index_quantile))
    return pd.concat(found)


def summarise(replications):
    table = pd.concat(replications).assign(error=lambda t: t.estimate - t.truth)
    by_quantity = table.groupby("quantity", sort=False)
    return pd.DataFrame(
        {
            "lowest true value": by_quantity.truth.min(),
            "highest true value": by_quantity.truth.max(),
            "bias": by_quantity.error.mean(),
            "RMSE": by_quantity.error.agg(lambda error: np.sqrt(np.mean(error**2))),
            "95% coverage": by_quantity.covered.mean(),
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=2, help="of model 2; model 1 gets more")
    parser.add_argument("--draws", type=int, default=250, help="per chain")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    count = options.replications
    for method, name, size in (("auto", "MCMC", 2 * count), ("vb", "variational Bayes", 20 * count)):
        found = [first_model(np.random.default_rng([1, r]), method, options.draws) for r in range(size)]
        print_table(summarise(found), f"Model 1 by {name}, {size} data sets")
    found = [second_model(np.random.default_rng([2, r]), options.draws) for r in range(count)]
    print_table(summarise(found), f"Model 2, {count} data sets")


if __name__ == "__main__":
    main()
