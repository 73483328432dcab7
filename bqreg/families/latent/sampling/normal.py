"""The standard normal distribution for the latent samplers: vectorised tails and exact truncated draws."""

import math

import numba
import numpy as np

from bqreg.numerics.compiler import kernel

# Beyond this many standard deviations the density is held constant, which keeps products of it normal floats.
FAR = 25.0
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)

# The Chebyshev interpolant of (z + 4) Φ(-z) / φ(z) in t = 8 / (z + 4) - 1, in rising powers.
_MILLS = (
    (1.893219063302931, 1.5237709108127109, 0.9704095555809563, 0.4675409639368914),
    (0.1513917470778392, 0.018900431004645224, -0.00872216938890702, -0.004087694878656123),
    (0.0003337226919910563, 0.0005786251265931242, -3.5670005615884293e-06, -8.66774400947179e-05),
    (1.2302109553274931e-07, 1.3073839909338858e-05, -2.0065817807335407e-07, -1.3577773643191904e-06),
)
_TAYLOR = tuple(tuple(1 / math.factorial(first + power) for power in range(4)) for first in (0, 4, 8))

# Calls to the C library would stop the callers' loops from vectorising; so would a call that is not inlined.
inlined = numba.njit(forceinline=True, fastmath={"contract"}, error_model="numpy")


@inlined
def _cubic(c: tuple[float, ...], t: float) -> float:
    return c[0] + c[1] * t + (c[2] + c[3] * t) * (t * t)


@inlined
def decay(x: float) -> float:
    """exp(-x) for 0 ≤ x ≤ FAR² / 2, to eleven digits; constant beyond."""
    t = (128.0 - min(x, 0.5 * FAR * FAR)) / 512
    fourth = (t * t) * (t * t)
    value = _cubic(_TAYLOR[0], t) + fourth * (_cubic(_TAYLOR[1], t) + fourth * _cubic(_TAYLOR[2], t))
    for _ in range(9):
        value *= value
    return value * math.exp(-128.0)


@inlined
def density(z: float) -> float:
    """φ(z)."""
    return decay(0.5 * z * z) * math.exp(-_LOG_ROOT_TWO_PI)


@inlined
def mills(z: float) -> float:
    """Φ(-z) / φ(z) for z ≥ 0, to eleven digits."""
    inverse = 1 / (z + 4)
    t = 8 * inverse - 1
    fourth = (t * t) * (t * t)
    low = _cubic(_MILLS[0], t) + fourth * _cubic(_MILLS[1], t)
    high = _cubic(_MILLS[2], t) + fourth * _cubic(_MILLS[3], t)
    return (low + (fourth * fourth) * high) * inverse


@kernel
def truncated(rng: np.random.Generator, lower: float, upper: float) -> float:
    """A standard normal draw between `lower` and `upper`, either of which may be infinite.

    Rejection from a uniform, normal or exponential envelope (Robert, "Simulation of truncated normal
    variables") evaluates no distribution function, so it is exact however far out the interval lies.
    """
    sign = 1.0
    if upper <= 0:
        sign, lower, upper = -1.0, -upper, -lower
    if not lower < upper:
        return sign * lower
    nearest = max(lower, 0.0)
    if (upper - lower) * (nearest + 1) < 2:
        while True:
            z = lower + (upper - lower) * rng.random()
            if 2 * rng.standard_exponential() >= (z - nearest) * (z + nearest):
                return sign * z
    if lower < 0.3:
        while True:
            z = rng.standard_normal()
            z = abs(z) if lower >= 0 else z
            if lower < z < upper:
                return sign * z
    gap = 2 / (lower + math.hypot(lower, 2.0))
    while True:
        excess = rng.standard_exponential() / (lower + gap)
        if lower + excess <= upper and 2 * rng.standard_exponential() >= (excess - gap) ** 2:
            return sign * (lower + excess)
