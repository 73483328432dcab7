"""Rows that an absorbed effect would fit exactly, and which therefore say nothing about the other terms."""

from dataclasses import replace

import numpy as np

from bqreg.errors import DataError
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.terms import groups
from bqreg.formula.terms.layout import Layout


def without_singletons(scope: Scope, layout: Layout) -> Scope:
    """A fresh scope of the rows that share their level of each absorbed factor with another such row.

    It remembers the levels that lose all their rows.
    """
    absorbed = layout.absorbed
    found = [groups.learn(scope, grouping) for grouping in absorbed]
    kept = np.ones(len(scope.rows), bool)
    # Dropping a singleton of one factor can make a singleton of another, so repeat until there is none.
    while found:
        alone = kept & np.any([np.bincount(codes, kept)[codes] < 2 for _, codes in found], axis=0)
        if not alone.any():
            break
        kept &= ~alone
    if kept.all():
        return scope
    if not kept.any():
        names = " or ".join(groups.factor_name(grouping) for grouping in absorbed)
        raise DataError(
            f"Every row is alone in its level of {names}, so the absorbed effects leave nothing to fit. "
            "What follows the bar is absorbed as categories: bqreg fits no instrumental variables."
        )
    memory = {
        groups.dropped_key(grouping): replace(
            levels, combinations=levels.combinations[np.bincount(codes, kept) == 0]
        )
        for grouping, (levels, codes) in zip(absorbed, found, strict=True)
    }
    weights = None if scope.weights is None else scope.weights[kept]
    return Scope(scope.table, scope.table, scope.rows[kept], scope.context, memory, True, weights)
