"""Resampled draws and their estimates, in the data's units."""

import numpy as np

from bqreg.design import Floats
from bqreg.laplace.assembly.problem import Assembly

_DIGITS = 4  # a round number has at most this many digits below the coefficient's natural unit
_ROUNDING = 1e-8  # a difference under this share of that unit is rounding error


def round_off(assembly: Assembly, values: Floats, levels: np.ndarray) -> None:
    """Round the values (..., K, p) that miss a round number by rounding error, so that 0 is exactly 0."""
    units = np.linalg.norm(assembly.units.forms(np.eye(assembly.problem.width))[0], axis=1)
    steps = 10.0 ** (_DIGITS - np.floor(np.log10(units)))
    unrounded = values[..., levels, :]
    nearest = np.round(unrounded * steps) / steps + 0.0
    values[..., levels, :] = np.where(np.abs(unrounded - nearest) <= _ROUNDING * units, nearest, unrounded)


def keep_inside(draws: Floats, estimate: Floats, n_linear: int) -> None:
    """Move a linear term's `estimate` to the end of its 95% interval, if ties leave it just outside."""
    ends = np.quantile(draws[..., :n_linear], [0.025, 0.975], axis=0)
    np.clip(estimate[:, :n_linear], *ends, out=estimate[:, :n_linear])
