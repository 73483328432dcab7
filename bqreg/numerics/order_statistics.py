"""Medians, quantiles and equal-tailed intervals: NumPy's values, several times faster on long arrays."""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.numerics.compiler import kernel

_GOLDEN = (math.sqrt(5) - 1) / 2


def median(values: Floats) -> float:
    """The median of all the `values`, of which there is at least one and none is NaN."""
    low, high = at_ranks(values, [(values.size - 1) // 2, values.size // 2])
    return float((low + high) / 2)


def at_ranks(values: Floats, ranks: Sequence[int]) -> Floats:
    """The entries that sorting all the `values`, of which none is NaN, would put at these `ranks`."""
    if not 0 <= min(ranks) <= max(ranks) < values.size:
        raise IndexError(f"there are only {values.size} values")
    reordered = np.array(values, float, order="C").ravel()
    _select_each(reordered, np.array(sorted(ranks), np.int64))
    return reordered.take(ranks)


@kernel
def _select_each(values: Floats, sorted_ranks: Ints) -> None:
    first = 0
    for rank in sorted_ranks:
        if rank >= first:
            first = _select(values, first, len(values), rank)


def row_bounds(draws: Floats, alpha: float) -> Floats:
    """The `alpha` / 2 and 1 - `alpha` / 2 quantiles (2, n) of each row of `draws`, (n, S)."""
    size = draws.shape[1]
    position = alpha / 2 * (size - 1)
    # A normal row has the draws needed, and a safe margin, beyond `cutoff` standard deviations.
    share = (position + 2 + 3 * math.sqrt(position + 2)) / size
    cutoff = -NormalDist().inv_cdf(min(share, 0.999))
    found = np.empty((2, len(draws)))
    _row_bounds(np.ascontiguousarray(draws), position, cutoff, found)
    return found


@kernel
def _row_bounds(draws: Floats, position: float, cutoff: float, found: Floats) -> None:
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
            count += np.uint64(abs(row[s] - mean) >= cutoff * spread)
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
            _select(tail, 0, kept, rank + 1)
            below = tail[0]
            for s in range(1, rank + 1):
                below = max(below, tail[s])
            found[side, i] = sign * (below + (position - rank) * (tail[rank + 1] - below))


@kernel
def _select(values: Floats, first: int, stop: int, rank: int) -> int:
    """Put the value of `rank` in its place within `first:stop`, with none greater before it.

    Return where the values that are not yet in place begin, none of which is smaller. The pivots are
    scattered, since the values may be in order.
    """
    scatter = 0.0
    while True:
        scatter += _GOLDEN if scatter + _GOLDEN < 1 else _GOLDEN - 1
        pivot = values[first + int(scatter * (stop - first))]
        split = _partition(values, first, stop, pivot, False)
        if rank < split:
            stop = split
        elif first < split:
            first = split
        else:
            first = _partition(values, first, stop, pivot, True)
            if rank < first:
                return first


@kernel
def _partition(values: Floats, first: int, stop: int, pivot: float, with_ties: bool) -> int:
    """Bring the values below the `pivot` to the front of `first:stop`, and return where they end.

    Every value is swapped, since a branch could not be predicted.
    """
    split = np.uint64(first)
    for i in range(np.uint64(first), np.uint64(stop)):
        value = values[i]
        values[i], values[split] = values[split], value
        split += np.uint64((value < pivot) | (with_ties & ~(value > pivot)))
    return int(np.int64(split))
