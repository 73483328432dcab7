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
        # Four rows at a time share each load of row j, which saves time on a large matrix.
        rest = len(x) - (len(x) - j - 1) % 4
        for i in range(j + 1, rest, 4):
            pivot_row, a, b, c, d = matrix[j], matrix[i], matrix[i + 1], matrix[i + 2], matrix[i + 3]
            sum_a = sum_b = sum_c = sum_d = 0.0
            for h in range(j):
                sum_a, sum_b = sum_a + a[h] * pivot_row[h], sum_b + b[h] * pivot_row[h]
                sum_c, sum_d = sum_c + c[h] * pivot_row[h], sum_d + d[h] * pivot_row[h]
            a[j], b[j] = (a[j] - sum_a) * inverse, (b[j] - sum_b) * inverse
            c[j], d[j] = (c[j] - sum_c) * inverse, (d[j] - sum_d) * inverse
        for i in range(np.uint64(rest), np.uint64(len(x))):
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
