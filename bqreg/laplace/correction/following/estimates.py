"""The estimates and draws of a fit that followed the loss, in the data's units."""

import numpy as np

from bqreg.design import Floats
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.correction.following.plan import Following

_DIGITS = 4  # below a coefficient's natural unit, that a round number may have
_ROUNDING = 1e-8  # of that unit


def coefficients(
    assembly: Assembly, following: Following, raw: Floats, theta: Floats, is_skewed: bool
) -> tuple[Floats, Floats, np.ndarray]:
    """The draws (S, K, p) of `theta`, the estimates (K, p), and the levels (K,) at which the fit is stuck.

    The estimate is the posterior mean, which an outlier cannot move as it can the mean of the draws. With
    ties it can lie just outside an interval, and the mode then takes its place, as it does if the loss
    `is_skewed`. A coefficient that is stuck on one value gets the slight spread of its `raw` draws (S, K, p),
    so that its standard error is not 0.
    """
    width, estimate = assembly.problem.width, following.mean.copy()
    draws, followed = assembly.coefficients(theta, width), following.levels
    draws[:, followed] = _rounded(assembly, draws[:, followed])
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    mean, stuck = raw.mean(axis=0), np.zeros(lower.shape, bool)
    for follower in following.followers:
        if is_skewed or ((mean < lower) | (mean > upper))[follower.centre.part.levels].any():
            estimate[follower.centre.part.free] = follower.mode
    stuck[followed] = (upper - lower)[followed] <= _ROUNDING * _units(assembly)
    # A coefficient that a constraint ties across levels takes the spread at all of them, or at none.
    is_free = np.array([own.varies_freely for own in assembly.maps.columns])
    spread = stuck & (is_free | stuck.all(axis=0))
    draws[:, spread] += (raw - mean)[:, spread]
    estimates = assembly.coefficients(estimate, width)
    estimates[followed] = _rounded(assembly, estimates[followed])
    return draws, estimates, np.asarray(stuck.all(axis=1))


def _units(assembly: Assembly) -> Floats:
    """(p,) the size of each coefficient that is 1 in working units."""
    return np.linalg.norm(assembly.units.forms(np.eye(assembly.problem.width))[0], axis=1)


def _rounded(assembly: Assembly, values: Floats) -> Floats:
    """Make round numbers of the values (..., p) that miss one by rounding error, so that 0 is exactly 0."""
    units = _units(assembly)
    steps = 10.0 ** (_DIGITS - np.floor(np.log10(units)))
    nearest = np.round(values * steps) / steps + 0.0
    return np.where(np.abs(values - nearest) <= _ROUNDING * units, nearest, values)
