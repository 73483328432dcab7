"""The decorator that every numba kernel uses, and the notice shown while kernels compile."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# These let sums vectorise but, unlike fastmath=True, keep the meaning of NaN and infinity.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


def kernel(function: Kernel) -> Kernel:
    """Compile `function` at its first call, without the GIL, and cache it where a folder is writable."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        return cast(Kernel, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(Kernel, numba.njit(**options)(function))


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
