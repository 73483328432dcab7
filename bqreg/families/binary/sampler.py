"""The likelihood of a binary response, and a sampler for it that needs no latent variables.

With a latent response that is asymmetric Laplace with scale 1 around q, an outcome of 1 has the probability
(1 - τ) exp(τq) for q ≤ 0, and 1 - τ exp(-(1 - τ)q) above. Its log is concave with a continuous slope, so the
posterior of a linear problem is close to normal, and independent proposals around its mode are often
accepted.
"""

import functools
from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from bqreg.design import Floats
from bqreg.numerics.adaptation import Gaussian, backtrack, shrunk_covariance
from bqreg.numerics.chains import Run
from bqreg.numerics.densities import student_log_density
from bqreg.numerics.matrices import inverse_factor
from bqreg.samplers.problem import Draws, Problem

_BATCH_VALUES = 2**16  # proposals times rows that are evaluated at once
_WARMUP = 250  # iterations, by default
_MAX_PARAMETERS = 100  # with more parameters, too few independent proposals are accepted
_MAX_THIN = 16  # the most iterations for each kept draw
_WIDE_SHARE = 0.15  # this share of the proposals is Student-t, to cover the posterior's exponential tails
_WIDE_DF = 4.0  # the degrees of freedom of those proposals


def log_probability(margin: Floats, level: Floats) -> Floats:
    """The log probability of a row's outcome, given its `margins`."""
    other_outcome = level * np.exp((level - 1) * np.maximum(margin, 0))
    return np.log1p(-other_outcome) + level * np.minimum(margin, 0)


def derivatives(margin: Floats, level: Floats) -> tuple[Floats, Floats]:
    """The slope of `log_probability` in the margin, and minus its second derivative."""
    other_outcome = level * np.exp((level - 1) * np.maximum(margin, 0))
    slope = (1 - level) * other_outcome / (1 - other_outcome)
    return slope, np.where(margin > 0, slope * (1 - level) / (1 - other_outcome), 0.0)


def margins(problem: Problem, residuals: Floats) -> tuple[Floats, Floats]:
    """Each row's quantile and level (K, n), both mirrored where the outcome is 0."""
    assert problem.signs is not None
    tau = problem.tau[:, None]
    return -problem.signs * residuals, np.where(problem.signs > 0, tau, 1 - tau)


def scores(problem: Problem, residuals: Floats) -> Floats:
    """The derivative (K, n) of each row's log probability with respect to its quantile."""
    assert problem.signs is not None
    return problem.signs * derivatives(*margins(problem, residuals))[0]


def information(margin: Floats, level: Floats) -> Floats:
    """A row's Fisher information: its expected curvature over both outcomes, which is never zero."""
    nearer = np.where(margin > 0, level, 1 - level)
    other_outcome = nearer * np.exp((nearer - 1) * np.abs(margin))
    return (1 - nearer) ** 2 * other_outcome / (1 - other_outcome)


class IndependenceSampler:
    """Metropolis-Hastings chains for a binary problem with dense columns and fixed priors.

    Proposals have the mode and curvature at first, and then the moments of weighted warm-up proposals.
    """

    name = "metropolis"

    @staticmethod
    def supports(problem: Problem) -> bool:
        return replace(problem, signs=None).is_linear and problem.n_free <= _MAX_PARAMETERS

    @staticmethod
    def max_thin(problem: Problem, run: Run) -> int:
        return _MAX_THIN

    def __init__(self, problem: Problem, run: Run) -> None:
        assert problem.scale is not None
        self._problem, self._run, self._generators = problem, run, run.generators()
        self._maps = problem.dense_maps()
        self._tempered_weights = problem.weights / problem.scale[:, None]
        self._prior = problem.prior.dense()
        self._batch = int(np.clip(_BATCH_VALUES // problem.y.shape[1], 4, 500))
        self._proposal = self._mode()
        self._adapt(run.branch(run.chains).generator())
        self._states = [(self._proposal.mean, -np.inf)] * run.chains
        if warmup := _WARMUP if run.warmup is None else run.warmup:
            self.fill(Draws.empty(problem, run.chains, 1), 0, warmup)

    def fill(self, draws: Draws, first: int, thin: int) -> None:
        """Continue each chain, keeping every `thin`-th state in `draws` from position `first` on."""
        total, batch = (draws.theta.shape[1] - first) * thin, self._batch

        def advance(chain: int, start: int, stop: int) -> None:
            rng = self._generators[chain]
            for begin in range(start * batch, min(stop * batch, total), batch):
                proposals, log_ratios = self._propose(min(batch, total - begin), rng)
                thresholds = log_ratios + rng.standard_exponential(len(log_ratios))
                theta, current = self._states[chain]
                for i, threshold in enumerate(thresholds.tolist()):
                    if threshold > current:
                        theta, current = proposals[i], log_ratios[i]
                    if (begin + i + 1) % thin == 0:
                        draws.theta[chain, first + (begin + i) // thin] = theta
                self._states[chain] = theta, current

        chains = [functools.partial(advance, chain) for chain in range(len(self._states))]
        self._run.advance(chains, -(-total // batch))
        draws.scale[...] = self._problem.scale

    def _log_posterior(self, theta: Floats) -> Floats:
        """For each row of `theta` (S, M)."""
        problem, prior = self._problem, self._prior
        assert problem.signs is not None
        total = student_log_density((theta @ prior.rows.T - prior.centre) ** 2, prior.df).sum(axis=1)
        for k, tau in enumerate(problem.tau):
            X, y, _ = problem.level(k)
            margin = (theta @ self._maps[k].T @ X.T - y) * problem.signs
            total += (
                log_probability(margin, np.where(problem.signs > 0, tau, 1 - tau)) @ self._tempered_weights[k]
            )
        return total

    def _mode(self) -> Gaussian:
        """The mode, by Fisher scoring with step halving, and the inverse information there."""
        problem, theta = self._problem, np.zeros(self._problem.n_free)
        for _ in range(100):
            residuals = problem.residuals(theta)
            slopes = scores(problem, residuals) * self._tempered_weights
            gradient, precision = self._prior.quadratic(theta)
            for k, curvature in enumerate(information(*margins(problem, residuals)) * self._tempered_weights):
                X, level_map = problem.level(k)[0], self._maps[k]
                gradient += level_map.T @ (slopes[k] @ X)
                precision += level_map.T @ ((X.T * curvature) @ X) @ level_map
            factor = inverse_factor(precision, 1e-12)
            step = factor @ (factor.T @ gradient)
            if step @ gradient < 1e-4:
                break
            theta = self._ascend(theta, step)
        return Gaussian(theta, factor)

    def _ascend(self, theta: Floats, step: Floats) -> Floats:
        current = self._log_posterior(theta[None])[0]
        return theta + step * backtrack(lambda t: self._log_posterior(theta[None] + t * step)[0] >= current)

    def _propose(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Proposals (count, M), and the log of the posterior over the proposal's density at each."""
        size, df = self._problem.n_free, _WIDE_DF
        z = rng.standard_normal((count, size))
        z /= np.where(rng.random(count) < _WIDE_SHARE, np.sqrt(rng.chisquare(df, count) / df), 1.0)[:, None]
        squares = np.einsum("ij,ij->i", z, z)
        t_constant = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * np.log(df / 2)
        density = np.logaddexp(
            np.log1p(-_WIDE_SHARE) - squares / 2,
            np.log(_WIDE_SHARE) + t_constant - (df + size) / 2 * np.log1p(squares / df),
        )
        theta = self._proposal.at(z)
        return theta, self._log_posterior(theta) - density

    def _adapt(self, rng: np.random.Generator) -> None:
        """Move the proposal towards the importance-weighted moments, as far as their precision warrants."""
        for _ in range(2):
            drawn = [self._propose(self._batch, rng) for _ in range(-(-1000 // self._batch))]
            theta, log_ratios = (np.concatenate(parts) for parts in zip(*drawn, strict=True))
            weights = np.exp(log_ratios - log_ratios.max())
            weights /= weights.sum()
            effective, size = 1 / (weights @ weights), theta.shape[1]
            if effective > 0.8 * len(weights):
                return
            z = self._proposal.whiten(theta)
            sample_weight = effective / (effective + 10 * size)
            covariance = shrunk_covariance(z, sample_weight, weights=weights) + 0.05 * np.eye(size)
            self._proposal = self._proposal.refitted(effective / (effective + size) * weights @ z, covariance)
