"""The posterior of a latent quantile model with the effects integrated out, and its gradient.

A row is y = z'γ + V + N(0, ν²), so a group matters only through its mean and a pooled sum of squares.
The parameters are γ, the coefficients of V's location, the noise, the spread, the start of the support,
and those of `effect_distribution`. The data are in standard units: ν² + var(V) is near 1.
"""

import math
from typing import NamedTuple

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.families.latent.sampling import effect_distribution
from bqreg.families.latent.sampling.effect_distribution import EffectDistribution, Inputs
from bqreg.families.latent.sampling.groups import integrate
from bqreg.families.latent.sampling.link import integrate_link
from bqreg.families.latent.sampling.probit import integrate_panel
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import add_scaled, add_transposed, dot, multiply
from bqreg.numerics.densities import StudentRows, log_prior, student

GAUSSIAN, THRESHOLD, PROBIT = range(3)
SCALARS = 3  # the parameters of the noise, the spread and the start of the support
_SCALE_DEGREES = 4.0
_START_DEGREES = 3.0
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
    prior
        On γ and then the coefficients of V's location.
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
    prior: StudentRows
    size: float
    knee: float


class Outputs(NamedTuple):
    """The arrays that `log_posterior` fills."""

    gradient: Floats  # of the log posterior
    mass: Floats  # of the distribution's components
    grid: Floats  # the coefficients of the distribution's knots
    effects: Floats  # if this is not empty it receives a draw of each V, and the gradient is meaningless


class Evaluation(NamedTuple):
    """The numbers that `log_posterior` returns."""

    value: float  # the log posterior
    noise: float  # ν
    spread: float  # sd(V)


@kernel
def _softplus(t: float) -> tuple[float, float]:
    """log(1 + eᵗ) and its derivative."""
    return max(t, 0.0) + math.log1p(math.exp(-abs(t))), 1 / (1 + math.exp(-t))


@kernel
def log_posterior(
    rng: np.random.Generator, panel: Panel, distribution: EffectDistribution, theta: Floats, outputs: Outputs
) -> Evaluation:
    """Evaluate the posterior at `theta`. A name that begins with d_ is the derivative in that quantity."""
    gradient, mass, grid, effects = outputs
    p, groups = panel.between.shape
    columns, shifts = panel.location.shape
    noise_at = p + shifts
    spread_at, start_at, shape_at = noise_at + 1, noise_at + 2, noise_at + SCALARS
    gradient[:] = 0.0

    # The noise is traded against the spread as far as only their total is known: with one row a group, fully.
    soft, d_soft = _softplus(theta[spread_at])
    ratio = _LEAST_SPREAD / math.sqrt(panel.size) + panel.knee * soft
    trade = groups / (groups + panel.degrees)
    noise = 1.0
    if panel.kind == GAUSSIAN:
        noise = math.exp(theta[noise_at] - 0.5 * trade * math.log1p(panel.size * ratio**2))
    spread = 1.0 if panel.kind == THRESHOLD else noise * ratio

    inputs = Inputs(r=panel.means.copy(), mass=mass, grid=grid)
    derivatives = Inputs(r=np.empty(groups), mass=np.empty_like(mass), grid=np.empty_like(grid))
    shape = theta[shape_at:]
    if not effect_distribution.masses(distribution, shape, mass):
        return Evaluation(value=-np.inf, noise=noise, spread=spread)
    effect_distribution.evaluate(distribution, shape, spread, inputs, derivatives, gradient[:0])
    shift, d_start = np.empty(columns), np.zeros(columns)
    multiply(panel.location, theta[p:], shift)
    start, d_soft_start = _softplus(theta[start_at])
    if panel.free_start:
        shift[0] += START_SCALE * start + effect_distribution.gauge(
            distribution.patterns, shift[1:], d_start[1:]
        )

    add_transposed(-1.0, panel.between, theta, inputs.r)
    for k in range(len(grid)):
        add_scaled(1.0, shift, grid[k])
    x, d_noise = panel.covariates, 0.0
    if panel.kind == PROBIT:
        value = integrate_panel(rng, x, panel.starts, panel.below, inputs, derivatives, effects)
    elif panel.kind == THRESHOLD:
        value = integrate_link(rng, x, panel.below, inputs, derivatives, effects)
    else:
        precision = np.zeros(groups)
        add_scaled(1 / noise, panel.root_counts, precision)
        value, d_noise = integrate(rng, x, precision, inputs, derivatives, effects)
    if len(effects) or value == -np.inf:
        return Evaluation(value=value, noise=noise, spread=spread)

    squares = panel.squares
    for j in range(p):
        fitted = dot(panel.within[j], theta)
        squares += theta[j] * (fitted - 2 * panel.cross[j])
        gradient[j] = (panel.cross[j] - fitted) / noise**2 - dot(derivatives.r, panel.between[j])
    value -= 0.5 * squares / noise**2

    d_shift = np.zeros(columns)
    for k in range(len(grid)):
        add_scaled(1.0, derivatives.grid[k], d_shift)
    add_scaled(d_shift[0], d_start, d_shift)
    add_transposed(1.0, panel.location, d_shift, gradient[p:])
    unshifted = Inputs(r=inputs.r, mass=mass, grid=np.empty_like(grid))
    d_spread = effect_distribution.evaluate(
        distribution, shape, spread, unshifted, derivatives, gradient[shape_at:]
    )
    value += log_prior(panel.prior, theta, gradient)

    # A scalar that this model does not use keeps a standard normal distribution, like the parameters of the
    # shape.
    for j in range(noise_at, len(theta)):
        used = (
            (j == noise_at and panel.kind == GAUSSIAN)
            or (j == spread_at and panel.kind != THRESHOLD)
            or (j == start_at and panel.free_start)
        )
        if not used:
            value -= 0.5 * theta[j] ** 2
            gradient[j] -= theta[j]
    if panel.free_start:
        term, slope = student(theta[start_at], _START_DEGREES)
        value += term
        gradient[start_at] = slope + d_shift[0] * START_SCALE * d_soft_start
    if panel.kind != THRESHOLD:
        term, slope = student(spread, _SCALE_DEGREES)
        value += term + math.log(d_soft)
        d_spread += slope * spread
        if panel.kind == PROBIT:
            value -= (spread / _MOST_SPREAD) ** 4
            d_spread -= 4 * (spread / _MOST_SPREAD) ** 4
        d_ratio = d_spread / ratio
        if panel.kind == GAUSSIAN:
            # The prior of ν is ν times a half t, which keeps it off zero; the Jacobian is another ν².
            term, slope = student(noise, _SCALE_DEGREES + 1)
            power = 3 - groups - panel.degrees
            value += term + power * math.log(noise)
            gradient[noise_at] = d_noise + d_spread + slope * noise + power + squares / noise**2
            d_ratio -= gradient[noise_at] * trade * panel.size * ratio / (1 + panel.size * ratio**2)
        gradient[spread_at] = d_ratio * panel.knee * d_soft + 1 - d_soft
    return Evaluation(value=value, noise=noise, spread=spread)
