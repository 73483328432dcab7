"""The likelihood of binary rows that each have a latent effect of their own: P(V ≤ r) is the link."""

import math

import numpy as np

from bqreg.design import Floats
from bqreg.families.latent.sampling.effect_distribution import Inputs
from bqreg.numerics.compiler import kernel


@kernel
def _invert(mass: Floats, probability: float, from_below: bool) -> tuple[int, float]:
    """The piece, and the distance along it in widths, that leave this probability below, or above."""
    last = len(mass) - 1
    for k in range(last // 2 + 2):
        inner, outer = (2 * k - 1, 2 * k) if from_below else (last + 1 - 2 * k, last - 2 * k)
        near, far = mass[inner] if k else 0.0, mass[outer] if 0 <= outer <= last else 0.0
        if k == 0 and probability < far:
            along = 1 + math.log(probability / far)
        elif 2 * k > last:
            along = -math.log1p(-min(probability / near, 1 - 1e-16)) if near > 0 else 0.0
        elif probability < near + far:
            along = probability / (near + math.sqrt(max(near**2 + (far - near) * probability, 0.0)))
        else:
            probability -= near + far
            continue
        return (k, along) if from_below else (last // 2 + 1 - k, 1 - along)
    return 0, np.nan


@kernel
def integrate_link(
    rng: np.random.Generator, x: Floats, event: Floats, inputs: Inputs, derivatives: Inputs, effects: Floats
) -> float:
    """As `groups.integrate`, for rows whose `event` is 1 where V ≤ r and 0 elsewhere."""
    (r, mass, grid), (d_r, d_mass, d_grid) = inputs, derivatives
    pieces, columns = len(grid) - 1, grid.shape[1]
    # The masses of each piece's falling and rising components.
    falling, rising, d_falling, d_rising = (
        np.zeros(pieces),
        np.zeros(pieces),
        np.zeros(pieces),
        np.zeros(pieces),
    )
    for k in range(1, pieces):
        rising[k - 1], falling[k] = mass[2 * k - 2], mass[2 * k - 1]
    # By event, the probability of the pieces that lie wholly above piece k (event 0) or below it (event 1).
    whole, d_whole = np.zeros((2, pieces)), np.zeros((2, pieces))
    for k in range(1, pieces):
        whole[1, k] = whole[1, k - 1] + falling[k - 1] + rising[k - 1]
        whole[0, -1 - k] = whole[0, -k] + falling[-k] + rising[-k]
    d_grid[:, :] = 0.0
    value, product = 0.0, 1.0
    for i in range(len(r)):
        # Find the piece k that holds r by bisection.
        k, span = 0, pieces
        while span > 1:
            half = span // 2
            knot = grid[k + half, 0]
            for j in range(1, columns):
                knot += grid[k + half, j] * x[j, i]
            k += half * (knot <= r[i])
            span -= half
        left, right = grid[k, 0], grid[k + 1, 0]
        for j in range(1, columns):
            left, right = left + grid[k, j] * x[j, i], right + grid[k + 1, j] * x[j, i]
        inverse = 1 / (right - left)
        u, side, sign = (r[i] - left) * inverse, int(event[i]), 2 * event[i] - 1
        if k == 0:
            beyond = math.exp(u - 1)
            fall, rise, height = 0.0, beyond if side else 1 - beyond, rising[k] * beyond
        elif k == pieces - 1:
            beyond = math.exp(-u)
            fall, rise, height = 1 - beyond if side else beyond, 0.0, falling[k] * beyond
        else:
            fall, rise = 1 - event[i] + sign * u * (2 - u), 1 - event[i] + sign * u * u
            height = 2 * (falling[k] * (1 - u) + rising[k] * u)
        probability = whole[side, k] + falling[k] * fall + rising[k] * rise
        if not probability > 1e-150:
            return -np.inf
        product *= probability
        if product < 1e-150:
            value, product = value + math.log(product), 1.0

        if len(effects):
            k, u = _invert(mass, probability * (1 - rng.random()), side == 1)
            effects[i] = 0.0
            for j in range(columns):
                effects[i] += ((1 - u) * grid[k, j] + u * grid[k + 1, j]) * x[j, i]
            continue
        weight = 1 / probability
        d_whole[side, k] += weight
        d_falling[k] += weight * fall
        d_rising[k] += weight * rise
        d_r[i] = slope = sign * height * inverse * weight
        for j in range(columns):
            d_grid[k, j] -= slope * (1 - u) * x[j, i]
            d_grid[k + 1, j] -= slope * u * x[j, i]

    for k in range(1, pieces):
        d_whole[0, k] += d_whole[0, k - 1]
        d_whole[1, -1 - k] += d_whole[1, -k]
    for c in range(len(mass)):
        k = (c + 1) // 2
        d_mass[c] = d_falling[k] if c % 2 else d_rising[k]
        d_mass[c] += (d_whole[0, k - 1] if k else 0.0) + (d_whole[1, k + 1] if k < pieces - 1 else 0.0)
    return value + math.log(product)
