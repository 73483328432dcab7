"""Updates of the variances of smooths and group effects.

A centred update draws a variance given its effects. That is easy, but hardly moves the variance where the
prior determines most of the effects. So a non-centred update follows. It proposes a variance with the effects
integrated out under the surrogate, and moves the effects to match. The exact loss and prior then accept or
reject the pair.
"""

import numpy as np

from bqreg.design import Floats
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import add_scaled, copy, dot
from bqreg.numerics.densities import draw_exponential
from bqreg.numerics.scratch import carve
from bqreg.samplers.layout import Components, Matrix, component_arrays, scatter, variance_target
from bqreg.samplers.preconditioned.augmented import move_augmented
from bqreg.samplers.preconditioned.extras import Extras
from bqreg.samplers.preconditioned.nesting import prior_along
from bqreg.samplers.preconditioned.non_centred import NonCentred
from bqreg.samplers.preconditioned.rows import Rows, try_move
from bqreg.samplers.preconditioned.state import Chain, State, Workspace
from bqreg.samplers.problem import HELD, WISHART
from bqreg.samplers.variances import current_precision, read_effects, update_variances, update_wishart

# The surrogate's marginal of a variance is often too narrow, so proposals follow this power of it.
_PROPOSAL_POWER = 0.5


def scratch_size(components: Components) -> int:
    """The length of `Workspace.scratch` that `move_variances` needs, apart from that of θ."""
    q, units = components.size, np.diff(components.first.units)
    return 4 * int(((q + 1) * (units + 4 * q)).max())


@kernel
def _prior_rise(prior: Matrix, theta: Floats, move: Floats) -> float:
    """How far θ'Pθ/2 rises with the `move`."""
    (start, column, value), rise = prior, 0.0
    for j in range(len(move)):
        for t in range(np.uint64(start[j]), np.uint64(start[j + 1])):
            rise += move[j] * value[t] * (theta[column[t]] + move[column[t]] / 2)
    return rise


@kernel
def _update_non_centred(
    rows: Rows,
    components: Components,
    tables: NonCentred,
    c: int,
    state: State,
    workspace: Workspace,
    rng: np.random.Generator,
) -> bool:
    """Propose component c's hyperparameters and effects together, and return whether they were accepted."""
    units, _, _, hyper = component_arrays(components, c, state.hyper)
    q, theta, coupling, followers = components.size[c], state.theta, tables.coupling, tables.followers
    n_units, first, first_slot = len(units) // q, components.first.units[c], components.first.slots[c]
    effects, scratch = carve(workspace.scratch, (q, n_units))
    equations, scratch = carve(scratch, (q + 1, q, n_units))
    proposed, scratch = carve(scratch, hyper.shape)
    read_effects(units, theta, effects)

    # Each unit's normal equations, from the surrogate and from the prior of the effects that follow the unit.
    for u in range(n_units):
        for a in range(q):
            at = first + u * q + a
            linear, prior_slope = tables.linear[at], 0.0
            for t in range(np.uint64(coupling.start[at]), np.uint64(coupling.start[at + 1])):
                linear -= coupling.value[t] * theta[coupling.column[t]]
            for b in range(q):
                slot = first_slot + (u * q + a) * q + b
                prior_slope, prior_curvature = prior_along(tables.prior, slot, state.prior.value, theta)
                equations[a, b, u] = tables.curvature[slot] + prior_curvature
                linear += prior_curvature * effects[b, u]
            equations[q, a, u] = linear - prior_slope
    copy(hyper, proposed)
    target, brackets = (
        variance_target(components, c, _PROPOSAL_POWER),
        tables.brackets[components.first.brackets[c] :],
    )
    expected = update_variances(target, brackets, proposed, equations, effects, scratch, rng)

    # The whole move of θ, and the rise in the loss that the proposal expected of it.
    move = scratch[: len(tables.slope)]
    move[:] = workspace.change[:] = 0.0
    for u in range(n_units):
        for a in range(q):
            at, change = first + u * q + a, effects[a, u] - theta[units[u * q + a]]
            expected -= equations[q, a, u] * change
            for b in range(q):
                expected += change * equations[a, b, u] * (effects[b, u] + theta[units[u * q + b]]) / 2
            for t in range(np.uint64(followers.start[at]), np.uint64(followers.start[at + 1])):
                move[followers.column[t]] += followers.value[t] * change
    if followers.start[first] < followers.start[first + len(units)]:
        expected -= _prior_rise(state.prior, theta, move)
    for u in range(n_units):
        for a in range(q):
            move[units[u * q + a]] = effects[a, u] - theta[units[u * q + a]]

    # The Metropolis step compares that with the exact rise.
    scatter(tables.raw, 0, move, workspace.change)
    rise = dot(tables.slope, move) + try_move(rows, tables.entries, c, state, workspace, 0.0)
    is_accepted = state.scale_ratio[0] * rise - expected < draw_exponential(rng)
    if is_accepted:
        copy(proposed, hyper)
        add_scaled(1.0, move, theta)
        state.current[0] = 1 - state.current[0]
        # Effects far smaller than their old values would be lost to rounding in that sum.
        for u in range(n_units):
            for a in range(q):
                theta[units[u * q + a]] = effects[a, u]
    return bool(is_accepted)


@kernel
def move_variances(
    rows: Rows,
    components: Components,
    non_centred: NonCentred,
    extras: Extras | None,
    chain: Chain,
    iteration: int,
    rng: np.random.Generator,
) -> None:
    """Update each component's Σ in turn, and the chain's precisions with it."""
    state, workspace, filled = chain.state, chain.workspace, 0
    for c in range(len(components.kind)):
        kind, q = components.kind[c], components.size[c]
        units, slots, scale, hyper = component_arrays(components, c, state.hyper)
        n_units = len(units) // q
        effects, scratch = carve(workspace.scratch, (q, n_units))
        read_effects(units, state.theta, effects)
        if extras is not None and kind == WISHART:
            update_wishart(components.df[c], scale, hyper, effects, rng)
        elif kind != HELD:
            target, brackets = (
                variance_target(components, c, 1.0),
                components.brackets[components.first.brackets[c] :],
            )
            no_equations, _ = carve(scratch, (q + 1, q, 0))
            update_variances(target, brackets, hyper, no_equations, effects, scratch, rng)
            if extras is not None and extras.augmented.first_row[c] < extras.augmented.first_row[c + 1]:
                move_augmented(extras.augmented, non_centred.slope, components, c, state, workspace, rng)
            if iteration % non_centred.period[c] == 0:
                chain.tuning.proposed[c] += 1
                chain.tuning.accepted[c] += _update_non_centred(
                    rows, components, non_centred, c, state, workspace, rng
                )
        precision, scratch = carve(scratch, (q, q))
        current_precision(kind, scale, hyper, precision, carve(scratch, (q, q))[0])
        for a in range(q):
            for b in range(q):
                state.precisions[filled + a * q + b] = entry = precision[a, b]
                for u in range(n_units):
                    state.prior.value[slots[(u * q + a) * q + b]] = entry
        filled += q * q
