"""The geometry of a single index: directions on a sphere, and cubic splines of the index."""

import math
from dataclasses import dataclass

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import dot


@dataclass(frozen=True, eq=False)
class IndexBasis:
    """One direction of a single-index term, with a basis for the curve of each of C categories.

    At the angles t (d - 1,), row x of category c has the index (x - `centres[c]`) @ `frame` @ on_sphere(t),
    whose variance is 1 whatever t is. The knots span `ranges[c]`, its lowest and highest value at t = 0.
    The columns of `frame` (d, d) are orthogonal after whitening, and the first is the starting direction.
    `mixing` (C, k - 1, k) holds the B-spline coefficients of each of the curve's columns.
    """

    frame: Floats
    centres: Floats
    ranges: Floats
    mixing: Floats

    def loadings(self, angles: Floats) -> Floats:
        """The coefficients (..., d) of the centred covariates, at `angles` (..., d - 1)."""
        return on_sphere(angles) @ self.frame.T

    def curves(self, values: Floats, codes: Ints, angles: Floats, splines: Floats) -> Floats:
        """Each row's value (n, S) on S curves, with `angles` (S, d - 1) and `splines` (C, S, k)."""
        return curve_values(values - self.centres[codes], codes, self.loadings(angles), self.ranges, splines)

    def columns(self, values: Floats, codes: Ints, angles: Floats) -> Floats:
        """The design (n, C(k - 1)), in which a row is zero outside its own category's columns."""
        categories, width, _ = self.mixing.shape
        columns = np.zeros((len(codes), categories, width))
        columns[np.arange(len(codes)), codes] = self.curves(
            values, codes, np.tile(angles, (width, 1)), self.mixing
        )
        return columns.reshape(len(codes), -1)

    def derivatives(self, values: Floats, codes: Ints, angles: Floats, coefficients: Floats) -> Floats:
        """Differentiate the curves with `coefficients` (C, k - 1) by the angles, numerically: (n, d - 1)."""
        steps = 1e-5 * np.eye(len(angles))
        splines = np.repeat(coefficients[:, None] @ self.mixing, len(angles), axis=1)
        ahead, behind = (self.curves(values, codes, angles + step, splines) for step in (steps, -steps))
        return (ahead - behind) / 2e-5


def on_sphere(angles: Floats) -> Floats:
    """The unit vectors (..., d) that lie ‖t‖ radians from the first axis, in the direction t (..., d - 1)."""
    radius = np.linalg.norm(angles, axis=-1, keepdims=True)
    return np.concatenate([np.cos(radius), np.sinc(radius / np.pi) * angles], axis=-1)


def curve_values(centred: Floats, codes: Ints, loadings: Floats, ranges: Floats, splines: Floats) -> Floats:
    """Each row's value (n, S) on S curves, with `loadings` (S, d) and B-spline coefficients (C, S, k)."""
    values = np.ascontiguousarray(centred @ loadings.T)
    _apply_splines(
        values, np.array(codes), np.array(ranges, order="C"), np.require(splines, float, ["C", "W"])
    )
    return values


@kernel
def b_splines(u: float, k: int) -> tuple[int, float, float, float, float]:
    """Evaluate k cubic B-splines with evenly spaced knots on [0, 1] at u.

    Only four are not zero. Return the position of the first, and the four values.
    Outside [0, 1] they continue as straight lines.
    """
    position = u * (k - 3)
    inside = min(position, k - 3.0) if position > 0 else 0.0
    first = min(int(inside), k - 4)
    t, beyond = inside - first, (position - inside) / 2
    s = 1 - t
    return (
        first,
        s * s * s / 6 - beyond * s * s,
        2 / 3 - t * t * (1 - t / 2) + beyond * t * (3 * t - 4),
        2 / 3 - s * s * (1 - s / 2) - beyond * s * (3 * s - 4),
        t * t * t / 6 + beyond * t * t,
    )


@kernel
def spline_at(splines: tuple[int, float, float, float, float], curves: Floats, c: int) -> float:
    """The value of row c of `curves`, B-spline coefficients, at the point whose `b_splines` are given."""
    j, b0, b1, b2, b3 = splines
    return b0 * curves[c, j] + b1 * curves[c, j + 1] + b2 * curves[c, j + 2] + b3 * curves[c, j + 3]


@kernel
def log_uniform(angles: Floats, sphere: Floats) -> float:
    """The log density of `angles` for a direction that is uniform on the hemisphere, up to a constant.

    It also writes that direction, on_sphere(angles), into `sphere`.
    """
    radius = math.sqrt(dot(angles, angles))
    ratio = math.sin(radius) / radius if radius > 0 else 1.0
    sphere[0] = math.cos(radius)
    for a in range(len(angles)):
        sphere[a + 1] = ratio * angles[a]
    return (len(angles) - 1) * math.log(ratio) if radius < math.pi / 2 else -math.inf


@kernel
def _apply_splines(values: Floats, codes: Ints, ranges: Floats, splines: Floats) -> None:
    for i in range(len(values)):
        c = codes[i]
        lower, inverse_width = ranges[c, 0], 1 / (ranges[c, 1] - ranges[c, 0])
        for s in range(values.shape[1]):
            u = (values[i, s] - lower) * inverse_width
            values[i, s] = spline_at(b_splines(u, splines.shape[2]), splines[c], s)
