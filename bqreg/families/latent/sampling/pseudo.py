"""The pseudo-likelihood model of Sriram, Ramamoorthi and Ghosh, by Gibbs sampling.

The target is N(y | Xγ + V, ν²)^K₀ × Π_k σ_k^(-G) exp(-Σ_i ρ_k(V_i - x_i'β_k) / σ_k) × priors. Given
the precisions ω of `samplers.gibbs.mixture`, everything but the scales is normal.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from bqreg.design import Floats
from bqreg.families.latent.sampling.normal import truncated
from bqreg.families.latent.sampling.problem import (
    LatentDraws,
    LatentProblem,
    Statistics,
    effect_draws,
    effect_positions,
)
from bqreg.numerics.chains import WARM_UP, Run
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import add_outer, add_scaled, copy, dot, factor_and_solve, solve_transposed
from bqreg.numerics.densities import StudentRows, draw_precision
from bqreg.samplers.gibbs.mixture import Response, empty_rows, mix_level

_WARMUP = 500
# The shape and rate of the inverse gamma priors on ν² and σ, and the precision of β's, in standard units.
VAGUE = 1e-3
BETA_PRECISION = 1e-4


class _Data(NamedTuple):
    """The data and the prior, for G groups."""

    statistics: Statistics
    counts: Floats  # (G,) rows by group
    covariates: Floats  # (G, 1 + q)
    levels: Response  # whose responses are V, and so are not held in it
    power: float  # K₀
    truncate: bool  # whether V must be positive
    prior: StudentRows  # on γ


class _State(NamedTuple):
    """One chain's parameters."""

    gamma: Floats  # (p,)
    beta: Floats  # (K, 1 + q)
    effects: Floats  # (G,) V
    noise: Floats  # (1,) ν


@kernel
def _draw_normal(rng: np.random.Generator, precision: Floats, score: Floats, out: Floats) -> None:
    """Draw N(precision⁻¹ score, precision⁻¹) from the lower triangle. Both arguments are overwritten."""
    factor_and_solve(precision, score)
    for j in range(len(out) - 1, -1, -1):
        out[j] = score[j] + rng.standard_normal()
    solve_transposed(precision, out)


@kernel
def _quantiles(rng: np.random.Generator, data: _Data, state: _State) -> tuple[Floats, Floats]:
    """Draw each level's σ, ω and β. They leave V_i the factor exp(linear_i V_i - weight_i V_i² / 2)."""
    x, scale = data.covariates, np.empty(len(state.beta))
    groups, columns = x.shape
    weight, linear = np.zeros(groups), np.zeros(groups)
    rows = empty_rows(groups)
    for k in range(len(state.beta)):
        beta, precision, score = state.beta[k], np.zeros((columns, columns)), np.zeros(columns)
        for i in range(groups):
            rows.residual[i] = state.effects[i] - dot(x[i], beta)
        mix_level(data.levels, None, k, scale, rows, rng)
        skew = (data.levels.tau[k] - 0.5) / scale[k]
        for i in range(groups):
            add_scaled(rows.omega[i] * state.effects[i] + skew, x[i], score)
            add_outer(rows.omega[i], x[i], precision)
        for j in range(columns):
            precision[j, j] += BETA_PRECISION
        _draw_normal(rng, precision, score, beta)
        for i in range(groups):
            weight[i] += rows.omega[i]
            linear[i] += rows.omega[i] * dot(x[i], beta) - skew
    return weight, linear


@kernel
def _sweep(rng: np.random.Generator, data: _Data, state: _State) -> None:
    """Draw the quantiles, then γ (with V integrated out unless it is truncated), V and ν."""
    between, means, within, cross, squares = data.statistics
    gamma, effects, prior = state.gamma, state.effects, data.prior
    groups, p = between.shape
    weight, linear = _quantiles(rng, data, state)

    row_precision = data.power / state.noise[0] ** 2
    precision, score = np.zeros((p, p)), np.zeros(p)
    add_scaled(row_precision, within.ravel(), precision.ravel())
    add_scaled(row_precision, cross, score)
    for i in range(groups):
        term_precision, target = row_precision * data.counts[i], means[i] - effects[i]
        if not data.truncate:
            term_precision, target = (
                1 / (1 / term_precision + 1 / weight[i]),
                means[i] - linear[i] / weight[i],
            )
        add_scaled(term_precision * target, between[i], score)
        add_outer(term_precision, between[i], precision)
    for row in range(len(prior.df)):
        term_precision = draw_precision(rng, dot(prior.rows[row], gamma) - prior.centre[row], prior.df[row])
        add_scaled(term_precision * prior.centre[row], prior.rows[row], score)
        add_outer(term_precision, prior.rows[row], precision)
    _draw_normal(rng, precision, score, gamma)

    rows = 0.0
    for j in range(p):
        squares += gamma[j] * (dot(within[j], gamma) - 2 * cross[j])
    for i in range(groups):
        residual, total = means[i] - dot(between[i], gamma), row_precision * data.counts[i] + weight[i]
        mean, sd = (row_precision * data.counts[i] * residual + linear[i]) / total, total**-0.5
        effects[i] = mean + sd * truncated(rng, -mean / sd if data.truncate else -np.inf, np.inf)
        squares += data.counts[i] * (residual - effects[i]) ** 2
        rows += data.counts[i]
    rate = VAGUE + data.power * max(squares, 0.0) / 2
    state.noise[0] = math.sqrt(rate / rng.standard_gamma(VAGUE + data.power * rows / 2))


@kernel
def _advance(
    rng: np.random.Generator, data: _Data, state: _State, out: Floats, thin: int, start: int, stop: int
) -> None:
    """Run sweeps `start` to `stop`, and keep every `thin`-th state as a row of `out`."""
    for iteration in range(start, stop):
        _sweep(rng, data, state)
        at = 0
        for part in (state.gamma, state.beta.ravel(), state.effects, state.noise):
            copy(part, out[iteration // thin, at:])
            at += len(part)


class PseudoSampler:
    """Warmed-up chains of the pseudo-likelihood model, which can be run further any number of times."""

    def __init__(self, problem: LatentProblem, tau: Floats, power: float, run: Run) -> None:
        self._problem, self._run, self._generators = problem, run, run.generators()
        statistics, x = problem.statistics, np.ascontiguousarray(problem.covariates)
        groups, p = statistics.between.shape
        rows, centre, df = problem.prior.select(np.flatnonzero(problem.prior.rows[:, :p].any(axis=1)))
        prior = StudentRows(np.ascontiguousarray(rows[:, :p]), centre, df)
        levels = Response(
            y=np.empty((1, 0)),
            weights=np.ones((1, groups)),
            tau=tau,
            shape=np.full(len(tau), VAGUE + groups),
            rate=VAGUE,
        )
        self._data = _Data(
            statistics=statistics,
            counts=problem.counts,
            covariates=x,
            levels=levels,
            power=power,
            truncate=problem.free_start,
            prior=prior,
        )
        effects = np.abs(statistics.means) if problem.free_start else statistics.means
        beta = np.zeros((len(tau), problem.covariates.shape[1]))
        beta[:, 0] = np.quantile(effects, tau)
        noise = np.sqrt(max(statistics.squares / len(problem.y), 1e-2))
        self._states = [
            _State(gamma=np.zeros(p), beta=beta.copy(), effects=effects.copy(), noise=np.array([noise]))
            for _ in range(run.chains)
        ]
        self._advance(1, _WARMUP if run.warmup is None else run.warmup, WARM_UP)

    @property
    def work(self) -> float:
        """The rough cost of one sweep, in nanoseconds."""
        groups, p = self._problem.statistics.between.shape
        return float(groups * (40 * len(self._data.levels.tau) + p**2 / 4) + p**3 / 6 + 3000)

    def sample(self, thin: int) -> LatentDraws:
        """Continue every chain, and keep each `thin`-th sweep.

        The pseudo-density cannot place V in the directions that the columns span. Each draw is moved along
        them until V has no trend there, and has mean zero or, if it is positive, a least value of zero.
        """
        problem, run = self._problem, self._run
        (groups, p), x = self._problem.statistics.between.shape, problem.covariates
        kept = effect_draws(run, groups)
        gamma, beta, effects, noise = np.split(
            self._advance(run.draws, thin, "sampling"), [p, -groups - 1, -1], axis=2
        )
        beta = beta.reshape(run.chains, run.draws, -1, x.shape[1])
        trend = effects @ x / groups
        spread = (effects - trend @ x.T).std(axis=2)
        if not problem.free_start:
            basis = np.hstack([problem.pinned, problem.location])
            amounts = (trend @ np.linalg.pinv(basis).T)[..., : problem.pinned.shape[1]]
            if problem.positive:
                amounts[..., 0] += (effects - amounts @ (x @ problem.pinned).T).min(axis=2)
            gamma = gamma + amounts @ problem.absorb.T
            beta = beta - (amounts @ problem.pinned.T)[:, :, None]
            effects = effects - amounts @ (x @ problem.pinned).T
        if problem.positive:
            effects = np.maximum(effects, 0)
        effects = effects[:, effect_positions(run.draws, kept)]
        return LatentDraws(
            coefficients=gamma,
            noise=noise[..., 0],
            spread=spread,
            mass=np.empty((run.chains, run.draws, 0)),
            grid=beta,
            effects=effects,
        )

    def _advance(self, draws: int, thin: int, stage: str) -> Floats:
        out = np.empty((self._run.chains, draws, sum(part.size for part in self._states[0])))
        calls = [
            functools.partial(_advance, rng, self._data, state, rows, thin)
            for rng, state, rows in zip(self._generators, self._states, out, strict=True)
        ]
        self._run.advance(calls, draws * thin, stage)
        return out
