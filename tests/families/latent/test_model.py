"""Latent quantile models from the user's side: recovery, invariances and refusals."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqreg
from bqreg import BqregError, BqregWarning, priors
from tests.monte_carlo import LIMIT, assert_same_law, by_chain, standard_error

QUICK = {"draws": 300, "chains": 2, "seed": 0}
LONG = {"draws": 1000, "chains": 2, "seed": 0}
TINY = {"draws": 20, "warmup": 20, "chains": 2, "seed": 0}
pytestmark = pytest.mark.filterwarnings("ignore:The chains may not")


def panel(distribution=lambda rng, x: rng.exponential(size=len(x)), groups=150, rows=4, noise=0.6, seed=0):
    rng = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(groups), rows), np.arange(groups) % 2
    data = pd.DataFrame({"g": g, "x": x[g], "z": rng.normal(size=len(g)), "v": distribution(rng, x)[g]})
    error = data["v"] + noise * rng.normal(size=len(g))
    return data.assign(y=2 + data["z"] + error, b=1 * (error <= 1 + data["z"]))


def effects(data):
    return data.groupby("g")["v"].first()


def error(estimate, truth):
    return np.sqrt(np.mean((estimate - truth) ** 2))


def frontier_estimates(result, data, sign=1):
    """The slope of z, the noise, the latent quantiles and the predictions, each above its Monte Carlo error.

    `sign` is that of the inefficiency in the response.
    """
    fit, X = result._fit, np.column_stack([np.ones(len(data)), data["z"]])
    quantiles = result._frames.covariates @ fit.quantiles(fit.tau).transpose(0, 2, 1)
    pairs = [
        (result.params["z"], fit.coefficients[..., 1]),
        (result.noise_sd, fit.noise),
        (result.latent_quantiles(), quantiles.reshape(*fit.noise.shape, *quantiles.shape[1:])),
        (result.predict(), fit.coefficients @ X.T + sign * fit.effects[..., data["g"]]),
    ]
    return [np.array([estimate, standard_error(draws)]) for estimate, draws in pairs]


def assert_agree(first, second, largest_error):
    """Two estimates, each above its error, differ by chance alone, and by errors small enough to tell."""
    combined = np.hypot(first[1], second[1])
    np.testing.assert_array_less(combined, largest_error)
    np.testing.assert_array_less(np.abs(first[0] - second[0]), LIMIT * combined)


def test_a_frontier_recovers_exponential_inefficiency_nearly_as_an_oracle_does():
    data = panel(groups=300)
    result, truth = bqreg.frontier("y ~ z", data, firm="g").fit(**QUICK), effects(data)
    centre = (data["y"] - 2 - data["z"]).groupby(data["g"]).mean() - 0.3**2
    oracle = stats.truncnorm.mean(-centre / 0.3, np.inf, centre, 0.3)
    found = result.latent_effects
    assert error(found["mean"], truth) < 1.1 * error(oracle, truth)
    assert truth.between(found["lower"], found["upper"]).mean() > 0.9
    assert (result.noise_sd, result.latent_sd) == pytest.approx((0.6, truth.std()), rel=0.08)
    assert (abs(result.params - [2, 1]) < 3 * result.bse).all()


def test_a_bimodal_law_is_recovered_and_beats_normal_shrinkage():
    data = panel(lambda rng, x: 3.0 * x - 1.5 + 0.3 * rng.normal(size=len(x)), noise=1.2)
    result, truth = bqreg.latent_quantreg("y ~ z", data, group="g").fit(**QUICK), effects(data)
    normal = (data["y"] - 2 - data["z"]).groupby(data["g"]).mean() * truth.var() / (truth.var() + 0.36)
    assert error(result.params["Intercept"] - 2 + result.latent_effects["mean"], truth) < 0.8 * error(
        normal, truth
    )
    left, middle, right = result.latent_density(points=[-1.5, 0, 1.5])["mean"]
    assert min(left, right) > 8 * middle


def test_a_spread_that_depends_on_a_category_is_recovered():
    data = panel(lambda rng, x: (0.5 + 2 * x) * rng.normal(size=len(x)), groups=300)
    data["kind"] = np.where(data["x"], "wide", "narrow")
    result = bqreg.latent_quantreg("y ~ z", data, group="g", latent="~ kind").fit(**QUICK)
    gap = result.latent_params.loc["kind[T.wide]"] - 2 * stats.norm.ppf(result.tau)
    assert (gap.abs() < 3 * result.latent_bse.loc["kind[T.wide]"]).all()
    assert result.latent_bse.max().max() < 0.4


def test_a_skewed_link_beats_the_best_probit():
    from statsmodels.discrete.discrete_model import Probit

    data = panel(groups=3000, rows=1, noise=0)
    result = bqreg.latent_quantreg("b ~ z", data, group="g", family="binary").fit(**QUICK)
    truth = stats.expon.cdf(1 + data["z"])
    probit = Probit(data["b"], data[["z"]].assign(one=1)).fit(disp=False).predict()
    assert error(result.predict(data[["z"]]), truth) < 0.6 * error(probit, truth)
    assert (result.noise_sd, result.latent_sd) == (0, 1)


def test_a_binary_panel_recovers_a_random_effects_probit():
    data = panel(lambda rng, x: rng.normal(size=len(x)), rows=6, noise=1)
    result = bqreg.latent_quantreg("b ~ z", data, group="g", family="binary").fit(**QUICK)
    assert (abs(result.params - 1) < 3 * result.bse).all()
    assert result.latent_sd == pytest.approx(1, abs=0.3)
    assert error(result.predict(population=True), stats.norm.cdf((1 + data["z"]) / 2**0.5)) < 0.05
    true_probability = stats.norm.cdf(1 + data["z"] - data["v"])
    assert error(result.predict(), true_probability) < 0.75 * error(
        result.predict(population=True), true_probability
    )


@pytest.mark.parametrize("inefficiency", ["~ 1", "~ region"])
@pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
def test_the_defaults_converge_on_rice_farms(inefficiency):
    farms, formula = bqreg.datasets.load("rice_farms"), "log(goutput) ~ log(size) + log(seed) + log(urea)"
    table = (
        bqreg.frontier(formula, farms, firm="id", inefficiency=inefficiency, kind="production")
        .fit(seed=0)
        .tidy()
    )
    assert table["r_hat"].max() <= 1.01
    assert table[["ess_bulk", "ess_tail"]].min().min() >= 400


def test_the_defaults_converge_on_a_small_unbalanced_panel():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        data = panel(groups=20, rows=[1, 1, 2, 9] * 5, noise=0.3)
        assert (
            len(bqreg.latent_quantreg("y ~ z", data, group="g", latent="~ x").fit(seed=0).latent_effects)
            == 20
        )


def test_neither_levels_nor_threads_change_the_draws():
    data = panel(groups=40)
    first = bqreg.frontier("y ~ z", data, firm="g", tau=[0.5, 0.25]).fit(**TINY, n_jobs=1)
    second = bqreg.frontier("y ~ z", data, firm="g", tau=np.arange(1, 20) / 20).fit(**TINY, n_jobs=2)
    pd.testing.assert_frame_equal(first.efficiency, second.efficiency)
    pd.testing.assert_frame_equal(first.latent_params, second.latent_params[[0.25, 0.5]])


def test_a_production_frontier_mirrors_a_cost_frontier():
    data = panel(groups=40)
    cost = bqreg.frontier("y ~ z", data, firm="g").fit(**QUICK)
    output = bqreg.frontier("I(-y) ~ z", data, firm="g", kind="production").fit(**QUICK)
    assert_same_law(-by_chain(output.posterior), by_chain(cost.posterior), precision=0.2)
    assert_agree(-frontier_estimates(output, data, -1)[3], frontier_estimates(cost, data)[3], 0.05)


@pytest.mark.parametrize("method", ["auto", "gibbs"])
@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_units_change_only_the_units(unit, method):
    data = panel(groups=60)
    other = data.assign(y=(data["y"] + 1e3) * unit, z=data["z"] * 1e5 + 1e7, x=data["x"] * 1e-6 + 1e-3)
    plain, scaled = (
        frontier_estimates(bqreg.frontier("y ~ z", d, firm="g", inefficiency="~ x").fit(method, **LONG), d)
        for d in (data, other)
    )
    slope, noise, quantiles, predictions = (pair / unit for pair in scaled)
    assert_agree(slope * 1e5, plain[0], 0.004)
    assert_agree(noise, plain[1], 0.004)
    assert_agree(quantiles, plain[2], 0.12)
    assert_agree(predictions - [[1e3], [0]], plain[3], 0.025)


@pytest.mark.parametrize("method", ["auto", "gibbs"])
def test_the_formula_owns_whatever_it_shares_with_the_effects_location(method):
    data = panel(lambda rng, x: 3 * x + rng.normal(size=len(x)))

    def fit(formula, latent="~ x"):
        result = bqreg.latent_quantreg(formula, data, group="g", latent=latent).fit(method, **QUICK)
        return result.params, result.latent_effects["mean"].groupby(np.arange(150) % 2).mean().to_numpy()

    assert fit("y ~ z")[1] == pytest.approx([-1.5, 1.5], abs=0.25)
    assert fit("y ~ 0 + z", "~ 0 + C(x)")[1] == pytest.approx([2, 5], abs=0.35)
    params, means = fit("y ~ z + x")
    assert params.to_numpy() == pytest.approx([2, 1, 3], abs=0.45)
    assert means == pytest.approx(0, abs=0.05)


def test_without_an_intercept_or_with_a_prior_on_it_the_support_may_start_above_zero():
    data = panel(lambda rng, x: 5 + 2 * x + rng.exponential(size=len(x)))
    for formula, prior in [
        ("y ~ 0 + z + offset(2 + 0 * z)", None),
        ("y ~ z", {"Intercept": priors.Normal(2, 0.01)}),
    ]:
        result = bqreg.frontier(formula, data, firm="g", inefficiency="~ x", prior=prior).fit(**QUICK)
        assert error(result.latent_effects["mean"], effects(data)) < 0.33


@pytest.mark.parametrize("options", [{}, {"likelihood_power": 9}, {"family": "binary"}])
def test_a_prior_is_in_the_datas_units(options):
    data = panel(groups=50).assign(z=lambda d: 10 * d["z"] + 5)
    formula, prior = "b ~ z" if "family" in options else "y ~ z", priors.Normal(0.12, 1e-4)
    result = bqreg.latent_quantreg(formula, data, group="g", prior=prior, **options).fit(**QUICK)
    assert result.params["z"] == pytest.approx(0.12, abs=2e-4)
    assert result.bse["z"] == pytest.approx(1e-4, rel=0.2)


def test_the_papers_scheme_collapses_as_printed_and_not_at_its_default_power():
    data = panel()
    with pytest.warns(BqregWarning, match="collapsed: with likelihood_power=1 and 9 levels"):
        assert bqreg.frontier("y ~ z", data, firm="g", likelihood_power=1).fit(**QUICK).latent_sd < 0.01
    result = bqreg.frontier("y ~ z", data, firm="g").fit("gibbs", **QUICK)
    assert (result.likelihood_power, result.method) == (9, "gibbs")
    assert result.latent_sd == pytest.approx(effects(data).std(), rel=0.15)


@pytest.mark.parametrize(
    "call, message",
    [
        (
            lambda: bqreg.frontier("y ~ z", panel(), firm="g", kind="production"),
            'wrong way for kind="production"',
        ),
        (lambda: bqreg.frontier("I(-y) ~ z", panel(), firm="g"), 'wrong way for kind="cost"'),
        (lambda: bqreg.frontier("I(y - 9) ~ 0 + z", panel(), firm="g"), "Add an intercept"),
        (
            lambda: bqreg.latent_quantreg("y ~ z", panel(lambda rng, x: 0 * x), group="g"),
            "cannot be told from zero",
        ),
        (lambda: bqreg.latent_quantreg("y ~ z", panel(rows=1), group="g"), "Every group has one row"),
        (lambda: bqreg.latent_quantreg("y ~ z", panel(groups=4), group="g"), "With only 4 groups"),
        (
            lambda: bqreg.latent_quantreg("I(y + 1e9 * (z == z.max())) ~ z", panel(), group="g"),
            "One row makes",
        ),
        (
            lambda: bqreg.latent_quantreg("I(z > 0) ~ z", panel(rows=1), group="g", family="binary"),
            "separates",
        ),
    ],
)
def test_cautions(call, message):
    with pytest.warns(BqregWarning, match=message) as caught:
        call().fit(**QUICK)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("y ~ z", {"latent": "~ x + log(abs(z))"}, r"log\(abs\(z\)\) varies within g 0"),
        ("y ~ z", {"family": "binary"}, "needs a response of 0 and 1, but y is"),
        ("I(0 * b) ~ z", {"family": "binary"}, "is 0 in every row"),
        ("b ~ z", {"family": "binary", "likelihood_power": 9}, "no probabilities for a binary"),
        ("binary(b) ~ z", {}, 'family="binary"'),
        ("cbind(y, v) ~ z", {}, "cbind"),
        ("y ~ z", {"family": "binomial"}, "family must be one of"),
        ("y ~ z", {"group": "gg"}, "'gg' is not a column"),
        ("y ~ z", {"group": np.arange(160)}, "name of a column"),
        ("y ~ z", {"group": "x", "latent": "~ x"}, "more groups than columns"),
        ("y ~ z", {"latent": "v ~ x"}, "no left side"),
        ("y ~ z", {"latent": "~ 0 + x"}, "needs an intercept"),
        ("y ~ z", {"latent": "~ x + I(2 * x)"}, "aliased"),
        ("y ~ z", {"latent": "~ shared(x)"}, r"Remove shared\(\)"),
        ("y ~ z + I(2 * z)", {}, "aliased"),
        ("y ~ s(z)", {}, "unpenalised terms only"),
        ("y ~ z + (1 | g)", {}, "one grouping"),
        ("y ~ z + C(g)", {}, "one value for every group"),
        ("v ~ z", {}, "no noise to estimate"),
        ("I(1 + 2 * z) ~ z", {}, "fits the response exactly"),
        ("y ~ z", {"likelihood_power": 0}, "likelihood_power must be a positive"),
        ("y ~ z", {"likelihood_power": 9, "tau": 0.5}, "two levels"),
        ("y ~ z", {"likelihood_power": 9, "prior": {"Intercept": priors.Normal()}}, "cannot honour a prior"),
        ("y ~ z", {"prior": priors.Differences(1)}, "Normal, StudentT or Flat"),
        ("y ~ z", {"tau": [0.5, 50]}, "50"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(BqregError, match=message):
        bqreg.latent_quantreg(formula, panel(groups=40), **{"group": "g", **options})


@pytest.mark.parametrize("options", [{"method": "vb"}, {"cov_type": "sandwich"}, {"groups": "g"}])
def test_options_that_do_not_apply_are_refused(options):
    with pytest.raises(BqregError, match=next(iter(options))):
        bqreg.frontier("y ~ z", panel(groups=40), firm="g").fit(**options)


def test_a_missing_value_in_either_formula_or_in_the_group_drops_its_row():
    data = panel(groups=40).assign(g=lambda d: "firm " + d["g"].astype(str)).set_axis([7] * 160)
    holed = data.astype({"x": "Int64"})
    for row, column in [(0, "y"), (5, "x"), (9, "g"), *((row, "z") for row in range(12, 16))]:
        holed.iloc[row, holed.columns.get_loc(column)] = None
    dirty, clean = (
        bqreg.frontier("y ~ z", d, firm="g", inefficiency="~ x").fit(**TINY) for d in (holed, holed.dropna())
    )
    pd.testing.assert_frame_equal(dirty.efficiency, clean.efficiency)
    assert (dirty.nobs, len(dirty.efficiency), dirty.predict().isna().sum()) == (153, 39, 7)
    assert "153 used, 7 dropped" in str(dirty.summary())
    with pytest.raises(BqregError, match="missing"):
        bqreg.frontier("y ~ z", holed, firm="g", missing="raise")
