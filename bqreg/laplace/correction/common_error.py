"""The error that group effects have in common, when clusters reach across too many for J to couple them.

Each effect then has its own variance, but their average would seem to have the small error of independent
groups, and none in common with the dense parameters. Predictions and their averages need both.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bqreg.dependence import Clusters, Dependence, TwoWay, student_ratio
from bqreg.design import Floats, Ints
from bqreg.laplace.correction import scores
from bqreg.laplace.correction.expansion import Expansion
from bqreg.laplace.correction.projection import split_cells
from bqreg.laplace.correction.sandwich import whiten
from bqreg.numerics.cholesky import solve_sparse
from bqreg.numerics.matrices import column_means, eigen_factor

_SAMPLE_ROWS = 1000  # the variance of the fitted values is measured on about this many rows
_BATCH = 200  # draws that are changed at once


@dataclass(frozen=True, eq=False)
class CommonError:
    """An error (K,) in each level's mean fit, which the effects follow by `directions` (M, K).

    It is `slopes` (K, D) times the dense parameters' deviations, plus noise with the variance `root` root'.
    `dense_variance` (M, M) is J among the dense parameters, as it is once the effects have that error.
    """

    expansion: Expansion
    directions: Floats
    slopes: Floats
    root: Floats
    dense_variance: sparse.csr_array

    @classmethod
    def of(
        cls, expansion: Expansion, dependence: Dependence, variance: sparse.csr_array, df: Floats
    ) -> "CommonError | None":
        """If the score's `variance`, which has these degrees of freedom (K,), leaves any out."""
        design, cells = expansion.assembly.design, dependence.cells
        if split_cells(design, cells) is cells:
            return None
        problem, rows = expansion.observed
        moves, size = expansion.projection.moves, expansion.projection.size
        means, effects = _mean_rows(expansion), slice(size, None)
        bread = np.zeros(means.shape)
        bread[effects] = solve_sparse(expansion.precision[effects][:, effects], means[effects])
        forms = np.hstack([bread, moves, np.eye(len(moves), size)])

        def totals(clusters: Ints | None) -> Floats:
            assert clusters is not None
            return np.asarray(scores.cluster_sums(problem, rows, clusters, design.terms.n_linear) @ forms)

        whole = dependence.variance(totals) + forms.T @ (expansion.side_variance @ forms)
        mean, projected, dense = np.split(np.arange(len(whole)), [len(df), len(df) + size])
        shared = whole[np.ix_(mean, projected)]
        middle = expansion.projection.variance(variance + expansion.prior_matrix(2))
        on_projected = shared @ np.linalg.pinv(middle, hermitian=True)
        unexplained = whole[np.ix_(mean, mean)] - bread.T @ (variance @ bread) - on_projected @ shared.T
        among = whole[np.ix_(dense, dense)]
        if isinstance(dependence, TwoWay):
            among = expansion.projection.at_least(
                among, Clusters(dependence.cells).variance(totals)[np.ix_(dense, dense)]
            )
        dense_variance = sparse.csr_array(among)
        dense_variance.resize(variance.shape)
        return cls(
            expansion,
            bread @ np.linalg.pinv(means.T @ bread, 1e-10),
            on_projected @ expansion.projection.variance(expansion.precision),
            eigen_factor(unexplained) * student_ratio(df)[:, None],
            dense_variance,
        )

    def apply(self, draws: Floats, rng: np.random.Generator) -> None:
        """Give `draws` (S, M) that error, in place of as much of the effects' separate errors."""
        moves, mean = self.expansion.projection.moves, column_means(draws)
        dense = draws[:, : moves.shape[1]] - mean[: moves.shape[1]]
        noise = rng.standard_normal((len(draws), len(self.root)))
        errors = dense @ self.slopes.T + whiten(noise - noise.mean(axis=0)) @ self.root.T
        spaced = slice(None, None, 1 + len(draws) // _BATCH)
        separate = draws[spaced] - mean - dense[spaced] @ moves.T
        shrinkage = 1 - self._kept(separate, errors[spaced] @ self.directions.T)
        for batch in (slice(start, start + _BATCH) for start in range(0, len(draws), _BATCH)):
            separate = draws[batch] - mean - dense[batch] @ moves.T
            draws[batch] += errors[batch] @ self.directions.T - separate * shrinkage

    def _kept(self, separate: Floats, common: Floats) -> Floats:
        """(M,) the factor for `separate` errors (·, M), which with `common` ones keeps the fits' variance."""
        problem = self.expansion.problem
        kept = np.ones(problem.n_free)
        rows = slice(None, None, 1 + problem.X.shape[1] // _SAMPLE_ROWS)
        for k in range(len(problem.tau)):
            level_map = problem.level_map(k)
            before, added = (
                np.mean(problem.fitted(k, level_map @ errors.T, rows) ** 2) for errors in (separate, common)
            )
            kept[level_map.indices] = np.sqrt(max(1 - added / before, 0))
        return kept


def _mean_rows(expansion: Expansion) -> Floats:
    """(M, K) how each level's mean fit moves with the parameters."""
    problem, found = expansion.problem, []
    for k in range(len(problem.tau)):
        weights = problem.level(k)[2]
        found.append(weights / weights.sum() @ scores.all_columns(problem, k) @ problem.level_map(k))
    return np.array(found).T
