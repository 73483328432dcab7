"""Run many independent fits through joblib: on threads, or on the backend that the caller has set."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from bqreg import checks
from bqreg.samplers.chains import single_threaded_blas

Item = TypeVar("Item")
Value = TypeVar("Value")


def run_many(function: Callable[[Item], Value], items: Iterable[Item], n_jobs: int | None) -> list[Value]:
    """Return `[function(item) for item in items]`, computed in parallel.

    Threads do the work unless `joblib.parallel_config` names another backend, so `function` and the
    items must pickle, and each item must carry its own seed. `n_jobs=None` takes the number from
    `parallel_config`, or else uses every core.
    """
    import joblib

    if n_jobs is None:
        n_jobs = joblib.parallel.get_active_backend()[1] or -1
    elif n_jobs != -1:
        n_jobs = checks.integer("n_jobs", n_jobs, 1)
    with single_threaded_blas():
        return joblib.Parallel(n_jobs, prefer="threads")(joblib.delayed(function)(item) for item in items)
