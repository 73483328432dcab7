"""The tables of the moves that carry a component's coefficients along with its variance.

Group effects follow a smooth as in `marginal`, and an outer factor as in `nesting`. Their prior then joins
the surrogate.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bqreg.design import Floats, Ints
from bqreg.numerics.lanes import whole
from bqreg.numerics.matrices import block_diagonal, pairs_within, placed
from bqreg.samplers.layout import Components, Matrix
from bqreg.samplers.preconditioned.loss import Loss
from bqreg.samplers.preconditioned.nesting import Nesting, PriorTerms
from bqreg.samplers.preconditioned.surrogate import Surrogate, unit_blocks

_BRACKET = 28.0  # standard deviations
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
