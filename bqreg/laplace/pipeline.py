"""The one way in which a Laplace model is fitted: assemble, calibrate, sample, correct."""

import math
from dataclasses import replace

import numpy as np

from bqreg import checks
from bqreg.dependence import Dependence
from bqreg.errors import BqregError
from bqreg.fit import Fit
from bqreg.laplace import cautions, records
from bqreg.laplace.assembly.problem import Assembly, largest_term
from bqreg.laplace.calibration.overcounting import Calibration
from bqreg.laplace.calibration.pilot import Pilot
from bqreg.laplace.calibration.scale import narrowed
from bqreg.laplace.conclusion import conclude, converted_effects
from bqreg.laplace.correction import plan, thresholds
from bqreg.laplace.correction.stated_prior import StatedPrior, holding
from bqreg.laplace.correction.steps import Correction
from bqreg.laplace.dummies import Dummies
from bqreg.laplace.options import TWO_STEP, Options, is_as_published
from bqreg.laplace.response import Response
from bqreg.laplace.sampling import Variational
from bqreg.laplace.stages import Planned, Sampled
from bqreg.numerics.chains import Run
from bqreg.samplers.choose import first_to_converge

_RAW_DRAWS = 50  # this many draws are kept uncorrected, to count the exceedances of fitted rows


def estimate(
    response: Response,
    options: Options,
    run: Run,
    dependence: Dependence | None,
    dummies: Dummies | None = None,
) -> tuple[Fit, Correction]:
    """Return the fit in the data's units, and its corrected draws in working units.

    With `dummies`, the response is that of their narrower model, and the fit that of the whole.
    """
    planned = prepare(response, options, run, dependence)
    raw_dummies = (
        converted_effects(response.assembly, -1, planned.posterior.draws.flat.copy())
        if dummies
        else np.empty(0)
    )
    planned.correction.apply(run.branch(1))
    planned = _refitted(planned, options, run)
    fit = conclude(planned)
    return dummies.restored(fit, raw_dummies) if dummies else fit, planned.correction


def _refitted(planned: Planned, options: Options, run: Run) -> Planned:
    """Where a prior has moved the fit far, refit the other terms with the prior's coefficients held fixed."""
    first, response = planned.correction, planned.source.response
    stated, default = response.assembly.stated, response.assembly.default
    covers_all = first.assembly.stated_errors is not None and first.assembly.problem.is_linear
    if stated is None or default is None or first.prior_shift <= thresholds.LARGE_PRIOR_SHIFT or covers_all:
        return planned
    source = sample(response.under(holding(first.updates, stated, default)), options, run.branch(5))
    chosen = plan.choose(source.expansion, options, planned.dependence, run.share)
    correction = Correction(
        source.expansion, chosen, source.draws, response.spec.frame.recipe, held=first.updates
    )
    correction.apply(run.branch(6))
    return replace(planned, source=source, correction=correction)


def prepare(response: Response, options: Options, run: Run, dependence: Dependence | None) -> Planned:
    """Sample the model, and plan its correction."""
    is_added = adds_prior(response.assembly, options, run)
    alone = sample(response.under(response.assembly.default), options, run) if is_added else None
    return plan_correction(sample(response, options, run), alone, options, run, dependence)


def adds_prior(assembly: Assembly, options: Options, run: Run) -> bool:
    """Whether a stated prior is applied after the correction, which needs a fit to the data alone."""
    if assembly.stated is None or assembly.default is None or is_as_published(options.cov_type):
        return False
    tied = StatedPrior.of(assembly).most_rows
    return tied * thresholds.DRAWS_PER_PRIOR_ROW <= run.chains * run.draws


def sample(response: Response, options: Options, run: Run) -> Sampled:
    """Calibrate σ and draw from the posterior."""
    _check_options(response.assembly, options, run)
    check_draws_fit(response.assembly, run)
    method, pilot = options.method, Pilot(run)
    if method != "vb" and "vb" in response.methods and not response.assembly.pools:
        run.forecast.advice = 'method="vb" gives a close approximation in a small share of that time.'
    rows = response.rows(run.branch(3))
    calibration = (
        response.calibrate(rows, pilot) if response.spec.scale is None else Calibration(rows, "given")
    )

    variational = Variational(pilot.approximation)
    sampler = variational if method == "vb" else first_to_converge(response.samplers(pilot), method)
    expansion, draws, tried = response.sample(calibration, pilot, sampler, run.branch(0))
    if recalibrated := narrowed(calibration, pilot, expansion.residuals, expansion.scale):
        calibration = recalibrated
        expansion, draws, tried = response.sample(calibration, pilot, sampler, run.branch(4))

    found = [*calibration.cautions, *response.cautions(expansion)]
    if not all(variational.converged):
        found.append(cautions.NOT_CONVERGED)
    bound, assembly = None, expansion.assembly
    if method == "vb":
        n_terms = np.resize(assembly.problem.weights.sum(axis=1), len(response.spec.tau)).sum()
        bound = pilot.approximation.lower_bound() - n_terms * math.log(assembly.units.scale)
    return Sampled(response, calibration, expansion, draws, tried, found, bound)


def plan_correction(
    posterior: Sampled, alone: Sampled | None, options: Options, run: Run, dependence: Dependence | None
) -> Planned:
    """Plan the correction of the fit to the data `alone` if they determine it, or else of the other."""
    if alone is not None and any(caution.kind == "identification" for caution in alone.cautions):
        alone = None
    source, flat = alone or posterior, posterior.draws.flat
    expansion, recipe = source.expansion, source.response.spec.frame.recipe
    dependence = dependence and dependence.settled(expansion.observed_scores)
    chosen = plan.choose(expansion, options, dependence, run.share)
    prior = None
    if alone is not None:
        df = np.inf if chosen.df is None else float(chosen.df.min())
        prior = StatedPrior.of(expansion.assembly, expansion.curvature_df, df)
    correction = Correction(expansion, chosen, source.draws, recipe, prior)
    raw = flat[np.linspace(0, len(flat) - 1, _RAW_DRAWS).astype(int)]
    return Planned(
        posterior, source, correction, dependence, raw, records.describe(correction, source.samplers)
    )


def _check_options(assembly: Assembly, options: Options, run: Run) -> None:
    if options.cov_type in TWO_STEP and not assembly.problem.is_linear:
        raise BqregError(
            f'cov_type={options.cov_type!r} is for linear terms with fixed priors. Use "sandwich" for this '
            "model."
        )
    if options.method == "vb" and assembly.pools:
        name = type(assembly.pools[0].prior).__name__
        raise BqregError(f'method="vb" cannot take the prior {name}. Use method="auto".')
    if options.method == "vb" and run.warmup:
        raise BqregError('method="vb" has no warm-up. Leave out warmup=.')


def check_draws_fit(assembly: Assembly, run: Run) -> None:
    """Refuse a run whose draws would not fit in memory."""
    problem = assembly.problem
    per_draw = (1.2 + (assembly.default is not None)) * problem.n_free
    per_draw += 5 * len(problem.tau) * problem.X.shape[2]
    checks.memory(
        8 * run.chains * run.draws * per_draw,
        f"Storing {run.chains} × {run.draws:,} draws of {problem.n_free:,} parameters",
        f"{largest_term(assembly.design)} Use fewer draws or levels, or share terms across levels.",
    )
