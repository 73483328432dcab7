"""The direction in which each effect moves, and the prior along it.

Where one factor is nested in another, an effect of the outer group takes the inner groups' effects along, as
their conditional means move. Otherwise the two would hold each other in place, and with them the outer
variance. An inner group follows one group of each outer term, so the prior never couples two of those.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bqreg.design import Floats, Ints
from bqreg.numerics.cholesky import solve_sparse
from bqreg.numerics.compiler import kernel
from bqreg.numerics.matrices import from_entries
from bqreg.samplers.layout import Matrix
from bqreg.samplers.preconditioned.surrogate import Surrogate

_NESTED = 0.8  # the share of a group's squared coupling with a term that one of its groups must have


class Nesting:
    """How a surrogate's effects move together.

    Attributes
    ----------
    followers, directions
        (M, M) how the effects of terms with more groups move with each parameter, without and with itself.
    precision
        The Gaussian's, among those directions.
    """

    def __init__(self, surrogate: Surrogate) -> None:
        self.followers = _followers(surrogate)
        self.directions = self.followers + sparse.eye_array(surrogate.problem.n_free, format="csr")
        self.precision = self.directions @ surrogate.precision @ self.directions.T


def _followers(surrogate: Surrogate) -> sparse.csr_array:
    size, precision = surrogate.problem.n_free, surrogate.precision
    terms = sorted((term.units for term in surrogate.problem.grouped), key=len, reverse=True)
    unit_of = np.zeros(size, np.int64)  # by its first parameter
    for units in terms:
        unit_of[units] = units[:, :1]
    entries = [(np.empty(0), unit_of[:0], unit_of[:0])]
    for t, units in enumerate(terms[1:], 1):
        earlier = np.concatenate([inner.ravel() for inner in terms[:t]])
        outer = _outer_units(precision[earlier], unit_of[earlier], units)
        inner, outer = earlier[outer >= 0], outer[outer >= 0]
        if len(inner):
            moves = _conditional_moves(precision, inner, units[outer])
            entries.append((moves.ravel(), units[outer].ravel(), np.repeat(inner, units.shape[1])))
    value, row, column = map(np.concatenate, zip(*entries, strict=True))
    return from_entries(value, row, column, (size, size))


def _outer_units(rows: sparse.csr_array, owners: Ints, units: Ints) -> Ints:
    """For rows of the precision, the one of `units` that dominates all those of the same owner, or -1."""
    coupling, size = rows[:, units.ravel()].tocoo(), rows.shape[1]
    places = owners[coupling.row], coupling.col // units.shape[1]
    squares = sparse.csr_array((coupling.data**2, places), (size, len(units))).tocoo()
    is_dominant = squares.data > _NESTED * np.bincount(squares.row, squares.data)[squares.row]
    outer = np.full(size, -1)
    outer[squares.row[is_dominant]] = squares.col[is_dominant]
    return outer[owners]


def _conditional_moves(precision: sparse.csr_array, inner: Ints, outer: Ints) -> Floats:
    """How the mean of each `inner` parameter moves with its own `outer` (·, q), whose followers move too."""
    block = precision[inner][:, inner].tocoo()
    block.data *= outer[block.row, 0] == outer[block.col, 0]
    block.eliminate_zeros()
    return solve_sparse(block, -np.column_stack([precision[inner, parameters] for parameters in outer.T]))


class PriorTerms(NamedTuple):
    """Products a'Pθ and a'Pb for pairs of directions, as terms that each take one of P's values."""

    slopes: Matrix  # (pairs, M) the coefficients in a'Pθ
    curvatures: Floats  # the coefficient in a'Pb of each entry of `slopes`
    slots: NDArray[np.uint32]  # of those entries' precisions

    @classmethod
    def of(cls, prior: Matrix, first: sparse.csr_array, second: sparse.csr_array) -> "PriorTerms":
        """For the rows a of `first` and b of `second`, where P has the pattern of `prior`."""
        counts = np.diff(prior.start)[first.indices]
        before = np.concatenate([[0], np.cumsum(counts)])
        slots = np.arange(before[-1]) + np.repeat(prior.start[first.indices] - before[:-1], counts)
        slopes = Matrix(before[first.indptr], prior.column[slots], np.repeat(first.data, counts))
        pair = np.repeat(np.arange(first.shape[0]), np.diff(slopes.start))
        curvatures = slopes.value * second[pair, slopes.column] if len(pair) else slopes.value
        return cls(slopes=slopes, curvatures=curvatures, slots=slots.astype(np.uint32))


@kernel
def prior_along(terms: PriorTerms, pair: int, precisions: Floats, theta: Floats) -> tuple[float, float]:
    """The two products for one pair, which are the slope and the curvature of the prior's energy."""
    ((start, column, slopes), curvatures, slots), slope, curvature = terms, 0.0, 0.0
    for t in range(np.uint64(start[pair]), np.uint64(start[pair + 1])):
        precision = precisions[slots[t]]
        slope, curvature = (
            slope + precision * slopes[t] * theta[column[t]],
            curvature + precision * curvatures[t],
        )
    return slope, curvature
