"""How the outcome follows from the quantity whose quantiles a model fits."""

import abc
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from bqreg.design import Design, Floats
from bqreg.errors import BqregError
from bqreg.results.prediction.distribution import Distribution, Interpolated
from bqreg.results.prediction.scales import Scale
from bqreg.results.prediction.scoring import Observed, Outcomes


class Link:
    """The identity: the predictor gives the quantiles of the outcome itself.

    Attributes
    ----------
    is_identity
        Whether that is so. Only then has the outcome a density.
    has_outcome_units
        Whether the latent response is in the units of the outcome.
    interpolation
        What turns the predictor's quantiles into a distribution.
    scores_rows_together
        Whether the loss of one row depends on the other rows and on their weights.
    """

    is_identity: ClassVar[bool] = True
    has_outcome_units: ClassVar[bool] = True
    interpolation: ClassVar[type[Interpolated]] = Interpolated
    scores_rows_together: ClassVar[bool] = False

    def observe(self, predictor: Floats, design: Design) -> Floats:
        """The non-decreasing map from values (n, m) of the predictor to values of the outcome."""
        return predictor

    def latent_response(self, predictor: Floats, design: Design) -> Floats:
        """The map from values of the predictor to those of the latent response."""
        return predictor

    def distribution(self, of_predictor: Distribution, design: Design) -> Distribution:
        """The outcome's distribution, given that on the predictor's scale."""
        return of_predictor

    def effect_scale(self, scale: Scale) -> Callable[[Floats], Floats] | None:
        """The smooth map from the predictor to the scale of marginal effects, if these differ."""
        return None if scale.inverse is None else scale.values

    def outcomes(self, design: Design) -> Outcomes:
        """The design's outcomes, in the form in which they score quantiles."""
        return Observed(design.outcome, design.weights)

    def above(self, design: Design, predictor: Floats) -> Floats:
        """The share of each outcome above quantiles (n, m) of the predictor; NaN where it is not known."""
        return self.outcomes(design).above(self.observe(predictor, design))

    def outcome_range(self, design: Design, tau: Floats) -> tuple[float, float]:
        """The least and the greatest that a fitted outcome can be, as zero is for earnings.

        An extreme counts as such a limit if so many rows have it that it is the quantile at an outer level.
        """
        y, weights = design.outcome, design.row_weights
        if not len(y):
            return -np.inf, np.inf

        def is_limit(value: float, tail: float) -> bool:
            return bool((y == value).sum() > 1 and weights @ (y == value) >= tail * weights.sum())

        low, high = float(y.min()), float(y.max())
        return low if is_limit(low, tau[0]) else -np.inf, high if is_limit(high, 1 - tau[-1]) else np.inf


class LatentLink(Link, abc.ABC):
    """The outcome is a step function of a latent response, or a clipped copy of it."""

    is_identity = False
    has_outcome_units = False

    @abc.abstractmethod
    def observe(self, predictor: Floats, design: Design) -> Floats:
        """The non-decreasing map from values (n, m) of the predictor to values of the outcome."""

    @abc.abstractmethod
    def threshold(self, y: Floats, design: Design) -> Floats:
        """The supremum, which may be infinite, of the values that `observe` maps to `y` (n, m) or less."""

    def distribution(self, of_predictor: Distribution, design: Design) -> Distribution:
        return _Linked(of_predictor, self, design)


class _Linked(Distribution):
    def __init__(self, of_predictor: Distribution, link: LatentLink, design: Design) -> None:
        self._latent, self._link, self._design = of_predictor, link, design

    def quantile(self, probability: Floats) -> Floats:
        return self._link.observe(self._latent.quantile(probability), self._design)

    def cdf(self, y: Floats) -> Floats:
        return self._latent.cdf(self._link.threshold(y, self._design))

    def density(self, y: Floats) -> Floats:
        raise BqregError(f"A {self._design.terms.response_kind} response has no density. Use cdf instead.")
