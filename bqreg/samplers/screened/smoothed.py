"""Passes over one level's rows, for the check loss averaged over a normal error in each residual.

Row i's error has the variance ‖factor'x_i‖² + blur². Only rows within a few of those standard deviations of
the fit differ from the plain loss, and their leverage finds them without a visit to their columns.
"""

from typing import NamedTuple

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.numerics.compiler import kernel
from bqreg.numerics.densities import normal_tail

_NEAR = 4.5  # beyond this many standard deviations a row's loss is linear


class LevelRows(NamedTuple):
    """All the rows, at one level."""

    weights: Floats  # (n,)
    residual: Floats  # (n,)
    tau: float


class NearRows(NamedTuple):
    """The rows near the fit, whose loss smoothing changes."""

    row: Ints  # among all the rows
    bandwidth: Floats  # the standard deviation of each one's error


@kernel
def _rounding(residual: float, bandwidth: float) -> tuple[float, float, float]:
    """What smoothing adds to a row's loss, takes off the size of its slope, and gives it as curvature."""
    density, tail = normal_tail(abs(residual) / bandwidth)
    return bandwidth * density - abs(residual) * tail, tail, density / bandwidth


@kernel
def find_near(
    rows: LevelRows,
    leverage: Floats,
    stretch: float,
    blur: float,
    score: Floats,
    near: Ints,
) -> int:
    """Write each row's plain `score`, list the `near` rows, and count them.

    No row's ‖factor'x‖ exceeds `stretch` × its `leverage`.
    """
    (weights, residual, tau), count = rows, 0
    for i in range(len(residual)):
        score[i], near[np.uint64(count)] = weights[i] * (tau - (residual[i] < 0)), i
        count += abs(residual[i]) <= _NEAR * (stretch * leverage[i] + blur)
    return count


@kernel
def smooth(rows: LevelRows, near: NearRows, score: Floats, curvature: Floats) -> float:
    """Smooth the `near` rows' scores, write their `curvature`, and return what smoothing adds to the loss."""
    weights, residual, added = rows.weights, rows.residual, 0.0
    for t in range(len(near.row)):
        i = near.row[t]
        extra_loss, tail, second_derivative = _rounding(residual[i], near.bandwidth[t])
        added, curvature[t] = added + weights[i] * extra_loss, weights[i] * second_derivative
        score[i] += weights[i] * (tail if residual[i] < 0 else -tail)
    return added


@kernel
def loss_decrease(rows: LevelRows, near: NearRows, move: Floats, length: float) -> float:
    """How far the plain loss falls when the fit moves by `length` × `move`, less what smoothing then adds.

    This is summed from changes alone, since the loss itself may be dominated by an outlier.
    """
    (weights, residual, tau), total = rows, 0.0
    for i in range(len(move)):
        moved, is_below = residual[i] - length * move[i], residual[i] < 0
        total += weights[i] * (
            length * move[i] * (tau - is_below) - (abs(moved) if (moved < 0) != is_below else 0.0)
        )
    for t in range(len(near.row)):
        i = near.row[t]
        total -= weights[i] * _rounding(residual[i] - length * move[i], near.bandwidth[t])[0]
    return total
