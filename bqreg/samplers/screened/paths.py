"""Hamiltonian paths on the collapsed posterior of a linear problem, for a team of chains at once.

The posterior is nearly standard normal in u, so a path rotates, and is kicked by the rest of the force. That
comes from the nearest hinges alone. The Metropolis step uses the exact loss, so the chain is exact. A team
takes each stretch of the table through the cache once for all its chains, as a matrix product does.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bqreg.design import Floats, Singles
from bqreg.numerics.adaptation import ROUNDING, acceptance, half_turn, kick, plan_path, rotate, tune_step
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import add_scaled, add_transposed, copy, dot, multiply
from bqreg.numerics.densities import StudentRows, log_prior, normal_tail
from bqreg.numerics.lanes import BLOCK, WIDTH, load, repeat, store, total
from bqreg.samplers.screened.hinges import Hinges, hinge_sum

UNIFORMS = 3  # that an iteration takes, beside a normal for each parameter
# Where a path costs little beside the rest of the fit, shorter steps buy better draws almost for free.
_ACCEPTANCE, _FREE_ACCEPTANCE = 0.85, 0.96
_CHEAP_PATH = 50_000  # values of the table that it reads, at which the aim lies halfway between the two
_CACHED_VALUES = 2**12  # half of a small first-level cache
# The columns of `_Trial.scalars`.
_COLUMNS = 10
_ENERGY, _STEP, _COSINE, _SINE, _KICKS, _ROUNDING, _REACH, _RISE, _START, _IS_WITHIN = range(_COLUMNS)


class Target(NamedTuple):
    """All but the loss, in the coordinates u."""

    scale: Floats  # (K,) σ, or 0 where it is integrated out
    shape: Floats  # (K,) of σ's inverse gamma
    rate: float
    precision: Floats  # (M, M) of the normal prior rows
    pull: Floats  # (M,) the gradient of their log density at u = 0
    reach: float  # of the hinges that make up the force


class Team(NamedTuple):
    """Chains, along the first axis of each array."""

    u: Floats
    losses: Floats  # (·, K)
    energy: Floats
    log_steps: Floats  # (·, 2) the present one and its running mean
    escaped: NDArray[np.bool_]  # whether it has moved beyond the table, which voids its draws
    kept: Floats  # (·, draws, M)
    kept_losses: Floats  # (·, draws, K)


class _Trial(NamedTuple):
    """Where each chain's path has got to, and room to work there."""

    u: Floats
    force: Floats
    losses: Floats
    scalars: Floats
    v: Singles
    slope: Floats
    pulls: Singles  # (·, d, WIDTH) the hinges' part of the slope


@kernel
def _evaluate(hinges: Hinges, target: Target, heavy: StudentRows | None, trial: _Trial, leap: int) -> None:
    """The rough force of the chains that have a kick number `leap`, or for -1 all exact energies."""
    u, force, losses, scalars, v, slope, pulls = trial
    table, stretch = hinges.table, 1 + _CACHED_VALUES // (BLOCK * v.shape[1])
    for c in range(len(u)):
        copy(target.pull, force[c])
        add_transposed(-1.0, target.precision, u[c], force[c])
        scalars[c, _ENERGY], scalars[c, _IS_WITHIN] = -(dot(u[c], force[c]) + dot(u[c], target.pull)) / 2, 1.0
        if heavy is not None:
            scalars[c, _ENERGY] -= log_prior(heavy, u[c], force[c])
    for k in range(losses.shape[1]):
        for c in range(len(u)):
            own = scalars[c]
            multiply(hinges.projection[k], u[c], slope[c])
            copy(slope[c], v[c])
            own[_RISE], norm = dot(hinges.slope[k], slope[c]), math.sqrt(dot(slope[c], slope[c]))
            for j in range(v.shape[1]):
                store(pulls, (c, j, 0), repeat(0.0))
            if norm > hinges.radius[k]:
                own[_IS_WITHIN] = 0.0
            own[_ROUNDING] = 0.0 if leap < 0 else ROUNDING * own[_STEP]
            rough = min(norm + own[_ROUNDING] / 2, target.reach) if leap < own[_KICKS] else -1.0
            own[_REACH] = norm if leap < 0 else rough
        for first in range(hinges.first[k], hinges.first[k + 1], stretch):
            stop = min(first + stretch, hinges.first[k + 1])
            for c in range(len(u)):
                reach, rounding = scalars[c, _REACH], scalars[c, _ROUNDING]
                scalars[c, _RISE] += hinge_sum(table, first, stop, v[c], reach, rounding, pulls[c])
        for c in range(len(u)):
            rise, is_fixed = max(scalars[c, _RISE], -hinges.loss[k]), target.scale[k] > 0
            losses[c, k] = hinges.loss[k] + rise
            if leap >= 0:
                for j in range(v.shape[1]):
                    slope[c, j] = hinges.slope[k, j] + total(load(pulls, (c, j, 0)))
                weight = 1 / target.scale[k] if is_fixed else target.shape[k] / (losses[c, k] + target.rate)
                add_transposed(-weight, hinges.projection[k], slope[c], force[c])
            elif is_fixed:
                scalars[c, _ENERGY] += rise / target.scale[k]
            else:
                scalars[c, _ENERGY] += target.shape[k] * math.log1p(rise / (hinges.loss[k] + target.rate))


@kernel
def _uniform(normal: float) -> float:
    """A uniform draw, from a standard normal one."""
    return 2 * normal_tail(abs(normal))[1]


@kernel
def iterate(
    hinges: Hinges,
    target: Target,
    heavy: StudentRows | None,
    team: Team,
    noise: Floats,
    adapt: bool,
    thin: int,
    start: int,
) -> None:
    """Run an iteration for each row of `noise`, numbered from `start`.

    The noise is standard normal, (chains, iterations, UNIFORMS + M). `heavy` holds the prior rows that are
    not normal. A chain's draws do not depend on its team.
    """
    (chains, size), (n_levels, d, _) = team.u.shape, hinges.projection.shape
    u, force, momentum = np.empty((chains, size)), np.empty((chains, size)), np.empty((chains, size))
    losses, scalars, slope = np.empty((chains, n_levels)), np.empty((chains, _COLUMNS)), np.empty((chains, d))
    v, pulls = np.empty((chains, d), np.float32), np.empty((chains, d, WIDTH), np.float32)
    trial = _Trial(u, force, losses, scalars, v, slope, pulls)
    # An iteration before the first goes nowhere, and so finds the chains' energies.
    for t in range(0 if start else -1, noise.shape[1]):
        most = 0
        for c in range(chains):
            if team.escaped[c]:
                return
            copy(team.u[c], u[c])
            step, kicks = 0.0, 0
            if t >= 0:
                longest = math.exp(team.log_steps[c, 0])
                step, kicks = plan_path(longest, _uniform(noise[c, t, 0]), _uniform(noise[c, t, 1]))
            copy(noise[c, t, UNIFORMS:], momentum[c])
            scalars[c, _START] = team.energy[c] + dot(momentum[c], momentum[c]) / 2
            scalars[c, _STEP], scalars[c, _KICKS], most = step, kicks, max(most, kicks)
            scalars[c, _COSINE], scalars[c, _SINE] = half_turn(step)
        for leap in range(most + 1):
            for c in range(chains):
                if leap <= scalars[c, _KICKS]:
                    half = scalars[c, _COSINE], scalars[c, _SINE]
                    rotate(half, leap, int(scalars[c, _KICKS]), u[c], momentum[c])
            _evaluate(hinges, target, heavy, trial, leap if leap < most else -1)
            for c in range(chains):
                if leap < scalars[c, _KICKS]:
                    add_scaled(1.0, u[c], force[c])
                    kick((scalars[c, _COSINE], scalars[c, _SINE]), force[c], momentum[c])
        for c in range(chains):
            chance = acceptance(scalars[c, _START], scalars[c, _ENERGY], momentum[c])
            # Missing hinges can only lower the energy, so a rejection beyond the table is still exact.
            if t < 0 or _uniform(noise[c, t, 2]) < chance:
                team.energy[c], team.escaped[c] = scalars[c, _ENERGY], not scalars[c, _IS_WITHIN]
                copy(u[c], team.u[c])
                copy(losses[c], team.losses[c])
            if t >= 0:
                if adapt:
                    cost = hinges.table.direction.size * (1 + scalars[c, _KICKS]) / _CHEAP_PATH
                    aim = _ACCEPTANCE + (_FREE_ACCEPTANCE - _ACCEPTANCE) / (1 + cost)
                    tune_step(team.log_steps[c], chance - aim, start + t)
                copy(team.u[c], team.kept[c, (start + t) // thin])
                copy(team.losses[c], team.kept_losses[c, (start + t) // thin])
