import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from bqreg.families.empirical.sampling import sampler as empirical
from bqreg.families.empirical.sampling.ensemble import Ensemble
from bqreg.families.empirical.sampling.moves import AUTOREGRESSION, DIFFERENCE, MIXTURE
from bqreg.families.empirical.sampling.target import MomentProblem
from bqreg.numerics.chains import Run
from bqreg.numerics.densities import StudentRows
from bqreg.numerics.diagnostics import diagnose


def judge(theta):
    found = diagnose(theta)
    return found.ess.min(), found.r_hat.max()


def reported(theta):
    return theta


def run(draws=3000, seed=0, n_jobs=1):
    return Run.checked(draws, None, 4, seed, n_jobs, False)


def problem_of(X, y, tau, prior_sd=100.0, df=np.inf):
    n, m = len(y), len(tau) * X.shape[1]
    maps, prior = np.eye(m).reshape(len(tau), -1, m), (np.eye(m) / prior_sd, np.zeros(m), np.full(m, df))
    return MomentProblem(X, y, np.ones(n), np.ones(n), np.array(tau), maps, StudentRows(*prior))


def assert_matches(theta, points, mass):
    """Compare first and second moments with those of weighted `points`."""
    mass = mass / mass.sum()
    mean = mass @ points
    sd = np.sqrt(mass @ (points - mean) ** 2)

    def features(values):
        z = (values - mean) / sd
        return np.concatenate([z, z**2, z[..., :1] * z[..., -1:]], axis=-1)

    drawn = features(theta)
    errors = (drawn.mean(axis=(0, 1)) - mass @ features(points)) / diagnose(drawn).mcse
    assert np.abs(errors).max() < 4
    assert judge(theta)[0] > 1000


@functools.cache
def two_levels():
    """Two quantiles of one sample, whose likelihood is multinomial in the counts of the three cells."""
    y = np.sort(np.random.default_rng(2).lognormal(size=60))
    grid = np.linspace(y[0], y[-1], 1500)
    points = np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2)
    counts = np.diff(np.searchsorted(y, points), prepend=0, append=60)
    points, counts = points[(counts > 0).all(axis=1)], counts[(counts > 0).all(axis=1)]
    log_mass = (counts * np.log(np.array([30, 21, 9]) / counts)).sum(axis=1)
    mass = np.exp(log_mass + stats.t.logpdf(points, 3).sum(axis=1))
    kept = mass > 1e-12
    return problem_of(np.ones((60, 1)), y, [0.5, 0.85], prior_sd=1.0, df=3.0), points[kept], mass[kept]


@pytest.mark.parametrize(("n", "tau"), [(40, 0.5), (3000, 0.3), (3000, 0.999)])
def test_one_parameter_matches_quadrature(n, tau):
    y = np.sort(np.random.default_rng(0).normal(size=n))
    below, within = np.arange(1, n), (np.arange(50) + 0.5) / 50
    ratio = np.exp(below * np.log(n * tau / below) + (n - below) * np.log(n * (1 - tau) / (n - below)))
    points = y[:-1, None] + np.diff(y)[:, None] * within
    mass = (ratio * np.diff(y))[:, None] * stats.norm.pdf(points, scale=2)
    problem = problem_of(np.ones((n, 1)), y, [tau], prior_sd=2.0)
    sample = empirical.sample(problem, np.quantile(y, [tau]), run(), reported)
    assert_matches(sample.theta, points.reshape(-1, 1), mass.ravel())
    np.testing.assert_allclose(
        sample.log_ratio, np.log(ratio[np.searchsorted(y, sample.theta[..., 0]) - 1]), atol=1e-8
    )
    heights = ratio[:, None] * stats.norm.pdf(points, scale=2)
    assert np.searchsorted(y, sample.mode[0]) - 1 == heights.max(axis=1).argmax()


def test_two_levels_under_a_t_prior_match_quadrature():
    problem, points, mass = two_levels()
    assert_matches(empirical.sample(problem, np.array([1.0, 2.5]), run(), reported).theta, points, mass)


def test_intercept_and_slope_match_quadrature():
    rng = np.random.default_rng(3)
    X = np.column_stack([np.ones(50), rng.uniform(-1, 1, 50)])
    y = X[:, 1] + rng.normal(size=50)
    axes = np.linspace(-1, 2.5, 351), np.linspace(-2, 4, 351)
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    sides, cell = np.unique((y < points @ X.T) @ (1 << np.arange(50)), return_inverse=True)
    ratios = np.zeros(len(sides))
    for index, below in enumerate((sides[:, None] >> np.arange(50)) & 1):
        m, multiplier = (0.7 - below)[:, None] * X, np.zeros(2)
        for _ in range(60):
            tilted = m / (1 + m @ multiplier)[:, None]
            step = np.linalg.lstsq(tilted, np.ones(50), rcond=None)[0]
            decrement = np.linalg.norm(tilted @ step)
            if decrement < 1e-6:
                ratios[index] = 1 / np.prod(1 + m @ multiplier)
                break
            multiplier += step / (1 + decrement)
    sample = empirical.sample(problem_of(X, y, [0.7]), np.array([0.5, 1.0]), run(), reported)
    assert_matches(sample.theta, points, ratios[cell])


def on_a_poor_approximation():
    ensemble = Ensemble(two_levels()[0], np.array([1.0, 2.5]), np.diag([0.2, 0.5]), run())
    ensemble.learn(ensemble.thetas(ensemble.sample(100, 10, "")).reshape(-1, 2), 200)
    ensemble._coarseness = 100.0
    ensemble.approximate()
    return ensemble


def test_the_poor_approximation_alone_misses_the_posterior():
    ensemble = on_a_poor_approximation()
    ensemble._correct = False
    theta = ensemble.thetas(ensemble.sample(2000, 40, ""))
    assert judge(theta)[0] > 1000
    with pytest.raises(AssertionError):
        assert_matches(theta, *two_levels()[1:])


@pytest.mark.parametrize(
    ("kind", "independent"),
    [(AUTOREGRESSION, True), (AUTOREGRESSION, False), (DIFFERENCE, True), (MIXTURE, True), (MIXTURE, False)],
)
def test_each_kind_of_move_is_exact_by_itself_on_a_poor_approximation(kind, independent):
    ensemble, (_, points, mass) = on_a_poor_approximation(), two_levels()
    chosen = (ensemble.moves.kinds == kind) & ((ensemble.moves.sizes == 1) == independent)
    ensemble.moves.shares[:] = chosen / chosen.sum()
    assert_matches(ensemble.thetas(ensemble.sample(2000, 40 if independent else 120, "")), points, mass)


def test_a_seed_gives_the_same_draws_on_any_number_of_threads():
    one, two = (
        empirical.sample(two_levels()[0], np.array([1.0, 2.5]), run(200, 5, n), reported) for n in (1, 2)
    )
    np.testing.assert_array_equal(one.theta, two.theta)


def test_chains_find_the_support_from_a_start_outside_it():
    """The two levels start the wrong way round, where no row lies between them as one must."""
    problem, points, mass = two_levels()
    assert_matches(empirical.sample(problem, np.array([3.5, 0.4]), run(), reported).theta, points, mass)


def test_warm_up_rescues_a_stranded_chain_and_leaves_the_others():
    ensemble = Ensemble(two_levels()[0], np.array([1.0, 2.5]), np.diag([0.2, 0.5]), run())
    record = ensemble.sample(40, 10, "")
    assert len(ensemble.rescue(record)) == 4
    record[2, :, :2], record[2, :, 2] = 99.0, -300.0
    np.testing.assert_array_equal(ensemble.rescue(record), record[[0, 1, 3]])
    np.testing.assert_array_equal(ensemble.states[0].points[0], record[0, -1, :2])
    assert ensemble.states[2].values[0] > -15


def test_an_empty_support_is_reported():
    problem = replace(two_levels()[0], y=np.arange(60.0) % 2)
    with pytest.raises(empirical.NoSupport):
        empirical.sample(problem, np.array([0.4, 0.6]), run(), reported)
