"""Group terms: a code for each row and its few covariates, never a column for each group."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import INTERCEPT, Grouped, GroupTerm, Ints, Label
from bqreg.errors import Caution, DataError, FormulaError
from bqreg.formula.data import text
from bqreg.formula.data.columns import categorise, match, spelling_key
from bqreg.formula.evaluation.evaluator import MissingRows
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.parsing.expressions import Expression
from bqreg.formula.terms.layout import Grouping, Membership
from bqreg.formula.terms.linear import Coded


@dataclass(frozen=True, eq=False)
class Groups:
    """The `levels` of each grouping column, and the (G, columns) codes of the `combinations` that occur."""

    levels: tuple[tuple[Label, ...], ...]
    combinations: Annotated[Ints, "G columns"]

    @property
    def labels(self) -> tuple[Label, ...]:
        """One column's own labels, or "a:b" for combinations."""
        if len(self.levels) == 1:
            return self.levels[0]
        rows = self.combinations.tolist()
        return tuple(
            ":".join(str(labels[at]) for labels, at in zip(self.levels, row, strict=True)) for row in rows
        )


def group_rows(scope: Scope, grouping: Grouping, membership: Membership) -> list[Grouped]:
    """Return the rows of a grouping's one term, or of a term for each of its independent effects."""
    if membership == "new":
        codes = np.full(len(scope.rows), len(scope.memory[_key(grouping)].combinations))
    else:
        codes = _codes(scope, grouping)
    coded, factor = Coded(scope, grouping.effects), factor_name(grouping)
    width = sum(coded.widths)
    size = 8.0 * width * max(len(codes), len(scope.memory[_key(grouping)].combinations) * width)
    checks.memory(size, f"The {width:,} effects of the groups {factor}", "Vary fewer terms over them.")
    coded.fill(values := np.empty((len(codes), width)))
    blocks = [values] if grouping.correlated else values.T[..., None]
    return [Grouped(codes, block.copy()) for block in blocks]


def group_terms(scope: Scope, groupings: tuple[Grouping, ...]) -> Iterator[GroupTerm]:
    """Name the terms of `group_rows`."""
    seen: set[tuple[frozenset[Expression], str]] = set()
    for grouping in groupings:
        coded, factor = Coded(scope, grouping.effects), factor_name(grouping)
        columns, labels = coded.names(), scope.memory[_key(grouping)].labels
        for column in columns:
            if (key := (frozenset(grouping.factors), column)) in seen and grouping.is_absorbed:
                raise FormulaError(
                    f"{factor} is absorbed, so its groups can vary only in slopes: (0 + x | g)."
                )
            if key in seen:
                raise FormulaError(
                    f"The effect {column} of the groups {factor} is given twice. (x | g) includes an "
                    "intercept: write (0 + x | g) to leave it out."
                )
            seen.add(key)
        if grouping.is_absorbed:
            yield GroupTerm(factor, factor, tuple(columns), labels, effects="absorbed")
        elif grouping.correlated:
            effects = [term.name for term, used in zip(grouping.effects, coded.widths, strict=True) if used]
            yield GroupTerm(_name(effects, factor), factor, tuple(columns), labels, grouping.shared)
        else:
            yield from (GroupTerm(_name([c], factor), factor, (c,), labels, grouping.shared) for c in columns)


def confounded(terms: tuple[GroupTerm, ...], rows: tuple[Grouped, ...]) -> Iterator[Caution]:
    """Pairs of terms that give the same random effect to the same groups under two names."""
    random = [(term, grouped.codes) for term, grouped in zip(terms, rows, strict=True) if term.is_random]
    for (first, codes), (second, others) in itertools.combinations(random, 2):
        is_alike = first.shared == second.shared and not set(first.columns).isdisjoint(second.columns)
        if is_alike and len(first.labels) == len(second.labels) == _combine([codes, others], False).max() + 1:
            message = (
                f"{first.factor} and {second.factor} put the rows in the same groups, so the data determine "
                f"only the sum of the variances of {first.name} and {second.name}, and the fit may be slow. "
                "Keep one of them."
            )
            yield Caution("identification", message, terms=(first.name, second.name))


def _key(grouping: Grouping) -> str:
    return "groups of " + ":".join(expression.text for expression in grouping.factors)


def dropped_key(grouping: Grouping) -> str:
    """Where a scope remembers the levels of an absorbed factor that were dropped as singletons."""
    return f"{_key(grouping)} that were dropped"


def factor_name(grouping: Grouping) -> str:
    """The grouping columns, joined by colons."""
    return ":".join(expression.name for expression in grouping.factors)


def _name(effects: list[str], factor: str) -> str:
    written = ["1", *effects[1:]] if effects[0] == INTERCEPT else ["0", *effects]
    return f"({' + '.join(written)} | {factor})"


def learn(scope: Scope, grouping: Grouping) -> tuple[Groups, Ints]:
    """The groups that the rows of a scope are in, and each row's."""
    found = [categorise(scope.vector(expression)) for expression in grouping.factors]
    columns = [codes for codes, _ in found]
    codes = _combine(columns, sort=True)
    first = np.unique(codes, return_index=True)[1]
    return Groups(tuple(tuple(labels) for _, labels in found), np.column_stack(columns)[first]), codes


def _codes(scope: Scope, grouping: Grouping) -> Ints:
    factor = factor_name(grouping)

    def checked() -> Groups:
        groups = learn(scope, grouping)[0]
        for expression, labels in zip(grouping.factors, groups.levels, strict=True):
            if scope.vector(expression).kind == "text":
                scope.notes += text.check_labels(list(labels), expression.name)
        if len(groups.combinations) < 2:
            raise DataError(
                f"{factor} has only one group, {text.listed(groups.levels[0])}: group effects need at least "
                f"two."
            )
        if len(groups.combinations) >= (len(scope.rows) if scope.weights is None else scope.weights.sum()):
            raise DataError(
                f"{factor} puts every row in a group of its own, so group effects cannot be told from noise."
            )
        return groups

    groups = scope.remember(_key(grouping), checked)
    codes = _matched(scope, grouping, groups)
    if grouping.is_absorbed and (unseen := codes >= len(groups.combinations)).any():
        _refuse_unseen(scope, grouping, unseen)
        codes[unseen] = 0
    return codes


def _matched(scope: Scope, grouping: Grouping, groups: Groups) -> Ints:
    """Each row's code among the known `groups`, with higher codes for the groups that are unseen.

    The known groups are stacked first, so numbering by first appearance puts the unseen ones after them.
    """
    stacked = []
    for at, (expression, levels) in enumerate(zip(grouping.factors, groups.levels, strict=True)):
        codes, labels = categorise(scope.vector(expression))
        known = match(labels, levels)
        if not grouping.is_absorbed:
            unseen = [labels[new] for new in np.flatnonzero(known < 0)]
            scope.notes += _near_misses(unseen, levels, factor_name(grouping))
        known = np.where(known < 0, len(levels) + np.arange(len(labels)), known)
        stacked.append(np.concatenate([groups.combinations[:, at], known[codes]]))
    return _combine(stacked, sort=False)[len(groups.combinations) :]


def _refuse_unseen(scope: Scope, grouping: Grouping, unseen: np.ndarray) -> None:
    """Rows of a level that was dropped as a singleton count as incomplete. Other new levels are errors."""
    factor, dropped = factor_name(grouping), scope.memory.get(dropped_key(grouping))
    if dropped is not None:
        was_singleton = _matched(scope, grouping, dropped) < len(dropped.combinations)
        if was_singleton.any():
            raise MissingRows(factor, scope.rows[was_singleton])
    if scope.unseen is None:
        present, codes = learn(scope, grouping)
        labels = present.labels
        raise DataError(
            f"{factor} has the level {text.listed([labels[code] for code in np.unique(codes[unseen])])} in "
            f"{scope.row(unseen)}, which the fit has not seen, so it has no absorbed effect. Pass "
            f"population=True for the average effect, or fit group effects, (1 | {factor})."
        )
    scope.unseen.append(scope.rows[unseen])


def _near_misses(unseen: list[Label], levels: tuple[Label, ...], factor: str) -> list[Caution]:
    """A caution on groups that count as new, yet are spelt almost as fitted ones are."""
    fitted = {spelling_key(label): label for label in levels} if unseen else {}
    if not (near := [label for label in unseen if spelling_key(label) in fitted]):
        return []
    message = (
        f"In {factor}, {text.listed(near)} count as new groups, though the fit has the group "
        f"{fitted[spelling_key(near[0])]!r}. If they are the same, spell them as in the fitted rows."
    )
    return [Caution("data", message)]


def _combine(columns: list[Ints], sort: bool) -> Ints:
    """Number the distinct rows of non-negative codes, in sorted order or by first appearance."""
    combined = np.zeros(len(columns[0]), dtype=np.int64)
    for codes in columns:
        combined = pd.factorize(combined * (codes.max(initial=0) + 1) + codes, sort=sort)[0]
    return combined.astype(np.int64, copy=False)
