"""The fit from which a correction is planned. It depends on the model and the data, and not on the seed."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from bqreg.design import Floats
from bqreg.laplace.calibration.overcounting import Calibration
from bqreg.laplace.calibration.pilot import Pilot
from bqreg.laplace.correction.sandwich import mean_precision
from bqreg.numerics.adaptation import Gaussian
from bqreg.numerics.chains import Run
from bqreg.numerics.densities import normal_density
from bqreg.numerics.matrices import column_means, narrow_factor, row_norms
from bqreg.samplers.parts import for_each_part
from bqreg.samplers.problem import Draws, Part, Problem, check_loss, posterior_fitted_sd
from bqreg.samplers.screened.sampler import ScreenedSampler
from bqreg.samplers.variational.ascent import PILOT_TOLERANCE, Approximation

FAR = 6.0  # standard deviations from the fit, beyond which a row's side is certain
_CHAIN_DRAWS = 200  # the length of a pilot chain


@dataclass(frozen=True, eq=False)
class PilotFit:
    """An approximate posterior.

    Attributes
    ----------
    mean, scale
        θ (M,) and σ (K,).
    residuals, spread
        (K, n) at the mean, and the sd of each row's fit. A row that is `FAR` off may have an upper bound.
    precisions
        Σ⁻¹ of each variance component.
    roots
        For a linear problem, a factor of the covariance of each of its parts.
    sample
        Draws of θ, if the posterior is too far from normal for an approximation.
    """

    mean: Floats
    scale: Floats
    residuals: Floats
    spread: Floats
    precisions: list[Floats]
    roots: list[Floats] | None = None
    sample: Floats | None = None

    @classmethod
    def of(cls, calibration: Calibration, pilot: Pilot, run: Run) -> "PilotFit":
        """The approximation that the samplers will start from, or else a chain with a seed of its own."""
        problem = calibration.assembly.problem
        if pilot.is_random(problem):
            return cls.of_draws(problem, pilot.chain(problem, _CHAIN_DRAWS))
        if all(ScreenedSampler.supports(part.problem) for part in problem.split()):
            return cls.of_gaussians(problem, for_each_part(problem, lambda p: pilot.gaussian(p.problem), run))
        if not calibration.overcounts:
            return _variational(problem, pilot.approximation, run)
        precisions = _variational(calibration.tempered.problem, pilot.approximation, run).precisions
        held = _variational(calibration.holding(precisions).problem, pilot.approximation.fork(), run)
        return replace(held, precisions=precisions)

    @classmethod
    def of_draws(cls, problem: Problem, draws: Draws) -> "PilotFit":
        """From the moments of a chain."""
        mean, scale = column_means(draws.flat), draws.scale.mean(axis=(0, 1))
        precisions = [mean_precision(problem, draws.hyper, c) for c in range(len(problem.components))]
        spread = posterior_fitted_sd(problem, draws)
        sample = draws.flat[:: 1 + len(draws.flat) // _CHAIN_DRAWS]
        return cls(mean, scale, problem.residuals(mean), spread, precisions, sample=sample.copy())

    @classmethod
    def of_gaussians(cls, problem: Problem, gaussians: list[Gaussian]) -> "PilotFit":
        """From a Gaussian for each part of a linear problem."""
        mean, parts = np.empty(problem.n_free), problem.split()
        for part, gaussian in zip(parts, gaussians, strict=True):
            mean[part.free] = gaussian.mean
        residuals = problem.residuals(mean)
        spread, losses = np.empty(residuals.shape), np.empty(len(residuals))
        for part, gaussian in zip(parts, gaussians, strict=True):
            for k, level_map in zip(part.levels.tolist(), part.problem.dense_maps(), strict=True):
                X, _, weights = problem.level(k)
                factor = narrow_factor(level_map @ gaussian.factor)
                spread[k] = problem.geometry(k).reach(factor)
                near = np.flatnonzero(np.abs(residuals[k]) < FAR * spread[k])
                spread[k, near] = sd = np.maximum(row_norms(X[near], factor), 1e-150)
                z = np.minimum(np.abs(residuals[k, near]) / sd, 40)
                losses[k] = weights @ check_loss(residuals[k], problem.tau[k])
                losses[k] += weights[near] @ (sd * (normal_density(z) - z * ndtr(-z)))
        scale = problem.scale
        if scale is None:
            scale = (losses + problem.scale_prior[1]) / np.maximum(problem.scale_shape - 1, 1)
        return cls(mean, scale, residuals, spread, [], [gaussian.factor for gaussian in gaussians])


def _variational(problem: Problem, approximation: Approximation, run: Run) -> PilotFit:
    def solve(part: Part) -> tuple[Floats, Floats, Floats, list[Floats]]:
        ascent = approximation.solve(part.problem, PILOT_TOLERANCE)
        return (
            ascent.mean,
            ascent.scale,
            ascent.spread,
            [hyper.precision for hyper in ascent.point.gaussian.hypers],
        )

    mean, scale = np.empty(problem.n_free), np.empty(len(problem.tau))
    spread, by_first_unit = np.empty((len(scale), problem.y.shape[1])), {}
    for part, found in zip(problem.split(), for_each_part(problem, solve, run), strict=True):
        mean[part.free], scale[part.levels], spread[part.levels], precisions = found
        for component, precision in zip(part.problem.components, precisions, strict=True):
            by_first_unit[part.free[component.units[0, 0]]] = precision
    precisions = [by_first_unit[component.units[0, 0]] for component in problem.components]
    return PilotFit(
        mean, scale if problem.scale is None else problem.scale, problem.residuals(mean), spread, precisions
    )
