"""Sample a calibrated model, one independent set of levels at a time."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.assembly.variances import variance_draws
from bqreg.laplace.calibration.overcounting import Calibration
from bqreg.laplace.correction.sandwich import mean_precision
from bqreg.numerics.chains import Run
from bqreg.numerics.progress import Progress
from bqreg.samplers.choose import PartSampler
from bqreg.samplers.problem import Draws, Part
from bqreg.samplers.variational.ascent import Approximation

_PARTS_PER_THREAD = 3


@dataclass(eq=False)
class Variational:
    """A `PartSampler` that refines an `approximation`, draws from it, and notes whether it `settled`."""

    approximation: Approximation
    settled: list[bool] = field(default_factory=list)

    def __call__(self, part: Part, run: Run, draws: Draws, reported: Callable[[], Floats]) -> str:
        ascent = self.approximation.solve(part.problem)
        ascent.fill(draws, run.generator())
        self.settled.append(ascent.converged)
        return "vb"


def sample(calibration: Calibration, sampler: PartSampler, run: Run) -> tuple[Draws, str]:
    """Return the draws, and the names of the samplers that made them.

    Shared smooths and shared group effects take two stages. The first tempers the likelihood until it counts
    each row once for those terms, and learns their variances. The second draws the coefficients untempered,
    with those variances held at their means and their priors counted as many times as the rows are.
    """
    assembly, overcounts = calibration.assembly, calibration.overcounts
    problem = assembly.problem
    if not overcounts:
        return _sample_parts(assembly, sampler, run)
    assert problem.scale is not None
    tempered = assembly.changed(scale=problem.scale * max(overcounts.values()))
    hyper = _sample_parts(tempered, sampler, run.branch(1, 0), variances_only=True)[0].hyper
    components = list(problem.components)
    for c, overcount in overcounts.items():
        components[c] = replace(components[c], held=overcount * mean_precision(problem, hyper, c))
    draws, names = _sample_parts(assembly.changed(components=tuple(components)), sampler, run.branch(0, 0))
    for c in overcounts:
        where = problem.hyper_slices()[c]
        draws.hyper[..., where] = hyper[..., where]
    return draws, names


def _sample_parts(
    assembly: Assembly, sampler: PartSampler, run: Run, variances_only: bool = False
) -> tuple[Draws, str]:
    parts = assembly.problem.split()
    whole = Draws.empty(assembly.problem, run.chains, run.draws)
    whole.hyper[...] = 0
    # Preparing the chains takes one core, so with many sets of levels each core gets sets of its own.
    used, at_once = set(), run.n_jobs if len(parts) >= _PARTS_PER_THREAD * run.n_jobs else 1

    def sample_part(number: int, run: Run = run) -> None:
        part = parts[number]
        own = whole if len(parts) == 1 else Draws.empty(part.problem, run.chains, run.draws)
        reported = functools.partial(_reported, assembly, part, own, whole, variances_only)
        repeats = -(-(len(parts) - number) // at_once)
        used.add(sampler(part, replace(run.branch(number), repeats=repeats), own, reported))
        if own is not whole:
            _copy_into(whole, part, own)

    if at_once > 1:
        alone = replace(run, n_jobs=1, progress=Progress(False))
        run.share(functools.partial(sample_part, run=alone), range(len(parts)), "sampling levels")
    else:
        for number in range(len(parts)):
            sample_part(number)
    return whole, " and ".join(sorted(used, reverse=True))


def _copy_into(whole: Draws, part: Part, own: Draws, kept: Ints | slice = slice(None)) -> None:
    """Copy a part's σ, its hyperparameters, and those of its parameters that are `kept`."""
    whole.scale[..., part.levels], whole.hyper[..., part.hypers] = own.scale, own.hyper
    whole.flat[:, part.free[kept]] = own.flat[:, kept]


def _reported(assembly: Assembly, part: Part, own: Draws, whole: Draws, variances_only: bool) -> Floats:
    """The draws (chains, draws, ·) that the result will diagnose at the levels of `part`."""
    n_linear = assembly.design.terms.n_linear
    if own is not whole:
        _copy_into(whole, part, own, np.unique(part.problem.column_map(np.arange(n_linear)).indices))
    columns = list(variance_draws(assembly, whole.hyper, part.levels).values())
    if not variances_only:
        linear = assembly.coefficients(whole.theta, n_linear, part.levels)
        linear = linear[..., assembly.design.terms.first_reported :]
        columns += [linear.reshape(*own.scale.shape[:2], -1), own.scale]
    return np.concatenate(columns, axis=2)
