"""Checks that a stored value has the type, and the shape, that its class declares.

`Annotated[Floats, "S K p"]` declares an array's axes. Within one object, axes of one name have one length.
"""

import datetime
import types
import typing
from typing import Any

import numpy as np

from bqreg.design import Floats, Ints

_SCALARS = (types.NoneType, bool, int, float, str, datetime.date, datetime.timedelta)
_NUMPY_SCALARS = (np.bool_, np.integer, np.floating, np.datetime64, np.timedelta64)


def is_plain(value: Any) -> bool:
    """Whether a value is only numbers, text and times, in Python's containers and NumPy's arrays."""
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biuf" or is_plain(value.tolist())
    if isinstance(value, dict):
        return is_plain(list(value.items()))
    if type(value) in (list, tuple, set, frozenset):
        return all(map(is_plain, value))
    return isinstance(value, _SCALARS + _NUMPY_SCALARS)


def matches(value: Any, hint: Any, lengths: dict[str, int]) -> bool:
    """Whether `value` has the type `hint`. `lengths` holds the axes met so far, and gains any others."""
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if hint in (Floats, Ints):
        allowed = (np.float64, np.float32) if hint == Floats else (np.int64,)
        return isinstance(value, np.ndarray) and value.dtype in allowed
    if origin is typing.Annotated:
        axes = parts[1].split()
        if not matches(value, parts[0], lengths) or value.ndim != len(axes):
            return False
        return all(
            lengths.setdefault(a, int(a) if a.isdigit() else n) == n for a, n in zip(axes, value.shape)
        )
    if origin in (typing.Union, types.UnionType):
        return any(matches(value, part, lengths) for part in parts)
    if origin is typing.Literal:
        return isinstance(value, str) and value in parts
    if origin is dict:
        return type(value) is dict and matches(list(value.items()), list[tuple[*parts]], lengths)  # type: ignore[valid-type]
    if origin in (tuple, list):
        if type(value) is not origin:
            return False
        each = parts[:1] * len(value) if origin is list or parts[-1] is ... else parts
        return len(each) == len(value) and all(matches(v, part, lengths) for v, part in zip(value, each))
    return hint is Any or type(value) is hint or (hint is float and type(value) is int)
