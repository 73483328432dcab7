"""The sampling design: the weights, clusters, strata and times of all the rows of a table.

It is read before any row is dropped, because a unit of a survey that holds no row of a subpopulation still
counts in that subpopulation's variance.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from bqreg.dependence import Clusters, Dependence, Serial, Stratified, TwoWay, sums_within
from bqreg.design import Floats, Ints
from bqreg.errors import BqregError, DataError
from bqreg.formula.data.columns import Column
from bqreg.formula.data.tables import Table
from bqreg.formula.sampling.variables import Variable, crossed, labels_at
from bqreg.numerics.matrices import eigen_factor

Kind = Literal["independent", "cluster", "hac", "driscoll-kraay"]
SERIAL: tuple[Kind, ...] = ("hac", "driscoll-kraay")
DEPENDENCE = ("groups", "strata", "time")  # the roles of the variables that say how rows are dependent


@dataclass(frozen=True, eq=False)
class SamplingDesign:
    """How the rows with the labels `index` were sampled.

    Attributes
    ----------
    kind
        How the rows depend on each other, by the name of its `cov_type`.
    variables
        Any weights, up to two columns of groups, any columns of strata, and any time.
    subset, outside
        The condition that chose the model's subpopulation, if it was written out, and the positions of the
        other rows.
    surveyed
        The units in each stratum of a larger sample, of which these rows may be only a part.
    """

    index: pd.Index
    weight_type: str = "frequency"
    kind: Kind = "independent"
    variables: tuple[Variable, ...] = ()
    lags: int | None = None
    subset: str = ""
    outside: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    surveyed: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if len(self.of("groups")) > 1 and (self.kind in SERIAL or self.of("strata")):
            other = "time" if self.kind in SERIAL else "strata"
            raise BqregError(f"With {other}=, groups must be one column.")

    def of(self, *roles: str) -> tuple[Variable, ...]:
        """The variables that have these roles, in this order."""
        return tuple(variable for role in roles for variable in self.variables if variable.role == role)

    def with_variables(self, role: str, variables: tuple[Variable, ...]) -> "SamplingDesign":
        """The same, with other variables for one argument."""
        return replace(
            self, variables=(*(variable for variable in self.variables if variable.role != role), *variables)
        )

    def take(self, rows: Ints) -> "SamplingDesign":
        """The design of the rows at these positions, which remembers the size of each whole stratum."""
        variables = tuple(variable.take(rows) for variable in self.variables)
        if self.kind == "hac" and not self.of("time"):
            variables += (Variable("time", Column("number", pd.Series(rows))),)
        return SamplingDesign(
            self.index[rows], self.weight_type, self.kind, variables, self.lags, surveyed=self.stratum_sizes
        )

    def followed_by(self, other: "SamplingDesign") -> "SamplingDesign":
        """The design of two sets of rows, one after the other, with the variables that both have."""
        roles = [role for role in ("weights", *DEPENDENCE) if self.of(role) and other.of(role)]
        pairs = (pair for role in roles for pair in zip(self.of(role), other.of(role)))
        first, second = self.stratum_sizes, other.stratum_sizes
        return SamplingDesign(
            self.index.to_flat_index().append(other.index.to_flat_index()),
            self.weight_type,
            self.kind if self.kind == other.kind else "independent",
            tuple(variable.followed_by(more) for variable, more in pairs),
            self.lags,
            surveyed={name: max(first.get(name, 0), second.get(name, 0)) for name in {*first, *second}},
        )

    @functools.cached_property
    def weights(self) -> Floats:
        """Each row's weight, which is 0 where it is missing."""
        given = self.of("weights")
        return np.nan_to_num(given[0].column.values.to_numpy()) if given else np.ones(len(self.index))

    def in_subset(self) -> np.ndarray:
        """A new flag for each row, which is false for those `outside`."""
        flags = np.ones(len(self.index), bool)
        flags[self.outside] = False
        return flags

    @property
    def copies(self) -> Floats:
        """The independent observations that each row stands for."""
        return self.weights if self.weight_type == "frequency" else np.ones(len(self.index))

    @functools.cached_property
    def stratum_sizes(self) -> dict[str, float]:
        """The number of sampled units in each stratum, by its name."""
        if not self.of("strata"):
            return {}
        is_complete = ~np.any([variable.is_missing for variable in self.of("strata", "groups")], axis=0)
        strata, copies, names = self._units(np.flatnonzero(is_complete))[1:]
        sizes = dict(zip(names, np.bincount(strata, copies, len(names)).tolist(), strict=True))
        return {**self.surveyed, **{name: max(sizes[name], self.surveyed.get(name, 0)) for name in sizes}}

    def _units(self, rows: Ints) -> tuple[Ints | None, Ints, Floats, list[str]]:
        """Each row's cluster, if there are any; each unit's stratum and copies; and the strata's names."""
        strata = crossed(self.of("strata"), rows)
        labels = labels_at(self.of("strata"), rows[np.unique(strata, return_index=True)[1]])
        names = [", ".join(map(str, stratum)) for stratum in labels]
        if not self.of("groups"):
            copies = self.copies[rows]
            return None, strata, np.where(copies > 0, np.maximum(copies, 1), 0), names
        # Surveys often reuse the numbers of clusters in each stratum, so both identify a cluster.
        cells = crossed(self.of("strata", "groups"), rows)
        first = np.unique(cells, return_index=True)[1]
        return cells, strata[first], np.ones(len(first)), names

    def require_complete(self, rows: Ints, cause: str, roles: Sequence[str] = DEPENDENCE) -> None:
        """Refuse `rows` that lack a value which they need for this `cause`."""
        for variable in self.of(*roles):
            if (missing := rows[variable.is_missing[rows]]).size:
                row = Table(pd.DataFrame(index=self.index)).row(int(missing[0]))
                raise DataError(
                    f"{variable.label} is missing in {row}, {cause}. Fill it in, or drop such rows."
                )

    def dependence(self, rows: Ints) -> Dependence | None:
        """The rule for the variance of a sum over the `rows`, unless they are independent."""
        if self.kind == "independent":
            return None
        self.require_complete(rows, "which the model uses")
        if self.kind in SERIAL:
            return self._serial(rows)
        if self.of("strata"):
            cells, strata, copies, names = self._units(rows)
            sizes = np.array([self.stratum_sizes[name] for name in names])
            return Stratified(cells, strata, copies, tuple(map(repr, names)), sizes)
        ways = [
            Clusters(crossed([variable], rows), variable.name or "groups") for variable in self.of("groups")
        ]
        if len(ways) == 2:
            return TwoWay(ways[0], ways[1], crossed(self.of("groups"), rows))
        return ways[0] if ways else None

    def _serial(self, rows: Ints) -> Serial:
        """Rows of one series and time count as one. A panel with shared shocks is one series."""
        series_variables = self.of("groups") if self.kind == "hac" else ()
        series = crossed(series_variables, rows)
        times = crossed(self.of("time"), rows) if self.of("time") else rows
        _, first, cells = np.unique(
            series * (times.max() + 1) + times, return_index=True, return_inverse=True
        )
        lags = None if self.lags is None else min(self.lags, len(first) - 1)
        if self.kind == "hac" and len(first) == len(rows):
            return Serial(first, np.bincount(series), lags)
        return Serial(np.arange(len(first)), np.bincount(series[first]), lags, cells)

    def unit_count(self, rows: Ints) -> float:
        """How many clusters, periods or independent observations the `rows` make."""
        return _fewest_units(self.dependence(rows), self.copies[rows])

    def variance(self, rows: Ints, values: Floats) -> tuple[Floats, Floats]:
        """The covariance (M, M) of the total of the `rows`' centred `values` (n, M), and its (M,) df.

        It is NaN if the rows make only one independent unit.
        """
        dependence, size, copies = self.dependence(rows), values.shape[1], self.copies[rows]
        if (count := _fewest_units(dependence, copies)) <= 1:
            return np.full((size, size), np.nan), np.full(size, np.nan)
        if dependence is None:
            return (values.T / copies) @ values * count / (count - 1), np.full(size, np.inf)
        dependence = dependence.settled(values.T)
        totals = functools.partial(sums_within, values=values)
        found = dependence.variance(totals)
        if isinstance(dependence, TwoWay):  # this variance can be negative, so it gets a floor
            floor = Clusters(dependence.cells).variance(totals)
            excess = eigen_factor(found - floor)
            found = floor + excess @ excess.T
        return found, dependence.df(values.T)


def _fewest_units(dependence: Dependence | None, copies: Floats) -> float:
    if isinstance(dependence, TwoWay):
        return min(dependence.first.count, dependence.second.count)
    if dependence is not None and dependence.cells is not None:
        return int(dependence.cells.max()) + 1
    return len(copies) if isinstance(dependence, Serial) else float(copies.sum())
