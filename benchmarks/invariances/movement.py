"""How far estimates and the ends of intervals move between fits, in standard errors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import norm

from benchmarks.invariances.cases import FITTED, VALUES

WIDTH = 3.92  # of a 95% interval, in standard errors
# The Monte Carlo error of a normal 2.5% quantile, in standard deviations, from one effective draw.
_QUANTILE_ERROR = np.sqrt(0.025 * 0.975) / norm.pdf(norm.ppf(0.025))
_NORMAL_TAIL = norm.ppf(0.985) - norm.ppf(0.965)
_LONGEST_TAIL = 2.0  # times the normal's, beyond which a check would show little
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Movement:
    """What a check found.

    `moves` has a row for each quantity and the columns `mean`, `lower` and `upper`. `monte_carlo_error` is
    how large a row's moves would be by chance alone. Both are in standard errors.
    """

    moves: pd.DataFrame
    monte_carlo_error: pd.Series
    plan_changed: bool = False

    def largest(self, columns=VALUES, *, fitted=True):
        """The largest move in `columns`, with or without the fitted quantiles."""
        moves = self.moves if fitted else self.moves.drop(FITTED, level="component", errors="ignore")
        return float(moves[columns].to_numpy().max(initial=0))

    def worst(self, columns=VALUES):
        """Name what moved most."""
        component, term, place, value = self.moves[columns].stack().idxmax()
        return f"{value} of {term} ({', '.join(filter(None, [component, place]))})"

    def beyond(self, errors):
        """The rows that moved by more than this many Monte Carlo errors, with that tolerance beside them."""
        tolerance = errors * self.monte_carlo_error
        return self.moves.assign(tolerance=tolerance)[self.moves.max(axis=1) > tolerance]


def between(case, fits):
    """Measure each quantity's range over `fits`, less one step of a tied response.

    The first fit says which quantities count. One that another fit lacks, or gives as NaN, has moved
    infinitely far.
    """
    index = fits[0].table.index
    tables = [fit.table.reindex(index) for fit in fits]
    values = np.stack([table[VALUES] for table in tables])
    standard_error = np.median(values[..., 2] - values[..., 1], axis=0) / WIDTH
    excess = np.ptp(values, axis=0) - steps(case, index)[:, None]
    # A move is a difference of two fits, so it has the variance of both.
    variance = 2 * _QUANTILE_ERROR**2 * np.mean([1 / table["ess"] for table in tables], axis=0)
    # An interval's end is noisier where the draws lie further apart than those of a normal distribution.
    tail = np.mean([table["tail"] for table in tables], axis=0) / np.maximum(standard_error, 1e-300)
    variance *= np.maximum(np.minimum(tail / _NORMAL_TAIL, _LONGEST_TAIL), 1) ** 2
    moves = _in_standard_errors(excess, standard_error, np.abs(values[0]))
    return Movement(pd.DataFrame(moves, index, VALUES), pd.Series(np.nan_to_num(np.sqrt(variance)), index))


def outside_interval(fit):
    """Measure how far each estimate lies outside its interval. Neither chance nor ties excuse that."""
    mean, lower, upper = fit.table[VALUES].to_numpy().T
    excess = np.maximum(lower - mean, mean - upper)
    moves = _in_standard_errors(excess[:, None], (upper - lower) / WIDTH, np.abs(mean)[:, None])
    index = fit.table.index
    return Movement(
        pd.DataFrame({"mean": moves[:, 0], "lower": 0.0, "upper": 0.0}, index), pd.Series(0.0, index)
    )


def response_step(case):
    """The usual gap between a tied response's values, or 0 if most rows have a value of their own.

    Counts are jittered, and binary, directional and latent models have no coefficient that rests on a value
    of the response, so none of them has a step.
    """
    family, values = case.family, np.unique(case.table["y"])
    if family.response in ("count", "binary") or family.has("cbind") or family.is_latent:
        return 0.0
    return float(np.median(np.diff(values))) if 2 * len(values) <= len(case.table) else 0.0


def steps(case, index):
    """One step of the response in the units of each quantity.

    For a slope, it is a step over one sd of the covariate, or over the covariate's smallest gap if that is
    wider. Intercepts, dummies and fitted quantiles have the response's own units.
    """
    spans = {
        name: max(case.table[name].std(), np.diff(np.unique(case.table[name])).min())
        for name in ("x1", "x2", "z")
        if name in case.table
    }
    units = [
        0.0 if component == "index" else 1 / np.prod([spans.get(name, 1.0) for name in term.split(":")])
        for component, term, _ in index
    ]
    return response_step(case) * np.array(units)


def _in_standard_errors(excess, standard_error, magnitude):
    with np.errstate(divide="ignore", invalid="ignore"):
        moves = np.where(excess <= _ROUNDING * magnitude, 0.0, excess / np.abs(standard_error)[:, None])
    return np.where(np.isnan(moves), np.inf, moves)
