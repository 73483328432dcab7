"""Counts, from the formula to the result."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bqreg
from benchmarks.models import responses as study
from bqreg import BqregWarning
from bqreg.families.counts.response import Count
from bqreg.numerics.chains import Run
from tests.families.responses import fit


@pytest.mark.parametrize(("mean", "tau"), [(0.02, 0.5), (2.0, 0.25), (300.0, 0.9)])
def test_count_fit_finds_the_jittered_poisson_quantiles(mean, tau):
    cells = pd.DataFrame([(x, y) for x in (0, 1) for y in range(int(4 * mean) + 10)], columns=["x", "y"])
    cells["n"] = np.round(1e5 * stats.poisson.pmf(cells["y"], mean * 2.0 ** cells["x"]))
    result = fit("count(y) ~ x", cells, tau, weights="n")
    assert (np.abs(result.params - study.count_truth(tau, mean)) < 0.3 * result.bse).all()
    assert_array_equal(result.predict({"x": [0, 1]}), stats.poisson.ppf(tau, [mean, 2 * mean]))


def test_count_standard_error_is_that_of_infinitely_many_jitters():
    y = np.random.default_rng(0).poisson(1.5, 4000)
    result = fit("count(y) ~ 1", pd.DataFrame({"y": y}))
    excess = np.exp(result.params.item())
    score = 0.5 - np.clip(0.5 + excess - y, 0, 1)
    exact = score.std() / np.sqrt(len(y)) / (excess * np.mean(y == int(0.5 + excess)))
    assert result.bse.item() == pytest.approx(exact, rel=0.1)


@given(st.floats(0.02, 0.98), st.floats(-4, 2), st.integers(0, 2**32))
@settings(max_examples=15, deadline=None, derandomize=True)
def test_strata_average_to_the_exact_jittered_score(tau, q, seed):
    data = pd.DataFrame({"y": np.repeat([0, 0, 0, 1, 2, 5], 200)})
    model = bqreg.quantreg("count(y) ~ 1", data, tau)
    jittered = Count(model._spec, model._assembly)
    rows = jittered.rows(Run.checked(10, 0, 1, seed, 1, False))
    problem, units = rows.problem, rows.units
    assert_allclose(np.bincount(jittered.source, problem.weights[0]), 1)
    below = problem.weights[0] @ (problem.y[0] * units.scale + units.centre < q) / len(data)
    assert below == pytest.approx(np.clip(tau + np.exp(q) - data["y"], 0, 1).mean(), abs=0.015)


def test_count_predictions_are_whole_and_agree_with_the_distribution(fits, table):
    result = fits["count"]
    whole, jittered = result.predict(table), result.predict(table, latent=True)
    rate = np.exp(result.params[0.5] @ np.array([np.ones(400), table["x"]])) * table["exposure"]
    assert_allclose(jittered[0.5], 0.5 + rate)
    assert_array_equal(whole, np.ceil(jittered - 1))
    assert (result.cdf(whole[0.5], table) >= 0.5).all()
    assert (result.cdf(whole[0.5] - 1, table) < 0.5).all()
    assert (result.simulate(size=3, seed=0) % 1 == 0).all(axis=None)
    assert (result.exceedances()["d"].abs() < 0.5).all()


def test_counts_that_bear_on_nothing_are_flagged(table):
    with pytest.warns(BqregWarning, match=r"effect of kind\[T\.c\] is not identified"):
        fit("count(events) ~ kind", table.assign(events=table["events"] * (table["kind"] != "c")))
    with pytest.warns(BqregWarning, match="Only 3 counts"):
        fit("count(events) ~ x", table.assign(events=1 * (table.index < 3)))
