"""Moves of the variances of smooths and group effects.

Given its effects a variance is easy to draw, but hardly moves where the prior determines most of them. So it
is also drawn with the effects integrated out under the surrogate, and they are carried along. The exact loss
and prior then accept or refuse the pair.
"""

import numpy as np

from bqreg.design import Floats
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import add_scaled, copy, dot
from bqreg.numerics.densities import draw_exponential
from bqreg.numerics.scratch import carve
from bqreg.samplers.layout import Components, Matrix, component_arrays, scatter
from bqreg.samplers.preconditioned.augmented import move_augmented
from bqreg.samplers.preconditioned.carrying import Carrying
from bqreg.samplers.preconditioned.extras import Extras
from bqreg.samplers.preconditioned.nesting import prior_along
from bqreg.samplers.preconditioned.rows import CHUNK, Rows, try_move
from bqreg.samplers.preconditioned.state import Chain
from bqreg.samplers.problem import HELD, WISHART
from bqreg.samplers.variances import current_precision, update_variances, update_wishart

_TRUST = 0.5  # the power of the surrogate's marginal that proposals follow, which is often too narrow


def room_to_move(components: Components) -> int:
    """The work space that `move_variances` needs, beside room for θ."""
    q, units = components.size, np.diff(components.first[:, 0])
    return CHUNK + 4 * int(((q + 1) * (units + 4 * q)).max())


@kernel
def _prior_rise(prior: Matrix, theta: Floats, move: Floats) -> float:
    """How far θ'Pθ/2 rises with the `move`."""
    (start, column, value), rise = prior, 0.0
    for j in range(len(move)):
        for t in range(np.uint64(start[j]), np.uint64(start[j + 1])):
            rise += move[j] * value[t] * (theta[column[t]] + move[column[t]] / 2)
    return rise


@kernel
def _carry(
    rows: Rows,
    components: Components,
    carrying: Carrying,
    c: int,
    chain: Chain,
    effects: Floats,
    room: Floats,
    rng: np.random.Generator,
) -> None:
    """Propose component c's hyperparameters and its `effects` (q, U) together, under the surrogate."""
    units, _, scale, hyper = component_arrays(components, c, chain.hyper)
    (q, n_units), theta = effects.shape, chain.theta
    first, first_slot, _, _, first_bracket = components.first[c]
    curvature, pull, (start, column, value), followers, prior, to_raw, entries, slope, brackets, _ = carrying
    normals, room = carve(room, (q + 1, q, n_units))
    proposed, room = carve(room, hyper.shape)
    for u in range(n_units):
        for a in range(q):
            at, own, pushed = first + u * q + a, pull[first + u * q + a], 0.0
            for t in range(np.uint64(start[at]), np.uint64(start[at + 1])):
                own -= value[t] * theta[column[t]]
            for b in range(q):
                slot = first_slot + (u * q + a) * q + b
                pushed, bend = prior_along(prior, slot, chain.prior.value, theta)
                normals[a, b, u], own = curvature[slot] + bend, own + bend * effects[b, u]
            normals[q, a, u] = own - pushed
    copy(hyper, proposed)
    kind, df, brackets = components.kind[c], components.df[c], brackets[first_bracket:]
    expected = update_variances(kind, df, scale[0], brackets, _TRUST, proposed, normals, effects, room, rng)

    # The move is refused as far as the loss rises by more than the proposal expected.
    move, raw, (start, column, value) = room[: len(slope)], chain.raw[0], followers
    move[:] = raw[:] = 0.0
    for u in range(n_units):
        for a in range(q):
            at, change = first + u * q + a, effects[a, u] - theta[units[u * q + a]]
            expected -= normals[q, a, u] * change
            for b in range(q):
                expected += change * normals[a, b, u] * (effects[b, u] + theta[units[u * q + b]]) / 2
            for t in range(np.uint64(start[at]), np.uint64(start[at + 1])):
                move[column[t]] += value[t] * change
    if start[first] < start[first + len(units)]:
        expected -= _prior_rise(chain.prior, theta, move)
    for u in range(n_units):
        for a in range(q):
            move[units[u * q + a]] = effects[a, u] - theta[units[u * q + a]]
    scatter(to_raw, 0, move, raw)
    rise = dot(slope, move) + try_move(rows, entries[c], chain, 0.0)
    is_accepted = chain.tempering[0] * rise - expected < draw_exponential(rng)
    chain.carried[c, 1 if is_accepted else 0] += 1
    if is_accepted:
        copy(proposed, hyper)
        add_scaled(1.0, move, theta)
        chain.side[0] = 1 - chain.side[0]
        for u in range(n_units):
            for a in range(q):
                theta[units[u * q + a]] = effects[a, u]  # which the sum would lose if they are tiny


@kernel
def move_variances(
    rows: Rows,
    components: Components,
    carrying: Carrying,
    extras: Extras | None,
    chain: Chain,
    iteration: int,
    rng: np.random.Generator,
) -> None:
    """Update each component's Σ in turn, and the chain's precisions with it."""
    filled, theta, prior, precisions = 0, chain.theta, chain.prior.value, chain.precisions
    for c in range(len(components.kind)):
        kind, q, df = components.kind[c], components.size[c], components.df[c]
        units, slots, scale, hyper = component_arrays(components, c, chain.hyper)
        n_units = len(units) // q
        effects, room = carve(chain.work[CHUNK:], (q, n_units))
        squares, room = carve(room, (2, q, q))
        for a in range(q):
            for u in range(n_units):
                effects[a, u] = theta[units[u * q + a]]
        if extras is not None and kind == WISHART:
            update_wishart(df, scale, hyper, effects, rng)
        elif kind != HELD:
            brackets, no_units = components.brackets[components.first[c, 4] :], carve(room, (q + 1, q, 0))[0]
            update_variances(kind, df, scale[0], brackets, 1.0, hyper, no_units, effects, room, rng)
            if extras is not None and extras.augmented.first[c, 0] < extras.augmented.first[c + 1, 0]:
                move_augmented(extras.augmented, carrying.slope, components, c, chain, effects, room, rng)
            if iteration % carrying.period[c] == 0:
                _carry(rows, components, carrying, c, chain, effects, room, rng)
        current_precision(kind, scale, hyper, squares[0], squares[1])
        for a in range(q):
            for b in range(q):
                precisions[filled + a * q + b] = precision = squares[0, a, b]
                for u in range(n_units):
                    prior[slots[(u * q + a) * q + b]] = precision
        filled += q * q
