"""The Gaussian over the dense parameters, when the group effects follow them as their conditional means do.

Held still, effects would pin an intercept. They would also pin a smooth whose covariate varies mostly between
groups, and with it the smooth's variance.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bqreg.design import Floats, Ints
from bqreg.numerics.cholesky import solve_sparse
from bqreg.samplers.problem import Problem


@dataclass(frozen=True, eq=False)
class Marginal:
    """The `effects` and the `dense` parameters, and how the former follow.

    Attributes
    ----------
    curvature
        (dense, dense) that of the loss and of the effects' prior, at the variational variances.
    moves
        (effects, dense) of their conditional means.
    together
        (effects, ·) a basis of the directions that move all the groups of a term together: how the
        conditional means change when the gradient of every group changes alike. It is orthonormal, because
        two absorbed factors give the same direction to within rounding: one rises as far as the other falls.
    """

    effects: Ints
    dense: Ints
    curvature: Floats
    moves: Floats
    together: Floats

    @classmethod
    def of(cls, problem: Problem, curvature: sparse.csr_array, precision: sparse.csr_array) -> "Marginal":
        """From the `curvature` of the loss, and the `precision`, which is that plus the priors'."""
        sets = [column for term in problem.grouped for column in term.units.T]
        member_of = np.full(problem.n_free, -1)
        for j, members in enumerate(sets):
            member_of[members] = j
        effects, dense = np.flatnonzero(member_of >= 0), np.flatnonzero(member_of < 0)
        rows = curvature[dense].toarray()
        right_sides = np.hstack([-rows[:, effects].T, member_of[effects, None] == np.arange(len(sets))])
        solved = solve_sparse(precision[effects][:, effects], right_sides) if sets else right_sides
        moves, together = np.hsplit(solved, [len(dense)])
        together = np.linalg.qr(together)[0] if sets else together
        return cls(
            effects=effects,
            dense=dense,
            curvature=rows[:, dense] + rows[:, effects] @ moves,
            moves=moves,
            together=together,
        )

    def axes(self, units: Ints) -> Floats:
        """(U, q, q) the eigenvectors of the curvature within each of these dense `units`."""
        at = np.searchsorted(self.dense, units)
        return np.asarray(np.linalg.eigh(self.curvature[at[:, :, None], at[:, None]])[1], float)

    def rotated(self, rotation: sparse.csr_array) -> "Marginal":
        """In the coordinates that `rotation` (M, M) turns into these. It leaves the effects alone."""
        turn = rotation[self.dense].toarray()[:, self.dense]
        return replace(self, curvature=turn.T @ self.curvature @ turn, moves=self.moves @ turn)
