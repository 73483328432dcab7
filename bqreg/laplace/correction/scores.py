"""The two matrices of a sandwich, over the free parameters: the score's variance and the curvature."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bqreg import checks
from bqreg.design import Floats, Ints
from bqreg.numerics.densities import normal_density
from bqreg.numerics.matrices import as_sparse, weighted_gram
from bqreg.samplers.problem import Problem, level_covariance

_MAX_LEVERAGE = 0.75  # a cluster with a dummy of its own has leverage 1


@dataclass(frozen=True, eq=False)
class RowScores:
    """Each row's part in the log likelihood at the posterior mean.

    `score` (K, n) is the derivative with respect to the row's quantile. Under the model its
    covariance between levels k and l is `correlation[k, l]` × `size[k]` × `size[l]`, where `size` is
    (1 or K, n). A row stands for `copies` (n,) independent observations, each with its share of the score.
    """

    score: Floats
    correlation: Floats
    size: Floats
    copies: Floats


def laplace_scores(problem: Problem, residuals: Floats, scale: Floats, copies: Floats) -> RowScores:
    """The scores of the Laplace likelihood, given residuals (K, n) and σ (K,)."""
    tau = problem.tau
    score = problem.weights * (tau[:, None] - (residuals < 0)) / scale[:, None]
    return RowScores(score, level_covariance(tau, scale), problem.weights, copies)


def model_variance(problem: Problem, scores: RowScores) -> sparse.csr_array:
    """The variance of the total score if the quantiles are right and the rows independent."""
    size = scores.size / np.sqrt(np.where(scores.copies > 0, scores.copies, 1))
    if len(size) > 1 or len(problem.X) > 1:
        return _between_levels(problem, np.broadcast_to(size, scores.score.shape), scores.correlation)
    gram = _cross(problem, 0, 0, size[0] ** 2)
    _check_size(gram, len(problem.tau))
    if len(problem.tau) == 1:
        return _to_free(problem, gram * scores.correlation.item())
    return _to_free(problem, sparse.csr_array(sparse.kron(scores.correlation, gram, format="csr")))


def empirical_variance(problem: Problem, scores: RowScores, n_coefficients: int) -> sparse.csr_array:
    """The sum of the outer products of the rows' scores, with the usual factor n/(n - p)."""
    n, n_levels = scores.copies.sum(), len(problem.tau)
    score = scores.score / np.sqrt(np.where(scores.copies > 0, scores.copies, 1))
    return _between_levels(problem, score, np.full((n_levels, n_levels), n / max(n - n_coefficients, 1)))


def cluster_variance(
    problem: Problem, scores: RowScores, clusters: Ints, n_coefficients: int, gram: Floats | None = None
) -> sparse.csr_array:
    """The same with the `cluster_sums`, times G/(G - 1)."""
    count = len(np.unique(clusters[scores.copies > 0]))
    sums = cluster_sums(problem, scores, clusters, n_coefficients, gram)
    entries = min(problem.n_free**2, float(np.sum(np.diff(sums.indptr).astype(float) ** 2)))
    checks.memory(100 * entries, "Clustering these group effects", "Cluster on the grouping factor itself.")
    return sparse.csr_array(sums.T @ sums) * (count / (count - 1))


def cluster_sums(
    problem: Problem, scores: RowScores, clusters: Ints, n_coefficients: int, gram: Floats | None = None
) -> sparse.csr_array:
    """(G, M) the scores summed within clusters, and freed of their leverage under the columns' `gram`."""
    sums, rows = sparse.csr_array((clusters.max() + 1, problem.n_free)), np.arange(len(clusters))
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
    reach = means @ np.linalg.pinv(weighted.T @ X if gram is None else gram, hermitian=True)
    leverage = np.minimum(sizes * np.einsum("gj,gj->g", reach, means), _MAX_LEVERAGE)
    lost = np.einsum("gj,gj->g", reach, members @ (X * score[:, None])) / (1 - leverage)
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
    blocks = [_cross(problem, k, k, weights) for k, weights in enumerate(row_curvature)]
    return _to_free(problem, sparse.block_diag(blocks, format="csr"))


def _between_levels(problem: Problem, values: Floats, factors: Floats) -> sparse.csr_array:
    n_levels = len(values)
    blocks = np.empty((n_levels, n_levels), object)
    for k in range(n_levels):
        for other in range(k + 1):
            blocks[k, other] = _cross(problem, k, other, values[k] * values[other] * factors[k, other])
            blocks[other, k] = blocks[k, other].T
        _check_size(blocks[0, 0], n_levels)
    return _to_free(problem, sparse.block_array(blocks, format="csr"))


def _check_size(block: sparse.csr_array, n_levels: int) -> None:
    checks.memory(
        60 * block.nnz * n_levels**2, f"The covariance between {n_levels} levels", "Fit fewer levels at once."
    )


def _to_free(problem: Problem, matrix: sparse.csr_array) -> sparse.csr_array:
    to_columns = problem.map
    # Most maps of a single level are the identity, and sparse products are dear beside a small fit.
    if to_columns.shape == (to_columns.nnz,) * 2 and (to_columns.diagonal() == 1).all():
        return matrix
    return to_columns.T.tocsr() @ matrix @ to_columns


def _cross(problem: Problem, k: int, other: int, weights: Floats) -> sparse.csr_array:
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
    values, columns = (problem.group_values * weights).ravel(), problem.group_columns.ravel() - p
    return sparse.csr_array((values, columns, np.arange(n + 1) * entries), (n, problem.width - p))


def all_columns(problem: Problem, k: int) -> Floats | sparse.csr_array:
    """Z_k, which is sparse if there are groups."""
    X = problem.level(k)[0]
    if problem.width == X.shape[1]:
        return X
    return sparse.hstack([sparse.csr_array(X), _group_columns(problem)], format="csr")
