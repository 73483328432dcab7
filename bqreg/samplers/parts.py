"""Share a problem's independent sets of levels among the threads."""

from collections.abc import Callable
from typing import TypeVar

from bqreg.numerics.chains import Run
from bqreg.samplers.problem import Part, Problem

_PARTS_PER_THREAD = 3

T = TypeVar("T")


def parts_at_once(parts: list[Part], run: Run) -> int:
    """Preparing the chains takes one core, so with many sets of levels each core gets sets of its own."""
    return run.n_jobs if len(parts) >= _PARTS_PER_THREAD * run.n_jobs else 1


def for_each_part(problem: Problem, work: Callable[[Part], T], run: Run) -> list[T]:
    """The `work` on each set of levels, in order."""
    parts, found = problem.split(), dict[Part, T]()
    if parts_at_once(parts, run) == 1:
        return list(map(work, parts))
    run.share(lambda part: found.update({part: work(part)}), parts, "pilot fits")
    return [found[part] for part in parts]
