"""One pass over the partitions of a Dask frame, on whichever scheduler is active."""

import functools
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import pandas as pd

from bqreg.errors import BqregError
from bqreg.formula.data.tables import tidy
from bqreg.numerics.progress import Progress

T = TypeVar("T")

_FAN_IN = 8


def reduce(
    frame: Any,
    read: Callable[[pd.DataFrame, int], T],
    merge: Callable[[Sequence[T]], T],
    progress: Progress,
    stage: str,
) -> T:
    """`read` each partition with its number, and `merge` what they give, in a tree that keeps their order."""
    import dask

    reader, merger = (dask.delayed(functools.partial(function), traverse=False) for function in (read, merge))
    leaves = [dask.delayed(_read)(reader, part, number) for number, part in enumerate(frame.to_delayed())]
    level = leaves
    while level is leaves or len(level) > 1:
        level = [merger(level[start : start + _FAN_IN]) for start in range(0, len(level), _FAN_IN)]
    try:
        if (client := _client()) is None:
            return _locally(level[0], leaves, functools.partial(progress.report, stage))  # type: ignore[no-any-return]
        return _on_cluster(client, level[0], leaves, functools.partial(progress.report, stage))  # type: ignore[no-any-return]
    finally:
        progress.close()


def _read(read: Callable[[pd.DataFrame, int], T], part: pd.DataFrame, number: int) -> T:
    try:
        return read(part, number)
    except BqregError as error:
        raise type(error)(f"In partition {number}: {error}") from None


def _client() -> Any:
    """The active client, if there is one. None can be active unless its module has been imported."""
    try:
        return sys.modules["distributed"].get_client() if "distributed" in sys.modules else None
    except ValueError:
        return None


def _locally(root: Any, leaves: list[Any], report: Callable[[int, int], None]) -> Any:
    from dask.callbacks import Callback

    waiting = {leaf.key for leaf in leaves}

    def finished(key: Any, *_: Any) -> None:
        waiting.discard(key)
        report(len(leaves) - len(waiting), len(leaves))

    with Callback(posttask=finished):
        return root.compute(optimize_graph=False)


def _on_cluster(client: Any, root: Any, leaves: list[Any], report: Callable[[int, int], None]) -> Any:
    import dask
    import distributed

    # A future of a leaf itself would keep its rows on the worker until the pass ends.
    *ticks, whole = client.compute(
        [*(dask.delayed(_tick)(leaf) for leaf in leaves), root], optimize_graph=False
    )
    try:
        for done, tick in enumerate(distributed.as_completed(ticks), 1):
            if tick.status == "error":
                tick.result()
            report(done, len(ticks))
        return whole.result()
    finally:
        client.cancel([*ticks, whole])


def _tick(_: Any) -> None:
    """Do nothing. Its future shows that a partition has been read, without holding the result."""


def reading(data: Any, names: Iterable[str]) -> Any:
    """The frame with only these columns, so that no others are read; or with all, if it lacks one."""
    wanted, labels = set(map(tidy, names)), [tidy(str(label)) for label in data.columns]
    if not (wanted and wanted < set(labels)):
        return data
    return data[[label for label, name in zip(data.columns, labels, strict=True) if name in wanted]]
