"""Cautions on terms such as `lag(x)`, which read neighbouring rows of the table whatever those rows are.

The evidence is in the variables that the model uses and in the table's index. A time shows whether the rows
are in order. A factor shows that they belong to several series, unless it is a part of the calendar.
"""

import ast
import calendar
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bqreg.design import Ints
from bqreg.errors import Caution
from bqreg.formula import Frame
from bqreg.formula.evaluation import names
from bqreg.formula.parsing.expressions import called, dotted, method
from bqreg.formula.sampling.design import SamplingDesign
from bqreg.formula.terms import roles
from bqreg.formula.terms.by import categorised

# These read the row a stated number of places away, and the others a whole stretch of rows.
_SHIFTS = {"lag", "lead", "shift", "diff", "pct_change"}
_READ_NEIGHBOURS = {*names.SEQUENTIAL, *_SHIFTS, "rolling", "expanding", "ewm", "cummax", "cummin"}
_READ_NEIGHBOURS |= {"ffill", "bfill", "interpolate", "roll", "gradient", "ediff1d", "convolve"}
_UNNAMED = {"groups": "group", "strata": "stratum", "time": "time"}  # for arguments given as arrays
_SEASONS = (4, 5, 7, 12, 24, 52)  # the lengths of the calendar's cycles
# How many rows of one series may share a year or a date. From `_DAILY_ROWS` on, any number may.
_ROWS_A_PERIOD, _DAILY_ROWS = (1, 2, 3, 6, 13, 26, 48, 53, 96, 144, 168, *_SEASONS), 240


@dataclass(frozen=True, eq=False)
class _Variable:
    """A variable on all rows of the table, as `codes` that rise with its values and are -1 where missing."""

    name: str
    codes: Ints
    labels: pd.Index

    @classmethod
    def of(cls, name: str, values: pd.Series | pd.Index) -> "_Variable":
        try:
            codes, labels = pd.factorize(values, sort=True)
        except TypeError:  # an index may hold values that have no order
            codes, labels = pd.factorize(values)
        return cls(name, codes, labels)

    @property
    def is_date(self) -> bool:
        return isinstance(self.labels, pd.DatetimeIndex | pd.PeriodIndex)

    @property
    def is_cyclic(self) -> bool:
        """Whether the values come round again and again in the same order."""
        period = len(self.labels)
        return 1 < period < len(self.codes) and np.array_equal(self.codes[period:], self.codes[:-period])

    @property
    def is_seasonal(self) -> bool:
        """Whether this is a time or a part of the calendar, which changes within one series."""
        if self.is_date or roles.names_time(self.name):
            return True
        known = {name.lower() for name in (*calendar.month_abbr, *calendar.day_abbr)}
        is_named = len(self.labels) <= 12 and all(str(label)[:3].lower() in known for label in self.labels)
        return is_named or (
            self.is_cyclic and len(self.labels) in _SEASONS and not roles.names_unit(self.name)
        )

    @property
    def is_panel(self) -> bool:
        """Whether a factor that has no role as groups is named, or laid out, as the units of a panel are."""
        counts = np.bincount(self.codes + 1)[1:]
        if counts.max(initial=0) < 2:
            return False
        is_in_blocks = np.count_nonzero(np.diff(self.codes)) == len(counts) - 1
        is_balanced = len(counts) > 2 and np.ptp(counts) == 0
        return roles.names_unit(self.name) or bool(is_balanced and (is_in_blocks or self.is_cyclic))

    @property
    def is_shared_by_series(self) -> bool:
        """Whether a time's values each have a number of rows that no calendar would give one series."""
        rows = int(np.median(np.bincount(self.codes + 1)[1:])) if len(self.labels) else 1
        return rows < _DAILY_ROWS and rows not in _ROWS_A_PERIOD

    def steps(self, earlier: Ints, later: Ints) -> Ints:
        """The change in the code between pairs of rows that both have a value."""
        before, after = self.codes[earlier], self.codes[later]
        return (after - before)[(before >= 0) & (after >= 0)]


@dataclass(frozen=True, eq=False)
class _Evidence:
    """The `times` of the rows and the factors that may tell their `series` apart, the finest first.

    If the time `is_stated`, as `time=`, then it must rise at every step of a series. `is_inside`
    flags the rows of the subset.
    """

    times: list[_Variable]
    series: list[_Variable]
    is_stated: bool
    is_inside: np.ndarray

    @classmethod
    def of(cls, frame: Frame, sampling: SamplingDesign) -> "_Evidence":
        layout, table, index = frame.recipe.layout, frame._table, frame.index

        def given(*arguments: str) -> list[_Variable]:
            return [
                _Variable.of(v.name or _UNNAMED[v.role], v.column.values) for v in sampling.of(*arguments)
            ]

        columns = {name: _Variable.of(name, table[name].values) for name in frame.recipe.variables}
        levels = [
            _Variable.of(str(name or "index"), index.get_level_values(i))
            for i, name in enumerate(index.names)
        ]
        grouped = {categorised(factor).name for grouping in layout.groupings for factor in grouping.factors}
        fixed = {
            categorised(e).name for e in layout.covariates() if f"levels of {e.text}" in frame.recipe.memory
        }
        selecting = (name for name in re.findall(r"\w+", sampling.subset) if name in table)
        others = [
            *(variable for name, variable in columns.items() if name in fixed),
            *(_Variable.of(name, table[name].values) for name in selecting),
            *levels,
        ]
        factors = [
            *given("groups", "strata"),
            *(variable for name, variable in columns.items() if name in grouped),
            *(variable for variable in others if variable.is_panel),
        ]
        times = given("time") or [
            variable
            for variable in (*levels, *columns.values(), *given("groups"))
            if variable.is_date or roles.names_year(variable.name)
        ]
        declared = given("groups") if sampling.kind == "hac" else []  # these are the series by definition
        # Where a time rises all through the table, only a factor that is named as units suggests a panel.
        if any((np.diff(time.codes[time.codes >= 0]) > 0).all() for time in times):
            factors = [factor for factor in factors if roles.names_unit(factor.name)]
        series = declared + [factor for factor in factors if not factor.is_seasonal]
        series.sort(key=lambda factor: -len(factor.labels))
        return cls(times, series, bool(sampling.of("time")), sampling.in_subset())

    def fault(self, earlier: Ints, later: Ints, is_grouped: bool) -> str:
        """What is wrong with reading these pairs of rows together, or an empty string."""
        for factor in () if is_grouped else self.series:
            if count := np.count_nonzero(factor.steps(earlier, later)):
                return f"{count:,} of the rows that it reads belong to another {factor.name}"
        # One time that is in order is enough: the others may be dates of some other event.
        counts = [np.count_nonzero(time.steps(earlier, later) < self.is_stated) for time in self.times]
        if counts and all(counts):
            return f"{counts[0]:,} of the rows that it reads are not in the order of {self.times[0].name}"
        if is_grouped or self.series or not self.times:
            return ""
        # No factor names the series, so only a time that several rows share can show that there are several.
        time = max(self.times, key=lambda time: len(time.labels))
        same = np.count_nonzero(time.steps(earlier, later) == 0)
        if time.is_shared_by_series and 2 * same > len(earlier):
            return f"{same:,} of the rows that it reads have the same {time.name}, as in a panel"
        outside = np.count_nonzero(self.is_inside[earlier] != self.is_inside[later])
        repeats = len(time.codes) > len(time.labels) and (self.is_stated or time.is_shared_by_series)
        if repeats and 2 * outside > len(earlier):
            return f"{outside:,} of the rows that it reads lie outside the subset, where {time.name} repeats"
        return ""


def cautions(frame: Frame, sampling: SamplingDesign) -> list[Caution]:
    """A caution for each expression that reads rows of another series, or rows that are out of order."""
    found, evidence = {}, None
    for expression in frame.recipe.layout.expressions():
        for call, keys in _sequential_calls(expression.tree, frame):
            evidence = evidence or _Evidence.of(frame, sampling)
            if fault := evidence.fault(*_pairs(frame, call, keys), bool(keys)):
                found[expression.name] = (
                    f"{expression.name} takes neighbouring rows as they lie in the table, and {fault}. If "
                    "that is not meant, make the column first, as in "
                    f"{_example(frame, call, keys, evidence)}, and use it in the formula."
                )
    return [Caution("specification", message) for message in found.values()]


def _sequential_calls(tree: ast.expr, frame: Frame) -> Iterator[tuple[ast.Call, list[str]]]:
    """The calls that read neighbouring rows, each with the columns by which pandas has grouped them."""
    stack: list[tuple[ast.AST, list[str]]] = [(tree, [])]
    while stack:
        node, keys = stack.pop()
        if not isinstance(node, ast.Call):
            stack += [(child, keys) for child in ast.iter_child_nodes(node)]
            continue
        chain = list(_method_chain(node))
        groupings = [call for call in chain if method(call) == "groupby"]
        keys = [name for call in groupings for name in _columns_in(frame, *call.args, *call.keywords)] or keys
        if (groupings and not keys) or any(method(call).startswith("sort_") for call in chain):
            continue  # the formula arranges the rows in a way that cannot be checked
        is_told_more = called(node) and _columns_in(frame, *node.args[1:], *node.keywords)
        if method(node) in _READ_NEIGHBOURS and not is_told_more:
            yield node, keys
        stack += [(child, keys) for child in ast.iter_child_nodes(node)]


def _method_chain(node: ast.AST) -> Iterator[ast.Call]:
    """The calls in `a.f().g()[0].h()`, from the last to the first."""
    while isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
        if isinstance(node, ast.Call):
            yield node
        node = node.func if isinstance(node, ast.Call) else node.value


def _columns_in(frame: Frame, *nodes: ast.AST) -> list[str]:
    spelt = (dotted(inner) for node in nodes for inner in ast.walk(node))
    return [name for name in spelt if name in frame.recipe.types]


def _distance(call: ast.Call) -> int:
    """How many rows back a shift reads: 1 unless a number is written out."""
    for argument in [*call.args[bool(called(call)) :], *(keyword.value for keyword in call.keywords)][:1]:
        if (text := ast.unparse(argument)).lstrip("-").isdigit():
            return int(text) * (-1 if method(call) == "lead" else 1)
    return -1 if method(call) == "lead" else 1


def _pairs(frame: Frame, call: ast.Call, keys: list[str]) -> tuple[Ints, Ints]:
    """The positions of the upper and of the lower row in each pair that the call reads together."""
    rows, is_shift = pd.Series(np.arange(len(frame.index))), method(call) in _SHIFTS
    distance = _distance(call) if is_shift else 1
    groups = [frame._table[name].values.to_numpy() for name in keys]
    read = (rows.groupby(groups) if keys else rows).shift(distance)
    # A shift that crosses series only in rows that the fit leaves out does no harm.
    read = (read.iloc[frame.design.rows if distance else []] if is_shift else read).dropna()
    pairs = np.sort([read.index.to_numpy(), read.to_numpy(dtype=np.int64)], axis=0)
    return pairs[0], pairs[1]


def _example(frame: Frame, call: ast.Call, keys: list[str], evidence: _Evidence) -> str:
    """The pandas code that does within each series, and in order of time, what the call does."""
    column = next(iter(_columns_in(frame, call)), "x")
    series = keys[0] if keys else evidence.series[0].name if evidence.series else ""
    if not series and evidence.times and len(evidence.times[0].labels) < len(frame.index) / 2:
        series = "id"
    source = "df" + "".join(f".sort_values({time.name!r})" for time in evidence.times[:1])
    source += f".groupby({series!r})[{column!r}]" if series else f"[{column!r}]"
    if method(call) in _SHIFTS:
        step = f"{'shift' if method(call) in ('lag', 'lead') else method(call)}({_distance(call)})"
    elif method(call).startswith("cum"):
        step = f"{method(call)}()"
    else:
        step = "transform(lambda values: ...)"
    return f"df['new'] = {source}.{step}"
