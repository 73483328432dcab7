"""What Metropolis samplers share: a Gaussian that whitens the posterior, and the parts of a tuned step."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bqreg.design import Floats
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import add_scaled, dot
from bqreg.numerics.lanes import at_least

_MAX_HALVINGS = 40
# A quarter period of the standard normal, π/2, makes successive draws independent. A little more helps
# the mean at almost no cost to the tails.
_PATH = 1.9
_MAX_STEPS = 400
_LEAST_LOG_STEP, _GREATEST_LOG_STEP = -12.0, 3.5
# A kick that lands on one side of a corner of the loss or the other errs in energy. Rounding the corner over
# the distance that a row covers in one step, at this many times its typical speed, allows far longer steps.
ROUNDING = 1.6


@dataclass(frozen=True, eq=False)
class Gaussian:
    """θ = mean + factor @ u, where u is standard normal."""

    mean: Floats
    factor: Floats

    def at(self, u: Floats) -> Floats:
        """θ at the points u (..., M)."""
        return self.mean + u @ self.factor.T

    def whiten(self, theta: Floats) -> Floats:
        """u at the points θ, (M,) or (S, M)."""
        return np.ascontiguousarray(np.linalg.solve(self.factor, (theta - self.mean).T).T)

    def refitted(self, mean: Floats, covariance: Floats) -> "Gaussian":
        """The Gaussian under which this one's u has the given moments."""
        return Gaussian(self.at(mean), self.factor @ np.linalg.cholesky(covariance))


def shrunk_covariance(
    points: Floats, trust: float, target: Floats | float = 1.0, weights: Floats | None = None
) -> Floats:
    """The share `trust` of the covariance of `points` (S, M), and the rest of the diagonal `target`."""
    return trust * np.cov(points.T, ddof=0, aweights=weights) + (1 - trust) * target * np.eye(points.shape[1])


def backtrack(is_acceptable: Callable[[float], bool]) -> float:
    """The first acceptable length among 1, 1/2, 1/4, ... for a Newton step, or 0 if there is none."""
    return next(filter(is_acceptable, (0.5**halvings for halvings in range(_MAX_HALVINGS))), 0.0)


@kernel
def rounded_slope(excess: Any) -> Any:
    """The slope of hinges whose corners are rounded over a unit width, for lanes of their `excess`."""
    return 1.0 - at_least(1.0 - at_least(0.5 + excess, 0.0), 0.0)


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
def plan_path(longest: float, first: float, second: float) -> tuple[float, int]:
    """The angle of a step and the number of kicks, in a path of random length, from two uniform numbers.

    The path rotates as a standard normal would move it, with a kick halfway through each step for the rest of
    the force. Where even one step is shorter than the `longest` allowed, some paths take no kick at all.
    """
    path = _PATH * (0.6 + 0.8 * first)
    steps = int(path / longest) + 1
    if steps > _MAX_STEPS:
        return longest, _MAX_STEPS
    return path / steps, 0 if second * longest > 1.4 * _PATH else steps


@kernel
def half_turn(step: float) -> tuple[float, float]:
    """The cosine and the sine of half a step, which serve a whole path."""
    return math.cos(step / 2), math.sin(step / 2)


@kernel
def rotate(half: tuple[float, float], leap: int, kicks: int, position: Floats, momentum: Floats) -> None:
    """Follow a planned path up to kick number `leap`, or to its end if that is `kicks`."""
    cosine, sine = half
    if 0 < leap < kicks or not kicks:
        cosine, sine = 1 - 2 * sine * sine, 2 * sine * cosine
    for j in range(len(position)):
        x, v = position[j], momentum[j]
        position[j], momentum[j] = cosine * x + sine * v, cosine * v - sine * x


@kernel
def kick(half: tuple[float, float], force: Floats, momentum: Floats) -> None:
    """Apply the impulse that makes a step exact for a constant `force`."""
    add_scaled(2 * half[1], force, momentum)


@kernel
def tune_step(log_steps: Floats, surplus: float, iteration: int) -> None:
    """Adapt the log step size `log_steps[0]`, and keep its running mean in `log_steps[1]`."""
    tuned = log_steps[0] + step_correction(surplus, iteration, 0.6)
    log_steps[0] = min(max(tuned, _LEAST_LOG_STEP), _GREATEST_LOG_STEP)
    log_steps[1] += (log_steps[0] - log_steps[1]) * 3 / (iteration + 3)
