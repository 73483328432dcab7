"""Signs, in a fit's rows, that its intervals are not to be trusted."""

import numpy as np

from bqreg.design import Floats
from bqreg.errors import Caution, names_in
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.calibration.density import rests_on_ties

_TAIL_ROWS_PER_COLUMN = 3
_TAIL_ROWS = 5
_FEW_CLUSTERS = 20

UNSETTLED = Caution(
    "convergence",
    "Variational Bayes stopped before its lower bound had settled, so the estimates may be off. Use "
    'method="auto".',
)


def thin_tails(assembly: Assembly) -> list[Caution]:
    """Few rows beyond a level."""
    problem, terms = assembly.problem, assembly.design.terms
    tail = np.minimum(problem.tau, 1 - problem.tau)
    # Sampling weights count for Kish's effective size, where that is below their sum.
    totals = problem.weights.sum(axis=1)
    beyond = tail * np.minimum(totals, totals**2 / (problem.weights**2 / assembly.copies).sum(axis=1))
    # A coefficient that all levels share draws on the rows of all of them.
    own = [
        j for j, tie in enumerate(assembly.maps.columns[: terms.n_linear]) if tie.size > 1 or len(tail) == 1
    ]
    columns = len(np.setdiff1d(own, assembly.shrunk_columns))
    weak = beyond < max(_TAIL_ROWS, _TAIL_ROWS_PER_COLUMN * columns) - 1e-9
    message = (
        f"Few rows lie beyond tau={names_in(problem.tau[weak])} (about {beyond.min():.1f}, for "
        f"{columns} coefficients), so the intervals there are unreliable. Use a less extreme level, fewer "
        "terms or more rows, or share slopes across levels with shared()."
    )
    return [Caution("few_rows", message)] if weak.any() else []


def ties(assembly: Assembly, residuals: Floats, scale: Floats, advice: str) -> list[Caution]:
    """Levels at which the fit rests on a mass of equal residuals, where the response has no density."""
    problem = assembly.problem
    if assembly.design.terms.n_linear >= len(assembly.design.X):  # the fit may pass through every row
        return []
    tied = [tau for k, tau in enumerate(problem.tau) if rests_on_ties(problem, k, residuals[k], scale[k])]
    message = (
        f"Many responses lie exactly on the fit at tau={names_in(tied)} (ties, or a perfect fit), so the "
        f"intervals there are too narrow. {advice}"
    )
    return [Caution("ties", message)] if tied else []


def few_clusters(count: int) -> list[Caution]:
    """Too few clusters to estimate a variance from."""
    found = f"With only {count} clusters the clustered intervals are unreliable."
    return (
        [Caution("few_groups", f"{found} Consider group effects, (1 | g).")] if count < _FEW_CLUSTERS else []
    )
