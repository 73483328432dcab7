"""The linear algebra of unpenalised group effects, on the sparse matrix D of their dummies.

D has n rows, and a column for each of the G categories of all the factors, in order.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bqreg.design import Floats, Grouped, Ints
from bqreg.numerics.cholesky import Factor, elimination_order

ALIASED = 1e-11  # a column is collinear with others if they leave no more than this share of its variance
_RIDGE, _REFINEMENTS = 1e-9, 2
# The ridge of `NullSpace`, as a share of the largest count. It must be well above the rounding error of a
# Cholesky factor, and below the eigenvalues that long chains of single links give.
_SLIGHT_RIDGE = 1e-11
# For effects of size 1, these count as zero: a change in a row's fitted value, and a difference between
# effects. The second is larger because it may accumulate the errors of many rows.
_FIT_TOLERANCE = 1e-11
_EFFECT_TOLERANCE = 1e-5
_MOST_ITERATIONS = 100
_PROBES = 3
_DRAWS_AT_ONCE = 128


def _dummies(factors: Sequence[Grouped]) -> sparse.csr_array:
    rows = np.arange(len(factors[0].codes))
    blocks = [sparse.csr_array((factor.values[:, 0], (rows, factor.codes))) for factor in factors]
    return sparse.hstack(blocks, format="csr")


class _RidgeSolver:
    """Solves (gram + diag(ridge)) x = b, for columns b (G, ·)."""

    def __init__(self, gram: sparse.sparray, ridge: Floats) -> None:
        self._order = elimination_order(gram)
        self._factor = Factor(gram + sparse.diags_array(ridge), self._order)

    def __call__(self, columns: Floats) -> Floats:
        solved = np.empty(columns.shape)
        solved[self._order] = self._factor.solve(columns[self._order].T).T
        return solved


class LeastSquares:
    """Weighted least squares on the effects of some factors.

    D'WD is singular, so a slight ridge is added to it, and iterative refinement removes the ridge's bias.
    """

    def __init__(self, factors: Sequence[Grouped], weights: Floats) -> None:
        self._dummies, self._weights = _dummies(factors), weights
        gram = self._dummies.T @ sparse.diags_array(weights) @ self._dummies
        self._solve = _RidgeSolver(gram, _RIDGE * gram.diagonal())

    def fit(self, X: Floats) -> tuple[Floats, Floats]:
        """The effects (G, ·) and the residuals (n, ·) of the columns X."""
        effects = np.zeros((self._dummies.shape[1], X.shape[1]))
        for _ in range(_REFINEMENTS):
            step = self._solve(self._dummies.T @ (X * self._weights[:, None]))
            effects, X = effects + step, X - self._dummies @ step
        return effects, X

    def residuals(self, X: Floats) -> Floats:
        """The residuals of the columns X (n, ·) after regression on the effects."""
        return self.fit(X)[1]


def connected_sets(factors: Sequence[Grouped]) -> tuple[int, Ints]:
    """The connected components of the graph in which a row joins its categories: how many, and each row's."""
    from scipy.sparse.csgraph import connected_components

    dummies = _dummies(factors)
    count, by_category = connected_components(dummies.T @ dummies, directed=False)
    return count, by_category[factors[0].codes]


class NullSpace:
    """The changes v in the effects of several factors that move no row's fitted value: Dv = 0.

    Let R be a slight ridge on all factors but the first. The map (D'D + R)⁻¹R leaves such a v as it is, and
    shrinks every other direction almost to zero. Repeating it therefore projects onto the null space, and
    what it leaves over are the equivalent effects whose later factors have the least sum of squares.

    `probes` (G, r) are random members of the space. A vector that is orthogonal to them is, with probability
    one, orthogonal to all of it, so no basis is needed.
    """

    def __init__(self, factors: Sequence[Grouped]) -> None:
        dummies = _dummies(factors)
        gram = dummies.T @ dummies
        self._edges = np.cumsum([factor.codes.max() + 1 for factor in factors])[:-1]
        self._ridge = np.zeros(gram.shape[0])
        self._ridge[self._edges[0] :] = _SLIGHT_RIDGE * gram.diagonal()[self._edges[0] :].max()
        self._solve = _RidgeSolver(gram, self._ridge)
        self.probes = np.random.RandomState(0).randn(gram.shape[0], _PROBES)
        self._iterations = 0
        previous = np.inf
        while self._iterations < _MOST_ITERATIONS:
            moved = np.linalg.norm(dummies @ self.probes, axis=0).max()
            # Progress stalls once only rounding error is left.
            if moved <= _FIT_TOLERANCE or moved > previous / 1.01:
                break
            self.probes = self._shrink(self.probes)
            self._iterations += 1
            previous = moved

    @classmethod
    def if_disconnected(cls, factors: Sequence[Grouped]) -> "NullSpace | None":
        """The null space, unless all it holds is a constant that moves from one factor to another.

        For two factors that is so just when they are connected. For more, being connected is not enough.
        """
        if len(factors) < 2 or (len(factors) == 2 and connected_sets(factors)[0] == 1):
            return None
        space = cls(factors)
        return space if any(space.undetermined) else None

    @property
    def undetermined(self) -> list[bool]:
        """For each factor, whether the rows leave some difference between its effects undetermined."""
        return [
            bool(np.ptp(block, axis=0).max() > _EFFECT_TOLERANCE)
            for block in np.split(self.probes, self._edges)
        ]

    def _shrink(self, effects: Floats) -> Floats:
        return self._solve(self._ridge[:, None] * effects)

    def normalise(self, draws: Sequence[Floats]) -> None:
        """Remove, in place, the part that lies in the null space from each factor's draws (S, categories)."""
        for start in range(0, len(draws[0]), _DRAWS_AT_ONCE):
            batch = [factor[start : start + _DRAWS_AT_ONCE] for factor in draws]
            for _ in range(2):  # the second pass removes the rounding error of the first
                arbitrary = np.hstack(batch).T
                for _ in range(self._iterations):
                    arbitrary = self._shrink(arbitrary)
                for effects, part in zip(batch, np.split(arbitrary, self._edges), strict=True):
                    effects -= part.T
