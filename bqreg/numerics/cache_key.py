"""Checksums of everything that shapes a kernel's machine code.

numba looks only at the kernel's own file. Left to itself, it would keep stale machine code when a callee, an
imported constant, the order of a record's fields or one of its own settings changes.
"""

import contextlib
import enum
import hashlib
import os
import sys
import types
import typing
from collections.abc import Callable, Iterator
from importlib import resources
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

# The names in `numba.config` that change the code which numba writes.
_NUMBA_SETTINGS = (
    "BOUNDSCHECK",
    "CPU_FEATURES",
    "CPU_NAME",
    "DEBUG_JIT",
    "DEBUG_NRT",
    "DEBUGINFO_DEFAULT",
    "DISABLE_INTEL_SVML",
    "ENABLE_AVX",
    "ENABLE_PROFILING",
    "EXTEND_VARIABLE_LIFETIMES",
    "FULL_TRACEBACKS",
    "JIT_COVERAGE",
    "LLVM_REFPRUNE_FLAGS",
    "LLVM_REFPRUNE_PASS",
    "LOOP_VECTORIZE",
    "OPT",
    "SLP_VECTORIZE",
    "USE_LEGACY_TYPE_SYSTEM",
    "USING_SVML",
)
# A version number stands for all that these packages hold.
_VERSIONS = {package.__name__: package.__version__ for package in (llvmlite, numba, np)}


def _checksum(parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def _compiler_sources() -> Iterator[bytes]:
    folder = resources.files("bqreg.numerics")
    files = [folder / name for name in ("compiler.py", "lanes.py", "scratch.py")]
    with contextlib.suppress(OSError):  # an application may be shipped without its sources
        yield from (file.read_bytes() for file in files)
        for file in sorted((folder / "translation").iterdir(), key=lambda file: file.name):
            if file.name.endswith(".py"):
                yield file.read_bytes()


# Read at import, so that an upgrade during a session cannot file the old compiler's work under the new name.
_COMPILER = hashlib.sha256(b"".join(_compiler_sources())).hexdigest()


def settings_key(options: dict[str, Any]) -> str:
    """A checksum of what may differ between two runs of one installation, such as bounds checks."""
    # numba reads the environment again before it compiles, so `numba.config` may lag behind it.
    settings = [
        (getattr(numba.config, name, None), os.environ.get(f"NUMBA_{name.removesuffix('_DEFAULT')}"))
        for name in _NUMBA_SETTINGS
    ]
    return _checksum((sys.implementation.cache_tag, sorted(options), settings))


def code_key(function: Callable[..., Any], options: dict[str, Any]) -> str:
    """A checksum of the compiler, of the kernel, and of all that the kernel refers to, however indirectly."""
    source = b""
    with contextlib.suppress(OSError):
        # numba starts its files afresh when this one changes, and so they should get a new name as well.
        source = Path(function.__code__.co_filename).read_bytes()
    return _checksum((_COMPILER, _VERSIONS, source, list(describe((options, function), {}))))


def describe(value: Any, seen: dict[int, Any]) -> Iterator[object]:
    """Plain values that are the same in every process, and that change whenever `value` changes its meaning.

    Functions are described as they are in memory, and not by their files. `seen` gathers them and the
    classes, by their `id`.
    """
    if isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, int | float | complex | str | bytes | np.generic | np.dtype | enum.Enum | None):
        yield value
    elif isinstance(value, slice | range | enum.EnumMeta):
        yield value if isinstance(value, slice) else list(value)
    elif isinstance(value, set | frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, tuple | list | dict):
        yield len(value), getattr(value, "_fields", None)
        for member in value.items() if isinstance(value, dict) else value:
            yield from describe(member, seen)
    elif isinstance(value, types.CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_exceptiontable
        yield from describe(value.co_consts, seen)
    elif arguments := typing.get_args(value):  # an annotation such as `Record | None`
        yield from describe(arguments, seen)
    else:
        yield getattr(value, "__module__", None), getattr(value, "__name__", type(value).__name__)
        if id(value) not in seen and not _is_from_a_library(value):
            seen[id(value)] = value
            yield from describe(_contents(value), seen)


def _is_from_a_library(value: Any) -> bool:
    module = value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", "")
    package = str(module).partition(".")[0]
    return package in _VERSIONS or package in sys.stdlib_module_names


def _contents(value: Any) -> object:
    """What a function, a record class or a decorated function is made of."""
    if isinstance(value, types.FunctionType):
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        named = _look_up(_names_in(value.__code__), value.__globals__, set())
        return value.__code__, value.__defaults__, value.__annotations__, vars(value), enclosed, named
    if isinstance(value, type):
        return [getattr(value, name, None) for name in ("_fields", "_field_defaults", "__annotations__")]
    return [getattr(value, name, None) for name in ("__wrapped__", "targetoptions")]


def _names_in(code: types.CodeType) -> list[str]:
    """The global names and the attributes that some code mentions."""
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return sum(inner, list(code.co_names))


def _look_up(names: list[str], namespace: dict[str, Any], searched: set[str]) -> list[Any]:
    """The values of `names` in a namespace, and in the modules among those values."""
    found = [namespace[name] for name in names if name in namespace]
    for module in [value for value in found if isinstance(value, types.ModuleType)]:
        if module.__name__ not in searched and not _is_from_a_library(module):
            searched.add(module.__name__)
            found += _look_up(names, vars(module), searched)
    return found
