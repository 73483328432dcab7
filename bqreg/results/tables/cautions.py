"""Which estimates of a table a fit's cautions concern, and the footnote for each kind of caution."""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from bqreg.errors import Caution, Kind
from bqreg.formula import Frame
from bqreg.results.effects.variables import variable

# A footnote follows a mark, or the words "Warning for all estimates:".
FOOTNOTES: dict[Kind, str] = {
    "identification": "not identified by the data",
    "few_rows": "too few rows for a reliable interval",
    "few_groups": "too few clusters, groups or periods for a reliable interval",
    "ties": "tied responses make the interval unreliable",
    "extrapolation": "extrapolated beyond the data",
    "convergence": "the algorithm may not have converged",
    "specification": "the model or its prior may not suit the data",
    "outliers": "a few rows are extreme",
    "data": "some values, labels or weights may not be as they were meant",
    "other": "the fit gave a warning",
}


def split(result: Any) -> tuple[list[Kind], list[Caution]]:
    """The kinds of caution on the whole fit, and the cautions that concern only some levels or terms."""
    whole, partial = [], []
    for caution in result.cautions:
        if caution.terms or not all(_covers(caution, level) for level in result._fit.tau):
            partial.append(caution)
        else:
            whole.append(caution.kind)
    return list(dict.fromkeys(whole)), partial


def kinds(cautions: Iterable[Caution], level: float | None, terms: Collection[str] | None) -> list[Kind]:
    """The kinds that bear on an estimate which rests on some `terms` at a `level`. None stands for all."""
    found = (
        caution.kind
        for caution in cautions
        if (level is None or _covers(caution, level))
        and (terms is None or not caution.terms or not set(caution.terms).isdisjoint(terms))
    )
    return list(dict.fromkeys(found))


def _covers(caution: Caution, level: float) -> bool:
    return not caution.levels or any(abs(level - concerned) < 1e-9 for concerned in caution.levels)


def terms_of_effects(frame: Frame) -> dict[str, set[str]]:
    """The coefficients and terms that each marginal effect rests on, under that effect's name."""
    recipe, design, found = frame.recipe, frame.design, {}
    for name in (name for name in recipe.variables if name not in recipe.group_variables):
        columns, others = _terms_using(frame, name)
        described = variable(frame, name)
        values = pd.Series(frame.data[name].array[design.rows])
        for label, level in (described.comparisons() or {name: None}).items():
            # A comparison of two categories leaves out the columns that are zero in both.
            rows = (
                np.flatnonzero(values.isin([described.levels[0], level]))
                if described.levels
                else np.arange(0)
            )
            used = [j for j in columns if not len(rows) or design.X[rows, j].any()]
            found[label] = others | {design.terms.columns[j] for j in used}
    return found


def _terms_using(frame: Frame, name: str) -> tuple[list[int], set[str]]:
    """The columns of the design that a variable enters, and the names of its smooths and indices."""
    recipe, terms = frame.recipe, frame.design.terms

    def reads(expressions: Iterable[Any]) -> bool:
        return any(name in recipe.uses[expression.text].columns for expression in expressions)

    names = {term.name for term in recipe.layout.linear if reads(term.factors)}
    for call in (call for call in recipe.layout.specials if reads(call.expressions())):
        names |= {smooth.name for smooth in recipe.memory.get(f"curves of {call.source.text}", ())}
        names |= {term.name for term in terms.indices if term.name.startswith(call.name)}
    names |= {term.pool for term in terms.smooths if term.name in names}
    spans: list[Any] = [*terms.linear, *terms.smooths]
    columns = [j for term in spans if term.name in names for j in range(term.start, term.stop)]
    return columns, names - {term.name for term in terms.linear}
