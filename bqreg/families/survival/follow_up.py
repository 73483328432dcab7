"""Whether the follow-up reaches a quantile.

As with a Kaplan-Meier curve, it does not if no event is left above the fit and a censored time is later than
them all.
"""

import numpy as np

from bqreg.design import Floats
from bqreg.laplace.assembly.problem import Assembly
from bqreg.numerics.matrices import inverse_factor, weighted_gram

_RANK = 1e-10  # a smaller eigenvalue counts as zero
_PASSED = 0.5  # an event counts as below the fit if it is this many posterior sds below
_ALIKE = 0.5  # two rows are alike if the cosine between them exceeds this
_DEPENDS = 1e-6  # a row depends on a direction that moves it by this share of the most that it moves any row


def unreached(assembly: Assembly, gaps: Floats, sd: Floats, known: Floats) -> Floats:
    """The directions (·, p) of the working coefficients in which the quantile is beyond the follow-up.

    They include those `known` from a lower level. `gaps` says how far each row's time lies above the fit,
    and `sd` is the posterior sd of that fit.
    """
    X = assembly.problem.X[0]
    columns = assembly.design.terms.unpenalised
    is_event = np.asarray(assembly.design.response_columns["event"] == 1)
    unpenalised, is_known = X[:, columns], depends_on(X, known)
    axes = inverse_factor(unpenalised.T @ unpenalised, _RANK)
    is_above = is_event & ~is_known & (gaps > -_PASSED * sd)
    shares, eigenvectors = np.linalg.eigh(weighted_gram(unpenalised @ axes, is_above.astype(float)))
    axes = axes @ eigenvectors[:, shares < _RANK]
    if axes.size:
        is_beyond = is_known | _ends_censored(unpenalised @ axes, gaps, is_event, ~is_known)
        shares, eigenvectors = np.linalg.eigh(weighted_gram(unpenalised @ axes, is_beyond.astype(float)))
        axes = axes @ eigenvectors[:, shares >= _RANK]
    directions = np.zeros((axes.shape[1], X.shape[1]))
    directions[:, columns] = (axes / np.abs(unpenalised @ axes).max(axis=0)).T
    return directions


def _ends_censored(moves: Floats, gaps: Floats, is_event: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Flag the sets of `rows` with like `moves`, such as a category, whose last time is censored."""
    lengths = np.linalg.norm(moves, axis=1)
    remaining = np.flatnonzero(rows & (lengths > _DEPENDS * lengths.max()))
    found = np.zeros(len(gaps), bool)
    remaining = remaining[np.lexsort((is_event[remaining], -gaps[remaining]))]
    while len(remaining):
        is_alike = (
            moves[remaining] @ moves[remaining[0]] > _ALIKE * lengths[remaining] * lengths[remaining[0]]
        )
        found[remaining[is_alike]] = not is_event[remaining[0]]
        remaining = remaining[~is_alike]
    return found


def depends_on(X: Floats, directions: Floats) -> np.ndarray:
    """Which of the rows X (n, p) move along some of the `directions` (·, p)."""
    return np.asarray((np.abs(X @ directions.T) > _DEPENDS).any(axis=1))


def involved(X: Floats, directions: Floats) -> np.ndarray:
    """Which coefficients (p,) the `directions` involve, given the fitted rows X."""
    return depends_on(np.diag(np.abs(X).max(axis=0)), directions)
