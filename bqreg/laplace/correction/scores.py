"""The two matrices of a sandwich, over the free parameters: the score's variance and the curvature."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from bqreg import checks
from bqreg.design import Floats, Ints
from bqreg.laplace.correction.pilot_fit import FAR, PilotFit
from bqreg.numerics.densities import normal_density
from bqreg.numerics.matrices import as_sparse, weighted_gram
from bqreg.samplers.problem import Problem

MAX_LEVERAGE = 0.75  # a cap, since 1 - leverage is a divisor and a cluster with its own dummy has leverage 1


@dataclass(frozen=True, eq=False)
class RowScores:
    """Each row's part in the log likelihood, averaged over the pilot's posterior.

    `score` (K, n) is the derivative with respect to the row's quantile. It jumps as the fit passes the row,
    which lies `below` the fit with some probability, so it has a posterior `sd`. A row stands for `copies`
    (n,) independent observations, each with its share of the score.
    """

    score: Floats
    sd: Floats
    below: Floats
    copies: Floats

    def take(self, rows: Ints | slice) -> "RowScores":
        """The scores of some rows."""
        return RowScores(self.score[:, rows], self.sd[:, rows], self.below[:, rows], self.copies[rows])

    def side_covariance(self, k: int, other: int) -> Floats:
        """The posterior covariance (n,) of each row's scores at two levels, whose fits do not cross."""
        first, second = self.below[k], self.below[other]
        low, high = np.minimum(first, second), np.maximum(first, second)
        return self.sd[k] * self.sd[other] * np.sqrt(low * (1 - high) / np.maximum(high * (1 - low), 1e-300))


def laplace_scores(problem: Problem, pilot: PilotFit, copies: Floats) -> RowScores:
    """The scores of the Laplace likelihood.

    The sign of a residual near zero is an accident of where the fit stopped, and a mass of tied rows would
    lie all on one side. The probability of lying below the fit has neither fault.
    """
    below = (pilot.residuals < 0).astype(float)
    near = np.abs(pilot.residuals) < FAR * pilot.spread
    below[near] = ndtr(-pilot.residuals[near] / pilot.spread[near])
    size = problem.weights / pilot.scale[:, None]
    return RowScores(
        size * (problem.tau[:, None] - below), size * np.sqrt(below * (1 - below)), below, copies
    )


def model_variance(problem: Problem, correlation: Floats, size: Floats, copies: Floats) -> sparse.csr_array:
    """The variance of the total score of independent rows, under a model for their scores.

    A row's scores at levels k and l have the covariance `correlation[k, l]` × `size[k]` × `size[l]`, over its
    `copies`. `size` is (1 or K, n).
    """
    size = size / np.sqrt(np.where(copies > 0, copies, 1))
    if len(size) > 1 or len(problem.X) > 1:
        return _between_levels(
            problem, lambda k, j: size[k % len(size)] * size[j % len(size)] * correlation[k, j]
        )
    gram = cross_products(problem, 0, 0, size[0] ** 2)
    _check_size(gram, len(problem.tau))
    if len(problem.tau) == 1:
        return _to_free(problem, gram * correlation.item())
    return _to_free(problem, sparse.csr_array(sparse.kron(correlation, gram, format="csr")))


def empirical_variance(problem: Problem, scores: RowScores, n_coefficients: int) -> sparse.csr_array:
    """The sum of the expected outer products of the rows' scores, with the usual factor n/(n - p)."""
    n, near = scores.copies.sum(), np.flatnonzero(scores.sd.any(axis=0))
    factors = n / max(n - n_coefficients, 1) / np.where(scores.copies > 0, scores.copies, 1)
    close = scores.take(near)

    def products(k: int, other: int) -> Floats:
        found = scores.score[k] * scores.score[other]
        found[near] += close.side_covariance(k, other)
        return found * factors

    return _between_levels(problem, products)


def side_variance(problem: Problem, scores: RowScores) -> sparse.csr_array:
    """The part of that sum which comes from uncertainty about the side of the fit on which each row lies."""
    if not len(near := np.flatnonzero(scores.sd.any(axis=0))):
        return sparse.csr_array((problem.n_free,) * 2)
    close = scores.take(near)
    return _between_levels(problem.take(near), lambda k, j: close.side_covariance(k, j) / close.copies)


def cluster_variance(
    problem: Problem, scores: RowScores, clusters: Ints, n_coefficients: int, gram: Floats | None = None
) -> sparse.csr_array:
    """The sum of the outer products of the `cluster_sums`, times G/(G - 1)."""
    count = len(np.unique(clusters[scores.copies > 0]))
    sums = cluster_sums(problem, scores, clusters, n_coefficients, gram)
    entries = min(problem.n_free**2, float(np.sum(np.diff(sums.indptr).astype(float) ** 2)))
    checks.memory(100 * entries, "Clustering these group effects", "Cluster on the grouping factor itself.")
    return sparse.csr_array(sums.T @ sums) * (count / (count - 1))


def cluster_sums(
    problem: Problem, scores: RowScores, clusters: Ints, n_coefficients: int, gram: Floats | None = None
) -> sparse.csr_array:
    """(G, M) the scores summed within clusters, and corrected for leverage under the columns' `gram`."""
    sums = sparse.csr_array((clusters.max() + 1, problem.n_free))
    rows = np.arange(len(clusters))
    for k, score in enumerate(scores.score):
        X, _, weights = problem.level(k)
        restored = _without_leverage(X[:, :n_coefficients], weights, score, clusters, gram)
        by_cluster = sparse.csr_array((restored, (clusters, rows)))
        sums = sums + sparse.csr_array(by_cluster @ all_columns(problem, k)) @ problem.level_map(k)
    return sums


def _without_leverage(
    X: Floats, weights: Floats, score: Floats, clusters: Ints, gram: Floats | None
) -> Floats:
    """Add back the mean score that each cluster lost by drawing the fit towards itself.

    This is the jackknife's correction, along the cluster's mean row alone.
    """
    members = sparse.csr_array((np.ones(len(X)), (clusters, np.arange(len(X)))))
    weighted = X * weights[:, None]
    sizes = np.maximum(members @ weights, 1e-300)
    means = members @ weighted / sizes[:, None]
    solved = means @ np.linalg.pinv(weighted.T @ X if gram is None else gram, hermitian=True)
    leverage = np.minimum(sizes * np.einsum("gj,gj->g", solved, means), MAX_LEVERAGE)
    lost = np.einsum("gj,gj->g", solved, members @ (X * score[:, None])) / (1 - leverage)
    return score + weights * lost[clusters]


def laplace_curvature(problem: Problem, residuals: Floats, spread: Floats, scale: Floats) -> Floats:
    """Each row's second derivative (K, n) of loss/σ, averaged over a normal posterior for its residual."""
    return problem.weights * normal_kernel(residuals, spread) / scale[:, None]


def normal_kernel(residuals: Floats, spread: Floats) -> Floats:
    """The density at zero of normals with these means and standard deviations."""
    spread = np.maximum(spread, 1e-150)
    return normal_density(np.minimum(np.abs(residuals) / spread, 40)) / spread


def total_curvature(problem: Problem, row_curvature: Floats) -> sparse.csr_array:
    """Sum the rows' curvatures (K, n) into a matrix over the free parameters."""
    blocks = [cross_products(problem, k, k, weights) for k, weights in enumerate(row_curvature)]
    return _to_free(problem, sparse.block_diag(blocks, format="csr"))


def _between_levels(problem: Problem, weights: Callable[[int, int], Floats]) -> sparse.csr_array:
    """The rows' outer products, with these `weights` (n,) for each pair of levels."""
    n_levels = len(problem.tau)
    blocks = np.empty((n_levels, n_levels), object)
    for k in range(n_levels):
        for other in range(k + 1):
            blocks[k, other] = cross_products(problem, k, other, weights(k, other))
            blocks[other, k] = blocks[k, other].T
        _check_size(blocks[0, 0], n_levels)
    return _to_free(problem, sparse.block_array(blocks, format="csr"))


def _check_size(block: sparse.csr_array, n_levels: int) -> None:
    checks.memory(
        60 * block.nnz * n_levels**2, f"The covariance between {n_levels} levels", "Fit fewer levels at once."
    )


def _to_free(problem: Problem, matrix: sparse.csr_array) -> sparse.csr_array:
    to_columns = problem.map
    # Most maps of a single level are the identity, and sparse products are slow beside a small fit.
    if to_columns.shape == (to_columns.nnz,) * 2 and (to_columns.diagonal() == 1).all():
        return matrix
    return to_columns.T.tocsr() @ matrix @ to_columns


def cross_products(problem: Problem, k: int, other: int, weights: Floats) -> sparse.csr_array:
    """Z_k' diag(weights) Z_other."""
    left, right = problem.level(k)[0], problem.level(other)[0]
    is_square = problem.geometry(k) is problem.geometry(other)
    dense = problem.geometry(k).gram(weights) if is_square else weighted_gram(left, weights, right)
    if problem.width == left.shape[1]:
        return as_sparse(dense)
    weighted = _group_columns(problem, weights[:, None]).T
    below, among = weighted @ right, (weighted @ _group_columns(problem)).tocsr()
    beside = below if is_square else weighted @ left
    top = as_sparse(np.hstack([dense, beside.T]))
    return sparse.vstack([top, sparse.hstack([as_sparse(below), among], format="csr")], format="csr")


def _group_columns(problem: Problem, weights: Floats | float = 1.0) -> sparse.csr_array:
    (n, entries), p = problem.group_columns.shape, problem.X.shape[2]
    values = (problem.group_values * weights).ravel()
    columns = problem.group_columns.ravel() - p
    return sparse.csr_array((values, columns, np.arange(n + 1) * entries), (n, problem.width - p))


def all_columns(problem: Problem, k: int) -> Floats | sparse.csr_array:
    """Z_k, which is sparse if there are groups."""
    X = problem.level(k)[0]
    if problem.width == X.shape[1]:
        return X
    return sparse.hstack([sparse.csr_array(X), _group_columns(problem)], format="csr")
