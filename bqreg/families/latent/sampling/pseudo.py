"""The latent quantile scheme of Sriram, Ramamoorthi and Ghosh, by Gibbs sampling.

The target is N(y | Xγ + V, ν²)^K₀ × Π_k σ_k^(-G) exp(-Σ_i ρ_k(V_i - x_i'β_k) / σ_k) × priors. With
a = 1/(2σ), a factor exp(-ρ_τ(r)/σ) is exp(-2a(τ - ½)r) times a mixture of exp(-ωr²/2), in which ω given r
is inverse Gaussian with mean a/|r| and shape a². Given ω, everything but the scales is normal.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from bqreg.design import Floats
from bqreg.families.latent.sampling.normal import truncated
from bqreg.families.latent.sampling.problem import Draws, Problem, effect_draws, effect_positions
from bqreg.numerics.chains import Run
from bqreg.numerics.compiler import kernel

_WARMUP = 500
# The shape and rate of the inverse gamma priors on ν² and σ, and the precision of β's, in standard units.
VAGUE = 1e-3
BETA_PRECISION = 1e-4


class _Data(NamedTuple):
    between: Floats
    means: Floats
    counts: Floats
    within: Floats
    cross: Floats
    squares: float
    covariates: Floats
    tau: Floats
    power: float
    truncate: bool
    prior_rows: Floats
    prior_centre: Floats
    prior_degrees: Floats


class _State(NamedTuple):
    gamma: Floats
    beta: Floats
    effects: Floats
    noise: Floats


@kernel
def _draw_normal(rng: np.random.Generator, precision: Floats, score: Floats, out: Floats) -> None:
    """Draw N(precision⁻¹ score, precision⁻¹) from the lower triangle, which is overwritten."""
    size = len(out)
    for j in range(size):
        for a in range(j + 1):
            value = precision[j, a]
            for b in range(a):
                value -= precision[j, b] * precision[a, b]
            if a < j:
                precision[j, a] = value / precision[a, a]
                score[j] -= precision[j, a] * score[a]
            else:
                precision[j, j] = math.sqrt(max(value, 1e-14 * precision[j, j]))
        score[j] /= precision[j, j]
    for j in range(size - 1, -1, -1):
        value = score[j] + rng.standard_normal()
        for a in range(j + 1, size):
            value -= precision[a, j] * out[a]
        out[j] = value / precision[j, j]


@kernel
def _quantiles(rng: np.random.Generator, data: _Data, state: _State, weight: Floats, pull: Floats) -> None:
    """Draw each level's σ, ω and β. They leave V_i the factor exp(pull_i V_i - weight_i V_i² / 2)."""
    x, effects = data.covariates, state.effects
    groups, columns = x.shape
    omega, precision, score = np.empty(groups), np.empty((columns, columns)), np.empty(columns)
    weight[:], pull[:] = 0.0, 0.0
    for k in range(len(data.tau)):
        beta, skew, loss = state.beta[k], data.tau[k] - 0.5, VAGUE
        for i in range(groups):
            residual = effects[i]
            for j in range(columns):
                residual -= x[i, j] * beta[j]
            omega[i] = abs(residual)
            loss += omega[i] / 2 + skew * residual
        a = 0.5 * rng.standard_gamma(VAGUE + groups) / loss
        precision[:, :], score[:] = 0.0, 0.0
        for i in range(groups):
            distance, chi = a * omega[i], rng.standard_normal() ** 2 / 2 + 1e-12
            root = distance + chi + math.sqrt(chi * (chi + 2 * distance))
            omega[i] = a * a * (1 / root if rng.random() * (root + distance) <= root else root / distance**2)
            for j in range(columns):
                score[j] += x[i, j] * (omega[i] * effects[i] + 2 * a * skew)
                for b in range(j + 1):
                    precision[j, b] += omega[i] * x[i, j] * x[i, b]
        for j in range(columns):
            precision[j, j] += BETA_PRECISION
        _draw_normal(rng, precision, score, beta)
        for i in range(groups):
            weight[i] += omega[i]
            pull[i] -= 2 * a * skew
            for j in range(columns):
                pull[i] += omega[i] * x[i, j] * beta[j]


@kernel
def _sweep(rng: np.random.Generator, data: _Data, state: _State) -> None:
    """Draw the quantiles, then γ (with V integrated out unless it is truncated), V and ν."""
    between, gamma, effects = data.between, state.gamma, state.effects
    groups, p = between.shape
    weight, pull = np.empty(groups), np.empty(groups)
    _quantiles(rng, data, state, weight, pull)

    sharpness = data.power / state.noise[0] ** 2
    precision, score = np.empty((p, p)), np.empty(p)
    for j in range(p):
        score[j] = sharpness * data.cross[j]
        for a in range(p):
            precision[j, a] = sharpness * data.within[j, a]
    for row in range(groups + len(data.prior_centre)):
        if row < groups:
            values, trust, target = between[row], sharpness * data.counts[row], data.means[row] - effects[row]
            if not data.truncate:
                trust, target = 1 / (1 / trust + 1 / weight[row]), data.means[row] - pull[row] / weight[row]
        else:
            values, trust, target = data.prior_rows[row - groups], 1.0, data.prior_centre[row - groups]
            degrees, deviation = data.prior_degrees[row - groups], -target
            for j in range(p):
                deviation += values[j] * gamma[j]
            if degrees < np.inf:
                trust = 2 * rng.standard_gamma((degrees + 1) / 2) / (degrees + deviation**2)
        for j in range(p):
            score[j] += trust * values[j] * target
            for a in range(j + 1):
                precision[j, a] += trust * values[j] * values[a]
    _draw_normal(rng, precision, score, gamma)

    squares, rows = data.squares, 0.0
    for j in range(p):
        squares -= 2 * gamma[j] * data.cross[j]
        for a in range(p):
            squares += gamma[j] * data.within[j, a] * gamma[a]
    for i in range(groups):
        residual = data.means[i]
        for j in range(p):
            residual -= between[i, j] * gamma[j]
        total = sharpness * data.counts[i] + weight[i]
        mean, sd = (sharpness * data.counts[i] * residual + pull[i]) / total, total**-0.5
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
            for value in part:
                out[iteration // thin, at] = value
                at += 1


class PseudoSampler:
    """Chains of the paper's scheme that have been warmed up, and can be run further any number of times."""

    def __init__(self, problem: Problem, tau: Floats, power: float, run: Run) -> None:
        self._problem, self._run, self._generators = problem, run, run.generators()
        between, means, within, cross, squares = problem.statistics
        p = between.shape[1]
        used = problem.prior_rows[:, :p].any(axis=1)
        self._data = _Data(
            *(np.ascontiguousarray(between), means, problem.counts, within, cross, squares),
            *(
                np.ascontiguousarray(problem.covariates),
                tau,
                power,
                problem.positive and not problem.absorbed,
            ),
            np.ascontiguousarray(problem.prior_rows[used, :p]),
            *(problem.prior_centre[used], problem.prior_degrees[used]),
        )
        effects = np.abs(means) if self._data.truncate else means
        beta = np.zeros((len(tau), problem.covariates.shape[1]))
        beta[:, 0] = np.quantile(effects, tau)
        noise = np.sqrt(max(squares / len(problem.y), 1e-2))
        self._states = [
            _State(np.zeros(p), beta.copy(), effects.copy(), np.array([noise])) for _ in range(run.chains)
        ]
        warmup = _WARMUP if run.warmup is None else run.warmup
        self._advance(1, warmup, "warm-up")

    @property
    def work(self) -> float:
        """The rough cost of one sweep, in nanoseconds."""
        groups, p = self._data.between.shape
        return float(groups * (40 * len(self._data.tau) + p**2 / 4) + p**3 / 6 + 3000)

    def sample(self, thin: int) -> Draws:
        """Continue every chain, and keep each `thin`-th sweep.

        The pseudo-density cannot place V in the directions that the columns span. Each draw is moved along
        them until V has no trend there, and has mean zero or, if it is positive, a least value of zero.
        """
        problem, run = self._problem, self._run
        (groups, p), x = self._data.between.shape, problem.covariates
        kept = effect_draws(run, groups)
        gamma, beta, effects, noise = np.split(
            self._advance(run.draws, thin, "sampling"), [p, -groups - 1, -1], axis=2
        )
        beta = beta.reshape(run.chains, run.draws, -1, x.shape[1])
        trend = effects @ x / groups
        spread = (effects - trend @ x.T).std(axis=2)
        if not self._data.truncate:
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
        return Draws(gamma, noise[..., 0], spread, np.empty((run.chains, run.draws, 0)), beta, effects)

    def _advance(self, draws: int, thin: int, stage: str) -> Floats:
        out = np.empty((self._run.chains, draws, sum(part.size for part in self._states[0])))
        calls = [
            functools.partial(_advance, rng, self._data, state, rows, thin)
            for rng, state, rows in zip(self._generators, self._states, out, strict=True)
        ]
        self._run.advance(calls, draws * thin, stage)
        return out
