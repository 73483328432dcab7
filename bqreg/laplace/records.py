"""What a result keeps of how each level's intervals were made."""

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


def _prior_use(correction: Correction) -> PriorUse:
    """How the correction treats a prior that the caller stated."""
    if correction.assembly.stated is None or is_as_published(correction.plan.cov_type):
        return "none"
    return "within" if correction.prior is None else "after"
