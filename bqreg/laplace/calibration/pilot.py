"""Quick approximate fits, from which σ and the weights of a response are worked out."""

import weakref
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from bqreg.design import Floats
from bqreg.numerics.adaptation import Gaussian
from bqreg.numerics.chains import Run
from bqreg.numerics.matrices import narrow_factor, row_norms
from bqreg.samplers.gibbs.sampler import GibbsSampler
from bqreg.samplers.problem import Draws, Part, Problem, check_loss, posterior_fitted_sd
from bqreg.samplers.screened.centre import approximate
from bqreg.samplers.variational.ascent import PILOT_TOLERANCE, Approximation

_WARMUP = 100  # iterations of a pilot chain
_DISCARDED = 4  # draws dropped while a chain adjusts to new responses
_DRAWS = 16  # draws kept for one fit
_THIN = 3  # iterations for each of them
_QUINTILES = ndtri((np.arange(5) + 0.5) / 5)
NORMAL_NODES = _QUINTILES / _QUINTILES.std()  # equally likely values that stand for a standard normal

_PartFit = tuple[Floats, Floats, Floats | None]  # a part's mean, the sd of its rows' quantiles, and any draws


@dataclass(frozen=True, eq=False)
class QuickFit:
    """An approximate posterior: its mean `theta`, and the `residuals` there with their `sd`, both (K, n).

    One that is not Gaussian also has a few `draws` (5, M).
    """

    problem: Problem
    theta: Floats
    residuals: Floats
    sd: Floats
    draws: Floats | None = None

    @property
    def quantiles(self) -> Floats:
        """Each row's fitted quantile, (K, n)."""
        return self.problem.y - self.residuals

    @property
    def posterior_residuals(self) -> Floats:
        """Five residuals (K, 5, n) from each row's posterior, which overfit less than its mean does."""
        if self.draws is not None:
            return np.stack([self.problem.residuals(theta) for theta in self.draws], axis=1)
        return self.residuals[:, None] + self.sd[:, None] * NORMAL_NODES[:, None]

    @property
    def scale(self) -> Floats:
        """The Laplace likelihood's own estimate of σ, (K,)."""
        problem, (shape, rate) = self.problem, self.problem.scale_prior
        losses = check_loss(self.posterior_residuals, problem.tau[:, None, None]).mean(axis=1)
        return ((losses * problem.weights).sum(axis=1) + rate) / (problem.weights.sum(axis=1) + shape)


class Pilot:
    """Fits of one model to changing responses, weights and σ, each of which starts from the last.

    They are Gaussian approximations, unless the model has shrinkage priors or a binary response. Those need
    short runs of a Gibbs chain, which has a seed of its own, so that no fit depends on the caller's.
    """

    def __init__(self, run: Run) -> None:
        self.approximation = Approximation()
        self._run = replace(run, chains=1, warmup=_WARMUP, seed=np.random.SeedSequence(0))
        self._chains: dict[tuple[float, ...], GibbsSampler] = {}
        self._gaussians: weakref.WeakKeyDictionary[Problem, Gaussian] = weakref.WeakKeyDictionary()

    @staticmethod
    def is_random(problem: Problem) -> bool:
        """Whether fits of this problem have Monte Carlo error."""
        return bool(problem.shrunk) or problem.signs is not None

    def fit(self, problem: Problem) -> QuickFit:
        """Fit each independent set of levels."""
        theta = np.empty(problem.n_free)
        sd = np.empty((len(problem.tau), problem.y.shape[1]))
        if self.is_random(problem):
            fit_part = self._gibbs
        else:
            fit_part = self._newton if problem.is_linear else self._variational
        draws = np.empty((len(NORMAL_NODES), problem.n_free)) if self.is_random(problem) else None
        for part in problem.split():
            theta[part.free], sd[part.levels], drawn = fit_part(part)
            if draws is not None:
                draws[:, part.free] = drawn
        return QuickFit(problem, theta, problem.residuals(theta), sd, draws)

    def _variational(self, part: Part) -> _PartFit:
        ascent = self.approximation.solve(part.problem, PILOT_TOLERANCE)
        return ascent.mean, ascent.spread, None

    def gaussian(self, problem: Problem) -> Gaussian:
        """The approximation to one set of levels of a linear problem, which is kept for its sampler."""
        if problem not in self._gaussians:
            self._gaussians[problem] = approximate(problem)
        return self._gaussians[problem]

    def _newton(self, part: Part) -> _PartFit:
        problem, gaussian = part.problem, self.gaussian(part.problem)
        factors = [narrow_factor(problem.level_map(k) @ gaussian.factor) for k in range(len(problem.tau))]
        sd = np.array([row_norms(problem.level(k)[0], root) for k, root in enumerate(factors)])
        return gaussian.mean, sd, None

    def chain(self, problem: Problem, count: int) -> Draws:
        """`count` Gibbs draws of every set of levels."""
        whole = Draws.empty(problem, 1, count)
        for part in problem.split():
            whole.place(part, self._continue_chain(part.problem, count, 1))
        return whole

    def _continue_chain(self, problem: Problem, count: int, thin: int) -> Draws:
        key = (*problem.tau, *(() if problem.scale is None else problem.scale))
        if key not in self._chains:
            self._chains[key] = GibbsSampler(problem, self._run.branch(len(self._chains)))
        self._chains[key].observe(problem.y, problem.weights)
        draws = Draws.empty(problem, 1, _DISCARDED + count)
        self._chains[key].fill(draws, 0, thin)
        return Draws(*(values[:, _DISCARDED:] for values in (draws.theta, draws.scale, draws.hyper)))

    def _gibbs(self, part: Part) -> _PartFit:
        draws = self._continue_chain(part.problem, _DRAWS, _THIN)
        spaced = np.array([batch[-1] for batch in np.array_split(draws.flat, len(NORMAL_NODES))])
        return draws.flat.mean(axis=0), posterior_fitted_sd(part.problem, draws), spaced
