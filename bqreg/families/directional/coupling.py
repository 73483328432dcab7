"""Join the corrected draws of regressions that were sampled apart but share their rows.

To first order each estimate's error is a sum over rows of that row's influence, S × score. The joint
sandwich is the sum of the outer products of all the regressions' influences, side by side. Only its
correlations are taken from here; each regression keeps its own covariance, with its small-sample factors.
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
    total, step = np.zeros((size, size)), max(1024, _CHUNK_VALUES // size)
    order = np.arange(len(copies)) if clusters is None else np.argsort(clusters, kind="stable")
    unfinished = np.zeros(size)  # the sum so far of the last cluster, which may go on into the next chunk
    for start in range(0, len(order), step):
        rows = order[start : start + step]
        if clusters is None:
            block = influence(rows) / np.sqrt(copies[rows])[:, None]
        else:
            changes = np.flatnonzero(np.diff(clusters[rows], prepend=clusters[order[max(start - 1, 0)]]))
            sums = np.add.reduceat(np.vstack([unfinished, influence(rows)]), np.append(0, changes + 1))
            block, unfinished = sums[:-1], sums[-1]
        total += block.T @ block
    return total if clusters is None else total + np.outer(unfinished, unfinished)


def couple(deviations: Floats, joint: Floats) -> Floats:
    """Give independent, centred draws (B, S, M) of B regressions the correlations of `joint` (BM, BM).

    Each regression's sample covariance stays exactly as it was. `joint` is overwritten.
    """
    from scipy.linalg import blas

    count, draws, size = deviations.shape
    blocks = joint.reshape(count, size, count, size)
    whiteners = np.linalg.inv(_roots(np.einsum("bibj->bij", blocks)))
    for b, whitener in enumerate(whiteners):
        block = slice(b * size, (b + 1) * size)
        joint[block] = whitener @ joint[block]
        joint[:, block] = joint[:, block] @ whitener.T
    upper = _upper_factor(joint)

    colours = _roots(deviations.transpose(0, 2, 1) @ deviations)
    white = np.linalg.inv(colours) @ deviations.transpose(0, 2, 1)
    mixed = blas.dtrmm(1.0, upper, white.reshape(-1, draws).T, side=1, overwrite_b=True)
    mixed = mixed.T.reshape(count, size, draws)
    restore = colours @ np.linalg.inv(_roots(mixed @ mixed.transpose(0, 2, 1)))
    return (restore @ mixed).transpose(0, 2, 1)


def _upper_factor(correlation: Floats) -> Floats:
    """The Cholesky factor, after the small ridge that a singular matrix and rounding call for."""
    from scipy.linalg import LinAlgError, cholesky

    ridge = _RIDGE
    while True:
        correlation[np.diag_indices_from(correlation)] += ridge
        try:
            return cholesky(correlation.T, check_finite=False)
        except LinAlgError:
            if (ridge := 30 * ridge) > len(correlation) * 30:
                raise DataError(
                    "The joint covariance is not finite. Check the data for extreme values."
                ) from None


def _roots(covariances: Floats) -> Floats:
    """Cholesky factors of (B, M, M), with just enough added to the diagonal that they always exist."""
    diagonal = np.einsum("bii->bi", covariances)
    ridge = 1e-11 * np.where(diagonal > 0, diagonal, 1e-200)
    return np.asarray(np.linalg.cholesky(covariances + ridge[:, :, None] * np.eye(diagonal.shape[1])), float)
