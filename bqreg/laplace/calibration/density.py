"""The density of the residuals at a quantile, and the test for ties, where there is none."""

import math

import numpy as np
from scipy.special import ndtri

from bqreg.design import Floats
from bqreg.numerics.densities import normal_density
from bqreg.numerics.order_statistics import at_ranks
from bqreg.samplers.problem import Problem

_HALL_SHEATHER = 5.76  # 1.5 × 1.96², for 95% intervals
_WIDEST = 0.8  # the largest bandwidth, as a share of the probability beyond the level
_DISTINCT_SHARE = 0.75  # rows with fewer distinct responses than this share of their number are tied
_TIED_SHARE = 0.1  # ties matter if the rows on the fit exceed this share of those beyond the level
_EXCESS = 5  # they must also be this many times as many as a continuous response would put there
_FEW_VALUES = 3  # a response is coarse if its effective number of values near the fit is below this
_SAMPLE_ROWS = 2000  # the tests for a coarse response use about this many rows
_ROUNDING = 1e-8  # in working units: a residual this small is a perfect fit


def weighted_quantiles(values: Floats, weights: Floats, levels: list[float]) -> Floats:
    """Quantiles of `values` (..., n), whose rows have `weights` (n,)."""
    if not np.ptp(weights):
        return at_ranks(values, [max(math.ceil(values.size * level - 1), 0) for level in levels])
    every = np.broadcast_to(weights, values.shape).ravel()
    return np.quantile(values.ravel(), levels, method="inverted_cdf", weights=every)


def half_window(tau: float, n: float) -> float:
    """Hall and Sheather's bandwidth for `n` rows, in probability."""
    z = ndtri(tau)
    half = (_HALL_SHEATHER * normal_density(z) ** 2 / (2 * z * z + 1) / n) ** (1 / 3)
    return float(min(half, _WIDEST * min(tau, 1 - tau)))


def sparsity(residuals: Floats, weights: Floats, tau: float, half: float | None = None) -> float:
    """1 over the density at the quantile, by a difference quotient over the levels within `half` of `tau`."""
    half = half_window(tau, weights.sum()) if half is None else half
    ends = [max(tau - half, 0.0), min(tau + half, 1.0)]
    return float(np.ptp(weighted_quantiles(residuals, weights, ends)) / np.ptp(ends))


def in_window(residual: Floats, weights: Floats, tau: float) -> np.ndarray:
    """Which rows lie within `half_window` of the residuals' quantile."""
    half = half_window(tau, weights.sum())
    low, high = weighted_quantiles(residual, weights, [tau - half, tau + half])
    return (low <= residual) & (residual <= high)


def are_tied(y: Floats, weights: Floats) -> bool:
    """Whether many of these responses are equal."""
    return bool(len(np.unique(y[weights > 0])) < _DISTINCT_SHARE * weights.sum())


def rests_on_ties(problem: Problem, k: int, residual: Floats, scale: float) -> bool:
    """Whether far more rows lie on level k's fit than a density allows, and are tied or fit perfectly."""
    (X, y, weights), tail = problem.level(k), min(problem.tau[k], 1 - problem.tau[k])
    total = weights.sum()
    # The posterior mean misses a tied value by about σ/(n × tail) in each direction.
    for width in (1 / np.sqrt(total), 3 * np.sqrt(X.shape[1]) / (total * tail)):
        near = np.flatnonzero(np.abs(residual) < width * scale)
        expected = 2 * tail * total * width
        is_mass = weights[near].sum() > max(_EXCESS * (expected + 1), _TIED_SHARE * tail * total)
        if is_mass and (are_tied(y[near], weights[near]) or np.median(np.abs(residual[near])) < _ROUNDING):
            return True
    return bool(scale < _ROUNDING)


def is_coarse(problem: Problem, k: int, residual: Floats) -> bool:
    """Whether the rows around level k's fit share just a few responses, so that the fit lies on a step."""
    sample = slice(None, None, max(1, len(residual) // _SAMPLE_ROWS))
    y, weights = (values[sample] for values in problem.level(k)[1:])
    near = in_window(residual[sample], weights, problem.tau[k])
    totals = np.bincount(np.unique(y[near], return_inverse=True)[1], weights[near])
    return bool(totals.sum() ** 2 < _FEW_VALUES * (totals**2).sum() and near.sum() > _EXCESS * _FEW_VALUES)


def step_over_spread(problem: Problem, k: int, residual: Floats, spread: Floats) -> float:
    """The typical gap between the tied responses around level k's fit, in units of its sd `spread` (n,)."""
    sample = slice(None, None, max(1, len(residual) // _SAMPLE_ROWS))
    y, weights = (values[sample] for values in problem.level(k)[1:])
    near = (
        in_window(residual[sample], weights, problem.tau[k]) & np.isfinite(residual[sample]) & (weights > 0)
    )
    distinct = np.unique(y[np.isfinite(residual[sample])])
    if len(distinct) < 2 or not are_tied(y[near], weights[near]):
        return 0.0
    gaps = np.gradient(distinct)[np.searchsorted(distinct, y[near])]
    return float(weighted_quantiles(gaps / np.maximum(spread[sample][near], 1e-150), weights[near], [0.5])[0])
