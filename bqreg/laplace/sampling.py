"""Run a sampler for as long as the reported parameters need, and thin to the draws asked for."""

import functools
import math
from collections.abc import Callable

import numpy as np

from bqreg.design import Floats
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.assembly.variances import variance_draws
from bqreg.numerics.chains import Run
from bqreg.numerics.diagnostics import MAX_R_HAT, MIN_ESS, diagnose
from bqreg.samplers.gibbs.sampler import GibbsSampler
from bqreg.samplers.problem import Draws, Part, Problem, Sampler
from bqreg.samplers.screened.sampler import ScreenedSampler

_DEFAULT_TOTAL = 4000  # the number of draws that the diagnostics' thresholds are meant for
_MAX_SCREENED_THIN = 12
_MAX_GIBBS_THIN = 200
_GIBBS_BUDGET = 1.5e10  # row updates for one set of levels, which is some minutes
_MAX_SCREENED_SIZE = 2000  # beyond this the dense metric costs more than a sparse sweep

# Fills a part's draws, given the function that reports those to diagnose, and returns its own name.
PartSampler = Callable[[Part, Run, Draws, Callable[[], Floats]], str]


def sample(
    assembly: Assembly, method: str | PartSampler, run: Run, variances_only: bool = False
) -> tuple[Draws, str]:
    """Sample each independent set of levels; return all draws and the name of the sampler that made them."""
    sample_part = method if callable(method) else functools.partial(_sample_part, method)
    parts = assembly.problem.split()
    whole = Draws.empty(assembly.problem, run.chains, run.draws)
    whole.hyper[...] = 0
    used = set()
    for number, part in enumerate(parts):
        own = whole if len(parts) == 1 else Draws.empty(part.problem, run.chains, run.draws)
        reported = functools.partial(_reported, assembly, part, own, whole, variances_only)
        used.add(sample_part(part, run.branch(number), own, reported))
        _copy_into(whole, part, own)
    return whole, " and ".join(sorted(used, reverse=True))


def _sample_part(method: str, part: Part, run: Run, draws: Draws, reported: Callable[[], Floats]) -> str:
    problem = part.problem
    screen = method == "auto" and problem.is_linear and problem.n_free <= _MAX_SCREENED_SIZE
    if screen and converge(ScreenedSampler(problem, run.branch(0)), draws, reported, _MAX_SCREENED_THIN):
        return "screened"
    converge(GibbsSampler(problem, run.branch(1)), draws, reported, gibbs_max_thin(problem, run))
    return "gibbs"


def gibbs_max_thin(problem: Problem, run: Run) -> int:
    """The most sweeps that a Gibbs sampler may spend on each draw kept."""
    _, n, p = problem.X.shape
    updates = run.chains * run.draws * n * len(problem.tau) * (1 + (p / 25) ** 2)
    return int(np.clip(_GIBBS_BUDGET / updates, 1, _MAX_GIBBS_THIN))


def _copy_into(whole: Draws, part: Part, own: Draws) -> None:
    if own is not whole:
        whole.theta[..., part.free], whole.scale[..., part.levels] = own.theta, own.scale
        whole.hyper[..., part.hypers] = own.hyper


def _reported(assembly: Assembly, part: Part, own: Draws, whole: Draws, variances_only: bool) -> Floats:
    """The draws (chains, draws, ·) that the result will diagnose at the levels of `part`."""
    _copy_into(whole, part, own)
    columns = list(variance_draws(assembly, whole.hyper, part.levels).values())
    if not variances_only:
        linear = assembly.coefficients(whole.theta, assembly.design.terms.n_linear, part.levels)
        columns += [linear.reshape(*own.scale.shape[:2], -1), own.scale]
    return np.concatenate(columns, axis=2)


def converge(sampler: Sampler, draws: Draws, reported: Callable[[], Floats], max_thin: int) -> bool:
    """Fill `draws`, thinning more until `reported()` (chains, draws, ·) passes; return whether it does.

    A run shorter than the default has to be only as efficient as a default one, draw for draw.
    """
    chains, count = draws.theta.shape[:2]
    share = min(1.0, chains * count / _DEFAULT_TOTAL)
    thin, first = 1, 0
    while True:
        sampler.fill(draws, first, thin)
        if count < 100:
            return True
        values = reported()
        if _mixes_plainly(values):
            return True
        found = diagnose(values)
        ess = float(np.nan_to_num(found.ess).min())
        if ess >= 1.1 * MIN_ESS * share and (found.r_hat.max() - 1) * share <= 0.95 * (MAX_R_HAT - 1):
            return True
        # R-hat is reliably under its limit only at about twice the least acceptable ESS.
        factor = min(max(2, math.ceil(2 * MIN_ESS * share / max(ess, 1))), 8, max_thin // thin)
        if factor < 2:
            return False
        # Keep the later half, at the new spacing; the earlier half becomes further warm-up.
        first, thin = count // (2 * factor), thin * factor
        for array in (draws.theta, draws.scale, draws.hyper):
            array[:, :first] = array[:, count - 1 - (first - 1) * factor :: factor]


def _mixes_plainly(values: Floats) -> bool:
    """Whether batch means of the draws, and of their sizes, are so steady that ranking them is needless."""
    chains, count, size = values.shape
    if chains * count < _DEFAULT_TOTAL:
        return False
    kept = np.ascontiguousarray(values[:, : count - count % 40].transpose(2, 0, 1))
    centred = kept - kept.mean(axis=(1, 2), keepdims=True)
    for series in (centred, np.abs(centred)):
        batches, variance = series.reshape(size, 2 * chains, 20, -1).mean(axis=3), series.var(axis=(1, 2))
        steady = batches.var(axis=(1, 2)) * (count // 40) <= 3 * variance
        if not (steady & (batches.mean(axis=2).var(axis=1) <= 0.01 * variance)).all():
            return False
    return True
