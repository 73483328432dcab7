"""Several empirical-likelihood chains that share their coordinates and proposals, and learn them together."""

import functools

import numpy as np

from bqreg.design import Floats
from bqreg.families.empirical.sampling import target
from bqreg.families.empirical.sampling.chain import State, advance
from bqreg.families.empirical.sampling.dual import Dual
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
        self._rooms = [(target.Scratch.empty(n, p, K), Dual.empty(n, p, K)) for _ in range(run.chains)]
        self._private = private_directions(problem.maps)
        self._fit_moves(np.zeros((1, m)), None)
        count = len(self.moves.shares)
        shapes = (4, m), (3, K * p), 2, count, (count, m), 2
        self._spare, *self.states = [
            State(*(np.zeros(shape) for shape in shapes)) for _ in range(1 + run.chains)
        ]
        self._survey()

    def _fit_moves(self, archive: Floats, jumps: Floats | None) -> None:
        blocks = [np.asarray(np.linalg.solve(self.gaussian.factor, block), float) for block in self._private]
        self.moves = moves_for(blocks, archive, jumps, self.rng)

    def _survey(self) -> None:
        problem, centre, factor = self.problem, self.gaussian.mean, self.gaussian.factor
        self._rows = target.screen(problem, centre, factor)
        self._exact = target.pooling(problem, self._rows, 0.0)
        self.prior = problem.prior.in_coordinates(centre, factor)
        self.approximate()

    def approximate(self, softness: float = 0.0) -> None:
        """Rebuild the approximation that the chains step on; a soft one is not corrected."""
        self._rough = target.pooling(self.problem, self._rows, self._coarseness, softness)
        self._correct = not softness and bool(self._rough.quadratic.any())
        self.place([state.points[0] for state in self.states])

    def place(self, points: list[Floats] | Floats) -> None:
        """Put the chains at `points`."""
        for state, point in zip(self.states, points, strict=True):
            self._put(state, point)

    def log_ratio(self, u: Floats) -> float:
        """Return log R at `u`."""
        self._put(self._spare, u)
        return float(self._spare.values[0])

    def _put(self, state: State, point: Floats) -> None:
        state.points[0], state.multipliers[:] = point, 0
        shared = self._rows, self._rough, self._exact, self.prior, self.moves
        advance(self.rng, state, *shared, *self._rooms[0], 0, 0, 1.0, False, np.empty((0, 0)))

    def costs(self) -> tuple[float, float]:
        """Rough nanoseconds for a step on the approximation and for an exact ratio.

        They come from counts and not from the clock, so that a seed fixes the draws.
        """
        (n, p), (K, _, m) = self.problem.X.shape, self.problem.maps.shape
        near = np.count_nonzero(self._rows.reach < np.sqrt(p + 1))
        listed, row, solve = len(self._rough.listed), 12 + p + p * p / 4, (K * p) ** 3 / 12
        search = 300 + 2 * m * m + near * (2 + p / 2)
        step = search + listed * row + (3 * (solve + 60 * (K + 1) * p) if listed else solve)
        return step, (search + n * row + 3 * solve if self._correct else 0.0)

    def sample(self, draws: int, thin: int, stage: str, power: float = 1.0) -> Floats:
        """Return u, log R and the log prior after every `thin` steps or so, (chains, draws, m + 2)."""
        step_cost, exact_cost = self.costs()
        # An exact ratio is costly, so take enough steps between two to spend most of the time on steps.
        cycles = max(1, int(thin * step_cost / max(4 * exact_cost, step_cost))) if self._correct else 1
        steps = -(-thin // cycles)
        record = np.empty((len(self.states), draws, self.size + 2))
        shared = self._rows, self._rough, self._exact, self.prior, self.moves

        def work(chain: int, start: int, stop: int) -> None:
            rng, state, lines = self.generators[chain], self.states[chain], record[chain, start:stop]
            advance(rng, state, *shared, *self._rooms[chain], steps, cycles, power, self._correct, lines)

        for state in self.states:
            state.tries[:] = state.jumps[:] = state.corrections[:] = 0
        self.run.advance([functools.partial(work, chain) for chain in range(len(record))], draws, stage)
        return record

    def thetas(self, record: Floats) -> Floats:
        """Return the parameters at the points of a record."""
        return self.gaussian.at(record[..., :-2])

    def rescue(self, record: Floats) -> Floats:
        """Move chains stranded on islands of negligible density to the best chain; return the others' record.

        This is for warm-up only. Such islands arise where hyperplanes cross, and a chain may never leave one.
        """
        late = record[:, record.shape[1] // 2 :]
        heights = late[..., -2:].sum(axis=2).mean(axis=1)
        stranded = heights < heights.max() - (10 + self.size)
        if stranded.any():
            refuges = self.rng.choice(late[heights.argmax()], len(record))
            self.place(np.where(stranded[:, None], refuges, record[:, -1])[:, :-2])
        return record[~stranded]

    def learn(self, points: Floats, effective: float) -> None:
        """Fit the coordinates and proposals to `points` (S, m) of theta, worth `effective` draws."""
        tries, jumps = sum(state.tries for state in self.states), sum(state.jumps for state in self.states)
        tried, accepted = np.sum([state.corrections for state in self.states], axis=0)
        if accepted < 0.6 * tried:
            self._coarseness /= 4 if accepted > 0.35 * tried else 100

        old, u = self.gaussian, self.gaussian.whiten(points)
        self.gaussian = old.refitted(
            u.mean(axis=0), shrunk_covariance(u, effective / (effective + self.size))
        )
        for state in self.states:
            state.points[0] = self.gaussian.whiten(old.at(state.points[0]))
        self._fit_moves(self.gaussian.whiten(points), jumps / np.maximum(tries, 1)[:, None])
        self._survey()
