"""What a single-response model hands to its result: draws in the data's units, without labels.

Shapes use S for chains × draws, in chain order, and otherwise follow `bqreg.design`.
"""

from dataclasses import dataclass, field
from typing import Literal

from bqreg.design import Floats
from bqreg.errors import Caution

ScaleRule = Literal["given", "unit", "sampled", "robust", "density", "narrowed", "scores"]
SCALE_RULES: dict[ScaleRule, str] = {
    "given": "fixed by scale=",
    "unit": "fixed at 1",
    "sampled": "sampled with the coefficients",
    "robust": "fixed, from a loss with outliers capped",
    "density": "fixed, from the residuals' density",
    "narrowed": "narrowed to the residuals' density after a first fit",
    "scores": "fixed, from the variance of the scores",
}


@dataclass(frozen=True, eq=False)
class GroupDraws:
    """Corrected draws of one group term, whose effects at level k are `level_map[k] @ effects`.

    `effects` is (S, m, G, q) and `level_map` (K, m). `covariance` (chains, draws, m, q, q) holds the
    covariance of the population that each of the m sets of effects comes from.
    """

    effects: Floats
    level_map: Floats
    covariance: Floats


@dataclass(frozen=True, eq=False)
class Fit:
    """The draws of a quantile regression at the levels `tau`.

    Attributes
    ----------
    scalar_tau
        Whether the caller gave one level rather than a list, which decides the shape of tables.
    posterior
        Raw draws of the unpenalised coefficients, (chains, draws, K, n_linear).
    coefficients
        Draws of every column of the design after the correction `cov_type`, (S, K, p). Their mean is
        the estimate and every interval comes from them.
    scale
        Draws of the Laplace scale, (chains, draws, K); constant if it was fixed, None if there is none.
    groups
        One entry per group term.
    variances
        Raw draws (chains, draws, K) of each variance parameter by label, such as "sd(Intercept | g)".
    edf
        Effective degrees of freedom (K,) by smooth term.
    lower_bound
        The variational lower bound at each iteration.
    cautions
        Reasons to doubt the inference.
    inclusion
        The probability (K,) that it is not zero, by coefficient with a spike-and-slab prior.
    scale_rule
        The rule that chose σ; None if there is no σ, or the file that held the fit did not say.
    """

    tau: Floats
    scalar_tau: bool
    likelihood: str
    method: str
    cov_type: str
    weight_type: str
    posterior: Floats
    coefficients: Floats
    scale: Floats | None = None
    groups: tuple[GroupDraws, ...] = ()
    variances: dict[str, Floats] = field(default_factory=dict)
    edf: dict[str, Floats] = field(default_factory=dict)
    lower_bound: Floats | None = None
    cautions: tuple[Caution, ...] = ()
    inclusion: dict[str, Floats] = field(default_factory=dict)
    scale_rule: ScaleRule | None = None
