"""Expressions evaluated on chosen rows of a table, each at most once."""

import ast
import copy
from typing import Any

import numpy as np
import pandas as pd

from bqreg.design import Floats
from bqreg.errors import BqregError, Caution, FormulaError, collecting
from bqreg.formula.bases.transforms import Basis
from bqreg.formula.data.columns import Column, normalise, to_numbers
from bqreg.formula.evaluation.evaluator import Evaluation, MissingRows
from bqreg.formula.evaluation.factors import Factor, Value, as_cells
from bqreg.formula.evaluation.rows import Rows
from bqreg.formula.parsing.expressions import Expression


class Scope(Rows):
    """Rows on which expressions can be evaluated."""

    def value(self, expression: Expression) -> Value:
        """Evaluate an expression to one value per row."""
        if isinstance(expression.tree, ast.Name) and expression.name in self.columns:
            return self.column(expression.name)
        if expression.text not in self.values:
            self.values[expression.text] = self._evaluated(expression)
        return self.values[expression.text]

    def _evaluated(self, expression: Expression) -> Value:
        """Evaluate an expression, allowing for new times that are finer than the fit's unit.

        They are rounded to that unit only if the expression depends on it, as `t.astype("int64")` does. That
        is detected by evaluating it on the same times in both units.
        """
        evaluation, types = Evaluation(self, expression), self.table.types
        value = evaluation.rows()
        units = {name: types[name].unit for name in evaluation.read if name in types and types[name].unit}
        finer = {name: unit for name, unit in units.items() if self.table[name].values.dt.unit != unit}
        if not finer:
            return value

        def on_rounded_times(in_fitted_unit: bool) -> Value:
            scope = self.on(self.rows)
            scope.table = copy.copy(self.table)
            scope.table.columns = dict(self.table.columns)
            for name, unit in finer.items():
                times = self.table[name].values
                rounded = times.dt.as_unit(unit).dt.as_unit(unit if in_fitted_unit else times.dt.unit)
                scope.table.columns[name] = normalise(rounded, name)
            with collecting():
                return Evaluation(scope, expression).rows()

        try:
            coarse = on_rounded_times(True)
            first, second = as_cells(coarse), as_cells(on_rounded_times(False))
        except (BqregError, MissingRows):  # rounding made a value unusable, as in the logarithm of zero
            return value
        if np.array_equal(first, second) or (first.dtype == float and np.allclose(first, second, atol=0)):
            return value
        name, unit = next(iter(finer.items()))
        message = (
            f"{expression.name} depends on the unit of {name!r}, which was {unit!r} in the fit, so the finer "
            f"times of the new rows were rounded down to that unit. as.numeric({name}) has no such limit."
        )
        self.notes.append(Caution("data", message))
        return coarse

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
