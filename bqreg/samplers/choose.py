"""Choose a sampler for each independent set of levels. Each sampler says what it supports."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Protocol

from bqreg.design import Floats
from bqreg.numerics.chains import Run
from bqreg.numerics.convergence import Sampler, converge
from bqreg.samplers.problem import Draws, Part, Problem

Tried = tuple[str, ...]  # the names of some samplers, of which the last made the draws
# Fills a part's draws, given the function that reports those to diagnose.
PartSampler = Callable[[Part, Run, Draws, Callable[[], Floats]], Tried]


class Unsuited(Exception):
    """A sampler found, while it set up or warmed up, that it would serve this problem badly."""


class Candidate(Protocol):
    """A class of exact samplers, whose instances are warmed-up chains."""

    name: str

    def __call__(self, problem: Problem, run: Run) -> Sampler: ...

    def supports(self, problem: Problem) -> bool:
        """Whether it can sample the problem."""

    def max_thin(self, problem: Problem, run: Run) -> int:
        """The most iterations that it may spend on each draw kept."""


def first_to_converge(candidates: Sequence[Candidate], method: str) -> PartSampler:
    """Try in turn the `candidates` that support a part, or only the one that `method` names."""

    def sample(part: Part, run: Run, draws: Draws, reported: Callable[[], Floats]) -> Tried:
        tried, used = [], 0
        for position, candidate in enumerate(candidates):
            if method in ("auto", candidate.name) and candidate.supports(part.problem):
                tried.append(candidate.name)
                with contextlib.suppress(Unsuited):
                    sampler, used = candidate(part.problem, run.branch(position)), len(tried)
                    if converge(sampler, draws, reported, candidate.max_thin(part.problem, run)):
                        break
        assert used, "the last candidate supports every problem"
        return tuple(tried[:used])

    return sample
