"""The package's error and warning classes."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
from contextvars import ContextVar
from types import FrameType

__all__ = ["BqregError", "BqregWarning", "DataError", "FormulaError", "LimitError", "StorageError"]

_PACKAGE = os.path.dirname(__file__) + os.sep

# While this holds a list, warnings go there: `warnings.catch_warnings` is not safe across threads.
collected_warnings: ContextVar[list[str] | None] = ContextVar("collected_warnings", default=None)


class BqregError(ValueError):
    """Base of every error that bqreg raises about its input."""


class FormulaError(BqregError):
    """The formula cannot be read, or names something that does not exist."""


class DataError(BqregError):
    """The data cannot support the model."""


class LimitError(BqregError):
    """The request is beyond a size or memory limit."""


class StorageError(BqregError):
    """A result cannot be written to, or read from, a file."""


class BqregWarning(UserWarning):
    """The result stands, but needs care."""


def warn(message: str) -> None:
    """Issue a `BqregWarning` that points at the first frame outside the package."""
    if (messages := collected_warnings.get()) is not None:
        messages.append(message)
        return
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, BqregWarning, stacklevel=depth)


def suggest(name: object, known: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the nearest known name, or an empty string."""
    by_folded = {str(candidate).casefold(): str(candidate) for candidate in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
