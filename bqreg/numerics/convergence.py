"""Run chains for as long as the reported parameters need, thinning to the draws asked for."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from bqreg.design import Floats
from bqreg.numerics.compiler import kernel
from bqreg.numerics.diagnostics import MAX_R_HAT, MIN_ESS, diagnose

DEFAULT_TOTAL = 4000  # the number of draws that the diagnostics' thresholds are meant for
FEWEST_DRAWS = 100  # in each chain; with fewer, slow mixing cannot be told from noise
_BATCHES, _HALF = 40, 20  # in a chain, and in half of one


class Sampler(Protocol):
    """Warmed-up chains."""

    def fill(self, draws: Any, first: int, thin: int) -> None:
        """Continue each chain, keeping every `thin`-th state in `draws` from position `first` on."""


def thin_until_converged(
    sample: Callable[[int], Floats],
    max_thin: int,
    thin: int = 1,
    min_ess: Callable[[], float] = lambda: 1.1 * MIN_ESS,
    factors: Sequence[float] = range(2, 9),
) -> bool:
    """Call `sample(thin)` until the draws (chains, draws, ·) that it returns pass; return whether they do.

    After each failure `thin` grows by one of the increasing `factors`, up to `max_thin`. A run shorter than
    the default has to be only as efficient as a default one, draw for draw.
    """
    while True:
        values = sample(thin)
        chains, count, _ = values.shape
        if count < FEWEST_DRAWS or clearly_converged(values):
            return True
        found, share = diagnose(values), min(1.0, chains * count / DEFAULT_TOTAL)
        ess = float(np.nan_to_num(found.ess).min())
        if ess >= min_ess() * share and (found.r_hat.max() - 1) * share <= 0.95 * (MAX_R_HAT - 1):
            return True
        affordable = [factor for factor in factors if thin * factor <= max_thin]
        if not affordable:
            return False
        # R-hat is reliably under its limit only at about twice the least acceptable ESS.
        needed = max(2 * MIN_ESS, 1.2 * min_ess()) * share / max(ess, 1)
        thin = math.ceil(thin * next((factor for factor in affordable if factor >= needed), affordable[-1]))


def converge(sampler: Sampler, draws: Any, reported: Callable[[], Floats], max_thin: int) -> bool:
    """Fill `draws` in place by `thin_until_converged`, judging them by `reported()`."""
    count, last_thin = draws.theta.shape[1], 0

    def refill(thin: int) -> Floats:
        nonlocal last_thin
        # Keep the later half, at the new spacing; the earlier half becomes further warm-up.
        first = count * last_thin // (2 * thin)
        for array in (draws.theta, draws.scale, draws.hyper) if first else ():
            array[:, :first] = array[:, :: -thin // last_thin][:, first - 1 :: -1]
        sampler.fill(draws, first, thin)
        last_thin = thin
        return reported()

    return thin_until_converged(refill, max_thin)


def clearly_converged(values: Floats) -> bool:
    """Whether batch means of the draws, and of their sizes, are so steady that ranking them is needless."""
    chains, count, size = values.shape
    if chains * count < DEFAULT_TOTAL or count < _BATCHES:
        return False
    kept = values[:, : count - count % _BATCHES].transpose(2, 0, 1).astype(float, order="C")
    return _are_steady(kept.reshape(size, chains * _BATCHES, count // _BATCHES))


@kernel
def _are_steady(draws: Floats) -> bool:
    """The same for draws (·, batches, length), which are overwritten.

    Each parameter is tested twice: first its draws, and then their distances from its mean.
    """
    size, batches, length = draws.shape
    for j in range(2 * size):
        values, mean = draws[j // 2], 0.0
        origin = values[0, 0]  # which leaves a constant exactly zero
        for b in range(batches):
            for i in range(length):
                values[b, i] -= origin
                mean += values[b, i] / (batches * length)
        squares = of_batches = of_halves = half = 0.0
        for b in range(batches):
            batch = 0.0
            for i in range(length):
                deviation = values[b, i] - mean
                batch, squares, values[b, i] = (
                    batch + deviation,
                    squares + deviation * deviation,
                    abs(deviation),
                )
            of_batches, half = of_batches + batch * batch, half + batch
            if (b + 1) % _HALF == 0:
                of_halves, half = of_halves + half * half / (_HALF * length), 0.0
        if not (of_batches <= 3 * squares and of_halves <= 0.01 * squares):
            return False
    return True
