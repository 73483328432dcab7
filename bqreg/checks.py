"""Checks of scalar arguments and of memory, shared by every layer."""

import contextlib
import numbers
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bqreg.design import Floats
from bqreg.errors import BqregError, LimitError, suggest


def levels(tau: Any) -> Floats:
    """Return the quantile levels as a sorted vector."""
    given = [tau] if np.ndim(np.asarray(tau, dtype=object)) == 0 else list(tau)
    if not given:
        raise BqregError(f"tau is empty ({tau!r}): give at least one level between 0 and 1.")
    for value in given:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise BqregError(f"tau must be a number or a list of numbers, not {value!r}.")
        if not 0 < float(value) < 1:
            hint = f" For a percentile, pass {float(value) / 100:g}." if 1 < float(value) < 100 else ""
            raise BqregError(f"tau must lie strictly between 0 and 1, not {value}.{hint}")
    # Rounding makes the levels of arange() and float32 usable as labels: 0.3, not 0.30000000000000004.
    values = np.sort([float(f"{float(str(value)):.14g}") for value in given])
    repeated = values[1:][np.diff(values) == 0]
    if repeated.size:
        raise BqregError(f"tau has the repeated level {repeated[0]:g}.")
    return values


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


def cov_type(value: Any, has_groups: bool, options: Sequence[str]) -> str:
    """Return the correction asked for: by default the first option, or "cluster" when there are groups."""
    if value is None:
        value = "cluster" if has_groups and "cluster" in options else options[0]
    choice("For this model, cov_type", value, options)
    if value == "cluster" and not has_groups:
        raise BqregError('cov_type="cluster" needs groups=: a column name, or one label per row.')
    if has_groups and value != "cluster":
        raise BqregError(f'groups= is used only by cov_type="cluster", but cov_type is {value!r}.')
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


def finite(name: str, value: Any) -> Floats:
    """Return `value` as an array of finite numbers."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise BqregError(f"{name} must be numeric, not {value!r}.") from None
    if not np.isfinite(array).all():
        raise BqregError(f"{name} must be finite, not {value!r}.")
    return array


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
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ImportError):
        import resource

        for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            if (cap := resource.getrlimit(kind)[0]) > 0:
                limits.append(max(cap - _mapped(field), 0))
    for cgroup in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", cgroup).read_text()))
    return min(limits, default=2**35)


def _mapped(field: int) -> int:
    """The bytes that already count against a cap; libraries reserve far more than they use."""
    try:
        return int(Path("/proc/self/statm").read_text().split()[field]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return 0
