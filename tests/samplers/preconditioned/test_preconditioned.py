"""The sampler for smooths and groups: its tables against direct computation, and its draws against Gibbs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

import bqreg
from bqreg.numerics.chains import Run
from bqreg.numerics.compiler import kernel
from bqreg.numerics.diagnostics import diagnose
from bqreg.samplers.entries import Entries
from bqreg.samplers.gibbs.sampler import GibbsSampler
from bqreg.samplers.preconditioned.augmented import move_augmented
from bqreg.samplers.preconditioned.marginal import Marginal
from bqreg.samplers.preconditioned.nesting import Nesting
from bqreg.samplers.preconditioned.paths import directions_of
from bqreg.samplers.preconditioned.sampler import Preconditioned, PreconditionedSampler
from bqreg.samplers.preconditioned.surrogate import Surrogate
from bqreg.samplers.problem import Draws, check_loss, fitted_sd_along
from bqreg.samplers.variational.ascent import Approximation
from tests.monte_carlo import LIMIT, assert_same_law, by_chain

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
THREE = [0.25, 0.5, 0.75]


def table(rows=240, seed=0):
    rng, number = np.random.default_rng(seed), np.arange(rows)
    data = pd.DataFrame({"x": rng.normal(size=rows), "z": rng.random(rows), "w": rng.integers(1, 4, rows)})
    data = data.assign(g=number // 12, outer=number // 60, pair=number // 2, h=rng.integers(5, size=rows))
    data["leaky"] = np.minimum(number + 2, rows - 1) // 60  # in which g is nested but for a few rows
    effects = rng.normal(size=rows)[data.g] + 2 * rng.normal(size=rows)[data.outer]
    return data.assign(y=data.x + np.sin(6 * data.z) + effects + rng.standard_t(4, rows))


def problem_of(formula, tau, data=None, **options):
    problem = bqreg.quantreg(formula, table() if data is None else data, tau, **options)._assembly.problem
    return replace(problem, scale=np.full(len(problem.tau), 0.25))


def sampler_of(problem, draws, chains=4):
    return Preconditioned(Approximation())(problem, Run.checked(draws, None, chains, 0, None, False))


def unthinned(problem, count):
    draws = Draws.empty(problem, 4, count)
    sampler_of(problem, count).fill(draws, 0, 1)
    return draws


def augment_every_term(monkeypatch):
    monkeypatch.setattr(
        PreconditionedSampler, "_stuck", lambda self: range(len(self._tables.components.kind))
    )


def assert_agrees_with_gibbs(problem):
    ours, theirs = Draws.empty(problem, 4, 2000), Draws.empty(problem, 4, 2000)
    sampler_of(problem, 2000).fill(ours, 0, 1)
    GibbsSampler(problem, Run.checked(2000, 1000, 4, 1, None, False)).fill(theirs, 0, 5)
    ours, theirs = (np.concatenate([draws.theta, draws.hyper], axis=2) for draws in (ours, theirs))
    centre = np.median(theirs, axis=(0, 1))
    for first, second in ((ours, theirs), (np.abs(ours - centre), np.abs(theirs - centre))):
        error = np.hypot(diagnose(first).mcse, diagnose(second).mcse)
        assert (error < 0.12 * theirs.std(axis=(0, 1))).all()
        assert (np.abs(first.mean(axis=(0, 1)) - second.mean(axis=(0, 1))) < LIMIT * error).all()


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.integers(4, 12), st.sampled_from(["", " + z", " + s(x, basis='cosine', k=3)"]))
def test_banded_entries_make_the_dense_columns(seed, k, other):
    data = table(seed=seed).assign(c=lambda rows: rows.h % 2)
    by = "" if other == " + z" else ", by=c"
    problem = problem_of(f"y ~ s(z, k={k}{by}){other} + (x | g)", 0.5, data)
    entries, coefficients = Entries(problem), np.random.default_rng(seed).normal(size=problem.width)
    raw = entries.mixing @ coefficients
    fitted = entries.plain[0] @ raw[: entries.plain.shape[2]] + entries.sparse_rows() @ raw
    assert entries.values.shape == (1, len(data), 4)
    np.testing.assert_allclose(fitted, problem.fitted(0, coefficients), atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "tau", "rows", "is_augmented"),
    [
        ("y ~ x + shared(s(z)) + (x | g) + shared((1 | outer))", THREE, 240, False),
        ("y ~ x + s(z, k=6) + (1 | g) + (1 | h)", [0.5], 1203, False),
        ("y ~ x + (x | g) + (1 | leaky)", [0.2], 240, True),
        ("y ~ x + I(x + z / 1e4) + shared((1 | g))", [0.3, 0.7], 203, False),
        ("y ~ (x + z) * C(pair % 55) + (1 | h)", [0.2], 1000, False),
    ],
    ids=["shared", "crossed", "augmented", "collinear", "wide"],
)
def test_the_excess_that_a_chain_carries_stays_that_of_its_position(
    formula, tau, rows, is_augmented, monkeypatch
):
    if is_augmented:
        augment_every_term(monkeypatch)
    problem = problem_of(formula, tau, table(rows), weights="w")
    sampler, draws = sampler_of(problem, 500, 1), Draws.empty(problem, 1, 500)
    sampler.fill(draws, 0, 8)
    (chain,), centre = sampler._chains, sampler._surrogate.residuals
    crossed = problem.residuals(draws.theta[0, -1]) * np.where(centre < 0, 1, -1)
    expected = (crossed * problem.weights / 0.25).ravel()
    carried = chain.state.excess[chain.state.current[0]]
    np.testing.assert_allclose(np.sort(carried[carried != 0]), np.sort(expected), atol=1e-3)


@pytest.mark.parametrize(
    ("formula", "tau", "options"),
    [
        ("y ~ s(z, k=12) + s(x, k=6)", 0.9, {}),
        ("y ~ s(z, basis='cosine', k=6) + x", 0.5, {"weights": "w"}),
        ("y ~ x + (1 | pair)", 0.5, {}),
        ("y ~ x + s(z, k=6)", 0.01, {}),
        ("y ~ x + (1 | h)", 0.5, {}),
        ("y ~ x + (x | g) + (1 | h)", 0.75, {}),
        ("y ~ 0 + (1 | outer/g)", 0.5, {}),
        ("y ~ x + (x | outer/g)", 0.3, {}),
        ("y ~ x + (1 | g) + (1 | leaky) + (1 | outer:h)", 0.5, {}),
        ("y ~ shared(x) + shared(s(z, k=6)) + shared((1 | outer))", [0.3, 0.7], {}),
        ("y ~ s(I(g + z), k=8) + s(z, k=6) + (x | g) + (1 | h)", 0.3, {}),
        ("y ~ s(g, basis='cosine', k=4) + (1 | outer/g)", 0.5, {}),
    ],
    ids=[
        *("smooths", "weights", "pairs", "far tail", "no variance", "crossed slopes"),
        *("nested", "nested slopes", "nearly nested", "shared"),
        *("smooth between groups", "cosines between nested groups"),
    ],
)
def test_means_and_spreads_agree_with_gibbs(formula, tau, options):
    assert_agrees_with_gibbs(problem_of(formula, tau, **options))


@pytest.mark.parametrize(
    ("formula", "tau", "scale"),
    [
        ("y ~ x + (x | g) + (1 | h)", 0.8, [0.5]),
        ("y ~ x + (1 | pair) + shared((1 | h))", [0.3, 0.7], [0.75, 1.5]),
        ("y ~ x + (x | g)", 0.3, None),
    ],
    ids=["slopes", "shared", "scale drawn"],
)
def test_moves_given_latent_weights_agree_with_gibbs(formula, tau, scale, monkeypatch):
    augment_every_term(monkeypatch)
    problem = problem_of(formula, tau, weights="w")
    assert_agrees_with_gibbs(replace(problem, scale=scale and np.array(scale)))


@kernel
def move_often(augmented, slope, components, state, workspace, rng):
    for _ in range(40):
        move_augmented(augmented, slope, components, 0, state, workspace, rng)


def test_many_moves_given_latent_weights_alone_keep_the_posterior(monkeypatch):
    augment_every_term(monkeypatch)
    problem = problem_of("y ~ x + (x | g)", 0.3, weights="w")
    sampler, draws, changes = sampler_of(problem, 10, 1), Draws.empty(problem, 1, 1), []
    (chain,), (rng,) = sampler._chains, sampler._generators
    augmented, tables, state = sampler._extras.augmented, sampler._tables, chain.state

    def summary():
        residuals = problem.residuals(state.theta[: problem.n_free])
        return np.r_[np.vdot(check_loss(residuals, 0.3), problem.weights), state.hyper]

    for _ in range(1000):
        sampler.fill(draws, 0, 5)
        before = summary()
        move_often(augmented, tables.non_centred.slope, tables.components, state, chain.workspace, rng)
        changes.append(summary() - before)
    assert (np.abs(np.mean(changes, axis=0)) < LIMIT * stats.sem(changes)).all()


@pytest.mark.parametrize("right", ["x + s(z, k=6)", "0 + (1 | g)", "x + (x | g) + (1 | h) + (1 | pair)"])
@pytest.mark.parametrize("size", [2, 30])
def test_the_spread_of_the_fits_is_that_of_the_rows_themselves(right, size):
    problem = problem_of(f"y ~ {right}", [0.3, 0.6])
    factor = np.random.default_rng(size).normal(size=(problem.n_free, size))
    expected = [np.linalg.norm(problem.fitted(k, problem.level_map(k) @ factor), axis=1) for k in range(2)]
    np.testing.assert_allclose(fitted_sd_along(problem, factor), expected, rtol=1e-8)


def test_nested_factors_do_not_hold_each_other_in_place():
    data = table(1200).assign(outer=lambda rows: rows.g // 3)
    data["y"] = 30 * np.random.default_rng(1).normal(size=100)[data.g] + data.x
    problem = replace(problem_of("y ~ (1 | outer/g)", 0.5, data), scale=np.array([0.02]))
    problem = replace(problem, components=tuple(replace(part, held=np.eye(1)) for part in problem.components))
    assert diagnose(unthinned(problem, 500).theta).ess_bulk.min() > 400


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.sampled_from(["(1 | g)", "(x | g)", "(1 | g) + (1 | outer:h)"]))
def test_inner_effects_follow_as_their_conditional_means_do(seed, inner):
    problem = problem_of(f"y ~ x + {inner} + (x | outer)", 0.5, table(seed=seed))
    surrogate = Surrogate.of(Approximation().solve(problem))
    outer, precision = problem.components[-1].units.ravel(), surrogate.precision.toarray()
    nested = np.concatenate([part.units.ravel() for part in problem.components[:-1]])
    expected = -np.linalg.solve(precision[np.ix_(nested, nested)], precision[np.ix_(nested, outer)]).T
    followers = Nesting(surrogate).followers.toarray()
    np.testing.assert_allclose(followers[np.ix_(outer, nested)], expected, atol=1e-8)


def test_a_weak_outer_variance_mixes_beside_strong_inner_effects():
    data = table(2400).assign(outer=lambda rows: rows.g // 5)
    data["y"] = 3 * np.random.default_rng(1).normal(size=200)[data.g] + data.x
    problem = replace(problem_of("y ~ (1 | outer/g)", 0.5, data), scale=np.array([0.2]))
    assert diagnose(unthinned(problem, 1500).hyper).ess_bulk.min() > 900


@pytest.mark.parametrize("seed", range(2))
def test_the_variance_of_a_smooth_mixes_where_its_covariate_varies_only_between_groups(seed):
    rng, data = np.random.default_rng(seed), table(1200, seed)
    data["z"] = rng.random(100)[data.g]
    data["y"] = data.z**2 + 2 * rng.normal(size=100)[data.g] + rng.normal(size=1200)
    problem = problem_of("y ~ s(z) + (1 | g)", 0.5, data)
    assert diagnose(unthinned(problem, 3000).hyper).ess.min() > 3000


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.sampled_from(["(1 | g)", "(x | g) + (1 | h)", "(1 | outer/g)"]))
def test_the_marginal_is_the_gaussian_with_its_effects_integrated_out(seed, groups):
    problem = problem_of(f"y ~ x + s(z, k=7) + {groups}", 0.4, table(seed=seed))
    curvature = np.cov(np.random.default_rng(seed).normal(size=(problem.n_free, 200)))
    prior = np.diag(1.0 + np.arange(problem.n_free))
    marginal = Marginal.of(problem, sparse.csr_array(curvature), sparse.csr_array(curvature + prior))
    covariance, dense = np.linalg.inv(curvature + prior), np.ix_(marginal.dense, marginal.dense)
    regression = covariance[np.ix_(marginal.effects, marginal.dense)] @ np.linalg.inv(covariance[dense])
    assert len(marginal.dense) == problem.X.shape[2]
    np.testing.assert_allclose(marginal.curvature + prior[dense], np.linalg.inv(covariance[dense]), atol=1e-9)
    np.testing.assert_allclose(marginal.moves, regression, atol=1e-9)


def test_a_weak_slope_in_many_short_groups_mixes_in_a_tail():
    rng, g = np.random.default_rng(0), np.arange(1600) // 4
    data = pd.DataFrame({"g": g, "x": rng.normal(size=1600)})
    data["y"] = (2 + 0.2 * data.x) * rng.normal(size=400)[g] + rng.normal(size=1600)
    problem = replace(problem_of("y ~ x + (x | g)", 0.05, data), scale=np.array([0.1]))
    assert diagnose(unthinned(problem, 3000).hyper).ess_bulk.min() > 240


@pytest.mark.parametrize("left", ["y", "censored(y, lower=-3)", "count(w)"])
def test_it_is_the_default_and_a_seed_fixes_its_draws(left):
    data = table().assign(y=lambda rows: rows.y.clip(lower=-3))
    model = bqreg.quantreg(f"{left} ~ x + s(z, k=6) + (1 | g)", data, 0.6)
    first, second = (model.fit(seed=0, draws=50, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert first.method == "preconditioned"
    pd.testing.assert_frame_equal(first.draws, second.draws, check_exact=True)


def test_effects_that_fit_every_row_are_fitted_all_the_same():
    data = table().assign(y=lambda rows: np.sin(rows.g))
    np.testing.assert_allclose(
        bqreg.quantreg("y ~ (1 | g)", data).fit(seed=0, draws=50).predict(), data.y, atol=1e-3
    )


def test_smooths_that_pool_their_variance_are_told_from_group_effects():
    problem = problem_of("y ~ s(z, k=6) + s(z, by=C(h), k=6) + (1 | g) + (x | outer)", 0.5)
    assert [len(part.units) for part in problem.penalties] == [1, 5, 5]  # departures have two
    assert [part.units.shape for part in problem.grouped] == [(20, 1), (4, 2)]


@pytest.mark.parametrize("seed", range(3))
def test_an_outer_variance_keeps_its_non_centred_updates_where_the_gaussian_is_rough(seed):
    rng, rows = np.random.default_rng(seed), np.arange(60)
    data = pd.DataFrame({"outer": rows // 6, "g": rows // 2})
    data["y"] = rng.normal(size=10)[data.outer] + 3 * rng.normal(size=30)[data.g] + rng.normal(size=60)
    problem = replace(problem_of("y ~ (1 | outer/g)", 0.05, data), scale=np.array([0.02]))
    sampler, draws = sampler_of(problem, 1000), Draws.empty(problem, 4, 1000)
    sampler.fill(draws, 0, 1)
    assert min(chain.tuning.proposed.min() for chain in sampler._chains) > 1000 / 9
    assert diagnose(draws.hyper).ess.min() > 400


def test_two_absorbed_factors_give_distinct_directions_and_the_draws_of_gibbs():
    """Their effects can offset each other, which must not leave the paths to rounding error."""
    problem = problem_of("y ~ x | g + h", 0.5)
    directions = directions_of(Surrogate.of(Approximation().solve(problem)))
    assert np.linalg.cond(directions / np.linalg.norm(directions, axis=0)) < 1e3
    model = bqreg.quantreg("y ~ x | g + h", table())
    fits = [model.fit(method, seed=0, cov_type="posterior", draws=2000) for method in ("auto", "gibbs")]
    assert fits[0].method == "preconditioned"
    assert_same_law(*(by_chain(fit.posterior) for fit in fits))
