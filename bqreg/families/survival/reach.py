"""Whether the follow-up reaches a quantile.

As for Kaplan and Meier's curve, it does not if no event is left above the fit, while a censored row outlasts
them all.
"""

import numpy as np

from bqreg.design import Floats
from bqreg.laplace.assembly.problem import Assembly
from bqreg.numerics.matrices import inverse_factor, weighted_gram

_RANK = 1e-10
_PASSED = 0.5  # posterior sds, by which the fit must lie above an event
_ALIKE = 0.5  # the cosine between two rows
_DEPENDS = 1e-6  # of the most that a direction moves any fitted row


def unreached(assembly: Assembly, gaps: Floats, sd: Floats, known: Floats) -> Floats:
    """The working directions (·, p) not reached, among them those `known` from a lower level.

    `gaps` says how far each row's time lies above a fit with that `sd`.
    """
    X, columns, is_event = (
        assembly.problem.X[0],
        assembly.design.terms.unpenalised,
        np.asarray(assembly.design.response_columns["event"] == 1),
    )
    own, is_known = X[:, columns], depends_on(X, known)
    axes = inverse_factor(own.T @ own, _RANK)
    is_above = is_event & ~is_known & (gaps > -_PASSED * sd)
    shares, turned = np.linalg.eigh(weighted_gram(own @ axes, is_above.astype(float)))
    axes = axes @ turned[:, shares < _RANK]
    if axes.size:
        is_lost = is_known | _outlasted(own @ axes, gaps, is_event, ~is_known)
        shares, turned = np.linalg.eigh(weighted_gram(own @ axes, is_lost.astype(float)))
        axes = axes @ turned[:, shares >= _RANK]
    directions = np.zeros((axes.shape[1], X.shape[1]))
    directions[:, columns] = (axes / np.abs(own @ axes).max(axis=0)).T
    return directions


def _outlasted(moves: Floats, gaps: Floats, is_event: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Among some `rows`, each set that `moves` alike, as a category does, and ends with a censoring."""
    lengths = np.linalg.norm(moves, axis=1)
    left, found = np.flatnonzero(rows & (lengths > _DEPENDS * lengths.max())), np.zeros(len(gaps), bool)
    left = left[np.lexsort((is_event[left], -gaps[left]))]
    while len(left):
        is_alike = moves[left] @ moves[left[0]] > _ALIKE * lengths[left] * lengths[left[0]]
        found[left[is_alike]], left = not is_event[left[0]], left[~is_alike]
    return found


def depends_on(X: Floats, directions: Floats) -> np.ndarray:
    """Which of the rows X (n, p) move along some of the `directions` (·, p)."""
    return np.asarray((np.abs(X @ directions.T) > _DEPENDS).any(axis=1))


def involved(X: Floats, directions: Floats) -> np.ndarray:
    """Which coefficients (p,) of the fitted rows X do so."""
    return depends_on(np.diag(np.abs(X).max(axis=0)), directions)
