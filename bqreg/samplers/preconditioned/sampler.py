"""Exact draws for smooths and group effects, which seldom need a latent weight for each row.

An iteration moves the variances, follows a Hamiltonian path for the dense coefficients, and slices along each
group's lines. The variational Gaussian shapes every proposal, and the exact loss decides every move.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from bqreg.numerics.adaptation import plan_path, tune_step
from bqreg.numerics.chains import WARM_UP, Run
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import copy
from bqreg.numerics.lanes import BLOCK, WIDTH, padded, whole
from bqreg.numerics.strips import room_to_factor
from bqreg.samplers.choose import Unsuited
from bqreg.samplers.layout import Components
from bqreg.samplers.preconditioned.augmented import augmented_of
from bqreg.samplers.preconditioned.carrying import Carrying, carrying_of, prior_layout
from bqreg.samplers.preconditioned.extras import Extras, draw_extras, extras_of
from bqreg.samplers.preconditioned.lines import Lines, lines_of, slice_lines
from bqreg.samplers.preconditioned.loss import Loss
from bqreg.samplers.preconditioned.nesting import Nesting
from bqreg.samplers.preconditioned.paths import (
    VECTORS,
    Span,
    directions_of,
    follow_path,
    span_of,
    whitener_of,
)
from bqreg.samplers.preconditioned.rows import Rows
from bqreg.samplers.preconditioned.state import Chain
from bqreg.samplers.preconditioned.surrogate import Surrogate
from bqreg.samplers.preconditioned.variances import move_variances, room_to_move
from bqreg.samplers.problem import Draws, Problem
from bqreg.samplers.sweeps import State, run_sweeps
from bqreg.samplers.variational.ascent import ROUGH_TOLERANCE, Approximation, Ascent

_WARMUP = 100
_MAX_THIN = 16
_ACCEPTANCE = 0.75
_LEAST_CARRIED = 1 / 3  # below this share accepted, latent weights move a variance further than they cost
_FIRST_STEP = 0.5
_SHORT_STEP, _MOST_ROUNDS = 0.9, 4  # shorter steps bring further rounds of the variances' moves
_LEAST_STEP = 0.01  # below this, a path costs more than many Gibbs sweeps


@kernel
def _sweeps(
    rows: Rows,
    span: Span,
    components: Components,
    carrying: Carrying,
    lines: Lines,
    extras: Extras | None,
    chain: Chain,
    rng: np.random.Generator,
    adapt: bool,
    thin: int,
    kept: State,
    start: int,
    stop: int,
) -> None:
    """Run iterations `start:stop` of one chain."""
    for iteration in range(start, stop):
        longest = math.exp(chain.tuning[0])
        # Where the surrogate is poor, paths are dear and the variances are what mixes slowly.
        for _ in range(1 + int(_SHORT_STEP / (longest + _SHORT_STEP / _MOST_ROUNDS))):
            move_variances(rows, components, carrying, extras, chain, iteration, rng)
        step, steps = plan_path(longest, rng.random(), rng.random())
        chance = follow_path(rows, span, chain, step, steps, rng)
        if adapt:
            tune_step(chain.tuning, chance - _ACCEPTANCE, iteration)
        slice_lines(lines, chain, rng)
        if extras is not None:
            draw_extras(extras, span, carrying.slope, chain, kept.scale[iteration // thin], rng)
        if (iteration + 1) % thin == 0:
            copy(chain.theta[: kept.theta.shape[1]], kept.theta[iteration // thin])
            copy(chain.hyper, kept.hyper[iteration // thin])


class PreconditionedSampler:
    """Chains around a solved `ascent`, warmed up on construction."""

    def __init__(self, ascent: Ascent, run: Run) -> None:
        self._run, self._surrogate = run, Surrogate.of(ascent)
        surrogate, problem = self._surrogate, self._surrogate.problem
        directions = directions_of(surrogate)
        whitener = whitener_of(surrogate, directions)
        loss = Loss(surrogate, ascent.bound.structure.rows.entries, directions @ whitener)
        prior, components = prior_layout(surrogate)
        span = span_of(surrogate, loss, directions, whitener)
        nesting, axes = Nesting(surrogate), ascent.hyper_axes
        lines = lines_of(surrogate, loss, prior, nesting)
        carrying = carrying_of(surrogate, loss, prior, nesting, axes)
        self._tables = (loss.rows, span, components, carrying, lines)
        self._extras = extras_of(surrogate, loss, augmented_of(problem, loss, axes, ()))
        room = max(loss.rows.room, WIDTH * loss.rates.shape[1], room_to_move(components))
        room += whole(problem.n_free) + len(problem.prior.df)
        self._generators, self._chains = run.generators(), []
        for rng in self._generators:
            theta = (ascent.mean + ascent.deviation(rng)) @ surrogate.rotation
            excess = np.r_[loss.excess(problem.residuals(theta)), 0]  # the last pads the lines
            chain = Chain(
                padded(theta),
                ascent.dispersed_hyper(rng),
                padded(np.tile(excess, (2, 1)), np.float32, width=BLOCK),
                np.zeros(1, np.int64),
                np.ones(1),
                np.ones(components.size @ components.size + len(problem.prior.df)),
                prior._replace(value=prior.value.copy()),
                np.log([_FIRST_STEP] * 2),
                np.zeros((len(problem.components), 2), np.int64),
                padded(np.zeros((2, max(loss.raw_map.shape[0], len(whitener))))),
                room_to_factor(len(span.directions.extents)),
                padded(np.zeros((VECTORS, len(span.offset)))),
                padded(np.zeros(room)),
            )
            self._chains.append(chain)
        if warmup := _WARMUP if run.warmup is None else run.warmup:
            self._warm_up(warmup)
            if stuck := self._stuck():
                self._extras = extras_of(surrogate, loss, augmented_of(problem, loss, axes, stuck))
                self._warm_up(warmup)

    def fill(self, draws: Draws, first: int, thin: int) -> None:
        """Continue each chain, keeping every `thin`-th state in `draws` from position `first` on."""
        self._advance(draws, first, thin, adapt=False)
        problem, rotation = self._surrogate.problem, self._surrogate.rotation
        if problem.scale is not None:
            draws.scale[:, first:] = problem.scale
        turned = np.flatnonzero(rotation.diagonal() != 1)
        draws.theta[:, first:, turned] = (
            draws.theta[:, first:, turned] @ rotation[turned][:, turned].toarray().T
        )

    def _warm_up(self, iterations: int) -> None:
        self._advance(Draws.empty(self._surrogate.problem, self._run.chains, 1), 0, iterations, adapt=True)
        log_step = np.median([chain.tuning[1] for chain in self._chains])
        if log_step < math.log(_LEAST_STEP):
            raise Unsuited
        for chain in self._chains:
            chain.tuning[0] = log_step

    def _stuck(self) -> list[int]:
        """The components of group effects whose carrying moves were mostly refused."""
        refused, accepted = np.sum([chain.carried for chain in self._chains], axis=0).T
        stuck = np.flatnonzero(accepted < _LEAST_CARRIED * (refused + accepted))
        problem = self._surrogate.problem
        return [c for c in stuck.tolist() if problem.components[c] in problem.grouped]

    def _advance(self, draws: Draws, first: int, thin: int, adapt: bool) -> None:
        calls = [
            functools.partial(_sweeps, *self._tables, self._extras, chain, rng, adapt)
            for chain, rng in zip(self._chains, self._generators, strict=True)
        ]
        run_sweeps(self._run, calls, draws, first, thin, WARM_UP if adapt else "sampling")


@dataclass
class Preconditioned:
    """The sampler as a candidate, which starts from the fits that `approximation` already holds."""

    approximation: Approximation
    name: str = "preconditioned"

    def __call__(self, problem: Problem, run: Run) -> PreconditionedSampler:
        try:
            return PreconditionedSampler(self.approximation.solve(problem, ROUGH_TOLERANCE), run)
        except np.linalg.LinAlgError as error:
            # Where effects fit the rows almost perfectly, rounding swamps what is left for the paths.
            raise Unsuited from error

    def supports(self, problem: Problem) -> bool:
        has_one_scale = problem.scale is not None or len(problem.tau) == 1
        return bool(problem.components) and has_one_scale and not problem.shrunk and problem.signs is None

    def max_thin(self, problem: Problem, run: Run) -> int:
        return _MAX_THIN
