"""si(): the posterior against an independent sampler, and the result against known curves."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.interpolate import BSpline

import bqreg
from bqreg import priors
from bqreg.families.index.curves import curve_values
from bqreg.families.index.search import Search
from bqreg.samplers.problem import check_loss

quiet = pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")


def simulate(n=400, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=["x1", "x2", "x3", "z", "e"])
    data = data.assign(g=rng.choice(["a", "b"], n), h=rng.integers(0, 20, n), x2=3 + 2 * data.x2)
    data["index"] = 0.8 * data.x1 - 0.6 * data.x2
    data["truth"] = np.where(data.g == "a", np.sin(data["index"]), 0.3 * (data["index"] + 2) ** 2) + data.z
    return data.assign(y=data.truth + 0.3 * data.e, plain=np.sin(data["index"]) + 0.2 * data.e)


@pytest.fixture(scope="module")
def result():
    return bqreg.quantreg("y ~ z + si(x1, x2, by=g)", simulate(), [0.25, 0.5]).fit(seed=0)


def spline(u, coefficients):
    """SciPy's B-splines on [0, 1], continued as straight lines; the result has shape (*u.shape, ...)."""
    k = len(coefficients)
    curve, inside = BSpline(np.arange(-3, k + 1) / (k - 3), coefficients, 3), np.clip(u, 0, 1)
    return curve(inside) + (curve(inside, 1).T * (u - inside).T).T


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(4, 15), st.integers(0, 1000))
def test_the_splines_are_scipys(k, seed):
    rng = np.random.default_rng(seed)
    x, coefficients = np.r_[2, 5, rng.uniform(0, 7, 30)], rng.normal(size=k)
    found = curve_values(
        x[:, None], np.zeros(32, int), np.ones((1, 1)), np.array([[2.0, 5.0]]), coefficients[None, None]
    )
    np.testing.assert_allclose(found[:, 0], spline((x - 2) / 3, coefficients), atol=1e-10)


def reference_draws(model, walkers=300, steps=700):
    """Differential-evolution Metropolis on the whole posterior, with the direction a normalised Gaussian."""
    problem, ((index,),) = model._assembled.assembly.problem, model._assembled.indices
    basis, rng, (component,) = index.basis, np.random.default_rng(1), problem.components
    coordinates = (index.rows.values - basis.centres[0]) @ basis.frame
    size, d, prior = problem.n_free, len(basis.frame), problem.prior

    def unpack(state):
        theta, sphere = state[:, :size].copy(), state[:, size + 1 :]
        theta[:, component.units[0]] *= np.exp(state[:, size, None])
        return theta, sphere / np.linalg.norm(sphere, axis=1, keepdims=True)

    def log_density(state):
        theta, sphere = unpack(state)
        u = (sphere @ coordinates.T - basis.ranges[0, 0]) / np.ptp(basis.ranges)
        fit = np.einsum("sia,sa->si", spline(u, basis.mixing[0].T), theta[:, index.column :])
        fit += theta[:, : index.column] @ problem.X[0, :, : index.column].T
        total = -check_loss(problem.y[0] - fit, problem.tau[0]).sum(axis=1) / problem.scale[0]
        total += stats.t.logpdf(theta @ prior.rows.T - prior.centre, np.minimum(prior.df, 1e9)).sum(axis=1)
        total += state[:, size] + stats.t.logpdf(np.exp(state[:, size]), 3, scale=component.scale[0, 0])
        total -= (
            (state[:, component.units[0]] ** 2).sum(axis=1) + (state[:, size + 1 :] ** 2).sum(axis=1)
        ) / 2
        return np.where(sphere[:, 0] > 0, total, -np.inf)

    state = 0.3 * rng.normal(size=(2, walkers, size + 1 + d)) + np.eye(size + 1 + d)[size + 1] * 2
    density, kept = np.array([log_density(half) for half in state]), []
    for step in range(2 * steps):
        current, other = state[step % 2], state[1 - step % 2]
        moved = current + (other[rng.permutation(walkers)] - other[rng.permutation(walkers)]) * rng.uniform(
            0.1, 0.6
        )
        accepted = (proposed := log_density(moved)) > density[step % 2] - rng.exponential(size=walkers)
        current[accepted], density[step % 2, accepted] = moved[accepted], proposed[accepted]
        if step > steps and step % 25 == 0:
            kept.append(current.copy())
    state = np.concatenate(kept)
    theta, sphere = unpack(state)
    return theta, state[:, size], sphere @ basis.frame.T


@quiet
def test_the_posterior_matches_an_independent_sampler():
    data = simulate(30).assign(z=lambda d: 0.6 * d.z + d.x1)
    data["y"] = 0.5 * data.x1 + 0.25 * (data.x1 + data.x3) ** 2 + 0.5 * data.z + data.e
    model = bqreg.quantreg(
        "y ~ z + si(x1, x2, x3, k=4)", data, 0.6, scale=0.6, prior=priors.StudentT(3, 0, 0.4)
    )
    fitted = model.fit(seed=0, draws=10_000, cov_type="posterior")
    theta, log_sd, loadings = reference_draws(model)
    units = model._assembled.assembly.units
    expected = np.column_stack([units.coefficients(theta[:, :2]), log_sd + np.log(units.scale), loadings])
    found = np.column_stack(
        [fitted.posterior, np.log(fitted.variance_draws.iloc[:, 1]), fitted._indices[0].loadings[0]]
    )
    assert loadings.std(axis=0).max() > 0.2  # wide enough for the prior on the sphere to matter
    levels = [0.1, 0.5, 0.9]
    gaps = np.quantile(found, levels, axis=0) - np.quantile(expected, levels, axis=0)
    assert np.abs(gaps / expected.std(axis=0)).max() < 0.15


def test_the_index_and_curves_are_recovered(result):
    data = simulate()
    assert list(result.index_params.index) == ["x1", "x2"] and list(result.index_params.columns) == [
        0.25,
        0.5,
    ]
    assert (abs(result.index_params.T - [0.8, -0.6]) < 3 * result.index_bse.T).all(axis=None)
    assert result.index_bse.to_numpy().max() < 0.03
    np.testing.assert_allclose((result.index_params**2).sum(), 1)
    np.testing.assert_allclose((result.index_draws[0.5] ** 2).sum(axis=1), 1)
    assert result.index_diagnostics.r_hat.max() < 1.01 and result.index_diagnostics.ess_bulk.min() > 400
    interval = result.index_conf_int().loc[0.5]
    assert ((interval.lower < result.index_params[0.5]) & (result.index_params[0.5] < interval.upper)).all()
    band = result.get_prediction().summary_frame().loc[0.5]
    assert ((band.lower < data.truth) & (data.truth < band.upper)).mean() > 0.85
    assert np.sqrt(np.mean((band["mean"] - data.truth) ** 2)) < 0.1
    assert "Index of si(x1, x2):g" in str(result.summary()) and "index" in set(result.tidy().component)


def test_a_prediction_is_the_linear_part_plus_the_curve(result):
    rows = simulate().query("g == 'b'")[:20]
    index = rows[["x1", "x2"]] @ result.index_params[0.5]
    with pytest.warns(bqreg.BqregWarning, match="beyond the range"):
        curve = result.index_curve(at=[*index, 100]).loc[0.5].loc["b"]["mean"].to_numpy()[:-1]
    params = result.params[0.5]
    expected = params["Intercept"] + params["g[T.b]"] + params["z"] * rows.z + curve
    np.testing.assert_allclose(result.predict(rows, monotone=False)[0.5], expected, atol=0.01)
    draws = result._fitted.predictor.draws(result._frame.design, rows.index.to_numpy(), 1)
    np.testing.assert_allclose(draws.mean(axis=1), result.predict(rows, monotone=False)[0.5], atol=0.002)
    pd.testing.assert_frame_equal(result.smooth_curve("si(x1,x2)"), result.index_curve())


def test_new_rows_are_checked(result):
    rows = simulate()[:3]
    assert result.predict(rows.assign(x1=[0, np.nan, 1]))[0.5].isna().tolist() == [False, True, False]
    with pytest.warns(bqreg.BqregWarning, match="1 of 3 values of the index"):
        result.predict(rows.assign(x1=[0, 50, 1]))
    with pytest.raises(bqreg.BqregError, match="'c'"):
        result.predict(rows.assign(g="c"))


def test_saving_pickling_and_plots(result, tmp_path):
    result.save(tmp_path / "fit.bqreg")
    for copy in (bqreg.load(tmp_path / "fit.bqreg"), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(copy.predict(simulate()[:5]), result.predict(simulate()[:5]))
        pd.testing.assert_frame_equal(copy.index_conf_int(), result.index_conf_int())
    pyplot = pytest.importorskip("matplotlib.pyplot")
    panels = result.plot_index(tau=0.5)
    assert [panel.get_title() for panel in panels] == ["a", "b"]
    np.testing.assert_allclose(panels[1].lines[0].get_ydata(), result.index_curve().loc[0.5].loc["b"]["mean"])
    pyplot.close("all")


@quiet
def test_a_seed_gives_the_same_draws_on_any_number_of_threads():
    model = bqreg.quantreg("plain ~ si(x1, x2)", simulate(200))
    one, two = (model.fit(seed=0, draws=50, n_jobs=n_jobs) for n_jobs in (1, 2))
    pd.testing.assert_frame_equal(one.index_draws, two.index_draws)


@quiet
def test_units_and_signs_change_nothing_else():
    data, options = simulate(200), {"seed": 0, "draws": 1000}
    base = bqreg.quantreg("plain ~ si(x1, x2)", data).fit(**options)
    moved = data.assign(x1=1e4 - 1e-3 * data.x1, plain=1e9 * data.plain)
    other = bqreg.quantreg("plain ~ si(x1, x2)", moved).fit(**options)
    ratio = base.index_params.x2 / base.index_params.x1
    assert other.index_params.x1 > 0
    assert other.index_params.x2 / other.index_params.x1 == pytest.approx(-1e-3 * ratio, rel=0.01)
    np.testing.assert_allclose(other.predict() / 1e9, base.predict(), atol=0.03)


def test_shared_and_several_indices_beside_other_terms():
    data = simulate(300).assign(x4=lambda d: np.cos(d.index))
    data["y"] = data.plain + 0.3 * (0.6 * data.x3 + 0.8 * data.z) ** 2 + data.x4**2 + 0.3 * np.sin(data.h)
    formula = "y ~ shared(si(x1, x2)) + si(x3, z, k=5) + s(x4, k=5) + shared(1 | h)"
    fitted = bqreg.quantreg(formula, data, [0.3, 0.7], prior={"si(x1, x2)": priors.HalfT(1)}).fit(seed=0)
    index = fitted.index_params
    assert index.loc["si(x1, x2)[x1]"].nunique() == 1 and index.loc["si(x3, z)[z]"].nunique() == 2
    assert (abs(index.T - [0.8, -0.6, 0.6, 0.8]) < 3.5 * fitted.index_bse.T).all(axis=None)
    assert fitted.index_bse.to_numpy().max() < 0.05
    assert fitted.smooth_curve().index.names == ["tau", "x4"]
    with pytest.raises(bqreg.BqregError, match="term must be one of"):
        fitted.index_curve()


@pytest.mark.parametrize("link, tau", [(np.square, 0.5), (lambda u: np.sin(3 * u), 0.5), (None, 0.9)])
def test_the_search_finds_directions_that_a_straight_line_misses(link, tau):
    rng = np.random.default_rng(0)
    white, truth = rng.normal(size=(1000, 5)), np.array([2, -1, 0, 2, 0]) / 3
    noise = 0.3 * rng.normal(size=1000)
    y = noise * (0.2 + (white @ truth) ** 2) if link is None else link(white @ truth) + noise
    (found,) = Search(white, np.zeros(1000, int), 12, np.ones((1000, 1)), y, np.ones(1000)).run(
        np.array([tau])
    )
    assert abs(found.direction @ truth) > 0.98


def test_an_index_of_noise_is_flagged():
    with pytest.warns(bqreg.BqregWarning, match="do not determine the direction"):
        bqreg.quantreg("e ~ si(x1, x2)", simulate(200)).fit(seed=0)


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("y ~ x1 + x2 + si(x1, x2)", {}, "Leave at least one of x1, x2"),
        ("y ~ si(x1, x2, I(x1 - x2))", {}, "aliased"),
        ("y ~ si(x1, I(1.0 * (g == 'a')), by=g)", {}, "constant within each category"),
        ("count(h) ~ si(x1, x2)", {}, "count"),
        ("y ~ si(x1, x2)", {"tau": [0.2, 0.8], "constraints": {"si(x1, x2)": [1, 1]}}, "unit norm"),
        ("y ~ si(x1, x2)", {"prior": {"si(x1, x2)": priors.Normal()}}, "HalfT"),
    ],
)
def test_bad_models_are_refused(formula, options, message):
    with pytest.raises(bqreg.BqregError, match=message):
        bqreg.quantreg(formula, simulate(100), **options)


@pytest.mark.parametrize(
    "options, message", [({"method": "vb"}, r"s\(I\("), ({"cov_type": "slba"}, "sandwich")]
)
def test_bad_fits_are_refused(options, message):
    with pytest.raises(bqreg.BqregError, match=message):
        bqreg.quantreg("y ~ si(x1, x2)", simulate(100)).fit(**options)
