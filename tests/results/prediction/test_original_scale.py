"""Predictions on the scale of the column that the left side transforms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bqreg

LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
NEW = pd.DataFrame({"x": [0.1, np.nan, 0.9]})


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x = rng.random(400)
    return pd.DataFrame({"x": x, "y": 0.2 + 0.3 * x + 0.3 * rng.random(400), "size": 1 + x})


def box_cox(y):
    return (y**0.3 - 1) / 0.3


def fit(left, data, tau=LEVELS):
    return bqreg.quantreg(f"{left} ~ x", data, tau, context={"box_cox": box_cox}).fit("vb", seed=0)


@pytest.mark.parametrize(
    ("left", "inverse"),
    [
        ("y", lambda v: v),
        ("log(y)", np.exp),
        ("np.log10(y + 1)", lambda v: 10**v - 1),
        ("sqrt(y)", np.square),
        ("I(y^2 / 1000)", lambda v: np.sqrt(1000 * v)),
        ("log(y / (1 - y))", lambda v: 1 / (1 + np.exp(-v))),
        ("box_cox(y)", lambda v: (1 + 0.3 * v) ** (1 / 0.3)),
        ("censored(log(y), lower=-9)", np.exp),
    ],
)
def test_every_prediction_goes_through_the_inverse(data, left, inverse):
    result = fit(left, data)
    for call in (
        lambda **scale: result.predict(NEW, **scale),
        lambda **scale: result.get_prediction(NEW, **scale).summary_frame(),
        lambda **scale: result.predict_interval(NEW, 0.1, **scale),
        lambda **scale: result.simulate(NEW, 5, seed=0, **scale),
    ):
        pd.testing.assert_frame_equal(call(original_scale=True), inverse(call()), rtol=1e-9)


def test_a_learnt_transform_is_undone_as_it_was_learnt_even_after_saving(data, tmp_path):
    fit("scale(y)", data).save(tmp_path / "fit")
    result = bqreg.load(tmp_path / "fit")
    assert_allclose(
        result.predict(NEW, original_scale=True), data.y.mean() + data.y.std() * result.predict(NEW)
    )


@pytest.mark.parametrize("left", ["log(y)", "I(1 / y)", "I(-y)"])
def test_the_distribution_is_that_of_the_column(data, left):
    result, row = fit(left, data), NEW[:1]
    quantiles = result.predict(row, original_scale=True)
    assert quantiles.columns.tolist() == LEVELS
    assert_allclose(quantiles.iloc[0], 0.23 + 0.3 * np.array(LEVELS), atol=0.04)
    assert_allclose(
        result.cdf(quantiles.iloc[0].tolist(), row, original_scale=True).iloc[0], LEVELS, atol=1e-6
    )
    assert_allclose(result.cdf(original_scale=True), result.cdf("y", data, original_scale=True))
    assert result.cdf(original_scale=True).mean() == pytest.approx(0.5, abs=0.02)
    rise = np.diff(result.cdf([0.3999, 0.4001], row, original_scale=True)).item()
    assert result.pdf(0.4, row, original_scale=True).item() == pytest.approx(rise / 0.0002, rel=1e-3)
    band = result.get_prediction(row, original_scale=True).summary_frame()
    assert ((band["lower"] < band["mean"]) & (band["mean"] < band["upper"])).all()
    assert_allclose(result.predict_interval(row, 0.1, original_scale=True), quantiles[[0.05, 0.95]])


def test_values_beyond_the_transform_stop_at_its_ends(data):
    far = pd.DataFrame({"x": [-50.0]})
    for left in ("sqrt(y)", "I(y^2)"):
        assert_allclose(fit(left, data).predict(far, original_scale=True), 0, atol=1e-12)
    assert fit("log(y)", data).cdf([-1, 0, 5, 6, 7], NEW[:1], original_scale=True).iloc[
        0, :2
    ].tolist() == pytest.approx([0, 0], abs=1e-12)


def test_a_falling_transform_says_which_level_it_gives(data):
    with pytest.warns(bqreg.errors.SpecificationWarning, match="quantiles of y at 0.1"):
        assert fit("I(1 / y)", data, [0.9]).predict(NEW, original_scale=True).columns.tolist() == [0.1]


@pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
@pytest.mark.parametrize(
    ("left", "reason"),
    [
        ("log(y / size)", "2 columns"),
        ("abs(y - 0.5)", "not monotone"),
        ("round(9 * y)", "not monotone"),
        ("y.rank()", "other rows"),
    ],
)
def test_anything_else_is_refused(data, left, reason):
    with pytest.raises(bqreg.BqregError, match=f"monotone function of one column.*{reason}"):
        fit(left, data).predict(original_scale=True)


def test_the_mass_at_a_limit_counts_under_a_decreasing_transform():
    rng = np.random.default_rng(0)
    data = {"y": np.minimum(rng.lognormal(2, 0.3, 400), 8)}
    result = bqreg.quantreg("censored(I(-y), lower=-8) ~ 1", data, [0.5, 0.75, 0.9]).fit("vb", seed=0)
    below, at = result.cdf([7.999, 8], original_scale=True).iloc[0]
    assert (below, at) == (pytest.approx(0.6, abs=0.06), 1)


def test_a_value_beyond_the_range_of_the_transform_is_infinite():
    data = {"x": np.linspace(1, 2, 100), "y": 1 / (np.linspace(1, 2, 100) + 0.01 * np.sin(np.arange(100)))}
    result = bqreg.quantreg("I(1 / y) ~ x", data).fit("vb", seed=0)
    with pytest.warns(bqreg.errors.ExtrapolationWarning, match="outside the range"):
        assert result.predict({"x": [-1.0]}, original_scale=True).item() == np.inf
