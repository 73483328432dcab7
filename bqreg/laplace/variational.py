"""Fit a Laplace model by variational Bayes."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.errors import BqregError
from bqreg.fit import Fit
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.calibration.scale import calibrate
from bqreg.laplace.conclusion import sample_and_conclude
from bqreg.laplace.specification import Specification
from bqreg.numerics.chains import Run
from bqreg.samplers.problem import Draws, Part
from bqreg.samplers.variational.ascent import Approximation

_STOPPED_SHORT = (
    "Variational Bayes stopped before its lower bound had settled, so the estimates may be off. "
    'Use method="auto".'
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
    fit = sample_and_conclude(spec, calibration, draw, run, cov_type, clusters)
    rows = np.resize(problem.weights.sum(axis=1), len(problem.tau)).sum()
    return replace(
        fit,
        lower_bound=approximation.lower_bound() - rows * math.log(assembly.units.scale),
        cautions=(*fit.cautions, *([] if all(settled) else [_STOPPED_SHORT])),
    )
