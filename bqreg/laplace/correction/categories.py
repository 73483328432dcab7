"""Intervals for unpenalised effects, from the order statistics of each category's own residuals.

A category has few rows and its fit clings to one of them, so the sandwich overstates their density. Given the
other terms, though, following the loss needs no solver: a perturbed score just picks another quantile of the
category's residuals.
"""

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from bqreg.design import Floats, Ints
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.correction.scores import all_columns

# Past its outermost rows, a category's quantile moves on by the mean absolute residual for each further row.
_ROWS_BEYOND = 3.0
_AT_ONCE = 64  # categories


def follow(assembly: Assembly, draws: Floats, mean: Floats, residuals: Floats) -> None:
    """Change the sandwich's `draws` (S, M) in place, given their `mean` and the `residuals` (K, n) there."""
    problem, design = assembly.problem, assembly.design
    for t, (term, rows) in enumerate(zip(design.terms.groups, design.groups, strict=True)):
        if term.is_random:
            continue
        # The rows without an effect make one more category, which the intercept serves.
        count, per_unit = len(term.labels), 1 / assembly.units.groups[t].item()
        codes = np.where(rows.values[:, 0] != 0, rows.codes, count)
        for k, tau in enumerate(problem.tau):
            weights, first = problem.level(k)[2], assembly.groups[t].free.start + k * count
            shares = sparse.csr_array(
                (weights / np.bincount(codes, weights)[codes], (codes, np.arange(len(codes))))
            )
            forms = sparse.csr_array(shares @ all_columns(problem, k)) @ problem.level_map(k)
            quantiles = _Quantiles(codes, residuals[k], weights, weights**2 / assembly.copies, tau)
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


class _Quantiles:
    """The quantile functions of all categories' residuals, laid end to end along one axis of weight."""

    def __init__(self, codes: Ints, residual: Floats, weights: Floats, squares: Floats, tau: float) -> None:
        order, totals = np.lexsort((residual, codes)), np.bincount(codes, weights)
        self._sd, each = (
            np.sqrt(tau * (1 - tau) * np.bincount(codes, squares)),
            np.bincount(codes, squares) / totals,
        )
        margin, reach = _ROWS_BEYOND * each, _ROWS_BEYOND * np.average(np.abs(residual), weights=weights)
        self._ends = np.cumsum(totals + 2 * margin + 1)
        self._starts = self._ends - totals - 2 * margin
        self._centres = self._starts + margin + tau * totals
        last = np.cumsum(np.bincount(codes))
        shift = self._starts + margin - (np.cumsum(totals) - totals)
        places = [
            np.cumsum(weights[order]) - weights[order] / 2 + shift[codes[order]],
            self._starts,
            self._ends,
        ]
        values = [
            residual[order],
            residual[order[last - np.bincount(codes)]] - reach,
            residual[order[last - 1]] + reach,
        ]
        along = np.argsort(np.concatenate(places))
        self._places, self._values = np.concatenate(places)[along], np.concatenate(values)[along]

    def change(self, categories: Ints, deviations: Floats) -> Floats:
        """What to add to the sandwich's `deviations` (categories, S), whose ranks pick the quantiles."""
        scores, count = np.empty(deviations.shape), deviations.shape[1]
        np.put_along_axis(
            scores, np.argsort(deviations, axis=1), ndtri((np.arange(count) + 0.5) / count), axis=1
        )
        places = self._centres[categories, None] + self._sd[categories, None] * scores
        places = np.clip(places, self._starts[categories, None], self._ends[categories, None])
        return np.interp(places, self._places, self._values) - deviations
