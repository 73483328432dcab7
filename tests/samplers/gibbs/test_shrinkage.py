"""Each shrinkage prior's updates, against draws from the prior weighted by the likelihood."""

import numpy as np
import pytest
from scipy import sparse

from bqreg.numerics.chains import Run
from bqreg.numerics.diagnostics import diagnose
from bqreg.samplers.gibbs.sampler import GibbsSampler
from bqreg.samplers.problem import (
    ADAPTIVE,
    HORSESHOE,
    LASSO,
    SPIKE,
    Draws,
    PriorRows,
    Problem,
    Shrunk,
    check_loss,
)
from tests.monte_carlo import LIMIT

SIZE, SCALE, TAU = 300_000, 0.4, np.array([0.3, 0.7])


def from_prior(distribution, learnt, rng):
    """Three coefficients and the hyperparameter, each distribution written as in its paper."""
    shape = (SIZE, 3)
    if distribution == SPIKE:
        share = rng.random((SIZE, 1)) if learnt else np.full((SIZE, 1), 0.3)
        return rng.normal(0, SCALE, shape) * (rng.random(shape) < share), share
    scale = SCALE * (np.abs(rng.standard_cauchy((SIZE, 1))) if learnt else np.ones((SIZE, 1)))
    if distribution == HORSESHOE:
        return scale * np.abs(rng.standard_cauchy(shape)) * rng.normal(size=shape), np.log(scale)
    penalty = np.sqrt(2 * rng.exponential(size=shape)) if distribution == ADAPTIVE else 1.0
    return scale * rng.laplace(size=shape) / penalty, np.log(scale)


def features(theta, hyper):
    slopes = theta[..., 2:]
    return np.concatenate([np.tanh(theta), np.abs(slopes) < 0.1, slopes == 0, hyper], axis=-1)


@pytest.mark.parametrize(
    ("distribution", "learnt", "joint"),
    [
        (distribution, True, joint)
        for distribution in (LASSO, ADAPTIVE, HORSESHOE, SPIKE)
        for joint in (True, False)
    ]
    + [(HORSESHOE, False, True), (SPIKE, False, True)],
)
def test_the_posterior_matches_importance_sampling(distribution, learnt, joint):
    """Two levels share three correlated slopes, σ is learnt, and a Student-t row involves a shrunk slope."""
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(8), rng.normal(size=(8, 3)) + 0.6 * rng.normal(size=(8, 1))])
    y, weights = X[:, 1] + rng.normal(0, 0.7, 8), rng.uniform(0.2, 0.5, 8)
    level_map = np.eye(5)[[0, 2, 3, 4, 1, 2, 3, 4]] * np.repeat([1, 1.2], 4)[:, None]
    rows = np.array([[2.0, 0, 0, 1, 0], [0, 2, 0, 0, 0]])
    prior = PriorRows(sparse.csr_array(rows), np.array([-0.5, 0.5]), np.array([5.0, np.inf]))
    shrunk = Shrunk(
        distribution, np.arange(2, 5), SCALE, learnt, None if learnt or distribution != SPIKE else 0.3
    )
    given = (X[None], y[None], weights[None], TAU, sparse.csr_array(level_map), prior)
    problem = Problem(*given, scale_prior=(2.0, 1.0), shrunk=(shrunk,))

    slopes, hyper = from_prior(distribution, learnt, rng)
    first, second = (rng.standard_t(5, SIZE) - 0.5 - slopes[:, 1]) / 2, rng.normal(0.5, 1, SIZE) / 2
    theta, likelihood = np.column_stack([first, second, slopes]), 1.0
    for tau, of_level in zip(TAU, np.split(level_map, 2), strict=True):
        likelihood *= (1 + check_loss(y - theta @ (X @ of_level).T, tau) @ weights) ** -(2 + weights.sum())
    likelihood /= likelihood.sum()
    values = features(theta, hyper)
    exact = likelihood @ values
    variance = likelihood**2 @ (values - exact) ** 2

    sampler, draws = (
        GibbsSampler(problem, Run.checked(100, None, 4, 0, 1, False)),
        Draws.empty(problem, 4, 5000),
    )
    if not joint:
        sampler._model = sampler._model._replace(sites=sampler._model.sites._replace(period=10**9, rounds=2))
    sampler.fill(draws, 0, 2)
    found = features(draws.theta, draws.hyper)
    error = np.sqrt(diagnose(found).mcse ** 2 + variance)
    assert (np.abs(found.mean(axis=(0, 1)) - exact) <= LIMIT * error + 1e-9).all()
    assert error[:-1].max() < 0.015
