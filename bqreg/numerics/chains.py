"""Run chains on threads, each with its own random stream, in slices short enough to interrupt."""

import contextlib
import functools
import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bqreg import checks
from bqreg.numerics.blas import single_threaded_blas
from bqreg.numerics.progress import Forecast, Progress
from bqreg.numerics.schedule import SLICE_SECONDS, Advance, Schedule

WARM_UP = "warm-up"  # the stage that the draws are still to follow
_TIMED = 5  # iterations, before the time that remains is judged
_ALONE_SECONDS = 0.001  # in which the pace of quick chains becomes known
_BRIEF_SECONDS = 0.01  # below this, starting threads and waking their cores takes what they would save

# Ctrl-C reaches only the main thread; a fit on another thread stops when this event is set.
abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


@dataclass(frozen=True)
class Run:
    """How long to sample, from which seed, and on how many threads.

    The fit still needs `repeats` runs like this one, itself included, which the `forecast` allows for.
    """

    draws: int
    warmup: int | None
    chains: int
    seed: np.random.SeedSequence
    n_jobs: int
    progress: Progress
    forecast: Forecast = field(default_factory=Forecast)
    repeats: int = 1

    @classmethod
    def checked(
        cls,
        draws: Any = 1000,
        warmup: Any = None,
        chains: Any = 1,
        seed: Any = 0,
        n_jobs: Any = None,
        progress: Any = None,
    ) -> "Run":
        """Validate the arguments of a public `fit`."""
        if isinstance(seed, np.random.Generator):
            seed = int(seed.integers(2**63))
        if not isinstance(seed, np.random.SeedSequence):
            seed = np.random.SeedSequence(None if seed is None else checks.integer("seed", seed, 0))
        return cls(
            draws=checks.integer("draws", draws, 10),
            warmup=None if warmup is None else checks.integer("warmup", warmup, 0),
            chains=checks.integer("chains", chains, 1),
            seed=seed,
            n_jobs=_cores() if n_jobs in (None, -1) else checks.integer("n_jobs", n_jobs, 1),
            progress=Progress(None if progress is None else bool(progress)),
        )

    def branch(self, *key: int) -> "Run":
        """The same run on an independent stream, which depends only on the seed and `key`."""
        seed = np.random.SeedSequence(self.seed.entropy, spawn_key=(*self.seed.spawn_key, *key))
        return replace(self, seed=seed)

    def generator(self) -> np.random.Generator:
        """A generator at the start of this run's own stream."""
        return np.random.default_rng(self.seed)

    def generators(self) -> list[np.random.Generator]:
        """One generator per chain."""
        return [self.branch(chain).generator() for chain in range(self.chains)]

    def advance(self, chains: Sequence[Advance], iterations: int, stage: str = "sampling") -> None:
        """Call each of `chains` with consecutive ranges (start, stop) that cover `iterations`.

        The ranges depend on the clock, so a chain's draws must not depend on where they are cut.
        """
        self._advance(chains, iterations, stage, _ALONE_SECONDS)

    def _advance(self, chains: Sequence[Advance], iterations: int, stage: str, alone: float) -> None:
        """The calling thread works throughout. Others join unless the work is brief.

        It has `alone` seconds to show that.
        """
        threads, interrupted = min(self.n_jobs, len(chains)), threading.Event()
        schedule, total = Schedule(chains, iterations, threads), iterations * len(chains)
        later = (total + self.draws * len(chains) * (stage == WARM_UP)) * self.repeats - total
        helpers: list[Future[None]] = []

        @single_threaded_blas()
        def assist() -> None:
            abandoned.set(interrupted)
            while not interrupted.is_set() and schedule.run_slice():
                pass

        with contextlib.ExitStack() as stack:
            stack.callback(self.progress.close)
            deadline = time.perf_counter() + alone
            while schedule.left:
                seconds = schedule.pace * schedule.left
                is_brief = seconds < _BRIEF_SECONDS if seconds else time.perf_counter() < deadline
                if threads > 1 and not (helpers or is_brief):
                    stack.enter_context(single_threaded_blas())
                    pool = stack.enter_context(ThreadPoolExecutor(threads - 1))
                    stack.callback(interrupted.set)
                    helpers = [pool.submit(assist) for _ in range(threads - 1)]
                if not schedule.run_slice():
                    wait(helpers, SLICE_SECONDS, FIRST_EXCEPTION)
                stop_if_abandoned()
                for helper in filter(Future.done, helpers):
                    helper.result()
                self.progress.report(stage, total - schedule.left, total)
                if max(schedule.done) > _TIMED:
                    self.forecast.expect((later + schedule.left) * schedule.pace / threads)

    def share(self, work: Callable[[Any], object], items: Sequence[Any], stage: str) -> None:
        """Call `work` on each of `items`, which the threads divide among them."""
        threads = min(self.n_jobs, len(items))

        def on_some(assigned: Sequence[Any], start: int, stop: int) -> None:
            for item in assigned[start:stop]:
                work(item)

        calls = [functools.partial(on_some, items[first::threads]) for first in range(threads)]
        self._advance(calls, -(-len(items) // threads), stage, 0.0)


def stop_if_abandoned() -> None:
    """Raise `KeyboardInterrupt` if the call that started this thread's fit has ended."""
    if (event := abandoned.get()) is not None and event.is_set():
        raise KeyboardInterrupt


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
