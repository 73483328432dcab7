"""A few rows that represent the design, and pseudo-observations that extend the loss beyond the data.

Where a perturbed score exceeds what all the rows beyond a level can balance, the check loss has no minimum.
So pseudo-observations of increasing distance and weight are put past the outermost response near each
representative row. The first weigh less than a row, and none counts before the fit has passed the data.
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

_ROWS_PER_COLUMN = 8  # the number of representative rows for each column
_CHUNK_VALUES = 2**20  # entries of the hat matrix that are held at once
# A row is near a representative if their entry in the hat matrix is this share of the latter's leverage.
_NEIGHBOUR = 0.5
_CHANCE = 0.025  # the probability in one tail of a 95% interval
_SAFETY_FACTOR = 2.0  # multiplies the trend in the spread, which at a far row is an extrapolation
# The trend in the spread is refitted so many times, with each residual capped at so many times its spread.
_SPREAD_STEPS, _SPREAD_CAP = 4, 5.0
# How far each pseudo-observation lies past the outermost response. The unit is the largest of that response's
# distance from the fit, how far short of the quantile it may fall, and a typical residual there.
_PSEUDO_DISTANCES = np.array([0.25, 1, 2, 4, 8, 16, 64, 1e4])
# The weight of each, in rows for each column.
_PSEUDO_WEIGHTS = np.array([0.15, 0.3, 0.55, 2, 4, 12, 50, 1e6])


@dataclass(frozen=True, eq=False)
class Representatives:
    """Rows taken in proportion to their leverage, so that a rare category has as many as a common one.

    Only the responses that are `is_observed`, in all rows or (n,) in each, show how the errors spread.
    """

    columns: Columns
    is_observed: bool | np.ndarray

    @functools.cached_property
    def _squared_norms(self) -> Floats:
        return row_norms(self.columns.X, self.columns.whitener) ** 2

    @functools.cached_property
    def leverage(self) -> Floats:
        """The leverage (n,) of one observation in each row."""
        return np.minimum(self._squared_norms * self.columns.each**2, 1)

    @functools.cached_property
    def _chosen(self) -> tuple[Ints, Floats]:
        """Their positions, and the leverage that each stands for."""
        X, leverage = self.columns.X, self._squared_norms
        # This order keeps a category together, and depends neither on that of the data nor on rounding.
        tie_breaker = X @ np.sqrt(np.arange(2, X.shape[1] + 2))
        order = np.lexsort(
            (tie_breaker, leverage.astype(np.float32), _rarest_category(X, self.columns.weights))
        )
        running = np.cumsum((leverage * self.columns.squares)[order])
        count = _ROWS_PER_COLUMN * X.shape[1]
        places = np.searchsorted(running, (np.arange(count) + 0.5) / count * running[-1])
        rows, repeats = np.unique(order[places], return_counts=True)
        return rows, repeats / _ROWS_PER_COLUMN

    @property
    def X(self) -> Floats:
        """The representative rows, (A, p)."""
        return self.columns.X[self._chosen[0]]

    @property
    def weights(self) -> Floats:
        """(A,) weights that add up to one observation's for each column."""
        return self._chosen[1] * self.columns.each[self._chosen[0]]

    def _hat(self) -> Iterator[tuple[slice, Floats]]:
        """Chunks of rows, with their entries (rows, A) of the hat matrix over each representative's own."""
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

    def pseudo_observations(
        self, residual: Floats, least: float, design_effects: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return the signed columns, distances and weights of those above and below the fit.

        The unit of distance is never below `least`. A representative's weights are multiplied by its design
        effect, as the variance of the perturbations is.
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
        shortfall = weighted_quantiles(residual, weights, [*inner, *(1 - inner)]).reshape(2, -1) * [[-1], [1]]
        unit = np.maximum(np.maximum(outermost, shortfall), self._typical_sizes(residual, least)).ravel()
        return (
            np.tile(np.vstack([X, -X]), (len(_PSEUDO_DISTANCES), 1)),
            (outermost.ravel() + np.outer(_PSEUDO_DISTANCES, unit)).ravel(),
            np.outer(_PSEUDO_WEIGHTS, np.tile(self.weights * np.maximum(design_effects, 1), 2)).ravel(),
        )

    def _typical_sizes(self, residual: Floats, least: float) -> Floats:
        """(A,) the size of a typical residual at each representative, at least the overall one or `least`.

        A far row draws the fit through itself and has no neighbours, so only the trend in the others shows
        how noisy it is. Linear quantiles have a linear spread. It is fitted as in a gamma regression, where
        each row has about the same influence whatever its spread, unless its leverage has shrunk its
        residual.
        """
        columns, sizes, leverage = self.columns, np.abs(residual), self.leverage
        X = columns.X
        whitener = columns.whitener
        overall = max(typical_size(residual[columns.weights > 0]), least)
        spread = overall * np.sqrt(1 + leverage / np.average(leverage, weights=columns.weights))
        for _ in range(_SPREAD_STEPS):
            weights = columns.weights * self.is_observed * ((1 - leverage) / spread) ** 2
            totals = weights * winsorised(sizes, spread, _SPREAD_CAP) @ X @ whitener
            trend = whitener @ np.linalg.lstsq(whitener.T @ weighted_gram(X, weights) @ whitener, totals)[0]
            spread = np.maximum(X @ trend, overall)
        return overall + _SAFETY_FACTOR * (spread[self._chosen[0]] - overall)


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
