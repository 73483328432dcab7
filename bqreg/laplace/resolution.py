"""Tests of whether a smooth is flexible enough for its data.

If it has enough basis functions, the scores of neighbouring rows are unrelated. One test sums the products of
the scores within small cells, after taking out what the smooth's own columns could explain, so that heavy
smoothing is not mistaken for a small k. The other asks whether those columns could explain far more than
noise: the prior takes a fast, regular oscillation for noise, however large k is.
"""

import math

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.errors import Caution, names_in
from bqreg.formula import Frame
from bqreg.formula.bases.cycles import short_period
from bqreg.formula.terms.smooths import Smooth
from bqreg.laplace.correction.expansion import Expansion
from bqreg.numerics.matrices import weighted_gram

_CELLS_PER_FUNCTION = (2, 8)  # two grids, since a fine one shows patterns that a coarse one averages away
_SIGNIFICANT = 4.5  # the critical value in standard errors, which is high because the statistic is skewed


def too_coarse(frame: Frame, expansion: Expansion, edf: dict[str, Floats]) -> list[Caution]:
    """The smooths that leave a significant pattern, which also outweighs their own sampling error."""
    design = expansion.assembly.design
    found: dict[str, Caution] = {}
    missed: dict[str, np.ndarray] = {}
    scores = expansion.observed_scores
    for term in (term for term in design.terms.smooths if term.name in frame.smooth_pieces):
        smooth, rows, x, multiplier = frame.smooth_pieces[term.name]
        sizes = [margin.k for margin in smooth.curve.margins]
        if all(len(np.unique(values)) <= k for values, k in zip(x.T, sizes, strict=True)):
            continue
        columns = np.column_stack([multiplier, design.X[rows, term.start : term.stop]])
        columns /= np.maximum(np.abs(columns).max(axis=0), 1e-300)
        inverse = np.linalg.pinv(weighted_gram(columns, np.ones(len(rows))), hermitian=True)
        explained = scores[:, rows] @ columns @ inverse @ columns.T
        unexplained = (scores[:, rows] - explained) * multiplier
        is_too_coarse = np.zeros(len(scores), bool)
        for counts in _grids(sizes):
            cells = _cells(x, counts)
            excess, error = np.transpose([_pattern(score, cells) for score in unexplained])
            is_too_coarse |= excess > np.maximum(_SIGNIFICANT * error, edf[term.name])
        leverage = np.einsum("ij,ij->i", columns @ inverse, columns)
        noise = np.maximum(
            scores[:, rows] ** 2 @ leverage, np.mean(scores[:, rows] ** 2, axis=1) * leverage.sum()
        )
        is_oversmoothed = np.sum(explained**2, axis=1) > noise * (
            1 + _SIGNIFICANT * math.sqrt(2 / leverage.sum())
        )
        name, tau, larger = term.pool or term.name, expansion.problem.tau, [2 * k for k in sizes]
        # The curves of one pool share a caution.
        missed[name] = missed.get(name, False) | np.array([is_too_coarse, is_oversmoothed])
        is_too_coarse, is_oversmoothed = missed[name]
        if is_too_coarse.any() and _has_merged_ends(smooth, x):
            message = (
                f"At tau={names_in(tau[is_too_coarse])}, {name} leaves a pattern in the residuals, probably "
                "because its period makes the first and last values coincide. Widen the period by one step."
            )
        elif is_too_coarse.any():
            message = (
                f"At tau={names_in(tau[is_too_coarse])}, the residuals vary with "
                f"{', '.join(smooth.variables)} on a finer scale than {name} can follow, so k may be too "
                f"small. Try k={tuple(larger) if smooth.others else larger[0]}."
            )
        elif is_oversmoothed.any():
            message = (
                f"At tau={names_in(tau[is_oversmoothed])}, {name} has smoothed away a pattern that its "
                "basis could represent. Use a cyclic smooth for a cycle, or an unpenalised spline such as "
                f"ns({smooth.variable}, df={sizes[0]})."
            )
        else:
            continue
        advice = " If rows that lie close are dependent, as in a time series, give time= or groups= instead."
        levels = tau[is_too_coarse if is_too_coarse.any() else is_oversmoothed]
        found[name] = Caution("specification", message + advice, tuple(levels.tolist()), (name,))
    return list(found.values())


def _grids(sizes: list[int]) -> list[list[int]]:
    """The steps along each variable: of the whole grid, and for a surface also of each margin alone."""
    whole = [[math.ceil(k * fineness ** (1 / len(sizes))) for k in sizes] for fineness in _CELLS_PER_FUNCTION]
    margins = np.diag(sizes) * _CELLS_PER_FUNCTION[0]
    return whole + np.maximum(margins, 1).tolist() * (len(sizes) > 1)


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


def _has_merged_ends(smooth: Smooth, x: Floats) -> bool:
    """Whether the period of a cyclic margin is one step too short for the covariates x (n, margins)."""
    return any(
        margin.functions.is_cyclic and short_period(np.unique(values), margin.lower, margin.upper)
        for margin, values in zip(smooth.curve.margins, x.T, strict=True)
    )
