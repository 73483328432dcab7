"""Signs, in a fit's rows, that its intervals are not to be trusted."""

import numpy as np

from bqreg.design import Floats
from bqreg.laplace.assembly.problem import Assembly
from bqreg.samplers.problem import Problem

TIES_ADVICE = "Use count() or censored() if they suit the response, or jitter it."

_TAIL_ROWS_PER_COLUMN = 3
_TAIL_ROWS = 5
_TIED_SHARE = 0.1
_ROUNDING = 1e-8  # in working units: a residual this small is a perfect fit
_FEW_CLUSTERS = 20


def thin_tails(assembly: Assembly) -> list[str]:
    """Few rows beyond a level, overall or within a category."""
    problem, terms = assembly.problem, assembly.design.terms
    tail = np.minimum(problem.tau, 1 - problem.tau)
    beyond = tail * problem.weights.sum(axis=1)
    # A coefficient that all levels share draws on the rows of all of them.
    own = [
        j for j, tie in enumerate(assembly.maps.columns[: terms.n_linear]) if tie.size > 1 or len(tail) == 1
    ]
    columns = len(np.setdiff1d(own, assembly.shrunk_columns))
    weak = beyond < max(_TAIL_ROWS, _TAIL_ROWS_PER_COLUMN * columns)
    if not weak.any():
        return []
    return [
        f"Few rows lie beyond tau={_listed(problem.tau[weak])} (about {beyond[weak].min():.1f}, for "
        f"{columns} coefficients), so the intervals there are unreliable. Use a less extreme level, fewer "
        "terms or more rows, or share slopes across levels with shared()."
    ]


def tied_levels(assembly: Assembly, residuals: Floats, scale: Floats) -> Floats:
    """The levels at which the fit rests on a mass of equal residuals, where the response has no density."""
    problem = assembly.problem
    return problem.tau[[is_tied(problem, k, residuals[k], scale[k]) for k in range(len(scale))]]


def is_tied(problem: Problem, k: int, residual: Floats, scale: float) -> bool:
    """Whether far more rows lie on level k's fit than a density allows, and have equal responses."""
    (X, y, weights), tail = problem.level(k), min(problem.tau[k], 1 - problem.tau[k])
    total = weights.sum()
    # The posterior mean misses a tied value by about σ/(n × tail) in each direction.
    for width in (1 / np.sqrt(total), 3 * np.sqrt(X.shape[1]) / (total * tail)):
        near = np.flatnonzero(np.abs(residual) < width * scale)
        count, expected = weights[near].sum(), 2 * tail * total * width
        if count > max(5 * expected + 5, _TIED_SHARE * tail * total):
            distinct = len(np.unique(y[near]))
            if distinct < count / 2 or np.median(np.abs(residual[near])) < _ROUNDING:
                return True
    return bool(scale < _ROUNDING)


def ties(levels: Floats) -> list[str]:
    """The sentence for `tied_levels`."""
    if not levels.size:
        return []
    return [
        f"Many responses lie exactly on the fit at tau={_listed(levels)} (ties, or a perfect fit), so the "
        f"intervals there are too narrow. {TIES_ADVICE}"
    ]


def few_clusters(count: int) -> list[str]:
    """Too few clusters to estimate a variance from."""
    if count >= _FEW_CLUSTERS:
        return []
    return [
        f"With only {count} clusters the clustered intervals are unreliable. Consider group effects, (1 | g)."
    ]


def _listed(levels: Floats) -> str:
    return ", ".join(f"{level:g}" for level in levels)
