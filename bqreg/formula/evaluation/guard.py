"""What a formula from an untrusted file may do, checked as each step is about to happen.

A step may use only listed functions and attributes, on plain data, and only if the largest result that it
could have fits an allowance in proportion to the rows and to the size of the file.
"""

import datetime
import itertools
import math
import operator
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bqreg.errors import StorageError
from bqreg.formula.data.columns import Column
from bqreg.formula.evaluation import functions, names
from bqreg.formula.evaluation.factors import Factor, as_factor

NUMPY = {
    *(name for name, value in vars(np).items() if isinstance(value, np.ufunc)),
    *("pi", "e", "inf", "nan", "where", "clip", "round", "around", "digitize", "interp", "isin"),
    *("nan_to_num", "select", "sinc", "array", "asarray", "column_stack", "mean", "median", "std", "var"),
    *("min", "max", "sum", "ptp", "quantile", "percentile", "float64"),
}
_PANDAS = {
    *("to_datetime", "to_timedelta", "to_numeric", "Timestamp", "Timedelta", "cut", "Categorical", "Series"),
    *("isna", "notna", "isnull", "notnull", "NA"),
}
_METHODS = {
    *("abs", "astype", "between", "clip", "fillna", "isin", "isna", "isnull", "notna", "notnull", "map"),
    *("mask", "replace", "round", "where", "eq", "ne", "lt", "le", "gt", "ge", "values", "to_numpy"),
    *("dt", "year", "quarter", "month", "day", "hour", "minute", "second", "dayofweek", "day_of_week"),
    *("weekday", "dayofyear", "day_of_year", "days", "total_seconds", "day_name", "month_name", "str"),
    *("lower", "upper", "strip", "len", "startswith", "endswith", "contains", "slice", "cat", "codes"),
}
_KEYWORDS = {
    *("axis", "dtype", "lower", "upper", "min", "max", "a_min", "a_max", "decimals", "left", "right"),
    *("default", "na", "case", "regex", "value", "to_replace", "other", "cond", "inclusive", "pat", "repl"),
    *("start", "stop", "step", "nan", "posinf", "neginf", "invert", "bins", "ddof", "q", "na_action"),
    *("values", "period", "x", "xp", "fp", "element", "test_elements", "assume_unique", "a", "tup", "object"),
    *("condlist", "choicelist", "copy", "keepdims", "method", "to_strip", "arg", "errors", "na_value"),
}
_BUILT_IN = (
    *names.BUILT_IN.values(),
    *names.FORMAT_1.values(),
    *functions.OPERATORS.values(),
    operator.getitem,
)
_PASSED_ON = (bool, float, int, str, len, np.float64)  # beside ufuncs, what may be an argument of another
_SCALARS = (type(None), type(pd.NA), bool, int, float, np.generic, datetime.date, datetime.timedelta, slice)
_ARRAYS = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray)
_TAKE_TEXT = (np.add, np.equal, np.not_equal)  # other ufuncs would repeat or format it

_DTYPE_POSITIONS = {"astype": 0, "to_numpy": 0, "array": 1, "asarray": 1}
_DTYPE_POSITIONS |= dict.fromkeys(("sum", "mean", "std", "var"), 2)
_DTYPE = re.compile(
    r"(u?int|float)(8|16|32|64)?|[fiu][1248]|bool(ean)?|str(ing)?|category|object|\w+(64|8)\[\w\w?\]", re.I
)

_MOST_ARGUMENTS = {"interp": 6, "nan_to_num": 5, "contains": 2, "day_name": 0, "month_name": 0}
_LOG_STEPS = 24  # a regular expression may take 2 to this power of steps for each row
_DIGITS = 10**6  # rounding takes time in proportion to the digits
_SPARE_COLUMNS = 64  # a value may be this much wider than the design
_TOTAL_MULTIPLE = 32  # a formula's total allowance, as a multiple of the allowance for one value


@dataclass(frozen=True, eq=False)
class Allowance:
    """The objects that the caller has `given` by name, and the size of the file in bytes."""

    given: Sequence[Any]
    file_size: int


@dataclass(frozen=True)
class _Size:
    """A bound on a value: its `shape` as an array, the bytes of its widest `cell`, and if it has text."""

    shape: tuple[int, ...] = ()
    cell: int = 8
    has_text: bool = False

    @property
    def bytes(self) -> int:
        return math.prod(self.shape) * self.cell


class Guard:
    """The checks on one evaluation of a formula, for a design with so many `rows` and `columns`."""

    def __init__(self, allowance: Allowance, rows: int, columns: int) -> None:
        self._given = list(allowance.given)
        self._largest = 8 * (_SPARE_COLUMNS + columns) * rows + 4 * allowance.file_size
        self._spent = 0
        self._owners: dict[int, tuple[Any, Any]] = {}  # methods and accessors by id, each with its data

    def refusal(self, what: str) -> StorageError:
        """The error for anything that is not allowed."""
        return StorageError(
            f"the stored formula uses {what}, which is not a known transform. "
            "Pass trusted=True to load() if you trust the file."
        )

    def reserve(self, n_bytes: float) -> None:
        """Refuse a step that could need too much memory."""
        self._spent += int(n_bytes)
        if n_bytes > self._largest or self._spent > _TOTAL_MULTIPLE * self._largest:
            raise self.refusal("a step that needs far more memory than its rows")

    def hold(self, value: Any, is_column: bool) -> None:
        """Account for a value. The table's own columns, which may hold long text, raise the allowance."""
        if not (callable(value) or value is np or id(value) in self._owners or _among(value, self._given)):
            size = self._size(value).bytes
            self._largest = max(self._largest, _SPARE_COLUMNS * size * is_column)
            self.reserve(size)

    def attribute(self, owner: Any, name: str) -> Any:
        """Return `owner.name`, if that is allowed."""
        if owner is np and name in NUMPY:
            return getattr(np, name)
        is_public = name in _PANDAS if owner is pd else owner is not np and not name.startswith("_")
        if is_public and _among(owner, self._given):
            value = getattr(owner, name)
            if callable(value):
                self._given.append(value)
            return value
        data = self._owners[id(owner)][1] if id(owner) in self._owners else owner
        if name not in _METHODS or not isinstance(data, (str, *_SCALARS, *_ARRAYS)):
            raise self.refusal(repr(name))
        if not isinstance(value := getattr(owner, name), (str, *_SCALARS, *_ARRAYS)):
            self._owners[id(value)] = value, data
        return value

    def call(self, function: Any, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> Any:
        """Return `function(*arguments, **keywords)`, if that is allowed."""
        name = getattr(function, "__name__", "a computed function")
        operands = [*arguments, *keywords.values()]
        if _among(function, self._given):
            self._size([value for value in arguments if not _among(value, self._given)])
            return function(*arguments, **keywords)
        if id(function) in self._owners:
            self._check_options(name, arguments, keywords)
            operands.insert(0, self._owners[id(function)][1])
            if keywords.get("regex", name == "contains") is not False:
                self._check_patterns(operands[1:], self._size(operands[0]))
        elif function is operator.getitem and id(arguments[0]) in self._owners:
            operands[0] = self._owners[id(arguments[0])][1]
        elif name in NUMPY and function is getattr(np, name):
            self._check_options(name, arguments, keywords)
        elif not _among(function, _BUILT_IN):
            raise self.refusal(repr(name))
        self.reserve(self._bound(function, name, operands))
        if function is operator.pow or isinstance(function, np.ufunc):
            self._check_fixed_width(operands)
        value = function(*arguments, **keywords)
        return value.infer_objects() if isinstance(value, pd.Series) else value

    def _check_options(self, name: str, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> None:
        """Refuse the options of NumPy and pandas that set a size, name a file or take a place to write."""
        options = [*arguments, *keywords.values()]
        if keywords.keys() - _KEYWORDS or len(arguments) > _MOST_ARGUMENTS.get(name, 3):
            raise self.refusal(f"those options of {name!r}")
        if name.endswith("round") and any(type(v) is int and abs(v) > _DIGITS for v in options):
            raise self.refusal("that many digits")
        position = _DTYPE_POSITIONS.get(name, len(arguments))
        for dtype in [*arguments[position : position + 1], keywords.get("dtype", float)]:
            if not (_among(dtype, _PASSED_ON) or (isinstance(dtype, str) and _DTYPE.fullmatch(dtype))):
                raise self.refusal("that dtype")

    def _check_patterns(self, options: Sequence[Any], searched: _Size) -> None:
        for value in options:
            if not isinstance(value, (str, *_SCALARS)) or _is_slow_pattern(str(value), searched.cell // 4):
                raise self.refusal("that regular expression")

    def _check_fixed_width(self, operands: Sequence[Any]) -> None:
        """Refuse what would make NumPy compute with Python's integers, which grow without bound."""
        for operand in operands:
            if isinstance(operand, list | tuple) and np.asarray(operand).dtype.kind == "O":
                raise self.refusal("arithmetic on values of mixed types")

    def _bound(self, function: Any, name: str, operands: list[Any]) -> int:
        """The most bytes that the result of a function could take."""
        sizes = [self._size(operand) for operand in operands]
        if function is operator.mul and any(isinstance(operand, list | tuple | str) for operand in operands):
            times = [abs(int(operand)) for operand in operands if isinstance(operand, int | np.integer)]
            if times:
                return max(size.bytes for size in sizes) * max(times)
        repeats_text = function in (operator.mul, operator.mod) or (
            isinstance(function, np.ufunc) and function not in _TAKE_TEXT
        )
        if repeats_text and any(size.has_text for size in sizes):
            raise self.refusal(f"{name!r} on text")
        cells = math.prod(_enclosing(sizes).shape)
        if name in ("getitem", "quantile", "percentile") and len(sizes[0].shape) > 1:
            cells = math.prod(math.prod(size.shape) for size in sizes)
        if name == "replace" and sizes[0].has_text:
            return cells * sizes[0].cell * max(size.cell for size in sizes[1:]) // 16
        return cells * sum(size.cell for size in sizes)

    def _size(self, value: Any) -> _Size:
        """Measure plain data, and refuse anything else."""
        if isinstance(value, str):
            return _Size((), 4 * len(value) + 8, True)
        if isinstance(value, range):
            return _Size((len(value),))
        if isinstance(value, _ARRAYS) and (dtype := np.asarray(value).dtype).kind != "O":
            return _Size(value.shape, max(8, dtype.itemsize), dtype.kind in "US")
        if isinstance(value, _ARRAYS):
            cells = pd.unique(np.asarray(value).ravel())
            # Python's integers have no limit. The labels of a category take part in no arithmetic.
            is_unbounded = any(isinstance(cell, tuple) or type(cell) is int for cell in cells)
            if is_unbounded and str(getattr(value, "dtype", "")) == "object":
                raise self.refusal("a column of mixed types")
            return _Size(value.shape, _enclosing(map(self._size, cells)).cell, True)
        if isinstance(value, list | tuple | set | frozenset | dict):
            items = [*value, *value.values()] if isinstance(value, dict) else value
            inner = _enclosing(map(self._size, items))
            return _Size((len(value), *inner.shape), inner.cell, inner.has_text)
        if isinstance(value, Column | Factor):
            return self._size(as_factor(value).column.values)
        is_function = isinstance(value, np.ufunc) or _among(value, (*_PASSED_ON, *self._given))
        if not (is_function or isinstance(value, _SCALARS)) or (type(value) is int and abs(value) >= 2**63):
            raise self.refusal(f"a {type(value).__name__} as an argument")
        return _Size()


def _is_slow_pattern(pattern: str, length: int) -> bool:
    """Whether a search of text so long could take too many steps.

    Each choice can double the steps, each repeat multiply them by the length, and a repeated group make
    them exponential. Verbose patterns and comments could hide one of those.
    """
    choices, repeats = len(re.findall("[?|]", pattern)), len(re.findall("[*+{]", pattern))
    if re.search(r"\(\?[a-zA-Z-]*[x#]", pattern):
        return True
    if re.search(r"\)[*+{]", pattern):
        return length * math.log2(1 + choices + repeats) > _LOG_STEPS
    backtracking = (1 + repeats) * math.log2(length) if repeats > 1 else 0
    return choices + backtracking > _LOG_STEPS


def _among(value: Any, known: Iterable[Any]) -> bool:
    return any(value is other for other in known)


def _enclosing(sizes: Iterable[_Size]) -> _Size:
    """The size that all of `sizes` broadcast within."""
    shape: list[int] = []
    cell, has_text = 8, False
    for size in sizes:
        shape = [max(pair) for pair in itertools.zip_longest(shape, size.shape[::-1], fillvalue=1)]
        cell, has_text = max(cell, size.cell), has_text or size.has_text
    return _Size(tuple(max(length, 1) for length in shape[::-1]), cell, has_text)
