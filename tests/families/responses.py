"""What the tests of censored, binary and count responses share."""

import numpy as np
from numpy.testing import assert_allclose

import bqreg

MROZ = "education + experience + I(experience^2) + age + youngkids + oldkids + fincome"


SHORT = {"draws": 250, "chains": 2}


def fit(formula, data, tau=0.5, options=None, **model):
    return bqreg.quantreg(formula, data, tau, **model).fit(seed=0, n_jobs=1, **(options or {}))


def assert_close(result, other, within):
    """The estimates agree to a share of a standard error, and the standard errors to a like share."""
    assert (np.abs(result.params - other.params) < within * other.bse).all(axis=None)
    assert_allclose(result.bse, other.bse, rtol=within)


FORMULAS = {
    "censored": "censored(y, lower=-0.5, upper=cap) ~ x",
    "binary": "binary(won) ~ x",
    "count": "count(events) ~ x + offset(log(exposure))",
}
