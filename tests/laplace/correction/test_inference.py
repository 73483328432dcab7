"""The choice of a correction: the seed has no say in it, it is recorded, and a caller can make it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqreg
from bqreg.laplace.response import Response
from bqreg.samplers.choose import Unsuited
from bqreg.samplers.gibbs.sampler import GibbsSampler
from bqreg.samplers.screened.sampler import ScreenedSampler

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
QUICK = {"seed": 0, "draws": 250, "chains": 2, "n_jobs": 1}
SAVED = Path(__file__).parents[2] / "fixtures/saved"


def table(n=3000, size=6):
    rng, g = np.random.default_rng(0), np.arange(n) // size
    x, z = rng.uniform(0, 2, (2, n))
    y = rng.normal(size=n)[g] + x + (0.5 + 0.5 * x) * rng.normal(size=n)
    return pd.DataFrame({"g": g, "x": x, "z": z, "y": y, "yes": 1 * (y > 1)})


def text(result):
    return " ".join(result.summary().as_text().split())


def ends_over_seeds(model, seeds=6, **options):
    """Each interval's ends (seeds, terms, 2), in standard errors."""
    ends = np.array([model.fit(seed=seed, n_jobs=1, **options).conf_int() for seed in range(seeds)])
    return ends / np.median(np.diff(ends), axis=0) * 3.92


def test_each_level_records_its_method_and_the_summary_says_so():
    result = bqreg.quantreg("y ~ x", table(), [0.5, 0.99]).fit(seed=0)
    record = result.inference
    assert list(record) == ["sampler", "intervals", "reason", "bias_correction", "distinct_draws"]
    assert record["intervals"].to_dict() == {0.5: "sandwich", 0.99: "resampling"}
    assert (record["sampler"] == result.method).all() and not record["bias_correction"].any()
    assert "Intervals at tau=0.5: sandwich (many rows near the fit)" in text(result)
    assert "Intervals at tau=0.99: resampling (few rows near the fit)" in text(result)


def test_no_more_effective_draws_are_shown_than_are_distinct():
    result = bqreg.quantreg("y ~ x", table(200), 0.9).fit(seed=0, draws=2000)
    distinct = len(result.draws.drop_duplicates())
    assert result.inference["distinct_draws"].item() == distinct < len(result.draws)
    for shown in (result.diagnostics, result.tidy().query("component == 'coefficients'")):
        assert shown[["ess_bulk", "ess_tail"]].max(axis=None) <= distinct


@pytest.mark.parametrize("terms", ["x", "x + s(z)", "x + (1 | g)", "x | g"])
@pytest.mark.parametrize("intervals", ["sandwich", "resampling"])
def test_the_caller_chooses_the_method_and_both_agree_on_many_rows(terms, intervals):
    model = bqreg.quantreg(f"y ~ {terms}", table(size=30), [0.4, 0.6])
    chosen, usual = (model.fit("vb", seed=0, intervals=choice) for choice in (intervals, "auto"))
    assert (chosen.inference["intervals"] == intervals).all()
    assert chosen.inference["reason"].str.startswith("requested").all()
    np.testing.assert_allclose(chosen.bse, usual.bse, rtol=0.3)
    assert (np.abs(chosen.params - usual.params) < 0.2 * usual.bse).all(axis=None)


def test_a_sandwich_that_is_asked_for_is_a_linear_map_of_the_raw_draws():
    result = bqreg.quantreg("y ~ x", table(100), 0.9).fit(**QUICK, intervals="sandwich")
    raw = np.column_stack([np.ones(len(result.draws)), result.posterior])
    np.testing.assert_allclose(raw @ np.linalg.lstsq(raw, result.draws)[0], result.draws, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "model", "options", "message"),
    [
        ("y ~ x", {}, {"intervals": "bootstrap"}, "intervals must be"),
        ("y ~ x", {}, {"bias_correction": "no"}, "bias_correction"),
        ("y ~ x", {}, {"intervals": "sandwich", "cov_type": "posterior"}, "makes its own intervals"),
        ("y ~ x", {}, {"intervals": "resampling", "cov_type": "slba"}, "makes its own intervals"),
        ("y ~ x", {"likelihood": "empirical"}, {"intervals": "sandwich"}, "makes its own intervals"),
        ("binary(yes) ~ x", {}, {"intervals": "resampling"}, "binary likelihood is smooth"),
    ],
)
def test_a_choice_that_cannot_be_honoured_is_refused(formula, model, options, message):
    with pytest.raises(bqreg.BqregError, match=message):
        bqreg.quantreg(formula, table(200), **model).fit(**QUICK, **options)


@pytest.mark.parametrize("terms", ["x + (1 | g)", "x | g"])
def test_the_bias_correction_is_reported_at_its_size_and_can_be_turned_off(terms):
    model = bqreg.quantreg(f"y ~ {terms}", table(), 0.9)
    corrected, plain = (model.fit("vb", seed=0, bias_correction=choice) for choice in (True, False))
    size = abs(corrected.params["x"] - plain.params["x"]) / corrected.bse["x"]
    assert size > 1 and corrected.inference["bias_correction"].item() == pytest.approx(size, rel=0.25)
    assert "the jackknife for short groups moved x by" in text(corrected)
    assert plain.inference["bias_correction"].item() == 0 and "jackknife" not in text(plain)
    assert plain.params["x"] == pytest.approx(plain.posterior["x"].mean())


def test_a_fall_back_is_recorded_at_the_level_that_needed_it(monkeypatch):
    class Picky(ScreenedSampler):
        def __init__(self, problem, run):
            if problem.tau[0] > 0.5:
                raise Unsuited
            super().__init__(problem, run)

    monkeypatch.setattr(Response, "samplers", lambda *_: (Picky, GibbsSampler))
    result = bqreg.quantreg("y ~ x", table(200), [0.5, 0.7]).fit(**QUICK)
    assert result.inference["sampler"].tolist() == ["screened", "gibbs (fall-back from screened)"]
    assert "The sampler at tau=0.7 fell back to gibbs" in text(result)


@pytest.mark.parametrize("cov_type", ["posterior", "slba", "slqr"])
def test_a_papers_own_intervals_are_named(cov_type):
    result = bqreg.quantreg("y ~ x", table(200)).fit(**QUICK, cov_type=cov_type)
    assert result.inference["intervals"].item() == cov_type


@pytest.mark.parametrize("name", ["v1/linear", "v1/directional", "v1/frontier", "v2/followed_loss"])
def test_an_older_file_says_that_nothing_was_recorded(name):
    result = bqreg.load(SAVED / f"{name}.bqreg")
    assert len(result.inference) == np.size(result.tau)
    assert (result.inference[["sampler", "intervals", "reason"]] == "not recorded").all(axis=None)
    assert "not recorded" in text(result)


@pytest.mark.parametrize("formula", ["y ~ x + (1 | g)", "cbind(y, z) ~ x"])
def test_the_record_is_saved(formula, tmp_path):
    result = bqreg.quantreg(formula, table(300), [0.1, 0.4]).fit(**QUICK)
    result.save(tmp_path / "fit.bqreg")
    pd.testing.assert_frame_equal(bqreg.load(tmp_path / "fit.bqreg").inference, result.inference)


@pytest.mark.parametrize("options", [{"groups": "g"}, {"cov_type": "robust"}, {"cov_type": "hac"}])
def test_the_seed_moves_a_measured_variance_by_monte_carlo_error_alone(options):
    # The error of a 2.5% quantile of 20,000 draws is 0.02 standard errors.
    ends = ends_over_seeds(bqreg.quantreg("y ~ x + z", table(400, 10), 0.8), draws=10_000, **options)
    assert ends.std(axis=0, ddof=1).max() < 0.07


def test_a_median_on_a_mass_of_ties_has_one_answer_and_a_warning():
    model = bqreg.quantreg("hours ~ union + married + educ", bqreg.datasets.load("wagepan"))
    fits = [model.fit(seed=seed) for seed in range(6)]
    for result in fits:
        assert result.params.tolist() == [2080, 0, 85, 0]
        assert [caution.kind for caution in result.cautions] == ["ties"]
        assert result.inference["reason"].item() == "tied responses"
    widths = np.array([np.diff(result.conf_int()) for result in fits])
    assert (widths.max(axis=0) < 2 * widths.min(axis=0)).all()


def test_a_slope_whose_spread_grows_along_a_skewed_covariate_is_covered():
    sets, covered = 150, 0
    for seed in range(sets):
        rng = np.random.default_rng([seed, 1])
        x = rng.lognormal(0, 1.5, 200)
        model = bqreg.quantreg("y ~ x", {"x": x, "y": 1 + x + (0.1 + x) * rng.normal(size=200)}, 0.9)
        lower, upper = model.fit(**QUICK).conf_int().loc["x"]
        covered += lower <= 1 + stats.norm.ppf(0.9) <= upper
    assert covered >= stats.binom.ppf(1e-4, sets, 0.94)


@pytest.mark.parametrize(("mean", "warns"), [(5, True), (200, False)])
def test_a_smooth_warns_of_steps_that_its_band_cannot_hold(mean, warns):
    rng = np.random.default_rng(0)
    x = rng.random(1500)
    result = bqreg.quantreg("y ~ s(x)", {"x": x, "y": rng.poisson(mean * np.exp(np.sin(6 * x)))}).fit(**QUICK)
    assert any(caution.kind == "ties" for caution in result.cautions) == warns
