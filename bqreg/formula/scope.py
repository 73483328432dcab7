"""Expressions evaluated on chosen rows of a table, either learning from them or replaying what was learnt."""

import ast
import numbers
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bqreg.design import Floats, Ints
from bqreg.errors import BqregError, DataError, FormulaError, suggest
from bqreg.formula import names, text
from bqreg.formula.columns import Column, categorise, normalise, to_numbers
from bqreg.formula.expressions import Expression, called, dotted, method, spell
from bqreg.formula.tables import Table
from bqreg.formula.transforms import LEARNERS, Basis, Sample, repeats

T = TypeVar("T")

# These read neighbouring rows, so they see the whole table, as it was before any row was dropped.
SEQUENTIAL = frozenset(["lag", "shift", "diff", "pct_change", "cumsum", "cumprod", "cumcount"])

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


class MissingRows(Exception):  # noqa: N818
    """The expression `name` turned out to be missing at the table positions `rows`."""

    def __init__(self, name: str, rows: Ints) -> None:
        self.name, self.rows = name, rows


@dataclass(frozen=True, eq=False)
class Factor:
    """A column marked as categorical by `C()`, with the options given there."""

    column: Column
    contrasts: Any = None
    levels: Any = None


Value = Column | Factor | Basis


@dataclass(eq=False)
class Scope:
    """The sorted positions `rows` of a table, and all that an expression needs to be evaluated on them.

    While `learning`, whatever depends on the rows as a whole (knots, levels, `x.mean()`) goes into `memory`,
    counting each row `weights` times. Otherwise it comes from there. `foreign` collects the expressions that
    took rows from outside the table, and `notes` the warnings.
    """

    table: Table
    rows: Ints
    context: Mapping[str, Any]
    memory: dict[str, Any]
    learning: bool = False
    weights: Floats | None = None
    whole: bool = False
    notes: list[str] = field(default_factory=list)
    foreign: set[str] = field(default_factory=set)
    unseen: list[Ints] | None = None
    values: dict[str, Value] = field(default_factory=dict)

    def on(self, rows: Ints, learning: bool = False) -> "Scope":
        """A scope on other rows, which replays what this one has learnt unless it is `learning` afresh."""
        return Scope(self.table, rows, self.context, {} if learning else self.memory, learning)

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
        if isinstance(expression.tree, ast.Name) and expression.name in self.table:
            return self.column(expression.name)
        if expression.text not in self.values:
            self.values[expression.text] = _Evaluation(self, expression).rows()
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
        evaluation = _Evaluation(self, expression, in_option=True)
        return evaluation.guarded(lambda: evaluation.visit(expression.tree))

    def limit(self, expression: Expression) -> Floats:
        """Evaluate a bound, which may be one number for all rows and may be infinite."""
        evaluation = _Evaluation(self, expression)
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


@dataclass(eq=False)
class _Evaluation:
    """One pass over the tree of an expression. `read` lists the columns met so far."""

    scope: Scope
    expression: Expression
    in_option: bool = False
    read: list[str] = field(default_factory=list)

    def guarded(self, action: Callable[[], T]) -> T:
        try:
            with np.errstate(all="ignore"):
                return action()
        except MissingRows:
            raise
        except Exception as error:  # The caller's functions may raise anything.
            if isinstance(error, BqregError) and type(error) is not BqregError:
                raise
            self.refuse_numbers_as_text(self.read)
            hint = ""
            if "truth value" in str(error):
                hint = " Combine conditions with & and |, as in (a > 0) & (b > 0), and use pmin or pmax."
            reason = str(error).rstrip(".") or type(error).__name__
            raise FormulaError(f"Cannot evaluate {self.expression.name}: {reason}.{hint}") from error

    def refuse_numbers_as_text(self, columns: list[str]) -> None:
        for name in columns:
            if self.scope.table[name].kind == "text":
                codes, labels = categorise(self.scope.table[name])
                if text.looks_numeric(labels, codes):
                    raise text.not_numeric(labels, name) from None

    def rows(self) -> Value:
        value = self.guarded(lambda: self.shaped(self.visit(self.expression.tree)))
        name, column = self.expression.name, value.column if isinstance(value, Factor) else value
        if isinstance(column, Basis):
            self.scope.require_finite(column.values, name)
        elif column.kind == "number" and not isinstance(value, Factor):
            self.scope.require_finite(to_numbers(column, name), name)
        else:
            self.require_present(column.values)
        return value

    def require_present(self, values: Any) -> None:
        missing = np.asarray(pd.isna(values))
        if missing.any():
            missing = missing.reshape(len(missing), -1).any(axis=1)
            raise MissingRows(self.expression.name, self.scope.rows[missing])

    def shaped(self, value: Any) -> Value:
        name = self.expression.name
        if isinstance(value, Basis | Factor):
            return value
        if isinstance(value, dict):
            value = pd.DataFrame(value)
        shape = np.shape(value)
        if len(shape) not in (1, 2) or shape[0] != len(self.scope.rows) or 0 in shape[1:]:
            found = f"has the shape {shape}" if shape else f"is a single {type(value).__name__}"
            raise FormulaError(f"{name} must give one value for each row of the data, but {found}.")
        if len(shape) == 1:
            return normalise(value, name)
        matrix = np.asarray(value, dtype=np.float64)
        if isinstance(value, pd.DataFrame):
            return Basis(matrix, tuple(map(str, value.columns)))
        return Basis.numbered(matrix, 0)

    def visit(self, node: ast.expr) -> Any:
        """Evaluate a node, keeping summaries of the training rows and setting outside vectors to size."""
        scope, name = self.scope, dotted(node)
        if name and name in scope.table and not (self.in_option and self.is_setting(name)):
            self.read.append(name)
            return _as_series(scope.column(name))
        key = f"{self.expression.text} @ {node.col_offset}:{node.end_col_offset}"
        if key in scope.memory and not names.learns(node, scope.context):
            return scope.memory[key]
        before = len(self.read)
        value = self.sequential(node) if method(node) in SEQUENTIAL else self.compute(node, key)
        if not scope.learning or self.in_option:
            return value
        length = len(value) if isinstance(value, np.ndarray | pd.Series) and value.ndim else None
        if len(self.read) == before:
            if length == len(scope.table):
                scope.foreign.add(self.expression.text)
                value = scope.table.aligned(value)
                is_series = isinstance(value, pd.Series)
                value = value.iloc[scope.rows].reset_index(drop=True) if is_series else value[scope.rows]
                self.require_present(value)
        elif isinstance(node, ast.Call | ast.Subscript | ast.Attribute) and _is_summary(
            value, len(scope.rows)
        ):
            again = repeats(scope.weights)
            if again is not None:
                value = _Evaluation(scope.on(scope.rows[again], learning=True), self.expression).visit(node)
            scope.memory[key] = value
        return value

    def is_setting(self, name: str) -> bool:
        value = self.scope.context.get(name)
        is_vector = isinstance(value, np.ndarray | pd.Series) and value.shape[:1] == (len(self.scope.table),)
        return value is not None and not is_vector

    def sequential(self, node: ast.expr) -> Any:
        if not self.scope.learning:
            raise FormulaError(f"{self.expression.name} reads neighbouring rows, so it cannot be replayed.")
        everything = self.scope.on(np.arange(len(self.scope.table)), learning=True)
        value = _Evaluation(everything, self.expression, read=self.read).compute(node, "")
        if np.shape(value) != (len(self.scope.table),) or self.in_option:
            return value
        self.scope.foreign.add(self.expression.text)
        value = pd.Series(value).iloc[self.scope.rows].reset_index(drop=True)
        self.require_present(value)
        return value

    def compute(self, node: ast.expr, key: str) -> Any:
        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.Name):
            return self.lookup(node.id, node.id in self.scope.context)
        if isinstance(node, ast.Call):
            return self.learnt(node, key) if names.learns(node, self.scope.context) else self.call(node)
        if isinstance(node, ast.Attribute):
            return getattr(self.plain(node.value), node.attr)
        if isinstance(node, ast.Subscript):
            return self.plain(node.value)[self.plain(node.slice)]
        if isinstance(node, ast.Slice):
            return slice(*(part and self.plain(part) for part in (node.lower, node.upper, node.step)))
        if isinstance(node, ast.List | ast.Tuple):
            return (list if isinstance(node, ast.List) else tuple)(self.plain(item) for item in node.elts)
        if isinstance(node, ast.Dict) and all(node.keys):
            return {self.plain(k): self.plain(v) for k, v in zip(node.keys, node.values, strict=True) if k}
        if isinstance(node, ast.BinOp | ast.UnaryOp):
            operands = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
            if type(node.op) in _LOGIC:
                return _LOGIC[type(node.op)](*map(self.plain, operands))
            if type(node.op) in _ARITHMETIC:
                return self.arithmetic(node.op, operands)
        if isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in _LOGIC:
            return _LOGIC[type(node.ops[0])](self.plain(node.left), self.plain(node.comparators[0]))
        return self.python(node)

    def plain(self, node: ast.expr) -> Any:
        value = self.visit(node)
        if isinstance(value, Factor):
            return _as_series(value.column)
        return value.values if isinstance(value, Basis) else value

    def lookup(self, name: str, is_callers: bool) -> Any:
        if is_callers:
            return self.scope.context[name]
        if name not in names.KNOWN:
            hint = suggest(name, [*self.scope.table.positions, *self.scope.context])
            raise FormulaError(f"{self.expression.name} uses the unknown name {name!r}.{hint}")
        return names.built_in(name)

    def arithmetic(self, symbol: ast.AST, operands: list[ast.expr]) -> Any:
        values = [self.plain(operand) for operand in operands]
        self.refuse_numbers_as_text([name for name in map(dotted, operands) if name in self.read])
        # NumPy adds bools as "or", and Python's integers grow without bound under a power.
        values = [value.astype(float) if getattr(value, "dtype", "") == "bool" else value for value in values]
        if isinstance(symbol, ast.Pow) and all(isinstance(value, int) for value in values):
            power = float(values[0]) ** values[1]
            return int(power) if values[1] >= 0 and abs(power) < 2**53 else power
        return _ARITHMETIC[type(symbol)](*values)

    def call(self, node: ast.Call) -> Any:
        if any(isinstance(a, ast.Starred) for a in node.args) or not all(k.arg for k in node.keywords):
            return self.python(node)
        name = called(node)
        is_callers = names.is_callers_function(name, self.scope.context)
        function = self.lookup(name, is_callers) if name else self.visit(node.func)
        arguments = [self.plain(argument) for argument in node.args]
        return function(*arguments, **{str(k.arg): self.plain(k.value) for k in node.keywords})

    def learnt(self, node: ast.Call, key: str) -> Any:
        scope, name = self.scope, self.expression.part(node).name
        if not node.args:
            raise FormulaError(f"{name} needs a column as its first argument.")
        source, options = dotted(node.args[0]), replace(self, in_option=True, read=[])

        def settings(function: Callable[..., T], first: Any) -> T:
            keywords = {str(k.arg): options.plain(k.value) for k in node.keywords}
            return function(first, *map(options.plain, node.args[1:]), **keywords)

        if source and source in scope.table:
            self.read.append(source)
            value: Value = scope.column(source)
        else:
            value = self.shaped(self.visit(node.args[0]))
        if called(node) in names.FACTORS:
            if isinstance(value, Basis):
                raise FormulaError(f"{name} needs one column.")
            column = value.column if isinstance(value, Factor) else value
            mark = _factor if called(node) == "factor" else Factor
            return settings(mark, column) if scope.learning else Factor(column)
        if isinstance(value, Factor):
            raise FormulaError(f"{name} needs numbers, not categories.")
        inner = source or spell(node.args[0])
        x = value.values if isinstance(value, Basis) else to_numbers(value, inner)
        scope.require_finite(x, inner)
        sample = Sample(name, x, scope.weights, scope.notes)
        return scope.remember(key, lambda: settings(LEARNERS[called(node)], sample))(sample)

    def python(self, node: ast.expr) -> Any:
        """Leave rarer syntax, such as lambdas and comprehensions, to Python."""
        namespace: dict[str, Any] = {}
        for role, name in names.replayed(node, self.scope.table, self.scope.context):
            if role == "function":
                namespace[name] = self.lookup(name, names.is_callers_function(name, self.scope.context))
            elif role != "node":
                namespace[name] = self.plain(ast.Name(name, col_offset=-1, end_col_offset=-1))
        return eval(compile(ast.Expression(node), "<formula>", "eval"), namespace)


def _factor(column: Column, levels: Any = None) -> Factor:
    return Factor(column, levels=levels)


def _as_series(column: Column) -> pd.Series:
    """A private copy for an expression to work on: floats that cannot overflow, true bools, plain text."""
    if column.kind == "number":
        return pd.Series(to_numbers(column, ""), copy=True)
    if column.kind == "bool":
        return column.values.astype("boolean" if column.values.hasnans else bool)  # type: ignore[call-overload]
    if column.kind == "category":
        return column.values.cat.as_ordered()
    return column.values.astype(object) if column.kind == "text" else column.values.copy()


def _is_summary(value: Any, rows: int) -> bool:
    if isinstance(value, np.ndarray):
        return value.shape[:1] != (rows,) and value.dtype.kind in "fiub"
    return isinstance(value, numbers.Real | str | np.bool_ | pd.Timestamp | pd.Timedelta)
