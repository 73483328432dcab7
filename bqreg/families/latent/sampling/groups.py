"""Each group's likelihood with its latent effect V integrated out, and draws of V given the rest.

A group is seen through its mean residual r, which is V + N(0, s²). `effect_distribution` describes the pieces
and components of V's distribution.

Groups are taken a block at a time. One flat workspace holds six vectors over the block for each knot, at
offsets that the compiler knows, which is what lets it vectorise the loops over groups. With a record of six
arrays, which the compiler must assume may overlap, a whole fit takes a quarter longer.
"""

import math

import numpy as np

from bqreg.design import Floats
from bqreg.families.latent.sampling.effect_distribution import Inputs
from bqreg.families.latent.sampling.normal import decay, density, inlined, mills, truncated
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import add_scaled, dot

_BLOCK = 128
# Where each of a knot's vectors begins in its part of the workspace.
_Z = 0  # the knot's distance from r, in units of s
_HEIGHT = _BLOCK  # φ there
_AREA = 2 * _BLOCK  # the tail area beyond it, with the distance's sign
_FALL = 3 * _BLOCK  # the likelihood under the falling component of the piece that starts at the knot
_RISE = 4 * _BLOCK  # and under the rising one
_SLOPE = 5 * _BLOCK  # the derivative of the group's likelihood in the knot
_NEXT = 6 * _BLOCK  # the next knot's part
# A likelihood below this is an artefact of the cap in `decay`.
_SMALLEST = 1e-120
# A piece narrower than this many s loses its likelihood to rounding.
_NARROWEST = 1e-5


@kernel
def _pieces(workspace: Floats, mass: Floats, count: int) -> None:
    """The density of r / s under each component: closed forms in φ and Φ."""
    pieces = len(mass) // 2 + 1
    for k in range(1, pieces):
        knot = workspace[k * _NEXT :]
        for i in range(count):
            z = knot[_Z + i]
            height = density(z)
            knot[_HEIGHT + i] = height
            knot[_AREA + i] = math.copysign(height * mills(abs(z)), z)

    for k in range(1, pieces - 1):
        knot = workspace[k * _NEXT :]
        fall, rise = mass[2 * k - 1], mass[2 * k]
        for i in range(count):
            low, high = knot[_HEIGHT + i], knot[_NEXT + _HEIGHT + i]
            inverse = 1 / (knot[_NEXT + _Z + i] - knot[_Z + i])
            inside = knot[_AREA + i] - knot[_NEXT + _AREA + i]
            inside = inside + 1 if knot[_AREA + i] * knot[_NEXT + _AREA + i] < 0 else inside
            rising = 2 * inverse * (low - high - knot[_Z + i] * inside) * inverse
            falling = 2 * inverse * inside - rising
            share = fall * falling + rise * rising
            knot[_FALL + i], knot[_RISE + i] = falling, rising
            knot[_SLOPE + i] += (share - 2 * fall * low - (rise - fall) * falling) * inverse
            knot[_NEXT + _SLOPE + i] = (2 * rise * high - (rise - fall) * rising - share) * inverse

    knot, weight = workspace[(pieces - 1) * _NEXT :], mass[-1]
    for i in range(count):
        share, d_start, d_length = _tail(knot[_Z + i], knot[_NEXT + _Z + i] - knot[_Z + i], knot[_HEIGHT + i])
        knot[_FALL + i] = share
        knot[_SLOPE + i] += weight * (d_start - d_length)
        knot[_NEXT + _SLOPE + i] = weight * d_length
    knot, weight = workspace, mass[0]
    for i in range(count if weight > 0 else 0):
        start = -knot[_NEXT + _Z + i]
        share, d_start, d_length = _tail(start, -knot[_Z + i] - start, knot[_NEXT + _HEIGHT + i])
        knot[_RISE + i] = share
        knot[_NEXT + _SLOPE + i] -= weight * (d_start - d_length)
        knot[_SLOPE + i] = -weight * d_length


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
def _draw(rng: np.random.Generator, workspace: Floats, mass: Floats, i: int, total: float) -> float:
    """Draw (V - r) / s for group i of the block."""
    target, c = total * rng.random(), 0
    for component in range(len(mass)):
        share = (
            mass[component]
            * workspace[(component + 1) // 2 * _NEXT + (_FALL if component % 2 else _RISE) + i]
        )
        if share > 0:
            c, target = component, target - share
            if target < 0:
                break
    k = (c + 1) // 2
    low, high = workspace[k * _NEXT + _Z + i], workspace[(k + 1) * _NEXT + _Z + i]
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
    rng: np.random.Generator,
    x: Floats,
    precision: Floats,
    inputs: Inputs,
    derivatives: Inputs,
    effects: Floats,
) -> tuple[float, float]:
    """Return Σ log(s × density of r), and its derivative in log s. The others go to `derivatives`.

    The covariates `x` are (1 + q, G), and `precision` holds each 1 / s. If `effects` is not empty, it
    receives a draw of V instead. The value is -inf where it cannot be computed to working precision.
    """
    (r, mass, grid), (d_r, d_mass, d_grid) = inputs, derivatives
    knots, columns = grid.shape
    workspace, weight = np.zeros((knots + 1) * _NEXT), np.empty(_BLOCK)
    d_mass[:], d_grid[:, :] = 0.0, 0.0
    value = d_scale = 0.0
    for begin in range(0, len(r), _BLOCK):
        count = min(_BLOCK, len(r) - begin)
        centre, scale, d_centre = r[begin:], precision[begin:], d_r[begin:]
        for k in range(knots):
            knot, constant = workspace[k * _NEXT :], grid[k, 0]
            for i in range(count):
                knot[_Z + i] = (constant - centre[i]) * scale[i]
            for j in range(1, columns):
                column, coefficient = x[j, begin:], grid[k, j]
                for i in range(count):
                    knot[_Z + i] += coefficient * column[i] * scale[i]
        narrow = 0
        for k in range(0 if mass[0] > 0 else 1, knots - 1):
            knot = workspace[k * _NEXT :]
            for i in range(count):
                narrow += knot[_NEXT + _Z + i] - knot[_Z + i] < _NARROWEST
        if narrow:
            return -np.inf, 0.0
        for i in range(count):
            workspace[_NEXT + _SLOPE + i] = weight[i] = d_centre[i] = 0.0
        _pieces(workspace, mass, count)

        for k in range(knots - 1):
            knot = workspace[k * _NEXT :]
            fall, rise = mass[2 * k - 1] if k else 0.0, mass[2 * k] if k < knots - 2 else 0.0
            for i in range(count):
                weight[i] += fall * knot[_FALL + i] + rise * knot[_RISE + i]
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
                z = _draw(rng, workspace, mass, i, weight[i])
                effects[begin + i] = centre[i] + z / scale[i]
            continue

        for i in range(count):
            weight[i] = 1 / weight[i]
        for k in range(knots):
            knot = workspace[k * _NEXT :]
            fall = rise = d_knot = 0.0
            for i in range(count):
                fall += weight[i] * knot[_FALL + i]
                rise += weight[i] * knot[_RISE + i]
                slope = weight[i] * knot[_SLOPE + i]
                d_scale -= slope * knot[_Z + i]
                knot[_SLOPE + i] = slope * scale[i]
                d_knot += slope * scale[i]
            slopes = knot[_SLOPE : _SLOPE + count]
            add_scaled(-1.0, slopes, d_centre)
            d_grid[k, 0] += d_knot
            if 0 < k < knots - 1:
                d_mass[2 * k - 1] += fall
            if k < knots - 2:
                d_mass[2 * k] += rise
            for j in range(1, columns):
                d_grid[k, j] += dot(slopes, x[j, begin:])
    return value, d_scale
