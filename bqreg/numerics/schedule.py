"""Deal out slices of chains to whichever thread is free."""

import collections
import math
import time
from collections.abc import Callable, Sequence

SLICE_SECONDS = 0.1
_SHORTEST_SECONDS = 0.004  # of a slice that is cut short so that the threads end together
_GROWTH = 32  # of a slice over the last

Advance = Callable[[int, int], object]


class Schedule:
    """The progress of `chains` towards `iterations`, on so many `threads`. Chains take turns."""

    def __init__(self, chains: Sequence[Advance], iterations: int, threads: int) -> None:
        self._chains, self._iterations, self._threads = chains, iterations, threads
        self._waiting = collections.deque(range(len(chains)) if iterations else ())
        self._sizes, self._paces = [1] * len(chains), [0.0] * len(chains)
        self.done = [0] * len(chains)

    @property
    def left(self) -> int:
        """The iterations still to run, over all chains."""
        return self._iterations * len(self.done) - sum(self.done)

    @property
    def pace(self) -> float:
        """The seconds that an iteration of the leading chain takes, or 0 until it is past its first slice.

        That slice may compile. The best pace since is one that a passing load on the machine cannot spoil.
        """
        return self._paces[self.done.index(max(self.done))]

    def run_slice(self) -> bool:
        """Advance the chain that has waited longest; return False if none waits."""
        try:
            chain = self._waiting.popleft()
        except IndexError:
            return False
        start, began = self.done[chain], time.perf_counter()
        self._chains[chain](start, stop := min(start + self._sizes[chain], self._iterations))
        pace = max(time.perf_counter() - began, 1e-6) / (stop - start)
        self.done[chain] = stop
        if start:
            self._paces[chain] = min(self._paces[chain] or math.inf, pace)
        seconds = SLICE_SECONDS
        if 1 < self._threads < len(self.done):
            seconds = min(seconds, max((self._iterations - stop) * pace / 2, _SHORTEST_SECONDS))
        self._sizes[chain] = max(1, min(int(seconds / pace), _GROWTH * (stop - start)))
        if stop < self._iterations:
            self._waiting.append(chain)
        return True
