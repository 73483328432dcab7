"""What the rows of a problem contribute to a variational lower bound, when θ is Gaussian.

Row i's residual is then N(r, v), and its check loss is |r|/2 + (τ - ½)r. The bound needs E|r|. With a
latent weight that is independent of θ, the best that it can use is √(r² + v); with the weight integrated
out, it uses E|r| itself, which is smaller.
"""

import math

import numpy as np
from scipy.special import ndtr

from bqreg.design import Floats
from bqreg.numerics.compiler import kernel
from bqreg.numerics.densities import normal_density

_FAR = 7.0  # beyond this many standard deviations a row's loss is linear
_PER_UNIT = 256  # nodes of the table
_NODES = np.arange(_FAR * _PER_UNIT + 1) / _PER_UNIT
_TABLE = np.column_stack([normal_density(_NODES), ndtr(-_NODES)])


@kernel
def _normal_tail(z: float) -> tuple[float, float]:
    """The normal density at z ≥ 0 and the probability beyond, to 12 decimals, at a fifth of the usual cost.

    They are Taylor series about the nearest node, whose coefficients are Hermite's polynomials.
    """
    node = np.uint64(z * _PER_UNIT + 0.5)
    x, density, tail = node / _PER_UNIT, _TABLE[node, 0], _TABLE[node, 1]
    h = z - x
    first, second, third = -x * h, (x * x - 1) * h * h / 2, (3 - x * x) * x * h * h * h / 6
    return density * (1 + first + second + third), tail - density * h * (1 + first / 2 + second / 3 + third / 4)


@kernel
def expected_loss(
    y: Floats, weights: Floats, tau: float, tight: bool, relative: bool, work: Floats, variance: Floats
) -> float:
    """The total loss, with its derivatives, given minus the rows' quantiles in `work[0]`.

    `work[1]` receives each row's score and `work[2]` its curvature, which is twice the derivative with
    respect to the variance. If `relative`, the loss at θ = 0 is left out, and with it any huge outlier's.
    """
    total = 0.0
    for i in range(len(y)):
        r, v = y[i] + work[0, i], max(variance[i], 1e-300)
        size, slope = abs(r), tau - (r < 0)
        excess = bend = curvature = 0.0
        if not tight:
            root = math.sqrt(r * r + v)
            excess, curvature = v / (root + size) / 2, 0.5 / root
            bend = excess / root
        elif r * r < _FAR * _FAR * v:
            sd = math.sqrt(v)
            density, bend = _normal_tail(size / sd)
            excess, curvature = sd * density - size * bend, density / sd
        loss = slope * r
        if relative:
            loss = slope * work[0, i] - (abs(y[i]) if (r < 0) != (y[i] < 0) else 0.0)
        total += weights[i] * (loss + excess)
        work[1, i] = weights[i] * (slope + (bend if r < 0 else -bend))
        work[2, i] = weights[i] * curvature
    return total
