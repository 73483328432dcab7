"""Resampled intervals: against order statistics, a linear programme, and their own coverage."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import bqreg
from bqreg import priors
from bqreg.laplace import pipeline
from bqreg.laplace.correction.resampling import minimiser
from bqreg.laplace.options import Options
from bqreg.laplace.response import Response
from bqreg.numerics.chains import Run

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
QUICK = {"draws": 200, "chains": 2, "n_jobs": 1}


def messages(result, kind):
    return " ".join(caution.message for caution in result.cautions if caution.kind == kind)


def ratings(seed, n=2000):
    rng = np.random.default_rng(seed)
    columns = {"w": rng.integers(0, 2, n), "y": rng.integers(1, 5, n), "v": rng.uniform(0.5, 2, n)}
    return pd.DataFrame(columns).assign(g=np.arange(n) // 10)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(
    st.sampled_from([stats.pareto(0.8), stats.norm(), stats.poisson(40), stats.lognorm(2)]),
    st.sampled_from([(20, 0.5), (100, 0.05), (300, 0.9), (2000, 0.995), (30_000, 0.5)]),
    st.integers(0, 10**6),
)
def test_an_intercept_has_the_interval_of_order_statistics(distribution, cell, seed):
    n, tau = cell
    y = np.sort(distribution.rvs(n, random_state=seed)).astype(float)
    found = bqreg.quantreg("y ~ 1", {"y": y[::-1]}, tau).fit(seed=0).conf_int().iloc[0].to_numpy()
    ranks = stats.binom.ppf([0.025, 0.975], n, tau).astype(int) + [-1, 0]
    slack = 1 + n // 10_000
    least, most = y[np.maximum(ranks - slack, 0)] - 0.05, y[np.minimum(ranks + slack, n - 1)] + 0.05
    assert found[0] <= most[0] and least[1] <= found[1]
    # A known limit: this far into a tail that has no mean, the interval is often a few ranks too wide.
    if np.isfinite(distribution.mean()) or tau < 0.99:
        assert least[0] <= found[0] and found[1] <= most[1]


@pytest.mark.parametrize("first_hinges", [10_000, 20])
def test_each_draw_solves_the_perturbed_linear_programme(monkeypatch, first_hinges):
    monkeypatch.setattr(minimiser, "_FIRST_HINGES", first_hinges)
    rng, n = np.random.default_rng(0), 200
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.random(n), "w": rng.integers(1, 4, n)})
    data["y"] = data["x"] + rng.standard_t(3, n)
    model = bqreg.quantreg("y ~ shared(x) + z", data, [0.3, 0.6], weights="w", prior=priors.Flat())
    response = Response(model._spec, model._assembly)
    correction = pipeline.estimate(response, Options(), Run.checked(chains=4), None)[1]
    resampler, problem = correction.plan.resampler, correction.expansion.problem
    solver, deviations = resampler.minimisers[0], resampler.deviations(100, rng)[:5]
    design = np.vstack([problem.X[0] @ level_map for level_map in problem.dense_maps()])
    weights = (problem.weights / correction.expansion.scale[:, None]).ravel()
    limits = weights[:, None] * (np.repeat(problem.tau, n)[:, None] - [1, 0])
    gradients = solver._skewed(deviations @ np.linalg.inv(solver.centre.root @ solver.centre.root.T))
    for gradient, found in zip(gradients, solver.minima(deviations, Run.checked())):
        dual = optimize.linprog(-np.tile(problem.y[0], 2), A_eq=design.T, b_eq=-gradient, bounds=limits)
        np.testing.assert_allclose(found, -dual.eqlin.marginals, atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "model", "fitting"),
    [
        ("y ~ w", {}, {}),
        ("y ~ w", {}, {"cov_type": "robust"}),
        ("y ~ w", {}, {"groups": "g"}),
        ("y ~ w", {}, {"method": "vb"}),
        ("y ~ w", {"weights": "v", "weight_type": "sampling"}, {}),
        ("censored(y, lower=1) ~ w", {}, {}),
        ("log(y) ~ w", {}, {}),
    ],
)
def test_a_rating_shows_no_false_effect(formula, model, fitting):
    false = 0
    for seed in range(30):
        result = bqreg.quantreg(formula, ratings(seed), **model).fit(seed=0, **QUICK, **fitting)
        lower, upper = result.conf_int().loc["w"]
        false += not lower <= 0 <= upper
        assert lower <= result.params["w"] <= upper
    assert false <= 2


def test_a_projection_of_two_ratings_shows_no_false_effect():
    false = 0
    for seed in range(15):
        data = ratings(seed, 600).assign(other=ratings(seed + 100, 600)["y"])
        model = bqreg.quantreg("cbind(y, other) ~ w", data, 0.25, directions=[[1, 0], [0, 1]])
        bounds = model.fit(seed=0, **QUICK).conf_int().xs("w", level="term")
        false += np.sum((bounds["lower"] > 1e-9) | (bounds["upper"] < -1e-9))
    assert false <= 2


def test_a_real_effect_on_a_rating_is_found_and_is_a_whole_step():
    data = ratings(0).eval("y = y + w")
    result = bqreg.quantreg("y ~ w", data, 0.4).fit(seed=0)
    assert result.params.tolist() == [2, 1]
    assert 0.98 < result.conf_int().loc["w", "lower"] < 1 < result.conf_int().loc["w", "upper"] < 1.02
    assert "almost no width" in messages(result, "ties")


def test_a_small_noisy_category_is_covered():
    covered, truth = 0, 29 * stats.norm.ppf(0.9)
    for seed in range(200):
        rng = np.random.default_rng(seed)
        w = 1.0 * (rng.random(600) < 0.15)
        result = bqreg.quantreg("y ~ w", {"w": w, "y": rng.normal(size=600) * (1 + 29 * w)}, 0.9)
        lower, upper = result.fit(seed=0, **QUICK).conf_int().loc["w"]
        covered += lower <= truth <= upper
    assert 181 <= covered <= 197


def test_the_estimate_is_the_posterior_mean_whatever_the_outermost_draws_do():
    y = np.random.default_rng(0).normal(size=100)
    y[0] = 1e9
    result = bqreg.quantreg("y ~ 1", {"y": y}, 0.95).fit(seed=0)
    estimate = result.posterior["Intercept"].mean()
    assert result.draws["Intercept"].mean() > 1e6
    assert 1 < estimate < 3
    reported = [result.params, result.predict(), result.contrast("Intercept")["mean"], result.tidy()["mean"]]
    np.testing.assert_allclose([values.iloc[0] for values in reported], estimate)


def test_a_prior_bounds_what_the_data_cannot():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=400), "rare": 1.0 * (np.arange(400) < 2)})
    result = bqreg.quantreg("y ~ rare", data, 0.9, prior={"rare": priors.Normal(0.5, 0.02)}).fit(seed=0)
    assert result.inference.loc[0.9, "intervals"] == "resampling"
    np.testing.assert_allclose(result.conf_int().loc["rare"], [0.461, 0.539], atol=0.008)
    assert not messages(result, "few_rows")


def test_frequency_weights_are_repeated_rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(80), "y": rng.exponential(size=80), "w": rng.integers(1, 5, 80)})
    weighted = bqreg.quantreg("y ~ x", data, 0.9, weights="w").fit(seed=0, draws=4000)
    repeated = bqreg.quantreg("y ~ x", data.loc[data.index.repeat(data["w"])], 0.9).fit(seed=1, draws=4000)
    np.testing.assert_allclose(weighted.bse, repeated.bse, rtol=0.08)


def test_resampled_levels_stay_joint_with_the_others():
    rng, n = np.random.default_rng(0), 6000
    model = bqreg.quantreg("y ~ x", {"x": rng.random(n), "y": rng.normal(size=n)}, [0.6, 0.99])
    draws = model.fit(seed=0, draws=2000).draws
    assert stats.spearmanr(draws[0.6, "x"], draws[0.99, "x"])[0] == pytest.approx(0.123, abs=0.06)
    assert stats.shapiro(draws[0.6, "x"].unique()).pvalue > 0.01


def test_equal_slopes_are_rejected_as_often_as_the_level_says():
    pvalues = []
    for seed in range(150):
        x, error = np.random.default_rng(seed).normal(size=(2, 400))
        model = bqreg.quantreg("y ~ x", {"x": x, "y": x + error}, [0.25, 0.5, 0.75])
        pvalues.append(model.fit(seed=0, **QUICK).test_equal_slopes().pvalue)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_a_formula_that_misses_the_quantile_gets_the_variance_of_its_actual_scores():
    rng, n = np.random.default_rng(0), 40_000
    x = rng.uniform(-1, 1, n)
    model = bqreg.quantreg("y ~ x", {"x": x, "y": 2 * x**2 + rng.normal(size=n)}, 0.9)
    default, robust, papers = (model.fit(seed=0, cov_type=name).bse["x"] for name in (None, "robust", "slba"))
    assert default == pytest.approx(robust, rel=0.03)
    assert default > 1.25 * papers


@pytest.mark.parametrize("terms", ["x + g", "s(x) + g", "x + g + (1 | site)", "0 + g + x"])
def test_a_rare_category_is_named_at_the_levels_where_it_cannot_be_bounded(terms):
    rng, n = np.random.default_rng(0), 1000
    data = pd.DataFrame({"x": rng.random(n), "y": rng.normal(size=n), "site": np.arange(n) % 10})
    data["g"] = np.repeat(["a", "b", "rare"], [500, 480, 20])
    said = messages(bqreg.quantreg(f"y ~ {terms}", data, [0.5, 0.8, 0.9]).fit("vb", seed=0), "few_rows")
    assert "rare] at tau=0.9." in said
    assert "b]" not in said


def test_one_far_covariate_does_not_make_a_slope_unbounded():
    engel = bqreg.datasets.load("engel")
    assert not bqreg.quantreg("foodexp ~ income", engel, [0.1, 0.5, 0.9]).fit(seed=0).cautions


def test_a_category_of_one_row_is_at_least_as_uncertain_as_one_response():
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=500), "one": 1.0 * (np.arange(500) == 0)})
    lower, upper = bqreg.quantreg("y ~ one", data).fit(seed=0).conf_int().loc["one"]
    assert 1 < (upper - lower) / (2 * 1.96) < 2.5


@pytest.mark.parametrize(("terms", "tau"), [("x + w", 0.9), ("x + C(g)", 0.5)])
def test_few_clusters_keep_intervals_within_the_scale_of_the_response(terms, tau):
    rng, g = np.random.default_rng(2), np.arange(600) // 20
    data = pd.DataFrame({"g": g, "w": g % 2, "x": rng.normal(size=600)})
    data["y"] = data["x"] + rng.normal(size=30)[g] + rng.normal(size=600)
    result = bqreg.quantreg(f"y ~ {terms}", data, tau).fit(seed=0, groups="g", **QUICK)
    assert result.bse.max() < 2 * data["y"].std()


def test_coupled_levels_that_are_stuck_get_the_warning_and_a_standard_error():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=200), "w": rng.integers(0, 2, 200)})
    data["y"] = rng.lognormal(size=200) * (rng.random(200) < 0.2)
    result = bqreg.quantreg("y ~ shared(x) + w", data, [0.1, 0.5, 0.9]).fit(seed=0)
    assert "tau=0.1, 0.5 " in messages(result, "ties")
    assert (result.bse > 0).all(axis=None)
    np.testing.assert_allclose(result.draws[0.1, "x"], result.draws[0.9, "x"], atol=1e-12)


def test_joined_slices_of_a_count_keep_their_estimates_inside_their_intervals():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=600), "k": rng.poisson(2, 600)})
    result = bqreg.quantreg("k ~ local(x, at=[-1, 0, 1], degree=0)", data, [0.3, 0.5, 0.9]).fit(seed=0)
    table = result.tidy().query("term == 'Intercept'")
    assert table["mean"].between(table["lower"], table["upper"]).all()
    assert (table["upper"] - table["lower"] > 1e-4).all()


@pytest.mark.parametrize(
    ("term", "prior", "levels"),
    [
        ("rare", {"rare": priors.Differences(0.1)}, "0.9, 0.95"),
        ("shared(rare, tau=[0.5, 0.9])", None, "0.95"),
        ("shared(rare)", None, None),
    ],
)
def test_only_levels_that_bound_a_coefficient_bound_it_for_others(term, prior, levels):
    data = pd.DataFrame(
        {"y": np.random.default_rng(0).normal(size=1000), "rare": 1.0 * (np.arange(1000) < 8)}
    )
    result = bqreg.quantreg(f"y ~ {term}", data, [0.5, 0.9, 0.95], prior=prior).fit(seed=0, **QUICK)
    said = messages(result, "few_rows")
    assert f"rare at tau={levels}." in said if levels else not said


def test_an_earlier_result_is_a_prior_around_its_estimate():
    y = np.random.default_rng(1).standard_cauchy(100)
    earlier = bqreg.quantreg("y ~ 1", {"y": y}, 0.95).fit(seed=0)
    later = bqreg.quantreg("y ~ 1", {"y": [0.0, 1.0]}, 0.95, prior=earlier, scale=1e9).fit(seed=0, draws=5000)
    assert abs(earlier.draws.mean() - earlier.params).item() > 0.15 * earlier.bse.item()
    assert later.posterior.mean().item() == pytest.approx(
        earlier.params.item(), abs=0.04 * earlier.bse.item()
    )


@pytest.mark.parametrize("term", ["s(x)", "(1 | g)"])
def test_a_small_noisy_category_is_covered_beside_other_terms(term):
    covered, truth = 0, 29 * stats.norm.ppf(0.9)
    for seed in range(80):
        rng = np.random.default_rng(seed)
        data = {"w": 1.0 * (rng.random(600) < 0.15), "x": rng.random(600), "g": np.arange(600) % 20}
        data["y"] = rng.normal(size=600) * (1 + 29 * data["w"])
        result = bqreg.quantreg(f"y ~ w + {term}", data, 0.9).fit("vb", seed=0, **QUICK)
        lower, upper = result.conf_int().loc["w"]
        covered += lower <= truth <= upper
    assert covered >= 72
    np.testing.assert_allclose(result.params, result.posterior.mean())


def test_a_rating_beside_group_effects_gets_a_warning_and_a_rounded_measurement_does_not():
    data = ratings(0).eval("rounded = 20 * v + y").round({"rounded": 0})
    assert messages(bqreg.quantreg("y ~ w + (1 | g)", data).fit("vb", seed=0), "ties")
    assert not bqreg.quantreg("rounded ~ v + (1 | g)", data).fit("vb", seed=0).cautions
