"""Each group's likelihood with its latent effect V integrated out, and draws of V given the rest.

A group is seen through its mean residual r, which is V + N(0, s²). `law` describes the pieces and
components of V's law.

Groups are taken a block at a time. One flat work array holds six vectors over the block for each knot, at
offsets that the compiler knows, which is what lets it vectorise the loops over groups.
"""

import math

import numpy as np

from bqreg.design import Floats
from bqreg.families.latent.sampling.law import Inputs
from bqreg.families.latent.sampling.normal import decay, density, inlined, mills, truncated
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import add_scaled, dot

_BLOCK = 128
# The knot's distance from r in units of s, φ there, and the tail area beyond it with the distance's sign;
# the likelihoods of the next piece's two components; the derivative of the group's likelihood in the knot.
_Z, _HEIGHT, _AREA, _FALL, _RISE, _SLOPE, _NEXT = range(0, 7 * _BLOCK, _BLOCK)
# A likelihood below this is an artefact of the cap in `decay`.
_SMALLEST = 1e-120
# A piece narrower than this many s loses its likelihood to rounding.
_NARROWEST = 1e-5


@kernel
def _pieces(work: Floats, mass: Floats, count: int) -> None:
    """The density of r / s under each component: closed forms in φ and Φ."""
    pieces = len(mass) // 2 + 1
    for k in range(1, pieces):
        w = work[k * _NEXT :]
        for i in range(count):
            z = w[_Z + i]
            height = density(z)
            w[_HEIGHT + i] = height
            w[_AREA + i] = math.copysign(height * mills(abs(z)), z)

    for k in range(1, pieces - 1):
        w = work[k * _NEXT :]
        fall, rise = mass[2 * k - 1], mass[2 * k]
        for i in range(count):
            low, high = w[_HEIGHT + i], w[_NEXT + _HEIGHT + i]
            inverse = 1 / (w[_NEXT + _Z + i] - w[_Z + i])
            inside = w[_AREA + i] - w[_NEXT + _AREA + i]
            inside = inside + 1 if w[_AREA + i] * w[_NEXT + _AREA + i] < 0 else inside
            rising = 2 * inverse * (low - high - w[_Z + i] * inside) * inverse
            falling = 2 * inverse * inside - rising
            share = fall * falling + rise * rising
            w[_FALL + i], w[_RISE + i] = falling, rising
            w[_SLOPE + i] += (share - 2 * fall * low - (rise - fall) * falling) * inverse
            w[_NEXT + _SLOPE + i] = (2 * rise * high - (rise - fall) * rising - share) * inverse

    w, weight = work[(pieces - 1) * _NEXT :], mass[-1]
    for i in range(count):
        share, d_start, d_length = _tail(w[_Z + i], w[_NEXT + _Z + i] - w[_Z + i], w[_HEIGHT + i])
        w[_FALL + i] = share
        w[_SLOPE + i] += weight * (d_start - d_length)
        w[_NEXT + _SLOPE + i] = weight * d_length
    w, weight = work, mass[0]
    for i in range(count if weight > 0 else 0):
        start = -w[_NEXT + _Z + i]
        share, d_start, d_length = _tail(start, -w[_Z + i] - start, w[_NEXT + _HEIGHT + i])
        w[_RISE + i] = share
        w[_NEXT + _SLOPE + i] -= weight * (d_start - d_length)
        w[_SLOPE + i] = -weight * d_length


@inlined
def _tail(start: float, length: float, height: float) -> tuple[float, float, float]:
    """E φ(start + length × Exp(1)), and its derivatives in `start` and `length`; `height` is φ(start)."""
    rate = 1 / length
    shifted = start + rate
    near = height * mills(abs(shifted))
    far = decay(max(-rate * (start + 0.5 * rate), 0.0)) - near
    integral = near if shifted >= 0 else far
    d_length = -rate * rate * (integral + rate * (shifted * integral - height))
    return rate * integral, rate * (rate * integral - height), d_length


@kernel
def _draw(rng: np.random.Generator, work: Floats, mass: Floats, i: int, total: float) -> float:
    """Draw (V - r) / s for group i of the block."""
    target, c = total * rng.random(), 0
    for component in range(len(mass)):
        share = mass[component] * work[(component + 1) // 2 * _NEXT + (_FALL if component % 2 else _RISE) + i]
        if share > 0:
            c, target = component, target - share
            if target < 0:
                break
    k = (c + 1) // 2
    low, high = work[k * _NEXT + _Z + i], work[(k + 1) * _NEXT + _Z + i]
    width = high - low

    if c == 0 or c == len(mass) - 1:
        sign, start = (1.0, low) if c else (-1.0, -high)
        return sign * (truncated(rng, start + 1 / width, np.inf) - 1 / width)

    # Both triangles together: their sum is bounded away from zero, which keeps the rejections few.
    fall, rise = mass[2 * k - 1], mass[2 * k]
    while True:
        z = truncated(rng, low, high)
        if rng.random() * max(fall, rise) <= fall + (rise - fall) * (z - low) / width:
            return z


@kernel
def integrate(
    rng: np.random.Generator, x: Floats, precision: Floats, at: Inputs, d: Inputs, effects: Floats
) -> tuple[float, float]:
    """Return Σ log(s × density of r), and its derivative in log s. The other derivatives go to `d`.

    The covariates `x` are (1 + q, G), and `precision` holds each 1 / s. If `effects` is not empty, it
    receives a draw of V instead. The value is -inf where it cannot be computed to working precision.
    """
    (r, mass, grid), (d_r, d_mass, d_grid) = at, d
    knots, columns = grid.shape
    work, weight = np.zeros((knots + 1) * _NEXT), np.empty(_BLOCK)
    d_mass[:], d_grid[:, :] = 0.0, 0.0
    value = d_scale = 0.0
    for begin in range(0, len(r), _BLOCK):
        count = min(_BLOCK, len(r) - begin)
        centre, scale, d_centre = r[begin:], precision[begin:], d_r[begin:]
        for k in range(knots):
            w, constant = work[k * _NEXT :], grid[k, 0]
            for i in range(count):
                w[_Z + i] = (constant - centre[i]) * scale[i]
            for j in range(1, columns):
                column, coefficient = x[j, begin:], grid[k, j]
                for i in range(count):
                    w[_Z + i] += coefficient * column[i] * scale[i]
        narrow = 0
        for k in range(0 if mass[0] > 0 else 1, knots - 1):
            w = work[k * _NEXT :]
            for i in range(count):
                narrow += w[_NEXT + _Z + i] - w[_Z + i] < _NARROWEST
        if narrow:
            return -np.inf, 0.0
        for i in range(count):
            work[_NEXT + _SLOPE + i] = weight[i] = d_centre[i] = 0.0
        _pieces(work, mass, count)

        for k in range(knots - 1):
            w = work[k * _NEXT :]
            fall, rise = mass[2 * k - 1] if k else 0.0, mass[2 * k] if k < knots - 2 else 0.0
            for i in range(count):
                weight[i] += fall * w[_FALL + i] + rise * w[_RISE + i]
        product = 1.0
        for i in range(count):
            if not _SMALLEST < weight[i] < 1 / _SMALLEST:
                return -np.inf, 0.0
            product *= weight[i]
            if not _SMALLEST < product < 1 / _SMALLEST:
                value, product = value + math.log(product), 1.0
        value += math.log(product)

        if len(effects):
            for i in range(count):
                z = _draw(rng, work, mass, i, weight[i])
                effects[begin + i] = centre[i] + z / scale[i]
            continue

        for i in range(count):
            weight[i] = 1 / weight[i]
        for k in range(knots):
            w = work[k * _NEXT :]
            fall = rise = d_knot = 0.0
            for i in range(count):
                fall += weight[i] * w[_FALL + i]
                rise += weight[i] * w[_RISE + i]
                slope = weight[i] * w[_SLOPE + i]
                d_scale -= slope * w[_Z + i]
                w[_SLOPE + i] = slope * scale[i]
                d_knot += slope * scale[i]
            slopes = w[_SLOPE : _SLOPE + count]
            add_scaled(-1.0, slopes, d_centre)
            d_grid[k, 0] += d_knot
            if 0 < k < knots - 1:
                d_mass[2 * k - 1] += fall
            if k < knots - 2:
                d_mass[2 * k] += rise
            for j in range(1, columns):
                d_grid[k, j] += dot(slopes, x[j, begin:])
    return value, d_scale
