"""Group terms: a code for each row and its few covariates, never a column for each group."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import INTERCEPT, Grouped, GroupTerm, Ints
from bqreg.errors import DataError, FormulaError
from bqreg.formula.data import text
from bqreg.formula.data.columns import Label, categorise, match
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.terms.layout import Grouping
from bqreg.formula.terms.linear import Coded


@dataclass(frozen=True, eq=False)
class Groups:
    """The `levels` of each grouping column, and the (G, columns) codes of the `combinations` that occur."""

    levels: tuple[tuple[Label, ...], ...]
    combinations: Ints

    @property
    def labels(self) -> tuple[Label, ...]:
        """One column's own labels, or "a:b" for combinations."""
        if len(self.levels) == 1:
            return self.levels[0]
        rows = self.combinations.tolist()
        return tuple(":".join(str(own[at]) for own, at in zip(self.levels, row, strict=True)) for row in rows)


def group_terms(scope: Scope, groupings: tuple[Grouping, ...]) -> list[tuple[GroupTerm, Grouped]]:
    """Return every group term with its rows."""
    built = []
    seen: set[tuple[frozenset[str], str]] = set()
    for grouping in groupings:
        factor = ":".join(expression.name for expression in grouping.factors)
        codes, groups = _codes(scope, grouping, factor)
        coded = Coded(scope, grouping.effects)
        width, labels = sum(coded.widths), groups.labels
        size = 8.0 * width * max(len(codes), len(labels) * width)
        checks.memory(size, f"The {width:,} effects of the groups {factor}", "Vary fewer terms over them.")
        values, columns = np.empty((len(codes), width)), coded.names()
        coded.fill(values)
        for column in columns:
            key = (frozenset(expression.text for expression in grouping.factors), column)
            if key in seen:
                raise FormulaError(
                    f"The effect {column} of the groups {factor} is given twice. (x | g) includes an "
                    "intercept: write (0 + x | g) to leave it out."
                )
            seen.add(key)
        if grouping.correlated:
            effects = [term.name for term, used in zip(grouping.effects, coded.widths, strict=True) if used]
            term = GroupTerm(_name(effects, factor), factor, tuple(columns), labels, grouping.shared)
            built.append((term, Grouped(codes, values)))
            continue
        for at, column in enumerate(columns):
            term = GroupTerm(_name([column], factor), factor, (column,), labels, grouping.shared)
            built.append((term, Grouped(codes, values[:, [at]].copy())))
    return built


def _name(effects: list[str], factor: str) -> str:
    written = ["1", *effects[1:]] if effects[0] == INTERCEPT else ["0", *effects]
    return f"({' + '.join(written)} | {factor})"


def _codes(scope: Scope, grouping: Grouping, factor: str) -> tuple[Ints, Groups]:
    found = [categorise(scope.vector(expression)) for expression in grouping.factors]

    def learn() -> Groups:
        for expression, (_, labels) in zip(grouping.factors, found, strict=True):
            if scope.vector(expression).kind == "text":
                scope.notes += text.check_labels(labels, expression.name)
        columns = [codes for codes, _ in found]
        first = np.unique(_combine(columns, sort=True), return_index=True)[1]
        if len(first) < 2:
            raise DataError(
                f"{factor} has only one group, {text.listed(found[0][1])}: group effects need at least two."
            )
        if len(first) >= (len(scope.rows) if scope.weights is None else scope.weights.sum()):
            raise DataError(
                f"{factor} puts every row in a group of its own, so group effects cannot be told from noise."
            )
        return Groups(tuple(tuple(labels) for _, labels in found), np.column_stack(columns)[first])

    groups = scope.remember("groups of " + ":".join(e.text for e in grouping.factors), learn)
    # With the training groups listed first, numbering by first appearance puts unseen groups after them.
    stacked = []
    for at, ((codes, labels), levels) in enumerate(zip(found, groups.levels, strict=True)):
        known = match(labels, levels)
        known = np.where(known < 0, len(levels) + np.arange(len(labels)), known)
        stacked.append(np.concatenate([groups.combinations[:, at], known[codes]]))
    return _combine(stacked, sort=False)[len(groups.combinations) :], groups


def _combine(columns: list[Ints], sort: bool) -> Ints:
    """Number the distinct rows of non-negative codes, in sorted order or by first appearance."""
    combined = np.zeros(len(columns[0]), dtype=np.int64)
    for codes in columns:
        combined = pd.factorize(combined * (codes.max(initial=0) + 1) + codes, sort=sort)[0]
    return combined.astype(np.int64, copy=False)
