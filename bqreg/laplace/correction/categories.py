"""Intervals for unpenalised effects, from the order statistics of each category's own residuals.

A category has few rows and its fit clings to one of them, so the sandwich overstates their density. Given the
other terms, though, following the loss needs no solver: a perturbed score just picks another quantile of the
category's residuals.
"""

import numpy as np
from scipy import sparse
from scipy.special import ndtri, stdtrit

from bqreg.design import Floats, Ints
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.correction.scores import all_columns

# Past its outermost rows, a quantile moves by this many mean absolute errors for each sd of the score, about
# as it would under exponential tails.
_TAIL_SLOPE, _SDS_BEYOND = 1.5, 4.0
_OUTLYING = 20.0  # typical errors
_LEAST_DF = 3
_AT_ONCE = 64  # categories


def follow(assembly: Assembly, draws: Floats, mean: Floats, residuals: Floats, clusters: Ints | None) -> None:
    """Change the sandwich's `draws` (S, M) in place, given their `mean` and the `residuals` (K, n) there."""
    problem, design = assembly.problem, assembly.design
    # The effects of the finest factor cling to the rows, which would make another's residuals look too dense.
    sizes = [0 if term.is_random else len(term.labels) for term in design.terms.groups]
    t = int(np.argmax(sizes))
    term, rows = design.terms.groups[t], design.groups[t]
    # The rows without an effect make one more category, which the intercept serves.
    count, per_unit = len(term.labels), 1 / assembly.units.groups[t].item()
    codes = np.where(rows.values[:, 0] != 0, rows.codes, count)
    for k, tau in enumerate(problem.tau):
        weights, first = problem.level(k)[2], assembly.groups[t].free.start + k * count
        shares = sparse.csr_array(
            (weights / np.bincount(codes, weights)[codes], (codes, np.arange(len(codes))))
        )
        forms = sparse.csr_array(shares @ all_columns(problem, k)) @ problem.level_map(k)
        independent = tau * (1 - tau) * np.bincount(codes, weights**2 / assembly.copies)
        sd = _score_sd(codes, weights * (tau - (residuals[k] < 0)), independent, clusters)
        quantiles = _Quantiles(codes, residuals[k], weights, assembly.copies, tau, sd)
        effects = draws[:, first : first + count]
        for start in range(0, count, _AT_ONCE):
            own = np.arange(start, min(start + _AT_ONCE, count))
            effects[:, own] += per_unit * quantiles.change(own, _deviations(forms[own], draws, mean)).T
        if forms.shape[0] > count and design.terms.has_intercept:
            change = quantiles.change(np.array([count]), _deviations(forms[[count]], draws, mean)).T
            draws[:, problem.level_map(k)[[0]].indices] += change
            effects -= per_unit * change


def _deviations(forms: sparse.csr_array, draws: Floats, mean: Floats) -> Floats:
    """(forms, S) how far each draw moves each of the `forms`."""
    used = np.unique(forms.indices)
    return forms[:, used] @ (draws[:, used] - mean[used]).T


def _score_sd(codes: Ints, score: Floats, independent: Floats, clusters: Ints | None) -> Floats:
    """The sd of each category's total score, from its `independent` variance and what clusters add."""
    if clusters is None:
        return np.sqrt(independent)
    cells, within = np.unique(np.column_stack([codes, clusters]), axis=0, return_inverse=True)
    count, sums = np.bincount(cells[:, 0]), np.bincount(within.ravel(), score)
    measured = np.bincount(cells[:, 0], sums**2) * count / np.maximum(count - 1, 1)
    # A few clusters measure that addition poorly, as for Student's t.
    widening = stdtrit(np.maximum(count - 1, _LEAST_DF), 0.975) / ndtri(0.975)
    return np.sqrt(independent + np.maximum(measured - independent, 0) * widening**2)


def _spreads(codes: Ints, residual: Floats) -> Floats:
    """Each category's mean absolute error, with one row's worth of the typical category's."""
    spare, sizes = np.bincount(codes) - 1, np.abs(residual)
    typical = np.median((np.bincount(codes, sizes) / np.maximum(spare, 1))[spare > 0]) if spare.any() else 1.0
    return (np.bincount(codes, np.minimum(sizes, _OUTLYING * typical)) + typical) / (spare + 1)


class _Quantiles:
    """The quantile functions of all categories' residuals, laid end to end along one axis of weight.

    A row of several `copies` is a flat step. `sd` is that of each category's score, on the same axis.
    """

    def __init__(
        self, codes: Ints, residual: Floats, weights: Floats, copies: Floats, tau: float, sd: Floats
    ) -> None:
        order, totals, last = (
            np.lexsort((residual, codes)),
            np.bincount(codes, weights),
            np.cumsum(np.bincount(codes)),
        )
        margin, reach = _SDS_BEYOND * sd, _SDS_BEYOND * _TAIL_SLOPE * _spreads(codes, residual)
        self._sd, self._ends = sd, np.cumsum(totals + 2 * margin + 1)
        self._starts = self._ends - totals - 2 * margin
        self._centres = self._starts + margin + tau * totals
        residual, weights, half = (
            residual[order],
            weights[order],
            (weights / np.maximum(copies, 1))[order] / 2,
        )
        reached = np.cumsum(weights) + (self._starts + margin - (np.cumsum(totals) - totals))[codes[order]]
        places = np.concatenate([reached - weights + half, reached - half, self._starts, self._ends])
        values = [residual, residual, residual[last - np.bincount(codes)] - reach, residual[last - 1] + reach]
        self._places, self._values = np.sort(places), np.concatenate(values)[np.argsort(places)]

    def change(self, categories: Ints, deviations: Floats) -> Floats:
        """What to add to the sandwich's `deviations` (categories, S), whose ranks pick the quantiles."""
        scores, count = np.empty(deviations.shape), deviations.shape[1]
        np.put_along_axis(
            scores, np.argsort(deviations, axis=1), ndtri((np.arange(count) + 0.5) / count), axis=1
        )
        places = self._centres[categories, None] + self._sd[categories, None] * scores
        places = np.clip(places, self._starts[categories, None], self._ends[categories, None])
        return np.interp(places, self._places, self._values) - deviations
