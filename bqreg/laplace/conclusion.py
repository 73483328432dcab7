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

_CONVERTED_AT_ONCE = 100  # draws of group effects
_NAMED = 3  # of one term's coefficients, in a message


def conclude(planned: Planned) -> Fit:
    """The fit in the data's units, once its correction has been applied."""
    sampled, correction, dependence = planned.posterior, planned.correction, planned.dependence
    spec, assembly, draws = sampled.response.spec, correction.assembly, sampled.draws
    rule = sampled.calibration.rule
    terms, posterior, edf = assembly.design.terms, correction.posterior, correction.bread.edf()
    if sampled is not planned.source:
        posterior = assembly.coefficients(draws.theta, terms.n_linear)
    coefficients, centre = correction.coefficients()
    stated = 1.0 if rule == "unit" else spec.scale
    return Fit(
        tau=spec.tau,
        scalar_tau=spec.scalar_tau,
        likelihood="laplace",
        method=" and ".join(sorted({own[-1] for own in sampled.samplers}, reverse=True)),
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
        cautions=(*spec.cautions, *sampled.cautions, *_doubts(planned, edf)),
        inclusion=inclusion(assembly.pools, terms, posterior),
        inference=planned.inference,
    )


def _doubts(planned: Planned, edf: dict[str, Floats]) -> list[Caution]:
    """The cautions that depend on the correction."""
    correction, response, dependence = planned.correction, planned.source.response, planned.dependence
    chosen, expansion = correction.plan, correction.expansion
    doubts = cautions.ties(expansion, chosen, response.ties_advice)
    if dependence is None and expansion.assembly.design.terms.smooths and not doubts:
        doubts += resolution.too_coarse(response.spec.frame, expansion, edf)
    doubts += cautions.prior_conflict(correction.updates)
    doubts += correction.cautions + (chosen.adjustment.cautions() if chosen.adjustment else [])
    if dependence is not None:
        doubts += dependence.cautions()
        doubts += _few_clusters(planned)
        if planned.inference[0].prior == "within":
            doubts.append(cautions.PRIOR_UNDERWEIGHTED)
    return doubts


def _few_clusters(planned: Planned) -> list[Caution]:
    """The coefficients that rest on few clusters, unless the whole fit does."""
    plan, assembly = planned.correction.plan, planned.correction.assembly
    assert plan.few_clusters is not None and planned.dependence is not None
    if planned.dependence.has_few_clusters:
        return []
    terms, is_few = assembly.design.terms, np.minimum(plan.few_clusters.own_df, plan.few_clusters.df) < FEW_DF
    found = [
        (term.name, terms.columns[term.start : term.stop], is_few[:, term.start : term.stop])
        for term in terms.linear
    ]
    if plan.dummies is not None:
        found.append(
            (
                terms.groups[-1].name,
                tuple(map(str, terms.groups[-1].labels)),
                np.minimum(plan.dummies.own_df, plan.dummies.df) < FEW_DF,
            )
        )
    names, shown, levels = [], [], np.zeros(len(is_few), bool)
    for term, columns, marks in found:
        own = [columns[j] for j in np.flatnonzero(marks.any(axis=0))]
        names += own
        shown += own if len(own) <= _NAMED else [f"{len(own):,} coefficients of {term}"]
        levels |= marks.any(axis=1)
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
    effects, raw = (converted_effects(assembly, t, own) for own in (planned.source.draws.flat, planned.raw))
    centre = (
        converted_effects(assembly, t, correction.centre[None].copy())[0]
        if correction.is_off_centre
        else None
    )
    return GroupDraws(effects, assembly.groups[t].level_map.matrix, covariance, raw, centre)


def converted_effects(assembly: Assembly, t: int, theta: Floats) -> Floats:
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
