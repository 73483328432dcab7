"""Dense linear algebra for kernels, in place and on contiguous arrays.

On small arrays these loops beat a call to BLAS, and they compile in a fraction of the time that numba takes
for a slice assignment or an array expression.
"""

import math

import numpy as np

from bqreg.design import Floats
from bqreg.numerics.compiler import kernel

SMALLEST_PIVOT = 1e-14  # as a share of its diagonal entry; anything less is rounding error


@kernel
def copy(source: Floats, destination: np.ndarray) -> None:
    """Write `source` to the start of `destination`."""
    for i in range(len(source)):
        destination[i] = source[i]


@kernel
def dot(x: Floats, y: Floats) -> float:
    """The inner product of x with the start of y."""
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@kernel
def add_scaled(factor: float, x: Floats, total: Floats) -> None:
    """Add `factor` × x to the start of `total`."""
    for i in range(len(x)):
        total[i] += factor * x[i]


@kernel
def multiply(matrix: Floats, x: Floats, product: Floats) -> None:
    """Write `matrix @ x` to `product`."""
    for i in range(len(matrix)):
        total = 0.0
        for j in range(matrix.shape[1]):
            total += matrix[i, j] * x[j]
        product[i] = total


@kernel
def add_transposed(factor: float, matrix: Floats, x: Floats, total: Floats) -> None:
    """Add `factor` × `matrix.T @ x` to `total`."""
    for i in range(len(matrix)):
        weight = factor * x[i]
        for j in range(matrix.shape[1]):
            total[j] += weight * matrix[i, j]


@kernel
def add_outer(factor: float, x: Floats, total: Floats) -> None:
    """Add `factor` × xx' to the lower triangle of `total`."""
    for i in range(len(x)):
        for j in range(i + 1):
            total[i, j] += factor * x[i] * x[j]


@kernel
def factor_and_solve(matrix: Floats, x: Floats) -> bool:
    """Overwrite the lower triangle of `matrix` with its Cholesky factor L, and x with L⁻¹x.

    The diagonal receives the reciprocals of L's, which spares later solves their divisions. Return whether
    the matrix is positive definite; pivots that say otherwise are raised.
    """
    definite = True
    for j in range(len(x)):
        pivot, least, solved = matrix[j, j], SMALLEST_PIVOT * matrix[j, j], x[j]
        for h in range(j):
            pivot -= matrix[j, h] ** 2
            solved -= matrix[j, h] * x[h]
        if not pivot > least:
            definite, pivot = False, least
        matrix[j, j] = inverse = 1 / math.sqrt(pivot)
        x[j] = solved * inverse
        for i in range(np.uint64(j + 1), np.uint64(len(x))):
            entry = matrix[i, j]
            for h in range(j):
                entry -= matrix[i, h] * matrix[j, h]
            matrix[i, j] = entry * inverse
    return definite


@kernel
def solve_lower(lower: Floats, x: Floats) -> None:
    """Overwrite x with L⁻¹x, given L as `factor_and_solve` leaves it."""
    for j in range(len(x)):
        solved = x[j]
        for h in range(j):
            solved -= lower[j, h] * x[h]
        x[j] = solved * lower[j, j]


@kernel
def solve_transposed(lower: Floats, x: Floats) -> None:
    """Overwrite x with L⁻ᵀx, given L as `factor_and_solve` leaves it."""
    for j in range(len(x) - 1, -1, -1):
        x[j] = solved = x[j] * lower[j, j]
        for h in range(j):
            x[h] -= lower[j, h] * solved
