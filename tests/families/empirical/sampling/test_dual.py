import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from bqreg.families.empirical.sampling import target
from bqreg.families.empirical.sampling.dual import Dual, log_ratio, maximise

seeds = st.integers(0, 2**32 - 1)
quick = settings(derandomize=True, deadline=None, max_examples=60)


def moments(residuals, X, tau):
    return ((tau - (residuals < 0))[:, :, None] * X[:, None, :]).reshape(len(X), -1)


def smallest_weight(m):
    """The most that the smallest weight can be, by linear programming; above zero only inside the hull."""
    n = len(m)
    equalities = np.vstack([np.column_stack([m.T, m.sum(axis=0)]), np.append(np.ones(n), n)])
    found = optimize.linprog(-np.eye(n + 1)[n], A_eq=equalities, b_eq=np.eye(len(equalities))[-1])
    return -found.fun if found.status == 0 else 0.0


def primal(m):
    """Maximise Σ log(n w) over the weights themselves, by Newton's method from an infeasible start."""
    n = len(m)
    A, b, w = np.vstack([m.T, np.ones(n)]), np.eye(m.shape[1] + 1)[-1], np.full(n, 1 / n)
    for _ in range(300):
        step = w + w**2 * (A.T @ np.linalg.solve((A * w**2) @ A.T, b - 2 * A @ w))
        w = w + step / max(1, 2 * np.max(-step / w))
        if np.abs(step / w).max() < 1e-10:
            return np.log(n * w).sum()
    raise AssertionError("The reference solver did not converge.")


def random_case(seed, n, noise):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.chisquare(2, n), np.arange(n) % 3 == 0])[:, : rng.integers(1, 4)]
    tau = np.sort(rng.choice([0.1, 0.3, 0.5, 0.8, 0.9], rng.integers(1, 4), replace=False))
    beta = noise * rng.normal(size=(len(tau), X.shape[1]))
    beta[:, 0] += tau
    return X, rng.random(n), tau, beta


@quick
@given(seeds, st.sampled_from([20, 40, 150, 700]), st.sampled_from([0.01, 0.05, 0.2]))
def test_ratio_matches_the_primal_and_is_zero_exactly_outside_the_hull(seed, n, noise):
    X, y, tau, beta = random_case(seed, n, noise)
    residuals = y[:, None] - X @ beta.T
    m, found = moments(residuals, X, tau), log_ratio(residuals, X, np.ones(n), tau)
    if smallest_weight(m) > 1e-10:
        assert found == pytest.approx(primal(m), abs=1e-8)
    else:
        assert found == -np.inf


@pytest.mark.parametrize("below", [1, 37, 900, 999])
def test_intercept_alone_gives_the_binomial_ratio(below):
    residuals = np.arange(1000.0)[:, None] - below + 0.5
    expected = below * np.log(900 / below) + (1000 - below) * np.log(100 / (1000 - below))
    found = log_ratio(residuals, np.ones((1000, 1)), np.ones(1000), np.array([0.9]))
    assert found == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("n", [30, 5000])
def test_origin_on_a_face_of_the_hull_has_zero_likelihood(n):
    """With one category wholly below the plane, the moments hold only if it gets no weight at all."""
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(n), np.arange(n) < 2]) @ rng.normal(size=(2, 2))
    residuals = np.append([-1, -1], rng.normal(size=n - 2))[:, None]
    assert log_ratio(residuals, X, np.ones(n), np.array([0.5])) == -np.inf
    residuals[0] = 1
    assert log_ratio(residuals, X, np.ones(n), np.array([0.5])) > -10


def test_a_zero_residual_has_no_score():
    residuals = np.array([[-1.0], [0], [0], [2]])
    assert log_ratio(residuals, np.ones((4, 1)), np.ones(4), np.array([0.5])) == pytest.approx(0, abs=1e-12)


@quick
@given(seeds)
def test_counts_equal_repeated_rows(seed):
    X, y, tau, beta = random_case(seed, 80, 0.02)
    residuals, counts = y[:, None] - X @ beta.T, np.random.default_rng(seed).integers(1, 5, 80)
    repeated = log_ratio(residuals.repeat(counts, 0), X.repeat(counts, 0), np.ones(counts.sum()), tau)
    assert log_ratio(residuals, X, counts.astype(float), tau) == pytest.approx(repeated, abs=1e-8)


def test_neither_warm_start_nor_ceiling_changes_the_answer():
    dual = Dual.empty(10, 1, 1)
    dual.instruments[:], dual.counts[:], dual.scores[:2, 0], dual.bounds[:3] = 1, 1, [-0.5, 0.5], [0, 2, 10]
    top = 2 * np.log(2 / 5) + 8 * np.log(8 / 5)
    for start in (0.0, 1.1, -1.9, 50.0):
        assert maximise(dual, 2, np.array([start]), top + 1e-6) == pytest.approx(top, abs=1e-10)
    assert maximise(dual, 2, np.zeros(1), top - 0.01) == np.inf


@quick
@given(seeds, st.sampled_from([60, 2000]), st.sampled_from([0.003, 0.03, 0.3]))
def test_screening_is_exact_and_pooling_never_loses_support(seed, n, distance):
    X, y, tau, beta = random_case(seed, n, 0.05)
    rng, (K, p) = np.random.default_rng(seed), beta.shape
    maps, counts = np.eye(K * p).reshape(K, p, -1), rng.integers(1, 2 + seed % 3, n).astype(float)
    problem = target.MomentProblem(X, y, counts, np.ones(n), tau, maps, None)
    factor = distance * rng.normal(size=(K * p, K * p)) / p
    rows, workspace = (
        target.screen(problem, beta.ravel(), factor),
        (target.CellWorkspace.empty(n, p, K), Dual.empty(n, p, K)),
    )
    pools = target.pooling(problem, rows, 0.0), target.pooling(problem, rows, 0.1)
    for u in rng.normal(size=(4, K * p)):
        exact, rough = (
            target.log_likelihood(u, rows, pool, *workspace, np.zeros(K * p), -np.inf) for pool in pools
        )
        direct = log_ratio(problem.residuals(beta.ravel() + factor @ u), X, counts, tau)
        assert exact == pytest.approx(direct, abs=1e-8)
        assert rough > -np.inf or exact == -np.inf


def test_pooling_every_row_gives_the_gmm_objective():
    rng, tau = np.random.default_rng(1), np.array([0.3, 0.6])
    X, y = np.column_stack([np.ones(500), rng.random(500)]), rng.random(500)
    problem = target.MomentProblem(X, y, np.ones(500), np.ones(500), tau, np.eye(4).reshape(2, 2, 4), None)
    centre, u = np.array([0.3, 0, 0.6, 0]), rng.normal(size=4)
    rows = target.screen(problem, centre, np.eye(4) / 30)
    workspace = target.CellWorkspace.empty(500, 2, 2), Dual.empty(500, 2, 2), np.zeros(4)
    total = moments(problem.residuals(centre + u / 30), X, tau).sum(axis=0)
    expected = -total @ np.linalg.solve(np.kron([[0.21, 0.12], [0.12, 0.24]], X.T @ X), total) / 2
    found = target.log_likelihood(u, rows, target.pooling(problem, rows, 10.0), *workspace, -np.inf)
    assert found == pytest.approx(expected)
