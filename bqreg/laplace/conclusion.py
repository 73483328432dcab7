"""Turn corrected draws into a fit in the data's units, with its cautions."""

import numpy as np

from bqreg.dependence import FEW_DF
from bqreg.design import Floats
from bqreg.errors import Caution, names_in
from bqreg.fit import Fit, GroupDraws
from bqreg.laplace import cautions, records, resolution
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.assembly.shrinkage import inclusion
from bqreg.laplace.assembly.variances import group_covariance, variance_draws
from bqreg.laplace.stages import Planned

_CONVERTED_AT_ONCE = 100  # draws of group effects in one batch
_NAMED = 3  # a message names at most this many coefficients of one term


def conclude(planned: Planned) -> Fit:
    """The fit in the data's units, once its correction has been applied."""
    sampled, correction, dependence = planned.posterior, planned.correction, planned.dependence
    spec, assembly, draws = sampled.response.spec, correction.assembly, sampled.draws
    rule = sampled.calibration.rule
    terms = assembly.design.terms
    posterior = correction.posterior
    edf = correction.bread.edf()
    if sampled is not planned.source:
        posterior = assembly.coefficients(draws.theta, terms.n_linear)
    coefficients, centre = correction.coefficients()
    stated = 1.0 if rule == "unit" else spec.scale
    return Fit(
        tau=spec.tau,
        scalar_tau=spec.scalar_tau,
        likelihood="laplace",
        method=" and ".join(sorted({tried[-1] for tried in sampled.samplers}, reverse=True)),
        cov_type=correction.plan.cov_type,
        dependence=dependence.describe() if dependence else "",
        dependence_df=correction.plan.df,
        coefficient_df=records.coefficient_df(correction),
        weight_type=spec.weight_type,
        posterior=posterior,
        coefficients=coefficients,
        estimate=centre,
        scale=draws.scale * assembly.units.scale if stated is None else np.zeros_like(draws.scale) + stated,
        scale_rule=rule,
        raw_coefficients=assembly.coefficients(planned.raw, len(terms.columns)) if terms.groups else None,
        groups=tuple(_group_draws(planned, t) for t in range(len(terms.groups))),
        variances=variance_draws(assembly, draws.hyper, np.arange(len(spec.tau))),
        edf=edf,
        lower_bound=sampled.lower_bound,
        cautions=(*spec.cautions, *sampled.cautions, *_correction_cautions(planned, edf)),
        inclusion=inclusion(assembly.pools, terms, posterior),
        inference=planned.inference,
    )


def _correction_cautions(planned: Planned, edf: dict[str, Floats]) -> list[Caution]:
    """The cautions that depend on the correction."""
    correction, response, dependence = planned.correction, planned.source.response, planned.dependence
    chosen, expansion = correction.plan, correction.expansion
    found = cautions.ties(expansion, chosen, response.ties_advice)
    if dependence is None and expansion.assembly.design.terms.smooths and not found:
        found += resolution.too_coarse(response.spec.frame, expansion, edf)
    found += cautions.prior_conflict(correction.updates)
    found += correction.cautions + (chosen.adjustment.cautions() if chosen.adjustment else [])
    if dependence is not None:
        found += dependence.cautions()
        found += _few_clusters(planned)
        if planned.inference[0].prior == "within":
            found.append(cautions.PRIOR_UNDERWEIGHTED)
    return found


def _few_clusters(planned: Planned) -> list[Caution]:
    """The coefficients that rest on few clusters, unless the whole fit does."""
    plan, assembly = planned.correction.plan, planned.correction.assembly
    assert plan.few_clusters is not None and planned.dependence is not None
    if planned.dependence.has_few_clusters:
        return []
    terms = assembly.design.terms
    is_few = np.minimum(plan.few_clusters.marginal_df, plan.few_clusters.df) < FEW_DF
    found = [
        (term.name, terms.columns[term.start : term.stop], is_few[:, term.start : term.stop])
        for term in terms.linear
    ]
    if plan.dummies is not None:
        found.append(
            (
                terms.groups[-1].name,
                tuple(map(str, terms.groups[-1].labels)),
                np.minimum(plan.dummies.marginal_df, plan.dummies.df) < FEW_DF,
            )
        )
    names, shown, levels = [], [], np.zeros(len(is_few), bool)
    for term, columns, flags in found:
        flagged = [columns[j] for j in np.flatnonzero(flags.any(axis=0))]
        names += flagged
        shown += flagged if len(flagged) <= _NAMED else [f"{len(flagged):,} coefficients of {term}"]
        levels |= flags.any(axis=1)
    tau = assembly.problem.tau[levels]
    where = "" if levels.all() else f" at tau={names_in(tau)}"
    message = (
        f"Only a few {planned.dependence.noun} determine {names_in(shown, 5)}{where}. With under {FEW_DF:g} "
        f"degrees of freedom, an interval is wide, and holds only if the {planned.dependence.noun} are "
        "alike. A factor that is only a control can be absorbed."
    )
    return [Caution("few_groups", message, tuple(tau.tolist()), tuple(names))] if names else []


def _group_draws(planned: Planned, t: int) -> GroupDraws:
    correction, hyper = planned.correction, planned.posterior.draws.hyper
    assembly = correction.assembly
    covariance = group_covariance(assembly, t, hyper, np.arange(len(assembly.problem.tau)))
    effects, raw = (
        converted_effects(assembly, t, theta) for theta in (planned.source.draws.flat, planned.raw)
    )
    centre = (
        converted_effects(assembly, t, correction.centre[None].copy())[0]
        if correction.is_off_centre
        else None
    )
    return GroupDraws(effects, assembly.groups[t].level_map.matrix, covariance, raw, centre)


def converted_effects(assembly: Assembly, t: int, theta: Floats) -> Floats:
    """Group term t's draws, converted in place: there may be hundreds of megabytes of them."""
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
