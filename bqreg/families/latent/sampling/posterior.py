"""The posterior of a latent quantile model with the effects integrated out, and its gradient.

A row is y = z'γ + V + N(0, ν²), so a group matters only through its mean and a pooled sum of squares.
The parameters are γ, the coefficients of V's location, the noise, the spread, the start of the support,
and those of `law`. The data are in standard units: ν² + var(V) is near 1.
"""

import math
from typing import NamedTuple

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.families.latent.sampling import law as latent_law
from bqreg.families.latent.sampling.groups import integrate
from bqreg.families.latent.sampling.law import Law
from bqreg.families.latent.sampling.link import integrate_link
from bqreg.families.latent.sampling.probit import integrate_panel
from bqreg.numerics.compiler import kernel

GAUSSIAN, THRESHOLD, PROBIT = range(3)
SCALARS = 3
_SCALE_DEGREES = 4.0
START_SCALE = 0.02
# The least spread, in standard errors of a group's mean. No data can tell it from zero.
_LEAST_SPREAD = 0.01
# In a binary panel, the prior of the spread falls steeply beyond this, where the noise hardly matters.
_MOST_SPREAD = 6.0


class Panel(NamedTuple):
    """The data and the prior.

    Attributes
    ----------
    kind
        GAUSSIAN; THRESHOLD, where ν = 0, sd(V) = 1 and `below` says whether V ≤ y - z'γ; or PROBIT, where
        ν = 1, and `between`, `means` and `below` are by row, each group beginning at its entry of `starts`.
    between, means, root_counts
        Group means of the columns (p, G) and of y, and the square roots of the group sizes.
    within, cross, squares, degrees
        Z'Z, Z'y and y'y about the group means, and their degrees of freedom.
    covariates, location
        `[1, x]`, (1 + q, G), and the (1 + q, l) directions in which V's location is free.
    free_start
        Whether the support's lowest start over the covariates is estimated, as a positive number.
    prior_rows, prior_centre, prior_degrees
        Each `prior_rows @ (γ, location) - prior_centre` has a Student t law; infinite degrees give a normal.
    size, knee
        A typical group size, and the spread (in units of ν) below which it is sampled as a logarithm.
    """

    kind: int
    between: Floats
    means: Floats
    root_counts: Floats
    below: Floats
    starts: Ints
    within: Floats
    cross: Floats
    squares: float
    degrees: float
    covariates: Floats
    location: Floats
    free_start: bool
    prior_rows: Floats
    prior_centre: Floats
    prior_degrees: Floats
    size: float
    knee: float


@kernel
def _softplus(t: float) -> tuple[float, float]:
    """log(1 + eᵗ) and its derivative."""
    return max(t, 0.0) + math.log1p(math.exp(-abs(t))), 1 / (1 + math.exp(-t))


@kernel
def _student(value: float, degrees: float) -> tuple[float, float]:
    """The log density of a standard t, up to a constant, and its derivative."""
    if degrees == np.inf:
        return -0.5 * value * value, -value
    return -0.5 * (degrees + 1) * math.log1p(value**2 / degrees), -(degrees + 1) * value / (
        degrees + value**2
    )


@kernel
def log_posterior(
    rng: np.random.Generator,
    panel: Panel,
    law: Law,
    theta: Floats,
    gradient: Floats,
    mass: Floats,
    grid: Floats,
    effects: Floats,
) -> tuple[float, float, float]:
    """Return the log posterior, ν and sd(V) at `theta`; fill `gradient` and the law's `mass` and `grid`.

    If `effects` is not empty it receives a draw of each V, and the gradient is meaningless.
    """
    p, groups = panel.between.shape
    columns, shifts = panel.location.shape
    at = p + shifts
    value = 0.0
    gradient[:] = 0.0

    # The noise is traded against the spread as far as only their total is known: with one row a group, fully.
    soft, d_soft = _softplus(theta[at + 1])
    ratio = _LEAST_SPREAD / math.sqrt(panel.size) + panel.knee * soft
    trade = groups / (groups + panel.degrees)
    noise = 1.0
    if panel.kind == GAUSSIAN:
        noise = math.exp(theta[at] - 0.5 * trade * math.log1p(panel.size * ratio**2))
    spread = 1.0 if panel.kind == THRESHOLD else noise * ratio

    d_mass, d_grid = np.empty_like(mass), np.empty_like(grid)
    shape = theta[at + SCALARS :]
    if not latent_law.masses(law, shape, mass):
        return -np.inf, noise, spread
    latent_law.evaluate(law, shape, spread, mass, grid, d_mass, d_grid, gradient[:0])
    shift, d_start = np.zeros(columns), np.zeros(columns)
    for j in range(columns):
        for a in range(shifts):
            shift[j] += panel.location[j, a] * theta[p + a]
    start, d_soft_start = _softplus(theta[at + 2])
    if panel.free_start:
        shift[0] += START_SCALE * start + latent_law.gauge(law.patterns, shift[1:], d_start[1:])

    r, precision, d_r = panel.means.copy(), np.empty(len(panel.root_counts)), np.empty(groups)
    for j in range(p):
        column, coefficient = panel.between[j], theta[j]
        for i in range(groups):
            r[i] -= coefficient * column[i]
    for i in range(len(precision)):
        precision[i] = panel.root_counts[i] / noise
    for k in range(len(grid)):
        for j in range(columns):
            grid[k, j] += shift[j]
    x, d_noise = panel.covariates, 0.0
    if panel.kind == PROBIT:
        value = integrate_panel(
            rng, x, r, panel.starts, panel.below, mass, grid, d_r, d_mass, d_grid, effects
        )
    elif panel.kind == THRESHOLD:
        value = integrate_link(rng, x, r, panel.below, mass, grid, d_r, d_mass, d_grid, effects)
    else:
        value, d_noise = integrate(rng, x, r, precision, mass, grid, d_r, d_mass, d_grid, effects)
    if len(effects) or value == -np.inf:
        return value, noise, spread

    squares = panel.squares
    for j in range(p):
        column, d_between, fitted = panel.between[j], 0.0, 0.0
        for i in range(groups):
            d_between -= d_r[i] * column[i]
        for a in range(p):
            fitted += panel.within[j, a] * theta[a]
        squares += theta[j] * (fitted - 2 * panel.cross[j])
        gradient[j] = d_between + (panel.cross[j] - fitted) / noise**2
    value -= 0.5 * squares / noise**2

    d_shift = np.zeros(columns)
    for j in range(columns):
        for k in range(len(grid)):
            d_shift[j] += d_grid[k, j]
        for a in range(shifts):
            gradient[p + a] += panel.location[j, a] * (d_shift[j] + d_start[j] * d_shift[0])
    d_spread = latent_law.evaluate(
        law, shape, spread, mass, grid.copy(), d_mass, d_grid, gradient[at + SCALARS :]
    )

    for row in range(len(panel.prior_centre)):
        deviation = -panel.prior_centre[row]
        for j in range(at):
            deviation += panel.prior_rows[row, j] * theta[j]
        term, slope = _student(deviation, panel.prior_degrees[row])
        value += term
        for j in range(at):
            gradient[j] += slope * panel.prior_rows[row, j]

    # A scalar that this model does not use keeps a standard normal law, like the parameters of the shape.
    for j in range(at, len(theta)):
        used = (panel.kind == GAUSSIAN, panel.kind != THRESHOLD, panel.free_start, False)[min(j - at, 3)]
        if not used:
            value -= 0.5 * theta[j] ** 2
            gradient[j] -= theta[j]
    if panel.free_start:
        term, slope = _student(theta[at + 2], 3.0)
        value += term
        gradient[at + 2] = slope + d_shift[0] * START_SCALE * d_soft_start
    if panel.kind != THRESHOLD:
        term, slope = _student(spread, _SCALE_DEGREES)
        value += term + math.log(d_soft)
        d_spread += slope * spread
        if panel.kind == PROBIT:
            value -= (spread / _MOST_SPREAD) ** 4
            d_spread -= 4 * (spread / _MOST_SPREAD) ** 4
        d_ratio = d_spread / ratio
        if panel.kind == GAUSSIAN:
            # The prior of ν is ν times a half t, which keeps it off zero; the Jacobian is another ν².
            term, slope = _student(noise, _SCALE_DEGREES + 1)
            power = 3 - groups - panel.degrees
            value += term + power * math.log(noise)
            gradient[at] = d_noise + d_spread + slope * noise + power + squares / noise**2
            d_ratio -= gradient[at] * trade * panel.size * ratio / (1 + panel.size * ratio**2)
        gradient[at + 1] = d_ratio * panel.knee * d_soft + 1 - d_soft
    return value, noise, spread
