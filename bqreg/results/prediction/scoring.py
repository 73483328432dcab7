"""How well quantiles fit outcomes, from arrays. Shapes are (n,) by row and (n, K) by row and level."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bqreg import checks
from bqreg.design import Design, Floats, Ints, Label
from bqreg.errors import Caution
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


@dataclass(frozen=True, eq=False)
class Counts:
    """Sums over the rows of each subset that has one of the `labels`, which add up over parts of a table.

    The `sums` (6, K, subsets) are over the rows that have a value: of 1, the weights, their squares and the
    weighted values; and then of the variance that censoring adds to shares above, under the weights and under
    their squares. `weight` is that of all the rows, and `cautions` are those on weights that are taken for
    counts.
    """

    labels: list[Label]
    sums: Floats
    weight: float
    is_unweighted: bool
    cautions: list[Caution]

    @classmethod
    def of(cls, values: Floats, codes: Ints, labels: list[Label], weights: Floats) -> "Counts":
        """From each row's loss or share above, (n, K), which is NaN where it is not known."""
        sums = np.empty((6, values.shape[1], len(labels)))
        for k, column in enumerate(values.T):
            counted, column = np.where(np.isnan(column), 0.0, weights), np.nan_to_num(column)
            # An event that also stands for censored rows counts as more than one row below.
            added = counted * np.maximum(column * (column - 1), 0)
            parts = (counted > 0, counted, counted**2, counted * column, added, added * counted)
            sums[:, k] = [np.bincount(codes, own, len(labels)) for own in parts]
        return cls(
            labels, sums, float(weights.sum()), bool((weights == 1).all()), checks.whole_weights(weights)
        )

    @staticmethod
    def merged(parts: Sequence["Counts"]) -> "Counts":
        """Those of several parts together."""
        labels = list(dict.fromkeys(label for own in parts for label in own.labels))
        labels.sort(key=lambda label: (isinstance(label, str), label))
        sums, places = (
            np.zeros((*parts[0].sums.shape[:2], len(labels))),
            {label: at for at, label in enumerate(labels)},
        )
        for own in parts:
            sums[..., [places[label] for label in own.labels]] += own.sums
        cautions = [caution for own in parts for caution in own.cautions][:1]
        return Counts(
            labels, sums, sum(own.weight for own in parts), all(own.is_unweighted for own in parts), cautions
        )

    @property
    def means(self) -> Floats:
        """(K,) the weighted mean of the values, over all subsets."""
        return self.sums[3].sum(axis=1) / self.sums[1].sum(axis=1)

    def exceedances(self, tau: Floats, sampling: bool) -> dict[str, Floats]:
        """The rows above their quantile, (K, subsets), normalised as in Yang and He's (5.2).

        Sampling weights are scaled to sum to each subset's number of rows, and their squares take the place
        of that number in the variance.
        """
        rows, n, squares, observed, added, added_squares = self.sums
        variance = (tau * (1 - tau))[:, None] * n + added
        if sampling:
            unit = rows / np.where(n > 0, n, 1.0)
            n, observed, variance = (
                rows,
                observed * unit,
                ((tau * (1 - tau))[:, None] * squares + added_squares) * unit**2,
            )
        expected = (1 - tau)[:, None] * n
        with np.errstate(invalid="ignore"):
            return {
                "n": n,
                "observed": observed,
                "expected": expected,
                "d": (observed - expected) / np.sqrt(variance),
            }
