"""Bias and interval coverage with censored, count and binary responses."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import bqreg
from benchmarks.helpers.tables import print_table

CENSORED = "censored(y, lower=0) ~ x1 + x2"


def censored_sample(n, rng, intercept=1.05):
    """Heteroscedastic normal errors; the default intercept censors 30% of the rows."""
    data = pd.DataFrame({"x1": rng.uniform(0, 2, n), "x2": rng.normal(size=n)})
    latent = intercept - 1 + data["x1"] + data["x2"] + (0.5 + data["x1"]) * rng.normal(size=n)
    return data.assign(y=latent.clip(lower=0))


def censored_truth(tau, intercept=1.05):
    z = stats.norm.ppf(tau)
    return np.array([intercept - 1 + 0.5 * z, 1 + z, 1.0])


def jittered_quantile(mean, tau):
    """The τ quantile of a Poisson count plus a uniform."""
    whole = stats.poisson.ppf(tau, mean)
    return whole + (tau - stats.poisson.cdf(whole - 1, mean)) / stats.poisson.pmf(whole, mean)


def count_sample(n, rng, mean):
    """Poisson counts whose mean doubles in one of two groups, so that the model is exactly true."""
    x = rng.integers(2, size=n)
    return pd.DataFrame({"x": x, "y": rng.poisson(mean * 2.0**x)})


def count_truth(tau, mean):
    logs = np.log(jittered_quantile(np.array([mean, 2 * mean]), tau) - tau)
    return np.array([logs[0], logs[1] - logs[0]])


def binary_sample(n, rng):
    """A logistic model, under which the Laplace link is wrong at every level."""
    data = pd.DataFrame({"x1": rng.normal(size=n), "x2": rng.integers(2, size=n)})
    chance = special.expit(-0.5 + 1.5 * data["x1"] + data["x2"])
    return data.assign(chance=chance, y=rng.random(n) < chance)


def binary_truth(tau):
    """The coefficients that maximise the expected log likelihood, by quadrature."""
    from scipy.optimize import minimize

    nodes = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    X = np.column_stack([np.ones(4000), np.tile(nodes, 2), np.repeat([0, 1], 2000)])
    chance, distribution = (
        special.expit(X @ [-0.5, 1.5, 1]),
        stats.laplace_asymmetric(np.sqrt(tau / (1 - tau))),
    )

    def loss(beta):
        at = -X @ beta * np.sqrt(tau * (1 - tau))
        return -np.mean(chance * distribution.logsf(at) + (1 - chance) * distribution.logcdf(at))

    return minimize(loss, np.zeros(3), tol=1e-9).x


def replicate(formula, sample, truth, tau, replications, **fit):
    """Each coefficient's bias and spread, both over its mean standard error, and its coverage."""
    rng, found = np.random.default_rng(round(100 * tau)), []
    for _ in range(replications):
        result = bqreg.quantreg(formula, sample(rng), tau).fit(seed=rng, n_jobs=1, progress=False, **fit)
        interval = result.conf_int()
        found.append([result.params, result.bse, (interval["lower"] <= truth) & (truth <= interval["upper"])])
    estimates, errors, covered = np.array(found, dtype=float).transpose(1, 0, 2)
    table = {
        "bias / se": (estimates.mean(axis=0) - truth) / errors.mean(axis=0),
        "sd / se": estimates.std(axis=0, ddof=1) / errors.mean(axis=0),
        "coverage, %": 100 * covered.mean(axis=0),
    }
    return pd.DataFrame(table, result.params.index)


def worst(table):
    return {
        "largest bias / se": table["bias / se"].abs().max(),
        "largest sd / se": table["sd / se"].max(),
        "least coverage, %": table["coverage, %"].min(),
        "mean coverage, %": table["coverage, %"].mean(),
    }


def censored(replications):
    for n, intercept, levels in [
        (5000, 1.05, (0.5, 0.75)),
        (500, 1.05, (0.25, 0.5, 0.75)),
        (500, -0.5, (0.5,)),
    ]:
        share = np.mean(censored_sample(10**6, np.random.default_rng(0), intercept)["y"] == 0)
        for tau in levels:
            truth = censored_truth(tau, intercept)
            table = replicate(
                CENSORED, lambda rng, n=n, a=intercept: censored_sample(n, rng, a), truth, tau, replications
            )
            yield {"n": n, "censored, %": round(100 * share), "tau": tau, **worst(table)}


def censored_groups(replications, groups=60, size=10):
    """Group effects and errors with sd 1, fitted before and after censoring a third of the rows."""
    rng, g, found = np.random.default_rng(0), np.repeat(np.arange(groups), size), []
    for _ in range(replications):
        data = pd.DataFrame({"g": g, "x": rng.normal(size=len(g))})
        median = 0.75 + data["x"] + rng.normal(size=groups)[g]
        data["latent"] = median + rng.normal(size=len(g))
        data["y"] = data["latent"].clip(lower=0)
        for left in ("latent", "censored(y, lower=0)"):
            model = bqreg.quantreg(f"{left} ~ x + (1 | g)", data)
            result = model.fit(draws=250, chains=2, seed=rng, n_jobs=1, progress=False)
            band, (lower, upper) = result.get_prediction().conf_int(), result.conf_int().loc["x"]
            covered = (band["lower"] <= median) & (median <= band["upper"])
            found.append(
                {
                    "response": left,
                    "intercept (0.75)": result.params["Intercept"],
                    "slope (1)": result.params["x"],
                    "group sd (1)": result.group_sd["g"].item(),
                    "slope covered, %": 100 * (lower <= 1 <= upper),
                    "positive medians covered, %": 100 * covered[median > 0].mean(),
                }
            )
    return pd.DataFrame(found).groupby("response", as_index=False).mean().to_dict("records")


def counts(replications, n=1000):
    for mean in (0.1, 2.0, 30.0):
        for tau in (0.25, 0.75):
            truth = count_truth(tau, mean)
            table = replicate(
                "count(y) ~ x", lambda rng, m=mean: count_sample(n, rng, m), truth, tau, replications
            )
            yield {"n": n, "mean count": mean, "tau": tau, **worst(table)}


def binary(replications, n=1000):
    for tau in (0.1, 0.5, 0.75):
        truth = binary_truth(tau)
        table = replicate("binary(y) ~ x1 + x2", lambda rng: binary_sample(n, rng), truth, tau, replications)
        yield {"n": n, "tau": tau, **worst(table)}


def probabilities(replications, n=2000):
    for tau in ([0.5], [0.25, 0.5, 0.75], np.arange(1, 10) / 10):
        rng, errors = np.random.default_rng(0), []
        for _ in range(max(2, replications // 40)):
            data = binary_sample(n, rng)
            result = bqreg.quantreg("binary(y) ~ x1 + x2", data, tau).fit(seed=rng, n_jobs=1, progress=False)
            errors.append((result.predict_proba() - data["chance"]).abs().mean())
        yield {"n": n, "levels": len(tau), "mean absolute error": np.mean(errors)}


STUDIES = {
    "censored": (censored, "Censored responses with heteroscedastic normal errors"),
    "censored-groups": (censored_groups, "Censoring beside group effects, at the median"),
    "counts": (counts, "Poisson counts"),
    "binary": (binary, "A logistic outcome, against the coefficients that the Laplace link aims at"),
    "probabilities": (probabilities, "Probabilities of a logistic outcome"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    options = parser.parse_args()
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    for name in options.studies:
        study, title = STUDIES[name]
        print_table(list(study(options.replications)), title)


if __name__ == "__main__":
    main()
