"""What the rows of a problem contribute to a variational lower bound, when θ is Gaussian.

Row i's residual is then N(r, v), and its check loss is |r|/2 + (τ - ½)r. The bound needs E|r|. With a
latent weight that is independent of θ, the best that it can use is √(r² + v); with the weight integrated
out, it uses E|r| itself, which is smaller.
"""

import math

from bqreg.design import Floats
from bqreg.numerics.compiler import kernel
from bqreg.numerics.densities import normal_tail

_FAR = 7.0  # beyond this many standard deviations a row's loss is linear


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
            density, bend = normal_tail(size / sd)
            excess, curvature = sd * density - size * bend, density / sd
        loss = slope * r
        if relative:
            loss = slope * work[0, i] - (abs(y[i]) if (r < 0) != (y[i] < 0) else 0.0)
        total += weights[i] * (loss + excess)
        work[1, i] = weights[i] * (slope + (bend if r < 0 else -bend))
        work[2, i] = weights[i] * curvature
    return total
