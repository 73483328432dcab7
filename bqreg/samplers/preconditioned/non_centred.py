"""The tables of the non-centred updates, which move a component's coefficients together with its variance.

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
from bqreg.samplers.preconditioned.rows import MovedEntries
from bqreg.samplers.preconditioned.surrogate import Surrogate, unit_blocks

_BRACKET = 28.0  # the first width of a slice, in standard deviations
# If no row near the fit depends on a coefficient of a smooth, the surrogate is linear in it and has no
# minimum. Its curvature is raised until the minimum lies at most this many standard deviations away.
_FARTHEST_MINIMUM = 3.0
_LONGEST_PERIOD = 8  # iterations between non-centred updates, where centred ones mix perfectly


class NonCentred(NamedTuple):
    """The surrogate by component. Arrays run parallel to the `units` or the `slots` of `Components`."""

    curvature: Floats  # by slot
    linear: Floats  # by entry of `units`: its linear term is this, less `coupling` @ θ
    coupling: Matrix  # from the parameters of other components alone
    followers: Matrix  # by entry of `units`: how other parameters move with it
    prior: PriorTerms  # of nested followers, by slot
    raw: Matrix  # from the parameters to the raw coefficients
    entries: MovedEntries  # of the rows, with each component's update as a move
    slope: Floats  # (M,) of the loss without its hinges
    brackets: Floats  # as in `Components`, but along the axes of the variational posterior
    period: Ints  # (components,) iterations between non-centred updates


def non_centred_of(
    surrogate: Surrogate, loss: Loss, prior: Matrix, nesting: Nesting, axes: list[Floats]
) -> NonCentred:
    """Cut the surrogate into components, whose hyperparameters' posteriors have these `axes`."""
    size, components = surrogate.problem.n_free, surrogate.problem.components
    rows, moves = _rows_of_smooths(surrogate)
    of_groups = nesting.directions @ surrogate.curvature
    is_effect = np.isin(np.arange(size), surrogate.marginal.effects)
    of_groups.data *= np.repeat(is_effect, np.diff(of_groups.indptr))
    rows, curvature = rows + of_groups, rows + of_groups @ nesting.directions.T
    followers, to_raw = nesting.followers + moves, loss.raw_map.T.tocsr()
    owner, blocks, periods, entries = np.full(size, -1), [], [], []
    for c, (component, component_prior) in enumerate(zip(components, surrogate.priors, strict=True)):
        units = component.units
        owner[units] = c
        blocks.append(unit_blocks(curvature, units))
        entries.append(_reached(to_raw, (owner == c) | _reached(followers, owner == c)))
        precision = (
            unit_blocks(nesting.precision, units) if is_effect[units].any() else blocks[c] + component_prior
        )
        periods.append(_period(component_prior, precision))
    units = np.concatenate([component.units.ravel() for component in components])
    first, second = np.hstack([pairs_within(component.units) for component in components])
    curvature.data *= np.repeat(owner, np.diff(curvature.indptr)) == owner[curvature.indices]
    # Where the followers of two units share rows, each unit takes the other to lie at the centre.
    between = curvature - block_diagonal(zip((component.units for component in components), blocks), size)
    return NonCentred(
        curvature=np.concatenate([block.ravel() for block in blocks]),
        linear=(nesting.directions @ surrogate.gradient + (rows - between) @ surrogate.centre)[units],
        coupling=Matrix.of((rows - curvature)[units]),
        followers=Matrix.of(followers[units]),
        prior=PriorTerms.of(prior, nesting.followers[first], nesting.followers[second]),
        raw=Matrix.of(to_raw),
        entries=loss.entries_moved_by(entries),
        slope=loss.slope,
        brackets=_BRACKET * np.concatenate([matrix.ravel() for matrix in axes]),
        period=np.array(periods),
    )


def _rows_of_smooths(surrogate: Surrogate) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The smooths' rows of the marginal curvature, and of how the effects follow, both (M, M)."""
    marginal, problem = surrogate.marginal, surrogate.problem
    smooths = [
        component.units.ravel() for component in problem.components if component not in problem.grouped
    ]
    at = np.flatnonzero(np.isin(marginal.dense, np.concatenate([np.empty(0, int), *smooths])))
    rows, curvature = marginal.dense[at], marginal.curvature[at]
    curvature *= np.outer(surrogate.is_coupled[rows], surrogate.is_coupled[marginal.dense])
    least = (surrogate.gradient[rows] / _FARTHEST_MINIMUM) ** 2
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
    """Iterations between non-centred updates, for units with this `prior` and `precision` (U, q, q)."""
    # Draws given the effects are as efficient as the mean square of the share that the prior leaves.
    shares = np.eye(len(prior)) - np.linalg.solve(precision, prior)
    return 1 + int(_LONGEST_PERIOD * np.linalg.eigvals((shares @ shares).mean(axis=0)).real.min() ** 4)


def prior_layout(surrogate: Surrogate) -> tuple[Matrix, Components]:
    """The components' precision over θ under the Gaussian, and the components with their slots in it."""
    parts, size = surrogate.problem.components, surrogate.problem.n_free
    pattern = block_diagonal([(component.units, np.ones(1)) for component in parts], size)
    pattern.data = np.arange(1.0, pattern.nnz + 1)
    pattern.resize(whole(size), size)
    slots = [unit_blocks(pattern, component.units).ravel().astype(np.int64) - 1 for component in parts]
    for precision, where in zip(surrogate.priors, slots, strict=True):
        pattern.data[where] = np.resize(precision, len(where))
    return Matrix.of(pattern), Components.of(parts, np.arange(size), slots)
