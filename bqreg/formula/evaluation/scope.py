"""Expressions evaluated on chosen rows of a table, each at most once."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from bqreg.design import Floats
from bqreg.errors import FormulaError
from bqreg.formula.bases.transforms import Basis
from bqreg.formula.data.columns import Column, normalise, to_numbers
from bqreg.formula.evaluation.evaluator import Evaluation
from bqreg.formula.evaluation.factors import Factor, Value
from bqreg.formula.evaluation.rows import Rows
from bqreg.formula.parsing.expressions import Expression


class Scope(Rows):
    """Rows on which expressions can be evaluated."""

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
