"""Expressions evaluated on chosen rows of a table, either learning from them or replaying what was learnt."""

import ast
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bqreg.design import Floats, Ints
from bqreg.errors import Caution, DataError, FormulaError
from bqreg.formula.bases.transforms import Basis
from bqreg.formula.data.columns import Column, normalise, to_numbers
from bqreg.formula.data.tables import Table
from bqreg.formula.evaluation.evaluator import Evaluation, Factor, Value
from bqreg.formula.parsing.expressions import Expression

T = TypeVar("T")


@dataclass(eq=False)
class Scope:
    """The sorted positions `rows` of a table, and all that an expression needs to be evaluated on them.

    Only the names in `columns` read the table, so a new column cannot displace a variable of the fit.
    While `learning`, whatever depends on the rows as a whole (knots, levels, `x.mean()`) goes into `memory`,
    counting each row `weights` times. Otherwise it comes from there. `foreign` collects the expressions that
    took rows from outside the table, and `notes` the warnings.
    """

    table: Table
    columns: Container[str]
    rows: Ints
    context: Mapping[str, Any]
    memory: dict[str, Any]
    learning: bool = False
    weights: Floats | None = None
    whole: bool = False
    notes: list[Caution] = field(default_factory=list)
    foreign: set[str] = field(default_factory=set)
    unseen: list[Ints] | None = None
    values: dict[str, Value] = field(default_factory=dict)

    def on(self, rows: Ints, learning: bool = False) -> "Scope":
        """A scope on other rows, which replays what this one has learnt unless it is `learning` afresh."""
        return Scope(self.table, self.columns, rows, self.context, {} if learning else self.memory, learning)

    def remember(self, key: str, learn: Callable[[], T]) -> T:
        """Return what is stored under `key`, learning it first if these are the training rows."""
        if self.learning and key not in self.memory:
            self.memory[key] = learn()
        return self.memory[key]

    def row(self, flags: Any) -> str:
        """Name the first row that is flagged, and count the others."""
        flagged = np.flatnonzero(flags)
        others = f" and {flagged.size - 1:,} more" if flagged.size > 1 else ""
        return self.table.row(int(self.rows[flagged[0]])) + others

    def column(self, name: str) -> Column:
        """A column of the table, on these rows."""
        return self.table[name] if self.whole else self.table[name].take(self.rows)

    def value(self, expression: Expression) -> Value:
        """Evaluate an expression to one value per row."""
        if isinstance(expression.tree, ast.Name) and expression.name in self.columns:
            return self.column(expression.name)
        if expression.text not in self.values:
            self.values[expression.text] = Evaluation(self, expression).rows()
        return self.values[expression.text]

    def vector(self, expression: Expression) -> Column:
        """Evaluate an expression that must give one column."""
        value = self.value(expression)
        if not isinstance(value, Basis):
            return value.column if isinstance(value, Factor) else value
        if len(value.fields) != 1:
            raise FormulaError(f"{expression.name} gives {len(value.fields)} columns where one is needed.")
        return normalise(value.values[:, 0], expression.name)

    def numbers(self, expression: Expression) -> Floats:
        """Evaluate an expression that must give one numeric column."""
        if isinstance(self.value(expression), Factor):
            raise FormulaError(f"{expression.name} is categorical where numbers are needed.")
        return to_numbers(self.vector(expression), expression.name)

    def option(self, expression: Expression) -> Any:
        """Evaluate a setting, in which the caller's variables come before columns of the same name."""
        evaluation = Evaluation(self, expression, verbatim=True)
        return evaluation.guarded(lambda: evaluation.visit(expression.tree))

    def limit(self, expression: Expression) -> Floats:
        """Evaluate a bound, which may be one number for all rows and may be infinite."""
        evaluation = Evaluation(self, expression)
        value = evaluation.guarded(lambda: evaluation.plain(expression.tree))
        if np.shape(value) not in ((), self.rows.shape):
            raise FormulaError(f"The limit {expression.name} must be one number, or one for each row.")
        column = normalise(pd.Series(value, index=range(len(self.rows))), expression.name)
        values = to_numbers(column, expression.name).copy()
        self.require_finite(np.clip(values, -1, 1), expression.name)
        return values

    def require_finite(self, values: Floats, name: str) -> None:
        """Refuse values that are infinite or not numbers."""
        finite = np.isfinite(values)
        if not finite.all():
            flags = ~finite.reshape(len(values), -1).all(axis=1)
            found = values[~finite][0]
            raise DataError(
                f"{name} is {'not a number' if np.isnan(found) else f'infinite ({found})'} in "
                f"{self.row(flags)}. Correct or remove such rows, or choose a transform that is finite there."
            )
