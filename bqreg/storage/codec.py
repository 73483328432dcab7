"""Any stored value as a tree of JSON values and a list of arrays, and back.

JSON's own scalars and lists stand for themselves. Every other node is an object with one key that names its
kind, such as {"array": 3} or {"object": ["Fit", {...}]}. An object's fields are its constructor's arguments.
"""

import datetime
import functools
import inspect
import math
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bqreg.errors import StorageError, require, too_new
from bqreg.storage import classes
from bqreg.storage.validation import matches

_CONTAINERS = {"tuple": tuple, "set": set, "frozenset": frozenset}
_FROM_TEXT: dict[str, Callable[[str], Any]] = {
    "float": float,
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "timedelta": pd.Timedelta,
}
_REUSES = 8  # the tree may refer to arrays of this many times the file's size


@functools.cache
def _fields(kind: type) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(kind).parameters


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Return the tree of `value`, and add its arrays to `arrays`."""
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value[()]
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if type(value) in _CONTAINERS.values():
        return {type(value).__name__: [encode(item, arrays) for item in value]}
    if isinstance(value, Mapping):
        return {"dict": [[encode(key, arrays), encode(item, arrays)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biuf":
            return {"objects": encode(value.tolist(), arrays)}
        position = next((i for i, known in enumerate(arrays) if known is value), len(arrays))
        arrays[position : position + 1] = [value]
        return {"array": position}
    if isinstance(value, datetime.datetime | np.datetime64):
        return {"timestamp": pd.Timestamp(value).isoformat()}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return {"timedelta": pd.Timedelta(value).isoformat()}
    if (name := classes.stored_name(type(value))) is None:
        raise StorageError(f"A value of type {type(value).__name__} cannot be saved. Use pickle instead.")
    if name == "Frame":
        return {"frame": encode(pkgutil.resolve_name(classes.FRAME_CODEC).describe(value), arrays)}
    if hasattr(value, "_state"):
        fields = value._state()
    else:
        fields = {key: getattr(value, key) for key in _fields(classes.find(name))}
    return {"object": [name, {key: encode(item, arrays) for key, item in fields.items()}]}


@dataclass(eq=False)
class Reader:
    """Decodes the tree of one file, of `size` bytes, with the `functions` and the trust of the caller."""

    arrays: list[np.ndarray]
    size: int
    functions: Mapping[str, Any] = field(default_factory=dict)
    trusted: bool = False
    _referred: int = 0

    def decode(self, node: Any) -> Any:
        """Undo `encode`, checking every object against what its class declares."""
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        if kind in _CONTAINERS:
            return _CONTAINERS[kind](map(self.decode, content))
        if kind in _FROM_TEXT:
            require(isinstance(content, str) and len(content) < 100, f"a {kind}")
            return _FROM_TEXT[kind](content)
        match kind:
            case "dict":
                return {self.decode(key): self.decode(item) for key, item in content}
            case "array":
                self._referred += (array := self.arrays[content]).nbytes
                require(self._referred <= _REUSES * self.size, "the size of its arrays")
                return array
            case "objects":
                return np.array(self.decode(content), dtype=object)
            case "frame":
                restore = pkgutil.resolve_name(classes.FRAME_CODEC).restore
                return restore(self.decode(content), self.size, self.functions, self.trusted)
            case "object":
                return self._build(*content)
        raise too_new(f"a value of kind {kind!r}")

    def _build(self, name: str, stored: dict[str, Any]) -> Any:
        kind, lengths = classes.find(name), dict[str, int]()
        if unknown := stored.keys() - _fields(kind).keys():
            raise too_new(f"the field {min(unknown)!r} of {name}")
        fields = {key: self.decode(item) for key, item in stored.items()}
        for key, value in fields.items():
            is_valid = name != "Frame" and matches(value, _fields(kind)[key].annotation, lengths)
            require(is_valid, f"{name}.{key}")
        built = kind(**fields)
        if hasattr(built, "_check"):
            built._check()
        return built
