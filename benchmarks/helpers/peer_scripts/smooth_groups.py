"""Quantile regression with one penalised smooth and group intercepts in PyMC, on bqreg's own basis."""

import pymc as pm
from linear import laplace_likelihood


def build(X, penalised, groups, y, tau, scale, centred):
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 100, shape=X.shape[1])
        smooth_sd = pm.HalfStudentT("smooth_sd", nu=3, sigma=y.std())
        group_sd = pm.HalfStudentT("group_sd", nu=3, sigma=y.std())
        if centred:
            smooth = pm.Normal("smooth", 0, smooth_sd, shape=penalised.shape[1])
        else:
            smooth = smooth_sd * pm.Normal("smooth", shape=penalised.shape[1])
        effects = pm.Normal("effects", 0, group_sd, shape=int(groups.max()) + 1)
        laplace_likelihood(y - X @ beta - penalised @ smooth - effects[groups], tau, scale)
    return model
