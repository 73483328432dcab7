"""Priors that pull most coefficients to zero and learn from the data how hard to pull.

Each applies to the coefficients of standardised columns, so a `scale` is in the response's units per
standard deviation of a column. Equal priors on several terms pool what they learn.
"""

from dataclasses import dataclass
from typing import ClassVar

from bqreg import checks
from bqreg.priors.basic import Prior


@dataclass(frozen=True)
class Shrinkage(Prior):
    """Base class of the shrinkage priors."""

    _kind = "shrinkage"
    _distribution: ClassVar[str] = (
        ""  # names the distribution of a coefficient's variance, for the Gibbs sampler
    )

    scale: float | None = None

    def __post_init__(self) -> None:
        if self.scale is not None:
            checks.positive(f"{type(self).__name__}'s scale", self.scale)


@dataclass(frozen=True)
class Lasso(Shrinkage):
    """Double exponential priors with one scale, which suits many effects of similar size.

    Parameters
    ----------
    scale
        The mean size of an effect. By default it is learnt, under a half-Cauchy prior.

    Examples
    --------
    >>> prior = Lasso()
    """

    _distribution = "lasso"


@dataclass(frozen=True)
class AdaptiveLasso(Shrinkage):
    """Double exponential priors, each with a penalty of its own, so that large effects are shrunk less.

    Parameters
    ----------
    scale
        The median of the effects' prior standard deviations. By default it is learnt, under a
        half-Cauchy prior.

    Examples
    --------
    >>> prior = AdaptiveLasso()
    """

    _distribution = "adaptive lasso"


@dataclass(frozen=True)
class Horseshoe(Shrinkage):
    """Normal priors with half-Cauchy standard deviations, which suits a few effects among many columns.

    Parameters
    ----------
    scale
        The median of the effects' prior standard deviations. By default it is learnt, under a
        half-Cauchy prior.

    Examples
    --------
    >>> prior = Horseshoe()
    """

    _distribution = "horseshoe"


@dataclass(frozen=True)
class SpikeSlab(Shrinkage):
    """Each coefficient is exactly zero or else normal. The result has `inclusion_probabilities`.

    Parameters
    ----------
    scale
        The standard deviation of an effect that is not zero; by default, the response's.
    inclusion
        The prior probability that an effect is not zero. By default it is learnt, under a uniform
        prior, which allows for the number of columns searched.

    Examples
    --------
    >>> prior = SpikeSlab(inclusion=0.1)
    """

    _distribution = "spike and slab"

    inclusion: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.inclusion is not None:
            checks.probability("SpikeSlab's inclusion", self.inclusion)
