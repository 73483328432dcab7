"""The pinball loss and the exceedances of outcomes of which some are censored on the right.

The loss is τ(y - q) + max(q - y, 0). Its second part needs only the events below q, each weighted by the
inverse of its chance to escape censoring. That chance comes from a Cox model of the censoring on the
unpenalised columns. The first part needs the mean time, which is the same for all models, and Kaplan and
Meier's serves.
"""

from typing import NamedTuple

import numpy as np

from bqreg.design import Design, Floats
from bqreg.numerics.matrices import weighted_gram

_STILL_FOLLOWED = 0.05  # times and quantiles are cut off where only this share would still be uncensored
_LEAST_CHANCE = 0.02  # the smallest probability of remaining uncensored, which caps the inverse weights
_NEWTON_STEPS = 12  # for the Cox model of the censoring
_LONGEST_STEP = 1.0  # the most that one of them changes a standardised coefficient


class Curve(NamedTuple):
    """The `survival` just after each of the distinct `times`, and Greenwood's `variance` of its logarithm."""

    times: Floats
    survival: Floats
    variance: Floats


def kaplan_meier(y: Floats, event: Floats, weights: Floats) -> Curve:
    """The product-limit estimate."""
    times, which = np.unique(y, return_inverse=True)
    events = np.bincount(which, weights * event)
    at_risk = _reverse_cumsum(np.bincount(which, weights))
    left = np.maximum(at_risk - events, 0)
    with np.errstate(divide="ignore"):
        return Curve(times, np.cumprod(left / at_risk, dtype=float), np.cumsum(events / (at_risk * left)))


class Censoring:
    """A design's survival times, cut off at the `horizon` where nearly all follow-up has ended."""

    def __init__(self, design: Design) -> None:
        y, event, weights = design.outcome, design.response_columns["event"], design.row_weights
        # Events come before the censorings of the same time.
        time_ranks = np.unique(y, return_inverse=True)[1]
        _, first, ranks = np.unique(2 * time_ranks + 1 - event, return_index=True, return_inverse=True)
        followed = kaplan_meier(ranks.astype(float), 1 - event, weights).survival
        self.horizon = float(y[first][followed < _STILL_FOLLOWED].min(initial=np.inf))
        self._y = np.minimum(y, self.horizon)
        event = np.where(y >= self.horizon, 1.0, event)
        chance = _uncensored_probability(
            ranks, 1 - design.response_columns["event"], weights, design.X[:, design.terms.unpenalised]
        )
        self._weights = np.where(y < self.horizon, event / np.maximum(chance, _LEAST_CHANCE), 0)[:, None]
        self._curve = kaplan_meier(self._y, event, weights)
        times, survival, _ = self._curve
        mean_residual_life = _reverse_cumsum(survival * np.diff(times, append=times[-1])) / np.maximum(
            survival, 1e-300
        )
        self._expected = self._y + (1 - event) * mean_residual_life[np.searchsorted(times, self._y)]

    def losses(self, quantiles: Floats, tau: Floats) -> Floats:
        """(n, K) terms whose mean estimates the loss. A quantile that is NaN lies beyond the follow-up."""
        cut = np.minimum(np.where(np.isnan(quantiles), self._y.max(), quantiles), self.horizon)
        return tau * (self._expected[:, None] - cut) + self._weights * np.maximum(cut - self._y[:, None], 0)

    def above(self, quantiles: Floats) -> Floats:
        """(n, K) terms whose mean estimates the share above the quantiles; NaN beyond the horizon."""
        return np.where(quantiles < self.horizon, 1 - self._weights * (self._y[:, None] <= quantiles), np.nan)

    def quantiles(self, tau: Floats) -> Floats:
        """The quantiles (K,) of the Kaplan-Meier curve."""
        times, survival, _ = self._curve
        return times[np.minimum(np.searchsorted(1 - survival, tau - 1e-12), len(times) - 1)]


def _reverse_cumsum(values: np.ndarray) -> Floats:
    return np.cumsum(values[::-1], axis=0)[::-1]


def _uncensored_probability(ranks: np.ndarray, censored: Floats, weights: Floats, X: Floats) -> Floats:
    """Each row's probability of remaining uncensored until its time, under proportional hazards.

    The standardised coefficients have standard normal priors, so that rare categories keep them finite.
    """
    order = np.argsort(ranks, kind="stable")
    starts = np.flatnonzero(np.diff(ranks[order], prepend=-1))
    X = X[:, np.ptp(X, axis=0) > 0]
    X, beta = (X - X.mean(axis=0)) / X.std(axis=0), np.zeros(X.shape[1])

    def at_risk(values: Floats) -> Floats:
        return _reverse_cumsum(np.add.reduceat(values[order], starts))

    n_censored = np.bincount(ranks, weights * censored).astype(float)
    for _ in range(_NEWTON_STEPS if X.size else 0):
        risk = weights * np.exp(np.clip(X @ beta, -30, 30))
        means = at_risk(X * risk[:, None]) / at_risk(risk)[:, None]
        expected = risk * np.cumsum(n_censored / at_risk(risk))[ranks]
        curvature = weighted_gram(X, expected) - weighted_gram(means, n_censored) + np.eye(len(beta))
        step = np.linalg.solve(curvature, (weights * censored - expected) @ X - beta)
        beta += step / max(np.abs(step).max() / _LONGEST_STEP, 1)
    risk, count = np.exp(np.clip(X @ beta, -30, 30)), at_risk(weights)
    hazard = -np.log1p(-np.minimum(n_censored / count, 1 - 1e-12)) * count / at_risk(weights * risk)
    return np.exp(-risk * (np.cumsum(hazard) - hazard)[ranks])
