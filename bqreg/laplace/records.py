"""What a result keeps of how each level's intervals were made."""

import numpy as np

from bqreg.design import Floats
from bqreg.fit import Inference, PriorUse
from bqreg.laplace.correction.steps import Correction
from bqreg.laplace.options import is_as_published
from bqreg.samplers.choose import Tried


def describe(correction: Correction, samplers: list[Tried]) -> tuple[Inference, ...]:
    """A record for each level, given the `samplers` that were tried there."""
    plan = correction.plan
    biases = plan.adjustment.largest() if plan.adjustment else [("", 0.0)] * len(samplers)
    return tuple(
        Inference(
            sampler=tried[-1],
            intervals=intervals,
            reason=reason,
            distinct_draws=correction.distinct_draws,
            abandoned=tried[:-1],
            bias_correction=float(f"{size:.3g}"),
            corrected_term=term,
            prior=_prior_use(correction),
        )
        for tried, intervals, reason, (term, size) in zip(
            samplers, plan.intervals, plan.reasons, biases, strict=True
        )
    )


def coefficient_df(correction: Correction) -> Floats | None:
    """`Fit.coefficient_df`, where those of a wide factor's dummies come last."""
    plan = correction.plan
    if plan.few_clusters is None or plan.df is None:
        return None
    terms, df = correction.assembly.design.terms, plan.few_clusters.df.copy()
    if plan.dummies is None:
        return df
    if plan.factor is None:
        return np.hstack([df, np.broadcast_to(plan.df[:, None], plan.dummies.df.shape)])
    if terms.has_intercept:
        df[:, 0] = plan.dummies.categories[:, -1]
    return np.hstack([df, plan.dummies.df])


def _prior_use(correction: Correction) -> PriorUse:
    """How the correction treats a prior that the caller stated."""
    if correction.assembly.stated is None or is_as_published(correction.plan.cov_type):
        return "none"
    return "within" if correction.prior is None else "after"
