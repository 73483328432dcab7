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

# Given each row's cluster, this returns the scores summed by cluster, (clusters, M). Given None, it returns
# the scores of the rows.
Totals = Callable[[Ints | None], Floats]

# With so few degrees of freedom, intervals have their stated coverage only if the clusters are alike.
FEW_DF = 3.0
_MIN_EFFECTIVE_CLUSTERS = 4
_FEW_STRETCHES = 8
# Lazarus, Lewis, Stock and Watson recommend 1.3√n lags. That suits scores whose mean lag (see
# `Serial._mean_lag`) is at most that of an AR(1) series with an autocorrelation of 0.7.
_LAG_FACTOR = 1.3
_REFERENCE_MEAN_LAG = 2.745


class Dependence(abc.ABC):
    """Rows that are not independent.

    `cells` gives each row's smallest cluster, within which any dependence is allowed. None means that each
    row is a cluster by itself.
    """

    cells: Ints | None
    noun = "clusters"  # what messages call the clusters of `ways`

    def settled(self, score: Floats) -> "Dependence":
        """This rule, with any open setting (the number of lags) chosen from the rows' scores (K, n)."""
        return self

    @property
    def ways(self) -> "tuple[Clusters | Stratified, ...]":
        """The clusterings of the rows: one for one-way clusters, and two for two-way ones."""
        return ()

    @property
    def has_few_clusters(self) -> bool:
        """Whether even equal clusters would give no more than `FEW_DF` degrees of freedom."""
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
    """Independent clusters. If each row is a mean of rows of the table, `rows` says of how many."""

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
        """The effective number of clusters at each level, less one.

        In a tail, a few clusters hold most of the rows beyond the fit. So the count is scaled by Kish's
        effective number of clusters on the sparser side of the fit, relative to that among all rows. Unequal
        cluster sizes as such are already allowed for through the leverages.
        """
        # Each cluster's total of the positive scores and of the negative ones, (K, 2, clusters).
        sides = np.array([[np.bincount(self.cells, side) for side in np.maximum([s, -s], 0)] for s in score])
        share = np.minimum(
            _effective_count(sides).min(axis=1) / _effective_count(np.bincount(self.cells, self.rows)), 1
        )
        return np.maximum(self.count * share, min(_MIN_EFFECTIVE_CLUSTERS, self.count)) - 1

    def describe(self) -> str:
        return f"{self.name} ({self.count:,})"

    def cautions(self) -> list[Caution]:
        return _few_clusters(self.spare, f"{self.count} clusters", " Consider group effects in their place.")


@dataclass(frozen=True, eq=False)
class TwoWay(Dependence):
    """Rows that share either of two clusters, by Cameron, Gelbach and Miller's inclusion and exclusion.

    The `cells` are the intersections of the two. By chance, the variance can be less than that from
    clustering on the cells, or even negative.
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
        fewer = min(self.first, self.second, key=lambda clusters: clusters.count)
        advice = f" Consider absorbing {fewer.name}, and clustering on the other column alone."
        return _few_clusters(fewer.spare, f"{fewer.count} clusters of {fewer.name}", advice)


@dataclass(frozen=True, eq=False)
class Stratified(Dependence):
    """Units that are sampled with replacement within `strata`, which are named by `labels`.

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
    def _units_with_rows(self) -> Floats:
        return np.bincount(self.strata, self.copies, len(self.sizes)).astype(float)

    @property
    def ways(self) -> "tuple[Stratified, ...]":
        return () if self.cells is None else (self,)

    def df_of_shares(self, shares: Floats) -> Floats:
        """As for `Clusters`, but allowing for the correlation from subtracting each stratum's mean."""
        squares = sums_within(self.strata, shares**2)
        pairs = 1 / np.maximum(self.sizes - 1, 1) ** 2 @ (sums_within(self.strata, shares) ** 2 - squares)
        return np.minimum(1 / np.maximum(squares.sum(axis=0) + pairs, 1e-12), bell_mccaffrey(shares))

    def variance(self, totals: Totals) -> Floats:
        """A unit that is alone in its stratum is measured from the mean of all units, which is zero."""
        sums, sizes = totals(self.cells), self.sizes
        means = sums_within(self.strata, sums) * np.where(sizes > 1, 1 / sizes, 0)[:, None]
        factors = np.where(sizes > 1, sizes / np.maximum(sizes - 1, 1e-9), 1)
        centred = sums - means[self.strata] * self.copies[:, None]
        of_empty_units = (means.T * factors * (sizes - self._units_with_rows)) @ means
        return (centred.T * factors[self.strata] / self.copies) @ centred + of_empty_units

    @property
    def spare(self) -> float:
        """The design's degrees of freedom: units less strata.

        In a subpopulation, a stratum counts only by the share of its units that hold rows.
        """
        present = self._units_with_rows
        return max(float(present.sum() - (present / self.sizes)[self.sizes > 1].sum()), 1.0)

    def df(self, score: Floats) -> Floats:
        if self.cells is None:
            return np.full(len(score), self.spare)
        share = min(self.spare / max(len(self.strata) - 1, 1), 1)
        return np.maximum(Clusters(self.cells).df(score) * share, 1)

    def describe(self) -> str:
        in_survey = self.sizes.sum()
        whole = f" of {in_survey:,.0f}" if in_survey > len(self.strata) else ""
        units = "rows" if self.cells is None else f"{len(self.strata):,}{whole} clusters"
        return f"{units} in {len(self.labels):,} strata"

    def cautions(self) -> list[Caution]:
        found = _few_clusters(self.spare, f"{int(self.spare)} degrees of freedom (units less strata)", "")
        if (lonely := np.flatnonzero(self.sizes <= 1)).size:
            more = f" and {lonely.size - 1:,} more each have" if lonely.size > 1 else " has"
            message = (
                f"The stratum {self.labels[lonely[0]]}{more} only one "
                f"{'row' if self.cells is None else 'cluster'}, which cannot show the variance within it. "
                "Such a unit was compared with the overall mean instead, which makes the intervals too wide. "
                "Merge the stratum with a similar one."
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
        """Choose the lags. For tests, the best number grows as the square root of rows times mean lag."""
        if self.lags is not None:
            return self
        if self.cells is not None:
            score = np.array([np.bincount(self.cells, at_level) for at_level in score], float)
        n = len(self.order)
        lag = max(_REFERENCE_MEAN_LAG, *(self._mean_lag(at_level[self.order]) for at_level in score))
        return replace(self, lags=int(min(_LAG_FACTOR * math.sqrt(n * lag / _REFERENCE_MEAN_LAG), n / 2)))

    def _mean_lag(self, score: Floats) -> float:
        """Σ|k|γₖ / Σγₖ, summed over the autocovariances γₖ before the first that is not positive."""
        series = np.repeat(np.arange(len(self.lengths)), self.lengths)
        total = float(score @ score) + 1e-300
        moment = 0.0
        lag = 1
        while lag < self.lengths.max():
            covariance = float(score[lag:] @ (score[:-lag] * (series[lag:] == series[:-lag])))
            if covariance <= 0:
                break
            # Long lags are sampled sparsely, and each stands for the `step` lags up to the next.
            step = 1 + lag // 4
            total += 2 * step * covariance
            moment += 2 * step * lag * covariance
            lag += step
        return moment / total

    @property
    def ways(self) -> tuple[Clusters, ...]:
        """Cut each series into stretches of time that serve as clusters.

        A coefficient that only a short event determines then gets few degrees of freedom.
        """
        if self.cells is None and not self.lags:
            return ()
        lengths = self.lengths
        counts = np.maximum(np.round(lengths * self._n_stretches / len(self.order)), 1).astype(np.int64)
        if counts.sum() <= 1:
            return ()
        series = np.repeat(np.arange(len(lengths)), lengths)
        position_in_series = np.arange(len(series)) - (np.cumsum(lengths) - lengths)[series]
        first_stretch = (np.cumsum(counts) - counts)[series]
        stretches = np.empty(len(series), np.int64)
        stretches[self.order] = first_stretch + position_in_series * counts[series] // lengths[series]
        return (Clusters(stretches if self.cells is None else stretches[self.cells]),)

    def variance(self, totals: Totals) -> Floats:
        """Newey and West's variance, from the sums of the scores over moving windows of `lags` + 1 rows.

        The number of windows that hold both of two rows is proportional to their Bartlett weight.
        """
        assert self.lags is not None
        window, lengths = self.lags + 1, self.lengths
        cumulative = np.cumsum(np.pad(totals(self.cells)[self.order], ((1, 0), (0, 0))), axis=0)
        starts, widths = np.cumsum(lengths) - lengths, np.minimum(window, lengths)
        n_windows = lengths + widths - 1
        series = np.repeat(np.arange(len(lengths)), n_windows)
        ends = np.arange(n_windows.sum()) - (np.cumsum(n_windows) - n_windows)[series] + 1
        sums = cumulative[starts[series] + np.minimum(ends, lengths[series])]
        sums -= cumulative[starts[series] + np.maximum(ends - widths[series], 0)]
        # A series that is shorter than the window lies wholly inside several more windows.
        series_sums = cumulative[starts + lengths] - cumulative[starts]
        # The fit makes the scores sum to zero, which hides this share of their variance.
        hidden = self._total_weight(1) / len(self.order) ** 2
        return (sums.T @ sums + (series_sums.T * (window - widths)) @ series_sums) / (window * (1 - hidden))

    def _total_weight(self, power: int) -> float:
        """The sum over all pairs of rows of a power of their weight."""
        assert self.lags is not None
        total = 0.0
        for length, count in zip(*np.unique(self.lengths, return_counts=True), strict=True):
            apart = np.arange(1, min(length, self.lags + 1))
            total += count * (length + 2 * (length - apart) @ (1 - apart / (self.lags + 1)) ** power)
        return total

    @property
    def _n_stretches(self) -> float:
        """The effective number of independent stretches of time, which is the degrees of freedom."""
        return len(self.order) ** 2 / self._total_weight(2)

    def df(self, score: Floats) -> Floats:
        return np.full(len(score), self._n_stretches)

    def describe(self) -> str:
        lags = f"{self.lags:,} lag" + ("" if self.lags == 1 else "s")
        if self.cells is not None:
            return f"{lags} over {len(self.order):,} periods"
        within = f" within {len(self.lengths):,} series" if len(self.lengths) > 1 else ""
        return lags + within

    def cautions(self) -> list[Caution]:
        message = (
            f"With {self.lags:,} lags, the rows make only about {self._n_stretches:.0f} independent "
            "stretches of time, so the intervals are unreliable. Use a longer series, or put its trend or "
            "its lagged values in the formula."
        )
        return [Caution("few_groups", message)] if self._n_stretches < _FEW_STRETCHES else []


def sums_within(codes: Ints | None, values: Floats) -> Floats:
    """The rows of `values` (n, M), summed for each of the codes 0, 1, ...; without codes, as they are."""
    if codes is None:
        return values
    return np.asarray(sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes))))) @ values)


def student_ratio(df: Floats | float) -> Floats:
    """The ratio of Student's t to the normal 97.5% quantile, which widens draws whose variance has `df`."""
    return np.asarray(stdtrit(df, 0.975) / ndtri(0.975))


def df_of_ratio(ratio: Floats) -> Floats:
    """The degrees of freedom, from 1 to a billion, that have this `student_ratio`."""
    return 1 / np.interp(np.log(ratio), *_log_ratios())


@functools.cache
def _log_ratios() -> tuple[Floats, Floats]:
    """A table of the ratio's logarithm against 1/df, in which it is nearly linear."""
    inverses = np.linspace(1e-9, 1, 200)
    return np.log(student_ratio(1 / inverses)), inverses


def bell_mccaffrey(
    shares: Floats, total: Callable[[Floats], Floats] = lambda values: values.sum(axis=0)
) -> Floats:
    """Bell and McCaffrey's degrees of freedom for a regression on one column.

    `shares` are the clusters' shares of that column's sum of squares, and `total` sums over each regression's
    clusters. The last two terms come from the correlation that fitting creates between clusters' residuals.
    """
    adjusted = shares**2 / np.maximum(1 - shares, 1e-6)
    return 1 / np.clip(total(shares**2) + total(adjusted) ** 2 - total(adjusted**2), 1e-12, 1)


def _effective_count(sizes: np.ndarray) -> Floats:
    """Kish's effective number of clusters with these `sizes`, along the last axis."""
    return sizes.sum(axis=-1) ** 2 / np.maximum(np.square(sizes, dtype=float).sum(axis=-1), 1e-300)


def _few_clusters(df: float, counted: str, advice: str) -> list[Caution]:
    message = f"With only {counted} the clustered intervals are unreliable.{advice}"
    return [Caution("few_groups", message)] if df <= FEW_DF else []
