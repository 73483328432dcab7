"""How well quantiles fit outcomes, from arrays. Shapes are (n,) by row and (n, K) by row and level."""

from dataclasses import dataclass

import numpy as np

from bqreg.design import Design, Floats, Ints
from bqreg.results.prediction.censoring import Censoring


@dataclass(frozen=True, eq=False)
class Observed:
    """Outcomes `y` that are all seen, with their `weights`."""

    y: Floats
    weights: Floats | None

    def losses(self, quantiles: Floats, tau: Floats) -> Floats:
        """The check loss of each row at each level."""
        residual = self.y[:, None] - quantiles
        return residual * (tau - (residual < 0))

    def above(self, quantiles: Floats) -> Floats:
        """1 where an outcome lies above its quantile, and otherwise 0."""
        return (self.y[:, None] > quantiles).astype(float)

    def quantiles(self, tau: Floats) -> Floats:
        """The constants (K,) with the least check loss."""
        return np.quantile(self.y, tau, method="inverted_cdf", weights=self.weights)


def outcomes(design: Design) -> Observed | Censoring:
    """A design's outcomes, in a form that allows for any that are censored survival times."""
    return Observed(design.outcome, design.weights) if design.event is None else Censoring(design)


def share(flags: Floats, weights: Floats) -> Floats:
    """The weighted mean of each column, over the rows in which it is not NaN."""
    with np.errstate(invalid="ignore"):
        return weights @ np.nan_to_num(flags) / (weights @ ~np.isnan(flags))


def exceedances(
    above: Floats, tau: Floats, codes: Ints, weights: Floats, sampling: bool
) -> dict[str, Floats]:
    """Count the rows `above` their quantile in each subset, and normalise as in Yang and He's (5.2).

    Every value is (K, subsets). A row with NaN does not count at that level. Sampling weights are scaled
    to sum to each subset's number of rows, and their squares take the place of that number in the variance.
    """
    sums = []
    for level, column in zip(tau, above.T, strict=True):
        counted = np.where(np.isnan(column), 0.0, weights)
        n = variance = np.bincount(codes, counted)
        if sampling:
            total, n = n, np.bincount(codes, counted > 0)
            counted = counted * (n / np.where(total > 0, total, 1.0))[codes]
            variance = np.bincount(codes, counted**2)
        column = np.nan_to_num(column)
        # An event that also stands for censored rows counts as more than one row below, and so adds variance.
        added = np.bincount(codes, counted ** (1 + sampling) * np.maximum(column * (column - 1), 0))
        sums.append([n, level * (1 - level) * variance + added, np.bincount(codes, counted * column)])
    n, variance, observed = np.swapaxes(sums, 0, 1)
    expected = (1 - tau)[:, None] * n
    with np.errstate(invalid="ignore"):
        d = (observed - expected) / np.sqrt(variance)
    return {"n": n, "observed": observed, "expected": expected, "d": d}
