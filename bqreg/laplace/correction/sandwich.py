"""Give posterior draws the sandwich covariance V = S M S, by a linear map about their mean.

S is the posterior covariance. M is the variance of the log posterior's gradient at the truth: the
score's variance plus the prior's precision. Where the working likelihood is right, M = S⁻¹ and
the map is the identity.
"""

import numpy as np
from scipy import sparse

from bqreg.design import Floats, Ints
from bqreg.numerics.chains import Run
from bqreg.numerics.cholesky import Factor, elimination_order
from bqreg.numerics.lanes import padded, whole
from bqreg.numerics.matrices import column_means, lower_factor, symmetric_power
from bqreg.samplers.problem import Problem
from bqreg.samplers.variances import mean_covariance

# A batch has at least so many draws, and about so many numbers, which stay in the cache between products.
_LEAST_BATCH, _BATCH_VALUES = 16, 2**17
_DENSE_GAIN = 5  # about how many times faster a matrix product treats an entry than a sparse solve does


def row_precision(problem: Problem, mean: Floats) -> sparse.csr_array:
    """The precision of the prior rows, with each Student-t row's taken at the posterior `mean`."""
    rows, precision = problem.prior.rows, problem.prior.precision(mean)
    weighted = (rows.data * np.repeat(precision, np.diff(rows.indptr)), rows.indices, rows.indptr)
    return sparse.csr_array(rows.T @ sparse.csr_array(weighted, rows.shape))


def mean_precision(problem: Problem, hyper: Floats, c: int) -> Floats:
    """The inverse of the mean of component c's Σ, over the draws `hyper` of all hyperparameters."""
    if (held := problem.components[c].held) is not None:
        return held
    sample = hyper[..., problem.hyper_slices()[c]].reshape(-1, problem.components[c].n_hyper)
    return np.asarray(np.linalg.inv(mean_covariance(problem.components[c], sample)), float)


def sample_root(draws: Floats, sets: list[Ints]) -> Floats:
    """A factor L of the covariance LL' of `draws` (S, M), whose `sets` of columns are independent."""
    root = np.zeros((draws.shape[1],) * 2)
    for columns in sets:
        block = draws[:, columns]
        root[np.ix_(columns, columns)] = lower_factor((block - column_means(block)).T)
    return root / np.sqrt(len(draws) - 1)


def whiten(deviations: Floats) -> Floats:
    """Remove the chance correlations from nearly white draws (S, M), if there are enough to measure them."""
    if len(deviations) < 4 * deviations.shape[1]:
        return deviations
    return deviations @ symmetric_power(deviations.T @ deviations / (len(deviations) - 1), -0.5)


def correct_dense(draws: Floats, root: Floats, middle: Floats) -> None:
    """Correct `draws` (S, M) in place, given S = root root'."""
    mean = column_means(draws)
    white = whiten((draws - mean) @ np.linalg.inv(root).T)
    draws[...] = mean + white @ (symmetric_power(root.T @ middle @ root, 0.5) @ root.T)


def correct_sparse(draws: Floats, precision: sparse.csr_array, middle: sparse.csr_array, run: Run) -> None:
    """Correct `draws` (S, M) in place, given S⁻¹ = `precision`, at the cost of their sparse factors.

    With Cholesky factors S⁻¹ = AA' and M = BB', the map is S B A'. A' whitens the draws, and what spread they
    have beyond S, such as that from uncertain variance parameters, passes through.
    """
    order = elimination_order(abs(precision) + abs(middle))
    bread, meat = Factor(precision, order), Factor(middle, order)
    mean, rank = column_means(draws), np.argsort(order)

    def mapped(rows: Floats) -> Floats:
        columns = padded(rows.take(order, axis=1).T)
        bread.multiply(columns, transposed=True)
        meat.multiply(columns)
        bread.multiply(columns, inverse=True)
        bread.multiply(columns, transposed=True, inverse=True)
        return columns.take(rank, axis=0).T[: len(rows)]

    size = len(mean)
    is_full = size < len(draws) and size**2 < _DENSE_GAIN * (3 * len(bread.values) + len(meat.values))
    matrix = mapped(np.eye(size)) if is_full else None

    def correct(rows: Floats) -> None:
        rows -= mean
        np.add(mean, mapped(rows) if matrix is None else rows @ matrix, out=rows)

    batch = max(_LEAST_BATCH, whole(_BATCH_VALUES // size))
    run.share(correct, [draws[start : start + batch] for start in range(0, len(draws), batch)], "correcting")


def effective_df(precision: sparse.csr_array, curvature: sparse.csr_array, parameters: Ints) -> Floats:
    """The diagonal of S H at `parameters`: how much of each the data, rather than the prior, determine."""
    order = elimination_order(precision)
    shares = Factor(precision, order).diagonal_of_solve(curvature[order][:, order])
    return shares[np.argsort(order)[parameters]]
