"""A panel cost frontier with exponential inefficiency in PyMC."""

import pymc as pm


def build(X, y, firm):
    with pm.Model() as model:
        gamma = pm.Normal("gamma", 0, 100, shape=X.shape[1])
        noise = pm.HalfNormal("noise", 1)
        mean = pm.HalfNormal("mean", 1)
        inefficiency = pm.Exponential("inefficiency", 1 / mean, shape=int(firm.max()) + 1)
        pm.Normal("y", X @ gamma + inefficiency[firm], noise, observed=y)
    return model
