"""Dense linear algebra on whole lanes, for matrices that a chain multiplies and factors at every iteration.

With some dozens of columns this is about twice as fast as `dense`, but every array must be `padded`.
"""

import math
from typing import NamedTuple

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import SMALLEST_PIVOT
from bqreg.numerics.lanes import WIDTH, load, padded, repeat, store, total, whole


class Strips(NamedTuple):
    """A matrix, with the lanes that hold all that is not zero in each row."""

    values: Floats
    extents: Ints  # (rows, 2)

    @classmethod
    def of(cls, matrix: Floats) -> "Strips":
        """From a dense matrix."""
        is_used, columns = matrix != 0, np.arange(matrix.shape[1], dtype=np.int32)
        first = np.where(is_used, columns, matrix.shape[1]).min(axis=1, initial=matrix.shape[1])
        stop = np.where(is_used, columns + 1, 0).max(axis=1, initial=0)
        return cls(padded(matrix), np.column_stack([first - first % WIDTH, whole(stop)]).astype(np.int64))


@kernel
def multiply(matrix: Strips, x: Floats, product: Floats) -> None:
    """Write `matrix @ x` to the start of `product`."""
    values, extents = matrix
    for i in range(len(extents)):
        sums = repeat(0.0)
        for j in range(extents[i, 0], extents[i, 1], WIDTH):
            sums += load(values, (i, j)) * load(x, j)
        product[i] = total(sums)


@kernel
def add_transposed(matrix: Strips, x: Floats, sums: Floats) -> None:
    """Add `matrix.T @ x` to `sums`."""
    values, extents = matrix
    for i in range(len(extents)):
        weight = x[i]
        for j in range(extents[i, 0], extents[i, 1], WIDTH):
            store(sums, j, load(sums, j) + weight * load(values, (i, j)))


def room_to_factor(size: int) -> Floats:
    """Three rows, for a matrix's Cholesky factor L' and L, both flat, and the inverse of their diagonal."""
    return padded(np.zeros((3, size * whole(size))))


@kernel
def factorise(room: Floats, size: int) -> bool:
    """Factor the matrix whose upper triangle is in `room[0]`; return whether it is positive definite."""
    width = (size + WIDTH - 1) // WIDTH * WIDTH
    for j in range(size):
        row, first = j * width, j - j % WIDTH
        least = SMALLEST_PIVOT * room[0, row + j]
        for c in range(first, width, WIDTH):
            rest = load(room, (0, row + c))
            for h in range(j):
                rest -= room[0, np.uint64(h * width + j)] * load(room, (0, h * width + c))
            store(room, (0, row + c), rest)
        if not room[0, row + j] > least:
            return False
        room[2, j] = inverse = 1 / math.sqrt(room[0, row + j])
        for c in range(first, width, WIDTH):
            store(room, (0, row + c), inverse * load(room, (0, row + c)))
        for h in range(j):
            room[1, np.uint64(row + h)] = room[0, np.uint64(h * width + j)]
    return True


@kernel
def solve(room: Floats, size: int, is_transposed: bool, x: Floats, solved: Floats) -> None:
    """Write L⁻¹x, or L⁻ᵀx, to the start of `solved`. The first `size` entries of x are used up."""
    width, side = (size + WIDTH - 1) // WIDTH * WIDTH, 1 if is_transposed else 0
    for step in range(size):
        j = size - 1 - step if is_transposed else step
        solved[j] = value = x[j] * room[2, j]
        for c in range(0 if is_transposed else j - j % WIDTH, j if is_transposed else width, WIDTH):
            store(x, c, load(x, c) - value * load(room, (side, j * width + c)))
