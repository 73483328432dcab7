"""The rows that a fit would have used had no value been missing, and what the lost ones have in common."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bqreg.design import Ints, Label
from bqreg.errors import BqregError
from bqreg.formula.data.columns import categorise
from bqreg.formula.evaluation import binding, names
from bqreg.formula.evaluation.binding import Uses
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.parsing.expressions import Expression

Flags = NDArray[np.bool_]

_FEWEST_BLANKS = 3
_NEARLY_ALL = 0.9


@dataclass(frozen=True, eq=False)
class EligibleRows:
    """Flags over a whole table: each row `is_eligible` if it is in the subset and its weight is not zero.

    `missing_flags` flags the missing values of each column or expression that has any. `scope` is that of
    the fit.
    """

    scope: Scope
    uses: Mapping[str, Uses]
    is_eligible: Flags
    missing_flags: Mapping[str, Flags]

    @property
    def is_lost(self) -> Flags:
        """Whether each row is eligible, but lacks a value."""
        return self.is_eligible & np.any(list(self.missing_flags.values()), axis=0)

    def lacking_only(self, expression: Expression) -> int:
        """The number of rows that are lost only because this expression is missing."""
        sources = {*self.uses[expression.text].required, expression.name}
        others = [flags for name, flags in self.missing_flags.items() if name not in sources]
        return int((self.is_lost & ~np.any(others, axis=0)).sum())

    def main_cause(self, rows: Ints) -> str:
        """The column that is missing most often in the table's `rows`."""
        return max(self.missing_flags, key=lambda name: self.missing_flags[name][rows].sum())

    def categories(self, expression: Expression) -> tuple[Ints, list[Label]]:
        """Each row's code, which is -1 where the expression is missing, and the labels that they index."""
        return categories_in_table(self.scope, expression, self.uses[expression.text])


def categories_in_table(scope: Scope, expression: Expression, uses: Uses) -> tuple[Ints, list[Label]]:
    """Evaluate an expression on all rows of the table that have its columns, whichever the scope holds.

    Returns each row's code, or -1, and the labels. There are none if the expression fails on those rows.
    """
    table, codes = scope.table, np.full(len(scope.table), -1)

    def attempt(rows: Ints) -> list[Label]:
        codes[rows], labels = categorise(scope.on(rows, learning=True).vector(expression))
        return labels

    try:
        return codes, binding.on_complete_rows(table, binding.incomplete(table, uses.required), attempt)
    except BqregError:  # if the cause lies in the rows that are fitted, it is reported when they are read
        return codes, []


def has_blanks(scope: Scope, expression: Expression) -> bool:
    """Whether a column that the expression reads is missing anywhere in the table."""
    read = names.replayed(expression.tree, scope.columns, scope.context)
    return bool(binding.incomplete(scope.table, (name for role, name in read if role == "column")))


def are_nearly_all(blanks: int, recorded: float) -> bool:
    """Whether the `blanks`, if they stood for one value, would be nearly all of the rows that have it."""
    return blanks >= _FEWEST_BLANKS and blanks >= _NEARLY_ALL * (blanks + recorded)
