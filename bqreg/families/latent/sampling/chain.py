"""One chain of Hamiltonian Monte Carlo on the posterior of `posterior`."""

import math
from typing import NamedTuple

import numpy as np

from bqreg.design import Floats
from bqreg.families.latent.sampling.law import Law
from bqreg.families.latent.sampling.posterior import Panel, log_posterior
from bqreg.numerics.compiler import kernel

_ACCEPTANCE = 0.8
_MOST_STEPS = 100


class Trace(NamedTuple):
    """A chain's draws. `effects` may have fewer rows than the rest, which are then evenly spaced."""

    theta: Floats
    gradient: Floats
    noise: Floats
    spread: Floats
    mass: Floats
    grid: Floats
    effects: Floats


@kernel
def advance(
    rng: np.random.Generator,
    panel: Panel,
    law: Law,
    theta: Floats,
    factor: Floats,
    log_step: Floats,
    adapt: bool,
    trace: Trace,
    thin: int,
    start: int,
    stop: int,
) -> None:
    """Run iterations `start` to `stop` from `theta`, in place, and keep every `thin`-th in `trace`.

    `factor @ factor.T` approximates the posterior covariance. Paths last about a quarter turn of that normal
    law. The step is jittered too, so that a chain can leave a stiff corner. With `adapt`, the one number in
    `log_step` is moved towards the target acceptance rate.
    """
    size = len(theta)
    gradient, moved, moved_gradient = np.empty(size), np.empty(size), np.empty(size)
    momentum, velocity = np.empty(size), np.empty(size)
    mass, grid = np.empty_like(trace.mass[0]), np.empty_like(trace.grid[0])
    effects = np.empty(len(panel.root_counts))
    none = effects[:0]
    value = log_posterior(rng, panel, law, theta, gradient, mass, grid, none)[0]
    for iteration in range(start, stop):
        step = math.exp(log_step[0]) * (
            0.7 + 0.6 * rng.random() if rng.random() < 0.9 else rng.random() + 0.01
        )
        steps = min(1 + int((1.0 + 1.4 * rng.random()) / max(step, 0.7 * math.exp(log_step[0]))), _MOST_STEPS)
        energy = -value
        for j in range(size):
            momentum[j] = rng.standard_normal()
            energy += 0.5 * momentum[j] ** 2
            moved[j], moved_gradient[j] = theta[j], gradient[j]

        moved_value = value
        for leap in range(steps + 1):
            kick = step if 0 < leap < steps else 0.5 * step
            for j in range(size):
                push = kick * moved_gradient[j]
                for a in range(size):
                    momentum[a] += push * factor[j, a]
            if leap == steps:
                break
            for j in range(size):
                speed = 0.0
                for a in range(size):
                    speed += factor[j, a] * momentum[a]
                velocity[j] = speed
            for j in range(size):
                moved[j] += step * velocity[j]
            moved_value = log_posterior(rng, panel, law, moved, moved_gradient, mass, grid, none)[0]
            if not moved_value > -energy - 1000:
                break
        gain = energy + moved_value
        for j in range(size):
            gain -= 0.5 * momentum[j] ** 2
        acceptance = math.exp(min(gain, 0.0)) if abs(gain) < math.inf else 0.0
        if rng.random() < acceptance:
            value = moved_value
            for j in range(size):
                theta[j], gradient[j] = moved[j], moved_gradient[j]
        if adapt:
            log_step[0] += (acceptance - _ACCEPTANCE) * 3 / (iteration + 6)

        draw, keep = iteration // thin, (iteration + 1) % thin == 0
        slot = draw * len(trace.effects) // len(trace.theta)
        keep_effects = keep and (draw + 1) * len(trace.effects) // len(trace.theta) > slot
        if keep and not adapt:
            _, noise, spread = log_posterior(rng, panel, law, theta, moved_gradient, mass, grid, effects)
            trace.noise[draw], trace.spread[draw] = noise, spread
            for c in range(len(mass)):
                trace.mass[draw, c] = mass[c]
            for k in range(len(grid)):
                for j in range(grid.shape[1]):
                    trace.grid[draw, k, j] = grid[k, j]
        for i in range(len(effects) if keep_effects else 0):
            trace.effects[slot, i] = effects[i]
        for j in range(size):
            trace.theta[draw, j], trace.gradient[draw, j] = theta[j], gradient[j]
