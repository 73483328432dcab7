"""Save and load results. `archive` owns the file's bytes; this module owns what they mean.

A result is a tree. JSON's own scalars and lists stand for themselves, and every other node is an object
with one key that names its kind, such as {"array": 3} or {"object": ["Fit", {...}]}.
"""

import datetime
import inspect
import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bqreg.errors import BqregError, StorageError
from bqreg.formula import Frame, state
from bqreg.results.base import Result
from bqreg.storage import archive, classes


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """Write `result` to `path`, replacing any file there only once the new one is complete."""
    arrays: list[np.ndarray] = []
    archive.write(path, _encode(result, arrays), arrays)


def load(
    path: str | os.PathLike[str],
    *,
    functions: Mapping[str, Callable[..., Any]] | None = None,
    trusted: bool = False,
) -> Any:
    """Read a result that `result.save` wrote. No code in the file is run.

    Parameters
    ----------
    path
        The saved file.
    functions
        Your own functions that the formula calls, by name.
    trusted
        Allow any Python in the stored formula. Use it only for a file whose author you trust.

    Raises
    ------
    StorageError
        If the file is missing, cut, altered or from a newer release, or its formula needs more than
        the known transforms and `functions`.
    """
    if not isinstance(trusted, bool | np.bool_):
        raise BqregError(f"trusted must be True or False, not {trusted!r}.")
    if functions is not None and not isinstance(functions, Mapping):
        raise BqregError(f"functions must be a dict from name to function, not {functions!r}.")
    tree, arrays = archive.read(path)
    try:
        result = _decode(tree, arrays, {"functions": functions, "trusted": bool(trusted)})
        if not isinstance(result, Result) or not result._blocks:
            raise TypeError("no parameters")
    except BqregError as error:
        raise StorageError(f"Cannot load {os.fspath(path)!r}: {error}") from None
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise StorageError(f"{os.fspath(path)!r} does not hold a valid result ({error!r}).") from error
    return result


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [_encode(item, arrays) for item in value]}
    if isinstance(value, Mapping):
        return {"dict": [[_encode(key, arrays), _encode(item, arrays)] for key, item in value.items()]}
    if isinstance(value, np.ndarray) and value.dtype.kind in archive.ARRAY_KINDS:
        position = next((i for i, known in enumerate(arrays) if known is value), len(arrays))
        arrays[position : position + 1] = [value]
        return {"array": position}
    if isinstance(value, datetime.date | datetime.timedelta):
        return {"time": state.encode(value)}
    if isinstance(value, Frame):
        return {"frame": _encode(value.to_state(), arrays)}
    if (name := classes.stored_name(type(value))) is None:
        raise StorageError(f"A value of type {type(value).__name__} cannot be saved. Use pickle instead.")
    if isinstance(value, Result):
        fields = value._state()
    else:
        fields = {key: getattr(value, key) for key in inspect.signature(type(value)).parameters}
    return {"object": [name, {key: _encode(item, arrays) for key, item in fields.items()}]}


def _decode(node: Any, arrays: list[np.ndarray], permissions: dict[str, Any]) -> Any:
    def decode(child: Any) -> Any:
        return _decode(child, arrays, permissions)

    if isinstance(node, list):
        return [decode(item) for item in node]
    if not isinstance(node, dict):
        return node
    ((kind, content),) = node.items()
    match kind:
        case "float":
            return float(content)
        case "tuple":
            return tuple(decode(item) for item in content)
        case "dict":
            return {decode(key): decode(item) for key, item in content}
        case "array":
            return arrays[content]
        case "time":
            return state.decode(content)
        case "frame":
            return Frame.from_state(decode(content), **permissions)
        case "object":
            name, fields = content
            cls = classes.find(name)
            if unknown := fields.keys() - inspect.signature(cls).parameters.keys():
                raise classes.unknown(f"the field {min(unknown)!r} of {name}")
            return cls(**{key: decode(item) for key, item in fields.items()})
    raise classes.unknown(f"a value of kind {kind!r}")
