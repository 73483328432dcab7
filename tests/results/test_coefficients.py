import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from bqreg import BqregError
from bqreg.errors import Caution, warn_together
from bqreg.results.comparison import side_by_side

TAU = [0.1, 0.5, 0.9]
MEAN = np.array([[0.0, 1, 5], [1, 1.2, 5], [2, 1.5, 5]])


def test_one_level_gives_tables_by_term(make_result, rows):
    result = make_result("y ~ x + z", rows, 0.5, MEAN[1])
    names = ["Intercept", "x", "z"]
    assert result.params.to_dict() == pytest.approx(dict(zip(names, MEAN[1])))
    for labels in (result.bse.index, result.conf_int().index, result.diagnostics.index, result.draws.columns):
        assert labels.tolist() == names
    assert result.posterior.index.names == ["chain", "draw"]
    assert list(result.diagnostics) == ["ess_bulk", "ess_tail", "r_hat", "mcse"]
    assert (result.tau, result.scale, result.nobs) == (0.5, 0.1, 120)


@pytest.mark.parametrize("tau", [TAU, [0.5]])
def test_a_list_of_levels_adds_an_axis(make_result, rows, tau):
    mean = MEAN[: len(tau)]
    result = make_result("y ~ z + x", rows, tau, mean)
    assert_allclose(result.params, mean.T, atol=1e-12)
    assert result.params.columns.tolist() == result.scale.index.tolist() == result.tau == tau
    pairs = [(level, term) for level in tau for term in ("Intercept", "z", "x")]
    for labels in (result.conf_int().index, result.diagnostics.index, result.posterior.columns):
        assert labels.tolist() == pairs
    assert result.draws[tau[0], "x"].mean() == pytest.approx(5)


def test_intervals_come_from_the_corrected_draws(make_result, rows):
    result = make_result("y ~ x + z", rows, TAU, MEAN)
    assert_allclose(result.bse, 0.1, rtol=0.06)
    assert_allclose(result.posterior.std(), 0.05, rtol=0.06)
    assert_allclose(result.conf_int(0.2), result.draws.quantile([0.1, 0.9]).T)
    assert_frame_equal(result.cov_params(), result.draws.cov())
    with pytest.raises(BqregError, match="alpha.*95"):
        result.conf_int(95)


def test_changing_a_table_leaves_the_result_alone(make_result, rows):
    result = make_result("y ~ x + (1 | g)", rows, TAU)
    before = str(result.summary()), result.group_effects["g"]
    for table in (
        result.params,
        result.draws,
        result.posterior,
        result.diagnostics,
        result.group_effects["g"],
    ):
        table.iloc[:, :] = 0.0
    assert str(result.summary()) == before[0]
    assert_frame_equal(result.group_effects["g"], before[1])


def test_nobs_sums_only_frequency_weights(make_result, rows):
    assert make_result("y ~ x", rows, weights="w").nobs == 240
    assert make_result("y ~ x", rows, weights="w", weight_type="sampling").nobs == 120


def test_a_model_without_unpenalised_terms(make_result, rows):
    result = make_result("y ~ 0 + (1 | g)", rows, TAU)
    assert result.params.shape == (0, 3)
    assert result.conf_int().empty and result.diagnostics.empty and result.draws.shape == (2000, 0)
    assert "g (6)" in str(result.summary())


@pytest.mark.parametrize(
    "weights", ["x - 2 * z", "-2*z+x", {"x": 1, "z": -2}, pd.Series({"z": -2, "x": 1}), [0, 1, -2]]
)
def test_contrast_at_each_level(make_result, rows, weights):
    table = make_result("y ~ x + z", rows, TAU, MEAN).contrast(weights)
    assert table.index.tolist() == TAU
    assert_allclose(table["mean"], [-9, -8.8, -8.5])
    assert_allclose(table["se"], 0.1 * np.sqrt(5), rtol=0.06)
    assert (table["prob_positive"] == 0).all()


def test_contrast_across_levels(make_result, rows):
    result = make_result("y ~ x + z", rows, TAU, MEAN)
    expected = (result.draws[0.9, "x"] - result.draws[0.1, "x"]).quantile([0.05, 0.95])
    for table in (
        result.contrast("x", tau=(0.9, 0.1), alpha=0.1),
        result.contrast({(0.9, "x"): 1, (0.1, "x"): -1}, alpha=0.1),
        result.contrast([0, -1, 0, 0, 0, 0, 0, 1, 0], alpha=0.1),
        result.contrast(pd.DataFrame({0.9: [1], 0.1: [-1]}, index=["x"]), alpha=0.1),
    ):
        assert_allclose(table[["mean", "lower", "upper"]], [[0.5, *expected]])
    assert result.contrast("x", tau=0.5)["mean"].item() == pytest.approx(1.2)


def test_contrast_reads_names_that_hold_operators(make_result, rows):
    rows = rows.assign(k=np.tile(["a", "b - c", "b"], 40))
    result = make_result("y ~ k + I(x - 1)", rows, mean=np.array([0, 1, 10, 100]))
    assert result.contrast("k[T.b - c] - k[T.b] + 1e-2 * I(x - 1)")["mean"].item() == pytest.approx(10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["xx"], "Did you mean 'x'"),
        (["x z"], "where a coefficient should be"),
        (["x -"], "where a coefficient should be"),
        (["x - x"], "no weight"),
        ([{}], "no weight"),
        ([[1, 2]], "shape"),
        ([{"x": np.nan}], "finite"),
        ([{"x": 1, (0.1, "x"): 1}], "all be terms"),
        ([{(0.2, "x"): 1}], "0.2"),
        ([{(0.1, "x"): 1}, 0.1], "left out"),
        (["x", (0.1, 0.1)], "two different"),
    ],
)
def test_bad_contrasts(make_result, rows, arguments, message):
    with pytest.raises(BqregError, match=message):
        make_result("y ~ x + z", rows, TAU).contrast(*arguments)


def test_smooth_curve_is_the_smooths_part_of_the_prediction(make_result, rows):
    result = make_result("y ~ 0 + s(x, k=6)", rows, TAU)
    at = [-1.0, 0.5, 1.5]
    predicted = result.get_prediction({"x": at}, monotone=False).summary_frame(0.1)
    assert_allclose(result.smooth_curve(at=at, alpha=0.1), predicted)
    assert result.smooth_curve("x").index.names == ["tau", "x"]
    with pytest.raises(BqregError, match="one of the smooths"):
        make_result("y ~ s(x) + s(z)", rows).smooth_curve()


def caught(result):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        warn_together(result.cautions)
    assert all(issubclass(found[0].category, caution.category) for caution in result.cautions)
    return [str(warning.message) for warning in found]


def test_one_warning_holds_every_doubt_and_the_summary_repeats_it(make_result, rows):
    walk = np.random.default_rng(0).normal(size=(4, 500, 1)).cumsum(axis=1)
    few = Caution("few_rows", "Get more rows.")
    result = make_result("y ~ x", rows, variances={"sd(q)": walk}, cautions=(few,))
    (message,) = caught(result)
    for part in ("Get more rows.", "R-hat", "ESS", "sd(q)", "draws="):
        assert part in message
    assert message in " ".join(str(result.summary()).split()).replace("Warning: ", "")
    assert result.variance_diagnostics.loc["sd(q)", "r_hat"] > 1.1


def test_when_there_is_no_warning(make_result, rows):
    assert caught(make_result("y ~ x", rows, TAU)) == []
    assert caught(make_result("y ~ x", rows, sd=np.array([0.1, 0]))) == []
    assert caught(make_result("y ~ x", rows, draws=20, method="vb")) == []
    assert "ESS" in caught(make_result("y ~ x", rows, draws=20))[0]
    assert "never moved" in caught(make_result("y ~ x", rows, sd=0))[0]
    assert "not finite" in caught(make_result("y ~ x", rows, mean=np.nan))[0]


def test_tidy_tables_stack(make_result, rows):
    one, many = make_result("y ~ x", rows, 0.3), make_result("y ~ x + z", rows, TAU, MEAN)
    assert list(one.tidy()) == list(many.tidy())
    assert one.tidy()["tau"].tolist() == [0.3] * 3
    table = many.tidy(0.1).query("component == 'coefficients'").set_index(["tau", "term"])
    assert_allclose(table[["lower", "upper"]], many.conf_int(0.1))
    assert table.loc[(0.9, "x"), "mean"] == pytest.approx(1.5)


def test_side_by_side_aligns_levels_and_terms(make_result, rows):
    results = {
        "small": make_result("y ~ z", rows, 0.5, 7.0),
        "full": make_result("y ~ x + z", rows, TAU, MEAN),
    }
    table = side_by_side(results, "mean")
    assert table.loc[(0.5, "z")].tolist() == pytest.approx([7, 5])
    assert table["small"].count() == 2
    assert table.index.get_level_values("tau").is_monotonic_increasing
    wide = side_by_side(list(results.values()), alpha=0.2)
    assert (
        wide.loc[(0.9, "x"), ("model 2", "upper")] == results["full"].conf_int(0.2).loc[(0.9, "x"), "upper"]
    )
    for bad in ([], {"a": rows}, results["full"]):
        with pytest.raises(BqregError, match="fitted result"):
            side_by_side(bad)
