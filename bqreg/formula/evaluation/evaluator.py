"""An interpreter for the Python in a formula, which separates what is learnt from what is row by row."""

import ast
import copy
import numbers
import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from bqreg.design import Ints
from bqreg.errors import BqregError, FormulaError, LimitError, suggest
from bqreg.formula.bases.transforms import LEARNERS, Basis, Sample, repeats
from bqreg.formula.data import text
from bqreg.formula.data.columns import Column, categorise, normalise, to_numbers
from bqreg.formula.evaluation import names
from bqreg.formula.parsing.expressions import Expression, called, dotted, method, spell

if TYPE_CHECKING:
    from bqreg.formula.evaluation.scope import Scope

T = TypeVar("T")

# These read neighbouring rows, so they see the whole table, as it was before any row was dropped.
SEQUENTIAL = frozenset(["lag", "shift", "diff", "pct_change", "cumsum", "cumprod", "cumcount"])
# An expression that applies one of these to a column deals with that column's missing values itself.
HANDLE_MISSING = frozenset(["fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"])

_VECTORS = (np.ndarray, pd.Series, pd.DataFrame)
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


class MissingRows(Exception):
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
class Evaluation:
    """One pass over the tree of an expression. `read` lists the columns met so far.

    A `verbatim` pass, for options and for parts without columns, is plain Python that remembers nothing.
    """

    scope: "Scope"
    expression: Expression
    verbatim: bool = False
    read: list[str] = field(default_factory=list)

    def guarded(self, action: Callable[[], T]) -> T:
        try:
            with np.errstate(all="ignore"):
                return action()
        except MissingRows:
            raise
        except MemoryError:
            raise LimitError(f"{self.expression.name} needs more memory than this process may use.") from None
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
        missing: Any = np.asarray(pd.isna(values))
        if missing.any():
            flags = missing.reshape(len(missing), -1).any(axis=1)
            raise MissingRows(self.expression.name, self.scope.rows[flags])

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
        """Evaluate a node. A summary of the training rows, such as `x.mean()`, keeps its value for good."""
        scope, name = self.scope, dotted(node)
        if name and name in scope.columns and not (self.verbatim and self.is_setting(name)):
            self.read.append(name)
            return _as_series(scope.column(name))
        key = self.expression.key(node)
        if key in scope.memory and not names.learns(node, scope.context):
            return scope.memory[key]
        if method(node) in SEQUENTIAL and not self.verbatim:
            return self.sequential(node)
        if not scope.learning or self.verbatim or isinstance(node, ast.Constant):
            return self.compute(node, key)
        outside = not any(
            role == "column" or (role == "node" and names.learns(item, scope.context))
            for role, item in names.replayed(node, scope.columns, scope.context)
        )
        value = replace(self, verbatim=outside).compute(node, key)
        if outside and isinstance(value, _VECTORS) and value.shape[:1] == (len(scope.table),):
            return self.take_rows(scope.table.aligned(value))
        if isinstance(node, names.SUMMARIES) and _is_summary(value, len(scope.rows)):
            again = None if outside else repeats(scope.weights)
            if again is not None:
                value = Evaluation(scope.on(scope.rows[again], learning=True), self.expression).visit(node)
            scope.memory[key] = copy.copy(value)
        return value

    def is_setting(self, name: str) -> bool:
        value = self.scope.context.get(name)
        is_vector = isinstance(value, _VECTORS) and value.shape[:1] == (len(self.scope.table),)
        return value is not None and not is_vector

    def sequential(self, node: ast.expr) -> Any:
        if not self.scope.learning:
            raise FormulaError(f"{self.expression.name} reads neighbouring rows, so it cannot be replayed.")
        everything = self.scope.on(np.arange(len(self.scope.table)), learning=True)
        value = Evaluation(everything, self.expression, True, self.read).compute(node, "")
        return self.take_rows(value) if np.shape(value)[:1] == (len(everything.rows),) else value

    def take_rows(self, value: Any) -> Any:
        """Cut down a value that has all rows of the table. New rows cannot reproduce it."""
        self.scope.foreign.add(self.expression.text)
        is_pandas = isinstance(value, pd.Series | pd.DataFrame)
        value = value.iloc[self.scope.rows].reset_index(drop=True) if is_pandas else value[self.scope.rows]
        if not any(method(node) in HANDLE_MISSING for node in ast.walk(self.expression.tree)):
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
        source, options = dotted(node.args[0]), replace(self, verbatim=True, read=[])

        def settings(function: Callable[..., T], first: Any) -> T:
            keywords = {str(k.arg): options.plain(k.value) for k in node.keywords}
            return function(first, *map(options.plain, node.args[1:]), **keywords)

        if source and source in scope.columns:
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
        for role, name in names.replayed(node, self.scope.columns, self.scope.context):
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
        return column.values.astype("boolean" if column.values.hasnans else bool)
    if column.kind == "category":
        return column.values.cat.as_ordered()
    return column.values.astype(object) if column.kind == "text" else column.values.copy()


def _is_summary(value: Any, rows: int) -> bool:
    if isinstance(value, np.ndarray):
        return value.shape[:1] != (rows,) and value.dtype.kind in "fiub"
    return isinstance(value, numbers.Real | str | np.bool_ | pd.Timestamp | pd.Timedelta)
