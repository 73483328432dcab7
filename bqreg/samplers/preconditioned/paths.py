"""Hamiltonian paths for the dense coefficients, which the group effects follow.

A path lies in the span of a few directions. Each moves one dense parameter, and moves the effects as their
conditional mean does; further ones move all the effects of a term together. In that span the prior and the
surrogate make a Gaussian, whose own motion is a rotation and is followed exactly. Only the difference between
the loss and the surrogate acts through kicks, as in `numerics.hamiltonian`.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bqreg.design import Floats, Ints, Singles
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import copy, dot, factor_and_solve, solve_lower, solve_transposed
from bqreg.numerics.hamiltonian import Path, acceptance, draw_momentum, integrate
from bqreg.numerics.matrices import inverse_factor
from bqreg.numerics.strips import Strips, add_transposed, multiply
from bqreg.samplers.layout import Matrix, gather, scatter
from bqreg.samplers.preconditioned.loss import Loss
from bqreg.samplers.preconditioned.rows import MovedEntries, Rows, try_directions, try_move
from bqreg.samplers.preconditioned.state import PathWorkspace, State, Workspace
from bqreg.samplers.preconditioned.surrogate import Surrogate
from bqreg.samplers.problem import Problem


class Span(NamedTuple):
    """The directions W, and all that can be worked out along them beforehand.

    The first m directions are coupled. Each of the others is one parameter, independent of the rest.
    """

    directions: Strips  # (m, M)
    uncoupled: Ints  # the parameters of the other directions
    raw: Strips  # (all directions, K × raw columns), or to the axes of the `rates` if there are any
    entries: MovedEntries  # of the rows, for a path as the only move
    rates: Singles  # as in `Loss`
    coupling: Strips  # (m, M) W'H
    offset: Floats  # the surrogate's gradient is W'Hθ less this
    slope: Floats  # of the loss without its hinges
    curvature: Strips  # (m, m) W'HW
    uncoupled_curvature: Floats  # H's diagonal, for the uncoupled parameters
    fixed: Floats  # the `curvature`, flat, plus the precision of the normal prior rows
    varying: Matrix  # from a chain's `precisions` to the flat lower triangle of the remaining precision
    prior_rows: Matrix  # as in `PriorRows`
    prior_centre: Floats


def span_of(surrogate: Surrogate, loss: Loss, directions: Floats, whitener: Floats) -> Span:
    """The span of the `directions`, from which `whitener` makes the axes of the `loss`."""
    problem, H, uncoupled = surrogate.problem, surrogate.curvature, np.flatnonzero(~surrogate.is_coupled)
    W = directions[:, : directions.shape[1] - len(uncoupled)]
    coupling, normal = (H @ W).T, problem.prior.rows[np.isinf(problem.prior.df)] @ W
    curvature = coupling @ W
    raw = np.asarray(np.linalg.inv(whitener), float) if len(loss.rates) else loss.raw_map @ directions
    return Span(
        directions=Strips.of(W.T),
        uncoupled=uncoupled,
        raw=Strips.of(raw.T),
        entries=loss.entries_moved_by([np.ones(loss.raw_map.shape[0], bool)]),
        rates=loss.rates,
        coupling=Strips.of(coupling),
        offset=(H @ surrogate.centre + surrogate.gradient) @ directions,
        slope=loss.slope @ directions,
        curvature=Strips.of(curvature),
        uncoupled_curvature=H.diagonal()[uncoupled],
        fixed=(curvature + normal.T @ normal).ravel(),
        varying=_varying(problem, W),
        prior_rows=Matrix.of(problem.prior.rows),
        prior_centre=np.array(problem.prior.centre),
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
        position = i[right] * size + i[left]
        entries.append((products[left, right], first + a[left] * q + a[right], position))
        first += q * q
    value, source, position = map(np.concatenate, zip(*entries, strict=True))
    return Matrix.of(sparse.coo_array((value, (source, position)), (first, size * size)))


def whitener_of(surrogate: Surrogate, W: Floats) -> Floats:
    """The F for which the directions WF are standard under the Gaussian."""
    return inverse_factor(W.T @ (surrogate.precision @ W), 1e-12)


def directions_of(surrogate: Surrogate) -> Floats:
    """(M, ·) the coupled directions, and then one for each uncoupled parameter."""
    marginal, uncoupled = surrogate.marginal, np.flatnonzero(~surrogate.is_coupled)
    is_coupled = surrogate.is_coupled[marginal.dense]
    dense, moves = marginal.dense[is_coupled], np.hstack([marginal.moves[:, is_coupled], marginal.together])
    W = np.zeros((surrogate.problem.n_free, moves.shape[1] + len(uncoupled)))
    W[dense, np.arange(len(dense))] = W[uncoupled, np.arange(-len(uncoupled), 0)] = 1
    W[marginal.effects, : moves.shape[1]] = moves
    return W


@kernel
def _whiten(span: Span, state: State, scratch: Floats, arrays: PathWorkspace) -> bool:
    """Factor the Gaussian's precision at the present variances, and find where the path starts.

    The whitened position is L⁻¹ times the gradient of the Gaussian's energy, with LL' its precision. Return
    whether rounding has left that precision positive definite.
    """
    coupled, theta, precisions = len(arrays.factor), state.theta, state.precisions
    start, gradient, sds = arrays.start, arrays.initial_gradient, arrays.sds
    from_prior, rows = scratch[: len(theta)], scratch[len(theta) :][: len(span.prior_centre)]
    gather(state.prior, 0, theta, from_prior)
    gather(span.prior_rows, 0, theta, rows)
    for row in range(len(rows)):
        rows[row] = (rows[row] - span.prior_centre[row]) * precisions[row - len(rows)]
    scatter(span.prior_rows, 0, rows, from_prior)
    multiply(span.directions, from_prior, start)
    multiply(span.coupling, theta, gradient)
    for i in range(coupled):
        gradient[i] -= span.offset[i]
        start[i] += gradient[i]
    copy(span.fixed, arrays.flat_factor)
    scatter(span.varying, 0, precisions, arrays.flat_factor)
    if not factor_and_solve(arrays.factor, start[:coupled]):
        return False
    for i in range(coupled, len(span.offset)):
        j, curvature = span.uncoupled[i - coupled], span.uncoupled_curvature[i - coupled]
        sds[i] = 1 / math.sqrt(curvature + state.prior.value[state.prior.start[j]])
        gradient[i] = curvature * theta[j] - span.offset[i]
        start[i] = (gradient[i] + from_prior[j]) * sds[i]
    return True


@kernel
def follow_path(
    rows: Rows,
    span: Span,
    state: State,
    workspace: Workspace,
    arrays: PathWorkspace,
    path: Path,
    rng: np.random.Generator,
) -> float:
    """Propose the end of one path, and return the chance that it had of being accepted."""
    size, coupled, scale_ratio, slope = len(span.offset), len(arrays.factor), state.scale_ratio[0], span.slope
    start, position, momentum, force = (
        arrays.start,
        arrays.position[:size],
        arrays.momentum[:size],
        arrays.force[:size],
    )
    move, gradient, gradient_change, sds = (
        arrays.move,
        arrays.initial_gradient,
        arrays.gradient_change,
        arrays.sds,
    )
    if not _whiten(span, state, workspace.scratch, arrays):
        return 0.0
    copy(start[:size], position)
    energy, hinge_rise = draw_momentum(rng, momentum) + dot(position, position) / 2, 0.0
    for leg in range(path.kicks + 1):
        integrate(path, leg, force, position, momentum)

        # Turn the whitened displacement into a move along the directions.
        for j in range(size):
            move[j] = position[j] - start[j]
        solve_transposed(arrays.factor, move[:coupled])
        multiply(span.curvature, move, gradient_change)
        for j in range(np.uint64(coupled), np.uint64(size)):
            move[j] *= sds[j]
            gradient_change[j] = span.uncoupled_curvature[j - np.uint64(coupled)] * move[j]

        # Visit the rows: for the gradient of their hinges, or after the last leg for the exact sum.
        workspace.change[:] = 0.0
        add_transposed(span.raw, move, workspace.change)
        rounding = path.step if leg < path.kicks else 0.0
        if len(span.rates):
            hinge_rise = try_directions(span.rates, rows.sharpness, state, workspace, rounding)
        else:
            hinge_rise = try_move(rows, span.entries, 0, state, workspace, rounding)

        # The force is the surrogate's gradient less the loss's, whitened.
        if leg < path.kicks:
            multiply(span.raw, workspace.gradient, force)
            for j in range(size):
                force[j] = gradient[j] + gradient_change[j] - scale_ratio * (force[j] + slope[j])
            solve_lower(arrays.factor, force[:coupled])
            for j in range(np.uint64(coupled), np.uint64(size)):
                force[j] *= sds[j]

    # The potential energy is the Gaussian's, plus how far the loss has risen beyond the surrogate.
    beyond_surrogate = scale_ratio * hinge_rise
    for j in range(size):
        beyond_surrogate += (scale_ratio * slope[j] - gradient[j] - gradient_change[j] / 2) * move[j]
    chance = acceptance(energy, dot(position, position) / 2 + beyond_surrogate, momentum)
    if rng.random() < chance:
        add_transposed(span.directions, move, state.theta)
        for j in range(coupled, size):
            state.theta[span.uncoupled[j - coupled]] += move[j]
        state.current[0] = 1 - state.current[0]
    return chance
