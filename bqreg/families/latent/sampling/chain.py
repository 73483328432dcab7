"""One chain of Hamiltonian Monte Carlo on the posterior of `posterior`.

It uses the leapfrog integrator, and not the rotations of `numerics.hamiltonian`. Those suit a posterior that
is nearly normal, and need one more evaluation for each path. On frontier and latent quantile models they gave
about 40% fewer effective draws in the same time.
"""

import math
from typing import NamedTuple

import numpy as np

from bqreg.design import Floats
from bqreg.families.latent.sampling.effect_distribution import EffectDistribution
from bqreg.families.latent.sampling.posterior import Outputs, Panel, log_posterior
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import add_scaled, add_transposed, copy, multiply
from bqreg.numerics.hamiltonian import acceptance, draw_momentum, step_correction

_ACCEPTANCE = 0.8
_MOST_STEPS = 100
_DIVERGENCE = 1000.0  # a path is abandoned once its energy has risen by this much


class Trace(NamedTuple):
    """A chain's draws. `effects` may have fewer rows than the rest, which are then evenly spaced."""

    theta: Floats
    gradient: Floats  # of the log posterior
    noise: Floats  # this field and those below are as in `LatentDraws`
    spread: Floats
    mass: Floats
    grid: Floats
    effects: Floats


class Settings(NamedTuple):
    """What all chains share during one stage of a run."""

    factor: Floats  # factor @ factor.T approximates the posterior covariance
    thin: int  # iterations for each draw
    adapt: bool  # whether the step size is tuned; only positions and gradients are then kept


class Chain(NamedTuple):
    """A chain's position, with the log posterior and its gradient there."""

    rng: np.random.Generator
    theta: Floats
    value: Floats  # (1,)
    gradient: Floats
    log_step: Floats  # (1,)


@kernel
def _plan_path(rng: np.random.Generator, typical: float) -> tuple[float, int]:
    """A step size and a number of steps that last about a quarter period of the standard normal.

    The step is jittered about the `typical` one, and now and then is far shorter, to leave a region of high
    curvature.
    """
    step = typical * (0.7 + 0.6 * rng.random() if rng.random() < 0.9 else rng.random() + 0.01)
    return step, min(1 + int((1.0 + 1.4 * rng.random()) / max(step, 0.7 * typical)), _MOST_STEPS)


@kernel
def advance(
    panel: Panel,
    distribution: EffectDistribution,
    settings: Settings,
    chain: Chain,
    trace: Trace,
    start: int,
    stop: int,
) -> None:
    """Run iterations `start:stop` of a chain, and keep its draws in the `trace`.

    With no iterations the chain only works out its value, its gradient and the first draw's distribution,
    which spares compiling the posterior a second time.
    """
    rng, theta, value, gradient, log_step = chain
    factor, thin, size, no_effects = settings.factor, settings.thin, len(theta), np.empty(0)
    if start == stop:
        outputs = Outputs(gradient=gradient, mass=trace.mass[0], grid=trace.grid[0], effects=no_effects)
        value[0] = log_posterior(rng, panel, distribution, theta, outputs).value
    moved, moved_gradient, momentum, velocity = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    mass, grid = np.empty_like(trace.mass[0]), np.empty_like(trace.grid[0])
    on_path = Outputs(gradient=moved_gradient, mass=mass, grid=grid, effects=no_effects)
    for iteration in range(start, stop):
        step, steps = _plan_path(rng, math.exp(log_step[0]))
        energy, moved_value = draw_momentum(rng, momentum) - value[0], value[0]
        copy(theta, moved)
        add_transposed(step / 2, factor, gradient, momentum)
        for leap in range(steps):
            multiply(factor, momentum, velocity)
            add_scaled(step, velocity, moved)
            moved_value = log_posterior(rng, panel, distribution, moved, on_path).value
            if not moved_value > -energy - _DIVERGENCE:
                break
            add_transposed(step if leap < steps - 1 else step / 2, factor, moved_gradient, momentum)
        chance = acceptance(energy, -moved_value, momentum)
        if rng.random() < chance:
            value[0] = moved_value
            copy(moved, theta)
            copy(moved_gradient, gradient)
        draw = iteration // thin
        copy(theta, trace.theta[draw])
        copy(gradient, trace.gradient[draw])
        if settings.adapt:
            log_step[0] += step_correction(chance - _ACCEPTANCE, iteration + 1, 1.0)
        elif (iteration + 1) % thin == 0:
            # Where several draws share a row of effects, the last one stays.
            effects = trace.effects[draw * len(trace.effects) // len(trace.theta)]
            outputs = Outputs(
                gradient=moved_gradient, mass=trace.mass[draw], grid=trace.grid[draw], effects=effects
            )
            found = log_posterior(rng, panel, distribution, theta, outputs)
            trace.noise[draw], trace.spread[draw] = found.noise, found.spread
