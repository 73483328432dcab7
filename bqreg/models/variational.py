"""Fit a Laplace model by variational Bayes."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from bqreg.design import Floats, Ints
from bqreg.errors import BqregError
from bqreg.fit import Fit
from bqreg.inference import scores
from bqreg.models.assembly import Assembly
from bqreg.models.calibration import Calibration, calibrate, sample_calibrated
from bqreg.models.correction import Correction
from bqreg.models.laplace import conclude
from bqreg.models.specification import Specification
from bqreg.samplers.chains import Run
from bqreg.samplers.problem import Draws, Part
from bqreg.samplers.variational import Approximation

_STOPPED_SHORT = (
    "Variational Bayes stopped before its lower bound had settled, so the estimates may be off. "
    'Use method="auto".'
)


class VariationalCorrection(Correction):
    """A correction that takes the rows' posterior spreads from the approximation, free of sampling noise."""

    def __init__(self, calibration: Calibration, draws: Draws, approximation: Approximation) -> None:
        super().__init__(calibration.assembly, draws, calibration.overcounts)
        self._approximation = approximation

    @functools.cached_property
    def curvature(self) -> sparse.csr_array:
        """H, the likelihood's part of the posterior precision."""
        spread = self._approximation.spread()
        return scores.total_curvature(
            self.problem, scores.laplace_curvature(self.problem, self.residuals, spread, self.scale)
        )


def estimate_variational(
    spec: Specification, assembly: Assembly, run: Run, cov_type: str, clusters: Ints | None
) -> Fit:
    """Approximate the posterior that MCMC would sample, draw from the approximation and correct the draws."""
    problem = assembly.problem
    if run.warmup:
        raise BqregError('method="vb" has no warm-up. Leave out warmup=.')
    approximation, settled = Approximation(), []

    def draw(part: Part, run: Run, draws: Draws, reported: Callable[[], Floats]) -> str:
        ascent = approximation.solve(part)
        ascent.fill(draws, run.generator())
        settled.append(ascent.converged)
        return "vb"

    calibration = calibrate(assembly, run.branch(2), approximation)
    draws, _ = sample_calibrated(calibration, draw, run.branch(0))
    fit = conclude(
        spec, VariationalCorrection(calibration, draws, approximation), "vb", run, cov_type, clusters
    )
    rows = np.resize(problem.weights.sum(axis=1), len(problem.tau)).sum()
    return replace(
        fit,
        lower_bound=approximation.lower_bound() - rows * math.log(assembly.units.scale),
        cautions=(*calibration.cautions, *fit.cautions, *([] if all(settled) else [_STOPPED_SHORT])),
    )
