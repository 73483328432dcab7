"""How well latent quantile models recover simulated effects, their distribution, and a binary link.

The first table is the third simulation of Sriram, Ramamoorthi and Ghosh, who show it only as a figure.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import stats

import bqreg
from benchmarks.helpers.tables import print_table

GAMMA, NOISE, MEAN = np.array([1.0, 0.5]), 2.5, 5.0
RUN = {"draws": 500, "chains": 2, "progress": False}


def levels(count):
    return np.arange(1, count + 1) / (count + 1)


def panel(rng, effects, rows):
    """The paper's covariates and noise around the given effects."""
    firm = np.repeat(np.arange(len(effects)), rows)
    z = rng.normal([3, 0], np.sqrt([2, 3]), (len(firm), 2)) ** 2
    y = z @ GAMMA + effects[firm] + rng.normal(0, NOISE, len(firm))
    return pd.DataFrame({"y": y, "z1": z[:, 0], "z2": z[:, 1], "firm": firm})


def oracle(data):
    """E(V | data) when V is exponential and its mean, γ and ν are all known: a truncated normal's mean."""
    residual = (data["y"] - data[["z1", "z2"]] @ GAMMA).groupby(data["firm"])
    sd = NOISE / np.sqrt(residual.size().to_numpy())
    centre = residual.mean().to_numpy() - sd**2 / MEAN
    return centre + sd * np.exp(stats.norm.logpdf(centre / sd) - stats.norm.logcdf(centre / sd))


def covers(intervals, truth):
    return np.mean((intervals["lower"] <= truth) & (truth <= intervals["upper"]))


def model_three(replications):
    schemes = [
        ("default", 9, None),
        ("default", 19, None),
        ("K₀ = K", 9, 9),
        ("K₀ = K", 19, 19),
        ("K₀ = 1", 9, 1),
    ]
    cases = [("y ~ z1 + z2", *schemes[0]), *(("y ~ 0 + z1 + z2", *scheme) for scheme in schemes)]
    records = []
    for rows in (5, 2):
        for seed in range(replications):
            rng = np.random.default_rng([rows, seed])
            effects = rng.exponential(MEAN, 200)
            data = panel(rng, effects, rows)
            for formula, scheme, count, power in cases:
                model = bqreg.frontier(formula, data, firm="firm", tau=levels(count), likelihood_power=power)
                result = model.fit(seed=seed, **RUN)
                records.append(
                    {
                        "rows": rows,
                        "model": scheme,
                        "K": count,
                        "intercept": "no" if "0 +" in formula else "yes",
                        "ν² (6.25)": result.noise_sd**2,
                        "sd of V (5)": result.latent_sd,
                        "error of V": np.mean((result.latent_effects["mean"] - effects) ** 2),
                        "oracle's": np.mean((oracle(data) - effects) ** 2),
                        "γ covered": covers(result.conf_int().loc[["z1", "z2"]], GAMMA),
                        "V covered": covers(result.latent_effects, effects),
                    }
                )
    table = pd.DataFrame(records).groupby(["rows", "model", "K", "intercept"], sort=False).mean()
    table[["error of V", "oracle's"]] **= 0.5
    table.insert(4, "ratio", table["error of V"] / table["oracle's"])
    return table


def bimodal(level, x):
    values = np.linspace(-12, 12, 4001)
    return np.interp(
        level + 0 * x, (stats.norm.cdf(values, -4, 1) + stats.norm.cdf(values, 4, 1)) / 2, values
    )


def growing_spread(level, x):
    return (0.3 + 3 * x) * stats.norm.ppf(level)


def normal(level, x):
    return 2 * stats.norm.ppf(level + 0 * x)


def shapes(replications):
    """Each distribution is given by its quantile function of the level and of a covariate that is 0 or 1."""
    records, tau = [], np.array([0.1, 0.3, 0.7, 0.9])
    for distribution in (bimodal, growing_spread, normal):
        for seed in range(replications):
            rng = np.random.default_rng([3, seed])
            x = np.arange(200) % 2
            effects = distribution(rng.random(200), x)
            data = panel(rng, effects, 3).assign(x=np.repeat(x, 3))
            latent = "~ x" if distribution is growing_spread else "~ 1"
            model = bqreg.latent_quantreg("y ~ z1 + z2", data, group="firm", latent=latent, tau=tau)
            result = model.fit(seed=seed, **RUN)
            mixed = smf.mixedlm("y ~ z1 + z2", data, groups="firm").fit()
            # The data determine the intercept plus V, and so that sum is what is compared.
            intercept, truth = result.params["Intercept"], distribution(tau, x[:, None])
            normal_effects = mixed.params["Intercept"] + np.ravel(list(mixed.random_effects.values()))
            normal_quantiles = stats.norm.ppf(tau, mixed.params["Intercept"], mixed.cov_re.iloc[0, 0] ** 0.5)
            records.append(
                {
                    "distribution of V": distribution.__name__.replace("_", " "),
                    "error of V": np.mean((intercept + result.latent_effects["mean"] - effects) ** 2),
                    "MixedLM's": np.mean((normal_effects - effects) ** 2),
                    "error of quantiles": np.mean(
                        (intercept + result.latent_quantiles().to_numpy() - truth) ** 2
                    ),
                    "MixedLM's normal": np.mean((normal_quantiles - truth) ** 2),
                    "V covered": covers(result.latent_effects, effects),
                }
            )
    table = pd.DataFrame(records).groupby("distribution of V", sort=False).mean()
    table.iloc[:, :4] **= 0.5
    return table


def links(replications):
    distributions = {
        "exponential": stats.expon(-1),
        "Gumbel": stats.gumbel_l(0.45, 0.78),
        "lognormal": stats.lognorm(0.75, -1.3),
        "normal": stats.norm(),
    }
    records = []
    for name, distribution in distributions.items():
        for seed in range(replications):
            rng = np.random.default_rng([4, seed])
            data = pd.DataFrame(rng.normal(size=(2000, 2)), columns=["z1", "z2"])
            truth = distribution.cdf(data @ GAMMA)
            data = data.assign(y=1 * (rng.random(2000) < truth), row=data.index)
            result = bqreg.latent_quantreg("y ~ z1 + z2", data, group="row", family="binary").fit(
                seed=seed, **RUN
            )
            probit = smf.probit("y ~ z1 + z2", data).fit(disp=False)
            errors = [np.mean((fitted.predict() - truth) ** 2) for fitted in (result, probit)]
            covered = covers(result.get_prediction(data[:200]).summary_frame(), truth[:200])
            records.append({"link": name, "error": errors[0], "probit's": errors[1], "covered": covered})
    table = pd.DataFrame(records).groupby("link", sort=False).mean()
    table.iloc[:, :2] **= 0.5
    return table


def sloped_frontiers(replications):
    """A frontier has to be placed, so this study compares V itself. `size` has no effect in truth."""
    records = []
    for firms, shift in ((80, 0.0), (80, 0.15), (300, 0.0)):
        for seed in range(replications):
            rng = np.random.default_rng([5, seed])
            firm, owner = np.repeat(np.arange(firms), 4), np.arange(firms) % 2
            effects = (0.15 + 0.3 * owner) * rng.exponential(size=firms) + shift * owner
            data = pd.DataFrame({"firm": firm, "owner": owner[firm], "size": rng.random(firms)[firm]})
            data["z"] = rng.normal(size=len(firm))
            data["y"] = data["z"] + effects[firm] + rng.normal(0, 0.1, len(firm))
            model = bqreg.frontier("y ~ z", data, firm="firm", inefficiency="~ owner + size")
            found = model.fit(seed=seed, **RUN).latent_effects
            bias = np.mean(found["mean"] - effects)
            records.append(
                {"firms": firms, "shift": shift, "bias of V": bias, "V covered": covers(found, effects)}
            )
    return pd.DataFrame(records).groupby(["firms", "shift"]).mean()


def real_panels(path):
    """Default fits; `path` is a file of the Swiss railway costs of Farsi, Filippini and Greene, if any."""
    farms = "log(goutput) ~ log(size) + log(seed) + log(urea) + log(totlabor)"
    cases = [
        ("rice farms", bqreg.datasets.load("rice_farms"), farms, "id", "production", ["~ 1", "~ region"])
    ]
    if path is None:
        print("The Swiss railways are left out: pass --data.", end="\n\n")
    else:
        formula = (
            "log(cost / price_electricity) ~ log(passenger_km) + log(freight_tkm) + log(network)"
            " + log(price_labor / price_electricity) + log(price_capital / price_electricity)"
        )
        tracks = ["~ 1", "~ narrow_track + rack + tunnel + curvy"]
        cases.append(("Swiss railways", pd.read_csv(path), formula, "firm", "cost", tracks))
    records = []
    for name, data, formula, firm, kind, latents in cases:
        for latent in latents:
            model = bqreg.frontier(formula, data, firm=firm, inefficiency=latent, kind=kind)
            table = model.fit(seed=0, progress=False).tidy()
            ess, r_hat = table[["ess_bulk", "ess_tail"]].min().min(), f"{table['r_hat'].max():.3f}"
            records.append({"data": name, "inefficiency": latent, "largest R-hat": r_hat, "least ESS": ess})
    return records


def main():
    studies = {
        "model3": (model_three, "Exponential effects in 200 firms"),
        "shapes": (shapes, "Other distributions, in 200 groups of 3 rows"),
        "links": (links, "Probabilities of 2,000 binary rows"),
        "frontiers": (sloped_frontiers, "Frontiers whose inefficiency depends on covariates"),
        "panels": (real_panels, "Convergence of the defaults on real panels"),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=20)
    parser.add_argument("--only", choices=studies)
    parser.add_argument("--data", help="the Swiss railway panel, as a CSV file")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name, (study, title) in studies.items():
        if options.only in (None, name):
            print_table(study(options.data if name == "panels" else options.replications), title)


if __name__ == "__main__":
    main()
