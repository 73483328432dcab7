"""What holds for censored, binary and count responses alike."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bqreg
from bqreg import BqregError
from bqreg.samplers.problem import check_loss
from tests.families.responses import FORMULAS, MROZ, SHORT, assert_close, fit

short_runs = pytest.mark.filterwarnings("ignore:The chains may not have converged")


@pytest.mark.parametrize("left", ["censored(hours, lower=0)", "binary(participation)"])
@pytest.mark.filterwarnings("error::bqreg.BqregWarning")
def test_mroz_converges_with_the_defaults(left):
    result = fit(f"{left} ~ {MROZ}", bqreg.datasets.load("mroz"), [0.5, 0.75])
    assert result.diagnostics["r_hat"].max() < 1.01
    assert (result.conf_int().xs("youngkids", level="term")["upper"] < 0).all()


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
