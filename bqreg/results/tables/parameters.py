"""Labelled draws, and the tables of estimates that every family makes from them."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Floats
from bqreg.numerics.diagnostics import Diagnostics, diagnose
from bqreg.results.tables import intervals
from bqreg.results.tables.intervals import DegreesOfFreedom

_BATCH_VALUES = 2**20


def product_index(axes: Mapping[str, Any]) -> pd.Index:
    """Label every combination of the named `axes`, with the last varying fastest."""
    levels = [pd.Index(labels, name=name, tupleize_cols=False) for name, labels in axes.items()]
    if len(levels) == 1:
        return levels[0]
    # Codes that follow the given order keep the index sorted in pandas' sense, so look-ups do not warn.
    factors = [level.factorize(use_na_sentinel=False) for level in levels]
    positions = np.indices([len(level) for level in levels])
    return pd.MultiIndex(
        levels=[list(labels) if isinstance(labels, pd.MultiIndex) else labels for _, labels in factors],
        codes=[codes[position.ravel()] for (codes, _), position in zip(factors, positions, strict=True)],
        names=list(axes),
    )


def wide_table(values: Any, axes: Mapping[str, Any], level: float | None) -> pd.Series | pd.DataFrame:
    """Values on `axes`, with a first axis `tau` as columns; without one, a Series named `level`."""
    index = product_index({name: labels for name, labels in axes.items() if name != "tau"})
    if "tau" not in axes:
        return pd.Series(np.ravel(values), index, name=level, copy=True)
    columns = pd.Index(axes["tau"], name="tau")
    return pd.DataFrame(np.reshape(values, (len(columns), len(index))).T, index, columns, copy=True)


def bounds(draws: Floats, alpha: float) -> Floats:
    """The equal-tailed interval (2, ...) of draws along the first axis."""
    alpha = checks.probability("alpha", alpha)
    return np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)


def interval_table(draws: Floats, index: pd.Index, alpha: float = 0.05) -> pd.DataFrame:
    """The `mean`, `lower` and `upper` of each column of `draws`, (S, m), without copying them all."""
    alpha = checks.probability("alpha", alpha)
    table = np.empty((3, draws.shape[1]))
    step = max(1, _BATCH_VALUES // len(draws))
    for start in range(0, draws.shape[1], step):
        batch = draws[:, start : start + step].astype(float)
        table[:, start : start + step] = batch.mean(axis=0), *bounds(batch, alpha)
    return pd.DataFrame(table.T, index=index, columns=["mean", "lower", "upper"])


def estimate_table(
    draws: Floats,
    estimate: Floats,
    index: pd.Index,
    alpha: float = 0.05,
    *,
    df: DegreesOfFreedom = None,
    uniform: bool = False,
) -> pd.DataFrame:
    """The `mean`, `se`, `lower`, `upper` and `prob_positive` of an `estimate` (m,) with draws (S, m).

    `df` holds the degrees of freedom of dependent rows, one or (m,). `uniform` bounds hold at all levels at
    once; an `index` that has levels then begins with `tau`, as `product_index` makes it.
    """
    lower, upper = interval_ends(draws, estimate, index, alpha, df, uniform)
    se, positive = np.empty((2, draws.shape[1]))
    step = max(1, _BATCH_VALUES // len(draws))
    for start in range(0, draws.shape[1], step):  # in batches, since a standard deviation copies its draws
        batch = slice(start, start + step)
        with np.errstate(invalid="ignore"):  # infinite draws have no standard deviation
            se[batch] = draws[:, batch].std(axis=0, ddof=1)
        positive[batch] = np.heaviside(draws[:, batch], 0).mean(axis=0)  # NaN if any draw is
    columns = {"mean": estimate, "se": se, "lower": lower, "upper": upper}
    return pd.DataFrame(columns | {"prob_positive": np.where(np.isnan(estimate), np.nan, positive)}, index)


def interval_ends(
    draws: Floats, estimate: Floats, index: pd.Index, alpha: float, df: DegreesOfFreedom, uniform: bool
) -> Floats:
    """The bounds (2, m) of `estimate_table`."""
    alpha = checks.probability("alpha", alpha)
    if not checks.flag("uniform", uniform) or index.names[0] != "tau" or not len(index):
        return intervals.pointwise(draws, alpha, df)
    shape = (len(index.unique(0)), -1)
    df = None if df is None else np.broadcast_to(df, len(index)).reshape(shape)
    band = intervals.uniform_band(draws.reshape(len(draws), *shape), estimate.reshape(shape), alpha, df)
    return band.reshape(2, -1)


@dataclass(frozen=True, eq=False)
class Parameters:
    """A named array of parameters, with a label for every position.

    `axes` maps each axis's name to its labels, such as {"tau": [0.1, 0.9], "term": ["Intercept", "x"]};
    tables have a row for each combination. `raw` is the sampler's output, (chains, draws, *axes), and
    `corrected` holds as many values after a covariance correction, if there is one. `level` names
    the one level of parameters that have no `tau` axis. `centre` holds the estimates, where they are not the
    mean of the draws. `distinct` is the number of corrected draws that are not repeats, if it is known.
    `df` holds the degrees of freedom (m,) that the corrected draws were widened for, if rows are dependent.
    """

    name: str
    axes: Mapping[str, Sequence[Any] | np.ndarray]
    raw: Floats
    corrected: Floats | None = None
    level: float | None = None
    centre: Floats | None = None
    distinct: int | None = None
    df: Floats | None = None

    @functools.cached_property
    def index(self) -> pd.Index:
        """The labels of the m parameters."""
        return product_index(self.axes)

    @property
    def chains(self) -> Floats:
        """The raw draws, (chains, draws, m)."""
        return self.raw.reshape(*self.raw.shape[:2], math.prod(self.raw.shape[2:]))

    @property
    def draws(self) -> Floats:
        """The draws that intervals come from, (S, m)."""
        values = self.raw if self.corrected is None else self.corrected
        # Sums round by the order in memory, so take the order that a loaded result has.
        return np.ascontiguousarray(values).reshape(
            math.prod(self.raw.shape[:2]), math.prod(self.raw.shape[2:])
        )

    @property
    def estimate(self) -> Floats:
        """The estimates, (m,)."""
        return self.draws.mean(axis=0) if self.centre is None else self.centre.ravel()

    @functools.cached_property
    def diagnostics(self) -> Diagnostics:
        """Convergence diagnostics of the raw draws."""
        return diagnose(self.chains)

    @functools.cached_property
    def shown_diagnostics(self) -> Diagnostics:
        """The same, with no more effective draws than the intervals rest on."""
        raw = self.diagnostics
        if self.corrected is None or self.distinct is None:
            return raw
        used = diagnose(self.draws.reshape(self.chains.shape))
        most = self.distinct if self.distinct < len(self.draws) else np.inf
        bulk, tail = (np.fmin(used.ess_bulk, most), np.fmin(used.ess_tail, most))
        return replace(raw, ess_bulk=np.minimum(raw.ess_bulk, bulk), ess_tail=np.minimum(raw.ess_tail, tail))

    def label(self, position: int) -> str:
        """Name one parameter in prose, such as "x (tau = 0.9)"."""
        place = np.unravel_index(position, [len(labels) for labels in self.axes.values()])
        parts = {axis: labels[int(i)] for (axis, labels), i in zip(self.axes.items(), place, strict=True)}
        name = parts.pop("term", self.name)
        details = ", ".join(f"{axis} = {value}" for axis, value in parts.items())
        return f"{name} ({details})" if details else str(name)

    def wide(self, values: Floats) -> pd.Series | pd.DataFrame:
        """Label a value for each parameter, with a column for each level if there is a `tau` axis."""
        return wide_table(values, self.axes, self.level)

    @property
    def pvalues(self) -> Floats:
        """(m,) the least α at which `conf_int` leaves out zero."""
        return np.where(np.isnan(self.estimate), np.nan, intervals.pvalues(self.draws, self.df))

    def conf_int(self, alpha: float, uniform: bool = False) -> pd.DataFrame:
        """The columns `lower` and `upper`."""
        ends = interval_ends(self.draws, self.estimate, self.index, alpha, self.df, uniform)
        return pd.DataFrame(ends.T, self.index, ["lower", "upper"])

    def draws_table(self, *, raw: bool = False) -> pd.DataFrame:
        """A copy of the draws, with rows by (chain, draw)."""
        rows = pd.MultiIndex.from_product(list(map(range, self.raw.shape[:2])), names=["chain", "draw"])
        values = self.chains.reshape(len(rows), len(self.index)) if raw else self.draws
        return pd.DataFrame(values, index=rows, columns=self.index, copy=True)

    def diagnostics_table(self) -> pd.DataFrame:
        """The columns `ess_bulk`, `ess_tail`, `r_hat` and `mcse`."""
        return pd.DataFrame(vars(self.shown_diagnostics), index=self.index, copy=True)

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """The `estimate_table`, with the diagnostics beside it."""
        return estimate_table(self.draws, self.estimate, self.index, alpha, df=self.df).assign(
            **vars(self.shown_diagnostics)
        )
