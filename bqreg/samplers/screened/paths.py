"""Hamiltonian Monte Carlo for a linear problem with σ integrated out, for a batch of chains at once.

The posterior is nearly standard normal in u, as `numerics.hamiltonian` needs. The force comes from the rows
nearest the fit alone, but the Metropolis step uses the exact loss, so the chain is exact. The chains of a
batch move in step, so that each stretch of the table of rows passes through the cache once for all of them.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bqreg.design import Floats, Ints, Singles
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import add_scaled, add_transposed, copy, dot, multiply
from bqreg.numerics.densities import StudentRows, log_prior, normal_tail
from bqreg.numerics.hamiltonian import ROUNDING, Path, StepSizes, acceptance, integrate, plan_path, tune_step
from bqreg.numerics.lanes import BLOCK, WIDTH, load, repeat, store, total
from bqreg.samplers.screened.loss import ScreenedLoss, crossed_rows_loss

# Where a path costs little beside the rest of the fit, shorter steps buy better draws almost for free.
_ACCEPTANCE, _CHEAP_ACCEPTANCE = 0.85, 0.96
_CHEAP_PATH = 50_000  # a path that reads this many values of the table aims halfway between the two
_CACHED_VALUES = 2**12  # half of a small first-level cache
_UNIFORMS = 3  # the uniform random numbers that an iteration takes: two to plan its path, one to accept it


class Target(NamedTuple):
    """The posterior, in the coordinates u."""

    loss: ScreenedLoss
    scale: Floats  # (K,) σ, or 0 where it is integrated out
    shape: Floats  # (K,) of σ's inverse gamma
    rate: float  # of σ's prior
    precision: Floats  # (M, M) of the normal prior rows
    prior_gradient: Floats  # (M,) of their log density at u = 0
    force_radius: float  # rows at a greater distance are left out of the force


class Chains(NamedTuple):
    """The state of a batch of chains, which lie along the first axis of each array."""

    u: Floats  # (chains, M)
    losses: Floats  # (chains, K)
    energy: Floats  # (chains,) minus the log posterior
    escaped: NDArray[np.bool_]  # (chains,) whether it has moved beyond the table, which voids its draws
    step_sizes: StepSizes

    @classmethod
    def at(cls, u: Floats, n_levels: int, log_step: float) -> "Chains":
        """Chains at a copy of `u`. Their first iteration finds their losses and energies."""
        return cls(
            u=u.copy(),
            losses=np.empty((len(u), n_levels)),
            energy=np.empty(len(u)),
            escaped=np.zeros(len(u), bool),
            step_sizes=StepSizes.starting_at(log_step, len(u)),
        )


class Stage(NamedTuple):
    """What a batch of chains is to do during warm-up, or during sampling."""

    kept: Floats  # (chains, draws, M) receives u
    kept_losses: Floats  # (chains, draws, K)
    thin: int  # iterations for each draw
    adapt: bool  # whether the step sizes are tuned


class _Paths(NamedTuple):
    """Each field of a `Path`, for every chain."""

    step: Floats
    kicks: Ints
    cosine: Floats
    sine: Floats


class Workspace(NamedTuple):
    """Each chain's path, the point that it has reached, and what is known of the posterior there."""

    paths: _Paths
    initial_energy: Floats  # (chains,) potential and kinetic, at the start of the path
    u: Floats  # (chains, M)
    momentum: Floats  # (chains, M)
    force: Floats  # (chains, M)
    losses: Floats  # (chains, K)
    energy: Floats  # (chains,) minus the log posterior
    is_within: NDArray[np.bool_]  # (chains,) whether the table holds every row that the fit can have crossed
    # The rest describe the level that is being evaluated.
    v: Singles  # (chains, d) the projection of u
    radius: Floats  # (chains,) the distance up to which rows are visited
    rise: Floats  # (chains,) of the loss, from the centre
    slope: Floats  # (chains, d) of the loss in v
    partial_slopes: Singles  # (chains, d, WIDTH) partial sums of the crossed rows' part of that

    @classmethod
    def empty(cls, chains: int, loss: ScreenedLoss) -> "Workspace":
        """For this many chains."""
        n_levels, d, size = loss.projection.shape
        return cls(
            paths=_Paths(
                step=np.zeros(chains),
                kicks=np.zeros(chains, np.int64),
                cosine=np.ones(chains),
                sine=np.zeros(chains),
            ),
            initial_energy=np.empty(chains),
            u=np.empty((chains, size)),
            momentum=np.empty((chains, size)),
            force=np.empty((chains, size)),
            losses=np.empty((chains, n_levels)),
            energy=np.empty(chains),
            is_within=np.empty(chains, bool),
            v=np.empty((chains, d), np.float32),
            radius=np.empty(chains),
            rise=np.empty(chains),
            slope=np.empty((chains, d)),
            partial_slopes=np.empty((chains, d, WIDTH), np.float32),
        )


def draw_noise(generators: list[np.random.Generator], iterations: int, size: int) -> Floats:
    """The standard normal numbers (chains, iterations, ·) that `iterate` takes, for `size` parameters."""
    noise = np.empty((len(generators), iterations, _UNIFORMS + size))
    for rng, chain_noise in zip(generators, noise, strict=True):
        rng.standard_normal(out=chain_noise)
    return noise


@kernel
def _evaluate(
    target: Target, student_rows: StudentRows | None, workspace: Workspace, leg: int, is_last: bool
) -> None:
    """Find the approximate force after this `leg` of each path, or after the last leg the exact energy."""
    loss, paths, u, force, energy = (
        target.loss,
        workspace.paths,
        workspace.u,
        workspace.force,
        workspace.energy,
    )
    v, slope, partial_slopes, losses = (
        workspace.v,
        workspace.slope,
        workspace.partial_slopes,
        workspace.losses,
    )
    radius, rises = workspace.radius, workspace.rise
    stretch, rounding_per_step = 1 + _CACHED_VALUES // (BLOCK * v.shape[1]), 0.0 if is_last else ROUNDING
    for c in range(len(u)):
        copy(target.prior_gradient, force[c])
        add_transposed(-1.0, target.precision, u[c], force[c])
        energy[c] = -(dot(u[c], force[c]) + dot(u[c], target.prior_gradient)) / 2
        workspace.is_within[c] = True
        if student_rows is not None:
            energy[c] -= log_prior(student_rows, u[c], force[c])
    for k in range(losses.shape[1]):
        # The linear part of the loss, and how far out the fit can have crossed a row.
        for c in range(len(u)):
            multiply(loss.projection[k], u[c], slope[c])
            copy(slope[c], v[c])
            rises[c], norm = dot(loss.slope[k], slope[c]), math.sqrt(dot(slope[c], slope[c]))
            for j in range(v.shape[1]):
                store(partial_slopes, (c, j, 0), repeat(0.0))
            if norm > loss.radius[k]:
                workspace.is_within[c] = False
            if is_last:
                radius[c] = norm
            elif leg < paths.kicks[c]:
                radius[c] = min(norm + ROUNDING * paths.step[c] / 2, target.force_radius)
            else:
                radius[c] = -1.0  # this chain's path has ended, so it needs no force
        # What the crossed rows add.
        for first in range(loss.first[k], loss.first[k + 1], stretch):
            stop = min(first + stretch, loss.first[k + 1])
            for c in range(len(u)):
                rounding = rounding_per_step * paths.step[c]
                rises[c] += crossed_rows_loss(
                    loss.table, first, stop, v[c], radius[c], rounding, partial_slopes[c]
                )
        # The level's energy is loss / σ, or with σ integrated out, shape × log(loss + rate).
        for c in range(len(u)):
            rise, is_fixed = max(rises[c], -loss.at_centre[k]), target.scale[k] > 0
            losses[c, k] = loss.at_centre[k] + rise
            if not is_last:
                for j in range(v.shape[1]):
                    slope[c, j] = loss.slope[k, j] + total(load(partial_slopes, (c, j, 0)))
                weight = 1 / target.scale[k] if is_fixed else target.shape[k] / (losses[c, k] + target.rate)
                add_transposed(-weight, loss.projection[k], slope[c], force[c])
            elif is_fixed:
                energy[c] += rise / target.scale[k]
            else:
                energy[c] += target.shape[k] * math.log1p(rise / (loss.at_centre[k] + target.rate))
    # The integrator's rotation already follows the standard normal's force, -u.
    for c in range(len(u)):
        add_scaled(1.0, u[c], force[c])


@kernel
def _uniform(normal: float) -> float:
    """A uniform draw, from a standard normal one."""
    return 2 * normal_tail(abs(normal))[1]


@kernel
def iterate(
    target: Target,
    student_rows: StudentRows | None,
    chains: Chains,
    workspace: Workspace,
    stage: Stage,
    noise: Floats,
    start: int,
) -> None:
    """Run the iterations for which `draw_noise` made the `noise`, numbered from `start`.

    `student_rows` are the prior rows that are not normal. A chain's draws do not depend on its batch.
    """
    paths, u, momentum = workspace.paths, workspace.u, workspace.momentum
    # An extra iteration before the very first goes nowhere, and so finds the chains' energies.
    for t in range(0 if start else -1, noise.shape[1]):
        most_kicks = 0
        for c in range(len(u)):
            if chains.escaped[c]:
                return
            path = Path(step=0.0, kicks=0, cosine=1.0, sine=0.0)
            if t >= 0:
                longest_step = math.exp(chains.step_sizes.log_step[c])
                path = plan_path(longest_step, _uniform(noise[c, t, 0]), _uniform(noise[c, t, 1]))
            paths.step[c], paths.kicks[c], paths.cosine[c], paths.sine[c] = (
                path.step,
                path.kicks,
                path.cosine,
                path.sine,
            )
            most_kicks = max(most_kicks, path.kicks)
            copy(chains.u[c], u[c])
            copy(noise[c, t, _UNIFORMS:], momentum[c])
            workspace.initial_energy[c] = chains.energy[c] + dot(momentum[c], momentum[c]) / 2
        for leg in range(most_kicks + 1):
            for c in range(len(u)):
                if leg <= paths.kicks[c]:
                    path = Path(
                        step=paths.step[c], kicks=paths.kicks[c], cosine=paths.cosine[c], sine=paths.sine[c]
                    )
                    integrate(path, leg, workspace.force[c], u[c], momentum[c])
            _evaluate(target, student_rows, workspace, leg, leg == most_kicks)
        for c in range(len(u)):
            chance = acceptance(workspace.initial_energy[c], workspace.energy[c], momentum[c])
            # Rows missing from the table could only raise the energy, so a rejection is right even beyond it.
            if t < 0 or _uniform(noise[c, t, 2]) < chance:
                chains.energy[c], chains.escaped[c] = workspace.energy[c], not workspace.is_within[c]
                copy(u[c], chains.u[c])
                copy(workspace.losses[c], chains.losses[c])
            if t >= 0:
                if stage.adapt:
                    cost = target.loss.table.direction.size * (1 + paths.kicks[c]) / _CHEAP_PATH
                    aim = _ACCEPTANCE + (_CHEAP_ACCEPTANCE - _ACCEPTANCE) / (1 + cost)
                    tune_step(chains.step_sizes, c, chance - aim, start + t)
                copy(chains.u[c], stage.kept[c, (start + t) // stage.thin])
                copy(chains.losses[c], stage.kept_losses[c, (start + t) // stage.thin])
