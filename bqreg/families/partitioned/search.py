"""Where the next pass is to look: a band around the best fit so far, as wide as that fit's error."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from bqreg.design import Floats
from bqreg.families.partitioned.band import Band, radius
from bqreg.families.partitioned.reduction import Reduction
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.calibration.pilot import Pilot
from bqreg.laplace.calibration.scale import robust_scale
from bqreg.numerics.densities import normal_density
from bqreg.numerics.matrices import eigen_factor, inverse_factor, row_norms, weighted_gram
from bqreg.numerics.outliers import typical_size
from bqreg.samplers.problem import Part, Problem
from bqreg.samplers.screened.centre import approximate

_ALWAYS_KEPT = 100_000  # rows at each level: a band with fewer is kept whole
_HELD = 0.99  # the share of the resampled draws that a band must hold
_WIDER = 1.5  # a new band is so many times as wide as the last draws needed


def from_sample(assembly: Assembly, multiples: Floats, pilot: Pilot) -> Band:
    """The band around a fit to a sample, whose rows each stand for `multiples` of the table's."""
    problem, rows = assembly.problem, float(multiples.sum())
    X = problem.X[0]
    thinning = float(multiples @ multiples) / rows
    scale = robust_scale(problem, pilot) if problem.scale is None else problem.scale
    centres, roots, scale = _fit(replace(problem, weights=problem.weights / thinning, scale=scale))
    inflation = _inflation(np.full(len(scale), thinning), problem.tau)
    residuals = problem.y - centres @ X.T
    typical = typical_size(np.abs(residuals).min(axis=0)) or 1.0
    factors = _factors(roots * np.sqrt(inflation / thinning), problem, scale)
    band = Band(
        centres, factors, scale, weighted_gram(X, multiples) / rows, rows, max(typical, float(scale.max()))
    )
    return _thinned(band, X, residuals, multiples, inflation)


def after_scan(reduction: Reduction, scale: Floats | None = None) -> Band:
    """The band around a pilot fit to a scan, whose error is that of the sampled rows that change sides."""
    old, kept, problem = reduction.band, reduction.scan.kept, reduction.assembly.problem
    centres, roots, scale = _fit(reduction.approximate(old.scale if scale is None else scale), old)
    residuals, multiples, tau = kept.y - centres @ kept.X.T, kept.count / kept.chance, problem.tau
    noise = ((residuals < 0) != (reduction.residuals < 0)) @ (multiples * (1 / kept.chance - 1))
    inflation = _inflation(1 + noise / (multiples.sum() * tau * (1 - tau)), tau)
    factors = _factors(roots * np.sqrt(inflation), problem, scale)
    band = replace(old, centres=centres, scale=scale, factors=factors)
    return _thinned(band, kept.X, residuals, multiples, inflation)


def after_draws(reduction: Reduction, coefficients: Floats, scale: Floats) -> Band:
    """A band that holds draws (S, K, p) of which some left the last. If their mean did too, fit again."""
    old, centres = replace(reduction.band, scale=scale), coefficients.mean(axis=0)
    if not (old.distances(centres[None]) < 1).all():
        return after_scan(reduction, scale)
    moves = (coefficients - centres).transpose(1, 2, 0)
    spread = moves * radius(centres.shape[1]) / np.sqrt(len(coefficients))
    factors = np.array([_root_of_sum(*pair) for pair in zip(spread, old.factors, strict=True)])
    band = replace(old, centres=centres, factors=factors / np.sqrt(2))
    return replace(
        band, factors=band.factors * np.maximum(_WIDER * band.distances(coefficients), 1)[:, None, None]
    )


def after_resampling(reduction: Reduction, coefficients: Floats) -> Band | None:
    """A band that also holds corrected draws (S, K, p), unless the last one did, or it would be far larger.

    The few draws that lie furthest out decide no interval, and are left aside.
    """
    old, kept = reduction.band, reduction.scan.kept
    moves = np.linalg.solve(old.factors, (coefficients - old.centres).transpose(1, 2, 0))
    factors = old.factors.copy()
    for k, level_moves in enumerate(moves):
        lengths = np.linalg.norm(level_moves, axis=0)
        held, columns = level_moves[:, lengths <= np.quantile(lengths, _HELD)], len(level_moves)
        if (outside := held[:, np.linalg.norm(held, axis=0) >= 1]).size:
            root = _root_of_sum(np.eye(columns), outside * np.sqrt(columns / outside.shape[1]))
            furthest = np.linalg.norm(np.linalg.solve(root, held), axis=0).max()
            factors[k] = factors[k] @ root * max(_WIDER * furthest, 1)
    band = replace(old, factors=factors)
    inside = np.any(
        [band.holds(k, kept.X, residuals) for k, residuals in enumerate(reduction.residuals)], axis=0
    )
    is_affordable = np.sum(inside / kept.chance) <= 2 * len(inside) + _ALWAYS_KEPT * len(factors)
    return band if is_affordable and (factors != old.factors).any() else None


def _inflation(thinning: Floats, tau: Floats) -> Floats:
    """(K, 1, 1) the factor by which a pilot fit's own error raises the variance that the band must cover.

    The score of that fit has `thinning` times the table's variance. In a tail, the posterior understates its
    effect by about as much as it does under normal errors.
    """
    return (1 + (thinning - 1) * tau * (1 - tau) / normal_density(ndtri(tau)) ** 2)[:, None, None]


def _fit(problem: Problem, start: Band | None = None) -> tuple[Floats, Floats, Floats]:
    """Each level's coefficients (K, p), a square root of their posterior covariance (K, p, p), and σ (K,)."""
    theta, p = np.empty(problem.n_free), problem.X.shape[2]
    roots = np.empty((len(problem.tau), p, p))
    for part in problem.split():
        gaussian = approximate(part.problem, None if start is None else _start(part, start))
        theta[part.free], factors = gaussian.mean, part.problem.dense_maps() @ gaussian.factor
        roots[part.levels] = [_root_of_sum(factor, np.zeros((p, p))) for factor in factors]
    scale = problem.scale
    if scale is None:
        residuals = problem.residuals(theta)
        losses = (residuals * (problem.tau[:, None] - (residuals < 0)) * problem.weights).sum(axis=1)
        scale = (losses + problem.scale_prior[1]) / problem.weights.sum(axis=1)
    return (problem.map @ theta).reshape(-1, p), roots, scale


def _start(part: Part, band: Band) -> tuple[Floats, Floats, float]:
    """The band's centres as free parameters, with their precision and a bandwidth for smoothing the loss."""
    maps, levels = part.problem.dense_maps(), part.levels
    factors = band.factors[levels] / radius(band.centres.shape[1])
    whitened = np.linalg.solve(factors, maps).reshape(-1, maps.shape[2])
    theta = np.linalg.lstsq(np.vstack(list(maps)), band.centres[levels].ravel(), rcond=None)[0]
    return theta, whitened.T @ whitened, float(np.median(row_norms(part.problem.X[0], factors[0])))


def _factors(roots: Floats, problem: Problem, scale: Floats) -> Floats:
    """The band's factors, from square `roots` of the posterior covariances.

    Where few rows determine a direction, the posterior has long exponential tails, which a normal
    approximation understates. So the band is widened by the tails' length, in proportion to leverage.
    """
    X, weights = problem.X[0], problem.weights[0]
    whitener = inverse_factor(problem.geometry(0).gram(weights), 1e-10)
    leverage = row_norms(X, whitener) ** 2
    tails = whitener @ eigen_factor(whitener.T @ weighted_gram(X, weights * leverage) @ whitener)
    lengths = scale / np.minimum(problem.tau, 1 - problem.tau)
    factors = []
    for root, length in zip(roots, lengths, strict=True):
        parts = np.hstack([root, length * tails])
        ridge = 1e-6 * np.linalg.norm(parts) * np.eye(len(parts))  # so that the factor can be inverted
        factors.append(_root_of_sum(parts, ridge))
    return np.array(factors) * radius(X.shape[1])


def _root_of_sum(*factors: Floats) -> Floats:
    """A triangular L for which LL' is the sum of FF' over the `factors`.

    The sum itself is never formed. With nearly collinear columns, rounding would leave it indefinite.
    """
    return np.transpose(np.linalg.qr(np.hstack(factors).T, mode="r"))


def _thinned(band: Band, X: Floats, residuals: Floats, multiples: Floats, inflation: Floats) -> Band:
    """Keep only a share of a wide band's rows: about as many as the next, narrower band will hold."""
    counts = np.array([multiples @ band.holds(k, X, at_level) for k, at_level in enumerate(residuals)])
    count, wanted = counts.mean(), max(np.mean(counts / np.sqrt(inflation.ravel())), _ALWAYS_KEPT)
    return replace(band, share=wanted / count if count > 2 * wanted else 1.0)
