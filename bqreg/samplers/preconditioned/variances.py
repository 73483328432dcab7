"""Moves of the variances of smooths and group effects.

Given its effects a variance is easy to draw, but hardly moves where the prior determines most of them. So it
is also drawn with the effects integrated out under the surrogate, and they are carried along. The exact loss
and prior then accept or refuse the pair. Group effects follow a smooth as in `marginal`, and an outer
factor as in `nesting`. Their prior joins the surrogate.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bqreg.design import Floats, Ints
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import add_scaled, copy, dot
from bqreg.numerics.densities import draw_exponential
from bqreg.numerics.lanes import whole
from bqreg.numerics.matrices import block_diagonal, pairs_within, placed
from bqreg.numerics.scratch import carve
from bqreg.samplers.layout import Components, Matrix, component_arrays, scatter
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
# A wiggle that no near row sees has a slope but no curvature, and would promise an endless gain.
_GREATEST_PULL = 3.0  # standard deviations
_LONGEST_PERIOD = 8  # iterations between carrying moves, where draws given the effects mix perfectly


class Carrying(NamedTuple):
    """The surrogate by component. Arrays run parallel to the `units` or the `slots` of `Components`."""

    curvature: Floats  # by slot
    pull: Floats  # by entry of `units`: its linear term, less `coupling` @ θ
    coupling: Matrix  # which is blind to a move of the component's own effects
    followers: Matrix  # by entry of `units`
    prior: PriorTerms  # of nested followers, by slot
    raw: Matrix  # from the parameters to the raw coefficients
    entries: Ints  # (components, K, 3, 2) of the rows, that each moves
    slope: Floats  # (M,) of the loss without its hinges
    brackets: Floats
    period: Ints  # (components,) iterations between carrying moves


def carrying_of(
    surrogate: Surrogate, loss: Loss, prior: Matrix, nesting: Nesting, axes: list[Floats]
) -> Carrying:
    """Cut the surrogate into components, whose hyperparameters' posteriors have these `axes`."""
    size, components = surrogate.problem.n_free, surrogate.problem.components
    rows, moves = _seen_by_smooths(surrogate)
    of_groups = nesting.directions @ surrogate.curvature
    is_effect = np.isin(np.arange(size), surrogate.marginal.effects)
    of_groups.data *= np.repeat(is_effect, np.diff(of_groups.indptr))
    rows, curvature = rows + of_groups, rows + of_groups @ nesting.directions.T
    followers, to_raw = nesting.followers + moves, loss.raw_map.T.tocsr()
    owner, blocks, periods, entries = np.full(size, -1), [], [], []
    for c, (component, own_prior) in enumerate(zip(components, surrogate.priors, strict=True)):
        units = component.units
        owner[units] = c
        blocks.append(unit_blocks(curvature, units))
        entries.append(loss.entries_in(_reached(to_raw, (owner == c) | _reached(followers, owner == c))))
        precision = unit_blocks(nesting.precision, units) if is_effect[units].any() else blocks[c] + own_prior
        periods.append(_period(own_prior, precision))
    units = np.concatenate([own.units.ravel() for own in components])
    first, second = np.hstack([pairs_within(own.units) for own in components])
    curvature.data *= np.repeat(owner, np.diff(curvature.indptr)) == owner[curvature.indices]
    # Where the followers of two units share rows, each unit takes the other to lie at the centre.
    between = curvature - block_diagonal(zip((own.units for own in components), blocks), size)
    return Carrying(
        np.concatenate([own.ravel() for own in blocks]),
        (nesting.directions @ surrogate.gradient + (rows - between) @ surrogate.centre)[units],
        Matrix.of((rows - curvature)[units]),
        Matrix.of(followers[units]),
        PriorTerms.of(prior, nesting.followers[first], nesting.followers[second]),
        Matrix.of(to_raw),
        np.array(entries),
        loss.slope,
        _BRACKET * np.concatenate([own.ravel() for own in axes]),
        np.array(periods),
    )


def _seen_by_smooths(surrogate: Surrogate) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Their rows of the marginal curvature, and of how the effects follow, both (M, M)."""
    marginal, problem = surrogate.marginal, surrogate.problem
    smooths = [own.units.ravel() for own in problem.components if own not in problem.grouped]
    at = np.flatnonzero(np.isin(marginal.dense, np.concatenate([np.empty(0, int), *smooths])))
    rows, curvature = marginal.dense[at], marginal.curvature[at]
    curvature *= np.outer(surrogate.is_coupled[rows], surrogate.is_coupled[marginal.dense])
    least = (surrogate.gradient[rows] / _GREATEST_PULL) ** 2
    curvature[np.arange(len(at)), at] = np.maximum(marginal.curvature[at, at], least)
    return (
        placed(curvature, rows, marginal.dense, problem.n_free),
        placed(marginal.moves[:, at].T, rows, marginal.effects, problem.n_free),
    )


def _reached(matrix: sparse.csr_array, is_chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Which columns have an entry in the chosen rows."""
    found = np.zeros(matrix.shape[1], bool)
    found[matrix.indices[np.repeat(is_chosen, np.diff(matrix.indptr))]] = True
    return found


def _period(prior: Floats, precision: Floats) -> int:
    """The iterations between carrying moves, for units that have this `prior` and `precision` (U, q, q)."""
    # Draws given the effects are as efficient as the mean square of the share that the prior leaves.
    shares = np.eye(len(prior)) - np.linalg.solve(precision, prior)
    return 1 + int(_LONGEST_PERIOD * np.linalg.eigvals((shares @ shares).mean(axis=0)).real.min() ** 4)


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
