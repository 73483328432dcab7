"""Several empirical-likelihood chains that share their coordinates and proposals, and learn them together."""

import functools

import numpy as np

from bqreg.design import Floats
from bqreg.families.empirical.sampling import target
from bqreg.families.empirical.sampling.chain import (
    Chain,
    Settings,
    State,
    Tallies,
    Target,
    Trace,
    Workspace,
    advance,
)
from bqreg.families.empirical.sampling.moves import moves_for, private_directions
from bqreg.numerics.adaptation import Gaussian, shrunk_covariance
from bqreg.numerics.chains import Run

_COARSENESS = 0.03


class Ensemble:
    """Chains on one `MomentProblem`, in coordinates u that whiten their `gaussian`."""

    def __init__(self, problem: target.MomentProblem, centre: Floats, factor: Floats, run: Run) -> None:
        (n, p), (K, _, m) = problem.X.shape, problem.maps.shape
        self.problem, self.run, self.generators = problem, run, run.generators()
        self.gaussian, self.size = Gaussian(centre, factor), m
        self._coarseness = _COARSENESS
        self.rng = run.generator()
        self._private = private_directions(problem.maps)
        self._fit_moves(np.zeros((1, m)), None)
        self._chains = [
            Chain(
                state=State.empty(m, K * p),
                tallies=Tallies.empty(len(self.moves.shares), m),
                workspace=Workspace.empty(n, p, K, m),
            )
            for _ in range(run.chains)
        ]
        self.states = [chain.state for chain in self._chains]
        # For evaluating points without moving any chain.
        self._probe = self._chains[0]._replace(state=State.empty(m, K * p))
        self._tabulate()

    def _fit_moves(self, archive: Floats, jumps: Floats | None) -> None:
        blocks = [np.asarray(np.linalg.solve(self.gaussian.factor, block), float) for block in self._private]
        self.moves = moves_for(blocks, archive, jumps, self.rng)

    def _tabulate(self) -> None:
        problem, centre, factor = self.problem, self.gaussian.mean, self.gaussian.factor
        self._rows = target.screen(problem, centre, factor)
        self._exact = target.pooling(problem, self._rows, 0.0)
        self.prior = problem.prior.in_coordinates(centre, factor)
        self.approximate()

    def approximate(self, softness: float = 0.0) -> None:
        """Rebuild the approximation that the chains step on; a soft one is not corrected."""
        self._approximate = target.pooling(self.problem, self._rows, self._coarseness, softness)
        self._correct = not softness and bool(self._approximate.quadratic.any())
        self.place([state.u for state in self.states])

    def place(self, points: list[Floats] | Floats) -> None:
        """Put the chains at `points`."""
        for chain, point in zip(self._chains, points, strict=True):
            self._put(chain, point)

    def log_ratio(self, u: Floats) -> float:
        """Return log R at `u`."""
        self._put(self._probe, u)
        return float(self._probe.state.exact[0])

    def _put(self, chain: Chain, point: Floats) -> None:
        chain.state.u[:], chain.state.multiplier[:] = point, 0
        only_evaluate = Settings(cycles=0, steps=0, power=1.0, correct=False)
        advance(self._target(), self.moves, only_evaluate, chain, Trace.empty((0,), self.size), self.rng)

    def _target(self) -> Target:
        return Target(rows=self._rows, exact=self._exact, approximate=self._approximate, prior=self.prior)

    def costs(self) -> tuple[float, float]:
        """Rough nanoseconds for a step on the approximation and for an exact ratio.

        They come from counts and not from the clock, so that a seed fixes the draws.
        """
        (n, p), (K, _, m) = self.problem.X.shape, self.problem.maps.shape
        near = np.count_nonzero(self._rows.distance < np.sqrt(p + 1))
        listed, row, solve = len(self._approximate.listed), 12 + p + p * p / 4, (K * p) ** 3 / 12
        search = 300 + 2 * m * m + near * (2 + p / 2)
        step = search + listed * row + (3 * (solve + 60 * (K + 1) * p) if listed else solve)
        return step, (search + n * row + 3 * solve if self._correct else 0.0)

    def sample(self, draws: int, thin: int, stage: str, power: float = 1.0) -> Trace:
        """Return the points (chains, draws) that the chains reach after every `thin` steps or so."""
        step_cost, exact_cost = self.costs()
        # An exact ratio is costly, so take enough steps between two to spend most of the time on steps.
        cycles = max(1, int(thin * step_cost / max(4 * exact_cost, step_cost))) if self._correct else 1
        settings = Settings(cycles=cycles, steps=-(-thin // cycles), power=power, correct=self._correct)
        trace, posterior = Trace.empty((len(self._chains), draws), self.size), self._target()

        def work(c: int, start: int, stop: int) -> None:
            advance(
                posterior,
                self.moves,
                settings,
                self._chains[c],
                trace.select(np.s_[c, start:stop]),
                self.generators[c],
            )

        for chain in self._chains:
            for tally in chain.tallies:
                tally.fill(0)
        self.run.advance([functools.partial(work, c) for c in range(len(self._chains))], draws, stage)
        return trace

    def thetas(self, trace: Trace) -> Floats:
        """Return the parameters at the points of a trace."""
        return self.gaussian.at(trace.u)

    def rescue(self, trace: Trace) -> Trace:
        """Move chains stranded in modes of negligible density to the best chain; return the others' trace.

        This is for warm-up only. Such modes arise where hyperplanes cross, and a chain may never leave one.
        """
        late = trace.select(np.s_[:, trace.u.shape[1] // 2 :])
        heights = late.log_posterior.mean(axis=1)
        stranded = heights < heights.max() - (10 + self.size)
        if stranded.any():
            restarts = self.rng.choice(late.u[heights.argmax()], len(trace.u))
            self.place(np.where(stranded[:, None], restarts, trace.u[:, -1]))
        return trace.select(~stranded)

    def learn(self, points: Floats, effective: float) -> None:
        """Fit the coordinates and proposals to `points` (S, m) of theta, worth `effective` draws."""
        tries, jumps = (
            sum(chain.tallies.tries for chain in self._chains),
            sum(chain.tallies.jumps for chain in self._chains),
        )
        tried = sum(chain.tallies.corrections[0] for chain in self._chains)
        accepted = sum(chain.tallies.accepted_corrections[0] for chain in self._chains)
        if accepted < 0.6 * tried:
            self._coarseness /= 4 if accepted > 0.35 * tried else 100

        old, u = self.gaussian, self.gaussian.whiten(points)
        self.gaussian = old.refitted(
            u.mean(axis=0), shrunk_covariance(u, effective / (effective + self.size))
        )
        for state in self.states:
            state.u[:] = self.gaussian.whiten(old.at(state.u))
        self._fit_moves(self.gaussian.whiten(points), jumps / np.maximum(tries, 1)[:, None])
        self._tabulate()
