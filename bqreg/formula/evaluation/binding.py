"""Which columns and objects a formula uses, which rows are complete, and what can be replayed."""

import ast
import copy
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bqreg.design import Ints
from bqreg.errors import BqregError, DataError, FormulaError, suggest
from bqreg.formula.data.tables import Table, tidy
from bqreg.formula.evaluation import names
from bqreg.formula.evaluation.evaluator import MissingRows
from bqreg.formula.evaluation.factors import as_cells
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.parsing.expansion import SPECIAL_TERMS, special_responses
from bqreg.formula.parsing.expressions import Expression, called, dotted, method
from bqreg.formula.parsing.source import error_at

T = TypeVar("T")

_NAME = re.compile(r"\b\w+\b(?!\s*=[^=])")  # but not a keyword, such as df in bs(x, df=6)
_PLAIN_NODES = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.keyword)
_SYMBOLS = (ast.operator, ast.unaryop, ast.cmpop, ast.expr_context)


@dataclass
class Uses:
    """The `columns` that an expression reads, and those `required`, whose missing values drop a row."""

    columns: list[str] = field(default_factory=list)
    required: list[str] = field(default_factory=list)
    surely_row_wise: bool = True


def bind(formula: str, expression: Expression, table: Table, context: Mapping[str, Any], limit: bool) -> Uses:
    """Resolve the names of an expression, which may be a constant if it is a `limit`.

    A caller's vector with one value per row joins the table.
    """
    uses = Uses()
    calls = [node for node in ast.walk(expression.tree) if isinstance(node, ast.Call)]
    flags = names.FLAGS.keys() & {dotted(keyword.value) for call in calls for keyword in call.keywords}
    for role, item in names.replayed(expression.tree, table, context):
        if role == "node":
            uses.surely_row_wise &= _is_row_wise(item, context)
        elif role == "function":
            _check_function(formula, expression, item, table, context)
        elif role == "column" or _adopt(table, item, context):
            uses.columns.append(item)
        elif (expression.name == item and not limit and not _has_rows(context.get(item), len(table), 2)) or (
            item not in context and item not in names.KNOWN | flags
        ):
            raise _unknown(formula, expression, item, table, context)
    handled = {dotted(node) for call in calls if names.handles_missing(call) for node in ast.walk(call)}
    shifted = {call for call in calls if method(call) in names.SEQUENTIAL}
    read_in_same_row = names.replayed(expression.tree, table, context, shifted)
    uses.required = [name for role, name in read_in_same_row if role == "column" and name not in handled]
    return uses


def _check_function(formula: str, expression: Expression, name: str, table: Table, context: Any) -> None:
    if name in names.KNOWN or names.is_callers_function(name, context):
        return
    if name in (*SPECIAL_TERMS, *special_responses()):
        place = (
            "the whole left side" if name in special_responses() else "a term of its own on the right side"
        )
        raise _error(formula, expression, name, f"{name}() must be {place}.")
    if name in names.INSTEAD:
        hint = names.advice(name, ())
    elif name in table:
        hint = " It is a column: is an operator missing?"
    elif callable(vars(np).get(name)):
        hint = f" Did you mean 'np.{name}'?"
    else:
        functions = [*names.KNOWN.difference(names.CONSTANTS), *SPECIAL_TERMS, *special_responses()]
        hint = suggest(name, [*functions, *(other for other in context if callable(context[other]))])
    raise _error(formula, expression, name, f"The function {name!r} is not defined.{hint}")


def _has_rows(value: Any, rows: int, dimensions: int) -> bool:
    shape = (len(value),) if isinstance(value, list | tuple | range) else getattr(value, "shape", ())
    return isinstance(shape, tuple) and len(shape) == dimensions and shape[0] == rows


def _adopt(table: Table, name: str, context: Mapping[str, Any]) -> bool:
    """Add the caller's vector `name` to the table if it has a value for each row. Say if it is a column."""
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
    if name in names.FLAGS:
        message += " For a constant, write TRUE or FALSE."
    if isinstance(context.get(name), np.ndarray | pd.Series | list):
        message += f" The variable of that name does not have one value for each of the {len(table):,} rows."
    return _error(formula, expression, name, message)


def capture(scope: Scope, expressions: Iterable[Expression]) -> dict[str, Any]:
    """Keep the caller's objects that new rows need, copying containers against later changes."""
    context, kept = scope.context, {}
    for expression in expressions:
        for role, name in names.still_evaluated(expression, scope.columns, context, scope.memory):
            is_callers_function = role == "function" and names.is_callers_function(name, context)
            if is_callers_function or (role == "value" and name in context):
                is_container = isinstance(context[name], np.ndarray | pd.Series | list | dict | set)
                kept[name] = copy.copy(context[name]) if is_container else context[name]
    return kept


def named_in(texts: Iterable[Any], table: Table, context: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's objects that some texts name, for a model that is built later or elsewhere.

    A variable that merely shares its name with a column is not needed, and may not pickle.
    """
    words = (word for text in texts if isinstance(text, str) for word in _NAME.findall(tidy(text)))
    return {w: context[w] for w in words if w in context and (w not in table.tidied or callable(context[w]))}


def incomplete(table: Table, columns: Iterable[str]) -> dict[str, Any]:
    """Flag the missing rows of those columns that have any."""
    flags = {name: np.asarray(pd.isna(table[name].values.array)) for name in dict.fromkeys(columns)}
    return {name: missing for name, missing in flags.items() if missing.any()}


def on_complete_rows(table: Table, missing_flags: dict[str, Any], attempt: Callable[[Ints], T]) -> T:
    """Call `attempt` on the rows that no column's `missing_flags` mark.

    If an expression turns out to be missing in more rows, those are flagged too, and `attempt` is repeated.
    """
    while True:
        rows = (
            np.flatnonzero(~np.any(list(missing_flags.values()), axis=0))
            if missing_flags
            else np.arange(len(table))
        )
        try:
            return attempt(rows.astype(np.int64, copy=False))
        except MissingRows as found:
            missing_flags.setdefault(found.name, np.zeros(len(table), dtype=bool))[found.rows] = True


def columns_of(uses: Mapping[str, Uses], expressions: Iterable[Expression]) -> list[str]:
    """The columns that some expressions read."""
    return list(dict.fromkeys(name for expression in expressions for name in uses[expression.text].columns))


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
    if expression.text in scope.not_replayable:
        return False
    if uses.surely_row_wise:
        return True

    def cells(among: Scope) -> Any:
        is_limit = expression.text not in scope.values
        return among.limit(expression)[:, None] if is_limit else as_cells(among.value(expression))

    expected, count = cells(scope), len(scope.rows)
    size = 0 if expected.dtype == object else np.abs(expected[np.isfinite(expected)]).max(initial=0)

    def agrees(positions: Any) -> bool:
        try:
            found = cells(scope.on(scope.rows[positions]))
        except (BqregError, MissingRows):
            return False
        if found.shape != expected[positions].shape or found.dtype != expected.dtype:
            return False
        if found.dtype == object:
            return bool((found == expected[positions]).all())
        return np.allclose(found, expected[positions], rtol=1e-9, atol=1e-12 * size)

    extremes = [] if expected.dtype == object else [expected[:, 0].argmin(), expected[:, 0].argmax()]
    spread = np.unique(np.linspace(0, count - 1, 200).astype(int))
    single_rows = [[row] for row in {0, count // 2, count - 1, *extremes}]
    if all(map(agrees, [spread[::-2], spread[:20], *single_rows])):
        return True
    if not scope.whole and not agrees(np.arange(count)[::-1]):
        raise DataError(
            f"{expression.name} depends on the order of the rows, and some rows are dropped. Compute it as a "
            "column of the data first."
        )
    return False
