"""Rough, cheap fits that a response step repeats, and the calibration that their scores give."""

from dataclasses import replace

import numpy as np

from bqreg.design import Floats
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.calibration.scale import Calibration, overcount, shared_components, shared_overcounts
from bqreg.laplace.correction.scores import fit_spread
from bqreg.numerics.chains import Run
from bqreg.samplers.gibbs.sampler import GibbsSampler
from bqreg.samplers.problem import Draws, Problem
from bqreg.samplers.screened.centre import Rows, approximate, lower_factor, row_norms

_WARMUP, _SETTLING, _DRAWS, _THIN = 100, 4, 16, 3


class Pilot:
    """Fits of one problem to changing responses and weights.

    A linear problem gets a Gaussian approximation, which is `exact` in that it involves no random
    numbers. Any other gets the next stretch of one Gibbs chain.
    """

    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem, self.exact = problem, problem.is_linear
        if not self.exact:
            self._chain = GibbsSampler(problem, replace(run, chains=1, warmup=_WARMUP))

    def quantiles(self, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The posterior mean and standard deviation (K, n) of each row's quantile."""
        problem = replace(self._problem, y=y, weights=weights)
        if not self.exact:
            self._chain.observe(y, weights)
            draws = Draws.empty(problem, 1, _SETTLING + _DRAWS)
            self._chain.fill(draws, 0, _THIN)
            draws = replace(draws, theta=draws.theta[:, _SETTLING:])
            return y - problem.residuals(draws.flat.mean(axis=0)), fit_spread(problem, draws)
        mean, sd = np.empty((2, len(problem.tau), y.shape[1]))
        for part in problem.split():
            own = part.problem
            gaussian = approximate(Rows(own))
            mean[part.levels] = own.y - own.residuals(gaussian.mean)
            for k, level in enumerate(part.levels):
                sd[level] = row_norms(own.level(k)[0], lower_factor(own.level_map(k) @ gaussian.factor))
        return mean, sd


def has_shared_priors(assembly: Assembly) -> bool:
    """Whether a smooth, a group effect or a shrunk coefficient serves several levels."""
    return bool(shared_components(assembly)) or any(
        (np.count_nonzero(own.level_map.matrix, axis=0) > 1).any() for own in assembly.pools
    )


def from_scores(assembly: Assembly, covariance: Floats, curvature: Floats) -> Calibration:
    """The calibration of an assembly whose σ is settled, from the moments that `overcount` takes."""
    overcounts = shared_overcounts(assembly, covariance, curvature)
    return temper_shrinkage(Calibration(assembly, overcounts), covariance, curvature)


def temper_shrinkage(calibration: Calibration, covariance: Floats, curvature: Floats) -> Calibration:
    """Raise σ, so that shrunk coefficients that levels share do not have their rows counted once a level.

    No σ suits both these and the ones that vary, so the factor is a geometric mean over the shrunk columns.
    """
    assembly = calibration.assembly
    problem = assembly.problem
    if not assembly.pools or problem.scale is None:
        return calibration
    alone = np.diag(covariance) / curvature
    logs = [
        np.mean(
            [
                np.log(overcount(loading, covariance, curvature) / np.average(alone, weights=loading**2))
                for loading in own.level_map.matrix.T
            ]
        )
        for own in assembly.pools
    ]
    factor = float(np.exp(np.average(logs, weights=[len(own.columns) for own in assembly.pools])))
    return replace(
        calibration,
        assembly=replace(assembly, problem=replace(problem, scale=problem.scale * factor)),
        overcounts={c: count / factor for c, count in calibration.overcounts.items()},
    )
