"""Intervals, p-values and uniform bands, which all read one curve: the draws' quantiles by normal score.

The *score* of a value is the z at which the interval from Φ(-z) to Φ(z) of the draws ends there. An interval
turns α into a score and that into two values, and a p-value goes the other way, so they cannot disagree.

With dependent rows the draws come from a normal approximation, widened to match Student's t at 95%. Their
degrees of freedom `df`, which are None or infinite for independent rows, then convert α to a score.
"""

from dataclasses import dataclass

import numpy as np

from bqreg import checks
from bqreg.dependence import student_ratio
from bqreg.design import Floats

DegreesOfFreedom = Floats | float | None

_FEW_DRAWS = 10  # too few to measure a tail
_USUAL_TAIL = 0.025
_TIED = 1e-6  # standard deviations
_BATCH_VALUES = 2**20


def pointwise(draws: Floats, alpha: float | Floats, df: DegreesOfFreedom = None) -> Floats:
    """The bounds (2, ...) of equal-tailed intervals from draws (S, ...). `alpha` and `df` broadcast."""
    flat = draws.reshape(len(draws), -1)
    z = np.broadcast_to(_student(np.divide(alpha, 2), df) / widening(df), draws.shape[1:]).ravel()
    found, step = np.empty((2, len(z))), max(1, _BATCH_VALUES // len(draws))
    for start in range(0, len(z), step):
        batch = slice(start, start + step)
        lower, upper = _tails(flat[:, batch])
        found[:, batch] = lower.end(z[batch]), 0.0 - upper.end(z[batch])
    return found.reshape(2, *draws.shape[1:])


def uniform_band(draws: Floats, estimate: Floats, alpha: float, df: DegreesOfFreedom = None) -> Floats:
    """The bounds (2, K, m) that hold each of m curves at all K levels with probability 1 - `alpha`.

    They are the pointwise intervals at the one smaller α at which that share of the `draws` (S, K, m) stays
    inside at every level. Levels whose `estimate` (K, m) is NaN are left out, and get NaN.
    """
    alpha, is_known = checks.probability("alpha", alpha), ~np.isnan(estimate)
    each = np.full(draws.shape[2], alpha)
    for j in np.flatnonzero(is_known.sum(axis=0) > 1):
        each[j] = Multiplicity.of(draw_pvalues(draws[:, is_known[:, j], j])).at_each_level(alpha)
    return np.where(is_known, pointwise(draws, each, df), np.nan)


def by_level(draws: Floats, estimate: Floats, alpha: float, df: DegreesOfFreedom, uniform: bool) -> Floats:
    """The `uniform_band` or the `pointwise` bounds (2, K) of one curve, from its draws (S, K)."""
    if not uniform:
        return pointwise(draws, alpha, df)
    return uniform_band(draws[..., None], estimate[:, None], alpha, _given(df)[..., None])[..., 0]


def pvalues(draws: Floats, df: DegreesOfFreedom = None) -> Floats:
    """(m,) the least α at which the `pointwise` interval of each column of draws (S, m) leaves out zero."""
    from scipy.special import ndtr, stdtr

    t, df = score_of_zero(draws) * widening(df), _given(df)
    return 2 * np.where(np.isinf(df), ndtr(-t), stdtr(np.where(np.isinf(df), 1, df), -t))


def score_of_zero(draws: Floats) -> Floats:
    """(m,) the score of zero in each column of draws (S, m)."""
    zero = np.zeros((1, draws.shape[1]))
    return np.maximum(np.vstack([tail.score(zero) for tail in _tails(draws)]).max(axis=0), 0)


def draw_pvalues(draws: Floats, *, one_sided: bool = False) -> Floats:
    """The p-value that each of the draws (S, m) would get. If `one_sided`, only large values count."""
    from scipy.special import ndtr

    order, found = np.argsort(draws.T), np.empty(draws.T.shape)
    ordered, half = np.take_along_axis(draws.T, order, 1), 0 if one_sided else len(draws) // 2
    z = _Tail(-ordered[:, ::-1]).score(-ordered.T[half:])
    if half:
        z = np.vstack([_Tail(ordered).score(ordered.T[:half]), z])
    np.put_along_axis(found, order, z.T, 1)
    return ndtr(-found.T) if one_sided else 2 * ndtr(-np.maximum(found.T, 0))


def widening(df: DegreesOfFreedom) -> Floats:
    """The factor by which draws with these degrees of freedom were widened."""
    df = _given(df)
    return np.where(np.isinf(df), 1.0, student_ratio(df))


def df_of_sums(weights: Floats, variances: Floats, df: Floats) -> Floats:
    """The degrees of freedom of weighted sums along the last axis, given those of their terms.

    The widening is nearly linear in 1/df, so a sum's is the mean of its terms', by their shares of variance.
    """
    shares = weights**2 * variances
    with np.errstate(divide="ignore", invalid="ignore"):
        found = shares.sum(axis=-1) / (shares / df).sum(axis=-1)
    return np.where(np.isnan(found), np.inf, found)


@dataclass(frozen=True, eq=False)
class Multiplicity:
    """The chance `overall` that the least of several levels' p-values is under each value of `least`."""

    least: Floats
    overall: Floats

    @classmethod
    def of(cls, pvalues: Floats) -> "Multiplicity":
        """Estimate it from the draws' `pvalues` (S, K), as in Westfall and Young's single-step method.

        It lies between the least p-value and Bonferroni's bound. Past the last few draws it is taken to be
        proportional to the least p-value.
        """
        least, count = np.unique(np.sort(np.fmin.reduce(pvalues, axis=1, initial=1.0)), return_index=True)
        is_measured = (count >= min(_FEW_DRAWS, _USUAL_TAIL * len(pvalues))) & (least > 0) & (least < 1)
        least = least[is_measured]
        overall = np.clip(count[is_measured] / len(pvalues), least, pvalues.shape[1] * least)
        return cls(np.r_[0, least, 1], np.r_[0, overall, 1])

    def adjusted(self, least: float) -> float:
        """The p-value over all levels."""
        return float(np.interp(least, self.least, self.overall))

    def at_each_level(self, alpha: float) -> float:
        """The inverse of `adjusted`."""
        return min(float(np.interp(alpha, self.overall, self.least)), alpha)


class _Tail:
    """The lower quantiles of each row of `ordered` draws (m, S), as a function of the score.

    Past the last few draws it is a straight line, as for a normal distribution. Its slope is the standard
    deviation, or more if this tail is a long one. If those draws are tied, the line starts only after the
    last of them.
    """

    def __init__(self, ordered: Floats) -> None:
        from scipy.special import ndtri

        self._ordered, size = ordered, ordered.shape[1]
        share = min(_FEW_DRAWS / size, _USUAL_TAIL)
        self._measured = -ndtri(share)
        with np.errstate(invalid="ignore"):
            sd, self._edge = ordered.std(axis=1), self._quantile(share)
            self._is_known = ~np.isnan(ordered[:, [0, -1]]).any(axis=1)
            self._slope = np.fmax(sd, (self._quantile(0.5) - self._edge) / self._measured)
            is_tied = self._edge - ordered[:, 0] <= _TIED * sd
        self._start = np.where(is_tied, max(-ndtri(0.5 / size), self._measured), self._measured)

    def _quantile(self, share: Floats | float) -> Floats:
        rows, last = np.arange(len(self._ordered)), self._ordered.shape[1] - 1
        # Rounding keeps a position that should be whole from straying off a tied value.
        part, whole = np.modf(np.round(np.multiply(share, last), 10))
        low, high = (self._ordered[rows, np.minimum(whole.astype(int) + step, last)] for step in (0, 1))
        return np.where(low == high, low, low + part * (high - low))

    def end(self, z: Floats) -> Floats:
        """(m,) the value at each row's score."""
        from scipy.special import ndtr

        with np.errstate(invalid="ignore"):
            line = self._edge - self._slope * np.maximum(z - self._start, 0)
            found = np.where(z > self._measured, line, self._quantile(ndtr(-np.fmax(z, 0))))
        return np.where(self._is_known & ~np.isnan(z), found, np.nan)

    def score(self, values: Floats) -> Floats:
        """The inverse of `end` at values (n, m). A tied value gets the least of its scores."""
        from scipy.special import ndtri

        ordered, last = self._ordered.T, self._ordered.shape[1] - 1
        below = np.empty(values.shape, int)
        for j, draws in enumerate(self._ordered):
            below[:, j] = np.searchsorted(draws, values[:, j], "right") - 1
        low, high = (np.take_along_axis(ordered, np.clip(below + step, 0, last), 0) for step in (0, 1))
        with np.errstate(divide="ignore", invalid="ignore"):
            position = below + np.where(high > low, (values - low) / (high - low), 0)
            line = self._start + (self._edge - values) / self._slope
            found = np.where(values < self._edge, line, -ndtri(position / last))
        return np.where(self._is_known, found, np.nan)


def _tails(draws: Floats) -> tuple[_Tail, _Tail]:
    """The lower tails of the draws (S, m) and of their negatives."""
    ordered = np.array(draws.T, float, order="C")
    ordered.sort()
    return _Tail(ordered), _Tail(-ordered[:, ::-1])


def _given(df: DegreesOfFreedom) -> Floats:
    return np.asarray(np.inf if df is None else df, float)


def _student(tail: Floats | float, df: DegreesOfFreedom) -> Floats:
    """The value of Student's t that has this `tail` above it."""
    from scipy.special import ndtri, stdtrit

    df = _given(df)
    return -np.where(np.isinf(df), ndtri(tail), stdtrit(np.where(np.isinf(df), 1, df), tail))
