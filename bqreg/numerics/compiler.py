"""The decorator that every numba kernel uses, and the notice shown while kernels compile."""

import contextlib
import functools
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    # These let sums vectorise but, unlike fastmath=True, keep the meaning of NaN and infinity.
    # Test for them by comparison: under these flags, numba 0.61 takes `isfinite` to be always true.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    # Nothing calls a kernel from C, so that entry point need not be compiled.
    "no_cfunc_wrapper": True,
}

_IS_LINKING_TESTED = (0, 63) <= numba.version_info.short <= (0, 68)

_fingerprints: dict[str, int] = {}


def kernel(function: Kernel) -> Kernel:
    """Compile `function` at its first call, without the GIL, and cache it where a folder is writable.

    Each kernel that Python calls holds its own copy of its callees, so the fewer of those, the shorter the
    wait.
    """
    function.__qualname__ += f"_{fingerprint(function):08x}"
    if not _IS_LINKING_TESTED:
        # Without inlining, a fresh caller would run its callee's own machine code and a cached caller a copy
        # that was optimised again. The two round differently, and one seed would give two sets of draws.
        return cast(Kernel, _compiled(function, forceinline=True))
    from bqreg.numerics.translation import linking

    program = _compiled(function, pipeline_class=linking.WholeProgram)

    @functools.wraps(function)
    def handle(*arguments: Any) -> Any:
        return program(*arguments)

    linking.link_into_callers(handle, function, _OPTIONS)
    return cast(Kernel, handle)


def returns_views(function: Kernel) -> Kernel:
    """Promise that the arrays which a kernel returns lie in its arguments, so that callers compile faster.

    They hold no reference, so the caller must keep those arguments alive.
    """
    vars(function)["returns_views"] = True
    return function


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS, **options)(function)


def fingerprint(function: Callable[..., Any]) -> int:
    """A checksum of the function's module and of the kernel modules that it imports from.

    It becomes part of the cache file's name. Left to itself, numba would keep stale machine code when
    only a callee changes, and would fail on an older release's index once a class is renamed.
    """
    module = function.__module__
    if module not in _fingerprints:
        imported = {getattr(value, "__module__", "") for value in list(function.__globals__.values())}
        checksum = sum(_fingerprints.get(name, 0) for name in imported) % 2**32
        with contextlib.suppress(OSError):
            checksum = zlib.crc32(Path(function.__code__.co_filename).read_bytes(), checksum)
        _fingerprints[module] = checksum
    return _fingerprints[module]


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
