"""Censored responses, from the formula to the result."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from benchmarks.models import responses as study
from bqreg import BqregError, BqregWarning
from bqreg.samplers.problem import check_loss
from tests.families.responses import FORMULAS, assert_close, fit


@pytest.mark.parametrize("tau", [0.5, 0.75])
def test_censored_estimates_are_unbiased_and_covered(tau):
    table = study.replicate(
        study.CENSORED, lambda rng: study.censored_sample(5000, rng), study.censored_truth(tau), tau, 20
    )
    assert (table["bias / se"].abs() < 3 / np.sqrt(20)).all()
    assert table["coverage, %"].mean() >= 85


def test_censored_fit_is_powells_with_his_covariance():
    data = study.censored_sample(20_000, np.random.default_rng(0))
    X, y, truth = (
        np.column_stack([np.ones(len(data)), data[["x1", "x2"]]]),
        data["y"],
        study.censored_truth(0.5),
    )
    result = fit(study.CENSORED, data)
    powell = optimize.minimize(
        lambda b: check_loss(y.to_numpy() - np.maximum(X @ b, 0), 0.5).sum(), truth, method="Nelder-Mead"
    )
    assert (np.abs(result.params - powell.x) < 0.5 * result.bse).all()
    inside = X[X @ truth > 0]
    bread = np.linalg.inv((inside.T * stats.norm.pdf(0) / (0.5 + inside[:, 1])) @ inside)
    assert_allclose(result.bse, np.sqrt(np.diag(bread @ inside.T @ inside @ bread) / 4), rtol=0.2)


def test_a_quantile_seen_only_in_a_corner_is_found():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.standard_t(3, 2000), "z": rng.exponential(size=2000)})
    data["y"] = (2 * data["x"] + data["z"] - 4 + rng.normal(size=2000)).clip(lower=0)
    result = fit("censored(y, lower=0) ~ x + z", data)
    assert (data["y"] == 0).mean() > 0.8
    assert (np.abs(result.params - [-4, 2, 1]) < 3 * result.bse).all()


def test_limits_that_never_bind_change_nothing(table):
    assert_close(fit("censored(latent, lower=-99) ~ x", table), fit("latent ~ x", table), 0.1)


def test_censoring_from_above_mirrors_censoring_from_below_in_any_units_and_order(table):
    data = table.assign(y=table["latent"].clip(lower=0))
    long = {"draws": 5000}  # two runs then differ by about 0.015 standard errors
    below = fit("censored(y, lower=0) ~ x", data, 0.4, long)
    above = fit("censored(y, upper=7) ~ x", data.assign(y=7 - 1000 * data["y"])[::-1], 0.6, long)
    assert (np.abs((np.array([7, 0]) - above.params) / 1000 - below.params) < 0.1 * below.bse).all()


def test_an_offset_moves_the_quantile_and_not_the_limit(table):
    with_offset = fit(FORMULAS["censored"] + " + offset(2 * x)", table)
    plain = fit(FORMULAS["censored"], table)
    assert (np.abs(with_offset.params + [0, 2] - plain.params) < 0.25 * plain.bse).all()


def test_unidentified_levels_and_columns_are_named(table):
    data = table.assign(y=(table["latent"] - table["x"]).clip(lower=0.5))
    with pytest.warns(BqregWarning, match=r"not identified at tau=0\.2:"):
        result = fit("censored(y, lower=0.5) ~ u", data, [0.2, 0.8])
    assert np.isfinite(result.draws).all(axis=None)
    assert (result.predict()[0.2] == 0.5).all()
    hidden = table.assign(y=table["y"].where(table["kind"] != "c", -0.5))
    with pytest.warns(BqregWarning, match=r"effect of kind\[T\.c\] is not identified"):
        fit(FORMULAS["censored"] + " + kind", hidden)


def test_censored_predictions_are_the_latent_ones_clipped(fits, table):
    result = fits["censored"]
    latent = result.predict(table[["x"]], latent=True)
    assert_allclose(latent[0.5], result.params[0.5] @ np.array([np.ones(400), table["x"]]), atol=0.2)
    assert_array_equal(result.predict(table[["x", "cap"]]), latent.clip(-0.5, table["cap"], axis=0))
    with pytest.raises(BqregError, match="latent=True"):
        result.predict(table[["x"]])
    assert_array_equal(result.cdf([-0.6, 3], table).mean(), [0, 1])
    inside = (latent > -0.5) & latent.lt(table["cap"], axis=0)
    assert_array_equal(result.exceedances()["n"], inside.sum())
    assert (result.exceedances()["d"].abs() < 1).all()
