"""Evenly spread numbers that stand in for random ones, where an answer must not depend on the seed."""

import numpy as np

from bqreg.design import Floats

# The multiples of each fill (0, 1) evenly, and independently of the other's.
_GOLDEN, _SILVER = 0.6180339887498949, 0.41421356237309515


def uniform_pairs(*keys: Floats) -> Floats:
    """(2, n) uniform numbers, dealt out to rows in the order of their `keys`, of which the last leads."""
    return np.array([[_GOLDEN], [_SILVER]]) * (np.argsort(np.lexsort(keys)) + 1) % 1
