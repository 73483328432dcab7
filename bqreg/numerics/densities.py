"""The standard normal and Student-t distributions, for NumPy and for kernels. Infinite df gives the normal.

A Student-t variable z is normal given a precision, which given z is gamma with shape (df + 1)/2 and rate
(df + z²)/2. Its log densities here leave out their constants.
"""

import math
from typing import NamedTuple

import numpy as np

from bqreg.design import Floats
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import add_scaled, dot


def normal_density(z: Floats) -> Floats:
    """The standard normal density."""
    return np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)


_PER_UNIT, _LAST_NODE = 256, 8.0
_NODES = np.arange(_LAST_NODE * _PER_UNIT + 1) / _PER_UNIT
_DENSITIES = normal_density(_NODES)
_TAILS = np.array([math.erfc(z / math.sqrt(2)) / 2 for z in _NODES.tolist()])


@kernel
def normal_tail(z: float) -> tuple[float, float]:
    """The normal density at z ≥ 0 and the probability beyond, to 12 decimals, at a fifth of the usual cost.

    They are Taylor series about the nearest node, whose coefficients are Hermite's polynomials.
    """
    if not z < _LAST_NODE:
        return 0.0, 0.0
    node = np.uint64(z * _PER_UNIT + 0.5)
    x, density, tail = node / _PER_UNIT, _DENSITIES[node], _TAILS[node]
    h = z - x
    first, second, third = -x * h, (x * x - 1) * h * h / 2, (3 - x * x) * x * h * h * h / 6
    between = density * h * (1 + first / 2 + second / 3 + third / 4)
    return density * (1 + first + second + third), tail - between


def student_log_density(square: Floats, df: Floats) -> Floats:
    """The log density, given arrays of z² and df."""
    with np.errstate(invalid="ignore"):
        return -np.where(np.isinf(df), square, (df + 1) * np.log1p(square / df)) / 2


def student_precision(square: Floats, df: Floats) -> Floats:
    """The expected precision given z². The log density's slope is -z times this."""
    return (1 + 1 / df) / (1 + square / df)


@kernel
def student(z: float, df: float) -> tuple[float, float]:
    """The log density at one point, and its slope."""
    if df == math.inf:
        return -z * z / 2, -z
    return -(df + 1) / 2 * math.log1p(z * z / df), -(df + 1) * z / (df + z * z)


@kernel
def draw_exponential(rng: np.random.Generator) -> float:
    """Draw a standard exponential by inversion, which compiles far faster than the generator's own method."""
    return -math.log(1 - rng.random())


@kernel
def draw_precision(rng: np.random.Generator, z: float, df: float) -> float:
    """Draw the precision given z."""
    return 1.0 if df == math.inf else 2 * rng.standard_gamma((df + 1) / 2) / (df + z * z)


class StudentRows(NamedTuple):
    """A prior under which each entry of `rows @ θ - centre` is an independent Student-t with `df`."""

    rows: Floats
    centre: Floats
    df: Floats

    def select(self, chosen: np.ndarray) -> "StudentRows":
        """The prior of the `chosen` rows alone."""
        return StudentRows(self.rows[chosen], self.centre[chosen], self.df[chosen])

    def in_coordinates(self, mean: Floats, factor: Floats) -> "StudentRows":
        """The same prior on u, where θ = mean + factor @ u."""
        return StudentRows(self.rows @ factor, self.centre - self.rows @ mean, self.df)

    def quadratic(self, theta: Floats) -> tuple[Floats, Floats]:
        """The log density's gradient at θ, and the expected precision matrix there."""
        z = self.rows @ theta - self.centre
        weighted = self.rows.T * student_precision(z * z, self.df)
        return -weighted @ z, weighted @ self.rows


@kernel
def log_prior(prior: StudentRows, theta: Floats, gradient: Floats | None) -> float:
    """Return the log density at θ, and add its gradient to `gradient`."""
    total = 0.0
    for row in range(len(prior.df)):
        value, slope = student(dot(prior.rows[row], theta) - prior.centre[row], prior.df[row])
        total += value
        if gradient is not None:
            add_scaled(slope, prior.rows[row], gradient)
    return total
