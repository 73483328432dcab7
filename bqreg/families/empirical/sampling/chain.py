"""One Markov chain on the empirical-likelihood posterior, by delayed acceptance.

A cycle takes several reversible Metropolis steps on the pooled approximation, then accepts or rejects
the point it has reached by the ratio of the exact likelihood to the approximate one. That leaves the
exact posterior invariant however poor the approximation (Liu's surrogate transition method).
"""

import math
from typing import NamedTuple

import numpy as np

from bqreg.design import Floats
from bqreg.families.empirical.sampling.dual import Dual
from bqreg.families.empirical.sampling.moves import Moves, pick, propose
from bqreg.families.empirical.sampling.target import Pooling, Scratch, Screen, log_likelihood
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import copy
from bqreg.numerics.densities import StudentRows, log_prior


class State(NamedTuple):
    """A chain's position, and its tallies.

    The rows of `points` are the position, the cycle's point, a proposal and a spare. `multipliers` holds
    the warm starts of the first three, and `values` the position's exact and approximate log R. By move,
    `tries` counts proposals and `jumps` sums squared displacements; `corrections` is (tried, accepted).
    """

    points: Floats
    multipliers: Floats
    values: Floats
    tries: Floats
    jumps: Floats
    corrections: Floats


@kernel
def advance(
    rng: np.random.Generator,
    state: State,
    rows: Screen,
    rough: Pooling,
    exact: Pooling,
    prior: StudentRows,
    moves: Moves,
    scratch: Scratch,
    dual: Dual,
    steps: int,
    cycles: int,
    power: float,
    correct: bool,
    record: Floats,
) -> None:
    """Fill each row of `record` with u, log R and the log prior, after `cycles` cycles of `steps` steps.

    The target is the posterior raised to `power`; without `correct` it is the approximation. With no `cycles`
    the chain only works out its `values`, which spares compiling the likelihood a second time.
    """
    position, point, proposal, spare = state.points[0], state.points[1], state.points[2], state.points[3]
    settled, current, trial = state.multipliers[0], state.multipliers[1], state.multipliers[2]
    for which in range(0 if cycles else 2):
        trial[:] = 0.0
        pool = rough if which else exact
        state.values[which] = log_likelihood(position, rows, pool, scratch, dual, trial, -math.inf)
    for cycle in range(cycles * len(record)):
        copy(position, point)
        copy(settled, current)
        value, density, travelled = state.values[1], log_prior(prior, point, None), False
        for _ in range(steps):
            move = pick(rng, moves.shares)
            state.tries[move] += 1
            asymmetry = propose(rng, moves, move, point, proposal, spare)
            proposed_density = log_prior(prior, proposal, None)
            # Drawing the threshold first lets the solver give up on a point that cannot reach it.
            floor = value + density - proposed_density - (rng.standard_exponential() + asymmetry) / power
            if not floor < 0.0:
                continue
            copy(current, trial)
            proposed = log_likelihood(proposal, rows, rough, scratch, dual, trial, floor)
            if proposed > floor:
                for j in range(len(point)):
                    state.jumps[move, j] += (proposal[j] - point[j]) ** 2
                copy(proposal, point)
                copy(trial, current)
                value, density, travelled = proposed, proposed_density, True
        exact_value = value
        if travelled and correct:
            floor = state.values[0] + value - state.values[1] - rng.standard_exponential() / power
            copy(current, trial)
            exact_value = log_likelihood(point, rows, exact, scratch, dual, trial, floor)
            travelled = exact_value > floor
            state.corrections[0] += 1
            state.corrections[1] += travelled
        if travelled:
            copy(point, position)
            copy(current, settled)
            state.values[0], state.values[1] = exact_value, value
        if (cycle + 1) % cycles == 0:
            line = record[cycle // cycles]
            copy(position, line)
            line[-2], line[-1] = state.values[0], log_prior(prior, position, None)
