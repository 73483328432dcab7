"""Which columns and objects a formula uses, which rows are complete, and what can be replayed."""

import ast
import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bqreg.errors import BqregError, DataError, FormulaError, suggest
from bqreg.formula import names
from bqreg.formula.columns import Column
from bqreg.formula.expressions import Expression, called, dotted, method
from bqreg.formula.scope import SEQUENTIAL, Factor, MissingRows, Scope, Value
from bqreg.formula.syntax import error_at
from bqreg.formula.tables import Table
from bqreg.formula.transforms import Basis

# An expression that applies one of these to a column deals with that column's missing values itself.
_HANDLES_MISSING = SEQUENTIAL | {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_PLAIN_NODES = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.keyword)
_SYMBOLS = (ast.operator, ast.unaryop, ast.cmpop, ast.expr_context)


@dataclass
class Uses:
    """The `columns` and the caller's `objects` that an expression reads. Missing `required` columns drop a row."""

    columns: list[str] = field(default_factory=list)
    required: list[str] = field(default_factory=list)
    objects: list[str] = field(default_factory=list)
    surely_row_wise: bool = True


def bind(formula: str, expression: Expression, table: Table, context: Mapping[str, Any], limit: bool) -> Uses:
    """Resolve the names of an expression, which may be a constant if it is a `limit`.

    A caller's vector with one value per row joins the table.
    """
    uses, tolerant = Uses(), set()
    for role, item in names.replayed(expression.tree, table, context):
        if role == "node":
            if method(item) in _HANDLES_MISSING:
                tolerant |= {dotted(node) for node in ast.walk(item)}
            uses.surely_row_wise &= _is_row_wise(item, context)
        elif role == "function":
            if item in names.TERMS + names.RESPONSES and not callable(context.get(item)):
                place = (
                    "the whole left side"
                    if item in names.RESPONSES
                    else "a term of its own on the right side"
                )
                raise _error(formula, expression, item, f"{item}() must be {place}.")
            if names.is_callers_function(item, context):
                uses.objects.append(item)
            elif item not in names.KNOWN:
                known = [
                    *names.KNOWN,
                    *names.TERMS,
                    *names.RESPONSES,
                    *filter(lambda n: callable(context[n]), context),
                ]
                hint = " It is a column: is an operator missing?" if item in table else suggest(item, known)
                hint = f" Did you mean 'np.{item}'?" if item not in table and hasattr(np, item) else hint
                raise _error(formula, expression, item, f"The function {item!r} is not defined.{hint}")
        elif role == "column" or _adopt(table, item, context):
            uses.columns.append(item)
        elif expression.name == item and not limit and not _has_rows(context.get(item), len(table), 2):
            raise _unknown(formula, expression, item, table, context)
        elif item in context:
            uses.objects.append(item)
        elif item not in names.KNOWN:
            raise _unknown(formula, expression, item, table, context)
    uses.required = [name for name in uses.columns if name not in tolerant]
    return uses


def _has_rows(value: Any, rows: int, dimensions: int) -> bool:
    shape = (len(value),) if isinstance(value, list | tuple | range) else getattr(value, "shape", ())
    return isinstance(shape, tuple) and len(shape) == dimensions and shape[0] == rows


def _adopt(table: Table, name: str, context: Mapping[str, Any]) -> bool:
    if _has_rows(context.get(name), len(table), 1):
        table.columns[name] = table.vector(context[name], name)
    return name in table


def _is_row_wise(node: ast.AST, context: Mapping[str, Any]) -> bool:
    if isinstance(node, ast.Call):
        name = called(node)
        return name in names.ELEMENTWISE and name not in context or names.learns(node, context)
    return isinstance(node, _PLAIN_NODES + _SYMBOLS)


def _error(formula: str, expression: Expression, name: str, message: str) -> FormulaError:
    position = formula.find(name, expression.start)
    return error_at(formula, expression.start if position < 0 else position, message)


def _unknown(formula: str, expression: Expression, name: str, table: Table, context: Any) -> FormulaError:
    paths = [path for path in map(dotted, ast.walk(expression.tree)) if path.startswith(name + ".")]
    name = paths[0] if paths and any("." in column for column in table.positions) else name
    message = f"{name!r} is not a column of the data.{table.hint(name)}"
    if isinstance(context.get(name), np.ndarray | pd.Series | list):
        message += f" The variable of that name does not have one value for each of the {len(table):,} rows."
    return _error(formula, expression, name, message)


def capture(context: Mapping[str, Any], used: Iterable[str]) -> dict[str, Any]:
    """Keep the caller's objects, copying containers so that later changes cannot reach predictions."""
    containers = np.ndarray | pd.Series | list | dict | set
    return {name: copy.copy(v) if isinstance(v := context[name], containers) else v for name in used}


def incomplete(table: Table, columns: Iterable[str]) -> dict[str, Any]:
    """Flag the missing rows of those columns that have any."""
    flags = {name: np.asarray(pd.isna(table[name].values.array)) for name in dict.fromkeys(columns)}
    return {name: missing for name, missing in flags.items() if missing.any()}


def refuse_infinite(scope: Scope, columns: Iterable[str]) -> None:
    """Name the first column that is infinite in the rows of the scope."""
    for name in dict.fromkeys(columns):
        values = scope.table[name].values
        if values.dtype == np.float64 and np.isinf(values.to_numpy()).any():
            kept = values.to_numpy()[scope.rows]
            scope.require_finite(np.where(np.isnan(kept), 0, kept), repr(name))


def is_replayable(scope: Scope, expression: Expression, uses: Uses) -> bool:
    """Whether an expression, given what was learnt, has the same value in a row whatever the other rows.

    Unless that is plain from its syntax, it is tried on parts of the training rows, among them the
    extremes, which a function that ranks, clips or rescales treats differently when they stand alone.
    """
    if expression.text in scope.foreign:
        return False
    if uses.surely_row_wise or expression.text not in scope.values:
        return True
    expected, count = _cells(scope.values[expression.text]), len(scope.rows)

    def agrees(positions: Any) -> bool:
        try:
            found = _cells(scope.on(scope.rows[positions]).value(expression))
        except (BqregError, MissingRows):
            return False
        if found.shape != expected[positions].shape or found.dtype != expected.dtype:
            return False
        if found.dtype == object:
            return bool((found == expected[positions]).all())
        return np.allclose(found, expected[positions], rtol=1e-9, atol=1e-12 * np.abs(expected).max())

    extremes = [] if expected.dtype == object else [expected[:, 0].argmin(), expected[:, 0].argmax()]
    spread = np.unique(np.linspace(0, count - 1, 200).astype(int))
    if all(
        map(agrees, [spread[::-2], spread[:20], *([row] for row in {0, count // 2, count - 1, *extremes})])
    ):
        return True
    if not scope.whole and not agrees(np.arange(count)[::-1]):
        raise DataError(
            f"{expression.name} depends on the order of the rows, and some rows are dropped. Compute it as a "
            "column of the data first."
        )
    return False


def _cells(value: Value) -> Any:
    if isinstance(value, Basis):
        return value.values
    column: Column = value.column if isinstance(value, Factor) else value
    if column.kind in ("number", "bool"):
        return column.values.to_numpy(dtype=np.float64)[:, None]
    return column.values.to_numpy(dtype=object)[:, None]
