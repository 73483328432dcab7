"""Run many independent fits through joblib: on threads, or on the backend that the caller has set."""

import contextvars
import threading
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from bqreg import checks, errors
from bqreg.numerics.blas import single_threaded_blas
from bqreg.numerics.chains import abandoned
from bqreg.numerics.progress import Progress

Item = TypeVar("Item")
Value = TypeVar("Value")


def run_many(
    function: Callable[[Item], Value],
    items: Iterable[Item],
    n_jobs: int | None,
    progress: Progress | None = None,
) -> list[Value]:
    """Return `[function(item) for item in items]`, computed in parallel.

    Threads do the work unless `joblib.parallel_config` names another backend, so `function` and the
    items must pickle, and each item must carry its own seed. `n_jobs=None` takes the number from
    `parallel_config`, or else uses every core. bqreg's warnings are issued again in the calling thread.
    An error or Ctrl-C also stops the chains that other threads are running.
    """
    import joblib

    if n_jobs is None:
        n_jobs = joblib.parallel.get_active_backend()[1] or -1
    elif n_jobs != -1:
        n_jobs = checks.integer("n_jobs", n_jobs, 1)
    items, stop, progress = list(items), _Stop(abandoned.get()), progress or Progress(False)
    streams = joblib.parallel.get_active_backend()[0].supports_return_generator
    parallel = joblib.Parallel(n_jobs, prefer="threads", return_as="generator" if streams else "list")
    values, cautions = [], []
    try:
        with single_threaded_blas():
            for value, warned in parallel(joblib.delayed(_run_one)(function, item, stop) for item in items):
                values.append(value)
                cautions += warned
                progress.report("fitting", len(values), len(items))
    finally:
        stop.set()
        progress.close()
    errors.issue(cautions)
    return values


def with_warnings(function: Callable[..., Value], *arguments: Any) -> tuple[Value, list[errors.Caution]]:
    """Return `function(*arguments)` and bqreg's cautions, which are not issued as warnings."""
    with errors.collecting() as cautions:
        return function(*arguments), cautions


class _Stop(threading.Event):
    """Set when a call of `run_many`, or one around it, has ended. A copy in another process is never set."""

    def __init__(self, outer: threading.Event | None = None) -> None:
        super().__init__()
        self._outer = outer

    def is_set(self) -> bool:
        return super().is_set() or (self._outer is not None and self._outer.is_set())

    def __reduce__(self) -> tuple[Any, ...]:
        return _Stop, ()


def _run_one(
    function: Callable[[Item], Value], item: Item, stop: _Stop
) -> tuple[Value, list[errors.Caution]]:
    context = contextvars.copy_context()
    context.run(abandoned.set, stop)
    with single_threaded_blas():
        return context.run(with_warnings, function, item)
