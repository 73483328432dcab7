"""A robust scatter matrix of several responses given covariates, and the outliers that it reveals."""

from dataclasses import dataclass

import numpy as np

from bqreg.design import Floats

_SHAPE_ROWS = 20_000
_OUTLIER_DISTANCE = 20.0  # an outlier is at least this many median distances from the centre
_DOMINANT_SHARE = 0.15  # outliers matter once their excess distance is this share of all the distance


@dataclass(frozen=True, eq=False)
class Shape:
    """`root`⁻¹ (y - X @ `coefficients`) is roughly spherical, even with heavy tails.

    `root` (k, k) is the spreads times the symmetric root of the correlation, so it follows the
    responses' units and order.
    """

    root: Floats
    coefficients: Floats

    def outlier_factors(self, X: Floats, y: Floats, weights: Floats | None, tail: float) -> Floats | None:
        """The factors (n,) that shrink outliers towards the centre, or None if outliers do not dominate.

        Each response is a regressor in other directions, where a row has leverage in proportion to its
        distance. An outlier lies well outside the contour that leaves the share `tail` beyond it.
        """
        distance = np.linalg.norm((y - X @ self.coefficients) @ inverse_root(self.root).T, axis=1)
        weights = np.ones(len(y)) if weights is None else weights
        median, outer = np.quantile(distance, [0.5, 1 - tail / 2], weights=weights, method="inverted_cdf")
        limit = max(_OUTLIER_DISTANCE * median, 4 * outer)
        if not limit or weights @ np.maximum(distance - limit, 0) < _DOMINANT_SHARE * (weights @ distance):
            return None
        return limit / np.maximum(distance, limit)


def robust_shape(X: Floats, y: Floats, weights: Floats | None) -> Shape:
    """Fit a multivariate t regression by a few reweighting steps."""
    weight = np.ones(len(y)) if weights is None else weights / weights.mean()
    if len(y) > _SHAPE_ROWS:
        rows = np.linspace(0, len(y) - 1, _SHAPE_ROWS).astype(int)
        if (shape := _t_shape(X[rows], y[rows], weight[rows])) is not None:
            return shape
    return _t_shape(X, y, weight) or Shape(np.diag(y.std(axis=0)), np.zeros((X.shape[1], y.shape[1])))


def _t_shape(X: Floats, y: Floats, weight: Floats, steps: int = 12) -> Shape | None:
    """The last estimate of the reweighting that was not singular, or None if the first one was."""
    k = y.shape[1]
    shape = None
    sizes = np.maximum(np.abs(X).max(axis=0), 1e-300)
    X = X / sizes
    # The first weights come from each response's distance from its median, so that one huge value cannot
    # dominate the first scatter matrix.
    deviation = np.abs(y - np.median(y, axis=0))
    typical = np.array([np.median(column[column > 0]) if column.any() else 1.0 for column in deviation.T])
    t_weight = weight / (2 + ((deviation / typical) ** 2).sum(axis=1))
    for _ in range(steps):
        scale = np.sqrt(t_weight / t_weight.sum())[:, None]
        coefficients = np.linalg.lstsq(X * scale, y * scale, rcond=None)[0]
        residual = y - X @ coefficients
        spreads = np.linalg.norm(residual * scale, axis=0)
        if not (spreads > 1e-12 * np.abs(y * scale).max(axis=0)).all():
            break
        _, values, axes = np.linalg.svd(residual * scale / spreads, full_matrices=False)
        if len(values) < k or values[-1] < 1e-9:
            break
        shape = Shape(spreads[:, None] * (axes.T * values) @ axes, coefficients / sizes[:, None])
        t_weight = weight / (2 + (((residual / spreads) @ (axes.T / values)) ** 2).sum(axis=1))
    return shape


def inverse_root(root: Floats) -> Floats:
    """Invert a `Shape.root` accurately, however much the responses' units differ."""
    size = np.linalg.norm(root, axis=1)
    return np.linalg.inv(root / size[:, None]) / size
