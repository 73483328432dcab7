"""A non-centred update by data augmentation, for a group term whose other proposals are mostly rejected.

That happens to a weak slope beside a strong intercept in many short groups. A hinge is |e|/2 + e/2 in its
excess e, so latent weights, drawn for this move alone, make the loss exactly quadratic. They also make it
steeper, so the steps are short, but they are always accepted.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bqreg.design import Floats, Ints
from bqreg.numerics.compiler import kernel
from bqreg.numerics.scratch import carve
from bqreg.samplers.gibbs.mixture import row_precision
from bqreg.samplers.layout import Components, component_arrays, starts_of, variance_target
from bqreg.samplers.preconditioned.loss import Loss
from bqreg.samplers.preconditioned.rows import CHUNK
from bqreg.samplers.preconditioned.state import State, Workspace
from bqreg.samplers.problem import Problem
from bqreg.samplers.variances import read_effects, update_variances

_BATCH = CHUNK // 3  # rows
_BRACKET = 14.0  # standard deviations of the hyperparameters' whole posterior


class Augmented(NamedTuple):
    """The rows that each component moves. Only those that take this move have any."""

    first_row: Ints  # (components + 1,) where each one's part of `rows` and `units` begins
    first_speed: Ints  # (components + 1,) and its part of `speeds`
    rows: NDArray[np.uint32]  # among the K × n
    units: NDArray[np.uint32]  # the unit that moves each of those rows
    speeds: Floats  # of each row's excess, with each of that unit's effects in turn
    brackets: Floats  # as in `Components`, but along the axes of the variational posterior


def augmented_of(problem: Problem, loss: Loss, axes: list[Floats], chosen: Collection[int]) -> Augmented:
    """For the `chosen` components of group effects. Every component's hyperparameters have their `axes`."""
    rows, units, speeds = [], [], []
    for c, component in enumerate(problem.components):
        q = component.units.shape[1]
        rows.append(np.empty(0, np.uint32))
        units.append(np.empty(0, np.uint32))
        speeds.append(np.empty((0, q)))
        if c in chosen:
            entries = loss.by_effects[:, component.units.ravel()].tocoo()
            moved, position = np.unique(entries.row, return_inverse=True)
            rows[c], units[c] = moved.astype(np.uint32), np.empty(len(moved), np.uint32)
            speeds[c] = np.zeros((len(moved), q))
            units[c][position] = entries.col // q
            speeds[c][position, entries.col % q] = entries.data
    return Augmented(
        first_row=starts_of(map(len, rows)),
        first_speed=starts_of(part.size for part in speeds),
        rows=np.concatenate(rows),
        units=np.concatenate(units),
        speeds=np.concatenate([part.ravel() for part in speeds]),
        brackets=_BRACKET * np.concatenate([matrix.ravel() for matrix in axes]),
    )


@kernel
def move_augmented(
    augmented: Augmented,
    slope: Floats,
    components: Components,
    c: int,
    state: State,
    workspace: Workspace,
    rng: np.random.Generator,
) -> None:
    """Draw component c's hyperparameters and its effects together, given fresh latent weights.

    The `slope` (M,) is that of the loss without its hinges.
    """
    units, _, _, hyper = component_arrays(components, c, state.hyper)
    q, excess, half = components.size[c], state.excess[state.current[0]], state.scale_ratio[0] / 2
    first, stop, n_units = augmented.first_row[c], augmented.first_row[c + 1], len(units) // q
    rows, unit_of, speeds = (
        augmented.rows[first:stop],
        augmented.units[first:stop],
        augmented.speeds[augmented.first_speed[c] :],
    )
    effects, scratch = carve(workspace.scratch, (q, n_units))
    equations, scratch = carve(scratch, (q + 1, q, n_units))
    read_effects(units, state.theta, effects)

    # Draw each row's latent precision ω, and sum each unit's normal equations.
    equations[:, :, :] = 0.0
    omegas, rest = carve(workspace.by_row, (_BATCH,))
    uniforms, excesses = carve(rest, (_BATCH,))
    for start in range(0, len(rows), _BATCH):
        batch, batch_units = rows[start : start + _BATCH], unit_of[start : start + _BATCH]
        for i in range(len(batch)):
            omegas[i], uniforms[i], excesses[i] = rng.standard_normal(), rng.random(), excess[batch[i]]
        # The random numbers are drawn first, so that this loop vectorises.
        for i in range(len(batch)):
            omegas[i] = row_precision(half, excesses[i], omegas[i], uniforms[i])
        for a in range(q):
            for i in range(len(batch)):
                equations[q, a, batch_units[i]] -= speeds[(start + i) * q + a] * (
                    omegas[i] * excesses[i] + half
                )
            for b in range(a + 1):
                for i in range(len(batch)):
                    at = (start + i) * q
                    equations[a, b, batch_units[i]] += omegas[i] * speeds[at + a] * speeds[at + b]
    for a in range(q):
        for u in range(n_units):
            equations[q, a, u] -= state.scale_ratio[0] * slope[units[u * q + a]]
            for b in range(q):
                equations[q, a, u] += equations[max(a, b), min(a, b), u] * effects[b, u]

    target, brackets = variance_target(components, c, 1.0), augmented.brackets[components.first.brackets[c] :]
    update_variances(target, brackets, hyper, equations, effects, scratch, rng)

    # Store the new effects, and pass their changes on to the rows.
    changes = equations[q]
    for a in range(q):
        for u in range(n_units):
            changes[a, u] = effects[a, u] - state.theta[units[u * q + a]]
            state.theta[units[u * q + a]] = effects[a, u]
    for i in range(len(rows)):
        change = 0.0
        for a in range(q):
            change += speeds[i * q + a] * changes[a, unit_of[i]]
        excess[rows[i]] += change
