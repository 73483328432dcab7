"""An interpreter for the Python in a formula, which separates what is learnt from what is row by row."""

import ast
import copy
import functools
import numbers
import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bqreg.design import Ints
from bqreg.errors import BqregError, Caution, FormulaError, LimitError, StorageError
from bqreg.formula import formulaic_compat
from bqreg.formula.bases.transforms import Basis, Sample, repeats
from bqreg.formula.data import precision, text
from bqreg.formula.data.columns import Column, categorise, normalise, to_numbers
from bqreg.formula.evaluation import factors, integers, names
from bqreg.formula.evaluation.factors import Factor, Value
from bqreg.formula.evaluation.functions import ARITHMETIC, OPERATORS, Vector, ifelse, three_valued
from bqreg.formula.evaluation.rows import Rows
from bqreg.formula.parsing.expressions import Expression, called, dotted, method, spell

T = TypeVar("T")

_VECTORS = (np.ndarray, pd.Series, pd.DataFrame)
# Functions and methods that compare a column with their other arguments.
_COMPARING = {"%in%", "isin", "between", "eq", "ne", "lt", "le", "gt", "ge", "cut", "digitize", "map"}
_COMPARING |= {"equal", "not_equal", "less", "less_equal", "greater", "greater_equal"}
# These only pass values on, so they cannot overflow if they are given integers.
_COPYING = {"I", "astype", "fillna", "min", "max", "ifelse", "where", "mask", "replace"}


class MissingRows(Exception):
    """The expression `name` turned out to be missing at the table positions `rows`."""

    def __init__(self, name: str, rows: Ints) -> None:
        self.name, self.rows = name, rows


@dataclass(eq=False)
class Evaluation:
    """One pass over the tree of an expression. `read` lists the columns met so far.

    A `verbatim` pass, for options and for parts without columns, is plain Python that remembers nothing.
    Every call and operator goes through `apply`, and every attribute through `attribute`, where the scope's
    guard, if it has one, can refuse it.
    """

    scope: Rows
    expression: Expression
    verbatim: bool = False
    read: list[str] = field(default_factory=list)
    # In a verbatim pass the caller's variables hide columns of the same name, except for these columns.
    subjects: frozenset[str] = frozenset()
    subject_bits: int = 64  # the precision of the column whose options are being read

    @functools.cached_property
    def is_three_valued(self) -> bool:
        """Whether missing values may reach conditions, which must then be missing too."""
        return any(map(names.handles_missing_as_r, ast.walk(self.expression.tree)))

    @functools.cached_property
    def has_long_integers(self) -> bool:
        """Whether the expression reads a column of integers, such as identifiers, too long for floats."""
        used = names.replayed(self.expression.tree, self.scope.columns, self.scope.context)
        columns = (name for role, name in used if role == "column")
        read = (name for name in columns if not (self.verbatim and self.is_setting(name)))
        return any(map(self.scope.has_long_integers, read))

    def bits(self, *nodes: ast.expr) -> int:
        """The lowest precision among those of the nodes that are columns which have been read."""
        return min((self.scope.bits(name) for name in map(dotted, nodes) if name in self.read), default=64)

    def comparable(self, values: list[Any], nodes: list[ast.expr], bits: int) -> list[Any]:
        """Round numbers to the precision of the column that they are compared with, as pandas does."""
        if bits == 64:
            return values
        is_among_columns = sum(isinstance(value, pd.Series) for value in values) > 1

        def rounded(value: Any, node: ast.expr) -> Any:
            if not (is_among_columns and isinstance(value, pd.Series) and self.columns_in(node)):
                return precision.at_precision(value, bits)
            # Another column keeps its precision, unless it was itself cast from a narrower float.
            is_float = value.dtype == np.float64
            return pd.Series(precision.unwidened(value.to_numpy(), bits), value.index) if is_float else value

        return [rounded(value, node) for value, node in zip(values, nodes, strict=True)]

    def guarded(self, action: Callable[[], T]) -> T:
        """Run `action`, and turn any error into one that names the expression."""
        try:
            with np.errstate(all="ignore"):
                return action()
        except MissingRows:
            raise
        except MemoryError:
            raise LimitError(f"{self.expression.name} needs more memory than this process may use.") from None
        except Exception as error:  # The caller's functions may raise anything.
            if isinstance(error, StorageError):
                raise StorageError(f"In {self.expression.name[:200]}, {error}") from None
            if isinstance(error, BqregError) and type(error) is not BqregError:
                raise
            self.refuse_numbers_as_text(self.read)
            hint = ""
            if "truth value" in str(error):
                hint = " Combine conditions with & and |, as in a > 0 & b > 0, and use pmin or pmax."
            reason = str(error).rstrip(".") or type(error).__name__
            raise FormulaError(f"Cannot evaluate {self.expression.name}: {reason}.{hint}") from error

    def refuse_numbers_as_text(self, columns: list[str]) -> None:
        for name in columns:
            if self.scope.table[name].kind == "text":
                codes, labels = categorise(self.scope.table[name])
                if text.looks_numeric(labels, codes):
                    raise text.not_numeric(labels, name) from None

    def rows(self) -> Value:
        value = self.guarded(lambda: self.shaped(self.visit(self.expression.tree, exact=True)))
        name, column = self.expression.name, value.column if isinstance(value, Factor) else value
        if isinstance(column, Basis):
            self.scope.require_finite(column.values, name)
        elif column.kind == "number" and not isinstance(value, Factor) and self.expression.function != "cut":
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
        """Convert a result to a column, factor or basis, which must have a value for each row."""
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
            if self.is_three_valued:
                lacks_value = np.any([self.scope.column(read).values.isna() for read in self.read], axis=0)
                self.require_present(np.where(lacks_value & pd.isna(value), np.nan, 0))
            return normalise(value, name)
        matrix = np.asarray(value, dtype=np.float64)
        if isinstance(value, pd.DataFrame):
            return Basis(matrix, tuple(map(str, value.columns)))
        return Basis.numbered(matrix, 0)

    def visit(self, node: ast.expr, exact: bool = False) -> Any:
        """Evaluate a node. Long integers become floats, which cannot overflow, unless wanted `exact`."""
        value = self.recall_or_compute(node)
        if not exact and self.has_long_integers and method(node) != "astype":
            value = integers.as_floats(value)
        if self.scope.guard and not isinstance(value, Factor | Basis):
            self.scope.guard.hold(value, is_column=dotted(node) in self.scope.columns)
        return value

    def recall_or_compute(self, node: ast.expr) -> Any:
        """Evaluate a node. A summary such as `x.mean()` keeps the value that it had on the training rows."""
        scope, name = self.scope, dotted(node)
        if name and name in scope.columns and not (self.verbatim and self.is_setting(name)):
            self.read.append(name)
            column = scope.column(name)
            is_long = self.has_long_integers and scope.has_long_integers(name)
            return integers.as_series(column.values) if is_long else _as_series(column)
        key = self.expression.key(node)
        if (
            key in scope.memory
            and isinstance(node, names.SUMMARIES)
            and not names.learns(node, scope.context)
        ):
            return scope.memory[key]
        if method(node) in names.SEQUENTIAL and not self.verbatim:
            return self.sequential(node)
        if not scope.learning or self.verbatim or isinstance(node, ast.Constant):
            return self.compute(node, key)
        reads_no_column = not any(
            role == "column" or (role == "node" and names.learns(item, scope.context))
            for role, item in names.replayed(node, scope.columns, scope.context)
        )
        value = replace(self, verbatim=reads_no_column).compute(node, key)
        if reads_no_column and isinstance(value, _VECTORS) and value.shape[:1] == (len(scope.table),):
            return self.take_rows(scope.table.aligned(value))
        if isinstance(node, names.SUMMARIES) and _is_summary(value, len(scope.rows)):
            repeated_rows = None if reads_no_column else repeats(scope.weights)
            if repeated_rows is not None:
                value = Evaluation(scope.on(scope.rows[repeated_rows], learning=True), self.expression).visit(
                    node
                )
            scope.memory[key] = copy.copy(value)
        return value

    def is_setting(self, name: str) -> bool:
        """Whether the caller has a variable of this name that hides the column in a verbatim pass."""
        value = self.scope.context.get(name)
        is_vector = isinstance(value, _VECTORS) and value.shape[:1] == (len(self.scope.table),)
        return value is not None and not is_vector and name not in self.subjects

    def sequential(self, node: ast.expr) -> Any:
        """Evaluate a call that reads neighbouring rows, such as `lag(x)`, on the whole table."""
        if not self.scope.learning:
            raise FormulaError(
                f"{self.expression.name} reads neighbouring rows, so it cannot be evaluated on new ones."
            )
        everything = self.scope.on(np.arange(len(self.scope.table)), learning=True)
        assert isinstance(node, ast.Call)
        subjects = self.columns_in(node.func) or self.columns_in(*node.args[:1])
        value = Evaluation(everything, self.expression, True, self.read, subjects).compute(node, "")
        return self.take_rows(value) if np.shape(value)[:1] == (len(everything.rows),) else value

    def columns_in(self, *nodes: ast.expr) -> frozenset[str]:
        spelt = (dotted(inner) for node in nodes for inner in ast.walk(node))
        return frozenset(name for name in spelt if name and name in self.scope.columns)

    def take_rows(self, value: Any) -> Any:
        """Select the scope's rows of a value that covers the whole table, and so cannot be replayed."""
        self.scope.not_replayable.add(self.expression.text)
        is_pandas = isinstance(value, pd.Series | pd.DataFrame)
        value = value.iloc[self.scope.rows].reset_index(drop=True) if is_pandas else value[self.scope.rows]
        if not any(map(names.handles_missing, ast.walk(self.expression.tree))):
            self.require_present(value)
        return value

    def compute(self, node: ast.expr, key: str) -> Any:
        if isinstance(node, ast.Constant):  # A guard refuses integers too long for NumPy.
            value: Any = node.value
            return float(value) if self.scope.guard and type(value) is int and value >= 2**63 else value
        if isinstance(node, ast.Name):
            return self.lookup(node.id, node.id in self.scope.context)
        if isinstance(node, ast.Call):
            return self.learnt(node, key) if names.learns(node, self.scope.context) else self.call(node, key)
        if isinstance(node, ast.Attribute):
            return self.attribute(self.plain(node.value, node.attr in _COMPARING | _COPYING), node.attr)
        if isinstance(node, ast.Subscript):
            return self.subscript(node)
        if isinstance(node, ast.Slice):
            return slice(*(part and self.plain(part) for part in (node.lower, node.upper, node.step)))
        if isinstance(node, ast.List | ast.Tuple):
            return (list if isinstance(node, ast.List) else tuple)(self.plain(item) for item in node.elts)
        if isinstance(node, ast.Dict) and all(node.keys):
            return {self.plain(k): self.plain(v) for k, v in zip(node.keys, node.values, strict=True) if k}
        if isinstance(node, ast.BinOp | ast.UnaryOp) and type(node.op) in OPERATORS:
            return self.operate(
                node.op, [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
            )
        if isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in OPERATORS:
            return self.operate(node.ops[0], [node.left, node.comparators[0]])
        return self.python(node)

    def apply(self, function: Any, *arguments: Any, **keywords: Any) -> Any:
        if isinstance(function, np.ufunc) and len(arguments) > function.nin:
            # NumPy would take the next argument as the place for its answer.
            if not self.scope.is_format_1:
                raise BqregError(
                    f"{function.__name__} takes {function.nin} argument{'s' * (function.nin > 1)}"
                )
            found = f"The release that fitted {self.expression.name} ignored its last argument."
            self.scope.notes.append(
                Caution("specification", f"{found} So do these predictions: fit it again.")
            )
            arguments = arguments[: function.nin]
        guard = self.scope.guard
        return guard.call(function, arguments, keywords) if guard else function(*arguments, **keywords)

    def attribute(self, owner: Any, name: str) -> Any:
        return self.scope.guard.attribute(owner, name) if self.scope.guard else getattr(owner, name)

    def subscript(self, node: ast.Subscript) -> Any:
        owner, position = self.plain(node.value), self.plain(node.slice)
        if isinstance(owner, pd.Series | Vector) and type(position) is int and position > 0:
            found = f"In {self.expression.name}, [{position}] counts from 0, and not from 1 as in R."
            self.scope.notes.append(Caution("specification", f"{found} To confirm, write .iloc[{position}]."))
        return self.apply(operator.getitem, owner, position)

    def plain(self, node: ast.expr, exact: bool = False) -> Any:
        """Evaluate a node to an ordinary Series or array, in place of a factor or a basis."""
        value = self.visit(node, exact)
        if isinstance(value, Factor):
            return _as_series(value.column)
        return value.values if isinstance(value, Basis) else value

    def lookup(self, name: str, is_callers: bool) -> Any:
        if is_callers:
            return self.scope.context[name]
        if self.scope.is_format_1 and name in names.FORMAT_1:
            return names.FORMAT_1[name]
        if name in names.KNOWN or name in names.FLAGS:
            return names.FLAGS[name] if name in names.FLAGS else names.built_in(name)
        if self.scope.guard:
            raise self.scope.guard.refusal(repr(name))
        hint = names.advice(name, [*self.scope.table.positions, *self.scope.context])
        raise FormulaError(f"{self.expression.name} uses the unknown name {name!r}.{hint}")

    def operate(self, symbol: ast.AST, operands: list[ast.expr]) -> Any:
        is_comparison = isinstance(symbol, ast.cmpop)
        values = [self.plain(node, is_comparison or type(symbol) in integers.EXACT) for node in operands]
        values = [np.array(value) if isinstance(value, Vector) else value for value in values]
        if is_comparison:
            values = self.comparable(values, operands, self.bits(*operands))
        elif self.has_long_integers:
            if (whole := integers.calculate(type(symbol), values)) is not None:
                return whole
            values = list(map(integers.as_floats, values))
        if self.is_three_valued and isinstance(symbol, ast.BitAnd | ast.BitOr):
            values = [three_valued(value, value) for value in values]
        if type(symbol) not in ARITHMETIC:
            found = self.apply(OPERATORS[type(symbol)], *values)
            return three_valued(found, *values) if self.is_three_valued and is_comparison else found
        self.refuse_numbers_as_text([name for name in map(dotted, operands) if name in self.read])
        # NumPy adds bools as "or", and Python's integers grow without bound under a power.
        values = [v.astype(float) if getattr(v, "dtype", "") in ("bool", "boolean") else v for v in values]
        if isinstance(symbol, ast.Pow) and all(isinstance(value, int) for value in values):
            power = float(values[0]) ** values[1]
            return int(power) if values[1] >= 0 and abs(power) < 2**53 else power
        return self.apply(ARITHMETIC[type(symbol)], *values)

    def call(self, node: ast.Call, key: str) -> Any:
        if any(isinstance(a, ast.Starred) for a in node.args) or not all(k.arg for k in node.keywords):
            return self.python(node)
        name = called(node)
        is_callers = names.is_callers_function(name, self.scope.context)
        function = self.lookup(name, is_callers) if name else self.visit(node.func)
        if function is factors.interaction:
            arguments: list[Any] = list(map(self.column, node.args))
        else:
            exact = not is_callers and method(node) in _COMPARING | _COPYING
            arguments = [self.plain(argument, exact) for argument in node.args]
        keywords = {str(k.arg): self.plain(k.value) for k in node.keywords}
        if not is_callers and (bits := self.compared_bits(node)) < 64:
            nodes = [*node.args, *(keyword.value for keyword in node.keywords)]
            given = self.comparable([*arguments, *keywords.values()], nodes, bits)
            arguments, keywords = given[: len(arguments)], dict(zip(keywords, given[len(arguments) :]))
        if self.is_three_valued and arguments and (name == "!" or function is ifelse):
            arguments[0] = three_valued(arguments[0], arguments[0])
        if not formulaic_compat.is_stateful(function) or self.verbatim:
            return self.apply(function, *arguments, **keywords)
        state = self.scope.remember(f"state of {key}", lambda: self.learn_state(node, key))
        if not self.scope.learning or repeats(self.scope.weights) is not None:
            state = copy.deepcopy(state)
        value = self.apply(function, *arguments, _state=state, **keywords)
        plain = getattr(value, "__wrapped__", value)
        return factors.as_factor(self.shaped(plain)) if formulaic_compat.is_categorical(value) else plain

    def compared_bits(self, node: ast.Call) -> int:
        """The precision of the column with which a call compares its arguments; 64 for other calls."""
        if method(node) in ("Treatment", "treatment", "SAS"):
            return self.subject_bits
        owners = [node.func.value] if isinstance(node.func, ast.Attribute) else []
        return self.bits(*owners, *node.args) if method(node) in _COMPARING else 64

    def learn_state(self, node: ast.Call, key: str) -> dict[str, Any]:
        """The state of a formulaic transform: empty until its first call, unless rows are to be repeated."""
        if (repeated_rows := repeats(self.scope.weights)) is None:
            return {}
        repeated = self.scope.on(self.scope.rows[repeated_rows], learning=True)
        Evaluation(repeated, self.expression).visit(node)
        return repeated.memory[f"state of {key}"]

    def column(self, node: ast.expr) -> Value:
        """Evaluate an argument that has a value in each row, keeping its kind."""
        if (name := dotted(node)) and name in self.scope.columns:
            self.read.append(name)
            return self.scope.column(name)
        return self.shaped(self.visit(node, exact=True))

    def learnt(self, node: ast.Call, key: str) -> Any:
        """Evaluate a call that learns from the training rows, such as `bs(x)` or `C(g)`."""
        scope, name, function = self.scope, self.expression.part(node).name, called(node)
        if not node.args:
            raise FormulaError(f"{name} needs a column as its first argument.")
        value, inner = self.column(node.args[0]), dotted(node.args[0]) or spell(node.args[0])
        bits = self.bits(node.args[0])

        def with_options(learn: Callable[..., T], first: Any) -> T:
            options = replace(self, verbatim=True, read=[], subject_bits=bits)
            keywords = {str(k.arg): options.plain(k.value) for k in node.keywords}
            arguments = list(map(options.plain, node.args[1:]))
            if function == "cut" and bits < 64:
                arguments, breaks = precision.at_precision([arguments, keywords.get("breaks")], bits)
                keywords |= {} if breaks is None else {"breaks": breaks}
            return learn(first, *arguments, **keywords)

        if function in factors.MARKS:
            marked = factors.as_factor(value)
            return with_options(factors.MARKS[function], marked) if scope.learning else marked
        if function in names.CONVERSIONS:
            x = factors.as_numeric(
                value, scope.remember(key, lambda: with_options(factors.learn_levels, value)), inner
            )
            return np.trunc(x) if function == "as.integer" else x
        if isinstance(value, Factor):
            raise FormulaError(f"{name} needs numbers, not categories.")
        x = value.values if isinstance(value, Basis) else to_numbers(value, inner)
        scope.require_finite(x, inner)
        x = precision.stored_as(x, bits) if function == "cut" and bits < 64 else x
        sample = Sample(name, x, scope.weights, scope.notes)
        transform = scope.remember(key, lambda: with_options(names.TRANSFORMS[function], sample))
        if scope.guard:
            scope.guard.reserve(8 * transform.cells * max(x.size, transform.cells))
        return transform(sample)

    def python(self, node: ast.expr) -> Any:
        """Leave rarer syntax, such as lambdas and comprehensions, to Python."""
        if self.scope.guard:
            raise self.scope.guard.refusal(f"Python's {type(node).__name__} syntax")
        namespace: dict[str, Any] = {}
        for role, name in names.replayed(node, self.scope.columns, self.scope.context):
            if role == "function":
                namespace[name] = self.lookup(name, names.is_callers_function(name, self.scope.context))
            elif role != "node":
                namespace[name] = self.plain(ast.Name(name, col_offset=-1, end_col_offset=-1))
        return eval(compile(ast.Expression(node), "<formula>", "eval"), namespace)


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
