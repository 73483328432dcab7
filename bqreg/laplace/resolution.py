"""A test of whether a smooth has too few functions for its data.

If it has enough, the scores of neighbouring rows are unrelated. The test sums the products of the scores
within small cells, after taking out what the smooth's own columns could explain, so that heavy smoothing is
not mistaken for a small k.
"""

import math

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.errors import Caution, names_in
from bqreg.formula import Frame
from bqreg.laplace.correction.covariance import Correction
from bqreg.numerics.matrices import weighted_gram

_CELLS_PER_FUNCTION = (2, 8)  # a fine grid sees wiggles that a coarse one averages away
_SIGNIFICANT = 4.5  # standard errors; the statistic is skewed


def too_coarse(frame: Frame, correction: Correction, edf: dict[str, Floats]) -> list[Caution]:
    """The smooths that leave a significant pattern, which also outweighs their own sampling error."""
    design, found = correction.assembly.design, {}
    scores = correction.observed_scores
    for term in (term for term in design.terms.smooths if term.name in frame.smooth_pieces):
        smooth, rows, x, multiplier = frame.smooth_pieces[term.name]
        sizes = [margin.k for margin in smooth.curve.margins]
        if all(len(np.unique(values)) <= k for values, k in zip(x.T, sizes, strict=True)):
            continue
        columns = np.column_stack([multiplier, design.X[rows, term.start : term.stop]])
        columns /= np.maximum(np.abs(columns).max(axis=0), 1e-300)
        inverse = np.linalg.pinv(weighted_gram(columns, np.ones(len(rows))), hermitian=True)
        left = (scores[:, rows] - scores[:, rows] @ columns @ inverse @ columns.T) * multiplier
        is_short = np.zeros(len(left), bool)
        for fineness in _CELLS_PER_FUNCTION:
            cells = _cells(x, [math.ceil(k * fineness ** (1 / len(sizes))) for k in sizes])
            excess, error = np.transpose([_pattern(own, cells) for own in left])
            is_short |= excess > np.maximum(_SIGNIFICANT * error, edf[term.name])
        if is_short.any():
            levels, larger = names_in(correction.problem.tau[is_short]), [2 * k for k in sizes]
            found[term.pool or term.name] = Caution(
                "specification",
                f"At tau={levels}, the residuals vary with {', '.join(smooth.variables)} on a finer scale "
                f"than {term.pool or term.name} can follow, so k may be too small. Try "
                f"k={tuple(larger) if smooth.others else larger[0]}. If rows that lie close are dependent, "
                f"as in a time series, give groups= instead.",
            )
    return list(found.values())


def _cells(x: Floats, counts: list[int]) -> Ints:
    """Each row's cell, in a grid of quantiles with so many steps along each variable."""
    steps = [
        np.searchsorted(np.quantile(values, np.arange(1, count) / count), values)
        for values, count in zip(x.T, counts, strict=True)
    ]
    return np.ravel_multi_index(steps, counts)


def _pattern(score: Floats, cells: Ints) -> tuple[float, float]:
    """The squared bias that the cells show, in units of one parameter's variance, and its standard error."""
    sums, squares, fourths = (np.bincount(cells, score**power) for power in (1, 2, 4))
    expected = np.maximum(np.bincount(cells), 1) * max(float(np.mean(score**2)), 1e-300)
    # A cell's own squares serve where they are larger, as they are where the weights are.
    spread = np.maximum(squares, expected)
    variance = 2 * np.sum(
        (np.maximum(squares**2 - fourths, expected**2 * (np.bincount(cells) > 1))) / spread**2
    )
    return float(np.sum((sums**2 - squares) / spread)), math.sqrt(variance)
