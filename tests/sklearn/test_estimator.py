"""The scikit-learn estimator."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.metrics import make_scorer, mean_pinball_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_estimator

import bqreg
from bqreg.errors import BqregError
from bqreg.sklearn import QuantileRegressor

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")


def data(rows=400, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"y": rng.uniform(-2, 2, rows), "g": rng.choice(list("abc"), rows)})
    return X, X.y**2 + (X.g == "b") + rng.normal(size=rows) / 2


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_it_passes_scikit_learns_checks():
    assert {check["status"] for check in check_estimator(bqreg.sklearn.QuantileRegressor())} <= {
        "passed",
        "skipped",
    }


def test_a_table_and_a_one_hot_pipeline_both_give_the_plain_fit():
    X, y = data()
    expected = bqreg.quantreg("outcome ~ y + g", X.assign(outcome=y), 0.8).fit(seed=0).predict()
    coding = make_column_transformer((OneHotEncoder(), ["g"]), remainder="passthrough")
    for model in (
        QuantileRegressor(tau=0.8, random_state=0),
        make_pipeline(coding, QuantileRegressor(tau=0.8, random_state=0)),
    ):
        assert_allclose(model.fit(X, y).predict(X), expected, atol=0.03)


def test_a_search_finds_the_formula_with_the_curve():
    scorer = make_scorer(mean_pinball_loss, greater_is_better=False)
    search = GridSearchCV(
        QuantileRegressor(method="vb"), {"formula": ["~ .", "~ s(y) + g"]}, scoring=scorer, cv=2
    )
    assert search.fit(*data()).best_params_ == {"formula": "~ s(y) + g"}


def test_conformal_intervals_hold_their_share_where_the_model_overfits():
    shares = np.zeros(2)
    for seed in range(10):
        table = np.random.default_rng(seed).normal(size=(1200, 31))
        for conformal in (0, 1):
            model = QuantileRegressor(conformal=bool(conformal), method="vb", draws=50, random_state=seed)
            lower, upper = model.fit(table[:200, 1:], table[:200, 0]).predict_interval(table[200:, 1:], 0.4).T
            shares[conformal] += np.mean((lower <= table[200:, 0]) & (table[200:, 0] <= upper)) / 10
    assert shares[0] < 0.57 < shares[1] < 0.66


def test_a_category_of_one_row_is_kept_out_of_the_calibration():
    X, y = data(60)
    X.loc[np.arange(0, 60, 6), "g"] = list("defghijklm")
    assert np.isfinite(
        QuantileRegressor(conformal=True, method="vb", random_state=0).fit(X, y).predict_interval(X, 0.2)
    ).all()


@pytest.mark.parametrize(
    ("options", "rows", "message"),
    [({"formula": "y ~ g"}, 400, "a right side"), ({"conformal": True}, 20, "needs 9 held-out rows")],
)
def test_bad_settings_are_refused(options, rows, message):
    with pytest.raises(BqregError, match=message):
        QuantileRegressor(method="vb", **options).fit(*data(rows)).predict_interval(data()[0])


@pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
def test_levels_keep_their_order_and_odd_columns_are_handled():
    x = np.random.default_rng(0).random(300)
    X, y = pd.DataFrame({"x": x, "same": "a"}), x + np.random.default_rng(1).normal(size=300)
    model = QuantileRegressor(tau=[0.9, 0.1, 0.5], random_state=0).fit(X, y)
    assert np.argsort(model.predict(X[:1])[0]).tolist() == [1, 2, 0]
    assert 0 < model.score(X, y) < 0.2
    cut = QuantileRegressor("~ cut(x, c(0, 0.3, 0.7))", conformal=True, random_state=0).fit(X, y)
    assert np.isfinite(cut.predict_interval(X[x < 0.7])).all()
    with pytest.raises(BqregError, match="depends on other rows"):
        QuantileRegressor("~ x.shift(1).fillna(0)").fit(X, y)


def test_the_default_formula_leaves_out_the_columns_of_the_design():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=200), "town": np.arange(200) % 40})
    model = QuantileRegressor(random_state=0, draws=200).fit(X, X.x + rng.normal(size=200), groups="town")
    assert model.result_.params.index.tolist() == ["Intercept", "x"]
    assert model.predict(X).shape == (200,)
