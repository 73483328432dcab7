"""Tables, predictions, densities and files of latent quantile results."""

import pickle

import numpy as np
import pandas as pd
import pytest

import bqreg
from bqreg import BqregError, BqregWarning
from bqreg.families.latent.sampling import problem as latent_problem

pytestmark = pytest.mark.filterwarnings("ignore:The chains may not")
RUN = {"draws": 300, "chains": 2, "seed": 0}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    firm = np.repeat(np.arange(80), 4)
    size, owner = rng.random(80), np.arange(80) % 2
    inefficiency = (0.15 + 0.3 * owner) * rng.exponential(size=80)
    table = pd.DataFrame(
        {"firm id": firm + 100, "size": size[firm], "owner": np.array(["a", "$b"])[owner[firm]]}
    )
    table["z"] = rng.normal(size=320)
    return table.assign(y=1 + table["z"] - inefficiency[firm] + 0.1 * rng.normal(size=320))


def model(data, **options):
    return bqreg.frontier(
        "y ~ z", data, firm="firm id", inefficiency="~ owner + size", kind="production", **options
    )


@pytest.fixture(scope="module", params=["auto", "gibbs"])
def result(data, request):
    return model(data).fit(request.param, **RUN)


def test_tables_have_the_documented_shapes(result):
    assert list(result.params.index) == list(result.diagnostics.index) == list(result.conf_int().index)
    assert result.latent_params.shape == result.latent_bse.shape == (3, 9)
    bounds = result.latent_conf_int().loc[(0.9, "size")]
    assert bounds["lower"] < result.latent_params.loc["size", 0.9] < bounds["upper"]
    assert np.sqrt(np.diag(result.cov_params())) == pytest.approx(result.bse.to_numpy())
    efficiency, effects = result.efficiency, result.latent_effects
    assert list(efficiency.index) == list(range(100, 180))
    assert efficiency["lower"].to_numpy() == pytest.approx(np.exp(-effects["upper"]), rel=1e-3)
    assert 0 < efficiency["lower"].min() < efficiency["upper"].max() <= 1
    assert (result.get_efficiency(0.5)["lower"] >= efficiency["lower"]).all()
    assert set(result.tidy()["component"]) == {"coefficients", "variances", "latent_params"}
    assert "Latent quantiles: size" in str(result.summary())


def test_one_level_gives_series(data):
    result = model(data, tau=0.5).fit(draws=20, warmup=20, seed=0)
    assert list(result.latent_params.index) == list(result.latent_conf_int().index)
    assert result.latent_quantiles().shape == (80,)
    assert "tau = 0.5" in str(result.summary())


def test_rank_one_is_the_most_efficient(result):
    ranks = result.rank_probabilities()
    assert np.allclose([ranks.sum(axis=0), ranks.sum(axis=1)], 1)
    assert (ranks @ ranks.columns.to_numpy()).corr(result.efficiency["mean"], method="spearman") < -0.99


def test_predictions_for_seen_unseen_and_incomplete_rows(result, data):
    effects = result.latent_effects["mean"][data["firm id"]].to_numpy()
    assert result.predict().to_numpy() == pytest.approx(result.predict_frontier() - effects)
    assert result.resid.std() < 0.11

    new = pd.DataFrame(
        {"firm id": [101, 999, 999, None], "z": 0.0, "owner": ["$b", "$b", None, "a"], "size": 0.5}
    )
    table = result.get_prediction(new.set_axis(list("wxyz"))).summary_frame()
    assert table["mean"].isna().tolist() == [False, False, True, True]
    population = result.get_prediction(new.drop(columns="firm id")).summary_frame()
    assert table.loc["x", "mean"] == pytest.approx(population.loc[1, "mean"]) == pytest.approx(0.55, abs=0.15)
    widths = table["upper"] - table["lower"]
    assert widths["x"] > 3 * max(widths["w"], population.loc[1, "upper"] - population.loc[1, "lower"])
    assert result.predict(new.iloc[:1, :2]).iloc[0] == pytest.approx(table.loc["w", "mean"])
    assert result.get_prediction(new[:0]).summary_frame().shape == (0, 3)


def test_the_efficiency_density_integrates_to_the_quantiles(result, data):
    at = {"owner": "$b", "size": 0.5}
    density = result.efficiency_density(at, points=1000)["mean"]
    assert density.sum() * np.diff(density.index)[0] == pytest.approx(1, abs=0.02)
    cut = np.exp(-result.latent_quantiles(pd.DataFrame([at]), 0.7).iloc[0])
    assert density[density.index > cut].sum() / density.sum() == pytest.approx(0.7, abs=0.03)
    by_owner = result.efficiency_density({"size": 0.5}, by="owner", points=density.index)["mean"]
    assert by_owner["$b"].to_numpy() == pytest.approx(density.to_numpy(), abs=0.1)
    assert by_owner["$b"][:0.4].sum() > 3 * by_owner["a"][:0.4].sum()
    assert len(result.efficiency_density(data.iloc[[0, 4]], points=3)) == 6
    for options in ({"at": {"region": "a"}}, {"at": {"owner": "c"}}, {"by": "size"}, {"points": [0.0]}):
        with pytest.raises(BqregError):
            result.efficiency_density(**options)


def test_quantiles_never_cross_and_extrapolation_warns(data):
    result = model(data).fit(**RUN)
    with pytest.warns(BqregWarning, match="far outside"):
        far = result.latent_quantiles({"owner": ["a", "a"], "size": [-50, 50]}, tau=np.arange(1, 50) / 50)
    assert (np.diff(far) >= 0).all()


def test_plots_draw_the_tables(result):
    ax = result.plot_efficiency_density({"size": [0.2, 0.8]})
    expected = result.efficiency_density({"size": [0.2, 0.8]}).loc[0.8, "mean"]
    assert ax.lines[1].get_ydata() == pytest.approx(expected.to_numpy())
    assert result.plot_efficiency().lines[0].get_xdata() == pytest.approx(np.sort(result.efficiency["mean"]))
    assert len(result.plot_latent_params()) == 3
    assert result.plot_latent_effects().get_xlabel() == "latent effect"
    result.plot_latent_density({"size": 0.5}, by="owner").figure.canvas.draw()
    assert result.plot_trace("noise_sd").get_ylabel() == "noise_sd"


def test_saving_and_pickling_keep_everything(result, data, tmp_path):
    result.save(tmp_path / "frontier.bqreg")
    for copy in (bqreg.load(tmp_path / "frontier.bqreg"), pickle.loads(pickle.dumps(result))):
        assert str(copy.summary()) == str(result.summary())
        pd.testing.assert_frame_equal(copy.efficiency_density(points=5), result.efficiency_density(points=5))
        pd.testing.assert_series_equal(copy.predict(data), result.fittedvalues)


@pytest.mark.parametrize("method", ["auto", "gibbs"])
def test_with_many_groups_the_effects_of_evenly_spaced_draws_are_kept(data, method, monkeypatch):
    run = {"draws": 1300, "chains": 1, "seed": 0}
    whole = model(data).fit(method, **run)._fit
    monkeypatch.setattr(latent_problem, "_EFFECT_VALUES", 10)
    part = model(data).fit(method, **run)._fit
    assert part.effects.shape == (1, 1000, 80)
    assert np.array_equal(part.effects[0], whole.effects[0, part.effect_draws])
