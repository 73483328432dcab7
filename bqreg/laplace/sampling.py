"""Sample a calibrated model, one independent set of levels at a time."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from bqreg.design import Floats
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.assembly.variances import variance_draws
from bqreg.laplace.calibration.overcounting import Calibration
from bqreg.laplace.correction.sandwich import mean_precision
from bqreg.numerics.chains import Run
from bqreg.numerics.progress import Progress
from bqreg.samplers.choose import PartSampler, Tried
from bqreg.samplers.parts import parts_at_once
from bqreg.samplers.problem import Draws, Part
from bqreg.samplers.variational.ascent import Approximation


@dataclass(eq=False)
class Variational:
    """A `PartSampler` that refines an `approximation`, draws from it, and notes whether it `converged`."""

    approximation: Approximation
    converged: list[bool] = field(default_factory=list)

    def __call__(self, part: Part, run: Run, draws: Draws, reported: Callable[[], Floats]) -> Tried:
        ascent = self.approximation.solve(part.problem)
        ascent.fill(draws, run.generator())
        self.converged.append(ascent.converged)
        return ("vb",)


def sample(calibration: Calibration, sampler: PartSampler, run: Run) -> tuple[Draws, list[Tried]]:
    """Return the draws, and the samplers that were tried at each level.

    Shared smooths and shared group effects take two stages. The first tempers the likelihood until it counts
    each row once for those terms, and learns their variances. The second draws the coefficients untempered,
    with those variances held at their means and their priors counted as many times as the rows are.
    """
    assembly, overcounts = calibration.assembly, calibration.overcounts
    problem = assembly.problem
    if not overcounts:
        return _sample_parts(assembly, sampler, run)
    hyper = _sample_parts(calibration.tempered, sampler, run.branch(1, 0), variances_only=True)[0].hyper
    precisions = [mean_precision(problem, hyper, c) for c in range(len(problem.components))]
    draws, names = _sample_parts(calibration.holding(precisions), sampler, run.branch(0, 0))
    for c in overcounts:
        where = problem.hyper_slices()[c]
        draws.hyper[..., where] = hyper[..., where]
    return draws, names


def _sample_parts(
    assembly: Assembly, sampler: PartSampler, run: Run, variances_only: bool = False
) -> tuple[Draws, list[Tried]]:
    parts = assembly.problem.split()
    whole = Draws.empty(assembly.problem, run.chains, run.draws)
    whole.hyper[...] = 0
    by_level: dict[int, Tried] = {}
    at_once = parts_at_once(parts, run)

    def sample_part(number: int, run: Run = run) -> None:
        part = parts[number]
        part_draws = whole if len(parts) == 1 else Draws.empty(part.problem, run.chains, run.draws)
        reported = functools.partial(_reported, assembly, part, part_draws, whole, variances_only)
        repeats = -(-(len(parts) - number) // at_once)
        tried = sampler(part, replace(run.branch(number), repeats=repeats), part_draws, reported)
        by_level.update(dict.fromkeys(part.levels.tolist(), tried))
        if part_draws is not whole:
            whole.place(part, part_draws)

    if at_once > 1:
        alone = replace(run, n_jobs=1, progress=Progress(False))
        run.share(functools.partial(sample_part, run=alone), range(len(parts)), "sampling levels")
    else:
        for number in range(len(parts)):
            sample_part(number)
    return whole, [by_level[k] for k in range(len(by_level))]


def _reported(
    assembly: Assembly, part: Part, part_draws: Draws, whole: Draws, variances_only: bool
) -> Floats:
    """The draws (chains, draws, ·) that the result will diagnose at the levels of `part`."""
    n_linear = assembly.design.terms.n_linear
    if part_draws is not whole:
        whole.place(part, part_draws, np.unique(part.problem.column_map(np.arange(n_linear)).indices))
    columns = list(variance_draws(assembly, whole.hyper, part.levels).values())
    if not variances_only:
        linear = assembly.coefficients(whole.theta, n_linear, part.levels)
        linear = linear[..., assembly.design.terms.first_reported :]
        columns += [linear.reshape(*part_draws.scale.shape[:2], -1), part_draws.scale]
    return np.concatenate(columns, axis=2)
