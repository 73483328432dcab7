"""Resample unpenalised effects, one category at a time.

A category has few rows and its fit passes through one of them, so the sandwich overstates their density. With
the other terms held, the minimum of its perturbed loss needs no search: it is another quantile of its
residuals.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from bqreg.dependence import bell_mccaffrey, df_of_ratio, student_ratio
from bqreg.design import Design, Floats, Ints
from bqreg.laplace.correction.expansion import Expansion
from bqreg.laplace.correction.scores import all_columns
from bqreg.numerics.outliers import winsorised

# Past its outermost rows, a quantile moves by this many mean absolute errors for each sd of the score, about
# as it would under exponential tails.
_TAIL_SLOPE, _SDS_BEYOND = 1.5, 4.0
_LEAST_DF = 3  # the fewest degrees of freedom that a category's clustered variance is given
_AT_ONCE = 64  # categories in one batch


@dataclass(frozen=True, eq=False)
class ClusteredDummies:
    """The degrees of freedom of a wide factor, which is the last group term, under one-way clusters.

    Those of the `categories` (K, ·) end with any that the intercept serves. Those of the coefficients
    (K, dummies) are `df` and `marginal_df`, as in `FewClusters`.
    """

    categories: Floats
    df: Floats
    marginal_df: Floats

    @classmethod
    def of(cls, expansion: Expansion, clusters: Ints, whole: Floats) -> "ClusteredDummies":
        """For a fit that has the degrees of freedom `whole` (K,)."""
        design, weights = expansion.assembly.design, expansion.problem.level(0)[2]
        codes, count = _categories(design, -1), len(design.terms.groups[-1].labels)
        cell_categories, within = _cells(codes, clusters)
        squares = np.bincount(within, weights**2 / expansion.assembly.copies)
        totals = np.bincount(cell_categories, squares)
        category_df = bell_mccaffrey(
            squares / totals[cell_categories],
            lambda values: np.bincount(cell_categories, values).astype(float),
        )
        categories = np.minimum(category_df, whole[:, None])
        variances = totals / np.bincount(codes, weights) ** 2
        if len(category_df) == count or not design.terms.has_intercept:
            return cls(categories, categories[:, :count], np.tile(category_df[:count], (len(whole), 1)))
        # Each coefficient is then a difference from the last category.
        share = variances[:-1] / (variances[:-1] + variances[-1])
        ratios = student_ratio(categories) ** 2
        df = df_of_ratio(np.sqrt(share * ratios[:, :-1] + (1 - share) * ratios[:, -1:]))
        welch = 1 / (share**2 / category_df[:-1] + (1 - share) ** 2 / category_df[-1])
        return cls(categories, np.minimum(df, whole[:, None]), np.tile(welch, (len(whole), 1)))


@dataclass(frozen=True, eq=False)
class Factor:
    """The group `term` whose effects are resampled, and any `clusters` of the design's rows.

    If the effects are `dummies`, each category is widened by its own Student's t.
    """

    expansion: Expansion
    term: int
    clusters: Ints | None
    dummies: ClusteredDummies | None

    @classmethod
    def of(cls, expansion: Expansion, clusters: Ints | None, dummies: ClusteredDummies | None) -> "Factor":
        """The finest factor. Its effects overfit, so another factor's residuals would look too dense."""
        sizes = [0 if term.is_random else len(term.labels) for term in expansion.assembly.design.terms.groups]
        return cls(expansion, int(np.argmax(sizes)), clusters, dummies)

    @property
    def name(self) -> str:
        """The name of the term."""
        return self.expansion.assembly.design.terms.groups[self.term].name

    def apply(self, draws: Floats) -> None:
        """Change the sandwich's `draws` (S, M) in place."""
        expansion, t, mean = self.expansion, self.term, self.expansion.mean
        assembly, problem, design = expansion.assembly, expansion.problem, expansion.assembly.design
        count = len(design.terms.groups[t].labels)
        per_unit = 1 / assembly.units.groups[t].item()
        codes = _categories(design, t)
        for k, tau in enumerate(problem.tau):
            weights, first = problem.level(k)[2], assembly.groups[t].free.start + k * count
            shares = sparse.csr_array(
                (weights / np.bincount(codes, weights)[codes], (codes, np.arange(len(codes))))
            )
            forms = sparse.csr_array(shares @ all_columns(problem, k)) @ problem.level_map(k)
            sd = self._score_sd(k, codes)
            widening = np.ones(len(sd)) if self.dummies is None else student_ratio(self.dummies.categories[k])
            quantiles = _Quantiles(codes, expansion.residuals[k], weights, assembly.copies, tau, sd, widening)
            effects = draws[:, first : first + count]
            for start in range(0, count, _AT_ONCE):
                batch = np.arange(start, min(start + _AT_ONCE, count))
                effects[:, batch] += (
                    per_unit * quantiles.change(batch, _deviations(forms[batch], draws, mean)).T
                )
            if forms.shape[0] > count and design.terms.has_intercept:
                change = quantiles.change(np.array([count]), _deviations(forms[[count]], draws, mean)).T
                draws[:, problem.level_map(k)[[0]].indices] += change
                effects -= per_unit * change

    def _score_sd(self, k: int, codes: Ints) -> Floats:
        """The sd of each category's total score times σ: that of independent rows, and what clusters add."""
        expansion, tau = self.expansion, self.expansion.problem.tau[k]
        weights, copies = expansion.problem.level(k)[2], expansion.assembly.copies
        independent = tau * (1 - tau) * np.bincount(codes, weights**2 / copies)
        if self.clusters is None:
            return np.sqrt(independent)
        score, sd = (
            values[k] * expansion.scale[k] for values in (expansion.row_scores.score, expansion.row_scores.sd)
        )
        cell_categories, within = _cells(codes, self.clusters)
        count, sums = np.bincount(cell_categories), np.bincount(within, score)
        measured = np.bincount(cell_categories, sums**2) * count / np.maximum(count - 1, 1)
        measured += np.bincount(codes, sd**2 / copies)
        # A few clusters measure that addition poorly, as for Student's t.
        widening = student_ratio(np.maximum(count - 1, _LEAST_DF)) if self.dummies is None else 1.0
        return np.sqrt(independent + np.maximum(measured - independent, 0) * widening**2)


def _categories(design: Design, t: int) -> Ints:
    """Each row's category. Rows without an effect of term t make one more, that of the intercept."""
    rows = design.groups[t]
    return np.where(rows.values[:, 0] != 0, rows.codes, len(design.terms.groups[t].labels))


def _cells(codes: Ints, clusters: Ints) -> tuple[Ints, Ints]:
    """The category of each cell in which a category meets a cluster, and each row's cell."""
    cells, within = np.unique(codes * (clusters.max() + 1) + clusters, return_inverse=True)
    return cells // (clusters.max() + 1), within


def _deviations(forms: sparse.csr_array, draws: Floats, mean: Floats) -> Floats:
    """(forms, S) how far each draw moves each of the `forms`."""
    used = np.unique(forms.indices)
    return forms[:, used] @ (draws[:, used] - mean[used]).T


def _spreads(codes: Ints, residual: Floats) -> Floats:
    """Each category's mean absolute error, with one row's worth of the typical category's."""
    residual_df, sizes = np.bincount(codes) - 1, np.abs(residual)
    typical = (
        np.median((np.bincount(codes, sizes) / np.maximum(residual_df, 1))[residual_df > 0])
        if residual_df.any()
        else 1.0
    )
    return (np.bincount(codes, winsorised(sizes, typical)) + typical) / (residual_df + 1)


class _Quantiles:
    """The quantile functions of all categories' residuals, laid end to end along one axis of weight.

    A row of several `copies` is a flat step. `sd` is that of each category's score, on the same axis, and its
    quantiles are stretched by its `widening`.
    """

    def __init__(
        self,
        codes: Ints,
        residual: Floats,
        weights: Floats,
        copies: Floats,
        tau: float,
        sd: Floats,
        widening: Floats,
    ) -> None:
        order = np.lexsort((residual, codes))
        totals = np.bincount(codes, weights)
        last = np.cumsum(np.bincount(codes))
        margin = _SDS_BEYOND * sd
        tail_length = _SDS_BEYOND * _TAIL_SLOPE * _spreads(codes, residual)
        self._sd, self._ends = sd, np.cumsum(totals + 2 * margin + 1)
        self._starts = self._ends - totals - 2 * margin
        self._centres = self._starts + margin + tau * totals
        residual, weights, half = (
            residual[order],
            weights[order],
            (weights / np.maximum(copies, 1))[order] / 2,
        )
        cumulative = np.cumsum(weights) + (self._starts + margin - (np.cumsum(totals) - totals))[codes[order]]
        places = np.concatenate([cumulative - weights + half, cumulative - half, self._starts, self._ends])
        values = [
            residual,
            residual,
            residual[last - np.bincount(codes)] - tail_length,
            residual[last - 1] + tail_length,
        ]
        self._places = np.sort(places)
        self._values = np.concatenate(values)[np.argsort(places)]
        self._widening = widening

    def change(self, categories: Ints, deviations: Floats) -> Floats:
        """What to add to the sandwich's `deviations` (categories, S), whose ranks pick the quantiles."""
        scores, count = np.empty(deviations.shape), deviations.shape[1]
        np.put_along_axis(
            scores, np.argsort(deviations, axis=1), ndtri((np.arange(count) + 0.5) / count), axis=1
        )
        places = self._centres[categories, None] + self._sd[categories, None] * scores
        places = np.clip(places, self._starts[categories, None], self._ends[categories, None])
        found, middle = (
            np.interp(at, self._places, self._values) for at in (places, self._centres[categories, None])
        )
        return found + (self._widening[categories, None] - 1) * (found - middle) - deviations
