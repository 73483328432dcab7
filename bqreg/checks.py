"""Checks of scalar arguments and of memory, shared by every layer."""

import contextlib
import numbers
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bqreg.design import Floats
from bqreg.errors import BqregError, Caution, LimitError, suggest


def levels(tau: Any) -> Floats:
    """Return the quantile levels as a sorted vector."""
    given = [tau] if is_scalar(tau) else list(tau)
    if not given:
        raise BqregError(f"tau is empty ({tau!r}): give at least one level between 0 and 1.")
    for value in given:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise BqregError(f"tau must be a number or a list of numbers, not {value!r}.")
        if not 0 < float(value) < 1:
            hint = f" For a percentile, pass {float(value) / 100:g}." if 1 < float(value) < 100 else ""
            raise BqregError(f"tau must lie strictly between 0 and 1, not {value}.{hint}")
    # Rounding makes the levels of arange() and float32 usable as labels: 0.3, not 0.30000000000000004.
    decimals = [float(str(value) if isinstance(value, np.floating) else value) for value in given]
    values = np.sort([float(f"{value:.14g}") for value in decimals])
    repeated = values[1:][np.diff(values) == 0]
    if repeated.size:
        raise BqregError(f"tau has the repeated level {repeated[0]:g}.")
    return values


def is_scalar(value: Any) -> bool:
    """Whether an argument is one value rather than a list of them."""
    return np.ndim(np.asarray(value, dtype=object)) == 0


def level_position(level: Any, tau: Floats) -> int:
    """Return the position of `level` among the fitted levels."""
    if isinstance(level, numbers.Real):
        matches = np.flatnonzero(np.isclose(tau, float(level), rtol=0, atol=1e-9))
        if matches.size:
            return int(matches[0])
    raise BqregError(f"tau={level!r} is not one of the model's levels {tau.tolist()}.")


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    """Return `value` if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise BqregError(f"{name} must be one of {listed}, not {value!r}.{suggest(value, options)}")
    return value


def integer(name: str, value: Any, minimum: int) -> int:
    """Return `value` if it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise BqregError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def positive(name: str, value: Any) -> float:
    """Return `value` if it is a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise BqregError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)


def probability(name: str, value: Any) -> float:
    """Return `value` if it lies strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise BqregError(f"{name} must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """Return `value` if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise BqregError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def finite(name: str, value: Any) -> Floats:
    """Return `value` as an array of finite numbers."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise BqregError(f"{name} must be numeric, not {value!r}.") from None
    if not np.isfinite(array).all():
        raise BqregError(f"{name} must be finite, not {value!r}.")
    return array


def whole_weights(weights: Floats | None) -> list[Caution]:
    """Return a caution if weights that were taken for frequencies by default are not whole numbers."""
    if weights is None:
        return []
    fractions = weights[np.abs(weights - weights.round()) > 1e-6]
    if not fractions.size:
        return []
    message = (
        f"The weights are not whole numbers (one is {fractions[0]:.6g}), yet by default they count repeated "
        f"rows, as if there were {weights.sum():,.0f} and not {len(weights):,}. For survey weights that "
        'makes every standard error wrong: pass weight_type="sampling". To confirm that they are counts, '
        'pass weight_type="frequency".'
    )
    return [Caution("data", message)]


def memory(n_bytes: float, what: str, advice: str) -> None:
    """Refuse an allocation that would take more than half of the memory this process may use."""
    if n_bytes < 2**26:
        return
    limit = _available_memory() / 2
    if n_bytes > limit:
        raise LimitError(
            f"{what} needs {n_bytes / 2**30:,.1f} GB, over the limit of {limit / 2**30:,.1f} GB "
            f"(half of the memory available to this process). {advice}"
        )


def _available_memory() -> float:
    """The least of the machine's memory, what a `ulimit` leaves, and the limits of enclosing cgroups."""
    import psutil

    limits = [psutil.virtual_memory().total, *_cgroup_limits()]
    process = psutil.Process()
    if hasattr(process, "rlimit"):
        # Libraries reserve far more than they use, and all of it counts against a cap.
        held = process.memory_info()
        for kind, used in ((psutil.RLIMIT_AS, held.vms), (psutil.RLIMIT_DATA, held.data)):
            if (cap := process.rlimit(kind)[0]) > 0:
                limits.append(max(cap - used, 0))
    return min(limits)


def _cgroup_limits() -> Iterator[int]:
    """The memory limit of the process's cgroup and of each one above it, in cgroups v2 and v1."""
    cgroups = [("", "/")]
    with contextlib.suppress(OSError):
        cgroups += re.findall(r"^\d+:([^:]*):(/.*)$", Path("/proc/self/cgroup").read_text(), re.MULTILINE)
    for controllers, path in cgroups:
        if not controllers or "memory" in controllers.split(","):
            for folder in (Path(path), *Path(path).parents):
                for file in (f"{folder}/memory.max", f"memory/{folder}/memory.limit_in_bytes"):
                    with contextlib.suppress(ValueError, OSError):
                        yield int(Path(f"/sys/fs/cgroup/{file}").read_text())


@contextlib.contextmanager
def out_of_memory(what: str, advice: str) -> Iterator[None]:
    """Report an allocation that failed, though no estimate foresaw it, as a `LimitError`."""
    try:
        yield
    except MemoryError as error:
        raise LimitError(f"{what} needs more memory than this process may use. {advice}") from error
