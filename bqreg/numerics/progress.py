"""The progress bar, and the early warning of a long wait."""

import math
import sys
import time
import warnings
from dataclasses import dataclass
from typing import Any

from bqreg.errors import BqregWarning

_DELAY_SECONDS = 2.0
_LONG_SECONDS = 90.0


class Progress:
    """A bar on standard error that spans every stage of one fit.

    With `show=None` it appears only on a terminal or in a notebook, once the fit has taken two seconds.
    """

    def __init__(self, show: bool | None) -> None:
        delay = 0.0 if show else _DELAY_SECONDS if show is None and _is_watched() else math.inf
        self._due = time.monotonic() + delay
        self._bar: Any = None

    def report(self, stage: str, done: int, total: int) -> None:
        """Show that `done` of the `total` iterations of `stage` have finished."""
        if time.monotonic() < self._due:
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(desc=stage, total=total, initial=done, leave=False)
        if done > self._bar.n:
            self._bar.update(done - self._bar.n)

    def close(self) -> None:
        """End the current stage."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None


@dataclass
class Forecast:
    """Warns, once for a fit, that it will take minutes. The `advice` says what would be faster."""

    advice: str = ""
    has_warned: bool = False

    def expect(self, seconds: float) -> None:
        """Note that about so many `seconds` of sampling remain."""
        if seconds > _LONG_SECONDS and not self.has_warned:
            self.has_warned = True
            # This is no doubt about the result, so it is issued at once and is not stored with the cautions.
            message = f"This fit will take about {seconds / 60:,.0f} minutes more. {self.advice}"
            warnings.warn(message.strip(), BqregWarning, stacklevel=1)


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook's cell, rather than a log."""
    is_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "marimo"))
    return is_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
