"""The four data-generating models of Sriram, "A Sandwich Likelihood Correction for Bayesian Quantile
Regression", section 4. In each, the quantile at tau is 1 + 2 x1 + 3 x2."""

import numpy as np
import pandas as pd
from scipy import stats

FORMULA = "y ~ x1 + x2"
TRUTH = np.array([1.0, 2.0, 3.0])
MODELS = (1, 2, 3, 4)


def simulate(model, n, tau, rng):
    x1 = 3 + stats.norm.ppf(rng.uniform(stats.norm.cdf(-2), 1, n))
    x2 = rng.binomial(1, 0.3, n)
    quantile = TRUTH[0] + TRUTH[1] * x1 + TRUTH[2] * x2
    if model == 1:
        y = quantile + rng.normal(size=n) - stats.norm.ppf(tau)
    elif model == 2:
        y = quantile + rng.exponential(size=n) + np.log1p(-tau)
    elif model == 3:
        y = quantile * rng.gamma(2, size=n) / stats.gamma.ppf(tau, 2)
    else:
        y = quantile * (1 + rng.normal(size=n) - stats.norm.ppf(tau))
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2})


def covers(interval, truth=TRUTH):
    return ((interval["lower"] <= truth) & (truth <= interval["upper"])).to_numpy()
