"""The decorator that every numba kernel uses, and the notice shown while kernels compile.

docs/kernels.md explains how to write a kernel, and how to admit a new release of numba.
"""

import functools
import os
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import typeof_impl

from bqreg.errors import BqregError
from bqreg.numerics.cache import CachedFunction

Function = TypeVar("Function", bound=Callable[..., Any])

# pyproject.toml caps numba below this release.
FIRST_UNTESTED_NUMBA = (0, 69)
_FIRST_TRANSLATED_NUMBA = (0, 63)

# Whether numba compiles the kernels by itself, without the quicker route of `translation`.
IS_PLAIN_NUMBA = (
    os.environ.get("BQREG_PLAIN_NUMBA", "").lower() not in ("", "0", "false", "no", "off")
    or not _FIRST_TRANSLATED_NUMBA <= numba.version_info.short < FIRST_UNTESTED_NUMBA
)

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    # These let sums vectorise but, unlike fastmath=True, keep the meaning of NaN and infinity.
    # Test for them by comparison: under these flags, numba 0.61 takes `isfinite` to be always true.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    # Nothing calls a kernel from C, so that entry point need not be compiled.
    "no_cfunc_wrapper": True,
}

_first_call = threading.Lock()


class Kernel:
    """A function that runs as machine code, whether Python calls it or another kernel does."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._compiled: CachedFunction | None = None
        self._options = _OPTIONS
        if not IS_PLAIN_NUMBA:
            from bqreg.numerics.translation import linking

            linking.link_into_callers(self, function, _OPTIONS)
            self._options = _OPTIONS | {"pipeline_class": linking.WholeProgram}

    def __call__(self, *arguments: Any) -> Any:
        return (self._compiled or self._prepare())(*arguments)

    def __reduce__(self) -> str:
        """Pickle by name, as a function does."""
        return str(vars(self)["__qualname__"])

    @property
    def signatures(self) -> list[Any]:
        """The types of the arguments with which Python has called the kernel in this process."""
        return self._compiled.signatures if self._compiled else []

    @functools.cached_property
    def as_plain_callee(self) -> Any:
        """What another kernel calls under plain numba."""
        # Without inlining, a fresh caller would run its callee's own machine code and a cached caller a copy
        # that was optimised again. The two round differently, and one seed would give two sets of draws.
        return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(self._function)

    def _prepare(self) -> CachedFunction:
        """Wait until the first call, since by then the kernel's callees have all been defined."""
        if numba.config.DISABLE_JIT:
            raise BqregError(
                "bqreg cannot run while NUMBA_DISABLE_JIT is set, because its numerical routines work only "
                "as compiled code. Unset NUMBA_DISABLE_JIT and start Python again."
            )
        if hasattr(self, "returns_views"):
            raise TypeError(f"{self._function.__name__} returns views, so only other kernels can call it.")
        with _first_call:
            self._compiled = self._compiled or CachedFunction(self._function, self._options)
        return self._compiled


if IS_PLAIN_NUMBA:
    typeof_impl.register(Kernel)(lambda callee, _: numba.typeof(callee.as_plain_callee))


def kernel(function: Function) -> Function:
    """Compile `function` at its first call, without the GIL, and cache it where a folder is writable.

    Each kernel that Python calls holds its own copy of its callees, so the fewer of those, the shorter the
    wait.
    """
    return cast(Function, Kernel(function))


def returns_views(function: Function) -> Function:
    """Declare that the arrays which a kernel returns lie in its arguments, so that callers compile faster.

    Such views do not keep their memory alive. So only kernels can call this one, and only with arrays that
    they were given themselves. Write this decorator below `@kernel`.
    """
    if isinstance(function, Kernel):
        raise TypeError("Write @returns_views below @kernel.")
    vars(function)["returns_views"] = True
    return function


class _CompileNotice(event.Listener):
    """Say once per process why a fit pauses. Loading a cached kernel raises no compile event."""

    shown = False

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if not self.shown and module.startswith("bqreg."):
            self.shown = True
            print("bqreg: compiling for this machine; later runs reuse the result.", file=sys.stderr)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
