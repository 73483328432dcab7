"""The functions and operators that have R's names, with R's meanings."""

import ast
import builtins
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bqreg.errors import BqregError
from bqreg.formula.bases.transforms import as_flag
from bqreg.formula.data.columns import categorise, label_of, match, normalise


class Vector(list[Any]):
    """What `c()` returns: a list on which arithmetic acts elementwise."""


def combine(*values: Any) -> Vector:
    """`c`."""
    parts = ([value] if isinstance(value, str) or not np.iterable(value) else value for value in values)
    return Vector(item for part in parts for item in part)


def log(x: Any, base: Any = None) -> Any:
    """The natural logarithm, or that to a `base`."""
    if np.ndim(base) == 0 and base in (2, 10):  # exact at powers of the base
        return np.log2(x) if base == 2 else np.log10(x)
    return np.log(x) if base is None else np.log(x) / np.log(base)


def rounded(x: Any, digits: int = 0, *, decimals: int = 0) -> Any:
    """`round`, to the nearer of two candidates. NumPy's scaling would make a false tie of 2.45."""
    scale = np.power(10.0, digits or decimals)
    if scale == 1:
        return np.round(x)
    down, up, even = (step(x * scale) / scale for step in (np.floor, np.ceil, np.round))
    return even + (down - even) * (x - down < up - x) + (up - even) * (x - down > up - x)


def parallel(strict: np.ufunc, lenient: np.ufunc) -> Callable[..., Any]:
    """`pmin` or `pmax`, of any number of columns."""

    def extreme(first: Any, *others: Any, na_rm: bool = False) -> Any:
        return functools.reduce(lenient if as_flag("na.rm", na_rm) else strict, others, first)

    return extreme


def overall(python: Callable[..., Any]) -> Callable[..., Any]:
    """`min` or `max`, which give one value."""

    def extreme(*values: Any, na_rm: bool = False, **options: Any) -> Any:
        if len(values) > 1 and any(isinstance(value, pd.Series) for value in values):
            raise BqregError(
                f"{python.__name__} gives one value for all rows; for each row's, use p{python.__name__}"
            )
        present = [value for value in combine(*values) if not (np.ndim(value) == 0 and pd.isna(value))]
        is_whole = as_flag("na.rm", na_rm) or len(present) == len(combine(*values))
        return python(present, **options) if is_whole else math.nan

    return extreme


def total(first: Any, *others: Any, na_rm: bool = False) -> Any:
    """`sum`. A Python list of columns is added row by row, as Python's own `sum` does."""
    if not isinstance(first, pd.Series | np.ndarray | Vector) and np.iterable(first):
        return builtins.sum(first, *others)
    return pd.Series(combine(first, *others)).sum(skipna=as_flag("na.rm", na_rm))


def statistic(method: str) -> Callable[..., Any]:
    """`mean`, `median`, `var` or `sd`."""
    return lambda x, *, na_rm=False: getattr(pd.Series(x), method)(skipna=as_flag("na.rm", na_rm))


def quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = False) -> Any:
    """R's default sample quantiles."""
    found = (np.nanquantile if as_flag("na.rm", na_rm) else np.quantile)(x, probs)
    return combine(found) if np.ndim(found) else found


def span(*values: Any) -> Any:
    """`range`: the least and greatest values of a column, or else Python's range of whole numbers."""
    if any(map(np.iterable, values)):
        return Vector([min(combine(*values)), max(combine(*values))])
    return range(*values)


def is_in(x: Any, table: Any) -> Any:
    """`%in%`, which is false for a missing value."""
    column = normalise(x, "the left of %in%")
    if column.kind == "date":
        dates, zone = pd.to_datetime(combine(table)), column.values.dt.tz
        return column.values.isin(dates.tz_localize(zone) if dates.tz is None else dates)
    codes, labels = categorise(column)
    return pd.Series(np.append(match(labels, list(map(label_of, combine(table)))) >= 0, False)[codes])


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    """`ifelse`, which is missing where its test is."""
    if getattr(test, "dtype", "") != "boolean":
        return np.where(test, yes, no)
    return pd.Series(np.where(test.fillna(False), yes, no)).mask(test.isna())


def three_valued(flags: Any, *operands: Any) -> Any:
    """The truth of `flags`, missing in the rows in which one of `operands` is."""
    if np.ndim(flags) != 1:
        return flags
    truth = (pd.Series(flags) != 0).astype("boolean")
    for operand in operands:
        truth = truth.mask(np.broadcast_to(pd.isna(operand), len(truth)))
    return truth


def logical(bitwise: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """`&` or `|`, for which a number is true unless it is 0. Columns made integers combine by bits."""

    def truth(value: Any) -> Any:
        return value != 0 if np.asarray(value).dtype.kind in "fiu" else value

    def apply(left: Any, right: Any) -> Any:
        kinds = {np.asarray(side).dtype.kind for side in (left, right)}
        if kinds <= {"i", "u"}:
            return bitwise(left, right)
        if kinds & {"i", "u"} and isinstance(right, bool | np.bool_):
            raise BqregError(
                "comparisons come before & and |, as in R; to test bits, write (flags & mask) > 0"
            )
        return bitwise(truth(left), truth(right))

    return apply


ARITHMETIC: dict[type, Callable[..., Any]] = {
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
OPERATORS: dict[type, Callable[..., Any]] = {
    **ARITHMETIC,
    ast.BitAnd: logical(operator.and_),
    ast.BitOr: logical(operator.or_),
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
