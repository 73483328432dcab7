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
_DEPENDS = 1e-6  # of the most that a direction moves any fitted row


def unreached(assembly: Assembly, gaps: Floats, sd: Floats) -> Floats:
    """The working directions (·, p) not reached, given each time's gap above a fit with that `sd`."""
    X, columns, is_event = (
        assembly.problem.X[0],
        assembly.design.terms.unpenalised,
        assembly.design.event == 1,
    )
    own = X[:, columns]
    axes = inverse_factor(own.T @ own, _RANK)
    shares, turned = np.linalg.eigh(weighted_gram(own @ axes, np.where(gaps > -_PASSED * sd, is_event, 0.0)))
    axes = axes @ turned[:, shares < _RANK]
    if axes.size:
        passed = is_event & depends_on(own, (axes / np.abs(own @ axes).max(axis=0)).T)
        outlasting = ~is_event & (gaps >= gaps[passed].max(initial=-np.inf))
        shares, turned = np.linalg.eigh(weighted_gram(own @ axes, 1.0 * outlasting))
        axes = axes @ turned[:, shares >= _RANK]
    directions = np.zeros((axes.shape[1], X.shape[1]))
    directions[:, columns] = (axes / np.abs(own @ axes).max(axis=0)).T
    return directions


def depends_on(X: Floats, directions: Floats) -> np.ndarray:
    """Which of the rows X (n, p) move along some of the `directions` (·, p)."""
    return np.asarray((np.abs(X @ directions.T) > _DEPENDS).any(axis=1))


def involved(X: Floats, directions: Floats) -> np.ndarray:
    """Which coefficients (p,) of the fitted rows X do so."""
    return depends_on(np.diag(np.abs(X).max(axis=0)), directions)
