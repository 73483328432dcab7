"""A factor with many levels, held as one index a row, against the same model with dense columns."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bqreg
from bqreg.laplace import dummies

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
PEOPLE, YEARS = 62, 9


def panel(seed=0):
    rng, person = np.random.default_rng(seed), np.repeat(np.arange(PEOPLE), YEARS)
    effects, z = rng.normal(size=PEOPLE), rng.random(len(person))
    x = rng.normal(size=len(person)) + effects[person]
    y = x + effects[person] + rng.normal(size=len(person))
    return pd.DataFrame({"y": y, "x": x, "z": z, "id": person, "year": np.arange(len(y)) % YEARS}), effects


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ C(id) + x", {}),
        ("y ~ 0 + C(id)", {}),
        ("y ~ x + C(id) + s(z, k=6) + (1 | year)", {"scale": 0.4}),
        ("y ~ x + C(id)", {"weights": np.linspace(1, 3, PEOPLE * YEARS), "weight_type": "sampling"}),
    ],
)
def test_the_posterior_is_that_of_dense_columns(monkeypatch, formula, options):
    def fit():
        return bqreg.quantreg(formula, panel()[0], [0.5, 0.55], **options).fit(seed=0, cov_type="posterior")

    sparse = fit()
    monkeypatch.setattr(dummies, "_MANY", np.inf)
    dense = fit()
    assert sparse.params.index.equals(dense.params.index)
    assert (np.abs(sparse.params - dense.params) < 0.2 * dense.bse).all(axis=None)
    np.testing.assert_allclose(sparse.bse, dense.bse, rtol=0.15)
    np.testing.assert_allclose(sparse.scale, dense.scale, rtol=0.01)
    np.testing.assert_allclose(sparse.predict(), dense.predict(), atol=0.1)


def test_intervals_cover_the_slope_and_each_dummy():
    covered = []
    for seed in range(12):
        data, effects = panel(seed)
        bounds = bqreg.quantreg("y ~ x + C(id)", data).fit(seed=0, draws=99).conf_int().to_numpy()
        truth = np.concatenate([[effects[0], 1], effects[1:] - effects[0]])
        covered.append((bounds[:, 0] < truth) & (truth < bounds[:, 1]))
        assert np.median(np.diff(bounds[2:])) < 4.5  # 2.3 if the errors' distribution were known
    assert np.mean(covered) > 0.93
    assert np.mean(covered, axis=0)[:2].min() > 0.8


def test_the_result_is_that_of_a_linear_model(tmp_path):
    model = bqreg.quantreg("y ~ x + C(id)", panel()[0])
    result = model.fit(seed=0, draws=50)
    assert result.method == "preconditioned"
    assert "C(id)[T.5]" in result.params.index
    assert "C(id)[T.5]" not in str(result.summary()).split("Warning:")[0]
    assert len(model.constraint_map) == PEOPLE + 1
    assert model.fit(seed=0, draws=50, cov_type="slba").method == "screened"
    result.save(tmp_path / "fit.bqreg")
    pd.testing.assert_frame_equal(bqreg.load(tmp_path / "fit.bqreg").conf_int(), result.conf_int())


def test_a_column_that_is_constant_within_levels_is_named():
    with pytest.raises(bqreg.errors.DataError, match="older is aliased"):
        bqreg.quantreg("y ~ C(id) + older", panel()[0].assign(older=lambda rows: 1.0 * (rows.id > 30)))


def test_small_categories_get_the_warning_of_dense_ones():
    data = panel()[0].query("id != 7 or year < 3")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bqreg.quantreg("y ~ x + C(id)", data).fit(seed=0, draws=50)
    assert any("Too few rows determine C(id)[T.7] at" in str(warning.message) for warning in caught)


def widths(data, formula="y ~ 0 + C(id) + x", **options):
    return np.diff(bqreg.quantreg(formula, data).fit(seed=0, draws=99, **options).conf_int())[:PEOPLE, 0]


def test_an_outlier_leaves_the_other_categories_alone():
    data = panel()[0]
    spoilt = data.assign(y=data.y.mask(data.index == 0, 1e9))
    np.testing.assert_allclose(widths(spoilt)[1:], widths(data)[1:], rtol=0.3)


def test_a_category_of_one_row_is_as_uncertain_as_one_error():
    assert np.median(widths(panel()[0].query("id >= 30 or year == 0"))[:30]) == pytest.approx(3.92, rel=0.35)


def test_clusters_within_a_category_widen_its_interval():
    data = pd.concat([panel()[0].assign(cluster=lambda rows: rows.index)] * 9, ignore_index=True)
    data["y"] += np.random.default_rng(1).normal(0, 0.05, len(data))
    assert np.median(widths(data, groups="cluster") / widths(data)) > 2


def test_frequency_weights_are_repeated_rows():
    data, formula = panel()[0], "y ~ 0 + C(id)"
    weighted = bqreg.quantreg(formula, data.assign(w=5), weights="w").fit(seed=0).conf_int()
    np.testing.assert_allclose(
        weighted, bqreg.quantreg(formula, pd.concat([data] * 5)).fit(seed=0).conf_int(), atol=0.02
    )
