"""The arguments of `fit` that say how rows depend on each other, checked and added to a sampling design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Ints
from bqreg.errors import BqregError, DataError
from bqreg.formula import Frame
from bqreg.formula.data.columns import normalise
from bqreg.formula.data.tables import Table
from bqreg.formula.sampling.design import SERIAL, Kind, SamplingDesign
from bqreg.formula.sampling.variables import Variable, crossed, read_all

DEPENDENT: tuple[Kind, ...] = ("cluster", *SERIAL)
_USED_BY = {"groups": DEPENDENT, "strata": ("cluster",), "time": SERIAL, "lags": SERIAL}


@dataclass(frozen=True, eq=False)
class StrataOfPart:
    """A value of `strata=` for a table that is only a part of a survey, with the `sizes` of the whole."""

    given: Any
    sizes: Mapping[str, float]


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
        if self.strata is not None and self.time is not None:
            raise BqregError(
                "strata= and time= cannot be used together. Cluster on the sampled units instead."
            )
        if value is None:
            implied = _USED_BY[given[-1]][0] if given else "cluster" if has_absorbed else None
            value = implied if implied in options else options[0]
        checks.choice("For this model, cov_type", value, options)
        if value == "cluster" and not (given or has_absorbed):
            raise BqregError('cov_type="cluster" needs groups=: a column name, or one label per row.')
        if value == "driscoll-kraay" and self.time is None:
            raise BqregError('cov_type="driscoll-kraay" needs time=: the period of each row.')
        for name in given:
            if value not in _USED_BY[name]:
                users = " or ".join(f'"{kind}"' for kind in _USED_BY[name][:2])
                raise BqregError(f"{name}= is used only by cov_type={users}, but cov_type is {value!r}.")
        return str(value)

    def added_to(self, design: SamplingDesign, table: Table, cov_type: str) -> SamplingDesign:
        """The `design` of a `table`, with the dependence that a `cov_type` takes from these arguments."""
        if cov_type not in DEPENDENT:
            return design
        strata = self.strata if isinstance(self.strata, StrataOfPart) else StrataOfPart(self.strata, {})
        variables = (
            *design.variables,
            *(read_all(table, self.groups, "groups") if cov_type != "driscoll-kraay" else ()),
            *read_all(table, strata.given, "strata"),
            *([] if self.time is None else [Variable.read(table, self.time, "time")]),
        )
        lags = None if self.lags is None else checks.integer("lags", self.lags, 0)
        return replace(design, kind=cov_type, variables=variables, lags=lags, surveyed=strata.sizes)

    def read(self, frame: Frame, cov_type: str) -> SamplingDesign:
        """The design of a model's table. Its first absorbed factor stands in for `groups`."""
        design = self.added_to(frame.sampling or SamplingDesign(frame.index), frame._table, cov_type)
        if design.kind == "independent":
            return design
        if self.groups is None and frame.design.terms.absorbed and design.kind != "driscoll-kraay":
            design = design.with_variables("groups", (absorbed_factor(frame),))
        design.require_complete(frame.design.rows, "which the model uses")
        if design.of("strata"):
            design.require_complete(design.outside, "which is outside the subset but part of the survey")
        (_check_times if design.kind in SERIAL else _check_clusters)(design, frame.design.rows)
        return design


def absorbed_factor(frame: Frame) -> Variable:
    """The first absorbed factor, as clusters."""
    first = frame.design.terms.absorbed[0]
    name, codes = frame.design.terms.groups[first].name, np.full(len(frame.index), np.nan)
    if name in frame._table:
        return Variable("groups", frame._table[name], name)
    codes[frame.design.rows] = frame.design.groups[first].codes
    return Variable("groups", normalise(pd.Series(codes), name), name)


def _check_clusters(design: SamplingDesign, rows: Ints) -> None:
    for variable in design.of("groups"):
        if not crossed([*design.of("strata"), variable], rows).any():
            raise DataError(
                f"{variable.name or 'groups'} has only one cluster, and clustered intervals need many."
            )


def _check_times(design: SamplingDesign, rows: Ints) -> None:
    cells = crossed(design.of("groups", "time"), rows) if design.of("time") else np.arange(len(rows))
    count, noun = int(cells.max()) + 1, "rows" if design.kind == "hac" else "periods"
    if design.kind == "hac" and count < len(rows):
        pair = design.index[rows[cells == np.argmax(np.bincount(cells) > 1)][:2]].tolist()
        raise DataError(
            f"The same time is repeated within one series, as in the rows {pair[0]!r} and {pair[1]!r}. For a "
            "panel, name the column that tells its series apart as groups=, or, if they share shocks, pass "
            'cov_type="driscoll-kraay".'
        )
    if count < 2:
        raise DataError(f"The rows have only one time, and cov_type={design.kind!r} needs many.")
    if design.lags is not None and design.lags >= count:
        raise BqregError(f"lags is {design.lags:,}, but there are only {count:,} {noun}.")
