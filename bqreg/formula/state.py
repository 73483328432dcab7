"""Recipes and tables as JSON values and arrays, and the check that a stored formula runs only known code."""

import ast
import contextlib
import dataclasses
import datetime
import importlib
import math
from collections.abc import Collection, Iterator, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from bqreg import design
from bqreg.errors import BqregError, StorageError
from bqreg.formula import (
    bases,
    binding,
    columns,
    expansion,
    groups,
    layout,
    linear,
    names,
    smooths,
    transforms,
)
from bqreg.formula.columns import Column
from bqreg.formula.expressions import Expression, dotted

_CLASSES: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        *(design.Design, design.Grouped, design.Terms, design.Shared, design.LinearTerm, design.SmoothTerm),
        *(design.GroupTerm, design.IndexTerm, design.LocalTerm),
        *(Expression, expansion.Term, layout.Layout, layout.Special, layout.Grouping, binding.Uses),
        *(columns.ColumnType, linear.Levels, groups.Groups, smooths.Smooth, bases.Curve),
        *(transforms.Spline, transforms.Polynomial, transforms.Scaling, transforms.CubicSpline),
    )
}
_CONTAINERS: dict[str, type] = {"tuple": tuple, "list": list, "set": set, "frozenset": frozenset}

_NUMPY = {name for name, value in vars(np).items() if isinstance(value, np.ufunc)} | set(
    "pi e inf nan where clip round around digitize interp isin nan_to_num select sinc array asarray "
    "column_stack mean median std var min max sum ptp quantile percentile float64".split()
)
_METHODS = set(
    "abs astype between clip fillna isin isna isnull notna notnull map mask replace round where eq ne lt le gt "
    "ge mean median std var min max sum quantile count nunique size shape values to_numpy iloc "
    "dt year quarter month day hour minute second dayofweek day_of_week weekday dayofyear day_of_year days "
    "total_seconds day_name month_name str lower upper strip len startswith endswith contains slice "
    "cat codes".split()
)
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


@contextlib.contextmanager
def reading() -> Iterator[None]:
    """Report a state of the wrong form as a `StorageError`."""
    try:
        yield
    except StorageError:
        raise
    except (BqregError, LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise StorageError(f"The stored formula and data are damaged ({error!r}).") from error


def encode(value: Any) -> Any:
    """Return a value as JSON values and arrays. All but scalars and arrays become {kind: content}."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "biuf":
            return value if value.ndim else encode(value[()])
        return {"objects": encode(value.tolist())}
    if type(value) in _CONTAINERS.values():
        return {type(value).__name__: [encode(item) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, datetime.datetime | np.datetime64):
        return {"timestamp": pd.Timestamp(value).isoformat()}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return {"timedelta": pd.Timedelta(value).isoformat()}
    if _CLASSES.get(type(value).__name__) is type(value):
        return {
            type(value).__name__: {f.name: encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
        }
    raise StorageError(f"A value of type {type(value).__name__} cannot be stored.")


def decode(stored: Any) -> Any:
    """Undo `encode`."""
    if not isinstance(stored, Mapping):
        return stored
    ((kind, content),) = stored.items()
    if kind in _CONTAINERS:
        return _CONTAINERS[kind](map(decode, content))
    if kind in _CLASSES:
        return _CLASSES[kind](**{name: decode(item) for name, item in content.items()})
    readers: dict[str, Any] = {
        "float": float,
        "objects": lambda items: np.array(decode(items), dtype=object),
        "dict": lambda pairs: {decode(key): decode(item) for key, item in pairs},
        "timestamp": pd.Timestamp,
        "date": datetime.date.fromisoformat,
        "timedelta": pd.Timedelta,
    }
    return readers[kind](content)


def encode_index(index: pd.Index) -> dict[str, Any]:
    """Return row labels as JSON values and arrays. Labels of unusual types become text."""
    stored: dict[str, Any] = {"name": _encode_label(index.name)}
    if isinstance(index, pd.MultiIndex):
        return {"levels": [encode_index(index.get_level_values(level)) for level in range(index.nlevels)]}
    if isinstance(index, pd.RangeIndex):
        return {**stored, "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.CategoricalIndex):
        categories: Any = index.array
        parts = [categories.codes, encode_index(categories.categories), bool(categories.ordered)]
        return {**stored, "categorical": parts}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
        times: Any = index
        return {**stored, "times": times.asi8, "dtype": str(index.dtype), "frequency": times.freqstr}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf":
        return {**stored, "array": index.to_numpy()}
    return {**stored, "labels": [_encode_label(label) for label in index.tolist()], "dtype": str(index.dtype)}


def _encode_label(label: Any) -> Any:
    try:
        return encode(None if label is pd.NA else label)
    except StorageError:
        return str(label)


def decode_index(stored: Mapping[str, Any]) -> pd.Index:
    """Undo `encode_index`."""
    if "levels" in stored:
        return pd.MultiIndex.from_arrays([decode_index(level) for level in stored["levels"]])
    index: Any
    if "range" in stored:
        index = pd.RangeIndex(*stored["range"])
    elif "categorical" in stored:
        codes, categories, ordered = stored["categorical"]
        index = pd.CategoricalIndex(pd.Categorical.from_codes(codes, decode_index(categories), ordered))
    elif "times" in stored:
        index = _decode_times(stored)
    elif "array" in stored:
        index = pd.Index(stored["array"])
    else:
        index = pd.Index([decode(label) for label in stored["labels"]], dtype=object, tupleize_cols=False)
        if stored["dtype"] in ("str", "string", "Int64", "Float64", "boolean"):
            index = index.astype(stored["dtype"])
    return index.set_names([decode(stored["name"])])


def _decode_times(stored: Mapping[str, Any]) -> Any:
    counts, dtype = np.asarray(stored["times"], dtype=np.int64), stored["dtype"]
    if dtype.startswith("period"):
        return pd.PeriodIndex.from_ordinals(counts, freq=stored["frequency"])
    unit, _, zone = dtype.rstrip("]").partition(", ")
    index: Any = pd.Index(counts.view(unit + "]"))
    index = index.tz_localize("UTC").tz_convert(zone) if zone else index
    with contextlib.suppress(ValueError):  # A custom calendar is not recoverable from its name.
        index.freq = stored["frequency"]
    return index


def encode_column(column: Column) -> dict[str, Any]:
    """Return a column as JSON values and arrays."""
    return {"kind": column.kind, "values": encode_index(pd.Index(column.values.array))}


def decode_column(stored: Mapping[str, Any]) -> Column:
    """Undo `encode_column`."""
    values = decode_index(stored["values"])
    if stored["kind"] == "number":
        return columns.normalise(values, "")
    return Column(stored["kind"], pd.Series(values.array))


def encode_context(context: Mapping[str, Any]) -> dict[str, Any]:
    """Return the caller's plain values, and only the names of functions and other objects."""
    stored: dict[str, Any] = {}
    for name, value in context.items():
        try:
            stored[name] = {"value": encode(value)}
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
            context[name] = decode(entry["value"])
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


def check_expression(
    expression: Expression, read: Collection[str], context: Context, functions: Mapping[str, Any] | None
) -> None:
    """Refuse an expression that could reach beyond known transforms, its columns `read`, and `functions`."""

    def refuse(what: str) -> StorageError:
        return StorageError(
            f"The stored formula uses {what} in {expression.name}, which is not a known transform. "
            "Pass trusted=True to load() if you trust the file."
        )

    given = {name for name in context if functions and context[name] is functions.get(name, refuse)}
    # New rows may lack a column or bring others, so the tree must be safe whichever names are columns.
    for role, item in names.replayed(expression.tree, read, context):
        if role in ("function", "value") and item not in context and item not in names.KNOWN:
            raise refuse(repr(item))
        if role != "node":
            continue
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
                dotted(item.value)
                if isinstance(item.value, ast.Name) and dotted(item.value) not in read
                else ""
            )
            is_numpy = context.get(owner, np if owner == "np" else None) is np
            allowed = _NUMPY if is_numpy else _METHODS
            if item.attr not in allowed and (is_numpy or owner not in given or item.attr.startswith("_")):
                raise refuse(repr(item.attr))
