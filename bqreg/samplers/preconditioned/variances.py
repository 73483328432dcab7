"""Moves of the variances of smooths and group effects.

Given its effects a variance is easy to draw, but hardly moves where the prior determines most of them. So it
is also drawn with the effects integrated out under the surrogate, and they are carried along. The exact loss
then accepts or refuses the pair.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bqreg.design import Floats, Ints
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import copy
from bqreg.numerics.densities import draw_exponential
from bqreg.numerics.lanes import whole
from bqreg.numerics.matrices import block_diagonal
from bqreg.numerics.scratch import carve
from bqreg.samplers.layout import Components, Matrix, component_arrays
from bqreg.samplers.preconditioned.loss import Loss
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
    coupling: Matrix  # H, without the component's own block
    raw: Matrix  # to the raw coefficients
    entries: Ints  # (components, K, 3, 2) of the rows, that each moves
    slope: Floats  # of the loss without its hinges
    brackets: Floats
    period: Ints  # (components,) iterations between carrying moves


def carrying_of(surrogate: Surrogate, loss: Loss, axes: list[Floats]) -> Carrying:
    """Cut the surrogate into components, whose hyperparameters' posteriors have these `axes`."""
    H, components = surrogate.curvature, surrogate.problem.components
    owner = np.full(surrogate.problem.n_free, -1)
    blocks, periods, entries, raw = [], [], [], sparse.csr_array(loss.raw_map.T)
    for c, component in enumerate(components):
        units = component.units
        owner[units] = c
        blocks.append(unit_blocks(H, units))
        entries.append(loss.entries_in(raw.indices[np.repeat(owner == c, np.diff(raw.indptr))]))
        # The share of each unit that its rows determine; the mean square is the efficiency of those draws.
        shares = np.linalg.solve(unit_blocks(surrogate.precision, units), blocks[-1])
        efficiency = np.linalg.eigvals((shares @ shares).mean(axis=0)).real.min()
        periods.append(1 + int(_LONGEST_PERIOD * efficiency**4))
    units = np.concatenate([component.units.ravel() for component in components])
    coupling = H[units]
    coupling.data *= np.repeat(owner[units], np.diff(coupling.indptr)) != owner[coupling.indices]
    coupling.eliminate_zeros()
    return Carrying(
        np.concatenate([own.ravel() for own in blocks]),
        (surrogate.gradient + H @ surrogate.centre)[units],
        Matrix.of(coupling),
        Matrix.of(raw[units]),
        np.array(entries),
        loss.slope[units],
        _BRACKET * np.concatenate([own.ravel() for own in axes]),
        np.array(periods),
    )


def prior_layout(surrogate: Surrogate) -> tuple[Matrix, Components]:
    """The pattern of the components' precision over θ, and the components with their slots in it."""
    parts, size = surrogate.problem.components, surrogate.problem.n_free
    pattern = block_diagonal([(own.units, np.ones(1)) for own in parts], size)
    pattern.data = np.arange(1.0, pattern.nnz + 1)
    pattern.resize(whole(size), size)
    slots = [unit_blocks(pattern, own.units).ravel().astype(np.int64) - 1 for own in parts]
    return Matrix.of(pattern), Components.of(parts, np.arange(size), slots)


def room_to_move(components: Components) -> int:
    """The work space that `move_variances` needs."""
    q, units = components.size, np.diff(components.first[:, 0])
    return CHUNK + 3 * int(((q + 1) * (units + 4 * q)).max())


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
    curvature, pull, (start, column, value), to_raw, entries, slope, brackets, _ = carrying
    normals, room = carve(room, (q + 1, q, n_units))
    proposed, room = carve(room, hyper.shape)
    for u in range(n_units):
        for a in range(q):
            at = first + u * q + a
            linear = pull[at]
            for t in range(np.uint64(start[at]), np.uint64(start[at + 1])):
                linear -= value[t] * theta[column[t]]
            normals[q, a, u] = linear
            for b in range(q):
                normals[a, b, u] = curvature[first_slot + (u * q + a) * q + b]
    copy(hyper, proposed)
    kind, df, brackets = components.kind[c], components.df[c], brackets[first_bracket:]
    owed = update_variances(kind, df, scale[0], brackets, _TRUST, proposed, normals, effects, room, rng)

    rise, expected, (start, column, value) = 0.0, 0.0, to_raw
    raw, side = chain.raw[0], chain.side[0]
    raw[:] = 0.0
    for u in range(n_units):
        for a in range(q):
            at, change = first + u * q + a, effects[a, u] - theta[units[u * q + a]]
            rise, expected = rise + slope[at] * change, expected - normals[q, a, u] * change
            for b in range(q):
                expected += change * normals[a, b, u] * (effects[b, u] + theta[units[u * q + b]]) / 2
            for t in range(np.uint64(start[at]), np.uint64(start[at + 1])):
                raw[column[t]] += value[t] * change
    rise += try_move(rows, entries[c], chain, 0.0)
    if chain.tempering[0] * rise - expected - owed < draw_exponential(rng):
        copy(proposed, hyper)
        chain.side[0] = 1 - side
        for u in range(n_units):
            for a in range(q):
                theta[units[u * q + a]] = effects[a, u]


@kernel
def move_variances(
    rows: Rows,
    components: Components,
    carrying: Carrying,
    extras: object | None,
    chain: Chain,
    iteration: int,
    rng: np.random.Generator,
) -> None:
    """Update each component's Σ in turn, and the chain's precisions with it. Wishart priors need `extras`."""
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
            if iteration % carrying.period[c] == 0:
                _carry(rows, components, carrying, c, chain, effects, room, rng)
        current_precision(kind, scale, hyper, squares[0], squares[1])
        for a in range(q):
            for b in range(q):
                precisions[filled + a * q + b] = precision = squares[0, a, b]
                for u in range(n_units):
                    prior[slots[(u * q + a) * q + b]] = precision
        filled += q * q
