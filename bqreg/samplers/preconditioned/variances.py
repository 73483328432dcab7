"""Moves of the variances of smooths and group effects.

Given its effects a variance is easy to draw, but hardly moves where the prior determines most of them. So it
is also drawn with the effects integrated out under the surrogate, and they are carried along. The exact loss
then accepts or refuses the pair. Where nested effects follow, their prior joins the surrogate.
"""

from typing import NamedTuple

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import copy
from bqreg.numerics.densities import draw_exponential
from bqreg.numerics.lanes import whole
from bqreg.numerics.matrices import block_diagonal, pairs_within
from bqreg.numerics.scratch import carve
from bqreg.samplers.layout import Components, Matrix, component_arrays
from bqreg.samplers.preconditioned.augmented import move_augmented
from bqreg.samplers.preconditioned.extras import Extras
from bqreg.samplers.preconditioned.loss import Loss
from bqreg.samplers.preconditioned.nesting import Nesting, PriorTerms, prior_along
from bqreg.samplers.preconditioned.rows import CHUNK, Rows, try_move
from bqreg.samplers.preconditioned.state import Chain
from bqreg.samplers.preconditioned.surrogate import Surrogate, unit_blocks
from bqreg.samplers.problem import HELD, WISHART
from bqreg.samplers.variances import current_precision, update_variances, update_wishart

_BRACKET = 28.0  # standard deviations
_TRUST = 0.5  # the power of the surrogate's marginal that proposals follow, which is often too narrow
_LONGEST_PERIOD = 8  # iterations between carrying moves, where draws given the effects mix perfectly


class Carrying(NamedTuple):
    """The surrogate by component. Arrays run parallel to the `units` or the `slots` of `Components`."""

    curvature: Floats  # by slot
    pull: Floats  # by entry of `units`: its linear term, less `coupling` @ θ
    coupling: Matrix  # which is blind to a move of the component's own effects
    followers: Matrix  # by entry of `units`
    prior: PriorTerms  # of the followers, by slot
    raw: Matrix  # to the raw coefficients
    entries: Ints  # (components, K, 3, 2) of the rows, that each moves
    slope: Floats  # of the loss without its hinges
    brackets: Floats
    period: Ints  # (components,) iterations between carrying moves


def carrying_of(
    surrogate: Surrogate, loss: Loss, prior: Matrix, nesting: Nesting, axes: list[Floats]
) -> Carrying:
    """Cut the surrogate into components, whose hyperparameters' posteriors have these `axes`."""
    size, components = surrogate.problem.n_free, surrogate.problem.components
    followers, directions = nesting.followers, nesting.directions
    rows, raw = directions @ surrogate.curvature, directions @ loss.raw_map.T
    curvature = rows @ directions.T
    owner, blocks, periods, entries, pairs = np.full(size, -1), [], [], [], []
    for c, component in enumerate(components):
        units = component.units
        owner[units] = c
        blocks.append(unit_blocks(curvature, units))
        pairs.append(pairs_within(units))
        entries.append(loss.entries_in(raw.indices[np.repeat(owner == c, np.diff(raw.indptr))]))
        # Draws given the effects are as efficient as the mean square of the share that the prior leaves.
        shares = np.linalg.solve(unit_blocks(nesting.precision, units), surrogate.priors[c])
        shares = np.eye(units.shape[1]) - shares
        efficiency = np.linalg.eigvals((shares @ shares).mean(axis=0)).real.min()
        periods.append(1 + int(_LONGEST_PERIOD * efficiency**4))
    units, (first, second) = np.concatenate([own.units.ravel() for own in components]), np.hstack(pairs)
    curvature.data *= np.repeat(owner, np.diff(curvature.indptr)) == owner[curvature.indices]
    # Where the followers of two units share rows, each unit takes the other to lie at the centre.
    between = curvature - block_diagonal(zip((own.units for own in components), blocks), size)
    return Carrying(
        np.concatenate([own.ravel() for own in blocks]),
        (directions @ surrogate.gradient + (rows - between) @ surrogate.centre)[units],
        Matrix.of((rows - curvature)[units]),
        Matrix.of(followers[units]),
        PriorTerms.of(prior, followers[first], followers[second]),
        Matrix.of(raw[units]),
        np.array(entries),
        (directions @ loss.slope)[units],
        _BRACKET * np.concatenate([own.ravel() for own in axes]),
        np.array(periods),
    )


def prior_layout(surrogate: Surrogate) -> tuple[Matrix, Components]:
    """The components' precision over θ under the Gaussian, and the components with their slots in it."""
    parts, size = surrogate.problem.components, surrogate.problem.n_free
    pattern = block_diagonal([(own.units, np.ones(1)) for own in parts], size)
    pattern.data = np.arange(1.0, pattern.nnz + 1)
    pattern.resize(whole(size), size)
    slots = [unit_blocks(pattern, own.units).ravel().astype(np.int64) - 1 for own in parts]
    for precision, where in zip(surrogate.priors, slots, strict=True):
        pattern.data[where] = np.resize(precision, len(where))
    return Matrix.of(pattern), Components.of(parts, np.arange(size), slots)


def room_to_move(components: Components) -> int:
    """The work space that `move_variances` needs."""
    q, units = components.size, np.diff(components.first[:, 0])
    return CHUNK + 4 * int(((q + 1) * (units + 4 * q)).max())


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
    linear, room = carve(room, (n_units * q,))
    proposed, room = carve(room, hyper.shape)
    for u in range(n_units):
        for a in range(q):
            at, own, from_prior, pushed = first + u * q + a, pull[first + u * q + a], 0.0, 0.0
            for t in range(np.uint64(start[at]), np.uint64(start[at + 1])):
                own -= value[t] * theta[column[t]]
            for b in range(q):
                slot = first_slot + (u * q + a) * q + b
                pushed, bend = prior_along(prior, slot, chain.prior.value, theta)
                normals[a, b, u], from_prior = curvature[slot] + bend, from_prior + bend * effects[b, u]
            linear[u * q + a], normals[q, a, u] = own, own + from_prior - pushed
    copy(hyper, proposed)
    kind, df, brackets = components.kind[c], components.df[c], brackets[first_bracket:]
    owed = update_variances(kind, df, scale[0], brackets, _TRUST, proposed, normals, effects, room, rng)

    rise, expected, (start, column, value) = 0.0, 0.0, to_raw
    raw, side = chain.raw[0], chain.side[0]
    raw[:] = 0.0
    for u in range(n_units):
        for a in range(q):
            at, change = first + u * q + a, effects[a, u] - theta[units[u * q + a]]
            rise, expected = rise + slope[at] * change, expected - linear[u * q + a] * change
            for b in range(q):
                bend = curvature[first_slot + (u * q + a) * q + b]
                expected += change * bend * (effects[b, u] + theta[units[u * q + b]]) / 2
            for t in range(np.uint64(start[at]), np.uint64(start[at + 1])):
                raw[column[t]] += value[t] * change
    rise += try_move(rows, entries[c], chain, 0.0)
    is_accepted = chain.tempering[0] * rise - expected - owed < draw_exponential(rng)
    chain.carried[c, 1 if is_accepted else 0] += 1
    if is_accepted:
        copy(proposed, hyper)
        chain.side[0], (start, column, value) = 1 - side, followers
        for u in range(n_units):
            for a in range(q):
                at, j = first + u * q + a, units[u * q + a]
                for t in range(np.uint64(start[at]), np.uint64(start[at + 1])):
                    theta[column[t]] += value[t] * (effects[a, u] - theta[j])
                theta[j] = effects[a, u]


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
                move_augmented(extras.augmented, components, c, chain, effects, room, rng)
            if iteration % carrying.period[c] == 0:
                _carry(rows, components, carrying, c, chain, effects, room, rng)
        current_precision(kind, scale, hyper, squares[0], squares[1])
        for a in range(q):
            for b in range(q):
                precisions[filled + a * q + b] = precision = squares[0, a, b]
                for u in range(n_units):
                    prior[slots[(u * q + a) * q + b]] = precision
        filled += q * q
