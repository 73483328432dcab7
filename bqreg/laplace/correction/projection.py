"""The projected score: that of the dense columns' parameters, with the group effects profiled out.

Dependence that reaches across groups would couple all their effects, in a matrix too large to hold. The
dense parameters need only the variance of the projected score, so it alone is replaced, and the effects
keep a simpler variance.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bqreg import checks
from bqreg.design import Design, Floats, Ints
from bqreg.laplace.correction import thresholds
from bqreg.numerics.cholesky import solve_sparse
from bqreg.numerics.matrices import eigen_factor, inverse_factor
from bqreg.samplers.problem import Problem


def split_cells(design: Design, cells: Ints | None) -> Ints | None:
    """The clusters of that simpler variance: the `cells` themselves, unless they link too many groups.

    They are then split by the finest grouping factor, which leaves each of its effects its own variance.
    Dummies are reported coefficients, and would lose theirs if another factor did the splitting.
    """
    from scipy.sparse.csgraph import connected_components

    sizes = [len(term.labels) for term in design.terms.groups]
    if cells is None or max(sizes, default=0) <= thresholds.MOST_LINKED_GROUPS:
        return cells
    finest = int(np.argmax(sizes))
    if any(term.effects == "dummies" for t, term in enumerate(design.terms.groups) if t != finest):
        return cells
    rows, count = design.groups[finest], sizes[finest]
    codes = np.where(rows.values.any(axis=1), rows.codes + 1, 0)
    nodes = count + cells.max() + 2
    graph = sparse.coo_array((np.ones(len(cells)), (codes, count + 1 + cells)), (nodes, nodes))
    linked = np.bincount(connected_components(graph, directed=False)[1][: count + 1])
    if linked.max() <= thresholds.MOST_LINKED_GROUPS:
        return cells
    return np.unique(cells * (count + 1) + codes, return_inverse=True)[1]


def following(precision: sparse.csr_array, leading: Ints) -> Floats:
    """(M, leading) how all the parameters move with each of the `leading` ones, under this `precision`."""
    moves = np.zeros((precision.shape[0], len(leading)))
    moves[leading, np.arange(len(leading))] = 1
    if len(others := np.flatnonzero(~moves.any(axis=1))):
        rows = precision[others]
        moves[others] = -solve_sparse(rows[:, others], rows[:, leading].toarray())
    return moves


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
        """(M, D) how all the parameters move with each dense one. It projects the score."""
        size, rows = self.size, max(self.problem.y.shape[1], self.problem.n_free)
        checks.memory(48.0 * rows * size, "Keeping each row's scores", "Fit fewer levels at once.")
        return following(self.precision, np.arange(size))

    def rows(self, problem: Problem, k: int) -> Floats:
        """(n, D) how the fit at level k moves, in the rows of a problem with the same parameters."""
        return problem.fitted(k, problem.level_map(k) @ self.moves)

    def variance(self, whole: sparse.csr_array) -> Floats:
        """The projected score's variance, given the `whole` score's."""
        return self.moves.T @ (whole @ self.moves)

    def replaced(self, whole: sparse.csr_array, projected: Floats) -> sparse.csr_array:
        """A variance of the whole score that keeps that of the effects, and gives the `projected` score's."""
        size = self.size
        if size == self.problem.n_free:
            return sparse.csr_array(projected)
        effects = whole[size:][:, size:]
        coupling = -(effects @ self.moves[size:])
        blocks = [[projected - self.moves[size:].T @ coupling, coupling.T], [coupling, effects]]
        return sparse.block_array(
            [[sparse.coo_array(block) for block in row] for row in blocks], format="csr"
        )

    def at_least(self, projected: Floats, floor: Floats) -> Floats:
        """The projected score's variance, raised to the `floor` in the directions where it is below that.

        Each independent set of levels gets what it would if it were fitted alone.
        """
        whitener = inverse_factor(self.variance(self.precision), 1e-10)
        white = whitener.T @ (projected - floor) @ whitener
        joint = eigen_factor(white)
        for part in self.problem.split():
            dense = part.free[part.free < self.size]
            values, axes = np.linalg.eigh(white[np.ix_(dense, dense)])
            left, _, right = np.linalg.svd(joint[dense], full_matrices=False)
            joint[dense] = (axes * np.sqrt(np.maximum(values, 0))) @ axes.T @ left @ right
        root = np.linalg.solve(whitener.T, joint)
        return floor + root @ root.T
