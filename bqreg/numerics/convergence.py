"""Run chains for as long as the reported parameters need, thinning to the draws asked for."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from bqreg.design import Floats
from bqreg.numerics.diagnostics import MAX_R_HAT, MIN_ESS, diagnose

_DEFAULT_TOTAL = 4000  # the number of draws that the diagnostics' thresholds are meant for


class Sampler(Protocol):
    """Warmed-up chains."""

    def fill(self, draws: Any, first: int, thin: int) -> None:
        """Continue each chain, keeping every `thin`-th state in `draws` from position `first` on."""


def converge(sampler: Sampler, draws: Any, reported: Callable[[], Floats], max_thin: int) -> bool:
    """Fill `draws`, thinning more until `reported()` (chains, draws, ·) passes; return whether it does.

    A run shorter than the default has to be only as efficient as a default one, draw for draw.
    """
    chains, count = draws.theta.shape[:2]
    share = min(1.0, chains * count / _DEFAULT_TOTAL)
    thin, first = 1, 0
    while True:
        sampler.fill(draws, first, thin)
        if count < 100:
            return True
        values = reported()
        if _mixes_plainly(values):
            return True
        found = diagnose(values)
        ess = float(np.nan_to_num(found.ess).min())
        if ess >= 1.1 * MIN_ESS * share and (found.r_hat.max() - 1) * share <= 0.95 * (MAX_R_HAT - 1):
            return True
        # R-hat is reliably under its limit only at about twice the least acceptable ESS.
        factor = min(max(2, math.ceil(2 * MIN_ESS * share / max(ess, 1))), 8, max_thin // thin)
        if factor < 2:
            return False
        # Keep the later half, at the new spacing; the earlier half becomes further warm-up.
        first, thin = count // (2 * factor), thin * factor
        for array in (draws.theta, draws.scale, draws.hyper):
            array[:, :first] = array[:, count - 1 - (first - 1) * factor :: factor]


def _mixes_plainly(values: Floats) -> bool:
    """Whether batch means of the draws, and of their sizes, are so steady that ranking them is needless."""
    chains, count, size = values.shape
    if chains * count < _DEFAULT_TOTAL:
        return False
    kept = np.ascontiguousarray(values[:, : count - count % 40].transpose(2, 0, 1))
    centred = kept - kept.mean(axis=(1, 2), keepdims=True)
    for series in (centred, np.abs(centred)):
        batches, variance = series.reshape(size, 2 * chains, 20, -1).mean(axis=3), series.var(axis=(1, 2))
        steady = batches.var(axis=(1, 2)) * (count // 40) <= 3 * variance
        if not (steady & (batches.mean(axis=2).var(axis=1) <= 0.01 * variance)).all():
            return False
    return True
