"""Evenly spread numbers, which stand in for random ones where those would leave noise in an answer."""

import functools

import numpy as np

from bqreg.design import Floats

# The multiples of each fill (0, 1) evenly, and independently of the other's.
_GOLDEN, _SILVER = 0.6180339887498949, 0.41421356237309515
_MOST_DEGREE = 9  # which serves 127 coordinates; later ones are only stratified
_MARGIN = 1e-6  # of a cell, which keeps a point off 0 and 1


def uniform_pairs(*keys: Floats) -> Floats:
    """(2, n) uniform numbers, dealt out to rows in the order of their `keys`, of which the last leads."""
    return np.array([[_GOLDEN], [_SILVER]]) * (np.argsort(np.lexsort(keys)) + 1) % 1


def sobol(count: int, size: int, rng: np.random.Generator) -> Floats:
    """(count, size) the start of a Sobol sequence, with random first direction numbers and a digital shift.

    Each point is uniform. SciPy's sequence would do, but importing it takes longer than twenty small fits.
    """
    bits = max((count - 1).bit_length(), 1)
    # Direction number b is odd and has b + 1 bits. Past a polynomial's degree, it follows from the last few.
    numbers = (2 * rng.integers(2 ** np.arange(bits), size=(size, bits)) + 1).tolist()
    for directions, polynomial in zip(numbers[1:], _irreducible(min(bits, _MOST_DEGREE))):
        degree = polynomial.bit_length() - 1
        for b in range(degree, bits):
            directions[b] = directions[b - degree]
            for lag in range(1, degree + 1):
                directions[b] ^= (polynomial >> (degree - lag) & 1) * directions[b - lag] << lag
    numbers[0] = [1] * bits
    points = rng.integers(2**bits, size=(1, size))
    for direction in (np.array(numbers) << np.arange(bits)[::-1]).T:
        points = np.vstack([points, points ^ direction])
    return (points[:count] + rng.uniform(_MARGIN, 1 - _MARGIN, (count, size))) / 2**bits


@functools.cache
def _irreducible(degree: int) -> list[int]:
    """The irreducible polynomials modulo 2 up to a `degree`, but for x itself, with their terms as bits."""
    found: list[int] = []
    for candidate in range(3, 2 << degree, 2):
        if all(
            _remainder(candidate, factor)
            for factor in found
            if 2 * factor.bit_length() <= candidate.bit_length() + 1
        ):
            found.append(candidate)
    return found


def _remainder(polynomial: int, divisor: int) -> int:
    while (excess := polynomial.bit_length() - divisor.bit_length()) >= 0:
        polynomial ^= divisor << excess
    return polynomial
