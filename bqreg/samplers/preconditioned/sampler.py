"""Exact draws for smooths and group effects, which seldom need a latent weight for each row.

An iteration moves the variances, follows a Hamiltonian path for the dense coefficients, and slices along each
group's lines. The variational Gaussian shapes every proposal, and the exact loss decides every move.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bqreg.numerics.chains import WARM_UP, Run
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import copy
from bqreg.numerics.hamiltonian import StepSizes, plan_path, tune_step
from bqreg.numerics.lanes import BLOCK, WIDTH, padded, whole
from bqreg.samplers.choose import Unsuited
from bqreg.samplers.layout import Components
from bqreg.samplers.preconditioned.augmented import augmented_of
from bqreg.samplers.preconditioned.extras import Extras, draw_extras, extras_of
from bqreg.samplers.preconditioned.lines import Lines, lines_of, slice_lines
from bqreg.samplers.preconditioned.loss import Loss
from bqreg.samplers.preconditioned.nesting import Nesting
from bqreg.samplers.preconditioned.non_centred import NonCentred, non_centred_of, prior_layout
from bqreg.samplers.preconditioned.paths import (
    Span,
    directions_of,
    follow_path,
    span_of,
    whitener_of,
)
from bqreg.samplers.preconditioned.rows import CHUNK, Rows
from bqreg.samplers.preconditioned.state import Chain, PathWorkspace, State, Tuning, Workspace
from bqreg.samplers.preconditioned.surrogate import Surrogate
from bqreg.samplers.preconditioned.variances import move_variances, scratch_size
from bqreg.samplers.problem import Draws, Problem
from bqreg.samplers.sweeps import Stage, run_sweeps
from bqreg.samplers.variational.ascent import PILOT_TOLERANCE, Approximation, VariationalFit

_WARMUP = 100
_MAX_THIN = 16
_ACCEPTANCE = 0.75
# If less than this share of its non-centred updates is accepted, a term gets the update of `augmented` too.
_LEAST_ACCEPTED = 1 / 3
_FIRST_STEP = 0.5
_SHORT_STEP, _MOST_ROUNDS = 0.9, 4  # shorter steps bring further rounds of the variances' moves
_LEAST_STEP = 0.01  # below this, a path costs more than many Gibbs sweeps


class Tables(NamedTuple):
    """What is worked out from the problem once, and shared by all its chains."""

    rows: Rows
    components: Components
    non_centred: NonCentred  # for the updates of the variances
    span: Span  # for the Hamiltonian paths
    lines: Lines  # for the slices of the group effects


@kernel
def _sweeps(
    tables: Tables,
    extras: Extras | None,
    chain: Chain,
    rng: np.random.Generator,
    stage: Stage,
    start: int,
    stop: int,
) -> None:
    """Run iterations `start:stop` of one chain."""
    state, kept, thin = chain.state, stage.kept, stage.thin
    for iteration in range(start, stop):
        longest_step = math.exp(chain.tuning.step_size.log_step[0])
        # Where the surrogate is poor, paths are costly and the variances are what mixes slowly.
        for _ in range(1 + int(_SHORT_STEP / (longest_step + _SHORT_STEP / _MOST_ROUNDS))):
            move_variances(tables.rows, tables.components, tables.non_centred, extras, chain, iteration, rng)
        path = plan_path(longest_step, rng.random(), rng.random())
        chance = follow_path(
            tables.rows, tables.span, state, chain.workspace, chain.path_workspace, path, rng
        )
        if stage.adapt:
            tune_step(chain.tuning.step_size, 0, chance - _ACCEPTANCE, iteration)
        slice_lines(tables.lines, state, rng)
        if extras is not None:
            draw_extras(
                extras, tables.span, tables.non_centred.slope, state, kept.scale[iteration // thin], rng
            )
        if (iteration + 1) % thin == 0:
            copy(state.theta[: kept.theta.shape[1]], kept.theta[iteration // thin])
            copy(state.hyper, kept.hyper[iteration // thin])


class PreconditionedSampler:
    """Chains around a solved `ascent`, warmed up on construction."""

    def __init__(self, ascent: VariationalFit, run: Run) -> None:
        self._run, self._surrogate = run, Surrogate.of(ascent)
        surrogate, problem = self._surrogate, self._surrogate.problem
        directions = directions_of(surrogate)
        whitener = whitener_of(surrogate, directions)
        loss = Loss(surrogate, ascent.bound.structure.rows.entries, directions @ whitener)
        prior, components = prior_layout(surrogate)
        span = span_of(surrogate, loss, directions, whitener)
        nesting, axes = Nesting(surrogate), ascent.hyper_axes
        self._tables = Tables(
            rows=loss.rows,
            components=components,
            non_centred=non_centred_of(surrogate, loss, prior, nesting, axes),
            span=span,
            lines=lines_of(surrogate, loss, prior, nesting),
        )
        self._extras = extras_of(surrogate, loss, augmented_of(problem, loss, axes, ()))
        scratch = max(loss.rows.scratch_size, WIDTH * loss.rates.shape[1], scratch_size(components))
        scratch += whole(problem.n_free) + len(problem.prior.df)
        n_raw, n_components = max(loss.raw_map.shape[0], len(whitener)), len(problem.components)
        self._generators, self._chains = run.generators(), []
        for rng in self._generators:
            theta = (ascent.mean + ascent.deviation(rng)) @ surrogate.rotation
            excess = np.r_[loss.excess(problem.residuals(theta)), 0]  # the last is the spare row of `lines`
            state = State(
                theta=padded(theta),
                hyper=ascent.dispersed_hyper(rng),
                excess=padded(np.tile(excess, (2, 1)), np.float32, width=BLOCK),
                current=np.zeros(1, np.int64),
                scale_ratio=np.ones(1),
                precisions=np.ones(components.size @ components.size + len(problem.prior.df)),
                prior=prior._replace(value=prior.value.copy()),
            )
            tuning = Tuning(
                step_size=StepSizes.starting_at(math.log(_FIRST_STEP), 1),
                proposed=np.zeros(n_components, np.int64),
                accepted=np.zeros(n_components, np.int64),
            )
            workspace = Workspace(
                change=padded(np.zeros(n_raw)),
                gradient=padded(np.zeros(n_raw)),
                by_row=padded(np.zeros(CHUNK)),
                scratch=padded(np.zeros(scratch)),
            )
            path_workspace = PathWorkspace.empty(len(span.directions.first), len(span.offset))
            self._chains.append(
                Chain(state=state, tuning=tuning, workspace=workspace, path_workspace=path_workspace)
            )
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
        rotated = np.flatnonzero(rotation.diagonal() != 1)
        draws.theta[:, first:, rotated] = (
            draws.theta[:, first:, rotated] @ rotation[rotated][:, rotated].toarray().T
        )

    def _warm_up(self, iterations: int) -> None:
        self._advance(Draws.empty(self._surrogate.problem, self._run.chains, 1), 0, iterations, adapt=True)
        log_step = np.median([chain.tuning.step_size.mean_log_step for chain in self._chains])
        if log_step < math.log(_LEAST_STEP):
            raise Unsuited
        for chain in self._chains:
            chain.tuning.step_size.log_step[:] = log_step

    def _stuck(self) -> list[int]:
        """The components of group effects whose non-centred updates were mostly rejected."""
        proposed = sum(chain.tuning.proposed for chain in self._chains)
        accepted = sum(chain.tuning.accepted for chain in self._chains)
        stuck = np.flatnonzero(accepted < _LEAST_ACCEPTED * proposed)
        problem = self._surrogate.problem
        return [c for c in stuck.tolist() if problem.components[c] in problem.grouped]

    def _advance(self, draws: Draws, first: int, thin: int, adapt: bool) -> None:
        calls = [
            functools.partial(_sweeps, self._tables, self._extras, chain, rng)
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
            return PreconditionedSampler(self.approximation.solve(problem, PILOT_TOLERANCE), run)
        except np.linalg.LinAlgError as error:
            # Where effects fit the rows almost perfectly, rounding swamps what is left for the paths.
            raise Unsuited from error

    def supports(self, problem: Problem) -> bool:
        has_one_scale = problem.scale is not None or len(problem.tau) == 1
        return bool(problem.components) and has_one_scale and not problem.shrunk and problem.signs is None

    def max_thin(self, problem: Problem, run: Run) -> int:
        return _MAX_THIN
