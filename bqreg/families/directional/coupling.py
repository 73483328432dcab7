"""Correlate the corrected draws of regressions that were sampled separately but share their rows.

To first order, each estimate's error is the sum of the rows' influences. A row's influence is its score times
the inverse Hessian, the "bread" of the sandwich. The joint sandwich covariance is the sum of the outer
products of all the regressions' influences, side by side. Only its correlations are used: each regression
keeps its own covariance, with its small-sample factors.
"""

from collections.abc import Callable

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.errors import DataError

_CHUNK_VALUES = 2**21
_RIDGE = 1e-8


def joint_sandwich(
    influence: Callable[[Ints], Floats], size: int, copies: Floats, clusters: Ints | None
) -> Floats:
    """Sum the outer products of `influence(rows)`, (rows, size), over independent rows or clusters.

    A row stands for `copies` independent observations, each with its share of the influence.
    """
    total = np.zeros((size, size))
    step = max(1024, _CHUNK_VALUES // size)
    order = np.arange(len(copies)) if clusters is None else np.argsort(clusters, kind="stable")
    unfinished = np.zeros(size)  # the sum so far of the last cluster, which may go on into the next chunk
    for start in range(0, len(order), step):
        rows = order[start : start + step]
        if clusters is None:
            block = influence(rows) / np.sqrt(copies[rows])[:, None]
        else:
            previous_cluster = clusters[order[max(start - 1, 0)]]
            changes = np.flatnonzero(np.diff(clusters[rows], prepend=previous_cluster))
            sums = np.add.reduceat(np.vstack([unfinished, influence(rows)]), np.append(0, changes + 1))
            block, unfinished = sums[:-1], sums[-1]
        total += block.T @ block
    return total if clusters is None else total + np.outer(unfinished, unfinished)


def couple(deviations: Floats, joint: Floats) -> Floats:
    """Give independent, centred draws (B, S, M) of B regressions the correlations of `joint` (BM, BM).

    Each regression's sample covariance stays exactly as it was. `joint` is overwritten.
    """
    from scipy.linalg import blas

    n_regressions, n_draws, size = deviations.shape
    # Turn the joint covariance into a correlation matrix whose diagonal blocks are identities.
    blocks = joint.reshape(n_regressions, size, n_regressions, size)
    whiteners = np.linalg.inv(_cholesky_factors(np.einsum("bibj->bij", blocks)))
    for b, whitener in enumerate(whiteners):
        block = slice(b * size, (b + 1) * size)
        joint[block] = whitener @ joint[block]
        joint[:, block] = joint[:, block] @ whitener.T
    upper = _upper_factor(joint)

    # Whiten each regression's draws, correlate them, and give each its sample covariance back.
    roots = _cholesky_factors(deviations.transpose(0, 2, 1) @ deviations)
    whitened = np.linalg.inv(roots) @ deviations.transpose(0, 2, 1)
    correlated = blas.dtrmm(1.0, upper, whitened.reshape(-1, n_draws).T, side=1, overwrite_b=True)
    correlated = correlated.T.reshape(n_regressions, size, n_draws)
    restore = roots @ np.linalg.inv(_cholesky_factors(correlated @ correlated.transpose(0, 2, 1)))
    return (restore @ correlated).transpose(0, 2, 1)


def _upper_factor(correlation: Floats) -> Floats:
    """The upper Cholesky factor. A ridge grows until it exists, since the matrix may be singular."""
    from scipy.linalg import LinAlgError, cholesky

    ridge = _RIDGE
    while True:
        correlation[np.diag_indices_from(correlation)] += ridge
        try:
            return cholesky(correlation.T, check_finite=False)
        except LinAlgError:
            ridge *= 30
            if ridge > len(correlation) * 30:
                raise DataError(
                    "The joint covariance is not finite. Check the data for extreme values."
                ) from None


def _cholesky_factors(covariances: Floats) -> Floats:
    """Cholesky factors of (B, M, M), with just enough added to the diagonal that they always exist."""
    diagonal = np.einsum("bii->bi", covariances)
    ridge = 1e-11 * np.where(diagonal > 0, diagonal, 1e-200)
    return np.asarray(np.linalg.cholesky(covariances + ridge[:, :, None] * np.eye(diagonal.shape[1])), float)
