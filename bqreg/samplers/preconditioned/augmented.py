"""A move of a group term's variances that is never refused, for where the surrogate's moves mostly are.

That happens to a weak slope beside a strong intercept in many short groups. A hinge is |e|/2 + e/2 in its
excess e, so latent weights, drawn for this move alone, make the loss exactly quadratic. They also make it
steeper, so the steps are short.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bqreg.design import Floats, Ints
from bqreg.numerics.compiler import kernel
from bqreg.numerics.scratch import carve
from bqreg.samplers.gibbs.mixture import row_precision
from bqreg.samplers.layout import Components, component_arrays
from bqreg.samplers.preconditioned.loss import Loss
from bqreg.samplers.preconditioned.rows import CHUNK
from bqreg.samplers.preconditioned.state import Chain
from bqreg.samplers.problem import Problem
from bqreg.samplers.variances import update_variances

_BATCH = CHUNK // 3  # rows
_BRACKET = 14.0  # standard deviations of the hyperparameters' whole posterior


class Augmented(NamedTuple):
    """The rows that each component moves. Only those that take this move have any."""

    first: Ints  # (components + 1, 2) where each one's part of `rows` and of `speeds` begins
    rows: NDArray[np.uint32]  # (·, 2) among the K × n, and the unit that moves it
    speeds: Floats  # of each row's excess, with each of that unit's effects in turn
    brackets: Floats


def augmented_of(problem: Problem, loss: Loss, axes: list[Floats], chosen: Collection[int]) -> Augmented:
    """For the `chosen` components of group effects. Every component's hyperparameters have their `axes`."""
    rows, speeds = [], []
    for c, component in enumerate(problem.components):
        q = component.units.shape[1]
        rows.append(np.empty((0, 2), np.uint32))
        speeds.append(np.empty((0, q)))
        if c in chosen:
            entries = loss.by_effects[:, component.units.ravel()].tocoo()
            moved, position = np.unique(entries.row, return_inverse=True)
            rows[c], speeds[c] = np.empty((len(moved), 2), np.uint32), np.zeros((len(moved), q))
            rows[c][position] = np.column_stack([entries.row, entries.col // q])
            speeds[c][position, entries.col % q] = entries.data
    return Augmented(
        np.cumsum([(0, 0), *((len(own), own.size) for own in speeds)], axis=0),
        np.concatenate(rows),
        np.concatenate([own.ravel() for own in speeds]),
        _BRACKET * np.concatenate([own.ravel() for own in axes]),
    )


@kernel
def move_augmented(
    augmented: Augmented,
    slope: Floats,
    components: Components,
    c: int,
    chain: Chain,
    effects: Floats,
    room: Floats,
    rng: np.random.Generator,
) -> None:
    """Draw component c's hyperparameters and its `effects` (q, U) together, given fresh latent weights.

    The `slope` (M,) is that of the loss without its hinges.
    """
    units, _, scale, hyper = component_arrays(components, c, chain.hyper)
    (q, n_units), excess, half = effects.shape, chain.excess[chain.side[0]], chain.tempering[0] / 2
    first, stop = augmented.first[c], augmented.first[c + 1]
    rows, speeds = augmented.rows[first[0] : stop[0]], augmented.speeds[first[1] : stop[1]]
    normals, room = carve(room, (q + 1, q, n_units))
    normals[:, :, :] = 0.0
    batch = carve(chain.work[:CHUNK], (3, _BATCH))[0]
    omegas, uniforms, excesses = batch[0], batch[1], batch[2]
    for start in range(0, len(rows), _BATCH):
        own = rows[start : start + _BATCH]
        for i in range(len(own)):
            omegas[i], uniforms[i], excesses[i] = rng.standard_normal(), rng.random(), excess[own[i, 0]]
        # Apart from the generator, this loop vectorises.
        for i in range(len(own)):
            omegas[i] = row_precision(half, excesses[i], omegas[i], uniforms[i])
        for a in range(q):
            for i in range(len(own)):
                normals[q, a, own[i, 1]] -= speeds[(start + i) * q + a] * (omegas[i] * excesses[i] + half)
            for b in range(a + 1):
                for i in range(len(own)):
                    at = (start + i) * q
                    normals[a, b, own[i, 1]] += omegas[i] * speeds[at + a] * speeds[at + b]
    for a in range(q):
        for u in range(n_units):
            normals[q, a, u] -= chain.tempering[0] * slope[units[u * q + a]]
            for b in range(q):
                normals[q, a, u] += normals[max(a, b), min(a, b), u] * effects[b, u]

    kind, df, brackets = components.kind[c], components.df[c], augmented.brackets[components.first[c, 4] :]
    update_variances(kind, df, scale[0], brackets, 1.0, hyper, normals, effects, room, rng)
    for a in range(q):
        for u in range(n_units):
            normals[q, a, u] = effects[a, u] - chain.theta[units[u * q + a]]
            chain.theta[units[u * q + a]] = effects[a, u]
    for i in range(len(rows)):
        change = 0.0
        for a in range(q):
            change += speeds[i * q + a] * normals[q, a, rows[i, 1]]
        excess[rows[i, 0]] += change
