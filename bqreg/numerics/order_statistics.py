"""Medians, quantiles and equal-tailed intervals, with NumPy's values but several times faster.

NumPy's partition uses vector instructions only for one position at a time, and its quantiles ask for several.
"""

import math
from statistics import NormalDist

import numpy as np

from bqreg.design import Floats
from bqreg.numerics.compiler import kernel


def median(values: Floats) -> float:
    """The median of all the `values`, which hold no NaN."""
    half = values.size // 2
    parted = np.partition(values, half, axis=None)
    return float(parted[half] if values.size % 2 else (parted[:half].max() + parted[half]) / 2)


def weighted_quantiles(values: Floats, weights: Floats, levels: list[float]) -> Floats:
    """Quantiles of `values` (..., n), which hold no NaN and whose rows have `weights` (n,)."""
    if np.ptp(weights):
        every = np.broadcast_to(weights, values.shape).ravel()
        return np.quantile(values.ravel(), levels, method="inverted_cdf", weights=every)
    ranks = [max(math.ceil(level * values.size) - 1, 0) for level in levels]
    return np.array([np.partition(values, rank, axis=None)[rank] for rank in ranks])


def row_bounds(draws: Floats, alpha: float) -> Floats:
    """The `alpha` / 2 and 1 - `alpha` / 2 quantiles (2, n) of each row of `draws`, (n, S)."""
    size = draws.shape[1]
    position = alpha / 2 * (size - 1)
    # A normal row has the draws needed, and a safe margin, beyond `reach` standard deviations.
    share = (position + 2 + 3 * math.sqrt(position + 2)) / size
    reach = -NormalDist().inv_cdf(min(share, 0.999))
    found = np.empty((2, len(draws)))
    _row_bounds(np.ascontiguousarray(draws), position, reach, found)
    return found


@kernel
def _row_bounds(draws: Floats, position: float, reach: float, found: Floats) -> None:
    """Select within each tail alone, and within the whole row only when the tail holds too few draws."""
    size = draws.shape[1]
    rank = int(position)
    outer, tail = np.empty(size + 1), np.empty(size + 1)
    for i in range(draws.shape[0]):
        row = draws[i]
        origin = row[0]
        total = squares = 0.0
        for s in range(size):
            total += row[s] - origin
            squares += (row[s] - origin) ** 2
        if not abs(total) < math.inf:
            found[0, i] = found[1, i] = np.nan
            continue
        mean = origin + total / size
        spread = math.sqrt(max(squares / size - (total / size) ** 2, 0.0))
        # Storing every draw, and advancing only past the outer ones, avoids an unpredictable branch.
        count = np.uint64(0)
        for s in range(size):
            outer[count] = row[s]
            count += np.uint64(abs(row[s] - mean) >= reach * spread)
        for side in range(2):
            sign = 1.0 - 2.0 * side
            kept = 0
            for s in range(np.int64(count)):
                tail[kept] = sign * outer[s]
                kept += sign * (outer[s] - mean) < 0
            if kept < rank + 2:
                kept = size
                for s in range(size):
                    tail[s] = sign * row[s]
            _select(tail, kept, rank + 1)
            below = tail[0]
            for s in range(1, rank + 1):
                below = max(below, tail[s])
            found[side, i] = sign * (below + (position - rank) * (tail[rank + 1] - below))


@kernel
def _select(values: Floats, count: int, rank: int) -> None:
    """Hoare's selection: put the value of `rank` in its place, with none greater before it."""
    low, high = 0, count - 1
    while low < high:
        pivot = values[rank]
        i, j = low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i += 1
                j -= 1
        if j < rank:
            low = i
        if rank < i:
            high = j
