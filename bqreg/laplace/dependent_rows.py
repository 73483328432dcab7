"""The arguments of `fit` that say how rows depend on each other, checked and read from the table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.dependence import Clusters, Dependence, Serial, Stratified, TwoWay
from bqreg.design import Ints
from bqreg.errors import BqregError, DataError
from bqreg.formula import Frame
from bqreg.laplace.specification import Specification

_USED_BY = {"groups": ("cluster", "hac"), "strata": ("cluster",), "time": ("hac",), "lags": ("hac",)}


@dataclass(frozen=True, eq=False)
class DependentRows:
    """`fit`'s arguments of these names."""

    groups: Any = None
    strata: Any = None
    time: Any = None
    lags: Any = None

    def cov_type(self, value: Any, options: Sequence[str], has_absorbed: bool) -> str:
        """The correction asked for: by default the one that the arguments imply, or else the first option."""
        given = [name for name in _USED_BY if getattr(self, name) is not None]
        if value is None:
            implied = _USED_BY[given[-1]][0] if given else "cluster" if has_absorbed else None
            value = implied if implied in options else options[0]
        checks.choice("For this model, cov_type", value, options)
        if value == "cluster" and not (given or has_absorbed):
            raise BqregError('cov_type="cluster" needs groups=: a column name, or one label per row.')
        for name in given:
            if value not in _USED_BY[name]:
                users = " or ".join(f'"{own}"' for own in _USED_BY[name])
                raise BqregError(f"{name}= is used only by cov_type={users}, but cov_type is {value!r}.")
        return str(value)

    def read(self, spec: Specification, cov_type: str) -> Dependence | None:
        """The dependence among the rows of a model. Its first absorbed factor stands in for `groups`."""
        if cov_type not in ("cluster", "hac"):
            return None
        frame = spec.frame
        ways = [_clusters(frame, source) for source in _sources(self.groups, len(frame.index))]
        if self.groups is None and (absorbed := frame.design.terms.absorbed):
            ways = [
                Clusters(frame.design.groups[absorbed[0]].codes, frame.design.terms.groups[absorbed[0]].name)
            ]
        if len(ways) > 1 and (cov_type == "hac" or self.strata is not None):
            raise BqregError(f"With {'time' if cov_type == 'hac' else 'strata'}=, groups must be one column.")
        if cov_type == "hac":
            return self._serial(frame, ways[0].cells if ways else np.zeros(len(frame.design.rows), np.int64))
        if self.strata is not None:
            return self._stratified(spec, ways[0].cells if ways else None)
        for way in ways:
            if way.count < 2:
                raise DataError(f"{way.name} has only one cluster, and clustered intervals need many.")
        return ways[0] if len(ways) == 1 else TwoWay(ways[0], ways[1], _crossed(ways[0].cells, ways[1].cells))

    def _stratified(self, spec: Specification, clusters: Ints | None) -> Stratified:
        strata, labels = spec.frame.codes(self.strata, "strata")
        named = tuple(map(repr, labels))
        if clusters is None:
            is_counted = spec.weight_type == "frequency"
            copies = spec.frame.design.row_weights if is_counted else np.ones(len(strata))
            copies = np.maximum(copies, 1)
            return Stratified(None, strata, copies, named, np.bincount(strata, copies))
        # Surveys often number the clusters afresh in each stratum.
        cells = _crossed(strata, clusters)
        first = np.unique(cells, return_index=True)[1]
        if len(first) < 2:
            raise DataError("groups has only one cluster, and clustered intervals need many.")
        return Stratified(cells, strata[first], np.ones(len(first)), named, np.bincount(strata[first]) * 1.0)

    def _serial(self, frame: Frame, series: Ints) -> Serial:
        lags = None if self.lags is None else checks.integer("lags", self.lags, 0)
        if lags is not None and lags >= len(series):
            raise BqregError(f"lags is {lags:,}, but there are only {len(series):,} rows.")
        times = np.arange(len(series)) if self.time is None else frame.ranks(self.time, "time")
        order = np.lexsort((times, series))
        if (repeated := np.flatnonzero((np.diff(times[order]) == 0) & (np.diff(series[order]) == 0))).size:
            rows = frame.index[frame.design.rows[order[repeated[0] : repeated[0] + 2]]].tolist()
            raise DataError(
                f"The same time is repeated within one series, as in the rows {rows[0]!r} and {rows[1]!r}. "
                "For a panel, name the column that tells its series apart as groups=."
            )
        lengths = np.bincount(series)
        return Serial(order, lengths[lengths > 0], lags)


def _sources(groups: Any, rows: int) -> list[Any]:
    """Each column that `groups` gives, where a list may hold either a label for each row or whole columns."""
    if isinstance(groups, pd.DataFrame):
        sources = [column for _, column in groups.items()]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        sources = list(groups.T)
    elif isinstance(groups, list | tuple) and 0 < len(groups) < min(rows, 10):
        sources = list(groups) if all(isinstance(own, str) or np.ndim(own) for own in groups) else [groups]
    else:
        sources = [] if groups is None else [groups]
    if len(sources) > 2:
        raise BqregError(
            f"groups takes one column or two, or a label for each row, but has {len(sources)} entries."
        )
    return sources


def _clusters(frame: Frame, source: Any) -> Clusters:
    name = source if isinstance(source, str) else getattr(source, "name", None)
    return Clusters(frame.codes(source, "groups")[0], name if isinstance(name, str) and name else "groups")


def _crossed(first: Ints, second: Ints) -> Ints:
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
