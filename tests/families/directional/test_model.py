import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bqreg
from benchmarks.papers import directional_quantiles as paper
from bqreg import priors

QUICK = {"draws": 300, "chains": 2, "seed": 0, "n_jobs": 1, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore:The chains may not have converged")


def fit(formula, data, tau=0.2, directions=paper.DIRECTIONS, fitting=(), **options):
    return bqreg.quantreg(formula, data, tau, directions=directions, **options).fit(**QUICK | dict(fitting))


def rows(process, n, seed=0):
    return paper.simulate(process, n, np.random.default_rng(seed))


@pytest.mark.parametrize("process", [1, 2, 3, 4])
def test_table_1(process):
    result = fit(paper.formula_of(process), rows(process, 100_000))
    for key, exact in paper.truth(process).items():
        assert exact == pytest.approx(paper.PAPER_VALUES[key][process - 1], abs=0.01)
        assert abs(result.params[key] - exact) < 4 * result.bse[key] < 0.06


@pytest.mark.parametrize("method", ["auto", "gibbs"])
def test_the_posterior_matches_quadrature_in_the_papers_coordinates(method):
    data = rows(3, 60) + [1.0, -2.0]
    result = fit(
        "cbind(y1, y2) ~ 1", data, directions=[3, 3], scale=1.0, fitting={"method": method, "draws": 4000}
    )
    along, across = (data.y1 + data.y2).to_numpy() / 2**0.5, (data.y1 - data.y2).to_numpy() / 2**0.5
    grid = np.stack(np.meshgrid(np.linspace(-3, 4, 200), np.linspace(-2.2, 0, 200)), -1).reshape(-1, 2)
    residual = along - grid[:, :1] - grid[:, 1:] * across
    density = np.exp(-(residual * (0.2 - (residual < 0))).sum(axis=1))
    mean = np.average(grid, axis=0, weights=density)
    assert (np.abs(result.posterior.mean() - mean) < 4 * result.diagnostics.mcse).all()
    np.testing.assert_allclose(result.posterior.cov(), np.cov(grid.T, aweights=density, ddof=0), rtol=0.12)


def test_intervals_follow_section_2_2():
    data = rows(4, 5000)
    result = fit("cbind(y1, y2) ~ x", data, directions=[[0, 1]], fitting={"draws": 2000})
    X = np.column_stack([np.ones(len(data)), data.x, data.y1])
    scores = X * (0.2 - (data.y2.to_numpy() < X @ result.params.to_numpy()))[:, None] / result.scale[0]
    bread = result.posterior.cov().to_numpy()
    np.testing.assert_allclose(result.bse, np.sqrt(np.diag(bread @ scores.T @ scores @ bread)), rtol=0.03)


def test_opposite_directions_and_levels_are_one_hyperplane_with_one_error():
    result = fit("cbind(y1, y2) ~ 1", rows(3, 3000), [0.2, 0.8], [[1, 2], [-1, -2]])
    draws = result.draws
    assert draws[0.2, 0, "Intercept"].corr(draws[0.8, 1, "Intercept"]) < -0.97
    assert draws[0.2, 0, "perp[1]"].corr(draws[0.8, 1, "perp[1]"]) > 0.97
    # Two quantiles of one variable have the correlation 0.2² / (0.2 × 0.8).
    assert draws[0.2, 0, "Intercept"].corr(draws[0.2, 1, "Intercept"]) == pytest.approx(-0.25, abs=0.12)


def test_units_change_nothing_but_units():
    data, units, shift = rows(3, 500), np.array([1e-9, 1e12]), np.array([5e-8, -3e13])
    # With these draws a vertex differs between runs by up to 0.005 in standard deviation.
    plain, scaled = (
        fit("cbind(y1, y2) ~ 1", table, directions=8, fitting={"draws": 3000})
        for table in (data, data * units + shift)
    )
    np.testing.assert_allclose((scaled.contour() - shift) / units, plain.contour(), atol=0.03)
    assert scaled.area() == pytest.approx(1e3 * plain.area(), rel=0.02)


def test_frequency_weights_and_clusters_undo_repeated_rows():
    data = rows(3, 8000).assign(w=4, id=np.arange(8000))
    repeated, formula, long = data.loc[data.index.repeat(4)], "cbind(y1, y2) ~ 1", {"draws": 8000}
    weighted = fit(formula, data, weights="w", fitting=long)
    assert weighted.nobs == 32_000
    np.testing.assert_allclose(weighted.bse, fit(formula, repeated, fitting=long).bse, rtol=0.12)
    clustered = fit(formula, repeated, fitting=long | {"groups": "id"})
    np.testing.assert_allclose(clustered.bse, 2 * weighted.bse, rtol=0.12)
    # The clusters' errors span twice the stretch of the loss, and a correlation's own error is about 0.02.
    np.testing.assert_allclose(clustered.draws.corr(), weighted.draws.corr(), atol=0.12)


def test_shared_terms_stay_shared_after_the_directions_are_joined():
    result = fit("cbind(y1, y2) ~ shared(x)", rows(4, 3000), [0.2, 0.4])
    np.testing.assert_allclose(result.draws[0.2, 1, "x"], result.draws[0.4, 1, "x"])
    assert abs(result.params.loc[(1, "x"), 0.2] - 1.5) < 4 * result.bse.loc[(1, "x"), 0.2]


def test_a_seed_gives_the_same_draws_on_any_backend():
    model = bqreg.quantreg("cbind(y1, y2) ~ 1", rows(3, 300).round(1), 0.2, directions=3, jitter=True)
    serial = model.fit(**QUICK)
    assert serial.draws.equals(model.fit(**QUICK | {"n_jobs": 3}).draws)
    with joblib.parallel_config(backend="loky"):
        assert serial.draws.equals(pickle.loads(pickle.dumps(model)).fit(**QUICK | {"n_jobs": 2}).draws)
    assert not serial.draws.equals(model.fit(**QUICK | {"seed": 1}).draws)


def test_jitter_is_centred_and_as_wide_as_the_grid():
    data = pd.DataFrame(np.random.default_rng(0).integers(0, 4, (4000, 2)) * [1, 0.01], columns=["a", "b"])
    with pytest.warns(bqreg.BqregWarning, match="ties.*Pass jitter=True"):
        fit("cbind(a, b) ~ 1", data, 0.2, np.eye(2))
    planes = fit("cbind(a, b) ~ 1", data, 0.2, np.eye(2), jitter=True).hyperplanes
    assert planes.Intercept[0] - planes["normal[b]"][0] * 0.015 == pytest.approx(0.3, abs=0.08)
    assert planes.Intercept[1] - planes["normal[a]"][1] * 1.5 == pytest.approx(0.003, abs=0.0008)


@pytest.mark.parametrize("term", ["degree=1", "bandwidth=0.3, kernel='epanechnikov'"])
def test_the_corrected_local_targets(term):
    result = fit(f"cbind(y1, y2) ~ local(x, at=[1], {term})", rows(4, 100_000))
    for key, target in paper.labelled([[-1.34, -1.17], [-0.52, 1.50]]).items():
        assert abs(result.params[(1, *key)] - target) < 4 * result.bse[(1, *key)] < 0.25


def test_local_fits_do_not_depend_on_the_units_of_x():
    data, long = rows(4, 1000), {"draws": 1500}  # two runs then differ by about 0.03 standard errors
    first = fit("cbind(y1, y2) ~ local(x, at=[1, -1], degree=1)", data, fitting=long)
    second = fit(
        "cbind(y1, y2) ~ local(x, at=[4e6, 6e6], degree=1)", data.assign(x=5e6 + 1e6 * data.x), fitting=long
    )
    assert first.bandwidth == pytest.approx(3 * data.x.std() * 1000**-0.2) == second.bandwidth / 1e6
    factor = np.tile([1, 1, 1e6, 1e6], 4)
    assert (np.abs(second.params.to_numpy() * factor - first.params) < 0.25 * first.bse).all()


def test_a_uniform_kernel_is_a_subset():
    data, long = rows(4, 3000), {"draws": 2000}
    local = fit("cbind(y1, y2) ~ local(x, at=[1], bandwidth=0.8, kernel='uniform')", data, fitting=long)
    subset = fit("cbind(y1, y2) ~ 1", data[(data.x - 1).abs() <= 0.8], fitting=long)
    assert (np.abs(local.params[1] - subset.params) < 0.15 * subset.bse).all()
    np.testing.assert_allclose(local.bse, subset.bse, rtol=0.1)


def test_one_response_gives_local_quantiles():
    data = rows(4, 20_000)
    result = fit("y2 ~ local(x, at=[-1, 0, 2], degree=1)", data, [0.2, 0.8], None)
    with pytest.warns(bqreg.BqregWarning, match="1 of the rows lie beyond"):
        predicted = result.predict({"x": [-1, 0.5, 2, 3, None]})
    expected = 1.5 * np.array([[-1], [0.5], [2], [np.nan], [np.nan]]) + 8**0.5 * stats.norm.ppf([0.2, 0.8])
    np.testing.assert_allclose(predicted, expected, atol=0.15)
    assert result.conf_int().index.names == ["tau", "at", "term"]
    assert "at 2, Intercept" in str(result.summary())


def test_a_tight_depth_prior_gives_circles_around_the_tukey_median():
    prior = priors.SphericalDepth({0.1: 2.0, 0.3: 0.5}, radius_sd=1e-4, tilt_sd=1e-4)
    offsets = rows(3, 150)
    data = pd.concat([offsets, -offsets]) + [100, 50]
    result = fit("cbind(y1, y2) ~ 1", data, [0.1, 0.3], 6, prior=prior)
    planes = result.hyperplanes
    distances = planes[["normal[y1]", "normal[y2]"]].to_numpy() @ [100, 50] - planes.Intercept
    np.testing.assert_allclose(distances, np.repeat([2.0, 0.5], 6), atol=0.02)


def test_the_implied_prior_on_the_slope_is_a_shifted_reciprocal_normal():
    u = np.array([0.6, 0.8])
    prior = {"Intercept": priors.Normal(2, 1e-9), "perp": priors.Normal(0.5, 2)}
    model = bqreg.quantreg("cbind(y1, y2) ~ 1", rows(3, 50), 0.2, directions=[u], prior=prior)
    line = model.implied_prior(seed=0)[0]
    # With Γ = (u₂, -u₁) the slope is (βu₂ - u₁)/(u₂ + βu₁), and the intercept α/(u₂ + βu₁).
    beta = (u[0] + u[1] * line.y1) / (u[1] - u[0] * line.y1)
    assert stats.kstest(beta, stats.norm(0.5, 2).cdf).pvalue > 0.001
    np.testing.assert_allclose(line.Intercept * (u[1] + beta * u[0]), 2, rtol=1e-5)
    with pytest.raises(bqreg.BqregError, match="flat prior"):
        bqreg.quantreg("cbind(y1, y2) ~ 1", rows(3, 50), prior=priors.Flat()).implied_prior()


def test_an_earlier_result_carries_its_rows_and_their_correlations_forward():
    data, formula, long = rows(4, 6000) + 10, "cbind(y1, y2) ~ x", {"draws": 1500}
    first = fit(formula, data[:5000], [0.2, 0.4], [[1, 1], [1, 1.2]], fitting=long)
    updated = fit(formula, data[5000:], 0.2, None, prior=first, fitting=long)
    pooled = fit(formula, data, 0.2, first.directions, fitting=long)
    assert (np.abs(updated.params - pooled.params) < pooled.bse).all()
    # Each standard error has 15% noise of its own. Without the prior they would be √6 times as large.
    assert stats.gmean(updated.bse / pooled.bse) == pytest.approx(1, abs=0.3)
    assert (
        pooled.draws[0, "x"].corr(pooled.draws[1, "x"])
        > 0.8
        < updated.draws[0, "x"].corr(updated.draws[1, "x"])
    )
    for other, options, message in [
        ("cbind(y2, y1) ~ x", {}, "responses"),
        ("cbind(y1, y2) ~ 1", {}, "columns"),
        (formula, {"directions": 8}, "same directions"),
        ("cbind(y1, y2) ~ local(x, at=[10])", {}, "slices"),
        ("y1 ~ x", {}, "prior"),
    ]:
        with pytest.raises(bqreg.BqregError, match=message):
            bqreg.quantreg(other, data, 0.2, prior=first, **options)


def test_three_responses_agree_with_linear_programming():
    y = np.random.default_rng(0).exponential(size=(1500, 3)) @ [[1, 2, 0], [0, 5, 1], [1, 0, 9]]
    u = np.array([2, -1, 2]) / 3
    planes = fit("cbind(a, b, c) ~ 1", pd.DataFrame(y, columns=list("abc")), directions=[u])
    # Maximise over the dual of: minimise the check loss of d'y - α, subject to d'u = 1.
    constraints = np.vstack([np.column_stack([y.T, -u]), np.append(-np.ones(len(y)), 0)])
    bounds = [(-0.8, 0.2)] * len(y) + [(None, None)]
    solution = optimize.linprog(-np.eye(len(y) + 1)[-1], A_eq=constraints, b_eq=np.zeros(4), bounds=bounds)
    exact, table = np.roll(solution.eqlin.marginals, 1), planes.get_hyperplanes("normal")
    assert (np.abs(table["mean"] - exact) < (table.upper - table.lower) / 4).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("cbind(y1) ~ 1", {}, "two|one response"),
        ("cbind(y1, I(2 * y1)) ~ 1", {}, "collinear with y1"),
        ("cbind(y1, I(0 * y1)) ~ 1", {}, "constant"),
        ("cbind(y2, z2) ~ x", {}, "z2 is collinear with x, y2"),
        ("cbind(y1, g) ~ 1", {}, "g"),
        ("cbind(y1, y2) ~ 1", {"directions": [[1, 0], [0, 0]]}, "zero vector"),
        ("cbind(y1, y2) ~ s(x)", {}, "unpenalised"),
        ("cbind(y1, y2) ~ (1 | g)", {}, "unpenalised"),
        ("cbind(y1, y2) ~ offset(x)", {}, "offset"),
        ("cbind(y1, y2) ~ 1", {"jitter": [1, 2, 3]}, "jitter"),
        ("cbind(y1, y2) ~ 1", {"jitter": -1}, "jitter"),
        ("cbind(y1, y2) ~ 1", {"prior": priors.SphericalDepth(1, center=[0])}, "center"),
        ("cbind(y1, y2) ~ local(x, at=[0, 50])", {}, "x = 50 is too far outside"),
        ("cbind(y1, y2) ~ local(x, at=[50], bandwidth=100)", {}, "too far outside"),
        ("cbind(y1, y2) ~ local(x, at=[0], bandwidth=1e-9)", {}, "nearest row"),
        ("cbind(y1, y2) ~ local(x, at=[0], kernel='gausian')", {}, "Did you mean 'gaussian'"),
        ("cbind(y1, y2) ~ x + local(x, at=[0], degree=1)", {}, "adds the coefficient x"),
        ("y1 ~ local(x, at=[0])", {"directions": 8}, "several responses"),
        ("y1 ~ local(x, at=[0])", {"prior": priors.SphericalDepth(1)}, "cbind"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(bqreg.BqregError, match=message):
        bqreg.quantreg(formula, rows(4, 200).assign(g=list("abcd") * 50), 0.2, **options)


def test_too_many_draws_are_refused_before_sampling():
    with pytest.raises(bqreg.errors.LimitError, match="fewer directions"):
        bqreg.quantreg("cbind(y1, y2) ~ 1", rows(3, 100), directions=5000).fit(draws=10**7)


def test_joining_resampled_directions_leaves_the_shape_of_each_ones_draws():
    fitting = {"draws": 8000, "intervals": "resampling"}
    directions = [[1, 0], [0, 1], [-1, 0], [0, -1]]
    draws = fit("cbind(y1, y2) ~ 1", rows(1, 2000), 0.45, directions, fitting).draws.to_numpy()
    alone = fit("cbind(y1, y2) ~ 1", rows(1, 2000), 0.45, directions[-1], fitting).draws.to_numpy()
    joined, single = (
        np.quantile(stats.zscore(sample), [0.025, 0.975], axis=0) for sample in (draws[:, -2:], alone)
    )
    error = np.sqrt(2 * 0.025 * 0.975 / 4000) / stats.norm.pdf(1.96)
    np.testing.assert_allclose(joined, single, atol=4 * error)
