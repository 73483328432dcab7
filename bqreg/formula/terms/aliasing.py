"""Explanations of aliased columns for which removing a column is not the right remedy."""

import math

import numpy as np

from bqreg.design import Terms
from bqreg.errors import BqregError
from bqreg.formula.data.columns import categorise
from bqreg.formula.evaluation.evaluator import MissingRows
from bqreg.formula.evaluation.factors import Factor
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.parsing.expansion import Term
from bqreg.formula.terms.layout import Layout


def explain(scope: Scope, layout: Layout, terms: Terms, column: str) -> str:
    """Say why the term that owns `column` is aliased, and what to write instead; or return nothing."""
    owner = next((t.name for t in terms.linear if column in terms.columns[t.start : t.stop]), None)
    for term in (term for term in layout.linear if term.name == owner):
        for factor in term.factors:
            if factor.function in ("cr", "cs", "cc") and "constraints" not in factor.text:
                return (
                    f"The columns of {factor.name} sum to 1, as an intercept does. "
                    f"Write {factor.name[:-1]}, constraints='center')."
                )
        try:
            return _empty_cell(scope, term)
        except (BqregError, MissingRows):  # a term that reads other rows cannot be evaluated again
            break
    return ""


def _empty_cell(scope: Scope, term: Term) -> str:
    crossed = {}
    for factor in term.factors:
        value = scope.value(factor)
        if isinstance(value, Factor) or getattr(value, "kind", "") in ("text", "category", "bool"):
            crossed[factor.name] = categorise(scope.vector(factor))
    if len(crossed) < 2:
        return ""
    shape = [len(labels) for _, labels in crossed.values()]
    cells = np.ravel_multi_index([codes for codes, _ in crossed.values()], shape)
    empty = np.flatnonzero(np.bincount(cells, minlength=math.prod(shape)) == 0)
    if not empty.size:
        return ""
    first = zip(crossed.items(), np.unravel_index(empty[0], shape), strict=True)
    cell = " and ".join(f"{name}={labels[at]!r}" for (name, (_, labels)), at in first)
    more = f", and {empty.size - 1:,} more of its cells are empty" if empty.size > 1 else ""
    return (
        f"In {term.name}, no row has {cell}{more}. For the combinations that occur, replace those factors "
        f"and their interaction by interaction({', '.join(crossed)})."
    )
