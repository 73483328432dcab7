"""The arithmetic of split-conformal prediction: from held-out scores to the margin of an interval."""

import math
from dataclasses import dataclass

import numpy as np

from bqreg.design import Floats, Ints

_ROUNDING = 1 - 1e-12


def units_needed(coverage: float) -> int:
    """The fewest held-out units of equal weight that give a finite margin."""
    return math.ceil(coverage / (1 - coverage) - 1e-9)


def mean_weights(weights: Floats, units: Ints) -> Floats:
    """The mean weight of the rows of each unit."""
    _, which, sizes = np.unique(units, return_inverse=True, return_counts=True)
    return np.bincount(which, weights) / sizes


@dataclass(frozen=True, eq=False)
class Scores:
    """How far each held-out outcome lies beyond its bounds, with its row's weight and its independent unit.

    A unit is a row or a group. `heaviest` is the largest mean weight of any unit, held out or not.
    """

    values: Floats
    weights: Floats
    units: Ints
    heaviest: float

    @property
    def unit_count(self) -> int:
        """The number of held-out units."""
        return len(np.unique(self.units))

    @property
    def highest_coverage(self) -> float:
        """The share that the largest score guarantees for a new unit of the heaviest weight."""
        total = mean_weights(self.weights, self.units).sum()
        return float(total / (total + self.heaviest))

    def margins(self, coverage: float, new_weights: Floats) -> Floats:
        """For new rows of these weights, the margin that holds `coverage`; infinite if no score does.

        A unit's rows share its mean weight, and the new unit puts its own on an infinite score. This joins
        the weighted rule of Tibshirani, Barber, Candès and Ramdas (2019) to the hierarchical one of Lee,
        Barber and Willett (2023).
        """
        _, which, sizes = np.unique(self.units, return_inverse=True, return_counts=True)
        margins = self._quantiles(self.weights / sizes[which], coverage, new_weights)
        if np.ptp(sizes) == 0:
            return margins
        # That rule counts a large group as it does a small one. The share of all rows must hold too, and a
        # new row brings along a group whose weight is on average that of a held-out row's group.
        totals = np.bincount(which, self.weights)
        of_rows = self._quantiles(self.weights, coverage, np.array([totals @ totals / totals.sum()]))
        return np.maximum(margins, min(of_rows[0], self.values.max()))

    def _quantiles(self, masses: Floats, coverage: float, at_infinity: Floats) -> Floats:
        order = np.argsort(self.values)
        needed = coverage * (masses.sum() + at_infinity) * _ROUNDING
        return np.append(self.values[order], np.inf)[np.searchsorted(np.cumsum(masses[order]), needed)]
