import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from bqreg.families.empirical.sampling import sampler as empirical
from bqreg.families.empirical.sampling.ensemble import Ensemble
from bqreg.families.empirical.sampling.moves import AUTOREGRESSION, DIFFERENCE, MIXTURE, propose
from bqreg.families.empirical.sampling.target import MomentProblem
from bqreg.numerics.chains import Run
from bqreg.numerics.densities import StudentRows
from bqreg.numerics.diagnostics import diagnose
from tests.monte_carlo import LEVEL, LIMIT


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


def moment_errors(theta, points, mass, independent=False):
    """How many standard errors the first and second moments lie from those of weighted `points`."""
    mass = mass / mass.sum()
    mean = mass @ points
    sd = np.sqrt(mass @ (points - mean) ** 2)

    def features(values):
        z = (values - mean) / sd
        return np.concatenate([z, z**2, z[..., :1] * z[..., -1:]], axis=-1)

    drawn, expected = features(theta), mass @ features(points)
    # A run that happens to miss a long tail has both a low mean and a low estimate of its error, so the
    # error is at least that of as many independent draws from the exact distribution.
    error = np.sqrt(mass @ (features(points) - expected) ** 2 / theta[..., 0].size)
    if not independent:
        error = np.maximum(error, diagnose(drawn).mcse)
    return np.abs(drawn.mean(axis=(0, 1)) - expected) / error


def assert_matches(theta, points, mass):
    assert moment_errors(theta, points, mass).max() < LIMIT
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


def errors_after_moving_exact_draws(ensemble, steps, count=10_000):
    """Start a short chain at each of `count` draws from the posterior, and judge the points where they end.

    An exact move leaves those independent draws from the posterior, however slowly it mixes. One long chain
    would not do: a mixture fitted to 400 draws often misses the upper level's tail, and its proposals alone
    then take thousands of steps to enter or leave it.
    """
    _, points, mass = two_levels()
    starts = ensemble.rng.choice(points, (count // 4, 4), p=mass / mass.sum())
    ends = np.empty_like(starts)
    for start, end in zip(starts, ends):
        ensemble.place(ensemble.gaussian.whiten(start))
        end[:] = ensemble.thetas(ensemble.sample(1, steps, ""))[:, 0]
    # Standing still would keep the posterior too.
    assert (stats.spearmanr(starts.reshape(-1, 2), ends.reshape(-1, 2)).statistic.diagonal(2) < 0.7).all()
    return moment_errors(ends, points, mass, independent=True)


def test_the_poor_approximation_alone_misses_the_posterior():
    ensemble = on_a_poor_approximation()
    ensemble._correct = False
    assert errors_after_moving_exact_draws(ensemble, 40).max() > LIMIT


@pytest.mark.parametrize(
    ("kind", "independent"),
    [(AUTOREGRESSION, True), (AUTOREGRESSION, False), (DIFFERENCE, True), (MIXTURE, True), (MIXTURE, False)],
)
def test_each_kind_of_move_is_exact_by_itself_on_a_poor_approximation(kind, independent):
    ensemble = on_a_poor_approximation()
    chosen = (ensemble.moves.kinds == kind) & ((ensemble.moves.sizes == 1) == independent)
    ensemble.moves.shares[:] = chosen / chosen.sum()
    assert errors_after_moving_exact_draws(ensemble, 40 if independent else 120).max() < LIMIT


def test_independent_proposals_follow_the_mixture_whose_density_is_in_their_hastings_factor():
    ensemble = on_a_poor_approximation()
    moves, mixture = ensemble.moves, ensemble.moves.mixture
    (move,) = np.flatnonzero((moves.kinds == MIXTURE) & (moves.sizes == 1))
    point, proposals, work = np.array([0.3, -0.5]), np.empty((40_000, 2)), np.empty(2)
    factors = [propose(ensemble.rng, moves, move, point, proposal, work) for proposal in proposals]
    distributions = [
        stats.multivariate_t(mean, root @ root.T, df=6) for mean, root in zip(mixture.means, mixture.roots)
    ]

    def log_density(u):
        return np.log(mixture.weights @ [distribution.pdf(u) for distribution in distributions])

    np.testing.assert_allclose(factors, log_density(point) - log_density(proposals), atol=1e-9)
    # The density at a draw responds to each component's spread, which the coordinates hardly do.
    counts = ensemble.rng.multinomial(len(proposals), mixture.weights)
    reference = np.vstack(
        [distribution.rvs(count, ensemble.rng) for distribution, count in zip(distributions, counts)]
    )
    for feature in (log_density, lambda u: u[:, 0], lambda u: u[:, 1]):
        assert stats.ks_2samp(feature(proposals), feature(reference)).pvalue > LEVEL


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
    trace = ensemble.sample(40, 10, "")
    assert len(ensemble.rescue(trace).u) == 4
    trace.u[2], trace.log_ratio[2] = 99.0, -300.0
    np.testing.assert_array_equal(ensemble.rescue(trace).u, trace.u[[0, 1, 3]])
    np.testing.assert_array_equal(ensemble.states[0].u, trace.u[0, -1])
    assert ensemble.states[2].exact[0] > -15


def test_an_empty_support_is_reported():
    problem = replace(two_levels()[0], y=np.arange(60.0) % 2)
    with pytest.raises(empirical.NoSupport):
        empirical.sample(problem, np.array([0.4, 0.6]), run(), reported)
