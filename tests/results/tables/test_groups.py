import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special

from bqreg import BqregError, BqregWarning
from bqreg.results.quantile import QuantileResult

TAU = [0.25, 0.75]


def test_effects_of_an_intercept_are_by_group(make_result, rows):
    result = make_result("y ~ x + (1 | h)", rows)
    draws, table = result._fit.groups[0].effects[:, 0, :, 0].astype(float), result.group_effects["h"]
    assert table.index.tolist() == [10, 20, 30]
    assert_allclose(table.T, [draws.mean(axis=0), *np.quantile(draws, [0.025, 0.975], axis=0)])
    assert_allclose(result.get_group_effects("h", 0.5)["lower"], np.quantile(draws, 0.25, axis=0))
    assert result.group_sd["h"].to_dict() == {"Intercept": 2}
    assert list(result.group_effects) == ["h"] and result.group_effects.get("g") is None
    with pytest.raises(BqregError, match="Did you mean 'h'"):
        result.group_effects["H"]


def test_terms_that_share_a_factor_are_shown_together(make_result, rows):
    result = make_result("y ~ x + shared(1 + x | g) + (0 + z | g)", rows, TAU)
    effects = result.group_effects["g"]["mean"]
    assert effects.index.names == ["tau", "term", "g"]
    assert_allclose(effects[0.25, "x"], effects[0.75, "x"])
    assert result.group_sd["g"][0.75].to_dict() == {"Intercept": 2, "x": 1, "z": 2}
    assert_allclose(result.group_corr["g"].loc[0.25], [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])
    for tau in TAU:
        by_row = effects[tau].unstack("term").loc[rows["g"]].set_axis(rows.index)
        expected = 1 + rows["x"] + by_row["Intercept"] + by_row["x"] * rows["x"] + by_row["z"] * rows["z"]
        assert_allclose(result.predict(rows, monotone=False)[tau], expected)


def test_a_seen_groups_interval_uses_its_draws_through_any_level_map(make_result, rows):
    free = make_result("y ~ 1 + (1 + x | g)", rows, TAU)
    group = replace(free._fit.groups[0], level_map=np.array([[1, 0.25], [1, 0.75]]))
    result = QuantileResult(free._frame, replace(free._fit, groups=(group,)))
    draws = result.draws[0.75, "Intercept"] + np.einsum(
        "m,smq,q", [1, 0.75], group.effects[:, :, 2], [1, 3.0]
    )
    table = result.get_prediction({"x": [3.0], "g": ["c"]}, monotone=False).summary_frame().loc[0.75]
    assert_allclose(table, [[draws.mean(), *draws.quantile([0.025, 0.975])]])
    assert result.group_sd["g"].loc["Intercept", 0.75] == pytest.approx(2.5)


def test_an_unseen_group_gets_the_population_value_and_its_variance(make_result, rows):
    result = make_result("y ~ 1 + (1 + x | g) + (1 | h)", rows, draws=1000)
    new = pd.DataFrame({"x": [0.0, 2.0], "g": ["p", "q"], "h": 99})
    table = result.get_prediction(new).summary_frame()
    assert_allclose(table["mean"], 1)
    sd = np.sqrt(0.01 + 4 + np.array([4, 4 + 2 * 2 + 4]))
    assert_allclose(table["upper"] - table["lower"], 2 * 1.96 * sd, rtol=0.04)
    assert_frame_equal(table, result.get_prediction(new).summary_frame(), check_exact=True)


def test_the_population_needs_no_group_column(make_result, rows):
    result = make_result("y ~ x + (1 | g)", rows, TAU)
    expected = make_result("y ~ x", rows, TAU).get_prediction().summary_frame()
    for data in (None, rows, rows[["x"]], rows.assign(g=None)):
        assert_frame_equal(result.get_prediction(data, population=True).summary_frame(), expected)
    with pytest.warns(BqregWarning, match="no column 'g'.*population=True"):
        assert_frame_equal(result.get_prediction(rows[["x"]]).summary_frame(), expected)


def test_outcomes_in_an_unseen_group_include_its_effect(make_result, rows):
    result = make_result("y ~ 1 + shared(1 + x | g)", rows, TAU, special.logit(TAU)[:, None])
    new = pd.DataFrame({"x": 1.0, "g": ["p", "p", "q", "a"]})
    simulated = result.simulate(new, 40_000, seed=0).to_numpy()
    within, between = np.pi**2 / 3, 4 + 2 + 1
    expected = within * np.eye(4) + between * np.array([[1, 1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0], [0] * 4])
    assert_allclose(np.cov(simulated), expected, atol=0.25)
    assert_allclose(result.predict_interval(new, 0.5).T, np.quantile(simulated, TAU, axis=1), atol=0.07)
    assert_allclose(result.cdf(3.0, new), (simulated <= 3).mean(axis=1), atol=0.01)


def test_the_draws_of_many_groups_are_never_copied_whole(make_result, tmp_path):
    data = pd.DataFrame({"y": np.arange(6000.0), "g": np.arange(6000) % 3000})
    result = make_result("y ~ 1 + (1 | g)", data, draws=10)
    effects = np.random.default_rng(0).random((4000, 1, 3000, 1), dtype=np.float32)
    group = replace(result._fit.groups[0], effects=effects, covariance=np.ones((4, 1000, 1, 1, 1)))
    fit = replace(make_result("y ~ 1", data, draws=1000)._fit, groups=(group,))
    result = QuantileResult(result._frame, fit)
    result.get_prediction(data[:1]).summary_frame()
    str(make_result("y ~ 1", data).summary())
    tracemalloc.start()
    result.summary()
    result.group_effects["g"]
    result.get_prediction(data[:900]).summary_frame()
    result.save(tmp_path / "large.bqreg")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.75 * effects.nbytes
