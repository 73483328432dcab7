"""Signs, in a fit's rows, that its intervals are not to be trusted."""

import numpy as np

from bqreg.design import Floats
from bqreg.models.assembly import Assembly

_TAIL_ROWS_PER_COLUMN = 3
_TAIL_ROWS = 5
_TIED_SHARE = 0.1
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
    total = np.resize(problem.weights.sum(axis=1), len(scale))
    tail = np.minimum(problem.tau, 1 - problem.tau)
    # A continuous response has of the order of √n rows within σ/√n of the fit; a tied one has a share of n.
    on_fit = np.array(
        [
            problem.level(k)[2] @ (np.abs(residuals[k]) < scale[k] / np.sqrt(total[k]))
            for k in range(len(scale))
        ]
    )
    expected = 2 * tail * np.sqrt(total)
    return problem.tau[(on_fit > 6 * expected + 5) & (on_fit > _TIED_SHARE * tail * total)]


def ties(levels: Floats) -> list[str]:
    """The sentence for `tied_levels`."""
    if not levels.size:
        return []
    return [
        f"Many responses lie exactly on the fit at tau={_listed(levels)} (ties, or a perfect fit), so the "
        "intervals there are too narrow. Use count() or censored() if they suit the response, or jitter it."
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
