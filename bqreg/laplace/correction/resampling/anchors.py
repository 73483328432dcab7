"""A few rows that stand for the whole design, and the tails that continue the loss beyond the data.

Where a perturbed score exceeds what all the rows beyond a level can balance, the check loss has no minimum.
So past the outermost response around each anchor stands a ladder of further hinges. The first weigh less than
a row, and none counts before the fit has passed the data.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.laplace.assembly.columns import Columns
from bqreg.laplace.calibration.density import weighted_quantiles
from bqreg.numerics.matrices import row_norms, weighted_gram
from bqreg.numerics.outliers import typical_size, winsorised

_ANCHORS_PER_COLUMN = 8
_CHUNK_VALUES = 2**20
_NEIGHBOUR = 0.5  # of an anchor's own leverage, that a row's entry in the hat matrix must reach
_CHANCE = 0.025
_CAUTION = 2.0  # times the growth that a trend in the spread shows, since at a far row it is an extrapolation
# The trend in the spread is refitted so many times, with each residual capped at so many times its spread.
_SPREAD_STEPS, _SPREAD_CAP = 4, 5.0
# How far each rung lies past the outermost response, in units of that response's distance from the fit, of
# how far short it may fall, or of a typical residual there, whichever is largest; and its weight, in rows for
# each column.
_RUNGS = np.array([0.25, 1, 2, 4, 8, 16, 64, 1e4])
_RUNG_WEIGHTS = np.array([0.15, 0.3, 0.55, 2, 4, 12, 50, 1e6])


@dataclass(frozen=True, eq=False)
class Anchors:
    """Rows taken in proportion to their leverage, so that a rare category has as many as a common one.

    Only the responses that are `actual`, in all rows or (n,) in each, show how the errors spread.
    """

    columns: Columns
    actual: bool | np.ndarray

    @functools.cached_property
    def _squared_norms(self) -> Floats:
        return row_norms(self.columns.X, self.columns.whitener) ** 2

    @functools.cached_property
    def leverage(self) -> Floats:
        """(n,) that of one observation in each row."""
        return np.minimum(self._squared_norms * self.columns.each**2, 1)

    @functools.cached_property
    def _chosen(self) -> tuple[Ints, Floats]:
        """Their positions, and the leverage that each stands for."""
        X, leverage = self.columns.X, self._squared_norms
        # This order keeps a category together, and depends neither on that of the data nor on rounding.
        ties = X @ np.sqrt(np.arange(2, X.shape[1] + 2))
        order = np.lexsort((ties, leverage.astype(np.float32), _rarest_category(X, self.columns.weights)))
        running = np.cumsum((leverage * self.columns.squares)[order])
        count = _ANCHORS_PER_COLUMN * X.shape[1]
        places = np.searchsorted(running, (np.arange(count) + 0.5) / count * running[-1])
        rows, repeats = np.unique(order[places], return_counts=True)
        return rows, repeats / _ANCHORS_PER_COLUMN

    @property
    def X(self) -> Floats:
        """The anchors' columns, (A, p)."""
        return self.columns.X[self._chosen[0]]

    @property
    def weights(self) -> Floats:
        """(A,) weights that add up to one observation's for each column."""
        return self._chosen[1] * self.columns.each[self._chosen[0]]

    def _hat(self) -> Iterator[tuple[slice, Floats]]:
        """Chunks of rows, each with its entries (rows, anchors) of the hat matrix over the anchors' own."""
        X, whitener = self.columns.X, self.columns.whitener
        white = self.X @ whitener
        forms = whitener @ white.T / np.einsum("ij,ij->i", white, white)
        step = max(1, _CHUNK_VALUES // len(white))
        for start in range(0, len(X), step):
            yield slice(start, start + step), X[start : start + step] @ forms

    @functools.cached_property
    def alignment(self) -> Floats:
        """(n,) the mean squared correlation of a row's fit with the fits of the rows that inform it.

        It is 1 if every category has a coefficient to itself, and falls as covariates are added.
        """
        norms, (rows, shares) = self._squared_norms, self._chosen
        leverage, alignment = norms[rows], np.ones(len(norms))
        for chunk, hat in self._hat():
            squared = hat**2 * leverage
            total = norms[chunk] * (squared @ shares)
            np.divide(squared**2 @ shares, total, out=alignment[chunk], where=total > 0)
        return np.minimum(alignment, 1)

    def ladder(self, residual: Floats, least: float, effects: Floats) -> tuple[Floats, Floats, Floats]:
        """Hinges above and below the fit: their signed columns, their distances and their weights.

        The rungs' unit is never below `least`. An anchor's weights are multiplied by its design effect, as
        the variance of the perturbations is.
        """
        X, weights = self.X, self.columns.weights
        outermost, neighbours = np.zeros((2, len(X))), np.zeros(len(X))
        for chunk, hat in self._hat():
            is_near = (hat >= _NEIGHBOUR) & (weights[chunk, None] > 0)
            around = is_near * residual[chunk, None]
            outermost = np.maximum(outermost, [around.max(axis=0), -around.min(axis=0)])
            neighbours += weights[chunk] @ is_near
        # The outermost of a handful of responses may be as far inside as these quantiles of all residuals.
        inner = _CHANCE ** (1 / np.maximum(neighbours, 1))
        short = weighted_quantiles(residual, weights, [*inner, *(1 - inner)]).reshape(2, -1) * [[-1], [1]]
        unit = np.maximum(np.maximum(outermost, short), self._typical_sizes(residual, least)).ravel()
        return (
            np.tile(np.vstack([X, -X]), (len(_RUNGS), 1)),
            (outermost.ravel() + np.outer(_RUNGS, unit)).ravel(),
            np.outer(_RUNG_WEIGHTS, np.tile(self.weights * np.maximum(effects, 1), 2)).ravel(),
        )

    def _typical_sizes(self, residual: Floats, least: float) -> Floats:
        """(A,) the size of a typical residual at each anchor, and no less than that of all rows or `least`.

        A far row draws the fit through itself and has no neighbours, so only the trend in the others shows
        how noisy it is. Linear quantiles have a linear spread. It is fitted as in a gamma regression, where
        each row has about the same say however wide it is, unless its leverage has shrunk its residual.
        """
        columns, sizes, leverage = self.columns, np.abs(residual), self.leverage
        X, whitener, overall = (
            columns.X,
            columns.whitener,
            max(typical_size(residual[columns.weights > 0]), least),
        )
        spread = overall * np.sqrt(1 + leverage / np.average(leverage, weights=columns.weights))
        for _ in range(_SPREAD_STEPS):
            weights = columns.weights * self.actual * ((1 - leverage) / spread) ** 2
            totals = weights * winsorised(sizes, spread, _SPREAD_CAP) @ X @ whitener
            trend = whitener @ np.linalg.lstsq(whitener.T @ weighted_gram(X, weights) @ whitener, totals)[0]
            spread = np.maximum(X @ trend, overall)
        return overall + _CAUTION * (spread[self._chosen[0]] - overall)


def _rarest_category(X: Floats, weights: Floats) -> Ints:
    """For each row, the dummy with the fewest rows that it is among; -1 if there is none."""
    found, dummies = np.full(len(X), -1), []
    for j, (low, high) in enumerate(zip(X.min(axis=0), X.max(axis=0), strict=True)):
        is_high = X[:, j] == high
        if low < high and (is_high | (X[:, j] == low)).all():
            dummies.append((weights @ is_high, j, np.flatnonzero(is_high)))
    for _, j, rows in sorted(dummies, reverse=True):
        found[rows] = j
    return found
