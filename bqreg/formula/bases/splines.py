"""B-splines, natural splines and quantiles for their knots."""

import numpy as np

from bqreg.design import Floats, Ints


def bspline(x: Floats, knots: Floats, degree: int, derivative: int = 0) -> Floats:
    """Return the (n, len(knots) - degree - 1) B-splines at `x`, or a derivative of them.

    Past `knots[degree]` and `knots[-degree - 1]`, the outermost polynomial pieces continue.
    """
    first, values = active_bsplines(x, knots, degree, derivative)
    basis = np.zeros((len(x), len(knots) - degree - 1))
    np.put_along_axis(basis, first[:, None] + np.arange(degree + 1), values, axis=1)
    return basis


def active_bsplines(x: Floats, knots: Floats, degree: int, derivative: int = 0) -> tuple[Ints, Floats]:
    """The first (n,) of the degree + 1 B-splines that are not zero at `x`, and their values, by de Boor."""
    interval = np.clip(np.searchsorted(knots, x, side="right") - 1, degree, len(knots) - degree - 2)
    active = [np.ones(len(x))]
    for order in range(1, degree + 1):
        raised = [np.zeros(len(x))]
        for j, values in enumerate(active):
            left, right = knots[interval + j + 1 - order], knots[interval + j + 1]
            share = values / (right - left)
            falling, rising = (-order, order) if order > degree - derivative else (right - x, x - left)
            raised[j] += falling * share
            raised.append(rising * share)
        active = raised
    return interval - degree, np.column_stack(active)


def padded(inner: Floats, lower: float, upper: float, degree: int) -> Floats:
    """Return the inner knots between degree + 1 copies of each boundary."""
    return np.concatenate([np.full(degree + 1, lower), inner, np.full(degree + 1, upper)])


def natural(x: Floats, knots: Floats, intercept: bool) -> Floats:
    """Return R's basis of the cubic splines on padded `knots` that are straight past the boundary."""
    ends, first = knots[[0, -1]], 0 if intercept else 1
    inside = np.clip(x, *ends)
    basis = bspline(inside, knots, 3)
    outside = np.flatnonzero(x != inside)
    basis[outside] += (x - inside)[outside, None] * bspline(inside[outside], knots, 3, derivative=1)
    curvature = bspline(ends, knots, 3, derivative=2)[:, first:]
    return basis[:, first:] @ np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]


def inner_quantiles(x: Floats, count: int, weights: Floats | None = None) -> Floats:
    """Return `count` evenly spaced sample quantiles, as if each row came `weights` times."""
    levels = np.arange(1, count + 1) / (count + 1)
    if weights is None:
        return np.quantile(x, levels)
    order = np.argsort(x)
    reached = np.cumsum(weights[order])
    rank = (reached[-1] - 1) * levels
    below, above = (
        x[order[np.minimum(np.searchsorted(reached, np.floor(rank) + step, side="right"), len(x) - 1)]]
        for step in (0, 1)
    )
    return below + (rank - np.floor(rank)) * (above - below)
