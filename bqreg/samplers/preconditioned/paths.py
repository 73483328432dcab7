"""Hamiltonian paths for the dense coefficients, which the group effects follow.

A path lies in the span of a few directions. Each moves one dense parameter, and moves the effects as their
conditional mean does; further ones move all the effects of a term together. In that span the prior and the
surrogate make a Gaussian, whose own motion is a rotation and is followed exactly. Only the difference between
the loss and the surrogate acts through kicks (Shahbaba, Lan, Johnson and Neal's split Hamiltonian).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bqreg.design import Floats, Ints
from bqreg.numerics.adaptation import acceptance, draw_momentum, kick, rotate
from bqreg.numerics.cholesky import Factor, elimination_order
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import (
    add_scaled,
    add_transposed,
    copy,
    dot,
    factor_and_solve,
    multiply,
    solve_lower,
    solve_transposed,
)
from bqreg.numerics.matrices import inverse_factor
from bqreg.samplers.layout import Matrix, gather, scatter
from bqreg.samplers.preconditioned.rows import Loss, Rows, try_move
from bqreg.samplers.preconditioned.state import Chain
from bqreg.samplers.preconditioned.surrogate import Surrogate
from bqreg.samplers.problem import Problem

_PROBES = 24


class Span(NamedTuple):
    """The directions W, and all that can be worked out along them beforehand.

    The first m directions are coupled. Each of the others is one parameter that the Gaussian leaves alone.
    """

    directions: Floats  # (m, M)
    alone: Ints
    raw: Floats  # (all directions, K × raw columns)
    extents: Ints  # (all directions, 2) the part of each row of `raw` that is not zero
    coupling: Floats  # (m, M) W'H
    offset: Floats  # the surrogate's gradient is W'Hθ less this
    slope: Floats  # of the loss without its hinges
    curvature: Floats  # (m, m) W'HW
    alone_curvature: Floats
    fixed: Floats  # (m, m) `curvature`, plus the precision of the normal prior rows
    varying: Matrix  # from a chain's `precisions` to the flat lower triangle of the remaining precision
    prior_rows: Matrix
    prior_centre: Floats


def span_of(surrogate: Surrogate, loss: Loss, every: Floats) -> Span:
    """The span of the directions `every`."""
    problem, H, alone = surrogate.problem, surrogate.curvature, np.flatnonzero(~surrogate.is_coupled)
    W = every[:, : every.shape[1] - len(alone)]
    coupling = np.ascontiguousarray((H @ W).T)
    raw, normal = (
        np.ascontiguousarray((loss.raw_map @ every).T),
        problem.prior.rows[np.isinf(problem.prior.df)] @ W,
    )
    return Span(
        np.ascontiguousarray(W.T),
        alone,
        raw,
        np.column_stack([(raw != 0).argmax(axis=1), raw.shape[1] - (raw[:, ::-1] != 0).argmax(axis=1)]),
        coupling,
        (H @ surrogate.centre + surrogate.gradient) @ every,
        loss.slope @ every,
        coupling @ W,
        H.diagonal()[alone],
        coupling @ W + normal.T @ normal,
        _varying(problem, W),
        Matrix.of(problem.prior.rows),
        np.array(problem.prior.centre),
    )


def _varying(problem: Problem, W: Floats) -> Matrix:
    """What each entry of each Σ⁻¹, and the precision of each Student-t row, adds to the precision along W."""
    size, first, entries = W.shape[1], 0, []
    sets = [W[component.units] for component in problem.components]
    sets += list(((problem.prior.rows @ W) * np.isfinite(problem.prior.df)[:, None])[:, None, None])
    for moved in sets:
        flat, q = moved.reshape(len(moved), -1), moved.shape[1]
        used = np.flatnonzero(flat.any(axis=0))
        products, (a, i) = flat[:, used].T @ flat[:, used], np.divmod(used, size)
        left, right = np.nonzero(products * (i[:, None] >= i))
        entries.append((products[left, right], first + a[left] * q + a[right], i[left] * size + i[right]))
        first += q * q
    value, source, position = map(np.concatenate, zip(*entries, strict=True))
    return Matrix.of(sparse.coo_array((value, (source, position)), (first, size**2)))


def speeds_along(surrogate: Surrogate, W: Floats) -> Floats:
    """About the standard deviation (K, n) of each row's quantile along the directions W."""
    problem, noise = surrogate.problem, np.random.default_rng(0).standard_normal((W.shape[1], _PROBES))
    probes = W @ (inverse_factor(W.T @ (surrogate.precision @ W), 1e-12) @ noise)
    moves = (problem.fitted(k, problem.level_map(k) @ probes) for k in range(len(problem.tau)))
    return np.array([np.sqrt(np.einsum("ij,ij->i", move, move) / _PROBES) for move in moves])


def directions_of(surrogate: Surrogate) -> Floats:
    """(M, ·) the coupled directions, and then one for each parameter that the Gaussian leaves alone."""
    size, sets = surrogate.problem.n_free, [column for own in surrogate.grouped for column in own.units.T]
    effects = np.concatenate([np.empty(0, np.int64), *sets])
    dense = np.setdiff1d(np.flatnonzero(surrogate.is_coupled), effects)
    alone = np.flatnonzero(~surrogate.is_coupled)
    W = np.zeros((size, len(dense) + len(sets) + len(alone)))
    W[dense, np.arange(len(dense))] = W[alone, np.arange(-len(alone), 0)] = 1
    if sets:
        pulls = -surrogate.precision @ W
        for j, members in enumerate(sets, len(dense)):
            pulls[members, j] = 1
        block = surrogate.precision[effects][:, effects]
        order = elimination_order(block)
        W[effects[order]] = Factor(block, order).solve(pulls[effects[order]].T).T
    return W


@kernel
def _gaussian(
    span: Span, chain: Chain, root: Floats, sds: Floats, position: Floats, gradient: Floats
) -> bool:
    """Write the Gaussian's factors, the chain's whitened position, and the surrogate's gradient there.

    Return whether rounding has left its precision positive definite.
    """
    size, theta, pull, rows = (
        len(root),
        chain.theta,
        np.empty(len(chain.theta)),
        np.empty(len(span.prior_centre)),
    )
    gather(chain.prior, 0, theta, pull)
    gather(span.prior_rows, 0, theta, rows)
    for row in range(len(rows)):
        rows[row] = (rows[row] - span.prior_centre[row]) * chain.precisions[row - len(rows)]
    scatter(span.prior_rows, 0, rows, pull)
    multiply(span.directions, pull, position)
    multiply(span.coupling, theta, gradient)
    added = np.empty(size * size)
    added[:] = 0.0
    scatter(span.varying, 0, chain.precisions, added)
    for i in range(size):
        gradient[i] -= span.offset[i]
        position[i] += gradient[i]
        for j in range(i + 1):
            root[i, j] = span.fixed[i, j] + added[np.uint64(i * size + j)]
    is_definite = factor_and_solve(root, position[:size])
    for i in range(len(sds)):
        j, curvature = span.alone[i], span.alone_curvature[i]
        sds[i] = 1 / math.sqrt(curvature + chain.prior.value[chain.prior.start[j]])
        gradient[size + i] = curvature * theta[j] - span.offset[size + i]
        position[size + i] = (gradient[size + i] + pull[j]) * sds[i]
    return is_definite


@kernel
def follow_path(
    rows: Rows, span: Span, chain: Chain, step: float, steps: int, rng: np.random.Generator
) -> float:
    """Propose the end of one path, and return the chance that it had of being accepted."""
    size, coupled, side, tempering = len(span.offset), len(span.directions), chain.side[0], chain.tempering[0]
    raw, pushes, excess, trial = chain.raw[0], chain.raw[1], chain.excess[side], chain.excess[1 - side]
    root, sds, work = np.empty((coupled, coupled)), np.empty(size - coupled), np.empty((7, size))
    start, position, momentum, gradient = work[0], work[1], work[2], work[3]
    move, bend, force = work[4], work[5], work[6]
    if not _gaussian(span, chain, root, sds, start, gradient):
        return 0.0
    copy(start, position)
    energy, rise = draw_momentum(rng, momentum) + dot(start, start) / 2, 0.0
    for leap in range(steps + 1):
        rotate(step, leap, steps, position, momentum)
        for j in range(size):
            move[j] = position[j] - start[j]
        solve_transposed(root, move[:coupled])
        multiply(span.curvature, move, bend)
        for j in range(coupled, size):
            move[j] *= sds[j - coupled]
            bend[j] = span.alone_curvature[j - coupled] * move[j]
        raw[:] = pushes[:] = 0.0
        for j in range(size):
            first, stop = span.extents[j]
            add_scaled(move[j], span.raw[j, first:stop], raw[first:])
        rise = try_move(rows, raw, excess, trial, step if leap < steps else 0.0, pushes)
        if leap < steps:
            for j in range(size):
                first, stop = span.extents[j]
                pushed = tempering * (dot(span.raw[j, first:stop], pushes[first:]) + span.slope[j])
                force[j] = (gradient[j] + bend[j] - pushed) * (1.0 if j < coupled else sds[j - coupled])
            solve_lower(root, force[:coupled])
            kick(step, force, momentum)
    remainder = tempering * (rise + dot(span.slope, move)) - dot(gradient, move) - dot(bend, move) / 2
    chance = acceptance(energy, dot(position, position) / 2 + remainder, momentum)
    if rng.random() < chance:
        add_transposed(1.0, span.directions, move, chain.theta)
        for j in range(coupled, size):
            chain.theta[span.alone[j - coupled]] += move[j]
        chain.side[0] = 1 - side
    return chance
