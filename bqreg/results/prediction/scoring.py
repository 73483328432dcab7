"""How well quantiles fit outcomes, from arrays. Shapes are (n,) by row and (n, K) by row and level."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Floats, Ints, Label
from bqreg.errors import Caution, warn
from bqreg.formula.sampling.design import SamplingDesign
from bqreg.results.prediction.incomplete_rows import IncompleteRows


class Outcomes(Protocol):
    """The outcomes of some rows, in a form that can score quantiles (n, K) of them."""

    def losses(self, quantiles: Floats, tau: Floats) -> Floats:
        """Terms (n, K) whose mean estimates the check loss."""

    def above(self, quantiles: Floats) -> Floats:
        """Terms (n, K) whose mean estimates the share of outcomes above their quantiles."""

    def quantiles(self, tau: Floats) -> Floats:
        """The constants (K,) with the least check loss."""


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
    counts. If rows are dependent, `dependent` (2, K, subsets) holds the variance of the weighted values' sum
    and its degrees of freedom. `incomplete` counts the rows that could not be scored.
    """

    labels: list[Label]
    sums: Floats
    weight: float
    is_unweighted: bool
    cautions: list[Caution]
    dependent: Floats | None = None
    incomplete: IncompleteRows = IncompleteRows()

    @classmethod
    def of(cls, values: Floats, codes: Ints, labels: list[Label], weights: Floats) -> "Counts":
        """From each row's loss or share above, (n, K), which is NaN where it is not known."""
        sums = np.empty((6, values.shape[1], len(labels)))
        for k, column in enumerate(values.T):
            counted, column = np.where(np.isnan(column), 0.0, weights), np.nan_to_num(column)
            # An event that also stands for censored rows counts as more than one row below.
            added = counted * np.maximum(column * (column - 1), 0)
            parts = (counted > 0, counted, counted**2, counted * column, added, added * counted)
            sums[:, k] = [np.bincount(codes, part, len(labels)) for part in parts]
        return cls(
            labels, sums, float(weights.sum()), bool((weights == 1).all()), checks.whole_weights(weights)
        )

    @staticmethod
    def merged(parts: Sequence["Counts"]) -> "Counts":
        """Those of several parts together."""
        labels = list(dict.fromkeys(label for part in parts for label in part.labels))
        labels.sort(key=lambda label: (isinstance(label, str), label))
        sums = np.zeros((*parts[0].sums.shape[:2], len(labels)))
        places = {label: place for place, label in enumerate(labels)}
        for part in parts:
            sums[..., [places[label] for label in part.labels]] += part.sums
        return Counts(
            labels,
            sums,
            weight=sum(part.weight for part in parts),
            is_unweighted=all(part.is_unweighted for part in parts),
            cautions=[caution for part in parts for caution in part.cautions][:1],
            incomplete=sum((part.incomplete for part in parts), IncompleteRows()),
        )

    def under(
        self, sampling: SamplingDesign, rows: Ints, values: Floats, codes: Ints, expected: Floats
    ) -> "Counts":
        """The same, given the design of the `rows` that had these `values` and `codes`.

        Values that are all equal have no variance about their mean, so they are centred on `expected`.
        """
        if sampling.kind == "independent":
            return self
        weights, found = sampling.weights[rows], np.full((2, *self.sums.shape[1:]), np.nan)
        sampling.require_complete(rows[weights > 0], "which is to be counted")
        means = self.sums[3] / np.maximum(self.sums[1], 1e-300)
        centres = np.where(_is_strictly_inside(means), means, expected[:, None])
        for subset, members in pd.Series(codes).groupby(codes).indices.items():
            if len(members := members[weights[members] > 0]):
                errors = np.nan_to_num(values[members] - centres[:, subset]) * weights[members, None]
                covariance, df = sampling.variance(rows[members], errors)
                found[:, :, subset] = covariance.diagonal(), df
        if n_single := np.count_nonzero(np.isnan(found[1, 0]) & (self.sums[0, 0] > 1)):
            where = "The rows" if len(self.labels) == 1 else f"In {n_single:,} of the subsets, the rows"
            warn(
                "few_groups",
                f"{where} are all of one cluster or period, so d takes them as independent. It then shows "
                "whether that cluster or period departs from the fit, as many will by chance, and not "
                "whether the fit is wrong.",
            )
        return replace(self, dependent=found)

    @property
    def means(self) -> Floats:
        """(K,) the weighted mean of the values, over all subsets."""
        return self.sums[3].sum(axis=1) / self.sums[1].sum(axis=1)

    def exceedances(self, tau: Floats, sampling: bool) -> dict[str, Floats]:
        """The rows above their quantile, (K, subsets), normalised as in Yang and He's (5.2).

        Sampling weights are scaled to sum to each subset's number of rows, and their squares take the place
        of that number in the variance.
        """
        rows, total, squares, observed, added, added_squares = self.sums
        n, size, added = (rows, squares, added_squares) if sampling else (total, total, added)
        with np.errstate(invalid="ignore", divide="ignore"):
            shares, unit = observed / total, n / np.where(total > 0, total, 1.0)
            variance = (tau * (1 - tau))[:, None] * size + added
            d = (observed - (1 - tau)[:, None] * total) / np.sqrt(variance)
            if self.dependent is not None:
                independent = np.where(
                    _is_strictly_inside(shares), shares * (1 - shares) * size + added, variance
                )
                d = _deflated(d, self.dependent[0] / independent, self.dependent[1])
        return {"n": n, "observed": observed * unit, "expected": (1 - tau)[:, None] * n, "d": d}


def _is_strictly_inside(shares: Floats) -> np.ndarray:
    """Whether each share lies strictly between 0 and 1."""
    return (shares > 1e-9) & (shares < 1 - 1e-9)


def _deflated(d: Floats, design_effect: Floats, df: Floats) -> Floats:
    """The normal score of `d` under a design effect with `df` degrees of freedom; never further from zero.

    A subset that is one cluster has no design effect: `d` is then about that cluster.
    """
    from scipy.special import ndtri, stdtr

    return np.sign(d) * np.fmin(np.abs(d), -ndtri(stdtr(df, -np.abs(d) / np.sqrt(design_effect))))
