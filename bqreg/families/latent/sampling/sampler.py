"""The default sampler of latent quantile models: set-up, warm-up and draws.

The effects are integrated out, so the coefficients, the noise and the distribution of the effects move
together.
"""

import functools

import numpy as np

from bqreg.design import Floats
from bqreg.errors import DataError
from bqreg.families.latent.sampling import effect_distribution
from bqreg.families.latent.sampling.chain import Chain, Settings, Trace, advance
from bqreg.families.latent.sampling.posterior import (
    GAUSSIAN,
    PROBIT,
    START_SCALE,
    THRESHOLD,
    Panel,
)
from bqreg.families.latent.sampling.probit import interleaved
from bqreg.families.latent.sampling.problem import LatentDraws, LatentProblem, effect_draws, effect_positions
from bqreg.numerics.adaptation import backtrack, shrunk_covariance
from bqreg.numerics.chains import WARM_UP, Run
from bqreg.numerics.matrices import symmetric_power

_WARMUP = 300
_MOST_FINENESS = 8
_MOST_ROUGHNESS = 0.3
_PROBE = 0.05  # the finite difference for the Hessian, in standard deviations


def prepare(
    problem: LatentProblem, fineness: int = 1
) -> tuple[Panel, effect_distribution.EffectDistribution, Floats]:
    """Reduce the rows to group statistics, lay out the distribution, and guess the parameters by moments."""
    counts, (n, p) = problem.counts, problem.X.shape
    groups = len(counts)
    kind = GAUSSIAN if problem.event is None else THRESHOLD if n == groups else PROBIT
    between, means, within, cross, squares = problem.statistics
    size = 1 / float(np.mean(1 / counts))

    free_start = problem.free_start
    design = np.hstack([between, problem.covariates @ problem.location, np.ones((groups, int(free_start)))])
    noise, ratio, coefficients = 1.0, 1.0, np.zeros(design.shape[1])
    if kind == GAUSSIAN:
        slopes, rank = problem.within_fit
        explained, degrees = cross @ slopes, n - groups - rank
        coefficients = np.linalg.lstsq(design, means, rcond=None)[0]
        total = np.mean((means - design @ coefficients) ** 2)
        noise = np.sqrt(max(squares - explained, 1e-20) / degrees) if degrees > 2 else np.sqrt(0.5)
        for _ in range(3):
            weight = 1 / max(total, noise**2 / size)
            precision, score = weight * design.T @ design, weight * design.T @ means
            precision[:p, :p] += within / noise**2
            score[:p] += cross / noise**2
            coefficients = np.linalg.lstsq(precision, score, rcond=1e-14)[0]
            total = np.mean((means - design @ coefficients) ** 2)
        ratio = np.sqrt(max(total / noise**2 - 1 / size, 1 / (size * np.sqrt(groups))))

    # A sharp edge is known better than the mean is; a blurred one is not. Sample whichever is known.
    anchor = 1 / (1 + size * ratio**2 / 3) if problem.absorbed and kind == GAUSSIAN else 0.0
    distribution = effect_distribution.build(
        problem.covariates[:, 1:], problem.positive, problem.absorbed, anchor, fineness
    )
    knee = max(0.7 / np.sqrt(size * np.sqrt(groups)), ratio * min(1.0, 20 / groups) ** 0.5)
    columns, cuts, below = between, means, np.empty(0)
    if problem.event is not None:
        order = interleaved(problem.codes, problem.event)
        columns, cuts, below = problem.X[order], problem.y[order], problem.event[order]
        within, cross, squares = np.zeros((p, p)), np.zeros(p), 0.0
    panel = Panel(
        kind=kind,
        between=np.ascontiguousarray(columns.T),
        means=cuts,
        root_counts=np.sqrt(counts),
        below=below,
        starts=np.append(0, np.cumsum(counts)).astype(np.int64),
        within=within,
        cross=cross,
        squares=squares,
        degrees=float(n - groups),
        covariates=np.ascontiguousarray(problem.covariates.T),
        location=np.ascontiguousarray(problem.location),
        free_start=free_start,
        prior=problem.prior,
        size=size,
        knee=float(knee),
    )
    noise_parameter = spread_parameter = start_parameter = 0.0
    if kind == GAUSSIAN:
        noise_parameter = np.log(noise) + 0.5 * groups / n * np.log1p(size * ratio**2)
    if kind != THRESHOLD:
        spread_parameter = ratio / knee + np.log(-np.expm1(-ratio / knee))
    if free_start:
        start_parameter = max(coefficients[-1] - 3 * noise * ratio, 0) / START_SCALE
        coefficients = coefficients[:-1]
    scalars = [noise_parameter, spread_parameter, start_parameter]
    theta = np.concatenate([coefficients, scalars, np.zeros(distribution.size)])

    if problem.positive and problem.absorbed:
        # Start with every group inside the support, or within the reach of the noise.
        lowest = np.min(means - design @ coefficients) + distribution.anchor[0] * noise * ratio
        reach = 2 * noise / np.sqrt(size) if kind == GAUSSIAN else -0.7
        theta[:p] += problem.absorb[:, 0] * min(lowest + reach, 0)
    return panel, distribution, theta


class LatentSampler:
    """Chains that have been warmed up, and can be run further any number of times."""

    def __init__(self, problem: LatentProblem, run: Run) -> None:
        self._problem, self._run, self._generators = problem, run, run.generators()
        fineness = 1
        while True:
            self._panel, self._distribution, theta = prepare(problem, fineness)
            self._mass = np.empty(len(self._distribution.mass))
            self._grid = np.empty((len(self._distribution.width) + 1, len(self._panel.covariates)))
            mode, self._factor = self._climb(self._feasible(theta))
            needed = min(int(np.ceil(fineness * self._coarseness(mode))), _MOST_FINENESS)
            if needed <= fineness:
                break
            fineness = needed
        self._states = [self._disperse(mode, generator) for generator in self._generators]
        self._log_step = np.log(0.9 / len(mode) ** 0.25)
        self._warm_up(_WARMUP if run.warmup is None else run.warmup)

    def sample(self, thin: int) -> LatentDraws:
        """Continue every chain, and keep each `thin`-th iteration."""
        kept = effect_draws(self._run, len(self._problem.counts))
        trace = self._advance(self._run.draws, kept, thin, adapt=False)
        coefficients = trace.theta[:, :, : len(self._panel.between)].copy()
        if self._problem.positive and self._problem.absorbed:
            # The frontier passes through the lowest start of the support among the covariates seen.
            start = trace.grid[:, :, 1]
            lowest = start[..., 0] + np.array(
                [(s[:, 1:] @ self._distribution.patterns).min(axis=1) for s in start]
            )
            coefficients += lowest[..., None] * self._problem.absorb[:, 0]
            trace.grid[..., 0] -= lowest[..., None]
            trace.effects[:] -= lowest[:, effect_positions(self._run.draws, kept), None]
        return LatentDraws(
            coefficients=coefficients,
            noise=trace.noise,
            spread=trace.spread,
            mass=trace.mass,
            grid=trace.grid,
            effects=trace.effects,
        )

    @property
    def work(self) -> float:
        """The rough cost of one iteration, in nanoseconds."""
        per_row = 30 if self._panel.kind == THRESHOLD else 4 * len(self._mass)
        per_gradient = len(self._panel.means) * per_row + len(self._factor) ** 2 + 5000
        return float(per_gradient * (2 + min(2 * np.exp(-self._log_step), 100)))

    def _coarseness(self, theta: Floats) -> float:
        """How many times finer the distribution's grid has to be at `theta`.

        A peak that is narrower than a piece can sit on a knot or between two, and each choice is a mode.
        """
        if self._panel.kind == THRESHOLD:
            return 1.0
        self._evaluate(theta)
        coarseness = (effect_distribution.roughness(self._mass, self._distribution) / _MOST_ROUGHNESS) ** 0.25
        if self._panel.kind == PROBIT:
            # Only rows near the threshold narrow a group's likelihood, and steep slopes leave few of those.
            counts, gamma = self._problem.counts, theta[: len(self._panel.between)]
            variance = gamma @ self._problem.statistics.within @ gamma / counts.sum()
            informative = 1 + np.quantile(counts, 0.9) / np.sqrt(1 + variance)
            spacing = np.diff(self._grid[1:-1, 0]) @ (self._mass[1:-1:2] + self._mass[2:-1:2])
            coarseness = max(coarseness, spacing * np.sqrt(informative) / 1.5)
        return float(coarseness)

    def _evaluate(self, theta: Floats) -> tuple[float, Floats]:
        value, gradient, unused = np.empty(1), np.empty(len(theta)), np.empty((0, 0))
        trace = Trace(
            theta=unused,
            gradient=unused,
            noise=value,
            spread=value,
            mass=self._mass[None],
            grid=self._grid[None],
            effects=unused,
        )
        chain = Chain(rng=self._generators[0], theta=theta, value=value, gradient=gradient, log_step=value)
        advance(
            self._panel, self._distribution, Settings(factor=unused, thin=1, adapt=False), chain, trace, 0, 0
        )
        return (value[0] if np.isfinite(value[0]) and np.isfinite(gradient).all() else -np.inf), gradient

    def _feasible(self, theta: Floats) -> Floats:
        """Raise the noise until no group lies too far out for its likelihood to be computed."""
        panel = self._panel
        for _ in range(40):
            if self._evaluate(theta)[0] > -np.inf:
                return theta
            theta[len(panel.between) + panel.location.shape[1]] += 0.7
        raise DataError(
            "The model gives these data no probability. Add an intercept to the formula, or check the offset."
        )

    def _climb(self, theta: Floats) -> tuple[Floats, Floats]:
        """Approach the mode by damped Newton steps; return it and a factor of the inverse curvature there."""
        panel = self._panel
        p, groups = panel.between.shape
        factor = np.eye(len(theta)) / np.sqrt(groups)
        noise = np.exp(theta[p + panel.location.shape[1]])
        values, vectors = np.linalg.eigh(panel.within / noise**2 + groups * np.eye(p))
        factor[:p, :p] = vectors / np.sqrt(np.maximum(values, groups))
        value, gradient = self._evaluate(theta)
        for iteration in range(30):
            curvature = np.eye(len(theta))
            for j, direction in enumerate(_PROBE * factor.T):
                probe_value, probe = self._evaluate(theta + direction)
                if probe_value > -np.inf:
                    curvature[j] = (gradient - probe) @ factor / _PROBE
            values, vectors = np.linalg.eigh(curvature + curvature.T)
            factor = factor @ vectors / np.sqrt(np.maximum(np.abs(values / 2), 1e-2))
            # No parameter's scale is far above 1, so a flat direction must not get a longer step.
            left, lengths, _ = np.linalg.svd(factor)
            factor = left * np.minimum(lengths, 2.0)
            theta, before = self._ascend(theta, factor @ (gradient @ factor), value), value
            value, gradient = self._evaluate(theta)
            if value - before < 0.3 and iteration:
                break
        return theta, factor

    def _ascend(self, theta: Floats, step: Floats, value: float) -> Floats:
        return theta + step * backtrack(lambda length: self._evaluate(theta + length * step)[0] > value)

    def _disperse(self, mode: Floats, rng: np.random.Generator) -> Floats:
        """A draw from the normal approximation, drawn in if it lands where the posterior is negligible."""
        offset, least = self._factor @ rng.standard_normal(len(mode)), self._evaluate(mode)[0] - 2 * len(mode)
        while not self._evaluate(mode + offset)[0] >= least:
            offset /= 2
        return mode + offset

    def _advance(self, draws: int, effects: int, thin: int, adapt: bool) -> Trace:
        size, groups, chains = len(self._factor), len(self._problem.counts), self._run.chains
        trace = Trace(
            theta=np.empty((chains, draws, size)),
            gradient=np.empty((chains, draws, size)),
            noise=np.empty((chains, draws)),
            spread=np.empty((chains, draws)),
            mass=np.empty((chains, draws, *self._mass.shape)),
            grid=np.empty((chains, draws, *self._grid.shape)),
            effects=np.empty((chains, effects, groups)),
        )
        settings = Settings(factor=np.ascontiguousarray(self._factor), thin=thin, adapt=adapt)
        log_steps, calls = np.full((chains, 1), self._log_step), []
        for c, (rng, theta) in enumerate(zip(self._generators, self._states, strict=True)):
            value, gradient = self._evaluate(theta)
            chain = Chain(
                rng=rng, theta=theta, value=np.array([value]), gradient=gradient, log_step=log_steps[c]
            )
            chain_trace = Trace._make(array[c] for array in trace)
            calls.append(
                functools.partial(advance, self._panel, self._distribution, settings, chain, chain_trace)
            )
        self._run.advance(calls, draws * thin, WARM_UP if adapt else "sampling")
        self._log_step = float(np.median(log_steps))
        return trace

    def _warm_up(self, iterations: int) -> None:
        """Tune the step throughout, and the metric after each window but the last.

        The metric is the geometric mean of the draws' covariance and the inverse of the gradients', which is
        exact for a normal posterior from very few draws.
        """
        windows = np.diff(np.round(iterations * np.array([0, 0.15, 0.4, 0.85, 1])).astype(int))
        for window, length in enumerate(windows):
            if length == 0:
                continue
            trace = self._advance(int(length), 0, 1, adapt=True)
            if window == len(windows) - 1:
                break
            size, skip = len(self._factor), length // 3 if window == 0 else 0
            positions = trace.theta[:, skip:].reshape(-1, size) @ np.linalg.inv(self._factor).T
            gradients = trace.gradient[:, skip:].reshape(-1, size) @ self._factor
            trust = len(positions) / (len(positions) + size)
            root = symmetric_power(shrunk_covariance(gradients, trust), 0.5)
            middle = symmetric_power(root @ shrunk_covariance(positions, trust) @ root, 0.25)
            self._factor = self._factor @ np.linalg.solve(root, middle)
