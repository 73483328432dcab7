"""The parts of Hamiltonian Monte Carlo that the samplers share: the integrator, its paths and their tuning.

Positions are in coordinates that make the posterior nearly standard normal. A standard normal moves position
and momentum by a rotation, which the integrator follows exactly. The rest of the force acts through a kick,
which is an instant change of the momentum, halfway through each step (the split Hamiltonian of Shahbaba, Lan,
Johnson and Neal). A sampler supplies only the force and the energy:

    for leg in range(path.kicks + 1):
        integrate(path, leg, force, position, momentum)
        ...  # find the force at `position`, or after the last leg its energy
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bqreg.design import Floats
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import add_scaled, dot
from bqreg.numerics.lanes import at_least

# A quarter period of the standard normal, π/2, makes successive draws independent. A little more helps
# the mean at almost no cost to the tails.
_TYPICAL_DURATION = 1.9
_MAX_STEPS = 400
_LEAST_LOG_STEP, _GREATEST_LOG_STEP = -12.0, 3.5
# The slope of the check loss jumps at zero, so a step that crosses zero makes an error in the energy. The
# force therefore comes from a loss whose corner is rounded, which allows far longer steps. It is rounded over
# the distance that a residual covers in one step at this many times its typical speed.
ROUNDING = 1.6


class Path(NamedTuple):
    """The plan of one trajectory. Its `kicks` cut it into `kicks` + 1 legs."""

    step: float  # the angle of the rotation from one kick to the next
    kicks: int
    cosine: float  # of half a step
    sine: float  # of half a step


class StepSizes(NamedTuple):
    """The step size of each of some chains, which warm-up tunes."""

    log_step: Floats  # (chains,)
    mean_log_step: Floats  # (chains,) its running mean, which is used after warm-up

    @classmethod
    def starting_at(cls, log_step: float, chains: int) -> "StepSizes":
        """The same step size for every chain."""
        return cls(log_step=np.full(chains, log_step), mean_log_step=np.full(chains, log_step))


@kernel
def plan_path(longest_step: float, first_uniform: float, second_uniform: float) -> Path:
    """A path of random duration, from two uniform random numbers.

    Where the `longest_step` exceeds a whole path, the posterior is so nearly normal that some paths take no
    kick at all.
    """
    duration = _TYPICAL_DURATION * (0.6 + 0.8 * first_uniform)
    kicks = int(duration / longest_step) + 1
    step = duration / kicks
    if kicks > _MAX_STEPS:
        step, kicks = longest_step, _MAX_STEPS
    elif second_uniform * longest_step > 1.4 * _TYPICAL_DURATION:
        kicks = 0
    return Path(step=step, kicks=kicks, cosine=math.cos(step / 2), sine=math.sin(step / 2))


@kernel
def integrate(path: Path, leg: int, force: Floats, position: Floats, momentum: Floats) -> None:
    """Follow one leg of a path: the kick from the `force` at `position`, and then a rotation.

    The first leg has no kick. The first and the last leg each turn by half a step, and the others by a whole.
    """
    cosine, sine = path.cosine, path.sine
    if leg > 0:
        # This impulse makes a step exact for a constant force.
        add_scaled(2 * sine, force, momentum)
    if 0 < leg < path.kicks or not path.kicks:
        cosine, sine = 1 - 2 * sine * sine, 2 * sine * cosine
    for j in range(len(position)):
        x, v = position[j], momentum[j]
        position[j], momentum[j] = cosine * x + sine * v, cosine * v - sine * x


@kernel
def rounded_slope(x: Any) -> Any:
    """The slope of max(0, x) with its corner rounded over a unit width, for a SIMD vector x."""
    return 1.0 - at_least(1.0 - at_least(0.5 + x, 0.0), 0.0)


@kernel
def draw_momentum(rng: np.random.Generator, momentum: Floats) -> float:
    """Fill `momentum` with standard normal draws, and return its kinetic energy."""
    for j in range(len(momentum)):
        momentum[j] = rng.standard_normal()
    return dot(momentum, momentum) / 2


@kernel
def acceptance(energy: float, potential: float, momentum: Floats) -> float:
    """The Metropolis probability of a path that starts with `energy`, and ends with the other two."""
    gain = energy - potential - dot(momentum, momentum) / 2
    return math.exp(min(gain, 0.0)) if abs(gain) < math.inf else 0.0


@kernel
def step_correction(surplus: float, iteration: int, decay: float) -> float:
    """The Robbins-Monro change in a log step size, given the `surplus` of acceptance over its target."""
    return 3 * surplus / (iteration + 5) ** decay


@kernel
def tune_step(sizes: StepSizes, chain: int, surplus: float, iteration: int) -> None:
    """Adapt one chain's step size to the `surplus` of acceptance over its target, and update its mean."""
    tuned = sizes.log_step[chain] + step_correction(surplus, iteration, 0.6)
    sizes.log_step[chain] = tuned = min(max(tuned, _LEAST_LOG_STEP), _GREATEST_LOG_STEP)
    sizes.mean_log_step[chain] += (tuned - sizes.mean_log_step[chain]) * 3 / (iteration + 3)
