"""The ways in which rows may depend on each other, each as a rule for the variance of a sum over them."""

import abc
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import ndtri, stdtrit

from bqreg.design import Floats, Ints
from bqreg.errors import Caution

# The scores (units, M) summed within each of some clusters, or without clusters those of each row.
Totals = Callable[[Ints | None], Floats]

# With fewer degrees of freedom, Student's t is so steep that coverage hangs on the clusters being alike.
FEW_DF = 3.0
_LEAST_CLUSTERS, _FEW_STRETCHES = 4, 8
# Lazarus, Lewis, Stock and Watson's window of 1.3√n suits scores whose mean lag is up to this, as it is under
# an autocorrelation of 0.7.
_WINDOW, _USUAL_LAG = 1.3, 2.745


class Dependence(abc.ABC):
    """Rows that are not independent.

    Rows in one of the `cells` are surely dependent; without cells each row is its own.
    """

    cells: Ints | None
    noun = "clusters"  # for those of its `ways`

    def settled(self, score: Floats) -> "Dependence":
        """The same, with any setting that was left open chosen from the rows' scores (K, n)."""
        return self

    @property
    def ways(self) -> "tuple[Clusters | Stratified, ...]":
        """The ways in which the rows are clustered."""
        return ()

    @property
    def has_few_clusters(self) -> bool:
        """Whether even equal clusters would give no more than `FEW_DF`."""
        return any(way.spare <= FEW_DF for way in self.ways)

    @abc.abstractmethod
    def variance(self, totals: Totals) -> Floats:
        """The variance (M, M) of the total score."""

    @abc.abstractmethod
    def df(self, score: Floats) -> Floats:
        """(K,) the degrees of freedom of that variance."""

    @abc.abstractmethod
    def describe(self) -> str:
        """A phrase for the summary."""

    @abc.abstractmethod
    def cautions(self) -> list[Caution]:
        """Reasons to doubt the variance."""


@dataclass(frozen=True, eq=False)
class Clusters(Dependence):
    """Independent clusters, whose rows may each be the mean of so many `rows` of the table."""

    cells: Ints
    name: str = "groups"
    rows: Floats | None = None

    @property
    def count(self) -> int:
        """The number of clusters."""
        return int(np.count_nonzero(np.bincount(self.cells)))

    @property
    def ways(self) -> "tuple[Clusters]":
        return (self,)

    @property
    def spare(self) -> float:
        """The degrees of freedom that equal clusters would give."""
        return self.count - 1

    def df_of_shares(self, shares: Floats) -> Floats:
        """The degrees of freedom of estimates, given each cluster's `shares` (G, ·) of their variances."""
        return bell_mccaffrey(shares)

    def variance(self, totals: Totals) -> Floats:
        sums = totals(self.cells)
        return sums.T @ sums * (self.count / (self.count - 1))

    def df(self, score: Floats) -> Floats:
        """One less than the number of clusters, times Kish's share of them among the rows beyond the fit.

        In a tail a few clusters hold most of those rows. That share is taken relative to the one among all
        rows, since clusters of unequal size are already allowed for by their leverage.
        """
        sides = np.array([[np.bincount(self.cells, side) for side in np.maximum([s, -s], 0)] for s in score])
        share = np.minimum(_kish(sides).min(axis=1) / _kish(np.bincount(self.cells, self.rows)), 1)
        return np.maximum(self.count * share, min(_LEAST_CLUSTERS, self.count)) - 1

    def describe(self) -> str:
        return f"{self.name} ({self.count:,})"

    def cautions(self) -> list[Caution]:
        return _few_clusters(self.spare, f"{self.count} clusters", " Consider group effects in their place.")


@dataclass(frozen=True, eq=False)
class TwoWay(Dependence):
    """Rows that share either of two clusters, by Cameron, Gelbach and Miller's inclusion and exclusion.

    Noise can leave this variance under that of the `cells` in which the two meet, or even negative.
    """

    first: Clusters
    second: Clusters
    cells: Ints

    @property
    def ways(self) -> tuple[Clusters, Clusters]:
        return self.first, self.second

    def variance(self, totals: Totals) -> Floats:
        both = Clusters(self.cells).variance(totals)
        return self.first.variance(totals) + self.second.variance(totals) - both

    def df(self, score: Floats) -> Floats:
        return np.minimum(self.first.df(score), self.second.df(score))

    def describe(self) -> str:
        return f"{self.first.describe()} and {self.second.describe()}"

    def cautions(self) -> list[Caution]:
        fewer = min(self.first, self.second, key=lambda own: own.count)
        advice = f" Consider absorbing {fewer.name}, and clustering on the other column alone."
        return _few_clusters(fewer.spare, f"{fewer.count} clusters of {fewer.name}", advice)


@dataclass(frozen=True, eq=False)
class Stratified(Dependence):
    """Units that are sampled with replacement within `strata`, whose `labels` these are.

    The units are the `cells`, or else the rows, each of which stands for several `copies`. Both `strata` and
    `copies` have an entry for each unit. `sizes` counts each stratum's units in the whole survey, where some
    may hold no row of a subpopulation.
    """

    cells: Ints | None
    strata: Ints
    copies: Floats
    labels: tuple[str, ...]
    sizes: Floats

    @property
    def _present(self) -> Floats:
        return np.bincount(self.strata, self.copies, len(self.sizes)).astype(float)

    @property
    def ways(self) -> "tuple[Stratified, ...]":
        return () if self.cells is None else (self,)

    def df_of_shares(self, shares: Floats) -> Floats:
        """As for `Clusters`, where the units of a stratum are also tied together by its mean."""
        squares = sums_within(self.strata, shares**2)
        pairs = 1 / np.maximum(self.sizes - 1, 1) ** 2 @ (sums_within(self.strata, shares) ** 2 - squares)
        return np.minimum(1 / np.maximum(squares.sum(axis=0) + pairs, 1e-12), bell_mccaffrey(shares))

    def variance(self, totals: Totals) -> Floats:
        """A unit that is alone in its stratum is measured from the mean of all units, which is zero."""
        sums, sizes = totals(self.cells), self.sizes
        means = sums_within(self.strata, sums) * np.where(sizes > 1, 1 / sizes, 0)[:, None]
        factors = np.where(sizes > 1, sizes / np.maximum(sizes - 1, 1e-9), 1)
        centred = sums - means[self.strata] * self.copies[:, None]
        of_empty_units = (means.T * factors * (sizes - self._present)) @ means
        return (centred.T * factors[self.strata] / self.copies) @ centred + of_empty_units

    @property
    def spare(self) -> float:
        """Units less strata, where a stratum counts by the share of its units that hold rows."""
        present = self._present
        return max(float(present.sum() - (present / self.sizes)[self.sizes > 1].sum()), 1.0)

    def df(self, score: Floats) -> Floats:
        if self.cells is None:
            return np.full(len(score), self.spare)
        share = min(self.spare / max(len(self.strata) - 1, 1), 1)
        return np.maximum(Clusters(self.cells).df(score) * share, 1)

    def describe(self) -> str:
        whole = f" of {self.sizes.sum():,.0f}" * bool(self.sizes.sum() > len(self.strata))
        units = "rows" if self.cells is None else f"{len(self.strata):,}{whole} clusters"
        return f"{units} in {len(self.labels):,} strata"

    def cautions(self) -> list[Caution]:
        found = _few_clusters(self.spare, f"{int(self.spare)} degrees of freedom (units less strata)", "")
        if (lonely := np.flatnonzero(self.sizes <= 1)).size:
            more = f" and {lonely.size - 1:,} more each have" if lonely.size > 1 else " has"
            message = (
                f"The stratum {self.labels[lonely[0]]}{more} only one "
                f"{'row' if self.cells is None else 'cluster'}, which cannot show the variance within it. "
                f"Such a unit was measured from the overall mean, which makes the intervals too wide. Merge "
                f"the stratum with a similar one."
            )
            found.append(Caution("few_groups", message))
        return found


@dataclass(frozen=True, eq=False)
class Serial(Dependence):
    """Independent series, in which rows up to `lags` apart count with Newey and West's falling weights.

    `order` lists the rows by series and then by time, and `lengths` are those of the series. With `cells`,
    which number the periods of a panel, the one series is that of the periods' totals (Driscoll and Kraay).
    """

    order: Ints
    lengths: Ints
    lags: int | None
    cells: Ints | None = None
    noun = "stretches of time"

    def settled(self, score: Floats) -> "Serial":
        """The window that is best for tests grows as the root of the rows times the scores' mean lag."""
        if self.lags is not None:
            return self
        if self.cells is not None:
            score = np.array([np.bincount(self.cells, own) for own in score], float)
        n, lag = len(self.order), max(_USUAL_LAG, *(self._mean_lag(own[self.order]) for own in score))
        return replace(self, lags=int(min(_WINDOW * math.sqrt(n * lag / _USUAL_LAG), n / 2)))

    def _mean_lag(self, score: Floats) -> float:
        """Σ|k|γₖ over Σγₖ, from the autocovariances before the first that is not positive."""
        series = np.repeat(np.arange(len(self.lengths)), self.lengths)
        total, moment, lag = float(score @ score) + 1e-300, 0.0, 1
        while lag < self.lengths.max():
            covariance = float(score[lag:] @ (score[:-lag] * (series[lag:] == series[:-lag])))
            if covariance <= 0:
                break
            step = 1 + lag // 4
            total, moment = total + 2 * step * covariance, moment + 2 * step * lag * covariance
            lag += step
        return moment / total

    @property
    def ways(self) -> tuple[Clusters, ...]:
        """Stretches of time stand in for clusters, so that a short event is seen to rest on few."""
        if self.cells is None and not self.lags:
            return ()
        lengths = self.lengths
        counts = np.maximum(np.round(lengths * self._stretches / len(self.order)), 1).astype(np.int64)
        series = np.repeat(np.arange(len(lengths)), lengths)
        places = np.arange(len(series)) - (np.cumsum(lengths) - lengths)[series]
        stretches = np.empty(len(series), np.int64)
        stretches[self.order] = (np.cumsum(counts) - counts)[series] + places * counts[series] // lengths[
            series
        ]
        return (Clusters(stretches if self.cells is None else stretches[self.cells]),) * bool(
            counts.sum() > 1
        )

    def variance(self, totals: Totals) -> Floats:
        """The weights are the shares of all windows of `lags` + 1 rows that hold both of two rows."""
        assert self.lags is not None
        window, lengths = self.lags + 1, self.lengths
        running = np.cumsum(np.pad(totals(self.cells)[self.order], ((1, 0), (0, 0))), axis=0)
        firsts, widths = np.cumsum(lengths) - lengths, np.minimum(window, lengths)
        counts = lengths + widths - 1
        series = np.repeat(np.arange(len(lengths)), counts)
        ends = np.arange(counts.sum()) - (np.cumsum(counts) - counts)[series] + 1
        sums = running[firsts[series] + np.minimum(ends, lengths[series])]
        sums -= running[firsts[series] + np.maximum(ends - widths[series], 0)]
        whole = running[firsts + lengths] - running[firsts]  # which the remaining windows hold
        # The fit makes the scores sum to zero, which hides this share of their variance.
        hidden = self._total_weight(1) / len(self.order) ** 2
        return (sums.T @ sums + (whole.T * (window - widths)) @ whole) / (window * (1 - hidden))

    def _total_weight(self, power: int) -> float:
        """The sum over all pairs of rows of a power of their weight."""
        assert self.lags is not None
        total = 0.0
        for length, count in zip(*np.unique(self.lengths, return_counts=True), strict=True):
            apart = np.arange(1, min(length, self.lags + 1))
            total += count * (length + 2 * (length - apart) @ (1 - apart / (self.lags + 1)) ** power)
        return total

    @property
    def _stretches(self) -> float:
        return len(self.order) ** 2 / self._total_weight(2)

    def df(self, score: Floats) -> Floats:
        return np.full(len(score), self._stretches)

    def describe(self) -> str:
        lags = f"{self.lags:,} lag" + "s" * (self.lags != 1)
        if self.cells is not None:
            return f"{lags} over {len(self.order):,} periods"
        within = f" within {len(self.lengths):,} series" if len(self.lengths) > 1 else ""
        return lags + within

    def cautions(self) -> list[Caution]:
        message = (
            f"With {self.lags:,} lags, the rows make only about {self._stretches:.0f} independent stretches, "
            f"so the intervals are unreliable. Use a longer series, or put its trend or its past in the "
            f"formula."
        )
        return [Caution("few_groups", message)] if self._stretches < _FEW_STRETCHES else []


def sums_within(codes: Ints | None, values: Floats) -> Floats:
    """The rows of `values` (n, M), summed for each of the codes 0, 1, ...; without codes, as they are."""
    if codes is None:
        return values
    return np.asarray(sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes))))) @ values)


def student_ratio(df: Floats | float) -> Floats:
    """Student's t over the normal at 95%, by which draws are widened if their variance has these `df`."""
    return np.asarray(stdtrit(df, 0.975) / ndtri(0.975))


def df_of_ratio(ratio: Floats) -> Floats:
    """The degrees of freedom, from 1 to a billion, that have this `student_ratio`."""
    return 1 / np.interp(np.log(ratio), *_log_ratios())


@functools.cache
def _log_ratios() -> tuple[Floats, Floats]:
    """A table of the ratio's logarithm against 1/df, in which it is nearly linear."""
    inverses = np.linspace(1e-9, 1, 200)
    return np.log(student_ratio(1 / inverses)), inverses


def bell_mccaffrey(shares: Floats, total: Callable[[Floats], Floats] = lambda own: own.sum(axis=0)) -> Floats:
    """Their degrees of freedom for a regression on one column, of whose squares the clusters hold `shares`.

    `total` sums over each regression's clusters. The fit ties the residuals of every pair of them together.
    """
    tied = shares**2 / np.maximum(1 - shares, 1e-6)
    return 1 / np.clip(total(shares**2) + total(tied) ** 2 - total(tied**2), 1e-12, 1)


def _kish(sizes: np.ndarray) -> Floats:
    return sizes.sum(axis=-1) ** 2 / np.maximum(np.square(sizes, dtype=float).sum(axis=-1), 1e-300)


def _few_clusters(df: float, counted: str, advice: str) -> list[Caution]:
    message = f"With only {counted} the clustered intervals are unreliable.{advice}"
    return [Caution("few_groups", message)] if df <= FEW_DF else []
