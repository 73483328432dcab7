"""Hold BLAS to one thread while bqreg's own threads run."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_open_limits: list[Any] = []


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded before the search)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Enter this in the thread that starts workers, and in each worker.

    OpenBLAS has one limit for the process, which only the first thread to enter may set. MKL has one for
    each thread.
    """
    with _lock:
        _open_limits.append(limit := _libraries().limit(limits=1))
    try:
        with limit:
            yield
    finally:
        with _lock:
            earliest = _open_limits.pop()
            # Overlapping fits may end in any order, and only the earliest limit knows the user's setting.
            if not _open_limits and earliest is not limit:
                with earliest:
                    pass
