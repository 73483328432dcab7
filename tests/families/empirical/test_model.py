import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqreg
from bqreg import priors
from tests.monte_carlo import assert_same_law, by_chain

QUARTILES = [0.25, 0.5, 0.75]


def simulate(n, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(0, 2, n), "z": rng.integers(2, size=n), "g": np.arange(n) % 10})
    return data.assign(y=1 + data["x"] - data["z"] + rng.normal(size=n), w=rng.integers(1, 4, n))


def model(formula="y ~ x + z", data=None, tau=0.5, **options):
    data = simulate(400) if data is None else data
    return bqreg.quantreg(formula, data, tau, likelihood="empirical", **options)


def assert_same_posterior(first, second):
    assert_same_law(by_chain(first.posterior), by_chain(second.posterior))


@pytest.fixture(scope="module")
def common():
    return model("y ~ shared(x + z)", tau=QUARTILES).fit(seed=0)


def test_default_fit_converges_to_the_large_sample_law():
    data = simulate(3000)
    result = model(data=data, tau=[0.3, 0.7]).fit(seed=0)
    assert result.diagnostics["r_hat"].max() <= 1.01
    assert result.diagnostics[["ess_bulk", "ess_tail"]].min().min() >= 1000
    X, normal = np.column_stack([np.ones(3000), data["x"], data["z"]]), stats.norm.ppf(0.7)
    se = np.sqrt(0.21 * np.diag(np.linalg.inv(X.T @ X)))[:, None] / stats.norm.pdf(normal)
    np.testing.assert_allclose(result.bse, np.tile(se, 2), rtol=0.3)
    assert (np.abs(result.params.to_numpy() - [[1 - normal, 1 + normal], [1, 1], [-1, -1]]) < 3 * se).all()
    assert result.draws[0.3, "x"].corr(result.draws[0.7, "x"]) == pytest.approx(0.09 / 0.21, abs=0.12)
    assert result.cov_type == "posterior" and result.scale is None
    pd.testing.assert_frame_equal(result.draws, result.posterior)


def test_extreme_levels_converge_without_tuning():
    with pytest.warns(bqreg.BqregWarning, match="Few rows lie beyond tau=0.999"):
        result = model("y ~ x + shared(z)", simulate(3800), [0.99, 0.995, 0.999]).fit(seed=0)
    assert result.diagnostics["r_hat"].max() <= 1.01
    assert result.diagnostics[["ess_bulk", "ess_tail"]].min().min() >= 1000


def test_stored_ratios_are_those_of_the_draws(common):
    fitted = model("y ~ shared(x + z)", tau=QUARTILES)
    for label, draw in common.posterior.iloc[::500].iterrows():
        assert fitted.log_ratio(draw.unstack("tau")) == pytest.approx(common.log_ratio[label], abs=1e-8)
    assert fitted.log_ratio(common.unadjusted_mode) >= common.log_ratio.max() - 1e-3
    assert fitted.log_ratio(common.params + 100) == -np.inf
    with pytest.raises(bqreg.BqregError, match="3 terms × 3 levels"):
        fitted.log_ratio([1, 2, 3])


def test_mode_keeps_the_slopes_and_takes_sample_quantiles_for_intercepts(common):
    data, slopes = simulate(400), common.unadjusted_mode.loc[["x", "z"]]
    pd.testing.assert_frame_equal(common.mode.loc[["x", "z"]], slopes)
    left = data["y"] - data[["x", "z"]] @ slopes[0.5]
    expected = np.quantile(left, QUARTILES, method="averaged_inverted_cdf")
    np.testing.assert_allclose(common.mode.loc["Intercept"], expected)


def test_a_result_at_the_mode_leaves_each_level_its_share_of_rows(common):
    assert common.at_mode().exceedances()["observed"].tolist() == [300, 200, 100]
    pd.testing.assert_frame_equal(common.at_mode().bse, common.bse)


def test_overidentification_test_passes_true_restrictions_and_rejects_false_ones(common):
    test = common.test_overidentification()
    assert test.df == 4 and test.pvalue > 0.05
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 4))
    data = simulate(400).assign(y=lambda d: (d["y"] - 1 - d["x"] + d["z"]) * (0.2 + d["x"]))
    with pytest.warns(bqreg.BqregWarning, match="reject the shared"):
        assert model("y ~ shared(x)", data, [0.2, 0.8]).fit(seed=0).test_overidentification().pvalue < 1e-6
    with pytest.raises(bqreg.BqregError, match="no restriction"):
        model().fit(seed=0).test_overidentification()


def test_overidentification_test_ignores_the_prior(common):
    pulled = model("y ~ shared(x + z)", tau=QUARTILES, prior={"x": priors.Normal(0.75, 0.01)}).fit(seed=0)
    expected = common.test_overidentification().statistic
    assert -2 * pulled.log_ratio.max() > expected + 2
    assert pulled.test_overidentification().statistic == pytest.approx(expected, abs=0.5)


def test_tight_differences_and_a_constraint_both_give_common_slopes(common):
    assert_same_posterior(common, model(tau=QUARTILES, prior=priors.Differences(1e-4)).fit(seed=0))
    constrained = model(tau=QUARTILES, constraints={"x": [2, 2, 2], "z": [1, 1, 1]})
    assert constrained.constraint_map.shape == (9, 5)
    assert_same_posterior(common, constrained.fit(seed=0))


@pytest.mark.parametrize(("sd", "second_run"), [(0.15, False), (0.02, True)])
def test_unshrunk_intervals_forget_a_wrong_prior(sd, second_run):
    plain = model().fit(seed=0)
    shrunk = model(prior={"x": priors.Normal(plain.params["x"] - 0.2, sd)})
    result = shrunk.fit(seed=0, cov_type="unshrunk")
    assert result.posterior["x"].mean() < plain.params["x"] - 0.4 * plain.bse["x"]
    np.testing.assert_array_less(np.abs(result.params - plain.params), 0.2 * plain.bse)
    np.testing.assert_allclose(result.bse, plain.bse, rtol=0.15)
    assert ("second run" in " ".join(str(result.summary()).split())) == second_run


@pytest.mark.parametrize("factor", [1e-9, 1e12])
def test_units_change_nothing_but_the_units(factor):
    data = simulate(400)
    plain = model(data=data).fit(seed=0)
    scaled = model(data=data.assign(y=data["y"] * factor, x=data["x"] / 1000)).fit(seed=0)
    assert_same_law(by_chain(scaled.posterior) / factor / [1, 1000, 1], by_chain(plain.posterior))


def test_reflection_and_offsets():
    models = model(tau=0.8), model("I(3 * x - y) ~ x + z + offset(3 * x)", tau=0.2)
    plain, mirrored = (one.fit(seed=0) for one in models)
    assert_same_law(-by_chain(mirrored.posterior), by_chain(plain.posterior))
    mode = plain.unadjusted_mode
    assert models[1].log_ratio(-mode) == pytest.approx(models[0].log_ratio(mode), abs=1e-9)
    # Many cells are almost equally high, and two searches end about 0.15 standard errors apart.
    np.testing.assert_array_less(np.abs(plain.mode + mirrored.mode), 0.8 * plain.bse)


def test_frequency_weights_equal_repeated_rows():
    data = simulate(150)
    weighted, repeated = model(data=data, weights="w"), model(data=data.loc[data.index.repeat(data["w"])])
    assert weighted.log_ratio([1, 1, -1]) == pytest.approx(repeated.log_ratio([1, 1, -1]), abs=1e-9)
    assert_same_posterior(weighted.fit(seed=0), repeated.fit(seed=0))


def test_sampling_weights_multiply_the_moments_and_ignore_rescaling():
    data = simulate(300)
    first, second = (model(data=data, weights=data["w"] * c, weight_type="sampling") for c in (1, 1e4))
    multiplied = model("I(w * y) ~ 0 + w + I(w * x) + I(w * z)", data)
    assert first.log_ratio([1, 1, -1]) == pytest.approx(multiplied.log_ratio([1, 1, -1]), abs=1e-9)
    assert first.log_ratio([1, 1, -1]) == pytest.approx(second.log_ratio([1, 1, -1]), abs=1e-9)
    assert_same_posterior(first.fit(seed=0), second.fit(seed=0))


def test_the_size_of_an_outlier_does_not_matter():
    data = simulate(400)
    mild, huge = (
        model(data=data.assign(y=data["y"].mask(data.index == 0, y))).fit(seed=0) for y in (20, 1e15)
    )
    assert_same_posterior(mild, huge)


def test_result_survives_saving_and_pickling(common, tmp_path):
    common.save(tmp_path / "fit.bqreg")
    for copy in (bqreg.load(tmp_path / "fit.bqreg"), pickle.loads(pickle.dumps(common))):
        pd.testing.assert_frame_equal(copy.mode, common.mode)
        assert copy.test_overidentification() == common.test_overidentification()
        assert str(copy.summary()) == str(common.summary())
    assert all(word in str(common.summary()) for word in ("mode", "Over-identification", "chi2(4)"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": simulate(400).assign(y=lambda d: np.maximum(d["y"] - 3, 0))}, "tied"),
        ({"formula": "y ~ x", "tau": [0.5, 0.508]}, "Few rows lie between tau=0.5 and 0.508"),
        ({"prior": priors.Normal(0, 0.001)}, "conflicts with the data"),
    ],
)
def test_weak_inference_gets_one_warning(change, message):
    with pytest.warns(bqreg.BqregWarning, match=message) as caught:
        result = model(**change).fit(seed=0, draws=99)
    assert len(caught) == 1 and np.isfinite(result.posterior).all().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"formula": "y ~ s(x)"}, r"penalised smooth s\(x\).*bs\(x"),
        ({"formula": "y ~ x + (1 | g)"}, "group effect.*laplace"),
        ({"formula": "y ~ si(x, w)"}, "single-index.*laplace"),
        ({"formula": "binary(z) ~ x"}, "binary.*laplace"),
        ({"prior": priors.Flat()}, "improper.*Normal"),
        ({"prior": priors.Differences(1, base=priors.Flat()), "tau": QUARTILES}, "improper"),
        ({"scale": 1}, "no scale"),
        ({"tau": 0.999}, "too few rows in the tail.*less extreme"),
        ({"data": simulate(30), "tau": np.arange(1, 10) / 10}, "too many moments.*fewer levels"),
        ({"formula": "y ~ x + rare", "data": simulate(99).assign(rare=np.arange(99) == 5)}, "rare.*Merge"),
        ({"formula": "y ~ 1", "data": simulate(99).assign(y=3.0)}, "no feasible start.*jitter"),
        ({"formula": "z ~ 1", "tau": [0.3, 0.7]}, "no feasible start.*convex hull"),
        ({"tau": np.arange(1, 100) / 100}, "limited to"),
    ],
)
def test_refusals_name_the_cause_and_a_way_forward(change, message):
    with pytest.raises(bqreg.BqregError, match=message):
        model(**change).fit(seed=0)


@pytest.mark.parametrize(
    "option", [{"method": "gibbs"}, {"method": "vb"}, {"cov_type": "sandwich"}, {"groups": "g"}]
)
def test_options_of_the_laplace_model_are_refused(option):
    with pytest.raises(bqreg.BqregError, match=next(iter(option))):
        model().fit(**option)
