"""Exact arithmetic on integers that are too long for floats, as in `id // 1000` or `id % 100`."""

import ast
import numbers
from typing import Any

import numpy as np
import pandas as pd

from bqreg.formula.data.columns import Column, normalise, to_numbers
from bqreg.formula.evaluation.functions import ARITHMETIC

EXACT = (ast.Add, ast.Sub, ast.Mult, ast.FloorDiv, ast.Mod)


def as_series(values: pd.Series) -> pd.Series:
    """A private copy of a column of integers, in NumPy's dtype unless some are missing."""
    is_masked = not isinstance(values.dtype, np.dtype)
    return values.astype(values.dtype.numpy_dtype) if is_masked and not values.hasnans else values.copy()


def _holds_integers(value: Any) -> bool:
    return isinstance(value, pd.Series | np.ndarray) and (
        value.ndim == 1 and pd.api.types.infer_dtype(value) in ("integer", "integer-na")
    )


def as_floats(value: Any) -> Any:
    """A column of integers as floats, and any other value as it is."""
    if isinstance(value, pd.Series) and _holds_integers(value):
        return pd.Series(to_numbers(Column("number", value), ""), value.index)
    return value


def calculate(symbol: type, operands: list[Any]) -> pd.Series | None:
    """Apply an operator to whole numbers, among them a column of integers. Return None for other operands."""
    columns = [operand for operand in operands if _holds_integers(operand)]
    if symbol not in EXACT or not columns:
        return None
    rows, sides = len(columns[0]), []
    for operand in operands:
        is_column = isinstance(operand, pd.Series | np.ndarray) and operand.shape == (rows,)
        is_numeric = is_column and (operand.dtype.kind == "f" or _holds_integers(operand))
        if not (is_numeric or isinstance(operand, numbers.Real)):
            return None
        sides.append(np.broadcast_to(np.asarray(pd.Series(operand).astype(object)), rows))
    is_present = ~(pd.isna(sides[0]) | pd.isna(sides[1]))
    left, right = (side[is_present] for side in sides)
    with np.errstate(all="ignore"):
        if any((side.astype(np.float64) % 1 != 0).any() for side in (left, right)):
            return None
    if symbol in (ast.FloorDiv, ast.Mod) and (right == 0).any():
        return None
    as_integers = np.frompyfunc(int, 1, 1)  # Python's own, which cannot overflow
    result = np.full(rows, None)
    result[is_present] = ARITHMETIC[symbol](as_integers(left), as_integers(right))
    return as_series(normalise(result, "A calculation").values)
