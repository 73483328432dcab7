"""The rules that choose σ where the Laplace likelihood's own estimate would mislead.

The sandwich repairs intervals, but not how hard a prior shrinks. Shrinkage is right when the
likelihood's curvature, f/σ a row, equals its score's variance, τ(1 - τ)/σ² a row; that is, at the ideal
σ = τ(1 - τ)/f, with f the residuals' density at the quantile.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bqreg.design import Floats
from bqreg.errors import Caution
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.calibration import density
from bqreg.laplace.calibration.overcounting import Calibration, count_rows_once
from bqreg.laplace.calibration.pilot import Pilot, QuickFit
from bqreg.numerics.order_statistics import median
from bqreg.numerics.outliers import OUTLYING, typical_size, winsorised
from bqreg.samplers.problem import Problem, check_loss, level_covariance

# Limits on calibrated over estimated σ; ties would give 0, and an empty tail infinity.
_LEAST_RATIO, _LEAST_TIED_RATIO, _GREATEST_RATIO = 0.01, 0.5, 30.0
# Outliers are looked for if they inflate the loss around the median by the first factor, and are capped if
# they inflate the loss around the fit by the second.
_SUSPECT_INFLATION, _OUTLIER_INFLATION = 1.2, 3.0
_TOO_WIDE = 5.0  # a linear model is refitted if its estimated σ is over this times the ideal
_WINDOW_ROWS = 10  # a density estimate needs this many rows in its window, plus two for each column
# The cap on residuals is set from the quantile that has this share of the rows above it, or so many rows.
_CAPPED_SHARE, _CAPPED_ROWS = 0.05, 3.5
_SAMPLE_ROWS = 20_000  # larger tables are thinned to about this many rows

_OUTLIERS = Caution(
    "outliers",
    "A few extreme responses dominate the loss, so the scale was estimated without their excess. "
    "Check them: they may be errors, or codes for missing values.",
)


def calibrate(assembly: Assembly, pilot: Pilot) -> Calibration:
    """Leave σ to be sampled, unless outliers inflate it or a learnt prior depends on it."""
    robust = robust_scale(assembly.problem, pilot)
    problem = replace(assembly.problem, scale=robust)
    cautions = () if robust is None else (_OUTLIERS,)
    # Beside absorbed effects, the wider posterior of the ideal σ gives a bias that the jackknife can remove.
    if not (
        assembly.smooths or assembly.random_groups or assembly.regularised or assembly.design.terms.absorbed
    ):
        return Calibration(
            replace(assembly, problem=problem), "sampled" if robust is None else "robust", cautions
        )
    # Beside effects that vary across levels, in groups of few rows, the ideal σ over-shrinks and pushes the
    # tails outwards, while the estimated σ under-shrinks. Their geometric mean does neither.
    share = 1.0 if all(block.spans_levels for block in assembly.random_groups) else 0.5
    first = pilot.fit(problem)
    estimated = first.scale if robust is None else robust
    low, high = estimated * _least_ratios(first), estimated * _GREATEST_RATIO
    ideal = np.clip(_ideal_scale(problem, first.posterior_residuals), low, high)
    # The first pilot overfits the tails, which overstates their density and understates their loss.
    second = pilot.fit(replace(problem, scale=ideal**share * np.minimum(estimated, ideal) ** (1 - share)))
    ideal = np.clip(_ideal_scale(problem, second.posterior_residuals), low, high)
    if share < 1:
        estimated = np.mean(
            [_mean_losses(problem, residuals)[1] for residuals in second.posterior_residuals.swapaxes(0, 1)],
            axis=0,
        )
    scale = ideal**share * np.minimum(estimated, ideal) ** (1 - share)
    covariance = level_covariance(problem.tau, scale)
    calibration = Calibration(assembly.changed(scale=scale), "density", cautions)
    return count_rows_once(calibration, covariance, np.diag(covariance) * scale / ideal)


def match_scores(
    assembly: Assembly, pilot: Pilot, moments: Callable[[QuickFit | None], tuple[Floats, Floats]]
) -> Calibration:
    """Fix σ where a loss's curvature equals its score's variance, for a loss other than the check loss.

    `moments` gives the scores' covariance (K, K) and the curvature (K,) at a pilot fit, or before any.
    """
    covariance, curvature = moments(None)
    for _ in range(2):
        fit = pilot.fit(replace(assembly.problem, scale=np.diag(covariance) / curvature))
        covariance, curvature = moments(fit)
    scale = np.diag(covariance) / curvature
    calibration = Calibration(assembly.changed(scale=scale), "scores")
    return count_rows_once(calibration, covariance / np.outer(scale, scale), curvature / scale)


def narrowed(
    calibration: Calibration, pilot: Pilot, residuals: Floats, estimated: Floats
) -> Calibration | None:
    """A linear model with σ fixed at its ideal, where the draws show that it was several times that.

    Very skewed or very unequal errors do this. The posterior is then wider than the range over which
    their density is nearly constant, so its mean is biased and no sandwich can repair it.
    """
    problem = calibration.assembly.problem
    if not problem.is_linear or calibration.rule not in ("sampled", "robust", "density"):
        return None
    _, n, p = problem.X.shape
    # Rows of unequal weight cannot be thinned, but the window is as wide as if they were.
    rows = slice(None, None, 1 if np.ptp(problem.weights) else max(1, n // _SAMPLE_ROWS))
    weights = problem.weights[:, rows]
    thinned = replace(
        problem, weights=weights / np.maximum(weights.sum(axis=1, keepdims=True) // _SAMPLE_ROWS, 1)
    )
    too_wide = _ideal_scale(thinned, residuals[:, rows]) < estimated / _TOO_WIDE
    for k in np.flatnonzero(too_wide).tolist():
        total = thinned.level(k)[2].sum()
        is_measured = 2 * density.half_window(problem.tau[k], total) * total >= _WINDOW_ROWS + 2 * p
        too_wide[k] = is_measured and not density.rests_on_ties(problem, k, residuals[k], estimated[k])
    if not too_wide.any():
        return None
    scale = estimated
    for _ in range(3):  # each narrower fit shows more of the density's peak
        scale = np.where(
            too_wide, np.maximum(_ideal_scale(problem, residuals), scale * _LEAST_RATIO), estimated
        )
        residuals = pilot.fit(replace(problem, scale=scale)).residuals
    return Calibration(calibration.assembly.changed(scale=scale), "narrowed", calibration.cautions)


def robust_scale(problem: Problem, pilot: Pilot) -> Floats | None:
    """σ from a capped loss, if a few rows inflate the loss severalfold; otherwise None.

    Such rows leave the best fit alone, but through σ they would flatten the whole posterior.
    """
    sample = problem.y[:, :: max(1, problem.y.shape[1] // _SAMPLE_ROWS)]
    centre = median(sample)
    centred = problem.y - centre
    if np.abs(centred).max() <= OUTLYING * typical_size(sample - centre):
        return None
    full, capped = _mean_losses(problem, centred)
    if not (full > _SUSPECT_INFLATION * capped).any():
        return None
    for _ in range(2):
        full, capped = _mean_losses(problem, pilot.fit(replace(problem, scale=capped)).residuals)
    return capped if (full > _OUTLIER_INFLATION * capped).any() else None


def _ideal_scale(problem: Problem, residuals: Floats) -> Floats:
    """τ(1 - τ)/f at each level, from residuals (K, ..., n)."""
    tau = problem.tau
    sparsity = [density.sparsity(values, problem.level(k)[2], tau[k]) for k, values in enumerate(residuals)]
    return tau * (1 - tau) * sparsity


def _least_ratios(fit: QuickFit) -> Floats:
    """(K,) how far σ may fall: a peak of the residuals' density counts unless ties make it."""
    ratios = np.empty(len(fit.residuals))
    for k, (tau, residual) in enumerate(zip(fit.problem.tau, fit.residuals, strict=True)):
        _, y, weights = fit.problem.level(k)
        near = density.in_window(residual, weights, tau)
        ratios[k] = _LEAST_TIED_RATIO if density.are_tied(y[near], weights[near]) else _LEAST_RATIO
    return ratios


def _mean_losses(problem: Problem, residuals: Floats) -> Floats:
    """(2, K): each level's mean loss, and the same with its `residuals` (1 or K, n) capped."""
    losses = np.empty((2, len(problem.tau)))
    for k, tau in enumerate(problem.tau):
        residual, weights = residuals[k % len(residuals)], problem.level(k)[2]
        share_above = max(min(_CAPPED_SHARE, tau / 2, (1 - tau) / 2), min(_CAPPED_ROWS / weights.sum(), 0.25))
        high = density.weighted_quantiles(np.abs(residual), weights, [1 - share_above])[0]
        capped = winsorised(residual, max(high, typical_size(residual)))
        totals = [check_loss(values, tau) @ weights for values in (residual, capped)]
        losses[:, k] = (np.array(totals) + problem.scale_prior[1]) / weights.sum()
    return losses
