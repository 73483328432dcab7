"""The draws of single-index terms, and their part in the predictor."""

import functools
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd

from bqreg import errors
from bqreg.design import Design, Floats, Grouped, IndexTerm, Ints
from bqreg.families.index.curves import curve_values
from bqreg.fit import Fit
from bqreg.results.prediction.predictor import Predictor

_MEAN_DRAWS = 64
_CHUNK = 4096


@dataclass(frozen=True, eq=False)
class IndexDraws:
    """Draws of one single-index term with d columns, C categories and m directions.

    Level k uses direction j = `source[k]`. Row x of category c then has the standardised index
    (x - `centres[c]`) @ `loadings[j, s]`, and its curve is the cubic spline with even knots over
    `ranges[j, c]` and the B-spline coefficients `splines[j, c, s]`. `posterior` holds
    the loadings before the correction, and `pilot` those of the pilot fit, which older files lack.
    """

    source: Annotated[Ints, "K"]
    centres: Annotated[Floats, "C d"]
    ranges: Annotated[Floats, "m C 2"]
    posterior: Annotated[Floats, "m chains draws d"]
    loadings: Annotated[Floats, "m S d"]
    splines: Annotated[Floats, "m C S k"]
    pilot: Annotated[Floats, "m d"] | None = None

    @functools.cached_property
    def signs(self) -> Floats:
        """The signs (m,) that make the first coefficient of each index positive.

        They come from the pilot fit. If that coefficient is near zero, signs from the draws would depend on
        the seed.
        """
        first = unit_length(self.loadings)[..., 0].mean(axis=1) if self.pilot is None else self.pilot[:, 0]
        return np.where(first < 0, -1.0, 1.0)

    @functools.cached_property
    def estimates(self) -> Floats:
        """The unit vectors (m, d) along the mean loadings, with those signs."""
        return unit_length(unit_length(self.loadings).mean(axis=1)) * self.signs[:, None]

    @functools.cached_property
    def _matched_subsample(self) -> tuple[Floats, Floats]:
        """A subsample of the loadings and splines, from which the mean curve is cheap to compute.

        It is adjusted to have the means of all the draws, and their covariances with the loadings. The error
        of its mean curve is then of the third order.
        """
        step = max(1, self.loadings.shape[1] // _MEAN_DRAWS)
        axes = np.linalg.svd(_centred(self.loadings), full_matrices=False)[0]
        left, _, right = np.linalg.svd(_centred(axes[:, ::step]), full_matrices=False)
        # Orthonormal bases for the variation of the loadings, over all the draws and over the subsample.
        full_basis, subsample_basis = axes[:, None], (left @ right)[:, None]

        def thinned(draws: Floats) -> Floats:
            kept = _centred(draws[:, :, ::step])
            share = subsample_basis.shape[2] / full_basis.shape[2]
            covariance_gap = np.sqrt(share) * full_basis.mT @ _centred(draws) - subsample_basis.mT @ kept
            return draws.mean(axis=2, keepdims=True) + kept + _centred(subsample_basis) @ covariance_gap

        return thinned(self.loadings[:, None])[:, 0], thinned(self.splines)

    def observed_range(self, rows: Grouped) -> Floats:
        """The lowest and the highest estimated index (2, C, m) among some rows, by category."""
        by_category = pd.DataFrame(rows.values @ self.estimates.T).groupby(rows.codes)
        return np.array([by_category.min(), by_category.max()])

    def mean(self, rows: Grouped) -> Floats:
        """The posterior mean (n, K) of the term."""
        centred = rows.values - self.centres[rows.codes]
        mean = np.empty((len(rows.codes), len(self.ranges)))
        for j, (loadings, splines) in enumerate(zip(*self._matched_subsample, strict=True)):
            for start in range(0, len(mean), _CHUNK):
                at = slice(start, start + _CHUNK)
                mean[at, j] = curve_values(
                    centred[at], rows.codes[at], loadings, self.ranges[j], splines
                ).mean(axis=1)
        return mean[:, self.source]

    def draws(self, values: Floats, codes: Ints, level: int) -> Floats:
        """Draws (n, S) of the term at one level."""
        j = self.source[level]
        return curve_values(
            values - self.centres[codes], codes, self.loadings[j], self.ranges[j], self.splines[j]
        )

    def curve(self, level: int, category: int, index: Floats) -> Floats:
        """Draws (points, S) of one curve, at values of the estimated index in the covariates' units."""
        j = self.source[level]
        to_standard = self.loadings[j].mean(axis=0) @ self.estimates[j]
        standard = to_standard * (index - self.centres[category] @ self.estimates[j])
        codes, ones = np.full(len(index), category), np.ones((self.loadings.shape[1], 1))
        return curve_values(standard[:, None], codes, ones, self.ranges[j], self.splines[j])


def _centred(draws: Floats) -> Floats:
    return draws - draws.mean(axis=-2, keepdims=True)


def unit_length(vectors: Floats) -> Floats:
    """Scale vectors, along the last axis, to length 1."""
    scaled = vectors / np.abs(vectors).max(axis=-1, keepdims=True)
    return scaled / np.linalg.norm(scaled, axis=-1, keepdims=True)


def warn_if_beyond(term: IndexTerm, index: Floats, ends: Floats) -> None:
    """Count in a warning the rows of `index` that lie outside their lower and upper `ends`."""
    beyond = np.abs(index - ends.mean(axis=0)) > (0.5 + 1e-6) * (ends[1] - ends[0])
    if count := int(beyond.any(axis=tuple(range(1, beyond.ndim))).sum()):
        errors.warn(
            "extrapolation",
            f"{count:,} of {len(index):,} values of the index of {term.name} lie beyond the range fitted. "
            "The curve continues as a straight line there.",
        )


class IndexPredictor(Predictor):
    """The predictor with its single-index terms."""

    is_linear = False

    def __init__(self, fit: Fit, indices: tuple[IndexDraws, ...], fitted: Design) -> None:
        super().__init__(fit)
        self._indices, self._fitted = indices, fitted

    @functools.cached_property
    def _observed_ranges(self) -> list[Floats]:
        return [
            index.observed_range(rows)
            for index, rows in zip(self._indices, self._fitted.indices, strict=True)
        ]

    def check_new_rows(self, design: Design) -> None:
        for term, index, rows, seen in zip(
            design.terms.indices, self._indices, design.indices, self._observed_ranges
        ):
            warn_if_beyond(term, rows.values @ index.estimates.T, seen[:, rows.codes])

    def mean(self, design: Design, draw: int | None = None) -> Floats:
        """The posterior mean (n, K). With `draw`, the index terms still take their posterior mean."""
        terms = (index.mean(rows) for index, rows in zip(self._indices, design.indices, strict=True))
        return sum(terms, super().mean(design, draw))

    def draws(self, design: Design, rows: Ints, level: int) -> Floats:
        """The draws (len(rows), S) at one level, for a few of the design's rows."""
        draws = super().draws(design, rows, level)
        for index, grouped in zip(self._indices, design.indices, strict=True):
            draws += index.draws(grouped.values[rows], grouped.codes[rows], level)
        return draws
