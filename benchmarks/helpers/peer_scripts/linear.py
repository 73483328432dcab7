"""Linear quantile regression in PyMC, with the scale estimated."""

import pymc as pm


def laplace_likelihood(residual, tau, scale=None):
    """Add the asymmetric Laplace likelihood to the current model; by default its scale is a parameter."""
    if scale is None:
        scale = pm.HalfNormal("scale", 10)
    loss = (pm.math.abs(residual) / 2 + (tau - 0.5) * residual).sum()
    pm.Potential("likelihood", -residual.shape[0] * pm.math.log(scale) - loss / scale)


def build(X, y, tau):
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 100, shape=X.shape[1])
        laplace_likelihood(y - X @ beta, tau)
    return model
