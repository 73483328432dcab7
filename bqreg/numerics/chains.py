"""Run chains on threads, each with its own random stream, in slices short enough to interrupt."""

import functools
import math
import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bqreg import checks
from bqreg.numerics.blas import single_threaded_blas
from bqreg.numerics.progress import Forecast, Progress

WARM_UP = "warm-up"  # the stage that the draws are still to follow
_SLICE_SECONDS = 0.1
_TIMED = 5  # iterations, before the time that remains is judged
_ALONE_SECONDS = 0.002  # about what starting threads costs

Advance = Callable[[int, int], object]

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
        """The calling thread does the work of the first `alone` seconds, which may be all of it."""
        done, sizes, interrupted = [0] * len(chains), [1] * len(chains), threading.Event()
        paces = [0.0] * len(chains)  # seconds an iteration, once a chain is past the slice that may compile

        def run_slice(chain: int, seconds: float) -> None:
            stop, began = min(done[chain] + sizes[chain], iterations), time.perf_counter()
            chains[chain](done[chain], stop)
            taken = max(time.perf_counter() - began, 1e-6)
            if done[chain]:
                paces[chain] = min(paces[chain] or math.inf, taken / (stop - done[chain]))
            done[chain], sizes[chain] = stop, max(1, int(sizes[chain] * min(seconds / taken, 32)))

        @single_threaded_blas()
        def work(chain: int) -> None:
            abandoned.set(interrupted)
            while done[chain] < iterations and not interrupted.is_set():
                run_slice(chain, _SLICE_SECONDS)

        deadline = time.perf_counter() + alone
        while min(done) < iterations and time.perf_counter() < deadline:
            run_slice(done.index(min(done)), alone / len(chains))
        if min(done) == iterations:
            self.progress.report(stage, sum(done), sum(done))
            return self.progress.close()
        with single_threaded_blas(), ThreadPoolExecutor(min(self.n_jobs, len(chains))) as pool:
            try:
                pending = {pool.submit(work, chain) for chain in range(len(chains))}
                while pending:
                    finished, pending = wait(pending, timeout=_SLICE_SECONDS)
                    stop_if_abandoned()
                    for future in finished:
                        future.result()
                    self.progress.report(stage, sum(done), iterations * len(chains))
                    # The best pace so far is one that a passing load on the machine cannot spoil.
                    whole = (iterations + self.draws * (stage == WARM_UP)) * len(chains)
                    if max(done) > _TIMED:
                        pace = paces[done.index(max(done))] / min(self.n_jobs, len(chains))
                        self.forecast.expect((whole * self.repeats - sum(done)) * pace)
            finally:
                interrupted.set()
                self.progress.close()

    def share(self, work: Callable[[Any], object], items: Sequence[Any], stage: str) -> None:
        """Call `work` on each of `items`, which the threads divide among them."""
        threads = min(self.n_jobs, len(items))

        def on_some(own: Sequence[Any], start: int, stop: int) -> None:
            for item in own[start:stop]:
                work(item)

        calls = [functools.partial(on_some, items[first::threads]) for first in range(threads)]
        self._advance(calls, -(-len(items) // threads), stage, 0.0)


def stop_if_abandoned() -> None:
    """Raise `KeyboardInterrupt` if the call that started this thread's fit has ended."""
    if (event := abandoned.get()) is not None and event.is_set():
        raise KeyboardInterrupt


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
