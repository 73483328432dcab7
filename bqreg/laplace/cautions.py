"""Signs, in a fit's rows, that its intervals are not to be trusted."""

from collections.abc import Callable, Iterable

import numpy as np

from bqreg.design import Floats
from bqreg.errors import Caution, Kind, names_in
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.assembly.support import poorly_determined, small_categories
from bqreg.laplace.correction.expansion import Expansion
from bqreg.laplace.correction.plan import Plan
from bqreg.laplace.correction.stated_prior import Update

_TAIL_ROWS, _TAIL_ROWS_PER_COLUMN = 5, 3  # the rows needed beyond a level: in all, and for each coefficient
_CONFLICT = 4.0  # a prior conflicts with the data if they differ by this many standard errors

NOT_CONVERGED = Caution(
    "convergence",
    "Variational Bayes stopped before its lower bound had converged, so the estimates may be off. Use "
    'method="auto".',
)
PRIOR_UNDERWEIGHTED = Caution(
    "specification",
    "The prior was weighed against the rows as if they were independent, so it has too little weight. The "
    "data alone do not determine the model, or the draws are too few for so large a prior. Drop the terms "
    "that only the prior determines, or use more draws.",
)


def at_levels(kind: Kind, message: str, levels: Floats, terms: Iterable[str] = ()) -> list[Caution]:
    """A caution about some `levels`, if there are any."""
    return [Caution(kind, message, tuple(levels.tolist()), tuple(terms))] if len(levels) else []


def on_terms(
    kind: Kind,
    tau: Floats,
    terms: Iterable[Iterable[str]],
    finding: Callable[[tuple[str, ...], tuple[float, ...]], str],
    advice: str,
) -> list[Caution]:
    """Given the flagged `terms` of each level, a caution for each set of them, at the levels that have it.

    `finding` writes a message from its terms and levels. Only the first gives the `advice`, since one warning
    holds them all.
    """
    levels: dict[tuple[str, ...], tuple[float, ...]] = {}
    for level, names in zip(tau.tolist(), map(tuple, terms), strict=True):
        if names:
            levels[names] = (*levels.get(names, ()), level)
    return [
        Caution(kind, finding(names, where) + f" {advice}" * (not position), where, names)
        for position, (names, where) in enumerate(levels.items())
    ]


def few_rows(assembly: Assembly, scale: Floats) -> list[Caution]:
    """Few rows beyond a level: in the whole table, or among those that determine one coefficient."""
    tau, terms, thin = assembly.problem.tau, assembly.design.terms, _thin_levels(assembly)
    names = [
        *terms.columns[: terms.n_linear],
        *(n for t in terms.groups if t.effects == "dummies" for n in t.labels),
    ]
    is_unreliable = np.hstack(
        [
            poorly_determined(assembly, np.flatnonzero(~thin[0]), scale),
            small_categories(assembly) & ~thin[0][:, None],
        ]
    )
    return thin_tails(assembly) + on_terms(
        "few_rows",
        tau,
        ([str(names[j]) for j in np.flatnonzero(flags)] for flags in is_unreliable),
        lambda columns, levels: f"Too few rows determine {names_in(columns)} at tau={names_in(levels)}.",
        "Possibly none of them lies beyond the quantile, so the interval is unreliable. Merge rare "
        "categories or pool them with (1 | g), transform a very skewed column, or use a less extreme level.",
    )


def thin_tails(assembly: Assembly) -> list[Caution]:
    """Few rows beyond a level, in the whole table."""
    weak, beyond, columns = _thin_levels(assembly)
    message = (
        f"Few rows lie beyond tau={names_in(assembly.problem.tau[weak])} (about {beyond:.1f} rows, for "
        f"{columns} coefficients), so the intervals there are unreliable. Use a less extreme level, fewer "
        "terms or more rows, or share slopes across levels with shared()."
    )
    return at_levels("few_rows", message, assembly.problem.tau[weak])


def _thin_levels(assembly: Assembly) -> tuple[np.ndarray, float, int]:
    """Which levels have too few rows beyond them, the fewest that any has, and the coefficients of each."""
    problem, terms = assembly.problem, assembly.design.terms
    tail = np.minimum(problem.tau, 1 - problem.tau)
    # Sampling weights count for Kish's effective size, where that is below their sum.
    totals = problem.weights.sum(axis=1)
    beyond = tail * np.minimum(totals, totals**2 / (problem.weights**2 / assembly.copies).sum(axis=1))
    # A coefficient that all levels share draws on the rows of all of them.
    varying = [
        j
        for j, level_map in enumerate(assembly.maps.columns[: terms.n_linear])
        if level_map.size > 1 or len(tail) == 1
    ]
    columns = len(np.setdiff1d(varying, assembly.shrunk_columns, assume_unique=True))
    columns += sum(len(term.labels) for term in terms.groups if term.effects == "dummies")
    return beyond < max(_TAIL_ROWS, _TAIL_ROWS_PER_COLUMN * columns) - 1e-9, beyond.min(), columns


def prior_conflict(updates: list[Update]) -> list[Caution]:
    """A normal prior that the data contradict."""
    worst = max((update.conflict for update in updates), default=0.0)
    message = (
        f"The prior and the data disagree by {worst:.0f} standard errors, so the estimates may lie where "
        "neither puts them. Check the prior's units, widen it, or use StudentT."
    )
    return [Caution("specification", message)] if worst > _CONFLICT else []


def ties(expansion: Expansion, plan: Plan, advice: str) -> list[Caution]:
    """Levels that rest on equal responses. Resampling allows for them, but only in a linear model."""
    assembly, tau = expansion.assembly, expansion.problem.tau
    if plan.resampler is None or not expansion.problem.is_linear:
        return ignored_ties(assembly, expansion.is_tied, advice)
    message = (
        f"Many responses lie exactly on the fit at tau={names_in(tau[plan.resampler.is_on_ties])} (ties, or "
        "a perfect fit), so the intervals there end on tied values and may have almost no width. They apply "
        "to the response as it was recorded, and cannot show an effect smaller than the gaps between its "
        f"values. {advice}"
    )
    found = ignored_ties(assembly, expansion.is_tied & ~plan.resampled, advice)
    return found + at_levels("ties", message, tau[plan.resampler.is_on_ties])


def ignored_ties(assembly: Assembly, is_tied: np.ndarray, advice: str) -> list[Caution]:
    """The levels (K,) whose intervals take no account of their ties."""
    if assembly.design.terms.n_linear >= len(assembly.design.X):  # the fit may pass through every row
        return []
    message = (
        f"Many responses lie exactly on the fit at tau={names_in(assembly.problem.tau[is_tied])}, or take "
        f"few values near it (ties, or a perfect fit), so the intervals there may be too narrow. {advice}"
    )
    return at_levels("ties", message, assembly.problem.tau[is_tied])
