"""Measures of time, sampling speed and memory."""

import re
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Timed:
    """Draws (chains, draws, parameters), and the wall-clock seconds that they took, warm-up included."""

    draws: np.ndarray
    seconds: float

    @property
    def ess(self):
        """The bulk effective sample size of the worst parameter, by the same code for every sampler."""
        from bqreg.numerics.diagnostics import diagnose

        return float(np.min(diagnose(self.draws).ess_bulk))

    @property
    def ess_per_second(self):
        return self.ess / self.seconds


def median_time(call, repeats=3):
    """Return the value of `call()` and its median seconds, after an untimed call that loads the kernels.

    A quick call is repeated for two seconds, since the machine's speed varies from moment to moment.
    """
    value = call()
    seconds = []
    while len(seconds) < repeats or sum(seconds) < 2:
        began = time.perf_counter()
        value = call()
        seconds.append(time.perf_counter() - began)
    return value, float(np.median(seconds))


def resident_megabytes(field):
    """This process's memory on Linux: "VmRSS" is what it holds now, and "VmHWM" is its peak."""
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024
