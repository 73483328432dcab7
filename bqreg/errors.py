"""The package's errors, its warnings, and the cautions that warnings are made from."""

import contextlib
import difflib
import functools
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from types import FrameType
from typing import Literal

__all__ = [
    "BqregError",
    "BqregWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "ExtrapolationWarning",
    "FewRowsWarning",
    "FormulaError",
    "IdentificationWarning",
    "LimitError",
    "OutlierWarning",
    "SpecificationWarning",
    "StorageError",
    "TiesWarning",
]

_PACKAGE = os.path.dirname(__file__) + os.sep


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
    """A result was returned, but should be read with care."""


class ConvergenceWarning(BqregWarning):
    """The chains, or variational Bayes, may not have converged."""


class DataWarning(BqregWarning):
    """Values, labels or weights may not be what was intended, or rows were left out."""


class ExtrapolationWarning(BqregWarning):
    """The answer lies beyond the rows or the levels that were fitted."""


class FewRowsWarning(BqregWarning):
    """An estimate rests on too few rows, clusters or groups for a reliable interval."""


class IdentificationWarning(BqregWarning):
    """The data do not determine a parameter."""


class OutlierWarning(BqregWarning):
    """A few extreme rows dominate the fit, or would have."""


class SpecificationWarning(BqregWarning):
    """The model or its settings do not suit the data."""


class TiesWarning(BqregWarning):
    """Equal responses make the intervals unreliable."""


# Saved files hold these kinds by name.
Kind = Literal[
    "convergence",
    "data",
    "extrapolation",
    "few_groups",
    "few_rows",
    "identification",
    "other",
    "outliers",
    "specification",
    "ties",
]
_CATEGORIES: dict[Kind, type[BqregWarning]] = {
    "convergence": ConvergenceWarning,
    "data": DataWarning,
    "extrapolation": ExtrapolationWarning,
    "few_groups": FewRowsWarning,
    "few_rows": FewRowsWarning,
    "identification": IdentificationWarning,
    "other": BqregWarning,
    "outliers": OutlierWarning,
    "specification": SpecificationWarning,
    "ties": TiesWarning,
}


@dataclass(frozen=True)
class Caution:
    """A reason to treat a result with care.

    Attributes
    ----------
    kind
        What sort of trouble it is, such as "few_rows". This decides the class of its warning.
    message
        What was found, and what to do about it.
    levels, terms
        The levels and the coefficients that it concerns, unless it concerns them all.
    """

    kind: Kind
    message: str
    levels: tuple[float, ...] = ()
    terms: tuple[str, ...] = ()

    @property
    def category(self) -> type[BqregWarning]:
        """The class of the warning that reports it."""
        return _CATEGORIES[self.kind]


# While this holds a list, cautions go there. The warning filters belong to the user and to all threads at
# once, so the package never changes them.
_collected: ContextVar[list[Caution] | None] = ContextVar("collected_cautions", default=None)


@contextlib.contextmanager
def collecting() -> Iterator[list[Caution]]:
    """Gather the cautions of this thread in a list, in place of issuing them."""
    cautions: list[Caution] = []
    token = _collected.set(cautions)
    try:
        yield cautions
    finally:
        _collected.reset(token)


@contextlib.contextmanager
def silenced(*kinds: Kind) -> Iterator[None]:
    """Drop this thread's cautions of some kinds, and issue the others at the end."""
    with collecting() as cautions:
        yield
    issue(caution for caution in cautions if caution.kind not in kinds)


def each_once() -> contextlib.AbstractContextManager[None]:
    """Hold this thread's cautions back, and issue each distinct one at the end."""
    return silenced()


def warn(kind: Kind, message: str) -> None:
    """Issue one warning."""
    warn_together([Caution(kind, message)])


def issue(cautions: Iterable[Caution]) -> None:
    """Issue a warning for each distinct caution."""
    for caution in dict.fromkeys(cautions):
        warn_together([caution])


def warn_together(cautions: Sequence[Caution], separator: str = " ") -> None:
    """Issue at most one warning, which points at the first frame outside the package.

    It leaves out the cautions that the user's filters ignore, and belongs to the classes of all the others.
    """
    if (collected := _collected.get()) is not None:
        collected += cautions
    elif shown := [caution for caution in cautions if not _is_ignored(caution)]:
        frame: FrameType | None = sys._getframe()
        depth = 1
        while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
            frame, depth = frame.f_back, depth + 1
        category = _joint_category(*dict.fromkeys(c.kind for c in shown if c.kind != "other"))
        warnings.warn(separator.join(caution.message for caution in shown), category, stacklevel=depth)


def _is_ignored(caution: Caution) -> bool:
    for action, message, category, module, _ in warnings.filters:
        if issubclass(caution.category, category) and (message is None or message.match(caution.message)):
            return action == "ignore" and module is None
    return False


@functools.cache
def _joint_category(*kinds: Kind) -> type[BqregWarning]:
    first, *others = dict.fromkeys(_CATEGORIES[kind] for kind in kinds) or [BqregWarning]
    members = {"__reduce__": lambda self: (first, self.args)}
    return type(first.__name__, (first, *others), members) if others else first


def require(condition: object, what: str) -> None:
    """Refuse a saved file in which `what` is inconsistent."""
    if not condition:
        raise StorageError(f"it does not hold a valid result: something is wrong with {what}.")


def too_new(what: str) -> StorageError:
    """The error for a class, field or kind of value that a later release may have added."""
    return StorageError(
        f"it holds {what}, which this release does not know. If a newer bqreg saved it, upgrade bqreg."
    )


def suggest(name: object, known: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the nearest known name, or an empty string."""
    by_folded = {str(candidate).casefold(): str(candidate) for candidate in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def names_in(values: Iterable[object], limit: int = 10) -> str:
    """The first few names or levels, unquoted, for a message."""
    shown = [f"{value:g}" if isinstance(value, float) else str(value) for value in values]
    return ", ".join(shown[:limit]) + (", ..." if len(shown) > limit else "")
