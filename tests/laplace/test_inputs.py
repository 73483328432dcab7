"""Invariances, hard data and refusals of the Laplace model."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bqreg
from bqreg import priors
from tests.monte_carlo import LIMIT, prediction_error


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 300
    frame = pd.DataFrame({"x": rng.normal(size=n), "z": rng.uniform(size=n), "g": np.arange(n) % 15})
    return frame.assign(y=1 + 2 * frame["x"] + rng.normal(size=n))


def fit(formula, data, tau=0.5, method="auto", **options):
    """The result, and the text of its one warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = bqreg.quantreg(formula, data, tau, **options).fit(method, seed=0)
    assert len(caught) <= 1
    assert all(bqreg.BqregWarning in warning.category.__mro__[1:] for warning in caught)
    assert np.isfinite(result.draws.to_numpy()).all()
    return result, "".join(str(warning.message) for warning in caught)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.integers(-9, 12), st.integers(-9, 9), st.integers(0, 7), st.booleans())
def test_units_origin_and_reflection_change_nothing_else(data, y_power, x_power, shift_power, reflect):
    y_unit, x_unit, shift = 10.0**y_power * (-1 if reflect else 1), 10.0**x_power, 10.0**shift_power
    plain, _ = fit("y ~ x + z", data, 0.8)
    changed = data.assign(y=(data["y"] + shift) * y_unit, x=(data["x"] + shift) * x_unit).iloc[::-1]
    other, warning = fit("y ~ x + z", changed, 0.2 if reflect else 0.8)
    assert not warning
    assert other.params["x"] * x_unit / y_unit == pytest.approx(plain.params["x"], abs=0.1 * plain.bse["x"])
    assert other.bse["x"] * x_unit / abs(y_unit) == pytest.approx(plain.bse["x"], rel=0.2)
    np.testing.assert_allclose(
        other.fittedvalues.sort_index() / y_unit - shift, plain.fittedvalues, atol=0.03
    )


def test_units_do_not_matter_to_smooths_or_group_slopes(data):
    plain, _ = fit("y ~ s(z) + x + (x | g)", data)
    other, _ = fit(
        "y ~ s(z) + x + (x | g)", data.assign(y=data["y"] * 1e9, x=data["x"] / 1e4 + 7, z=data["z"] * 1e6)
    )
    error = np.hypot(prediction_error(other) / 1e9, prediction_error(plain))
    np.testing.assert_array_less(error, 0.05)
    np.testing.assert_array_less(np.abs(other.fittedvalues / 1e9 - plain.fittedvalues), LIMIT * error)
    assert other.group_sd["g"]["x"] / 1e13 == pytest.approx(plain.group_sd["g"]["x"], rel=0.2)


@pytest.mark.parametrize("method", ["auto", "gibbs"])
@pytest.mark.parametrize("truth", [(1.0, 2.0), (5.0, 0.0), (0.0, 0.0)])
def test_a_perfect_fit_is_found_and_reported(data, truth, method):
    result, warning = fit("y ~ x", data.assign(y=truth[0] + truth[1] * data["x"]), 0.3, method)
    np.testing.assert_allclose(result.params, truth, atol=1e-6)
    assert "exactly on the fit" in warning


@pytest.mark.parametrize("formula", ["y ~ s(x)", "y ~ x + (1 | g)"])
def test_a_perfect_fit_does_not_hang_a_hierarchical_model(data, formula):
    result, warning = fit(formula, data.assign(y=1 + 2 * data["x"]))
    np.testing.assert_allclose(result.fittedvalues, 1 + 2 * data["x"], atol=1e-5)
    assert "exactly on the fit" in warning


def test_ties_give_an_interval_that_holds_the_tied_value():
    counts = pd.DataFrame({"y": np.random.default_rng(0).poisson(3, 5000)})
    result, warning = fit("y ~ 1", counts)
    assert result.conf_int().iloc[0, 0] < 3 < result.conf_int().iloc[0, 1]
    assert "ties" in warning


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + (1 | g)"])
@pytest.mark.parametrize("outlier", [1e4, -1e12, 9.97e36])
def test_a_huge_outlier_leaves_the_fit_where_it_was(data, outlier, formula):
    def with_first(value):
        return data.assign(y=np.r_[value, data["y"].iloc[1:]])

    mild, _ = fit(formula, with_first(np.sign(outlier) * 10), 0.8)
    wild, warning = fit(formula, with_first(outlier), 0.8)
    assert ((wild.params - mild.params).abs() < 0.4 * mild.bse).all()
    np.testing.assert_allclose(wild.bse, mild.bse, rtol=0.3)
    assert "extreme responses" in warning


def test_large_values_that_a_column_explains_are_not_outliers(data):
    rows = data.assign(big=np.arange(len(data)) < 4)
    result, warning = fit("y ~ x + big", rows.assign(y=rows["y"] + 1e5 * rows["big"]))
    assert result.params.iloc[-1] == pytest.approx(1e5, abs=3)
    assert "extreme responses" not in warning


def test_nearly_as_many_columns_as_rows():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(24, 20))).add_prefix("x").assign(y=rng.normal(size=24))
    result, warning = fit("y ~ .", frame)
    assert result.diagnostics["r_hat"].max() <= 1.01
    assert "Few rows" in warning


def test_a_thin_tail_gets_one_warning(data):
    assert "Few rows lie beyond tau=0.005" in fit("y ~ x", data, [0.005, 0.5])[1]
    assert not fit("y ~ x", data, [0.1, 0.5])[1]


def test_levels_are_sorted_with_their_scales(data):
    result, _ = fit("y ~ x", data, np.array([0.9, 0.1], np.float32), scale=[2.0, 1.0])
    assert result.scale.to_dict() == {0.1: 1.0, 0.9: 2.0}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 0}, "not 0"),
        ({"tau": 1}, "not 1"),
        ({"tau": 50}, "not 50.*0.5"),
        ({"tau": [0.5, np.nan]}, "not nan"),
        ({"tau": []}, "empty"),
        ({"tau": [0.3, 0.1 + 0.2]}, "repeated level 0.3"),
        ({"tau": "0.5"}, "'0.5'"),
        ({"tau": None}, "None"),
        ({"scale": [1, [2]], "tau": [0.1, 0.9]}, "scale must be a positive"),
        ({"scale": -1}, "scale must be a positive"),
        ({"scale": [1, 2]}, "2 values for 1 levels"),
        ({"likelihood": "laplac"}, "Did you mean 'laplace'"),
        ({"weight_type": "freq"}, "weight_type"),
        ({"directions": 8}, "cbind"),
        ({"prior": "normal"}, "bqreg.priors"),
        ({"prior": {"zz": priors.Flat()}}, "'zz'.*Did you mean 'z'"),
        ({"prior": priors.Normal([1, 2, 3, 4])}, r"shape \(4,\)"),
        ({"prior": priors.Normal(cov=np.eye(1))}, r"shape \(1, 1\)"),
        ({"prior": priors.Differences(1)}, "several levels"),
        ({"prior": priors.HalfT(1)}, "smooth or a group"),
    ],
)
def test_bad_arguments_are_named(data, options, message):
    with pytest.raises(bqreg.BqregError, match=message):
        bqreg.quantreg("y ~ x + z", data, **options)


@pytest.mark.parametrize(
    "options",
    [{"draws": 0}, {"chains": 1.5}, {"seed": -1}, {"n_jobs": 0}, {"warmup": -1}, {"method": "nuts"}],
)
def test_bad_fit_arguments_are_named(data, options):
    with pytest.raises(bqreg.BqregError, match=next(iter(options))):
        bqreg.quantreg("y ~ x", data).fit(**options)


@pytest.mark.parametrize(
    ("formula", "rows", "message"),
    [
        ("y ~ x + z + I(x - 2 * z)", 300, "aliased.*x, z"),
        ("y ~ x + I(0 * x + 0.1)", 300, "constant.*0.1"),
        ("y ~ x + z", 2, r"fewer rows \(2\).*Intercept, x, z"),
        ("y ~ x - offset(z)", 300, "offset cannot be subtracted"),
        ("y ~ 0", 300, "no terms"),
    ],
)
def test_unidentified_columns_are_named(data, formula, rows, message):
    with pytest.raises(bqreg.BqregError, match=message):
        bqreg.quantreg(formula, data.iloc[:rows])


def test_draws_that_cannot_be_stored_are_refused(data):
    with pytest.raises(bqreg.errors.LimitError, match=r"GB.*\(1 \| g\)"):
        bqreg.quantreg("y ~ x + (1 | g)", data).fit(draws=10**10)


@pytest.mark.parametrize(
    "make",
    [
        lambda: priors.Normal(sd=0),
        lambda: priors.Normal(np.nan),
        lambda: priors.Normal(sd=1, cov=np.eye(2)),
        lambda: priors.Normal(cov=[[1, 2], [2, 1]]),
        lambda: priors.Normal(cov=[[1, 0.5], [0, 1]]),
        lambda: priors.StudentT(df=-1),
        lambda: priors.Differences(1, reference="last"),
    ],
)
def test_impossible_priors_are_refused(make):
    with pytest.raises(bqreg.BqregError):
        make()


def test_the_bar_shows_when_asked_and_not_on_a_quick_fit(data, capsys):
    model = bqreg.quantreg("y ~ x", data)
    model.fit(seed=0, progress=True)
    assert "sampling" in capsys.readouterr().err
    model.fit(seed=0)
    assert not capsys.readouterr().err


@pytest.mark.parametrize("method", ["auto", "vb"])
def test_very_skewed_errors_get_a_sharper_scale_and_are_not_called_ties(method):
    rng, n, errors = np.random.default_rng(0), 2000, stats.lognorm(3)
    x = rng.normal(size=n)
    result, warning = fit(
        "y ~ x", pd.DataFrame({"x": x, "y": x + errors.rvs(n, random_state=rng)}), 0.1, method
    )
    se = np.sqrt(0.1 * 0.9 / n) / errors.pdf(errors.ppf(0.1))
    np.testing.assert_allclose(result.bse, se, rtol=0.4)
    np.testing.assert_allclose(result.params, [errors.ppf(0.1), 1], atol=3 * se)
    assert "ties" not in warning


def test_a_mass_of_zeros_under_a_low_level_is_reported(data):
    rows = pd.concat([data] * 10)
    assert "ties" in fit("y ~ z", rows.assign(y=rows["y"].clip(lower=0)), 0.02)[1]


def test_values_labelled_by_level_follow_their_labels(data):
    scale, matrix = pd.Series({0.1: 1.0, 0.9: 2.0}), pd.DataFrame([1.0, 3.0], [0.1, 0.9])
    result, _ = fit("y ~ x", data, [0.9, 0.1], scale=scale, constraints={"x": matrix})
    assert result.scale.to_dict() == scale.to_dict()
    assert result.params.loc["x", 0.9] == pytest.approx(3 * result.params.loc["x", 0.1])


def test_an_empty_cell_is_named_and_the_advice_works(rows):
    rows = rows[(rows["g"] != "b") | (rows["h"] != 20)]
    with pytest.raises(bqreg.BqregError, match=r"g='b' and C\(h\)=20") as caught:
        bqreg.quantreg("y ~ g * C(h)", rows)
    advised = re.search(r"interaction\(.*?\)\)", str(caught.value))[0]
    assert len(bqreg.quantreg(f"y ~ {advised}", rows)._spec.frame.design.terms.columns) == 17


@pytest.mark.parametrize("spline", ["cc", "cr"])
def test_a_spline_that_spans_the_intercept_is_shown_the_call_that_works(rows, spline):
    with pytest.raises(bqreg.BqregError) as caught:
        bqreg.quantreg(f"y ~ {spline}(x, df=6)", rows)
    advised = re.search(rf"{spline}\(x, df=\d, constraints.*?\)", str(caught.value))[0]
    assert np.isfinite(bqreg.quantreg(f"y ~ {advised}", rows).fit(seed=0).params).all()


@pytest.mark.parametrize(
    ("formula", "advice"), [("y ~ s(x)", 'more. method="vb"'), ("binary(y > 1) ~ s(x)", "more.$")]
)
def test_a_fit_that_will_take_minutes_says_so_before_it_has_run_for_long(data, formula, advice):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "This fit will take")
        with pytest.raises(bqreg.BqregWarning, match=f"about [0-9,]+ minutes {advice}"):
            bqreg.quantreg(formula, data).fit(seed=0, warmup=10**8, chains=2)
