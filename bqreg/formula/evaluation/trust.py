"""What a stored formula may run: known transforms, and whatever the caller hands over."""

import ast
import importlib
from collections.abc import Container, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from bqreg.errors import StorageError
from bqreg.formula import state
from bqreg.formula.evaluation import names
from bqreg.formula.evaluation.evaluator import SEQUENTIAL
from bqreg.formula.parsing.expressions import Expression

_NUMPY = {
    *(name for name, value in vars(np).items() if isinstance(value, np.ufunc)),
    *("pi", "e", "inf", "nan", "where", "clip", "round", "around", "digitize", "interp", "isin"),
    *("nan_to_num", "select", "sinc", "array", "asarray", "column_stack", "mean", "median", "std", "var"),
    *("min", "max", "sum", "ptp", "quantile", "percentile", "float64"),
}
_METHODS = {
    *("abs", "astype", "between", "clip", "fillna", "isin", "isna", "isnull", "notna", "notnull", "map"),
    *("mask", "replace", "round", "where", "eq", "ne", "lt", "le", "gt", "ge", "values", "to_numpy"),
    *("dt", "year", "quarter", "month", "day", "hour", "minute", "second", "dayofweek", "day_of_week"),
    *("weekday", "dayofyear", "day_of_year", "days", "total_seconds", "day_name", "month_name", "str"),
    *("lower", "upper", "strip", "len", "startswith", "endswith", "contains", "slice", "cat", "codes"),
}
_SYNTAX = (
    *(
        ast.Constant,
        ast.Call,
        ast.keyword,
        ast.Attribute,
        ast.Subscript,
        ast.Slice,
        ast.List,
        ast.Tuple,
        ast.Dict,
    ),
    *(
        ast.BinOp,
        ast.UnaryOp,
        ast.Compare,
        ast.Load,
        ast.Add,
        ast.Sub,
        ast.Mult,
        ast.Div,
        ast.FloorDiv,
        ast.Mod,
    ),
    *(ast.Pow, ast.USub, ast.UAdd, ast.BitAnd, ast.BitOr, ast.Invert),
    *(ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)
_ADVICE = "Pass it to load() in functions={...}, or pass trusted=True if you trust the file."


class Context(dict[str, Any]):
    """The caller's objects that a formula uses. Modules pickle by name."""

    def __reduce__(self) -> tuple[Any, ...]:
        modules = {name: value.__name__ for name, value in self.items() if isinstance(value, ModuleType)}
        return _unpickle_context, ({n: value for n, value in self.items() if n not in modules}, modules)


def _unpickle_context(objects: dict[str, Any], modules: dict[str, str]) -> Context:
    return Context(objects, **{name: importlib.import_module(module) for name, module in modules.items()})


def encode_context(context: Mapping[str, Any]) -> dict[str, Any]:
    """Return the caller's plain values, and only the names of functions and other objects."""
    stored: dict[str, Any] = {}
    for name, value in context.items():
        try:
            stored[name] = {"value": state.encode(value)}
        except StorageError:
            own = getattr(value, "__qualname__", None) or getattr(value, "__name__", "")
            if isinstance(value, ModuleType):
                stored[name] = {"module": value.__name__, "name": ""}
            elif own in _NUMPY and getattr(np, own) is value:
                stored[name] = {"module": "numpy", "name": own}
            else:
                stored[name] = {"module": str(getattr(value, "__module__", "")) if own else "", "name": own}
    return stored


def decode_context(stored: Mapping[str, Any], functions: Mapping[str, Any] | None, trusted: bool) -> Context:
    """Undo `encode_context`, taking what is not stored from `functions`, or by import if `trusted`."""
    if functions is not None and not isinstance(functions, Mapping):
        raise StorageError(f"functions must be a dict from name to function, not {functions!r}.")
    context = Context()
    for name, entry in stored.items():
        if "value" in entry:
            context[name] = state.decode(entry["value"])
        elif functions and name in functions:
            context[name] = functions[name]
        elif entry["module"] == "numpy" and (not entry["name"] or entry["name"] in _NUMPY):
            context[name] = getattr(np, entry["name"]) if entry["name"] else np
        elif trusted:
            context[name] = _find(name, entry["module"], entry["name"])
        else:
            raise StorageError(f"The stored formula uses {name!r}, which is not a known transform. {_ADVICE}")
    return context


def _find(name: str, module: str, path: str) -> Any:
    try:
        found: Any = importlib.import_module(module)
        for part in filter(None, path.split(".")):
            found = getattr(found, part)
    except (ImportError, AttributeError, ValueError):
        visible = names.caller_context()
        if name not in visible:
            raise StorageError(
                f"The stored formula uses {name!r}, which is not defined here and cannot be imported. "
                f"Pass it to load() as functions={{{name!r}: ...}}."
            ) from None
        return visible[name]
    return found


def check(
    expression: Expression,
    columns: Container[str],
    context: Context,
    memory: Container[str],
    functions: Mapping[str, Any],
) -> None:
    """Refuse an expression whose replay could go beyond its `columns`, known transforms and `functions`."""

    def refuse(what: str) -> StorageError:
        return StorageError(
            f"The stored formula uses {what} in {expression.name}, which is not a known transform. "
            "Pass trusted=True to load() if you trust the file."
        )

    for role, item in names.live(expression, columns, context, memory):
        if role in ("function", "value") and item not in context and item not in names.KNOWN:
            raise refuse(repr(item))
        if role == "function" and item in SEQUENTIAL and item not in context:
            raise refuse(repr(item))
        if role != "node":
            continue
        # This syntax is all that the interpreter evaluates itself, so none of it reaches Python's eval.
        if not isinstance(item, _SYNTAX) or (isinstance(item, ast.Compare) and len(item.ops) > 1):
            raise refuse(f"Python's {type(item).__name__} syntax")
        if (isinstance(item, ast.keyword) and not item.arg) or (
            isinstance(item, ast.Dict) and not all(item.keys)
        ):
            raise refuse("unpacking")
        if isinstance(item, ast.Call) and not isinstance(item.func, ast.Name | ast.Attribute):
            raise refuse("a computed function")
        if isinstance(item, ast.Attribute):
            owner = (
                item.value.id if isinstance(item.value, ast.Name) and item.value.id not in columns else None
            )
            if owner is not None and context.get(owner, names.BUILT_IN.get(owner)) is np:
                allowed = item.attr in _NUMPY
            else:
                is_given = owner in functions and context.get(str(owner)) is functions[str(owner)]
                allowed = item.attr in _METHODS or (is_given and not item.attr.startswith("_"))
            if not allowed:
                raise refuse(repr(item.attr))
