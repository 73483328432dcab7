"""The likelihood of a binary response, and a sampler for it that needs no latent variables.

With a latent response that is asymmetric Laplace with scale 1 around q, an outcome of 1 has the probability
(1 - τ) exp(τq) for q ≤ 0, and 1 - τ exp(-(1 - τ)q) above. Its log is concave with a continuous slope, so the
posterior of a linear problem is close to normal, and independent proposals around its mode are often taken.
"""

import functools
from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from bqreg.design import Floats
from bqreg.numerics.chains import Run
from bqreg.samplers.problem import Draws, Problem

_BATCH_VALUES = 2**16
_WARMUP = 250
_MAX_PARAMETERS, _MAX_THIN = 100, 16
_WIDE_SHARE, _WIDE_DF = (
    0.15,
    4.0,
)  # of the proposals are Student-t, to cover the posterior's exponential tails


def log_probability(margin: Floats, level: Floats) -> Floats:
    """The log probability of a row's outcome, given its `margins`."""
    missed = level * np.exp((level - 1) * np.maximum(margin, 0))
    return np.log1p(-missed) + level * np.minimum(margin, 0)


def derivatives(margin: Floats, level: Floats) -> tuple[Floats, Floats]:
    """The slope of `log_probability` in the margin, and minus its second derivative."""
    missed = level * np.exp((level - 1) * np.maximum(margin, 0))
    slope = (1 - level) * missed / (1 - missed)
    return slope, np.where(margin > 0, slope * (1 - level) / (1 - missed), 0.0)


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
    """The curvature that a row would have on average over both outcomes, which is never zero."""
    nearer = np.where(margin > 0, level, 1 - level)
    missed = nearer * np.exp((nearer - 1) * np.abs(margin))
    return (1 - nearer) ** 2 * missed / (1 - missed)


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
        self._maps, self._powers = problem.dense_maps(), problem.weights / problem.scale[:, None]
        self._centre, self._factor = self._mode()
        self._adapt(run.branch(run.chains).generator())
        self._states = [(self._centre, -np.inf)] * run.chains
        warmup = _WARMUP if run.warmup is None else run.warmup
        if warmup:
            self.fill(Draws.empty(problem, run.chains, 1), 0, warmup)

    def fill(self, draws: Draws, first: int, thin: int) -> None:
        """Continue each chain, keeping every `thin`-th state in `draws` from position `first` on."""
        total, batch = (draws.theta.shape[1] - first) * thin, self._batch()

        def advance(chain: int, start: int, stop: int) -> None:
            rng = self._generators[chain]
            for begin in range(start * batch, min(stop * batch, total), batch):
                proposals, ratios = self._propose(min(batch, total - begin), rng)
                thresholds = ratios + rng.standard_exponential(len(ratios))
                theta, current = self._states[chain]
                for i, threshold in enumerate(thresholds.tolist()):
                    if threshold > current:
                        theta, current = proposals[i], ratios[i]
                    if (begin + i + 1) % thin == 0:
                        draws.theta[chain, first + (begin + i) // thin] = theta
                self._states[chain] = theta, current

        chains = [functools.partial(advance, chain) for chain in range(len(self._states))]
        self._run.advance(chains, -(-total // batch))
        draws.scale[...] = self._problem.scale

    def _batch(self) -> int:
        return int(np.clip(_BATCH_VALUES // self._problem.y.shape[1], 4, 500))

    def _log_posterior(self, theta: Floats) -> Floats:
        """For each row of `theta` (S, M)."""
        problem, prior = self._problem, self._problem.prior
        assert problem.signs is not None
        squares, heavy = (prior.rows @ theta.T - prior.centre[:, None]) ** 2, np.isfinite(prior.df)
        df = prior.df[heavy, None]
        total = -squares[~heavy].sum(axis=0) / 2 - ((df + 1) / 2 * np.log1p(squares[heavy] / df)).sum(axis=0)
        for k, tau in enumerate(problem.tau):
            X, y, _ = problem.level(k)
            margin = (theta @ self._maps[k].T @ X.T - y) * problem.signs
            total += log_probability(margin, np.where(problem.signs > 0, tau, 1 - tau)) @ self._powers[k]
        return total

    def _mode(self) -> tuple[Floats, Floats]:
        """The mode, by Fisher scoring with step halving, and a factor of the inverse information there."""
        problem, prior = self._problem, self._problem.prior
        theta, rows = np.zeros(problem.n_free), prior.rows.toarray()
        for _ in range(100):
            residuals = problem.residuals(theta)
            slopes = scores(problem, residuals) * self._powers
            weighted = rows.T * prior.precision(theta)
            gradient, precision = weighted @ (prior.centre - rows @ theta), weighted @ rows
            for k, curvature in enumerate(information(*margins(problem, residuals)) * self._powers):
                X, level_map = problem.level(k)[0], self._maps[k]
                gradient += level_map.T @ (slopes[k] @ X)
                precision += level_map.T @ ((X.T * curvature) @ X) @ level_map
            factor = np.linalg.inv(np.linalg.cholesky(precision + 1e-12 * np.diag(np.diag(precision)))).T
            step = factor @ (factor.T @ gradient)
            if step @ gradient < 1e-4:
                break
            current = self._log_posterior(theta[None])[0]
            while self._log_posterior((theta + step)[None])[0] < current and step @ gradient > 1e-6:
                step /= 2
            theta = theta + step
        return theta, factor

    def _propose(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Proposals (count, M), and the log of the posterior over the proposal's density at each."""
        size, df = len(self._centre), _WIDE_DF
        z = rng.standard_normal((count, size))
        z /= np.where(rng.random(count) < _WIDE_SHARE, np.sqrt(rng.chisquare(df, count) / df), 1.0)[:, None]
        squares = np.einsum("ij,ij->i", z, z)
        wide = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * np.log(df / 2)
        density = np.logaddexp(
            np.log1p(-_WIDE_SHARE) - squares / 2,
            np.log(_WIDE_SHARE) + wide - (df + size) / 2 * np.log1p(squares / df),
        )
        theta = self._centre + z @ self._factor.T
        return theta, self._log_posterior(theta) - density

    def _adapt(self, rng: np.random.Generator) -> None:
        """Move the proposal towards the importance-weighted moments, as far as their precision warrants."""
        batch = self._batch()
        for _ in range(2):
            drawn = [self._propose(batch, rng) for _ in range(-(-1000 // batch))]
            theta, ratios = (np.concatenate(parts) for parts in zip(*drawn, strict=True))
            weights = np.exp(ratios - ratios.max())
            weights /= weights.sum()
            effective, z = 1 / (weights @ weights), np.linalg.solve(self._factor, (theta - self._centre).T)
            if effective > 0.8 * len(weights):
                return
            mean = z @ weights
            trust = effective / (effective + 10 * len(z))
            covariance = trust * ((z - mean[:, None]) * weights) @ (z - mean[:, None]).T
            self._centre = self._centre + effective / (effective + len(z)) * self._factor @ mean
            self._factor = self._factor @ np.linalg.cholesky(covariance + (1.05 - trust) * np.eye(len(z)))
