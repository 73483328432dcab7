"""Matrix products on SIMD vectors, which skip the zeros at both ends of each row.

They serve matrices that a chain multiplies at every step. With some dozens of columns they are about twice as
fast as those of `dense`, but every array must be `padded`.
"""

from typing import NamedTuple

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.numerics.compiler import kernel
from bqreg.numerics.lanes import WIDTH, load, padded, repeat, store, total, whole


class Strips(NamedTuple):
    """A matrix, with the strip of each row that holds all its non-zeros, widened to whole SIMD vectors."""

    values: Floats
    first: Ints  # (rows,) the column at which each strip begins
    stop: Ints  # (rows,) and the column after its last

    @classmethod
    def of(cls, matrix: Floats) -> "Strips":
        """From a dense matrix."""
        is_used, columns = matrix != 0, np.arange(matrix.shape[1], dtype=np.int32)
        first = np.where(is_used, columns, matrix.shape[1]).min(axis=1, initial=matrix.shape[1])
        stop = np.where(is_used, columns + 1, 0).max(axis=1, initial=0)
        return cls(
            values=padded(matrix),
            first=(first - first % WIDTH).astype(np.int64),
            stop=whole(stop).astype(np.int64),
        )


@kernel
def multiply(matrix: Strips, x: Floats, product: Floats) -> None:
    """Write `matrix @ x` to the start of `product`."""
    values, first, stop = matrix
    for i in range(len(first)):
        sums = repeat(0.0)
        for j in range(first[i], stop[i], WIDTH):
            sums += load(values, (i, j)) * load(x, j)
        product[i] = total(sums)


@kernel
def add_transposed(matrix: Strips, x: Floats, sums: Floats) -> None:
    """Add `matrix.T @ x` to `sums`."""
    values, first, stop = matrix
    for i in range(len(first)):
        weight = x[i]
        for j in range(first[i], stop[i], WIDTH):
            store(sums, j, load(sums, j) + weight * load(values, (i, j)))
