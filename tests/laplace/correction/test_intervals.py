"""Each `cov_type` against its formula, and the default's coverage."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import bqreg
from bqreg import priors

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
TAU = np.array([0.25, 0.5, 0.75])


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 3000
    frame = pd.DataFrame({"x": rng.uniform(0, 2, n), "z": rng.normal(size=n), "g": np.arange(n) // 10})
    frame["y"] = (
        frame["x"] + frame["z"] + (1 + frame["x"]) * rng.normal(size=n) + rng.normal(size=n)[frame["g"]]
    )
    return frame


def design(data):
    return np.column_stack([np.ones(len(data)), data["x"], data["z"]])


def assert_close(found, expected, tolerance):
    sd = np.sqrt(np.diag(expected))
    np.testing.assert_allclose(
        np.asarray(found) / np.outer(sd, sd), expected / np.outer(sd, sd), atol=tolerance
    )


@pytest.mark.parametrize("cov_type", ["sandwich", "robust", "cluster", "slba"])
def test_joint_covariance_is_the_sandwich(data, cov_type):
    groups = "g" if cov_type == "cluster" else None
    # With clusters the bread is the pilot's, which only many draws can measure.
    options = {"groups": groups, "draws": 20_000} if groups else {}
    result = bqreg.quantreg("y ~ x + z", data, TAU).fit(seed=0, cov_type=cov_type, **options)
    X, scale = design(data), result.scale.to_numpy()
    bread = result.posterior.cov().to_numpy() * np.kron(np.eye(3), np.ones((3, 3)))
    fitted = X @ result.posterior.to_numpy().reshape(-1, 3, 3)[:: len(result.posterior) // 400].transpose(
        0, 2, 1
    )
    below = np.mean(data["y"].to_numpy()[:, None] < fitted, axis=0)
    psi, doubt = (TAU - below) / scale, np.sqrt(below * (1 - below)) / scale
    sides = linalg.block_diag(*((X.T * at_level**2) @ X for at_level in doubt.T))
    scores = (psi[:, :, None] * X[:, None, :]).reshape(len(X), -1)
    sums = pd.DataFrame(scores).groupby(data["g"]).sum().to_numpy()
    model = np.kron((np.minimum.outer(TAU, TAU) - np.outer(TAU, TAU)) / np.outer(scale, scale), X.T @ X)
    beyond = pd.DataFrame((psi > 0) == (TAU > 0.5)).groupby(data["g"]).sum()
    widening = stats.t.ppf(0.975, beyond.sum() ** 2 / (beyond**2).sum() - 1) / stats.norm.ppf(0.975)
    clustered = (sums.T @ sums * len(sums) / (len(sums) - 1) + sides) * np.outer(
        *[np.repeat(widening, 3)] * 2
    )
    meat = {"robust": scores.T @ scores + sides, "cluster": clustered}.get(cov_type, model)
    assert_close(result.cov_params(), bread @ meat @ bread, 0.06 if groups else 0.02)
    np.testing.assert_allclose(result.draws.mean(), result.posterior.mean(), atol=1e-5)


def test_posterior_leaves_the_draws_alone(data):
    result = bqreg.quantreg("y ~ x + z", data).fit(seed=0, cov_type="posterior")
    np.testing.assert_allclose(result.draws, result.posterior)


def test_the_route_for_many_parameters_agrees_with_the_sample_route(data):
    model = bqreg.quantreg("y ~ x + shared(z)", data, TAU)
    many, few = model.fit(seed=0), model.fit(seed=0, draws=50)
    np.testing.assert_allclose(few.bse, many.bse, rtol=0.25)


def test_standard_errors_match_asymptotic_theory_and_shared_terms_count_rows_once():
    rng, n, tau = np.random.default_rng(1), 20_000, np.arange(1, 10) / 10
    frame = pd.DataFrame({"z": rng.normal(size=n)})
    frame["y"] = frame["z"] + rng.normal(size=n)
    result = bqreg.quantreg("y ~ shared(z)", frame, tau).fit(seed=0)
    density = stats.norm.pdf(stats.norm.ppf(tau))  # for normal errors this is also the σ that is estimated
    variance = ((np.minimum.outer(tau, tau) - np.outer(tau, tau)) / np.outer(density, density)).sum() / 81
    np.testing.assert_allclose(result.bse.loc["z"], np.sqrt(variance / n), rtol=0.12)
    assert result.params.loc["z"].nunique() == 1


@pytest.mark.parametrize(
    ("tau", "estimate"), [(0.1, [110.142, 0.40177]), (0.5, [81.482, 0.56018]), (0.9, [67.351, 0.68630])]
)
def test_slqr_is_centred_on_r_quantreg_estimate(tau, estimate):
    model = bqreg.quantreg("foodexp ~ income", bqreg.datasets.load("engel"), tau, prior=priors.Flat())
    np.testing.assert_allclose(model.fit(seed=0, cov_type="slqr").params, estimate, rtol=2e-5)


@pytest.mark.parametrize("df", [None, 3])
def test_slba_multiplies_the_sandwich_likelihood_by_the_prior(data, df):
    prior = priors.Normal(0.3, 0.15) if df is None else priors.StudentT(df, 0.3, 0.15)
    rows = data.iloc[:200]
    result = bqreg.quantreg("y ~ 0 + z", rows, 0.3, prior=prior, scale=1.0).fit(seed=0, cov_type="slba")
    raw = result.posterior["z"]
    grid = np.linspace(-1, 3, 4001)
    density = stats.norm.pdf(grid, raw.mean(), raw.var() * np.sqrt(0.3 * 0.7 * (rows["z"] ** 2).sum()))
    density *= stats.t.pdf(grid, df or 1e9, 0.3, 0.15)
    mean = np.average(grid, weights=density)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=density))
    assert result.params["z"] == pytest.approx(mean, abs=4 * sd / np.sqrt(4000))
    assert result.bse["z"] == pytest.approx(sd, rel=0.05)


@pytest.mark.parametrize("clustered", [False, True])
def test_intervals_cover_where_the_raw_posterior_does_not(clustered):
    rng, tau, g = np.random.default_rng(2), 0.5 if clustered else 0.95, np.arange(400) // 8
    corrected, raw = [], []
    for _ in range(100):
        x, error = rng.normal(size=(2, 400))
        x, error = (x[g], 0.8 * error[g] + 0.6 * rng.normal(size=400)) if clustered else (x, error)
        frame = pd.DataFrame({"x": x, "y": error - stats.norm.ppf(tau), "g": g})
        result = bqreg.quantreg("y ~ x", frame, tau).fit(
            seed=rng, chains=1, groups="g" if clustered else None
        )
        corrected += list(result.conf_int().prod(axis=1) < 0)
        raw += list(result.posterior.quantile([0.025, 0.975]).prod() < 0)
    assert 0.9 <= np.mean(corrected) <= 0.99
    assert np.mean(raw) < 0.8


@pytest.mark.parametrize("options", [{}, {"cov_type": "robust"}, {"groups": "g"}])
def test_frequency_weights_equal_repeated_rows(data, options):
    rows = data.iloc[:400].assign(w=np.arange(400) % 4)
    weighted = bqreg.quantreg("y ~ x + z", rows, 0.7, weights="w").fit(seed=0, draws=4000, **options)
    repeated = bqreg.quantreg("y ~ x + z", rows.loc[rows.index.repeat(rows["w"])], 0.7).fit(
        seed=1, draws=4000, **options
    )
    assert weighted.nobs == repeated.nobs
    assert ((weighted.params - repeated.params).abs() < 0.05 * repeated.bse).all()
    np.testing.assert_allclose(weighted.bse, repeated.bse, rtol=0.08)


def test_sampling_weights_ignore_their_scale_and_enter_the_score_squared(data):
    weights, X = np.random.default_rng(3).uniform(0.2, 3, len(data)), design(data)
    small, large = (
        bqreg.quantreg("y ~ x + z", data, weights=weights * factor, weight_type="sampling").fit(seed=0)
        for factor in (1, 1024)
    )
    np.testing.assert_allclose(small.draws, large.draws)
    weights *= weights.sum() / (weights @ weights) / small.scale
    bread = small.posterior.cov().to_numpy()
    assert_close(small.cov_params(), bread @ (X.T * weights**2 / 4) @ X @ bread, 0.02)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"cov_type": "cluster"}, "needs groups"),
        ("y ~ x", {"cov_type": "robust", "groups": "g"}, "only by"),
        ("y ~ x", {"cov_type": "sandwhich"}, "Did you mean 'sandwich'"),
        ("y ~ x", {"groups": np.zeros(3000)}, "one cluster"),
        ("y ~ s(x)", {"cov_type": "slba"}, "linear terms"),
    ],
)
def test_impossible_corrections_are_refused(data, formula, options, message):
    with pytest.raises(bqreg.BqregError, match=message):
        bqreg.quantreg(formula, data).fit(**options)
