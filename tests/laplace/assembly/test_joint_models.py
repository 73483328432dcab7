"""Constraints and priors across levels, smooths and group effects, through the public interface."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqreg
from bqreg import constraints, priors

TAU = [0.2, 0.4, 0.6, 0.8]
SHORT = {"seed": 0, "draws": 300, "chains": 2}
pytestmark = pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 600
    frame = pd.DataFrame({"x": rng.uniform(0, 2, n), "z": rng.normal(size=n), "g": np.arange(n) % 12})
    return frame.assign(y=frame["z"] + (1 + 2 * frame["x"]) * rng.uniform(size=n))


def test_constraint_map_shows_the_ties(data):
    model = bqreg.quantreg(
        "y ~ x + shared(z, tau=[0.2, 0.6]) + shared(1 | g)",
        data,
        TAU,
        constraints={"x": constraints.Polynomial(1)},
    )
    table = model.constraint_map
    assert table.xs("z", level="term")[["z[shared]", "z[0.4]", "z[0.8]"]].to_numpy().tolist() == [
        [1, 0, 0],
        [0, 1, 0],
        [1, 0, 0],
        [0, 0, 1],
    ]
    np.testing.assert_allclose(table.xs("x", level="term")["x[theta1]"], np.subtract(TAU, 0.5))
    assert table.shape == (4 * 4, 4 + 2 + 3 + 1)
    draws = model.fit(**SHORT).draws
    np.testing.assert_array_equal(draws[0.2, "z"], draws[0.6, "z"])
    np.testing.assert_allclose(np.diff(draws.xs("x", level="term", axis=1), 2), 0, atol=1e-12)


def test_a_matrix_follows_the_levels_in_the_order_given(data):
    tau = [0.8, 0.2, 0.5]
    result = bqreg.quantreg("y ~ x + z", data, tau, constraints={"x": np.array(tau)[:, None]}).fit(seed=0)
    slopes = result.params.loc["x"] / result.params.columns
    np.testing.assert_allclose(slopes, slopes.iloc[0])
    assert slopes.iloc[0] == pytest.approx(2, abs=3 * result.bse.loc["x", 0.5] / 0.5)


def test_a_spline_constraint_reproduces_polynomials():
    tau = np.linspace(0.05, 0.95, 12)
    matrix = constraints.Spline(df=6).matrix(tau)
    assert np.linalg.matrix_rank(np.column_stack([matrix, tau**3])) == 6


@pytest.mark.parametrize(
    ("formula", "given", "message"),
    [
        ("y ~ x", {"x": np.ones((3, 1))}, r"shape \(3, 1\).*4 levels"),
        ("y ~ x", {"x": np.ones((4, 2))}, "2 columns but rank 1"),
        ("y ~ x", {"x": constraints.Polynomial(4)}, "5 columns but rank 4"),
        ("y ~ x", {"x": [1, 2, np.nan, 4]}, "finite"),
        ("y ~ x", {"w": np.ones(4)}, "'w', which is no term"),
        ("y ~ x", {"Intercept": np.ones(4)}, "intercept cannot vary"),
        ("y ~ shared(x)", {"x": np.ones(4)}, "one or the other"),
        ("y ~ shared(1) + x", None, "intercept cannot vary"),
        ("y ~ 0 + shared(C(g)) + x", None, "intercept cannot vary"),
        ("y ~ shared(x, tau=[0.2, 0.3])", None, "0.3"),
    ],
)
def test_impossible_constraints_are_refused(data, formula, given, message):
    with pytest.raises(bqreg.BqregError, match=message):
        bqreg.quantreg(formula, data, TAU, constraints=given)


def prior_draws(formula, data, prior):
    """With a vast fixed scale the data say nothing, and the posterior is the prior."""
    return bqreg.quantreg(formula, data, TAU, prior=prior, scale=1e9).fit(seed=0, draws=3000).posterior


def test_a_prior_on_a_shared_term_counts_once(data):
    cov = np.array([[1.0, 0.2, 0.0], [0.2, 0.25, 0.3], [0.0, 0.3, 4.0]])
    draws = prior_draws("y ~ x + shared(z)", data, priors.Normal([1, 2, 3], cov=cov))
    for tau in TAU:
        np.testing.assert_allclose(draws[tau].mean(), [1, 2, 3], atol=0.08)
        np.testing.assert_allclose(draws[tau].cov(), cov, rtol=0.08, atol=0.08)


@pytest.mark.parametrize("reference", ["previous", "first"])
def test_differences_have_the_scales_asked_for(data, reference):
    prior = {"x": priors.Differences([0.1, 0.2, 0.4], reference=reference, base=priors.Normal(5, 1))}
    slopes = prior_draws("y ~ x", data, prior).xs("x", level="term", axis=1).to_numpy()
    differences = np.diff(slopes) if reference == "previous" else slopes[:, 1:] - slopes[:, :1]
    np.testing.assert_allclose(differences.std(axis=0), [0.1, 0.2, 0.4], rtol=0.05)
    assert slopes[:, 0].mean() == pytest.approx(5, abs=0.06)


def test_an_earlier_result_is_a_prior_with_its_mean_and_joint_covariance(data):
    earlier = bqreg.quantreg("y ~ x + shared(z)", data, TAU).fit(seed=0)
    draws = prior_draws("y ~ x + shared(z)", data, earlier)
    assert ((draws.mean() - earlier.params.unstack()).abs() < 0.06 * earlier.draws.std()).all()
    np.testing.assert_allclose(draws.std(), earlier.draws.std(), rtol=0.05)
    np.testing.assert_allclose(draws.corr(), earlier.draws.corr(), atol=0.05)
    with pytest.raises(bqreg.BqregError, match="singular"):
        bqreg.quantreg("y ~ x + z", data, TAU, prior=earlier)


def test_an_earlier_result_with_other_knots_is_refused(data):
    earlier = bqreg.quantreg("y ~ ns(x, df=3)", data.iloc[:300]).fit(**SHORT)
    with pytest.raises(bqreg.BqregError, match="mean something else"):
        bqreg.quantreg("y ~ ns(x, df=3)", data.iloc[300:].query("0.1 < x < 1.9"), prior=earlier)


@pytest.mark.parametrize("basis", ["ps", "cosine", "truncated"])
def test_a_smooth_recovers_a_tail_quantile_with_a_calibrated_scale(basis):
    rng = np.random.default_rng(1)
    x = rng.uniform(size=1000)
    frame = pd.DataFrame({"x": x, "y": np.sin(6 * x) + 0.5 * rng.normal(size=1000)})
    result = bqreg.quantreg(f"y ~ s(x, basis='{basis}')", frame, 0.9).fit(**SHORT)
    band, truth = result.get_prediction(frame).summary_frame(), np.sin(6 * x) + 0.5 * stats.norm.ppf(0.9)
    assert np.sqrt(np.mean((band["mean"] - truth) ** 2)) < 0.15
    assert ((band["lower"] < truth) & (truth < band["upper"])).mean() > 0.8
    assert result.scale == pytest.approx(0.5 * 0.09 / stats.norm.pdf(stats.norm.ppf(0.9)), rel=0.3)


def test_a_shared_group_effect_is_shrunk_as_if_each_row_counted_once():
    rng, g = np.random.default_rng(2), np.arange(1000) // 5
    effects = 0.4 * rng.normal(size=200)
    frame = pd.DataFrame({"g": g, "y": effects[g] + rng.normal(size=1000)})
    result = bqreg.quantreg("y ~ shared(1 | g)", frame, np.arange(1, 6) / 6).fit(**SHORT)
    means = frame.groupby("g")["y"].mean()
    between = means.var() - frame.groupby("g")["y"].var().mean() / 5
    assert result.group_sd["g"].iloc[0, 0] == pytest.approx(np.sqrt(between), rel=0.15)
    found = result.group_effects["g"].loc[0.5]
    assert np.polyfit(means, found["mean"], 1)[0] == pytest.approx(between / means.var(), abs=0.1)
    assert 0.88 < ((found["lower"] < effects) & (effects < found["upper"])).mean() < 0.995


def test_crossed_effects_and_correlated_slopes_are_recovered():
    rng, n = np.random.default_rng(3), 2400
    a, b, x = rng.integers(0, 60, n), rng.integers(0, 20, n), rng.normal(3, 2, n)
    effects, crossed = rng.multivariate_normal([0, 0], [[4, -0.6], [-0.6, 0.25]], 60), rng.normal(size=20)
    frame = pd.DataFrame(
        {
            "a": a,
            "b": b,
            "x": x,
            "y": effects[a, 0] + effects[a, 1] * x + crossed[b] + 0.5 * rng.normal(size=n),
        }
    )
    result = bqreg.quantreg("y ~ x + (1 + x | a) + (1 | b)", frame).fit(**SHORT)
    np.testing.assert_allclose(result.group_sd["a"], effects.std(axis=0), rtol=0.12)
    np.testing.assert_allclose(result.group_sd["b"], crossed.std(), rtol=0.2)
    slopes = result.group_effects["a"].loc["x", "mean"]
    np.testing.assert_allclose(slopes + result.params["x"], effects[:, 1], atol=0.2)


def test_a_wishart_prior_ties_a_groups_effects_across_levels():
    rng, g = np.random.default_rng(4), np.arange(400) // 8
    frame = pd.DataFrame({"g": g, "y": rng.normal(size=50)[g] + rng.normal(size=400)})

    def disagreement(prior):
        effects = (
            bqreg.quantreg("y ~ (1 | g)", frame, [0.25, 0.75], prior=prior).fit(**SHORT).group_effects["g"]
        )
        return (effects.loc[0.25, "mean"] - effects.loc[0.75, "mean"]).std()

    assert disagreement({"g": priors.Wishart()}) < 0.7 * disagreement(None)


@pytest.mark.filterwarnings("error::bqreg.BqregWarning")
@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("mcycle", "accel ~ s(times)"),
        ("orthodont", "distance ~ age + (age | Subject)"),
        ("star", "math ~ class_type + (1 | school)"),
    ],
)
def test_defaults_converge_on_real_data(name, formula):
    table = bqreg.quantreg(formula, bqreg.datasets.load(name)).fit(seed=0).tidy()
    assert table["r_hat"].max() <= 1.01
    assert table[["ess_bulk", "ess_tail"]].min().min() >= 400
