"""The exact check loss from the few rows near a centre.

Put θ = centre + factor·u. Level k sees u through v = projection_k·u, whose rows are orthonormal, and
row i's residual is r_i - z_i'v. The total loss is then

    loss_k + slope_k'v + Σ_i weight_i · max(0, direction_i'v - distance_i)

with direction_i = sign(r_i) z_i/‖z_i‖, distance_i = |r_i|/‖z_i‖ and weight_i = w_i‖z_i‖. Each term of the sum
is a hinge function: it is zero until the fit crosses row i, and linear beyond. The fit cannot cross a row
unless ‖v‖ exceeds its distance, so with the rows sorted by distance only the first few need be visited.
"""

from typing import NamedTuple

import numpy as np

from bqreg.design import Floats, Ints, Singles
from bqreg.numerics.adaptation import Gaussian
from bqreg.numerics.compiler import kernel
from bqreg.numerics.hamiltonian import rounded_slope
from bqreg.numerics.lanes import BLOCK, at_least, fold, load, load_block, padded, repeat, store, total
from bqreg.samplers.problem import Problem


class Table(NamedTuple):
    """The rows in blocks, in order of distance within each level.

    Single precision is twice as fast. In these coordinates it misplaces a hinge by a millionth of a posterior
    standard deviation.
    """

    direction: Singles  # (blocks, d, BLOCK)
    distance: Singles  # (blocks, BLOCK)
    weight: Singles  # (blocks, BLOCK)


class ScreenedLoss(NamedTuple):
    """The loss at every level, in the form above."""

    projection: Floats  # (K, d, M) from u to v
    at_centre: Floats  # (K,) the loss there
    slope: Floats  # (K, d) its gradient in v there
    radius: Floats  # (K,) the table holds every row that is closer than this
    first: Ints  # (K + 1,) the block of the table at which each level's rows begin
    table: Table


def screen(problem: Problem, gaussian: Gaussian, radius: float) -> ScreenedLoss:
    """Tabulate the hinges within `radius` of the Gaussian's mean."""
    maps, levels = problem.dense_maps(), []
    for k, residual in enumerate(problem.residuals(gaussian.mean)):
        X, _, weights = problem.level(k)
        projection, triangle = np.linalg.qr((maps[k] @ gaussian.factor).T)
        score = weights * (problem.tau[k] - (residual < 0))
        near = problem.geometry(k).near(residual, triangle.T, radius)
        complete = len(near) == len(X)
        z = X[near] @ triangle.T
        norm = np.sqrt(np.einsum("ij,ij->i", z, z))
        live = (norm > 0) & (weights[near] > 0)
        if not complete:
            live &= np.abs(residual[near]) <= radius * norm
        near, z, norm = near[live], z[live], norm[live]
        z *= (np.where(residual[near] < 0, -1, 1) / norm)[:, None]
        table = _in_blocks(*sorted_and_merged(z, np.abs(residual[near]) / norm, weights[near] * norm))
        reach = np.inf if complete else radius
        levels.append((projection.T, score @ residual, -triangle @ (score @ X), reach, *table))
    projections, losses, slopes, radii, directions, distances, hinge_weights = zip(*levels, strict=True)
    return ScreenedLoss(
        projection=np.ascontiguousarray(projections),
        at_centre=np.array(losses),
        slope=np.array(slopes),
        radius=np.array(radii),
        first=np.cumsum([0, *map(len, distances)]),
        table=Table._make(
            padded(np.concatenate(field), np.float32) for field in (directions, distances, hinge_weights)
        ),
    )


def sorted_and_merged(direction: Floats, distance: Floats, weight: Floats) -> tuple[Floats, Floats, Floats]:
    """Sort by distance and merge identical rows, which discrete data have by the thousand."""
    order = np.argsort(distance, kind="stable")
    direction, distance, weight = direction[order], distance[order], weight[order]
    new = np.ones(len(distance), bool)
    tied = np.flatnonzero(distance[1:] == distance[:-1])
    new[tied + 1] = (direction[tied] != direction[tied + 1]).any(axis=1)
    if new.all():
        return direction, distance, weight
    return direction[new], distance[new], np.add.reduceat(weight, np.flatnonzero(new))


def _in_blocks(direction: Floats, distance: Floats, weight: Floats) -> Table:
    """Pad with weightless rows to whole blocks, and put a block's rows on the fastest axis."""
    blocks, d = -(-len(distance) // BLOCK), direction.shape[1]
    table = np.zeros((blocks * BLOCK, d + 2), np.float32)
    table[: len(distance), :d] = direction
    table[: len(distance), d:] = np.minimum([distance, weight], 1e30).T
    table = table.reshape(blocks, BLOCK, d + 2).transpose(0, 2, 1)
    return Table(table[:, :d], table[:, d], table[:, d + 1])


@kernel
def crossed_rows_loss(
    table: Table, first: int, stop: int, v: Singles, reach: float, rounding: float, gradient: Singles
) -> float:
    """Sum the hinges at v of the blocks `first:stop` that are within `reach`, which is all if reach ≥ ‖v‖.

    If their corners have a `rounding` above zero, their gradient is added to `gradient` (d, WIDTH), as
    partial sums in one SIMD vector for each coordinate.
    """
    (direction, distance, weight), sums = table, repeat(0.0)
    for block in range(first, stop):
        if distance[block, 0] > reach:
            break
        excess, weights = 0.0 - load_block(distance, (block, 0)), load_block(weight, (block, 0))
        for j in range(len(v)):
            excess += v[j] * load_block(direction, (block, j, 0))
        sums += fold(weights * at_least(excess, 0.0))
        if rounding:
            weights *= rounded_slope(excess * (1 / rounding))
            for j in range(len(v)):
                partial_sums = fold(weights * load_block(direction, (block, j, 0)))
                store(gradient, (j, 0), load(gradient, (j, 0)) + partial_sums)
    return total(sums)
