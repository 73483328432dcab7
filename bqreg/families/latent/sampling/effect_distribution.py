"""The distribution of a latent effect, whose every quantile is linear in the group's covariates.

A grid of knots cuts the line into pieces. The density is linear inside each piece, and exponential in the
first and the last, whose widths are the mean lengths of the tails. Piece k holds two components: 2k - 1,
a falling triangle, and 2k, a rising one; the tails are components 0 and the last. The components' masses
are common to all groups and the knots are linear in the covariates, so the quantiles are too.

Covariates are `[1, x]`, with x centred and whitened over the groups. Shapes use J for pieces (tails
included), q for the columns of x and M for the places at which x may change the widths.
"""

import math
from typing import NamedTuple

import numpy as np

from bqreg.design import Floats
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import add_scaled, add_transposed, dot, multiply

_PLACES = 4
_GAUGE_SQUARINGS = 5
_SHAPE_SD = 1.7  # the prior standard deviation of the log density about the base distribution
_TAIL_SD = 0.6  # and of the log length of a tail


class EffectDistribution(NamedTuple):
    """What is fixed in the map from standard normal parameters to masses and knots.

    Attributes
    ----------
    mass, width
        The base distribution, normal or exponential: (2J - 2,) and (J,).
    shape
        Maps the shape parameters to the change in log density at the J - 1 finite knots.
    tilts
        (2, J - 1) statistics of the knots whose means are held at zero, as under the base distribution.
    first, second
        Each component's first two moments, measured from its piece's left knot in widths.
    blend
        (J, M) convex weights of each piece on the places.
    stretch
        (M, M) factor of the prior covariance, between places, of a covariate's effect on the widths.
    patterns
        (q, distinct rows) of x: the values at which the widths are kept positive.
    anchor
        (1 + q,): 1 lays the knots about the distribution's mean, and 0 starts them from zero.
    """

    mass: Floats
    width: Floats
    shape: Floats
    tilts: Floats
    first: Floats
    second: Floats
    blend: Floats
    stretch: Floats
    patterns: Floats
    anchor: Floats

    @property
    def size(self) -> int:
        """The number of parameters: the shape's, two tails', and the covariates' at each place."""
        return self.shape.shape[1] + 2 + len(self.stretch) * len(self.patterns)


class Inputs(NamedTuple):
    """What a likelihood depends on, or its derivatives in them: the residuals, the masses and the knots."""

    r: Floats  # (G,) the groups' mean residuals, or (n,) the rows' in a binary panel
    mass: Floats  # (2J - 2,) of the components
    grid: Floats  # (J + 1, 1 + q) each knot's coefficients on the covariates


def fractions(components: int) -> tuple[Floats, Floats]:
    """The `first` and `second` of a distribution with this many components."""
    inner = components // 2 - 1
    return np.array([0, *[1 / 3, 2 / 3] * inner, 1]), np.array([1, *[1 / 6, 1 / 2] * inner, 2])


def build(x: Floats, positive: bool, pinned: bool, anchor: float, fineness: int = 1) -> EffectDistribution:
    """Lay out the distribution for the covariates `x`, (G, q); `anchor` applies to a positive one's constant.

    The log density departs from the base by a smooth Gaussian process. The departure is made orthogonal to
    changes of location and scale, which have parameters of their own. When an intercept competes with the
    start of a positive distribution, that start is `pinned` by keeping the departure nearly constant close to
    it.
    """
    if positive:
        position = np.linspace(0, 1, 14 * fineness + 1)
        knots = 2.2 * position * (1 + position)
        height, tails, places = np.exp(-knots), (0.0, 1.0), np.array([0, 0.7, 1.6, 3])
        position, degree = 5.5 * position**2.7 if pinned else 7 * position, 1
    else:
        knots = np.linspace(-2.8, 2.8, 24 * fineness + 1)
        height, tails, places = np.exp(-(knots**2) / 2), (0.32, 0.32), np.linspace(-1.8, 1.8, _PLACES)
        position, degree = 2 * knots, 2
    reach = np.concatenate([tails[:1], np.repeat(np.diff(knots), 2) / 2, tails[1:]])
    mass = reach * np.repeat(height, 2)
    mass /= mass.sum()

    root = np.sqrt(mass[::2] + mass[1::2])
    tilts = np.array([knots, np.zeros_like(knots) if positive else knots**2])
    trends = np.vander(knots, degree + 1)
    residual = np.eye(len(knots)) - trends @ np.linalg.pinv(root[:, None] * trends) * root
    covariance = _SHAPE_SD**2 * np.exp(-0.5 * np.subtract.outer(position, position) ** 2)
    variances, vectors = np.linalg.eigh(root[:, None] * (residual @ covariance @ residual.T) * root)
    kept = variances > 2e-3 * variances[-1]
    shape = vectors[:, kept] * np.sqrt(variances[kept]) / root[:, None]

    centres = np.concatenate([knots[:1], (knots[1:] + knots[:-1]) / 2, knots[-1:]])
    blend = np.column_stack([np.interp(centres, places, row) for row in np.eye(_PLACES)])
    distance = np.abs(np.subtract.outer(np.arange(_PLACES), np.arange(_PLACES)))
    q = x.shape[1]
    stretch = np.linalg.cholesky(0.5 + 0.2 * 0.6**distance) / math.sqrt(max(q, 1))
    patterns = np.array([x.min(axis=0), x.max(axis=0)]) if q < 2 else np.unique(x, axis=0)
    first, second = fractions(len(mass))
    return EffectDistribution(
        mass=mass,
        width=np.concatenate([tails[:1], np.diff(knots), tails[1:]]),
        shape=np.ascontiguousarray(shape),
        tilts=tilts - (tilts @ root**2)[:, None],
        first=first,
        second=second,
        blend=blend,
        stretch=stretch.astype(float),
        patterns=np.ascontiguousarray(patterns.T),
        anchor=np.array([anchor, *np.zeros(q)]) if positive else np.ones(1 + q),
    )


def roughness(mass: Floats, distribution: EffectDistribution) -> float:
    """The mean squared bend of the log density from knot to knot, near 1 for peaks one piece wide."""
    bends = np.diff(np.log(np.maximum(mass[1::2] / distribution.mass[1::2], 1e-300)), 2)
    return float(bends**2 @ (mass[2:-2:2] + mass[3:-2:2]))


@kernel
def gauge(patterns: Floats, slopes: Floats, gradient: Floats) -> float:
    """A smooth, close upper bound on the largest of -x'slopes over the patterns: their 32-norm."""
    count = patterns.shape[1]
    depth = np.zeros(count)
    add_transposed(-1.0, patterns, slopes, depth)
    gradient[:] = 0.0
    largest = 0.0
    for v in range(count):
        largest = max(largest, depth[v])
    if largest < 1e-100:
        return 0.0
    total = 0.0
    for v in range(count):
        ratio = max(depth[v] / largest, 1e-3)
        power = ratio
        for _ in range(_GAUGE_SQUARINGS):
            power *= power
        total += power
        depth[v] = power / ratio
    factor = total ** (0.5**_GAUGE_SQUARINGS)
    for c in range(len(slopes)):
        gradient[c] = -dot(patterns[c], depth) * factor / total
    return largest * factor


@kernel
def _untilt(
    distribution: EffectDistribution, mass: Floats, first: float, second: float
) -> tuple[float, float]:
    """Solve C x = (first, second), with C the second moments of the tilts under `mass`."""
    a, b, d = 1e-12, 0.0, 1e-12
    for c in range(len(mass)):
        one, two = distribution.tilts[0, c // 2], distribution.tilts[1, c // 2]
        a, b, d = a + mass[c] * one * one, b + mass[c] * one * two, d + mass[c] * two * two
    return (d * first - b * second) / (a * d - b * b), (a * second - b * first) / (a * d - b * b)


@kernel
def masses(distribution: EffectDistribution, theta: Floats, mass: Floats) -> bool:
    """Fill `mass`, or return False if the shape is too extreme to compute.

    Newton's method tilts the density until the grid lies about it as it does about the base distribution.
    Otherwise one distribution could be drawn on grids placed in several ways, and each would be a mode of the
    posterior.
    """
    knots = len(distribution.shape)
    change = np.empty(knots)
    multiply(distribution.shape, theta, change)
    least, one, two = np.inf, 0.0, 0.0
    for _ in range(100):
        total = first = second = 0.0
        for knot in range(knots):
            factor = math.exp(
                change[knot] - one * distribution.tilts[0, knot] - two * distribution.tilts[1, knot]
            )
            for c in range(2 * knot, 2 * knot + 2):
                mass[c] = distribution.mass[c] * factor
                total += mass[c]
                first += mass[c] * distribution.tilts[0, knot]
                second += mass[c] * distribution.tilts[1, knot]
        if not total < least * (1 + 1e-12):
            one, two = one / 2, two / 2
            continue
        least = total
        for knot in range(knots):
            change[knot] -= one * distribution.tilts[0, knot] + two * distribution.tilts[1, knot]
            mass[2 * knot] /= total
            mass[2 * knot + 1] /= total
        if abs(first) + abs(second) < 1e-10 * total:
            return True
        one, two = _untilt(distribution, mass, first / total, second / total)
    return False


@kernel
def _shape_gradient(distribution: EffectDistribution, mass: Floats, d_mass: Floats, d_theta: Floats) -> None:
    """Add the gradient in the shape parameters, given `d_mass`, allowing for the normalisation and tilt."""
    average = first = second = 0.0
    for c in range(len(mass)):
        average += mass[c] * d_mass[c]
        first += mass[c] * d_mass[c] * distribution.tilts[0, c // 2]
        second += mass[c] * d_mass[c] * distribution.tilts[1, c // 2]
    one, two = _untilt(distribution, mass, first, second)
    for c in range(len(mass)):
        change = mass[c] * (
            d_mass[c] - average - one * distribution.tilts[0, c // 2] - two * distribution.tilts[1, c // 2]
        )
        add_scaled(change, distribution.shape[c // 2], d_theta)


@kernel
def evaluate(
    distribution: EffectDistribution,
    theta: Floats,
    spread: float,
    inputs: Inputs,
    derivatives: Inputs,
    d_theta: Floats,
) -> float:
    """Given `inputs.mass`, fill the knots' coefficients `inputs.grid`, so that sd(V) is `spread`.

    If `d_theta` is not empty, also apply the chain rule to a function's `derivatives` in the inputs. Those
    with respect to `theta` are added to `d_theta`, and the one with respect to log `spread` is returned.
    """
    (_, mass, grid), (_, d_mass, d_grid) = inputs, derivatives
    pieces, places = distribution.blend.shape
    components, n_shape, q = len(mass), distribution.shape.shape[1], len(distribution.patterns)
    first, second = distribution.first, distribution.second

    # The distribution's standard deviation before scaling, at the average covariates.
    width = distribution.width.copy()
    width[0] *= math.exp(_TAIL_SD * theta[n_shape])
    width[-1] *= math.exp(_TAIL_SD * theta[n_shape + 1])
    left = np.zeros(pieces)
    for k in range(1, pieces):
        left[k] = left[k - 1] + width[k - 1]
    mean = square = 0.0
    for c in range(components):
        k = (c + 1) // 2
        mean += mass[c] * (left[k] + first[c] * width[k])
        square += mass[c] * (left[k] ** 2 + (2 * first[c] * left[k] + second[c] * width[k]) * width[k])
    variance = square - mean**2
    unit = spread / math.sqrt(variance)

    # Scaling free slopes w by (1 - exp(-g)) / g, with g their gauge, keeps 1 + x'w above exp(-g).
    free, normal = np.zeros((places, q)), np.zeros((places, q))
    shrink, d_shrink = np.ones(places), np.zeros(places)
    relative = np.zeros((pieces, 1 + q))
    for m in range(places if q else 0):
        for a in range(m + 1):
            add_scaled(distribution.stretch[m, a], theta[n_shape + 2 + a * q :][:q], free[m])
        depth = gauge(distribution.patterns, free[m], normal[m])
        if depth > 1e-8:
            shrink[m] = -math.expm1(-depth) / depth
            d_shrink[m] = (math.exp(-depth) - shrink[m]) / depth
        for k in range(pieces):
            for j in range(q):
                relative[k, 1 + j] += distribution.blend[k, m] * shrink[m] * free[m, j]
    relative[:, 0] = 1.0

    # The knots are running sums of the widths, centred as far as the anchor says.
    for j in range(1 + q):
        grid[1, j] = centre = 0.0
        grid[0, j] = -unit * width[0] * relative[0, j]
        for k in range(1, pieces):
            grid[k + 1, j] = grid[k, j] + unit * width[k] * relative[k, j]
        for c in range(components):
            k = (c + 1) // 2
            centre += mass[c] * (grid[k, j] + first[c] * (grid[k + 1, j] - grid[k, j]))
        for k in range(pieces + 1):
            grid[k, j] -= distribution.anchor[j] * centre
    if len(d_theta) == 0:
        return 0.0

    # The chain rule, through the same steps in reverse.
    d_width, d_slopes, d_spread = np.zeros(pieces), np.zeros((places, q)), 0.0
    for j in range(1 + q):
        d_centre = 0.0
        for k in range(pieces + 1):
            d_centre -= distribution.anchor[j] * d_grid[k, j]
        for c in range(components):
            k = (c + 1) // 2
            d_mass[c] += d_centre * (grid[k, j] + first[c] * (grid[k + 1, j] - grid[k, j]))
            d_grid[k, j] += d_centre * mass[c] * (1 - first[c])
            d_grid[k + 1, j] += d_centre * mass[c] * first[c]
        beyond = 0.0
        for k in range(pieces - 1, -1, -1):
            beyond = beyond + d_grid[k + 1, j] if k else -d_grid[0, j]
            d_width[k] += beyond * unit * relative[k, j]
            d_spread += beyond * unit * relative[k, j] * width[k]
            for m in range(places if j else 0):
                d_slopes[m, j - 1] += beyond * unit * width[k] * distribution.blend[k, m]
    for m in range(places):
        along = dot(d_slopes[m], free[m])
        for j in range(q):
            d_free = shrink[m] * d_slopes[m, j] + along * d_shrink[m] * normal[m, j]
            for a in range(m + 1):
                d_theta[n_shape + 2 + a * q + j] += distribution.stretch[m, a] * d_free

    d_variance = -0.5 * d_spread / variance
    for c in range(components):
        k = (c + 1) // 2
        offset = left[k] - mean
        d_mass[c] += d_variance * (offset**2 + (2 * first[c] * offset + second[c] * width[k]) * width[k])
    _shape_gradient(distribution, mass, d_mass, d_theta)
    d_width[0] += d_variance * 2 * mass[0] * (mean + width[0])
    d_width[-1] += d_variance * 2 * mass[-1] * (left[-1] - mean + 2 * width[-1])
    d_theta[n_shape] += d_width[0] * width[0] * _TAIL_SD
    d_theta[n_shape + 1] += d_width[-1] * width[-1] * _TAIL_SD
    return d_spread
