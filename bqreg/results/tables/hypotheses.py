"""Tests that values are zero at one level, zero at every level, or equal at all levels.

Each rests on one test at a single level, which for a single value is that of `intervals.pvalues`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bqreg import errors
from bqreg.design import Floats
from bqreg.errors import BqregError, names_in
from bqreg.results.tables import intervals
from bqreg.results.tables.report import number

_RANK_TOLERANCE = 1e-7
_DRAWS_PER_RESTRICTION = 5
# Each trend across the levels gets half the weight of the one before, since simple trends are the commonest.
_TRENDS, _TREND_SHARE = 3, 0.5
_COLUMNS = ["statistic", "df", "pvalue"]


@dataclass(frozen=True, eq=False)
class WaldTest:
    """The outcome of `test_zero` or `test_equal_slopes`.

    Attributes
    ----------
    statistic, df, pvalue
        Numbers, or Series by `tau` for a test at each of several levels. `df` counts the restrictions.
    by_term
        The same three for each term alone.
    hypothesis, method
        What was tested and how, in words.
    tau
        The levels that were tested.
    """

    statistic: float | pd.Series
    df: int | pd.Series
    pvalue: float | pd.Series
    by_term: pd.DataFrame
    hypothesis: str = "equal slopes"
    method: str = "Wald chi2"
    tau: tuple[float, ...] = ()

    def __repr__(self) -> str:
        heading = f"Test of {self.hypothesis} ({self.method})"
        if isinstance(self.pvalue, pd.Series) or isinstance(self.statistic, pd.Series):
            joint = pd.DataFrame({name: getattr(self, name) for name in _COLUMNS})
            lines = [heading, joint.to_string(float_format=number)]
            is_repeated = len(self.by_term) == len(joint)
        else:
            values = (
                f"statistic = {number(self.statistic)}, df = {self.df}, p = {number(self.pvalue, 3) or 'NaN'}"
            )
            lines, is_repeated = [heading, values], False
        return "\n".join(lines if is_repeated else [*lines, self.by_term.to_string(float_format=number)])


class Values(NamedTuple):
    """Draws (S, m) at one level, with their `estimate` and their degrees of freedom, each (m,)."""

    draws: Floats
    estimate: Floats
    df: Floats

    @classmethod
    def joined(cls, parts: Sequence["Values"]) -> "Values":
        """Several sets of values as one."""
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    @property
    def is_known(self) -> bool:
        """Whether the data determine them all."""
        return not np.isnan(self.estimate).any()


class Outcome(NamedTuple):
    """A test's numbers, the name of its `method`, and the positions of the `levels` that it used."""

    statistic: float = np.nan
    df: int = 0
    pvalue: float = np.nan
    method: str = ""
    levels: tuple[int, ...] = ()


def table(outcomes: Sequence[Outcome], index: pd.Index) -> pd.DataFrame:
    """The `statistic`, `df` and `pvalue` of each."""
    return pd.DataFrame([outcome[:3] for outcome in outcomes], index, _COLUMNS)


def zero(values: Values) -> Outcome:
    """Test that all the values are zero."""
    return _Wald(values, _spread(values.draws)).outcome if values.is_known else Outcome()


def zero_everywhere(levels: Sequence[Values]) -> Outcome:
    """Test that the values are zero at every level that determines them, by the least of their p-values."""
    tests = {k: _Wald(level, _spread(level.draws)) for k, level in enumerate(levels) if level.is_known}
    return _min_p_test(tests, "levels")


def equal(levels: Sequence[Values], tau: Floats) -> Outcome:
    """Test that the values are the same at every level that determines them.

    The differences between close levels are many and mostly noise. So only the linear, quadratic and cubic
    trends across the levels are tested, by the least of their p-values. With up to four levels, these
    trends span all the differences.
    """
    if len(known := [k for k, level in enumerate(levels) if level.is_known]) < 2:
        return Outcome()
    draws, estimate, df = (
        np.stack(arrays, axis=-2) for arrays in zip(*(levels[k] for k in known), strict=True)
    )
    # Measured against the coefficient's own spread, a fixed difference is only rounding error.
    spread = _spread(draws).max(axis=0)
    variances = _variances(draws / spread)
    weights = _trends(tau[known], variances)
    df = intervals.df_of_sums(weights[:, None], variances, df.T)
    # The weights sum to zero, so taking one level from all changes nothing but keeps ties exact.
    draws, estimate = weights @ (draws - draws[:, :1]), weights @ estimate
    tests = {j: _Wald(Values(draws[:, j], estimate[j], df[j]), spread) for j in range(len(weights))}
    return _min_p_test(tests, "trends", _TREND_SHARE)._replace(levels=tuple(known))


def leading(values: Values, basis: Floats, count: int) -> Values:
    """The `count` directions in which `values @ basis` vary most."""
    fitted = values.draws @ basis
    _, singular, axes = np.linalg.svd(fitted - fitted.mean(axis=0), full_matrices=False)
    axes = axes[:count][singular[:count] > _RANK_TOLERANCE * singular[0]].T
    return Values(fitted @ axes, values.estimate @ basis @ axes, np.full(axes.shape[1], values.df.min()))


def report(hypothesis: str, outcome: Outcome, by_term: pd.DataFrame, tau: Floats) -> WaldTest:
    """The result of one test over some of the levels `tau`."""
    used = tuple(tau[list(outcome.levels)].tolist())
    if left := [level for level in tau.tolist() if used and level not in used]:
        hypothesis += f", leaving out tau={names_in(left)}"
    return WaldTest(*outcome[:3], by_term, hypothesis, outcome.method or "not determined", used)


class _Wald:
    """Wald's test that values are zero, in the directions in which they vary, relative to their `spread`.

    Wald's statistic is the squared z of the combination of the values that is furthest from zero. That z is
    here the score of zero among the combination's draws, so it allows for skewness and ties as intervals do.
    """

    def __init__(self, values: Values, spread: Floats) -> None:
        draws, _, df = values
        self._variance_df, size = _joint_df(df), len(draws)
        draws = draws / spread
        widening = intervals.widening(self._variance_df)
        mean = draws.mean(axis=0)
        _, singular, axes = np.linalg.svd((draws - mean) / np.sqrt(size - 1), full_matrices=False)
        self.rank = int((singular > _RANK_TOLERANCE).sum())
        if self.rank * _DRAWS_PER_RESTRICTION > size:
            raise BqregError(
                f"{size} draws are too few to test {self.rank} or more values at once. "
                "Name fewer terms, or fit with more draws."
            )
        whitener = axes[: self.rank].T / singular[: self.rank]
        self.whitened = (draws - mean) @ whitener
        direction = whitener @ (mean @ whitener if self.rank > 1 else np.ones(self.rank))
        if self.rank:
            statistic = float(intervals.score_of_zero(draws @ direction[:, None])[0] * widening) ** 2
        else:
            statistic = np.inf if (np.abs(mean) > _RANK_TOLERANCE).any() else 0.0
        method = "Wald chi2" if np.isinf(self._variance_df) else "Hotelling's T2"
        self.outcome = Outcome(statistic, self.rank, self._pvalue(statistic), method, (0,))

    def _pvalue(self, statistic: float) -> float:
        """From χ², or from Hotelling's T² if the variance has only so many degrees of freedom."""
        from scipy.special import chdtrc, fdtrc

        rank, df = self.rank, self._variance_df
        if not rank:
            return float(statistic == 0)
        if np.isinf(df):
            return float(chdtrc(rank, statistic))
        if (denominator_df := df - rank + 1) < 1 < rank:
            errors.warn(
                "few_groups",
                f"The clusters or time periods give too few degrees of freedom to test {rank} values at "
                "once. A level with so few has the p-value NaN, and is left out of a test across levels. "
                "Test fewer coefficients.",
            )
            return np.nan
        return float(fdtrc(rank, denominator_df, statistic * denominator_df / (df * rank)))

    def draw_pvalues(self) -> Floats:
        """(S,) the p-value that each draw would get."""
        if self.rank == 1:
            return intervals.draw_pvalues(self.whitened)[:, 0]
        distances = np.linalg.norm(self.whitened, axis=1, keepdims=True)
        return intervals.draw_pvalues(distances, one_sided=True)[:, 0]


def _joint_df(df: Floats) -> float:
    """The degrees of freedom of the Wishart distribution that varies as much as the values' covariance.

    That is the rule of Pustejovsky and Tipton's approximate Hotelling test. The covariance of two values is
    taken to have the greater of their degrees of freedom.
    """
    total_variance = np.sum(1 / df) + np.sum(1 / np.maximum.outer(df, df))
    return len(df) * (len(df) + 1) / total_variance if total_variance else np.inf


def _min_p_test(tests: dict[int, _Wald], noun: str, share: float = 1.0) -> Outcome:
    """One test from several, by the least p-value among those that have one and something to test.

    Each has this `share` of the weight of the one before.
    """
    used = {k: test for k, test in tests.items() if test.rank and not np.isnan(test.outcome.pvalue)}
    if len(used) < 2:
        ranked = sorted((used or tests).items(), key=lambda pair: -pair[1].rank)
        return next((test.outcome._replace(levels=(k,)) for k, test in ranked), Outcome())
    weights, outcomes = share ** np.arange(len(used)), [test.outcome for test in used.values()]
    weighted = np.array([outcome.pvalue for outcome in outcomes]) / weights
    best = outcomes[np.lexsort(([-outcome.statistic for outcome in outcomes], weighted))[0]]
    draw_pvalues = np.column_stack([test.draw_pvalues() for test in used.values()])
    pvalue = intervals.Multiplicity.of(draw_pvalues / weights).adjusted(weighted.min())
    whitened = np.hstack([test.whitened for test in used.values()])
    rank = int(np.linalg.matrix_rank(whitened, _RANK_TOLERANCE * np.sqrt(whitened.size)))
    method = f"{best.method}, most significant of {len(used)} {noun}"
    return Outcome(best.statistic, rank, pvalue, method, tuple(used))


def _trends(tau: Floats, variances: Floats) -> Floats:
    """Contrasts (·, K) by orthogonal polynomials in τ's normal quantile, weighted by 1 / `variances`."""
    from scipy.special import ndtri

    if len(tau) == 2:
        return np.array([[-1.0, 1.0]])
    z, roots = ndtri(tau), variances[:, None] ** -0.5
    powers = np.vander(z - z.mean(), min(len(tau), _TRENDS + 1), increasing=True)
    weights = (roots * np.linalg.qr(roots * powers)[0]).T[1:]
    return weights / np.abs(weights).max(axis=1, keepdims=True)


def _spread(draws: Floats) -> Floats:
    """A positive unit for each value, against which its rounding error is negligible."""
    spread = draws.std(axis=0) + _RANK_TOLERANCE * np.abs(draws).max(axis=0)
    return np.where(spread > 0, spread, np.finfo(float).tiny)


def _variances(draws: Floats) -> Floats:
    """(K,) the relative variances of the levels of draws (S, K, m), which are the same under any coding."""
    centred = draws - draws.mean(axis=0)
    covariances = centred.transpose(1, 2, 0) @ centred.transpose(1, 0, 2)
    unit = np.linalg.pinv(covariances.mean(axis=0), _RANK_TOLERANCE**2, hermitian=True)
    return np.maximum(np.einsum("kij,ij->k", covariances, unit), _RANK_TOLERANCE)
