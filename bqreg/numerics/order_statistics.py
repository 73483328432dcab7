"""Equal-tailed intervals of many rows of draws: the values of `numpy.quantile`, several times faster."""

import math
from statistics import NormalDist

import numpy as np

from bqreg.design import Floats
from bqreg.numerics.compiler import kernel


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
