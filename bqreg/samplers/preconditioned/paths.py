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

from bqreg.design import Floats, Ints, Singles
from bqreg.numerics.adaptation import acceptance, draw_momentum, half_turn, kick, rotate
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import copy, dot
from bqreg.numerics.lanes import padded, whole
from bqreg.numerics.matrices import inverse_factor
from bqreg.numerics.strips import Strips, add_transposed, factorise, multiply, solve
from bqreg.samplers.layout import Matrix, gather, scatter
from bqreg.samplers.preconditioned.loss import Loss
from bqreg.samplers.preconditioned.rows import Rows, try_directions, try_move
from bqreg.samplers.preconditioned.state import Chain
from bqreg.samplers.preconditioned.surrogate import Surrogate
from bqreg.samplers.problem import Problem

VECTORS = 9  # along the directions, that a path works with


class Span(NamedTuple):
    """The directions W, and all that can be worked out along them beforehand.

    The first m directions are coupled. Each of the others is one parameter that the Gaussian leaves alone.
    """

    directions: Strips  # (m, M)
    alone: Ints
    raw: Strips  # (all directions, K × raw columns), or to the axes of the `rates` if there are any
    entries: Ints  # of the rows, that they move
    rates: Singles
    coupling: Strips  # (m, M) W'H
    offset: Floats  # the surrogate's gradient is W'Hθ less this
    slope: Floats  # of the loss without its hinges
    curvature: Strips  # (m, m) W'HW
    alone_curvature: Floats
    fixed: Floats  # the padded `curvature`, flat, plus the precision of the normal prior rows
    varying: Matrix  # from a chain's `precisions` to the flat upper triangle of the remaining precision
    prior_rows: Matrix
    prior_centre: Floats


def span_of(surrogate: Surrogate, loss: Loss, every: Floats, whitener: Floats) -> Span:
    """The span of the directions `every`, from which `whitener` makes the axes of the `loss`."""
    problem, H, alone = surrogate.problem, surrogate.curvature, np.flatnonzero(~surrogate.is_coupled)
    W = every[:, : every.shape[1] - len(alone)]
    coupling, normal = (H @ W).T, problem.prior.rows[np.isinf(problem.prior.df)] @ W
    curvature = coupling @ W
    raw = np.asarray(np.linalg.inv(whitener), float) if len(loss.rates) else loss.raw_map @ every
    return Span(
        Strips.of(W.T),
        alone,
        Strips.of(raw.T),
        loss.entries_in(np.ones(loss.raw_map.shape[0], bool)),
        loss.rates,
        Strips.of(coupling),
        (H @ surrogate.centre + surrogate.gradient) @ every,
        loss.slope @ every,
        Strips.of(curvature),
        H.diagonal()[alone],
        padded(curvature + normal.T @ normal).ravel(),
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
        left, right = np.nonzero(products * (i[:, None] <= i))
        position = i[left] * whole(size) + i[right]
        entries.append((products[left, right], first + a[left] * q + a[right], position))
        first += q * q
    value, source, position = map(np.concatenate, zip(*entries, strict=True))
    return Matrix.of(sparse.coo_array((value, (source, position)), (first, size * whole(size))))


def whitener_of(surrogate: Surrogate, W: Floats) -> Floats:
    """The F for which the directions WF are standard under the Gaussian."""
    return inverse_factor(W.T @ (surrogate.precision @ W), 1e-12)


def directions_of(surrogate: Surrogate) -> Floats:
    """(M, ·) the coupled directions, and then one for each parameter that the Gaussian leaves alone."""
    marginal, alone = surrogate.marginal, np.flatnonzero(~surrogate.is_coupled)
    is_coupled = surrogate.is_coupled[marginal.dense]
    dense, moves = marginal.dense[is_coupled], np.hstack([marginal.moves[:, is_coupled], marginal.together])
    W = np.zeros((surrogate.problem.n_free, moves.shape[1] + len(alone)))
    W[dense, np.arange(len(dense))] = W[alone, np.arange(-len(alone), 0)] = 1
    W[marginal.effects, : moves.shape[1]] = moves
    return W


@kernel
def _gaussian(
    span: Span, chain: Chain, sds: Floats, position: Floats, gradient: Floats, pull: Floats
) -> bool:
    """Write the Gaussian's factors, the chain's whitened position, and the surrogate's gradient there.

    Return whether rounding has left its precision positive definite.
    """
    size, theta, precisions, root = len(span.directions.extents), chain.theta, chain.precisions, chain.root
    from_prior, rows = chain.work[: len(theta)], chain.work[len(theta) :][: len(span.prior_centre)]
    gather(chain.prior, 0, theta, from_prior)
    gather(span.prior_rows, 0, theta, rows)
    for row in range(len(rows)):
        rows[row] = (rows[row] - span.prior_centre[row]) * precisions[row - len(rows)]
    scatter(span.prior_rows, 0, rows, from_prior)
    multiply(span.directions, from_prior, pull)
    multiply(span.coupling, theta, gradient)
    for i in range(size):
        gradient[i] -= span.offset[i]
        pull[i] += gradient[i]
    copy(span.fixed, root[0])
    scatter(span.varying, 0, precisions, root[0])
    if not factorise(root, size):
        return False
    solve(root, size, False, pull, position)
    for i in range(size, len(span.offset)):
        j, curvature = span.alone[i - size], span.alone_curvature[i - size]
        sds[i] = 1 / math.sqrt(curvature + chain.prior.value[chain.prior.start[j]])
        gradient[i] = curvature * theta[j] - span.offset[i]
        position[i] = (gradient[i] + from_prior[j]) * sds[i]
    return True


@kernel
def follow_path(
    rows: Rows, span: Span, chain: Chain, step: float, steps: int, rng: np.random.Generator
) -> float:
    """Propose the end of one path, and return the chance that it had of being accepted."""
    size, coupled, side = len(span.offset), len(span.directions.extents), chain.side[0]
    raw, pushes = chain.raw[0], chain.raw[1]
    vectors, root, tempering, slope = chain.vectors, chain.root, chain.tempering[0], span.slope
    start, position, momentum, gradient = vectors[0], vectors[1, :size], vectors[2, :size], vectors[3]
    move, bend, force, sds, spent = vectors[4], vectors[5], vectors[6], vectors[7], vectors[8]
    if not _gaussian(span, chain, sds, start, gradient, spent):
        return 0.0
    copy(start[:size], position)
    energy, rise = draw_momentum(rng, momentum) + dot(position, position) / 2, 0.0
    half = half_turn(step)
    for leap in range(steps + 1):
        rotate(half, leap, steps, position, momentum)
        for j in range(size):
            spent[j] = position[j] - start[j]
        solve(root, coupled, True, spent, move)
        multiply(span.curvature, move, bend)
        for j in range(np.uint64(coupled), np.uint64(size)):
            move[j] = spent[j] * sds[j]
            bend[j] = span.alone_curvature[j - np.uint64(coupled)] * move[j]
        raw[:] = 0.0
        add_transposed(span.raw, move, raw)
        rounding = step if leap < steps else 0.0
        if len(span.rates):
            rise = try_directions(span.rates, rows.sharpness, chain, rounding)
        else:
            rise = try_move(rows, span.entries, chain, rounding)
        if leap < steps:
            multiply(span.raw, pushes, spent)
            for j in range(size):
                spent[j] = gradient[j] + bend[j] - tempering * (spent[j] + slope[j])
                force[j] = spent[j] * sds[j]
            solve(root, coupled, False, spent, force)
            kick(half, force[:size], momentum)
    remainder = tempering * rise
    for j in range(size):
        remainder += (tempering * slope[j] - gradient[j] - bend[j] / 2) * move[j]
    chance = acceptance(energy, dot(position, position) / 2 + remainder, momentum)
    if rng.random() < chance:
        add_transposed(span.directions, move, chain.theta)
        for j in range(coupled, size):
            chain.theta[span.alone[j - coupled]] += move[j]
        chain.side[0] = 1 - side
    return chance
