"""Passes over one level's rows, for the check loss averaged over a normal error in each residual.

Row i's error has the variance ‖factor'x_i‖² + blur². Only rows within a few of those standard deviations of
the fit differ from the plain loss, and their leverage finds them without a visit to their columns.
"""

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.numerics.compiler import kernel
from bqreg.numerics.densities import normal_tail

_NEAR = 4.5  # beyond this many standard deviations a row's loss is linear


@kernel
def _rounding(residual: float, bandwidth: float) -> tuple[float, float, float]:
    """What smoothing adds to a row's loss, takes off the size of its slope, and gives it as curvature."""
    density, tail = normal_tail(abs(residual) / bandwidth)
    return bandwidth * density - abs(residual) * tail, tail, density / bandwidth


@kernel
def find_near(
    weights: Floats,
    residual: Floats,
    tau: float,
    leverage: Floats,
    stretch: float,
    blur: float,
    score: Floats,
    near: Ints,
) -> int:
    """Write each row's plain `score`, list the `near` rows, and count them.

    No row's ‖factor'x‖ exceeds `stretch` × its `leverage`.
    """
    count = 0
    for i in range(len(residual)):
        score[i], near[np.uint64(count)] = weights[i] * (tau - (residual[i] < 0)), i
        count += abs(residual[i]) <= _NEAR * (stretch * leverage[i] + blur)
    return count


@kernel
def smooth(
    weights: Floats, residual: Floats, near: Ints, bandwidth: Floats, score: Floats, curvature: Floats
) -> float:
    """Smooth the `near` rows' scores, write their `curvature`, and return what smoothing adds to the loss."""
    added = 0.0
    for t in range(len(near)):
        i = near[t]
        more, tail, bend = _rounding(residual[i], bandwidth[t])
        added, curvature[t] = added + weights[i] * more, weights[i] * bend
        score[i] += weights[i] * (tail if residual[i] < 0 else -tail)
    return added


@kernel
def fall(
    weights: Floats, residual: Floats, tau: float, move: Floats, length: float, near: Ints, bandwidth: Floats
) -> float:
    """How far the plain loss falls when the fit moves by `length` × `move`, less what smoothing then adds.

    This is summed from changes alone, since the loss itself may be dominated by an outlier.
    """
    total = 0.0
    for i in range(len(move)):
        moved, is_below = residual[i] - length * move[i], residual[i] < 0
        total += weights[i] * (
            length * move[i] * (tau - is_below) - (abs(moved) if (moved < 0) != is_below else 0.0)
        )
    for t in range(len(near)):
        total -= weights[near[t]] * _rounding(residual[near[t]] - length * move[near[t]], bandwidth[t])[0]
    return total
