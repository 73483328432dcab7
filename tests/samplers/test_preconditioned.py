"""The sampler for smooths and groups: its tables against direct computation, and its draws against Gibbs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bqreg
from bqreg.numerics.chains import Run
from bqreg.numerics.diagnostics import diagnose
from bqreg.samplers.entries import Entries
from bqreg.samplers.gibbs.sampler import GibbsSampler
from bqreg.samplers.preconditioned.sampler import Preconditioned
from bqreg.samplers.problem import Draws, spread_along
from bqreg.samplers.variational.ascent import Approximation

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
THREE = [0.25, 0.5, 0.75]


def table(rows=240, seed=0):
    rng, number = np.random.default_rng(seed), np.arange(rows)
    data = pd.DataFrame({"x": rng.normal(size=rows), "z": rng.random(rows), "w": rng.integers(1, 4, rows)})
    data = data.assign(g=number // 12, outer=number // 60, pair=number // 2, h=rng.integers(5, size=rows))
    effects = rng.normal(size=rows)[data.g] + 2 * rng.normal(size=rows)[data.outer]
    return data.assign(y=data.x + np.sin(6 * data.z) + effects + rng.standard_t(4, rows))


def problem_of(formula, tau, data=None, **options):
    problem = bqreg.quantreg(formula, table() if data is None else data, tau, **options)._assembly.problem
    return replace(problem, scale=np.full(len(problem.tau), 0.25))


def sampler_of(problem, draws, chains=4):
    return Preconditioned(Approximation())(problem, Run.checked(draws, None, chains, 0, None, False))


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
    ("formula", "tau", "rows"),
    [
        ("y ~ x + shared(s(z)) + (x | g) + shared((1 | outer))", THREE, 240),
        ("y ~ x + s(z, k=6) + (1 | g) + (1 | h)", [0.5], 1203),
    ],
    ids=["shared", "crossed"],
)
def test_the_excess_that_a_chain_carries_stays_that_of_its_position(formula, tau, rows):
    problem = problem_of(formula, tau, table(rows), weights="w")
    sampler, draws = sampler_of(problem, 500, 1), Draws.empty(problem, 1, 500)
    sampler.fill(draws, 0, 8)
    (chain,), centre = sampler._chains, sampler._surrogate.residuals
    crossed = problem.residuals(draws.theta[0, -1]) * np.where(centre < 0, 1, -1)
    expected = (crossed * problem.weights / 0.25).ravel()
    carried = chain.excess[chain.side[0]]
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
        ("y ~ shared(x) + shared(s(z, k=6)) + shared((1 | outer))", [0.3, 0.7], {}),
    ],
    ids=["smooths", "weights", "pairs", "far tail", "no variance", "crossed slopes", "nested", "shared"],
)
def test_means_and_spreads_agree_with_gibbs(formula, tau, options):
    problem = problem_of(formula, tau, **options)
    ours, theirs = Draws.empty(problem, 4, 2000), Draws.empty(problem, 4, 2000)
    sampler_of(problem, 2000).fill(ours, 0, 1)
    GibbsSampler(problem, Run.checked(2000, 1000, 4, 1, None, False)).fill(theirs, 0, 5)
    ours, theirs = (np.concatenate([draws.theta, draws.hyper], axis=2) for draws in (ours, theirs))
    centre = np.median(theirs, axis=(0, 1))
    for first, second in ((ours, theirs), (np.abs(ours - centre), np.abs(theirs - centre))):
        error = np.hypot(diagnose(first).mcse, diagnose(second).mcse)
        assert (error < 0.12 * theirs.std(axis=(0, 1))).all()
        assert (np.abs(first.mean(axis=(0, 1)) - second.mean(axis=(0, 1))) < 4.5 * error).all()


@pytest.mark.parametrize("right", ["x + s(z, k=6)", "0 + (1 | g)", "x + (x | g) + (1 | h) + (1 | pair)"])
@pytest.mark.parametrize("size", [2, 30])
def test_the_spread_of_the_fits_is_that_of_the_rows_themselves(right, size):
    problem = problem_of(f"y ~ {right}", [0.3, 0.6])
    factor = np.random.default_rng(size).normal(size=(problem.n_free, size))
    expected = [np.linalg.norm(problem.fitted(k, problem.level_map(k) @ factor), axis=1) for k in range(2)]
    np.testing.assert_allclose(spread_along(problem, factor), expected, rtol=1e-8)


def test_nested_factors_do_not_hold_each_other_in_place():
    data = table(1200).assign(outer=lambda rows: rows.g // 3)
    data["y"] = 30 * np.random.default_rng(1).normal(size=100)[data.g] + data.x
    problem = replace(problem_of("y ~ (1 | outer/g)", 0.5, data), scale=np.array([0.02]))
    problem = replace(problem, components=tuple(replace(own, held=np.eye(1)) for own in problem.components))
    draws = Draws.empty(problem, 4, 500)
    sampler_of(problem, 500).fill(draws, 0, 1)
    assert diagnose(draws.theta).ess_bulk.min() > 400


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
