"""The caller's objects that a formula uses, and how they are pickled, saved and found again."""

import importlib
import pkgutil
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from bqreg.errors import StorageError, require
from bqreg.formula.evaluation import names
from bqreg.formula.evaluation.guard import NUMPY
from bqreg.formula.parsing.expansion import SPECIAL_TERMS
from bqreg.storage.validation import is_plain

_RESERVED = names.KNOWN | {"Q", *SPECIAL_TERMS}
_KEYWORDS = ("np", "TRUE", "FALSE", "Inf")  # pi and inf are also common names of the caller's own numbers


class Context(dict[str, Any]):
    """The caller's objects that a formula uses. Modules pickle by name."""

    def __reduce__(self) -> tuple[Any, ...]:
        modules = {name: value.__name__ for name, value in self.items() if isinstance(value, ModuleType)}
        return _unpickle_context, ({n: value for n, value in self.items() if n not in modules}, modules)


def _unpickle_context(objects: dict[str, Any], modules: dict[str, str]) -> Context:
    return Context(objects, **{name: importlib.import_module(module) for name, module in modules.items()})


def describe(context: Mapping[str, Any]) -> dict[str, Any]:
    """Return the caller's plain values, and only the names of functions and other objects."""
    stored: dict[str, Any] = {}
    for name, value in context.items():
        path = getattr(value, "__qualname__", None) or getattr(value, "__name__", "")
        if is_plain(value):
            stored[name] = {"value": value}
        elif isinstance(value, ModuleType):
            stored[name] = {"module": value.__name__, "name": ""}
        elif path in NUMPY and getattr(np, path) is value:
            stored[name] = {"module": "numpy", "name": path}
        else:
            stored[name] = {"module": str(getattr(value, "__module__", "")) if path else "", "name": path}
    return stored


def restore(stored: Mapping[str, Any], functions: Mapping[str, Any], trusted: bool) -> Context:
    """Undo `describe`, taking what is not stored from `functions`, or by import if the file is `trusted`."""
    context = Context()
    for name, entry in stored.items():
        require(isinstance(name, str) and is_plain(entry), "the formula's variables")
        if "value" in entry:
            require(trusted or name not in _KEYWORDS or entry["value"] == names.CONSTANTS[name], repr(name))
            context[name] = entry["value"]
        elif name in functions:
            context[name] = functions[name]
        elif trusted:
            context[name] = _find(name, entry["module"], entry["name"])
        elif (found := _from_numpy(name, entry["module"], entry["name"])) is not None:
            context[name] = found
        else:
            message = (
                f"The stored formula uses {name!r}, which is not a known transform. "
                "Pass it to load() in functions={...}, or pass trusted=True if you trust the file."
            )
            if not entry["name"]:
                message += " If you pass a whole module, the file can call any of its functions."
            raise StorageError(message)
    return context


def _from_numpy(name: str, module: str, path: str) -> Any:
    """NumPy, or a listed function of it, unless it would give a built-in `name` another meaning."""
    if module != "numpy" or (path and path not in NUMPY):
        return None
    found = getattr(np, path) if path else np
    return None if name in _RESERVED and found is not (vars(np) | {"np": np}).get(name) else found


def _find(name: str, module: str, path: str) -> Any:
    try:
        return pkgutil.resolve_name(f"{module}:{path}")
    except (ImportError, AttributeError, ValueError):
        visible = names.caller_context()
    if name not in visible:
        raise StorageError(
            f"The stored formula uses {name!r}, which is not defined here and cannot be imported. "
            f"Pass it to load() as functions={{{name!r}: ...}}."
        )
    return visible[name]
