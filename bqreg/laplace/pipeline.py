"""The one way in which a Laplace model is fitted: assemble, calibrate, sample, correct."""

import math
from dataclasses import replace

import numpy as np

from bqreg import checks
from bqreg.design import Floats
from bqreg.errors import BqregError, Caution
from bqreg.fit import Fit, GroupDraws
from bqreg.laplace import cautions, resolution
from bqreg.laplace.assembly.problem import Assembly, largest_term
from bqreg.laplace.assembly.shrinkage import inclusion
from bqreg.laplace.assembly.variances import group_covariance, variance_draws
from bqreg.laplace.calibration.overcounting import Calibration
from bqreg.laplace.calibration.pilot import Pilot
from bqreg.laplace.calibration.scale import narrowed
from bqreg.laplace.correction import short_groups
from bqreg.laplace.correction.covariance import TWO_STEP, Correction
from bqreg.laplace.correction.dependence import Dependence
from bqreg.laplace.correction.following import estimates
from bqreg.laplace.correction.shapes import Shapes
from bqreg.laplace.dummies import Dummies
from bqreg.laplace.response import Response
from bqreg.laplace.sampling import Variational
from bqreg.numerics.chains import Run
from bqreg.samplers.choose import first_to_converge
from bqreg.samplers.problem import Draws

_RAW_DRAWS = 50  # kept uncorrected, to count the exceedances of fitted rows
_CONVERTED_AT_ONCE = 100  # draws of group effects


def estimate(
    response: Response,
    method: str,
    run: Run,
    cov_type: str,
    dependence: Dependence | None,
    dummies: Dummies | None = None,
) -> tuple[Fit, Correction]:
    """Return the fit in the data's units, and its corrected draws in working units.

    With `dummies`, the response is that of their narrower model, and the fit that of the whole.
    """
    spec, pilot = response.spec, Pilot(run.branch(2))
    _check_options(response.assembly, method, run, cov_type)
    check_draws_fit(response.assembly, run)
    if method != "vb" and "vb" in response.methods and not response.assembly.pools:
        run.forecast.advice = 'method="vb" gives a close approximation in a small share of that time.'

    rows = response.rows(run.branch(3))
    calibration = response.calibrate(rows, pilot) if spec.scale is None else Calibration(rows, "given")

    variational = Variational(pilot.approximation)
    sampler = variational if method == "vb" else first_to_converge(response.samplers(pilot), method)
    correction, name = response.sample(calibration, sampler, run.branch(0))
    if again := narrowed(calibration, pilot, correction.residuals, correction.scale):
        calibration, (correction, name) = again, response.sample(again, sampler, run.branch(4))

    assembly, draws = correction.assembly, correction.draws
    terms, units = assembly.design.terms, assembly.units
    posterior, edf = assembly.coefficients(draws.theta, terms.n_linear), correction.edf()
    raw = draws.flat[np.linspace(0, len(draws.flat) - 1, _RAW_DRAWS).astype(int)]
    raw_dummies = _effects(assembly, -1, draws.flat.copy()) if dummies else np.empty(0)
    dependence = dependence and dependence.settled(correction.observed_scores)
    coefficients, centre, doubts = _correct(
        response, correction, posterior, cov_type, dependence, run.branch(1)
    )
    if dependence is not None:
        doubts += dependence.cautions()
    elif terms.smooths and not any(doubt.kind == "ties" for doubt in doubts):
        doubts += resolution.too_coarse(spec.frame, correction, edf)
    if not all(variational.settled):
        doubts.append(cautions.UNSETTLED)

    stated = 1.0 if calibration.rule == "unit" else spec.scale
    fit = Fit(
        tau=spec.tau,
        scalar_tau=spec.scalar_tau,
        likelihood="laplace",
        method=name,
        cov_type=cov_type,
        dependence=dependence.describe() if dependence else "",
        dependence_df=correction.df,
        weight_type=spec.weight_type,
        posterior=posterior,
        coefficients=coefficients,
        estimate=centre,
        scale=draws.scale * units.scale if stated is None else np.zeros_like(draws.scale) + stated,
        scale_rule=calibration.rule,
        raw_coefficients=assembly.coefficients(raw, len(terms.columns)) if terms.groups else None,
        groups=tuple(_group_draws(assembly, t, draws, raw) for t in range(len(terms.groups))),
        variances=variance_draws(assembly, draws.hyper, np.arange(len(spec.tau))),
        edf=edf,
        cautions=(*spec.cautions, *calibration.cautions, *doubts),
        inclusion=inclusion(assembly.pools, terms, posterior),
    )
    if method == "vb":
        n_terms = np.resize(assembly.problem.weights.sum(axis=1), len(spec.tau)).sum()
        fit = replace(fit, lower_bound=pilot.approximation.lower_bound() - n_terms * math.log(units.scale))
    return dummies.restored(fit, raw_dummies) if dummies else fit, correction


def _correct(
    response: Response,
    correction: Correction,
    posterior: Floats,
    cov_type: str,
    dependence: Dependence | None,
    run: Run,
) -> tuple[Floats, Floats | None, list[Caution]]:
    """Correct the draws in place. Return them as coefficients, with `Fit.estimate` and the doubts."""
    assembly, flat = correction.assembly, correction.draws.flat
    adjustment = None if cov_type == "posterior" else short_groups.adjustment(correction, run)
    correction.apply(cov_type, dependence, run)
    doubts = response.cautions(correction)
    if correction.following is not None:
        raw = posterior.reshape(-1, *posterior.shape[2:])
        coefficients, centre, stuck = estimates.coefficients(
            assembly, correction.following, raw, flat, correction.is_skewed
        )
        return coefficients, centre, doubts + cautions.stuck(assembly, stuck, response.ties_advice)
    centre, width = correction.mean.copy(), len(assembly.design.terms.columns)
    if adjustment is not None:
        adjustment.apply(flat, run.branch(1).generator())
        centre[adjustment.bias.free] += adjustment.bias.shift
    if shapes := Shapes(assembly, response.spec.frame.recipe):
        doubts += shapes.cautions(flat)
        shapes.project(flat, centre, correction.precision)
    if assembly.design.terms.absorbed:
        intercepts = assembly.centre_absorbed(flat)
        centre[intercepts] = flat[:, intercepts].mean(axis=0)
    coefficients = assembly.coefficients(flat, width)
    doubts += adjustment.cautions(assembly, coefficients) if adjustment else []
    is_off_centre = correction.is_off_centre or bool(shapes)
    return coefficients, assembly.coefficients(centre, width) if is_off_centre else None, doubts


def _check_options(assembly: Assembly, method: str, run: Run, cov_type: str) -> None:
    if cov_type in TWO_STEP and not assembly.problem.is_linear:
        raise BqregError(
            f'cov_type={cov_type!r} is for linear terms with fixed priors. Use "sandwich" for this model.'
        )
    if method == "vb" and assembly.pools:
        name = type(assembly.pools[0].prior).__name__
        raise BqregError(f'method="vb" cannot take the prior {name}. Use method="auto".')
    if method == "vb" and run.warmup:
        raise BqregError('method="vb" has no warm-up. Leave out warmup=.')


def check_draws_fit(assembly: Assembly, run: Run) -> None:
    """Refuse a run whose draws would not fit in memory."""
    problem = assembly.problem
    per_draw = 1.2 * problem.n_free + 5 * len(problem.tau) * problem.X.shape[2]
    checks.memory(
        8 * run.chains * run.draws * per_draw,
        f"Storing {run.chains} × {run.draws:,} draws of {problem.n_free:,} parameters",
        f"{largest_term(assembly.design)} Use fewer draws or levels, or share terms across levels.",
    )


def _group_draws(assembly: Assembly, t: int, draws: Draws, raw: Floats) -> GroupDraws:
    covariance = group_covariance(assembly, t, draws.hyper, np.arange(len(assembly.problem.tau)))
    level_map = assembly.groups[t].level_map.matrix
    return GroupDraws(_effects(assembly, t, draws.flat), level_map, covariance, _effects(assembly, t, raw))


def _effects(assembly: Assembly, t: int, theta: Floats) -> Floats:
    """Group term t's draws, converted where they lie: there may be hundreds of megabytes of them."""
    block, transform = assembly.groups[t], assembly.units.groups[t] * assembly.units.scale
    effects = theta[:, block.free].reshape(len(theta), block.level_map.size, -1, len(transform))
    if len(transform) == 1:
        effects *= transform
    else:
        for batch in np.array_split(effects, 1 + len(effects) // _CONVERTED_AT_ONCE):
            batch[...] = batch @ transform.T
    if (weights := assembly.units.group_weights[t]) is not None:
        effects /= np.sqrt(weights)[:, None]
    return effects
