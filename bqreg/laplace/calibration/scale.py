"""Choose σ where the Laplace likelihood's own estimate would mislead.

The sandwich repairs intervals, but not how hard a prior shrinks. Shrinkage is right when the
likelihood's curvature, f/σ a row, equals its score's variance, τ(1 - τ)/σ² a row; that is, when
σ = τ(1 - τ)/f with f the residuals' density at the quantile. A term shared by several levels has its
rows counted once a level, and no σ suits both it and the terms that vary: see `sample_calibrated`.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from bqreg.design import Floats
from bqreg.laplace.assembly.problem import Assembly, Block
from bqreg.laplace.assembly.units import typical_size
from bqreg.laplace.cautions import is_tied
from bqreg.laplace.correction.sandwich import mean_precision
from bqreg.laplace.correction.scores import level_covariance
from bqreg.laplace.sampling import PartSampler, sample
from bqreg.numerics.chains import Run
from bqreg.samplers.gibbs.sampler import GibbsSampler
from bqreg.samplers.problem import Draws, Problem, check_loss
from bqreg.samplers.screened.centre import Rows, approximate, normal_density
from bqreg.samplers.variational.ascent import Approximation

_PILOT_WARMUP, _PILOT_DRAWS, _PILOT_THIN = 100, 5, 10
# Limits on calibrated over estimated σ; ties would give 0, and an empty tail infinity.
_LEAST_RATIO, _LEAST_TIED_RATIO, _GREATEST_RATIO = 0.01, 0.5, 30.0
_OUTLIER_CAP = 20.0  # times a high quantile of the absolute residuals
_OUTLIER_INFLATION = 3.0
_BLUNTNESS = 5.0


@dataclass(frozen=True, eq=False)
class Calibration:
    """An assembly with its σ settled, and how often its likelihood over-counts each shared component."""

    assembly: Assembly
    overcounts: dict[int, float] = field(default_factory=dict)
    cautions: tuple[str, ...] = ()


def calibrate(assembly: Assembly, run: Run, approximation: Approximation | None = None) -> Calibration:
    """Fix σ from rough pilot fits if the model needs it. A σ that the caller fixed is left alone.

    The pilots are variational, so σ depends on neither seed nor method; they are left in `approximation`
    for a caller that will refine them. Shrinkage priors need short Gibbs runs instead.
    """
    problem = assembly.problem
    if problem.scale is not None:
        return Calibration(assembly)
    approximation = approximation or Approximation()
    robust = robust_scale(problem, run, approximation)
    cautions = () if robust is None else (_OUTLIERS,)
    problem = replace(problem, scale=robust)
    blocks = (*assembly.smooths, *assembly.groups)
    if not (blocks or assembly.regularised):
        return Calibration(replace(assembly, problem=problem), {}, cautions)
    # Beside effects that vary across levels, in groups of few rows, the ideal σ over-shrinks and pushes the
    # tails outwards, while the estimated σ under-shrinks. Their geometric mean does neither.
    share = 1.0 if all(map(_spans_levels, assembly.groups)) else 0.5
    residuals, estimated = _pilot(problem, run.branch(1), approximation)
    low, high = estimated * _least_ratios(problem, residuals), estimated * _GREATEST_RATIO
    ideal = np.clip(_ideal_scale(problem, residuals), low, high)
    scale = ideal**share * np.minimum(estimated, ideal) ** (1 - share)
    # The first pilot overfits the tails, which overstates their density and understates their loss.
    residuals, _ = _pilot(replace(problem, scale=scale), run.branch(2), approximation)
    ideal = np.clip(_ideal_scale(problem, residuals), low, high)
    if share < 1:
        estimated = np.array(
            [np.mean([_mean_losses(problem, k, r)[1] for r in own]) for k, own in enumerate(residuals)]
        )
    scale = ideal**share * np.minimum(estimated, ideal) ** (1 - share)
    covariance = level_covariance(problem.tau, scale)
    overcounts = shared_overcounts(assembly, covariance, np.diag(covariance) * scale / ideal)
    return Calibration(replace(assembly, problem=replace(problem, scale=scale)), overcounts, cautions)


def sharpened(assembly: Assembly, residuals: Floats, estimated: Floats) -> Assembly | None:
    """A linear model with σ fixed at its ideal where the estimate was several times that; else None.

    Very skewed or very unequal errors do this. The posterior is then wider than the stretch over which
    their density is steady, so its mean is biased and no sandwich can repair it.
    """
    problem = assembly.problem
    if not problem.is_linear:
        return None
    _, n, p = problem.X.shape
    rows = slice(None, None, max(1, n // 20_000))
    thinned = replace(problem, X=problem.X[:, rows], y=problem.y[:, rows], weights=problem.weights[:, rows])
    blunt = _ideal_scale(thinned, residuals[:, None, rows]) < estimated / _BLUNTNESS
    for k in np.flatnonzero(blunt).tolist():
        in_window = 2 * _half_window(thinned, k) * thinned.level(k)[2].sum()
        blunt[k] = in_window >= 10 + 2 * p and not is_tied(problem, k, residuals[k], estimated[k])
    if not blunt.any():
        return None
    scale = estimated
    for _ in range(3):  # each sharper fit shows more of the density's peak
        scale = np.where(blunt, np.maximum(_ideal_scale(problem, residuals[:, None]), scale / 100), estimated)
        residuals = _centre_residuals(replace(problem, scale=scale))
    return replace(assembly, problem=replace(problem, scale=scale))


def _centre_residuals(problem: Problem) -> Floats:
    """Residuals (K, n) near a linear problem's posterior mean, without sampling."""
    residuals = np.empty((len(problem.tau), problem.y.shape[1]))
    for part in problem.split():
        residuals[part.levels] = part.problem.residuals(approximate(Rows(part.problem)).mean)
    return residuals


def sample_calibrated(calibration: Calibration, method: str | PartSampler, run: Run) -> tuple[Draws, str]:
    """Sample the model, in two stages if it has shared smooths or shared group effects.

    The first stage tempers the likelihood until it counts each row once for those terms, and learns
    their variances. The second draws the coefficients untempered, with those variances held at their
    means and their priors counted as many times as the rows are.
    """
    assembly, overcounts = calibration.assembly, calibration.overcounts
    problem = assembly.problem
    if not overcounts:
        return sample(assembly, method, run)
    assert problem.scale is not None
    tempered = replace(problem, scale=problem.scale * max(overcounts.values()))
    hyper = sample(replace(assembly, problem=tempered), method, run.branch(1, 0), variances_only=True)[
        0
    ].hyper
    draws, sampler = sample(hold_shared_variances(calibration, hyper), method, run.branch(0, 0))
    for c in overcounts:
        where = problem.hyper_slices()[c]
        draws.hyper[..., where] = hyper[..., where]
    return draws, sampler


def hold_shared_variances(calibration: Calibration, hyper: Floats) -> Assembly:
    """The second stage's assembly, given the first stage's draws of the hyperparameters."""
    problem = calibration.assembly.problem
    components = list(problem.components)
    for c, overcount in calibration.overcounts.items():
        components[c] = replace(components[c], held=overcount * mean_precision(problem, hyper, c))
    return replace(calibration.assembly, problem=replace(problem, components=tuple(components)))


_OUTLIERS = (
    "A few extreme responses dominate the loss, so the scale was estimated without their excess. "
    "Check them: they may be errors, or codes for missing values."
)


def _spans_levels(block: Block) -> bool:
    """Whether some parameter serves several levels. A Wishart prior couples levels without sharing."""
    one_each = len(block.components) == block.level_map.size
    return one_each and bool((np.count_nonzero(block.level_map.matrix, axis=0) > 1).any())


def shared_components(assembly: Assembly) -> dict[int, Floats]:
    """The loadings (K,) on the levels of each component of a shared smooth or group term."""
    return {
        c: loading
        for block in filter(_spans_levels, (*assembly.smooths, *assembly.groups))
        for c, loading in zip(block.components, block.level_map.matrix.T, strict=True)
    }


def overcount(loading: Floats, covariance: Floats, curvature: Floats) -> float:
    """Score variance over curvature, for a parameter that moves level k by `loading[k]`.

    `covariance` (K, K) is that of the levels' scores, and `curvature` (K,) is each level's.
    """
    return float(loading @ covariance @ loading / (loading**2 @ curvature))


def shared_overcounts(assembly: Assembly, covariance: Floats, curvature: Floats) -> dict[int, float]:
    """The `overcount` of each shared component."""
    return {
        c: overcount(loading, covariance, curvature) for c, loading in shared_components(assembly).items()
    }


def _least_ratios(problem: Problem, residuals: Floats) -> Floats:
    """(K,) how far σ may fall: a peak of the residuals' density counts unless equal responses make it."""
    ratios = np.empty(len(problem.tau))
    for k, tau in enumerate(problem.tau):
        (_, y, weights), half, residual = (
            problem.level(k),
            _half_window(problem, k),
            residuals[k].mean(axis=0),
        )
        low, high = _quantiles(residual, weights, [tau - half, tau + half])
        near = (low <= residual) & (residual <= high) & (weights > 0)
        ratios[k] = _LEAST_RATIO if len(np.unique(y[near])) > 0.75 * near.sum() else _LEAST_TIED_RATIO
    return ratios


def _pilot(problem: Problem, run: Run, approximation: Approximation) -> tuple[Floats, Floats]:
    return _gibbs_pilot(problem, run) if problem.shrunk else approximation.pilot(problem)


def _gibbs_pilot(problem: Problem, run: Run) -> tuple[Floats, Floats]:
    """Residuals (K, draws, n) at a few posterior draws, which overfit less than the mean does, and σ (K,)."""
    residuals, scale = [], np.empty(len(problem.tau))
    parts = problem.split()
    for number, part in enumerate(parts):
        draws = Draws.empty(part.problem, 1, _PILOT_DRAWS)
        GibbsSampler(part.problem, replace(run.branch(number), chains=1, warmup=_PILOT_WARMUP)).fill(
            draws, 0, _PILOT_THIN
        )
        residuals.append(np.stack([part.problem.residuals(theta) for theta in draws.flat], axis=1))
        scale[part.levels] = draws.scale[0].mean(axis=0)
    return np.concatenate(residuals)[np.argsort(np.concatenate([part.levels for part in parts]))], scale


def _ideal_scale(problem: Problem, residuals: Floats) -> Floats:
    """τ(1 - τ)/f, with 1/f a difference quotient of residual quantiles around the level."""
    ideal = np.empty(len(problem.tau))
    for k, tau in enumerate(problem.tau):
        weights, half = problem.level(k)[2], _half_window(problem, k)
        low, high = _quantiles(
            residuals[k].ravel(), np.tile(weights, len(residuals[k])), [tau - half, tau + half]
        )
        ideal[k] = tau * (1 - tau) * (high - low) / (2 * half)
    return ideal


def _half_window(problem: Problem, k: int) -> float:
    """Hall and Sheather's bandwidth, in probability."""
    tau, z = problem.tau[k], ndtri(problem.tau[k])
    half = (5.76 * normal_density(z) ** 2 / (2 * z * z + 1) / problem.level(k)[2].sum()) ** (1 / 3)
    return float(min(half, 0.8 * min(tau, 1 - tau)))


def _quantiles(values: Floats, weights: Floats, levels: list[float]) -> Floats:
    return np.quantile(values, levels, method="inverted_cdf", weights=weights)


def robust_scale(problem: Problem, run: Run, approximation: Approximation | None = None) -> Floats | None:
    """σ from a capped loss, if a few rows inflate the loss severalfold; otherwise None.

    Such rows leave the best fit alone, but through σ they would flatten the whole posterior.
    """
    levels = range(len(problem.tau))
    sample = problem.y[:, :: max(1, problem.y.shape[1] // 20_000)]
    centred = problem.y - np.median(sample)
    if np.abs(centred).max() <= _OUTLIER_CAP * typical_size(sample - np.median(sample)):
        return None
    full, capped = np.transpose([_mean_losses(problem, k, centred[k % len(centred)]) for k in levels])
    if not (full > 1.2 * capped).any():
        return None
    for round_ in range(2):
        fixed = replace(problem, scale=capped)
        if problem.is_linear:
            residuals = _centre_residuals(fixed)
        else:
            residuals = _pilot(fixed, run.branch(0, round_), approximation or Approximation())[0].mean(axis=1)
        full, capped = np.transpose([_mean_losses(problem, k, residuals[k]) for k in levels])
    return capped if (full > _OUTLIER_INFLATION * capped).any() else None


def _mean_losses(problem: Problem, k: int, residual: Floats) -> tuple[float, float]:
    """Level k's mean loss, and the same with the residuals capped."""
    tau, weights = problem.tau[k], problem.level(k)[2]
    size = np.abs(residual)
    spared = max(min(0.05, tau / 2, (1 - tau) / 2), min(3.5 / weights.sum(), 0.25))
    cap = _OUTLIER_CAP * max(_quantiles(size, weights, [1 - spared])[0], typical_size(residual))
    losses = (check_loss(r, tau) @ weights / weights.sum() for r in (residual, np.clip(residual, -cap, cap)))
    full, capped = (float(loss) + problem.scale_prior[1] / weights.sum() for loss in losses)
    return full, capped
