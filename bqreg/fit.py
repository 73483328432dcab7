"""What a single-response model hands to its result: draws in the data's units, without labels.

Shapes use S for chains × draws, in chain order, and otherwise follow `bqreg.design`.
"""

from dataclasses import dataclass, field, replace
from typing import Annotated, Literal

import numpy as np

from bqreg.design import Floats
from bqreg.errors import Caution, require

ScaleRule = Literal["given", "unit", "sampled", "robust", "density", "narrowed", "scores", "events"]
SCALE_RULES: dict[ScaleRule, str] = {
    "given": "fixed by scale=",
    "unit": "fixed at 1",
    "sampled": "sampled with the coefficients",
    "robust": "fixed, from the mean loss with outliers capped",
    "density": "fixed, from the density of the residuals",
    "narrowed": "fixed, from the residuals of a first fit",
    "scores": "fixed, from the variance of the scores",
    "events": "fixed, from the density of the event times",
}


# Whether the user's prior was applied "after" the likelihood was corrected, or "within" the raw posterior.
PriorUse = Literal["none", "after", "within"]


@dataclass(frozen=True)
class Inference:
    """How one level's intervals were made.

    Attributes
    ----------
    sampler, abandoned
        The sampler that made the draws, and any that were tried before it.
    intervals, reason
        The method, and why it was chosen.
    distinct_draws
        How many of the draws do not merely repeat another.
    bias_correction, corrected_term
        The largest bias correction of a slope, in standard errors, and the name of that slope.
    """

    sampler: str
    intervals: str
    reason: str
    distinct_draws: int
    abandoned: tuple[str, ...] = ()
    bias_correction: float = 0.0
    corrected_term: str = ""
    prior: PriorUse = "none"


def fewest_distinct_draws(records: tuple[Inference, ...]) -> int | None:
    """The fewest distinct draws that a level has, if that was recorded."""
    return min((record.distinct_draws for record in records), default=None)


def estimate_of(draws: Floats, estimate: Floats | None) -> Floats:
    """The `estimate` that a fit stores, or else the mean of its `draws`."""
    return draws.mean(axis=0, dtype=float) if estimate is None else estimate


def about_estimate(draws: Floats, estimate: Floats | None) -> Floats:
    """The `draws`, moved so that their mean is the `estimate` that a fit stores."""
    return draws if estimate is None else draws + (estimate - draws.mean(axis=0))


@dataclass(frozen=True, eq=False)
class GroupDraws:
    """Corrected draws of one group term, whose effects at level k are `level_map[k] @ effects`.

    `covariance` is that of the population that each of the m sets of effects comes from.
    `raw_effects` go with `Fit.raw_coefficients`. `estimate` is set where it is not the mean of `effects`.
    """

    effects: Annotated[Floats, "S m G q"]
    level_map: Annotated[Floats, "K m"]
    covariance: Annotated[Floats, "chains draws m q q"]
    raw_effects: Annotated[Floats, "R m G q"] | None = None
    estimate: Annotated[Floats, "m G q"] | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """The draws of a quantile regression at the levels `tau`.

    Attributes
    ----------
    scalar_tau
        Whether the caller gave one level rather than a list, which decides the shape of tables.
    posterior
        Raw draws of the unpenalised coefficients.
    coefficients
        Draws of every column of the design after the correction `cov_type`. Every interval comes from them.
    estimate
        The estimates, where they are not the mean of `coefficients`.
    scale
        Draws of the Laplace scale; constant if it was fixed, None if there is none.
    groups
        One entry per group term.
    variances
        Raw draws of each variance parameter by label, such as "sd(Intercept | g)".
    edf
        Effective degrees of freedom by smooth term.
    lower_bound
        The variational lower bound at each iteration.
    cautions
        Reasons to doubt the inference.
    inclusion
        The probability that it is not zero, by coefficient with a spike-and-slab prior.
    scale_rule
        The rule that chose σ; None if there is no σ, or the file that held the fit did not say.
    raw_coefficients
        A few raw draws of every column, kept by a fit with group effects.
    dependence
        The clusters, strata or lags that the correction allowed for, in words.
    dependence_df
        The degrees of freedom of the score's variance, if rows are dependent.
    coefficient_df
        The same for each linear coefficient. Its draws are widened by the ratio of Student's t quantile to
        the normal one, at 95%.
    inference
        A record for each level; none if the file that held the fit did not say.
    """

    tau: Annotated[Floats, "K"]
    scalar_tau: bool
    likelihood: str
    method: str
    cov_type: str
    weight_type: str
    posterior: Annotated[Floats, "chains draws K linear"]
    coefficients: Annotated[Floats, "S K p"]
    scale: Annotated[Floats, "chains draws K"] | None = None
    groups: tuple[GroupDraws, ...] = ()
    variances: dict[str, Annotated[Floats, "chains draws K"]] = field(default_factory=dict)
    edf: dict[str, Annotated[Floats, "K"]] = field(default_factory=dict)
    lower_bound: Annotated[Floats, "iterations"] | None = None
    cautions: tuple[Caution, ...] = ()
    inclusion: dict[str, Annotated[Floats, "K"]] = field(default_factory=dict)
    scale_rule: ScaleRule | None = None
    raw_coefficients: Annotated[Floats, "R K p"] | None = None
    estimate: Annotated[Floats, "K p"] | None = None
    dependence: str = ""
    dependence_df: Annotated[Floats, "K"] | None = None
    inference: tuple[Inference, ...] = ()
    coefficient_df: Annotated[Floats, "K linear"] | None = None

    def c_ordered(self) -> "Fit":
        """The same, in the order in memory that it would have after loading, since sums round by that order.

        Gaps between the draws do not change that order, which avoids a copy of the many group effects.
        """
        groups = tuple(
            replace(
                group,
                effects=group.effects if group.effects[:1].flags.c_contiguous else group.effects.copy(),
                covariance=np.ascontiguousarray(group.covariance),
            )
            for group in self.groups
        )
        return replace(
            self,
            posterior=np.ascontiguousarray(self.posterior),
            coefficients=np.ascontiguousarray(self.coefficients),
            scale=None if self.scale is None else np.ascontiguousarray(self.scale),
            variances={name: np.ascontiguousarray(draws) for name, draws in self.variances.items()},
            groups=groups,
        )

    def _check(self) -> None:
        chains, draws, n_levels, _ = self.posterior.shape
        require(len(self.coefficients) == chains * draws > 0, "the number of draws")
        for group in self.groups:
            sizes = (len(group.effects), len(group.level_map), *group.covariance.shape[:2])
            require(sizes == (chains * draws, n_levels, chains, draws), "the draws of group effects")
            n_raw = {None if raw is None else len(raw) for raw in (group.raw_effects, self.raw_coefficients)}
            require(len(n_raw) == 1 and 0 not in n_raw, "the raw draws")
