"""The quantiles of the outcome in a group that the fit has not seen, averaged over its possible effects."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bqreg.design import Design, Floats, Ints
from bqreg.results.prediction import scoring
from bqreg.results.prediction.predictor import Predictor

_SPREADS = 17  # how many spreads the shift of a single level is interpolated between
_LARGEST_SHIFT = 8.0  # no shift exceeds this many standard deviations of the effects
_BISECTIONS = 30
_STEP = 0.2  # the relative change of the spread over which a shift's slope is taken


def as_new_groups(design: Design) -> Design:
    """The same rows, each in a group that the fit has not seen."""
    counts = [len(term.labels) for term in design.terms.groups]
    groups = (replace(rows, codes=np.full_like(rows.codes, n)) for rows, n in zip(design.groups, counts))
    return replace(design, groups=tuple(groups))


def single_level_shift(
    predictor: Predictor, fitted: Design, above: Callable[[Design, Floats], Floats], spread: Floats
) -> Floats:
    """What effects with the standard deviation `spread` (n, 1) add to the quantile of a single level.

    One level says nothing about the rest of the outcome's distribution, so that is taken from the rows
    `fitted`. Each keeps its residual, and has its group's effect rescaled to the spread. Under a random
    intercept, the shift is thus the level's quantile of the outcomes less their population values.
    """
    new, conditional = as_new_groups(fitted), predictor.mean(fitted)
    effects, fitted_spread = conditional - predictor.mean(new), predictor.unseen_spread(new)
    standardised = np.divide(effects, fitted_spread, out=np.zeros_like(effects), where=fitted_spread > 0)
    weights = fitted.row_weights
    grid = np.unique(np.quantile(spread, np.linspace(0, 1, _SPREADS)))

    low, high, target = -_LARGEST_SHIFT * grid, _LARGEST_SHIFT * grid, 1 - predictor.fit.tau
    for _ in range(_BISECTIONS):  # the share above is a step function of the shift, and NaN too far from 0
        middle = (low + high) / 2
        share = scoring.share(above(fitted, conditional - standardised * grid + middle), weights)
        is_too_low = np.where(np.isnan(share), middle < 0, share > target)
        low, high = np.where(is_too_low, middle, low), np.where(is_too_low, high, middle)
    return np.interp(spread, grid, (low + high) / 2)


class MarginalPredictor(Predictor):
    """The marginal quantiles of the rows of one design, all of which are in new groups.

    `marginal(design, factor)` gives them (n, K) when the effects' spread is `factor` times its estimate.
    """

    def __init__(self, conditional: Predictor, design: Design, marginal: Callable[..., Floats]) -> None:
        super().__init__(conditional.fit)
        self._conditional, self._marginal, self._mean = conditional, marginal, marginal(design)

    def mean(self, design: Design, draw: int | None = None) -> Floats:
        """The estimates, (n, K)."""
        return self._mean.copy()

    def bounds(self, design: Design, alpha: float) -> Floats:
        """The intervals (2, n, K), for the errors of the coefficients and, to first order, of the spread."""
        wider, narrower = (self._marginal(design, 1 + step) for step in (_STEP, -_STEP))
        slope, shift = (wider - narrower) / (2 * _STEP), self._mean - self._conditional.mean(design)

        def draws(design: Design, rows: Ints, level: int) -> Floats:
            population = self._conditional.draws(replace(design, groups=()), rows, level)
            change = self._conditional.spread_factors(design, rows, level) - 1
            return population + shift[rows, level, None] + slope[rows, level, None] * change

        return self._bounds(draws, design, alpha)
