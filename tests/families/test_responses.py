"""Censored, binary and count responses, from the formula to the result."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import bqreg
from benchmarks.models import responses as study
from bqreg import BqregError, BqregWarning, priors
from bqreg.families.binary.link import probability
from bqreg.families.counts.response import Count
from bqreg.numerics.chains import Run
from bqreg.samplers.problem import check_loss

MROZ = "education + experience + I(experience^2) + age + youngkids + oldkids + fincome"
SHORT = {"draws": 250, "chains": 2}
short_runs = pytest.mark.filterwarnings("ignore:The chains may not have converged")


def fit(formula, data, tau=0.5, options=None, **model):
    return bqreg.quantreg(formula, data, tau, **model).fit(seed=0, n_jobs=1, **(options or {}))


def assert_close(result, other, within):
    """The estimates agree to a share of a standard error, and the standard errors to a like share."""
    assert (np.abs(result.params - other.params) < within * other.bse).all(axis=None)
    assert_allclose(result.bse, other.bse, rtol=within)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=400), "u": rng.random(400), "kind": list("abcd") * 100})
    data["cap"], data["exposure"] = rng.uniform(1, 3, 400), rng.uniform(1, 100, 400)
    data["latent"] = 0.5 + data["x"] + rng.normal(size=400)
    data["y"], data["won"] = data["latent"].clip(-0.5, data["cap"]), np.where(data["latent"] > 0, "yes", "no")
    data["events"] = rng.poisson(data["exposure"] / 20 * np.exp(0.4 * data["x"]))
    return data.assign(copies=rng.integers(1, 4, 400))


FORMULAS = {
    "censored": "censored(y, lower=-0.5, upper=cap) ~ x",
    "binary": "binary(won) ~ x",
    "count": "count(events) ~ x + offset(log(exposure))",
}


@pytest.fixture(scope="module")
def fits(table):
    return {kind: fit(formula, table, [0.25, 0.5, 0.75]) for kind, formula in FORMULAS.items()}


@pytest.mark.parametrize("left", ["censored(hours, lower=0)", "binary(participation)"])
@pytest.mark.filterwarnings("error::bqreg.BqregWarning")
def test_mroz_converges_with_the_defaults(left):
    result = fit(f"{left} ~ {MROZ}", bqreg.datasets.load("mroz"), [0.5, 0.75])
    assert result.diagnostics["r_hat"].max() < 1.01
    assert (result.conf_int().xs("youngkids", level="term")["upper"] < 0).all()


@pytest.mark.parametrize("tau", [0.5, 0.75])
def test_censored_estimates_are_unbiased_and_covered(tau):
    table = study.replicate(
        study.CENSORED, lambda rng: study.censored_sample(5000, rng), study.censored_truth(tau), tau, 20
    )
    assert (table["bias / se"].abs() < 3 / np.sqrt(20)).all()
    assert table["coverage, %"].mean() >= 85


def test_censored_fit_is_powells_with_his_covariance():
    data = study.censored_sample(20_000, np.random.default_rng(0))
    X, y, truth = (
        np.column_stack([np.ones(len(data)), data[["x1", "x2"]]]),
        data["y"],
        study.censored_truth(0.5),
    )
    result = fit(study.CENSORED, data)
    powell = optimize.minimize(
        lambda b: check_loss(y.to_numpy() - np.maximum(X @ b, 0), 0.5).sum(), truth, method="Nelder-Mead"
    )
    assert (np.abs(result.params - powell.x) < 0.5 * result.bse).all()
    inside = X[X @ truth > 0]
    bread = np.linalg.inv((inside.T * stats.norm.pdf(0) / (0.5 + inside[:, 1])) @ inside)
    assert_allclose(result.bse, np.sqrt(np.diag(bread @ inside.T @ inside @ bread) / 4), rtol=0.2)


def test_a_quantile_seen_only_in_a_corner_is_found():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.standard_t(3, 2000), "z": rng.exponential(size=2000)})
    data["y"] = (2 * data["x"] + data["z"] - 4 + rng.normal(size=2000)).clip(lower=0)
    result = fit("censored(y, lower=0) ~ x + z", data)
    assert (data["y"] == 0).mean() > 0.8
    assert (np.abs(result.params - [-4, 2, 1]) < 3 * result.bse).all()


def test_limits_that_never_bind_change_nothing(table):
    assert_close(fit("censored(latent, lower=-99) ~ x", table), fit("latent ~ x", table), 0.1)


def test_censoring_from_above_mirrors_censoring_from_below_in_any_units_and_order(table):
    data = table.assign(y=table["latent"].clip(lower=0))
    long = {"draws": 5000}  # two runs then differ by about 0.015 standard errors
    below = fit("censored(y, lower=0) ~ x", data, 0.4, long)
    above = fit("censored(y, upper=7) ~ x", data.assign(y=7 - 1000 * data["y"])[::-1], 0.6, long)
    assert (np.abs((np.array([7, 0]) - above.params) / 1000 - below.params) < 0.1 * below.bse).all()


def test_an_offset_moves_the_quantile_and_not_the_limit(table):
    with_offset = fit(FORMULAS["censored"] + " + offset(2 * x)", table)
    plain = fit(FORMULAS["censored"], table)
    assert (np.abs(with_offset.params + [0, 2] - plain.params) < 0.25 * plain.bse).all()


def test_unidentified_levels_and_columns_are_named(table):
    data = table.assign(y=(table["latent"] - table["x"]).clip(lower=0.5))
    with pytest.warns(BqregWarning, match=r"not identified at tau=0\.2:"):
        result = fit("censored(y, lower=0.5) ~ u", data, [0.2, 0.8])
    assert np.isfinite(result.draws).all(axis=None)
    assert (result.predict()[0.2] == 0.5).all()
    hidden = table.assign(y=table["y"].where(table["kind"] != "c", -0.5))
    with pytest.warns(BqregWarning, match=r"effect of kind\[T\.c\] is not identified"):
        fit(FORMULAS["censored"] + " + kind", hidden)


def test_censored_predictions_are_the_latent_ones_clipped(fits, table):
    result = fits["censored"]
    latent = result.predict(table[["x"]], latent=True)
    assert_allclose(latent[0.5], result.params[0.5] @ np.array([np.ones(400), table["x"]]), atol=0.2)
    assert_array_equal(result.predict(table[["x", "cap"]]), latent.clip(-0.5, table["cap"], axis=0))
    with pytest.raises(BqregError, match="latent=True"):
        result.predict(table[["x"]])
    assert_array_equal(result.cdf([-0.6, 3], table).mean(), [0, 1])
    inside = (latent > -0.5) & latent.lt(table["cap"], axis=0)
    assert_array_equal(result.exceedances()["n"], inside.sum())
    assert (result.exceedances()["d"].abs() < 1).all()


@pytest.mark.parametrize(("mean", "tau"), [(0.02, 0.5), (2.0, 0.25), (300.0, 0.9)])
def test_count_fit_finds_the_jittered_poisson_quantiles(mean, tau):
    cells = pd.DataFrame([(x, y) for x in (0, 1) for y in range(int(4 * mean) + 10)], columns=["x", "y"])
    cells["n"] = np.round(1e5 * stats.poisson.pmf(cells["y"], mean * 2.0 ** cells["x"]))
    result = fit("count(y) ~ x", cells, tau, weights="n")
    assert (np.abs(result.params - study.count_truth(tau, mean)) < 0.3 * result.bse).all()
    assert_array_equal(result.predict({"x": [0, 1]}), stats.poisson.ppf(tau, [mean, 2 * mean]))


def test_count_standard_error_is_that_of_infinitely_many_jitters():
    y = np.random.default_rng(0).poisson(1.5, 4000)
    result = fit("count(y) ~ 1", pd.DataFrame({"y": y}))
    excess = np.exp(result.params.item())
    score = 0.5 - np.clip(0.5 + excess - y, 0, 1)
    exact = score.std() / np.sqrt(len(y)) / (excess * np.mean(y == int(0.5 + excess)))
    assert result.bse.item() == pytest.approx(exact, rel=0.1)


@given(st.floats(0.02, 0.98), st.floats(-4, 2), st.integers(0, 2**32))
@settings(max_examples=15, deadline=None, derandomize=True)
def test_strata_average_to_the_exact_jittered_score(tau, q, seed):
    data = pd.DataFrame({"y": np.repeat([0, 0, 0, 1, 2, 5], 200)})
    model = bqreg.quantreg("count(y) ~ 1", data, tau)
    jittered = Count(model._spec, model._assembly)
    rows = jittered.rows(Run.checked(10, 0, 1, seed, 1, False))
    problem, units = rows.problem, rows.units
    assert_allclose(np.bincount(jittered.source, problem.weights[0]), 1)
    below = problem.weights[0] @ (problem.y[0] * units.scale + units.centre < q) / len(data)
    assert below == pytest.approx(np.clip(tau + np.exp(q) - data["y"], 0, 1).mean(), abs=0.015)


def test_count_predictions_are_whole_and_agree_with_the_distribution(fits, table):
    result = fits["count"]
    whole, jittered = result.predict(table), result.predict(table, latent=True)
    rate = np.exp(result.params[0.5] @ np.array([np.ones(400), table["x"]])) * table["exposure"]
    assert_allclose(jittered[0.5], 0.5 + rate)
    assert_array_equal(whole, np.ceil(jittered - 1))
    assert (result.cdf(whole[0.5], table) >= 0.5).all()
    assert (result.cdf(whole[0.5] - 1, table) < 0.5).all()
    assert (result.simulate(size=3, seed=0) % 1 == 0).all(axis=None)
    assert (result.exceedances()["d"].abs() < 0.5).all()


def test_counts_that_bear_on_nothing_are_flagged(table):
    with pytest.warns(BqregWarning, match=r"effect of kind\[T\.c\] is not identified"):
        fit("count(events) ~ kind", table.assign(events=table["events"] * (table["kind"] != "c")))
    with pytest.warns(BqregWarning, match="Only 3 counts"):
        fit("count(events) ~ x", table.assign(events=1 * (table.index < 3)))


def test_binary_fit_finds_what_its_link_aims_at_with_the_sandwich():
    table = study.replicate(
        "binary(y) ~ x1 + x2", lambda rng: study.binary_sample(600, rng), study.binary_truth(0.3), 0.3, 20
    )
    assert (table["bias / se"].abs() < 1).all()
    assert table["sd / se"].between(0.6, 1.5).all()


def test_binary_samplers_agree(table):
    auto, gibbs = (fit("binary(won) ~ x + u", table, 0.3, {"method": name}) for name in ("auto", "gibbs"))
    assert (auto.method, gibbs.method) == ("metropolis", "gibbs")
    assert_close(gibbs, auto, 0.15)


def test_binary_probabilities_match_the_truth_and_the_other_predictions(fits, table):
    result = fits["binary"]
    chance = result.predict_proba()
    assert (chance - special.ndtr(0.5 + table["x"])).abs().mean() < 0.04
    assert_allclose(result.cdf(0), 1 - chance)
    assert_array_equal(result.predict(), chance.to_numpy()[:, None] > [0.75, 0.5, 0.25])
    assert (result.simulate(size=2000, seed=0).mean(axis=1) - chance).abs().max() < 0.05
    assert fit("binary(won) ~ 1", table, 0.9).predict_proba()[0] == pytest.approx(
        np.mean(table["won"] == "yes"), abs=0.01
    )
    with pytest.raises(BqregError, match="predict_proba"):
        result.exceedances()


@given(st.lists(st.floats(-20, 20), min_size=1, max_size=5))
@settings(max_examples=40, deadline=None, derandomize=True)
def test_probability_rises_with_the_latent_quantiles(grid):
    tau = np.linspace(0, 1, len(grid) + 2)[1:-1]
    chance = probability(np.sort(grid) + np.linspace(-30, 30, 601)[:, None], tau)
    assert (np.diff(chance) >= -1e-12).all()
    assert 0 <= chance[0] < chance[-1] <= 1


@pytest.mark.parametrize("rows", [400, 6000])
def test_separation_is_refused_unless_a_prior_bounds_it(table, rows):
    data = table.sample(rows, replace=True, random_state=0, ignore_index=True)
    with pytest.raises(BqregError, match="separation: x can predict"):
        bqreg.quantreg("binary(x > 0.2) ~ x + u + kind", data)
    data["rare"] = (data["won"] == "no") & ((data["won"] == "no").cumsum() <= 2)
    with pytest.raises(BqregError, match=r"separation: rare\S* can predict won without error in 2 "):
        bqreg.quantreg("binary(won) ~ x + rare", data)
    result = fit("binary(won) ~ x + rare", data[:400], prior={"rare": priors.Normal(0, 2.5)})
    assert -6 < result.params.iloc[-1] < 0


@pytest.mark.parametrize(
    ("formula", "model", "options", "message"),
    [
        ("censored(cap, lower=cap) ~ x", {}, {}, "All rows"),
        ("censored(y, lower=1, upper=0) ~ x", {}, {}, "crossed"),
        ("count(events - 1) ~ x", {}, {}, "negative"),
        ("count(events / 2) ~ x", {}, {}, "fractional"),
        ("count(0 * events) ~ x", {}, {}, "Every count"),
        ("binary(won) ~ x", {"scale": 2}, {}, "fixed at 1"),
        ("binary(won) ~ x", {}, {"cov_type": "slba"}, "cov_type"),
        ("binary(won) ~ x", {"weights": np.full(400, 1e6)}, {"method": "gibbs"}, "weights sum"),
        ("binary(won) ~ x", {}, {"method": "vb"}, "vb"),
        *((formula, {"likelihood": "empirical"}, {}, "mpirical") for formula in FORMULAS.values()),
    ],
)
def test_refusals(table, formula, model, options, message):
    with pytest.raises(BqregError, match=message):
        fit(formula, table, options=options, **model)


@pytest.mark.parametrize("kind", FORMULAS)
def test_frequency_weights_equal_repeated_rows(table, kind):
    repeated = table.loc[table.index.repeat(table["copies"])]
    weighted, plain = fit(FORMULAS[kind], table, weights="copies"), fit(FORMULAS[kind], repeated)
    # Two jitters of the counts give estimates about 0.1 standard errors apart, however many the draws.
    assert (np.abs(weighted.params - plain.params) < (0.5 if kind == "count" else 0.25) * plain.bse).all()
    assert_allclose(weighted.bse, plain.bse, rtol=0.25)


@pytest.mark.parametrize("kind", FORMULAS)
def test_clusters_undo_repeated_rows(fits, table, kind):
    repeated = table.loc[table.index.repeat(3)]
    clustered = fit(FORMULAS[kind], repeated, options={"groups": repeated.index.to_numpy()})
    assert_allclose(clustered.bse, fits[kind].bse[0.5], rtol=0.3)


@pytest.mark.parametrize("kind", FORMULAS)
def test_results_repeat_save_pickle_summarise_and_plot(fits, table, kind, tmp_path):
    result = fits[kind]
    again = bqreg.quantreg(FORMULAS[kind], table, [0.25, 0.5, 0.75]).fit(seed=0, n_jobs=2)
    assert again.draws.equals(result.draws)
    result.save(tmp_path / "fit.bqreg")
    for copy in (bqreg.load(tmp_path / "fit.bqreg"), pickle.loads(pickle.dumps(result))):
        assert type(copy) is type(result)
        assert copy.get_prediction(table).summary_frame().equals(result.get_prediction().summary_frame())
    assert {"censored": "at the upper limit", "binary": "yes in", "count": "Zeros"}[kind] in str(
        result.summary()
    )
    outcome = {"censored": table["y"], "binary": table["won"] == "yes", "count": table["events"]}[kind]
    assert result.score(table)[0.75] == pytest.approx(
        check_loss(outcome - result.predict()[0.75], 0.75).mean()
    )
    assert len(result.plot_quantiles("x").lines) >= (1 if kind == "binary" else 3)


@short_runs
@pytest.mark.parametrize("left", ["censored(y, lower=0)", "binary(y > 0)", "count(events)"])
def test_smooths_groups_and_shared_terms_combine_with_each_response(left):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(30), 20)
    data = pd.DataFrame({"g": g, "x": rng.normal(size=600), "u": rng.random(600)})
    effects = rng.normal(size=30)
    median = 0.5 + data["x"] + 1.5 * np.sin(6 * data["u"]) + effects[g]
    data["y"], data["events"] = (median + rng.normal(size=600)).clip(lower=0), rng.poisson(np.exp(median / 2))
    result = fit(f"{left} ~ shared(x) + s(u, k=10) + shared(1 | g)", data, [0.4, 0.6], SHORT)
    curve = result.smooth_curve().loc[0.6, "mean"]
    assert np.corrcoef(curve, np.sin(6 * curve.index))[0, 1] > 0.9
    assert np.corrcoef(result.group_effects["g"].loc[0.6, "mean"], effects)[0, 1] > 0.8
    assert result.params.loc["x"].nunique() == 1
    rows = {"x": [0.5, 0.5], "u": [0.1, 0.1], "g": [3, 99]}
    seen, unseen = result.get_prediction(rows, latent=True).conf_int().loc[0.6].diff(axis=1)["upper"]
    assert seen < unseen or left.startswith("count")
    assert result.cdf(0, rows).between(0, 1, "neither").all()


@short_runs
@pytest.mark.parametrize("terms", ["", " + (1 | g)"])
@pytest.mark.parametrize("kind", ["censored", "count"])
def test_variational_bayes_agrees_with_the_sampler(table, kind, terms):
    rows = table.assign(g=np.arange(len(table)) % 10)
    fast, exact = (fit(FORMULAS[kind] + terms, rows, 0.7, SHORT | {"method": m}) for m in ("vb", "auto"))
    assert fast.method == "vb"
    assert_close(fast, exact, 0.3)
