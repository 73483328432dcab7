"""One Markov chain on the empirical-likelihood posterior, by delayed acceptance.

A cycle takes several reversible Metropolis steps on the pooled approximation, then accepts or rejects
the point it has reached by the ratio of the exact likelihood to the approximate one. That leaves the
exact posterior invariant however poor the approximation (Liu's surrogate transition method).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.families.empirical.sampling.dual import Dual
from bqreg.families.empirical.sampling.moves import Moves, pick, propose
from bqreg.families.empirical.sampling.target import CellWorkspace, Pooling, Screen, log_likelihood
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import copy
from bqreg.numerics.densities import StudentRows, log_prior


class Target(NamedTuple):
    """The posterior and its approximation, in the coordinates u."""

    rows: Screen
    exact: Pooling  # which pools no rows
    approximate: Pooling
    prior: StudentRows


class Settings(NamedTuple):
    """How a chain gets from one kept draw to the next."""

    cycles: int  # with none, the chain only evaluates its position
    steps: int  # on the approximation, in each cycle
    power: float  # to which the posterior is raised
    correct: bool  # whether cycles end in the exact step; if not, the chain samples the approximation


class State(NamedTuple):
    """A chain's position, and what is known there."""

    u: Floats  # (m,)
    multiplier: Floats  # (Kp,) the Lagrange multiplier, from which the next solve starts
    exact: Floats  # (1,) log R
    approximate: Floats  # (1,) its approximation

    @classmethod
    def empty(cls, m: int, moments: int) -> "State":
        """At the origin, and not yet evaluated."""
        return cls(u=np.zeros(m), multiplier=np.zeros(moments), exact=np.zeros(1), approximate=np.zeros(1))


class Tallies(NamedTuple):
    """How well a chain's proposals have done."""

    tries: Floats  # (moves,) proposals of each move
    jumps: Floats  # (moves, m) the sum of their accepted squared displacements
    corrections: Ints  # (1,) exact steps
    accepted_corrections: Ints  # (1,)

    @classmethod
    def empty(cls, moves: int, m: int) -> "Tallies":
        """Before any proposal."""
        return cls(
            tries=np.zeros(moves),
            jumps=np.zeros((moves, m)),
            corrections=np.zeros(1, np.int64),
            accepted_corrections=np.zeros(1, np.int64),
        )


class Workspace(NamedTuple):
    """The arrays that a cycle overwrites."""

    point: Floats  # (m,) that the cycle has reached
    multiplier: Floats  # (Kp,) there
    proposal: Floats  # (m,)
    proposed_multiplier: Floats  # (Kp,)
    for_proposals: Floats  # (m,) the workspace of `propose`
    cells: CellWorkspace
    dual: Dual

    @classmethod
    def empty(cls, n: int, p: int, K: int, m: int) -> "Workspace":
        """For n rows, p columns, K levels and m parameters."""
        return cls(
            point=np.zeros(m),
            multiplier=np.zeros(K * p),
            proposal=np.zeros(m),
            proposed_multiplier=np.zeros(K * p),
            for_proposals=np.zeros(m),
            cells=CellWorkspace.empty(n, p, K),
            dual=Dual.empty(n, p, K),
        )


class Chain(NamedTuple):
    """All that belongs to one chain, but for its random numbers."""

    state: State
    tallies: Tallies
    workspace: Workspace


class Trace(NamedTuple):
    """Points that chains have visited. All three arrays have the same leading axes."""

    u: Floats  # (..., m)
    log_ratio: Floats
    log_prior: Floats

    @classmethod
    def empty(cls, shape: tuple[int, ...], m: int) -> "Trace":
        """With leading axes of this `shape`."""
        return cls(u=np.empty((*shape, m)), log_ratio=np.empty(shape), log_prior=np.empty(shape))

    @property
    def log_posterior(self) -> Floats:
        """At each point, up to a constant."""
        return self.log_ratio + self.log_prior

    def select(self, index: Any) -> "Trace":
        """The points at this `index` of the leading axes."""
        return Trace._make(array[index] for array in self)

    def flat(self) -> "Trace":
        """The same points along one axis."""
        return Trace(
            u=self.u.reshape(-1, self.u.shape[-1]),
            log_ratio=self.log_ratio.ravel(),
            log_prior=self.log_prior.ravel(),
        )


@kernel
def advance(
    target: Target, moves: Moves, settings: Settings, chain: Chain, trace: Trace, rng: np.random.Generator
) -> None:
    """Fill the `trace` with the chain's next draws.

    With no cycles the chain only works out log R and its approximation at its position, which spares
    compiling the likelihood a second time.
    """
    state, tallies, workspace = chain
    rows, prior, cycles, power = target.rows, target.prior, settings.cycles, settings.power
    point, proposal, cells, dual = workspace.point, workspace.proposal, workspace.cells, workspace.dual
    multiplier, trial = workspace.multiplier, workspace.proposed_multiplier
    if not cycles:
        trial[:] = 0.0
        state.exact[0] = log_likelihood(state.u, rows, target.exact, cells, dual, trial, -math.inf)
        trial[:] = 0.0
        state.approximate[0] = log_likelihood(
            state.u, rows, target.approximate, cells, dual, trial, -math.inf
        )
    for cycle in range(cycles * len(trace.u)):
        # Metropolis steps on the approximation.
        copy(state.u, point)
        copy(state.multiplier, multiplier)
        value, density, has_moved = state.approximate[0], log_prior(prior, point, None), False
        for _ in range(settings.steps):
            move = pick(rng, moves.shares)
            tallies.tries[move] += 1
            log_hastings = propose(rng, moves, move, point, proposal, workspace.for_proposals)
            proposed_density = log_prior(prior, proposal, None)
            # Drawing the threshold first lets the solver give up on a point that cannot reach it.
            floor = value + density - proposed_density - (rng.standard_exponential() + log_hastings) / power
            if not floor < 0.0:
                continue
            copy(multiplier, trial)
            proposed = log_likelihood(proposal, rows, target.approximate, cells, dual, trial, floor)
            if proposed > floor:
                for j in range(len(point)):
                    tallies.jumps[move, j] += (proposal[j] - point[j]) ** 2
                copy(proposal, point)
                copy(trial, multiplier)
                value, density, has_moved = proposed, proposed_density, True

        # The exact step accepts or rejects all of them together.
        exact_value = value
        if has_moved and settings.correct:
            floor = state.exact[0] + value - state.approximate[0] - rng.standard_exponential() / power
            copy(multiplier, trial)
            exact_value = log_likelihood(point, rows, target.exact, cells, dual, trial, floor)
            has_moved = exact_value > floor
            tallies.corrections[0] += 1
            tallies.accepted_corrections[0] += has_moved
        if has_moved:
            copy(point, state.u)
            copy(multiplier, state.multiplier)
            state.exact[0], state.approximate[0] = exact_value, value
        if (cycle + 1) % cycles == 0:
            draw = cycle // cycles
            copy(state.u, trace.u[draw])
            trace.log_ratio[draw], trace.log_prior[draw] = state.exact[0], log_prior(prior, state.u, None)
