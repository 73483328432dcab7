"""Binary responses, from the formula to the result."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import bqreg
from benchmarks.models import responses as study
from bqreg import BqregError, priors
from bqreg.families.binary.link import probability
from tests.families.responses import assert_close, fit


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
