"""The estimates and draws of a fit that followed the loss, in the data's units."""

import numpy as np

from bqreg.design import Floats
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.correction.following.plan import Following

_DIGITS = 4  # below a coefficient's natural unit, that a round number may have
_ROUNDING = 1e-8  # of that unit


def coefficients(
    assembly: Assembly, following: Following, theta: Floats, raw: Floats
) -> tuple[Floats, Floats, np.ndarray]:
    """The draws (S, K, p) of `theta`, the estimates (K, p), and the levels (K,) at which the fit is stuck.

    The estimate is the posterior mean, which an outlier cannot move as it can the mean of the draws. With
    ties it can lie just outside an interval, and the mode then takes its place. A coefficient that is stuck
    on one value gets the slight spread of its `raw` draws (S, K, p), so that its standard error is not 0.
    """
    width, estimate = assembly.problem.width, following.mean.copy()
    draws = _rounded(assembly, assembly.coefficients(theta, width))
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    mean, stuck = raw.mean(axis=0), np.zeros(lower.shape, bool)
    for follower in following.followers:
        part = follower.centre.part
        if ((mean < lower) | (mean > upper))[part.levels].any():
            estimate[part.free] = follower.mode
        stuck[part.levels] = ((upper - lower)[part.levels] <= _ROUNDING * _units(assembly)).all(axis=0)
    draws[:, stuck] += (raw - mean)[:, stuck]
    return draws, _rounded(assembly, assembly.coefficients(estimate, width)), np.asarray(stuck.all(axis=1))


def _units(assembly: Assembly) -> Floats:
    """(p,) the size of each coefficient that is 1 in working units."""
    return np.linalg.norm(assembly.units.forms(np.eye(assembly.problem.width))[0], axis=1)


def _rounded(assembly: Assembly, values: Floats) -> Floats:
    """Make round numbers of the values (..., p) that miss one by rounding error, so that 0 is exactly 0."""
    units = _units(assembly)
    steps = 10.0 ** (_DIGITS - np.floor(np.log10(units)))
    nearest = np.round(values * steps) / steps + 0.0
    return np.where(np.abs(values - nearest) <= _ROUNDING * units, nearest, values)
