"""The score of the dense columns' parameters, once the group effects have followed them.

Dependence that reaches across groups would couple all their effects, in a matrix too large to hold. The
variance of this short score is all that the dense parameters need, so it alone is replaced, and the effects
keep a simpler variance.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bqreg import checks
from bqreg.design import Floats
from bqreg.numerics.cholesky import Factor, elimination_order
from bqreg.numerics.matrices import eigen_factor, inverse_factor
from bqreg.samplers.problem import Problem


@dataclass(frozen=True, eq=False)
class Projection:
    """For a `problem` whose posterior has the `precision` (M, M). Its D dense parameters come first."""

    problem: Problem
    precision: sparse.csr_array

    @functools.cached_property
    def size(self) -> int:
        """D."""
        return int(self.problem.column_map(np.arange(self.problem.X.shape[2])).indices.max(initial=-1)) + 1

    @functools.cached_property
    def moves(self) -> Floats:
        """(M, D) how all the parameters move with each dense one. The short score is the score times this."""
        size, rows = self.size, max(self.problem.y.shape[1], self.problem.n_free)
        checks.memory(48.0 * rows * size, "Keeping each row's scores", "Fit fewer levels at once.")
        if size == self.problem.n_free:
            return np.eye(size)
        groups = self.precision[size:][:, size:]
        order = elimination_order(groups)
        following = Factor(groups, order).solve(self.precision[:size][:, size + order].toarray())
        return np.vstack([np.eye(size), -following[:, np.argsort(order)].T])

    def rows(self, problem: Problem, k: int) -> Floats:
        """(n, D) how the fit at level k moves, in the rows of a problem with the same parameters."""
        return problem.fitted(k, problem.level_map(k) @ self.moves)

    def variance(self, whole: sparse.csr_array) -> Floats:
        """The short score's variance, given the `whole` score's."""
        return self.moves.T @ (whole @ self.moves)

    def replaced(self, whole: sparse.csr_array, short: Floats) -> sparse.csr_array:
        """A variance of the whole score that keeps that of the effects, and gives the `short` score's."""
        size = self.size
        if size == self.problem.n_free:
            return sparse.csr_array(short)
        effects = whole[size:][:, size:]
        coupling = -(effects @ self.moves[size:])
        blocks = [[short - self.moves[size:].T @ coupling, coupling.T], [coupling, effects]]
        return sparse.block_array(
            [[sparse.coo_array(block) for block in row] for row in blocks], format="csr"
        )

    def at_least(self, short: Floats, floor: Floats) -> Floats:
        """The short score's variance, raised to the `floor` in the directions where it is below that.

        Each independent set of levels gets what it would if it were fitted alone.
        """
        whitener = inverse_factor(self.variance(self.precision), 1e-10)
        white = whitener.T @ (short - floor) @ whitener
        joint = eigen_factor(white)
        for part in self.problem.split():
            own = part.free[part.free < self.size]
            values, axes = np.linalg.eigh(white[np.ix_(own, own)])
            left, _, right = np.linalg.svd(joint[own], full_matrices=False)
            joint[own] = (axes * np.sqrt(np.maximum(values, 0))) @ axes.T @ left @ right
        root = np.linalg.solve(whitener.T, joint)
        return floor + root @ root.T
