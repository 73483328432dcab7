"""Both samplers of hierarchical models, against importance sampling from the prior."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

from bqreg.numerics.chains import Run
from bqreg.numerics.diagnostics import diagnose
from bqreg.samplers.gibbs.sampler import GibbsSampler
from bqreg.samplers.preconditioned.sampler import Preconditioned
from bqreg.samplers.problem import (
    CORRELATED,
    DECAYING,
    INDEPENDENT,
    WISHART,
    Component,
    Draws,
    PriorRows,
    Problem,
)
from bqreg.samplers.variances import DECAY_RATE, _sum_of_logs, covariances, precisions, prior_precision
from bqreg.samplers.variational.ascent import Approximation
from tests.monte_carlo import LIMIT

COUNT, Q, GROUPS, ROWS = 150_000, 3, 2, 4
MATRIX = np.array([[2.0, 0.8, 0.0], [0.8, 1.5, -0.5], [0.0, -0.5, 1.0]])


def prior_covariances(name, rng):
    sd = 0.8 * np.abs(rng.standard_t(5, (COUNT, Q)))
    if name == "independent":
        return sd[:, :1, None] ** 2 * np.eye(Q)
    if name == "decaying":
        decay = rng.exponential(1 / DECAY_RATE, (COUNT, 1))
        return (sd[:, :1] ** 2 * np.exp(-decay * np.arange(1, Q + 1)))[:, :, None] * np.eye(Q)
    if name == "correlated":
        a, b, c = rng.uniform(-1, 1, (3, 2 * COUNT))
        valid, one = 1 + 2 * a * b * c - a * a - b * b - c * c > 1e-9, np.ones(2 * COUNT)
        correlation = np.array([[one, a, b], [a, one, c], [b, c, one]]).T[valid][:COUNT]
        return correlation * sd[:, :, None] * sd[:, None, :]
    if name == "wishart":
        root = rng.normal(size=(COUNT, 7, Q)) @ np.linalg.inv(np.linalg.cholesky(MATRIX))
        return np.linalg.inv(root.transpose(0, 2, 1) @ root)
    return np.broadcast_to(np.linalg.inv(MATRIX), (COUNT, Q, Q))


def features(theta, covariance, scale):
    sd = np.sqrt(np.einsum("...ii->...i", covariance))
    correlations = (covariance / sd[..., None] / sd[..., None, :])[..., [1, 2, 2], [0, 0, 1]]
    return np.concatenate(
        [np.tanh(theta), np.tanh(theta) ** 2, np.tanh(sd), correlations, correlations**2, np.log(scale)],
        axis=-1,
    )


@pytest.mark.parametrize("name", ["independent", "decaying", "correlated", "wishart", "held"])
@pytest.mark.parametrize("method", ["gibbs", "preconditioned"])
def test_posterior_moments_match_importance_sampling(method, name):
    """Two levels with their own intercepts and σ, and three shared effects in each of two groups."""
    rng, tau = np.random.default_rng(3), np.array([0.3, 0.8])
    codes, values = np.arange(ROWS) % GROUPS, rng.normal(size=(ROWS, Q)) * 0.7
    y = values @ [0.8, 0.8, 0] + rng.normal(size=ROWS) * 0.3
    size, units = 2 + GROUPS * Q, 2 + np.arange(GROUPS * Q).reshape(GROUPS, Q)
    component = {
        "independent": Component(INDEPENDENT, units, 5, np.array([[0.8]])),
        "decaying": Component(DECAYING, units, 5, np.array([[0.8]])),
        "correlated": Component(CORRELATED, units, 5, np.array([[0.8]])),
        "wishart": Component(WISHART, units, 7, MATRIX),
        "held": Component(CORRELATED, units, 5, np.array([[0.8]]), held=MATRIX),
    }[name]
    problem = Problem(
        X=np.ones((1, ROWS, 1)),
        y=y[None],
        weights=np.ones((1, ROWS)),
        tau=tau,
        map=sparse.csr_array(np.eye(size)[[0, *units.ravel(), 1, *units.ravel()]]),
        prior=PriorRows(sparse.csr_array(np.eye(size)[:2]), np.zeros(2), np.array([np.inf, 4.0])),
        scale_prior=(30.0, 22.0),
        group_columns=1 + codes[:, None] * Q + np.arange(Q),
        group_values=values,
        components=(component,),
    )
    draws = Draws.empty(problem, 4, 4000)
    problem = problem if method == "gibbs" else replace(problem, scale=np.array([0.7, 0.8]))
    sampler = GibbsSampler if method == "gibbs" else Preconditioned(Approximation())
    sampler(problem, Run.checked(4000, None, 4, 0, 1, False)).fill(draws, 0, 2)

    covariance = prior_covariances(name, rng)
    effects = rng.normal(size=(COUNT, GROUPS, Q)) @ np.linalg.cholesky(covariance).transpose(0, 2, 1)
    intercepts = np.column_stack([rng.normal(size=COUNT), rng.standard_t(4, COUNT)])
    scale = stats.invgamma.rvs(30, scale=22, size=(COUNT, 2), random_state=rng)
    scale = scale if problem.scale is None else 0 * scale + problem.scale
    residual = (y - (effects[:, codes] * values).sum(axis=2))[:, None] - intercepts[..., None]
    loss = (residual * (tau[:, None] - (residual < 0))).sum(axis=2)
    weight = np.exp(-(loss / scale + ROWS * np.log(scale)).sum(axis=1))
    weight /= weight.sum()
    reference = features(np.hstack([intercepts, effects.reshape(COUNT, -1)]), covariance, scale)
    expected = weight @ reference
    reference_error = np.sqrt(weight**2 @ (reference - expected) ** 2)

    sampled = (
        covariances(component, draws.hyper) if name != "held" else covariance[0] + np.zeros((4, 4000, 1, 1))
    )
    found = features(draws.theta, sampled, draws.scale)
    error = np.hypot(diagnose(found).mcse, reference_error)
    assert error.max() < 0.02
    assert (np.abs(found.mean(axis=(0, 1)) - expected) < LIMIT * error + 1e-9).all()


@pytest.mark.parametrize(("kind", "size"), [(INDEPENDENT, 1), (DECAYING, 2), (CORRELATED, 6), (WISHART, 6)])
def test_numpy_and_the_kernel_make_the_same_precision(kind, size):
    hyper, expected = np.random.default_rng(0).random(size), np.empty((Q, Q))
    prior_precision(kind, hyper, expected, np.empty((Q, Q)))
    np.testing.assert_allclose(precisions(kind, hyper, Q), expected, atol=1e-12)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 400), st.floats(-200, 200), st.sampled_from([0.0, 1.0, 10.0, 60.0]))
def test_a_determinant_is_right_however_far_apart_its_factors_are(count, centre, spread):
    logs = np.random.default_rng(count).normal(centre, spread, count)
    assert _sum_of_logs(np.exp(logs)) == pytest.approx(logs.sum(), rel=1e-12, abs=1e-9)
