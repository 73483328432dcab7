"""Which columns of X the estimator reads, and in which forms it takes them."""

import decimal
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency

from bqreg.errors import BqregError, DataError, FormulaError, LimitError
from bqreg.sklearn import QuantileRegressor

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")

ROWS = 120
_rng = np.random.default_rng(0)
X = pd.DataFrame({"x": _rng.normal(size=ROWS), "g": _rng.choice(list("abc"), ROWS)})
y = X.x.to_numpy() + _rng.normal(size=ROWS)
WEIGHTS = _rng.uniform(0.5, 2, ROWS)
UNUSED = pd.DataFrame(
    {
        "gaps": np.where(np.arange(ROWS) % 3, 1.0, np.nan),
        "infinite": np.inf,
        "text": ["note", None] * (ROWS // 2),
        "lists": [[1, 2]] * ROWS,
        "dates": pd.date_range("2020", periods=ROWS, tz="UTC"),
        "periods": pd.period_range("2020", periods=ROWS, freq="M"),
        "complex": 1j,
        "decimal": decimal.Decimal("1.5"),
        "y": 0.0,
        "log": np.nan,
        7: np.arange(ROWS),
    }
)


def regressor(formula="~ .", **options):
    return QuantileRegressor(formula, conformal=True, random_state=0, draws=50, chains=1, n_jobs=1, **options)


def answers(model, new):
    return np.column_stack([model.predict(new), model.predict_interval(new, 0.2)])


@pytest.mark.parametrize("formula", ["~ x + g", "~ log(x + 9) + (1 | g)", "~ s(x, by=g)", "~ 1"])
def test_unused_columns_change_nothing_and_may_be_absent_or_moved(formula):
    wide = pd.concat([UNUSED, X, UNUSED[["gaps"]]], axis=1)
    expected, model = answers(regressor(formula).fit(X, y), X), regressor(formula).fit(wide, y)
    for new in (wide, X, wide.iloc[:, ::-1], X.assign(later=None)):
        assert_array_equal(answers(model, new), expected)
    assert model.n_features_in_ == wide.shape[1]


def test_unused_columns_do_not_matter_to_calibrate():
    wide = X.join(UNUSED)
    plain = regressor("~ x").fit(X[:60], y[:60]).calibrate(X[60:], y[60:])
    model = regressor("~ x").fit(wide[:60], y[:60]).calibrate(X[60:].assign(other=np.nan), y[60:])
    assert_array_equal(answers(model, wide), answers(plain, X))
    with pytest.raises(DataError, match="all training rows"):
        model.calibrate(X[:60], y[:60])


def test_a_column_that_the_formula_removes_is_unused():
    model = regressor("~ . - lists").fit(X.join(UNUSED[["lists"]]), y)
    assert_array_equal(answers(model, X), answers(regressor("~ x + g").fit(X, y), X))


def test_a_column_that_only_a_setting_reads_is_kept():
    model = regressor("~ bs(x, knots=[z.median()])").fit(X.assign(z=0.25), y)
    expected = regressor("~ bs(x, knots=[0.25])").fit(X.assign(z=0.25), y)
    assert_allclose(model.result_._frame.design.X.sum(axis=0), expected.result_._frame.design.X.sum(axis=0))


def test_unused_columns_of_other_tables_and_of_arrays_are_never_converted():
    x = X.x.to_numpy()
    expected = regressor("~ x0").fit(x[:, None], y).predict(x[:, None])
    for table in (
        pl.DataFrame({"id": pl.Series(range(ROWS), dtype=pl.Int128), "x0": x}),
        pa.table({"nested": [{"a": 1}] * ROWS, "x0": x}),
        np.column_stack([x, UNUSED.gaps]),
        np.column_stack([x.astype(object), UNUSED.text]),
        sparse.csr_array(np.column_stack([x, UNUSED.gaps])),
        pd.DataFrame({0: x, 1: UNUSED.text}),
    ):
        assert_array_equal(regressor("~ x0").fit(table, y).predict(table), expected)


def test_the_columns_that_are_used_are_still_checked():
    model = regressor("~ x + g").fit(X, y)
    for bad, message in [
        (X.assign(x=UNUSED.gaps), "NaN in 'x', first in row 0"),
        (X.assign(g=UNUSED.text), "NaN in 'g', first in row 1"),
        (X.assign(x=np.inf), "infinity in 'x'"),
        (X.assign(x=UNUSED.lists), "'x' holds lists"),
        (pd.concat([X, X.x], axis=1), "2 columns named 'x'"),
    ]:
        for call in (model.predict, lambda rows: clone(model).fit(rows, y)):
            with pytest.raises(DataError, match=message):
                call(bad)
    with pytest.raises(DataError, match="no column 'g'"):
        model.predict(X[["x"]])
    with pytest.raises(FormulaError, match="Did you mean 'gaps'"):
        regressor("~ gapz").fit(UNUSED, y)


def test_a_formula_may_fill_in_missing_values_itself():
    gappy = X.assign(z=UNUSED.gaps)
    assert np.isfinite(answers(regressor("~ x + z.fillna(0)").fit(gappy, y), gappy)).all()


def test_the_default_formula_keeps_scikit_learns_rule_on_names():
    check_dataframe_column_names_consistency("QuantileRegressor", regressor())


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array, sparse.lil_matrix])
def test_a_sparse_matrix_gives_the_answers_of_the_dense_one(form):
    dense = np.column_stack([X.x, pd.get_dummies(X.g)]).astype(float)
    model = regressor().fit(form(dense), y)
    assert_array_equal(answers(model, form(dense)), answers(regressor().fit(dense, y), dense))


def test_one_hot_codings_may_be_sparse():
    expected = (
        make_pipeline(OneHotEncoder(sparse_output=False), regressor()).fit(X[["g"]], y).predict(X[["g"]])
    )
    assert_array_equal(
        make_pipeline(OneHotEncoder(), regressor()).fit(X[["g"]], y).predict(X[["g"]]), expected
    )
    dummies = pd.get_dummies(X.g, sparse=True, dtype=float)
    assert_array_equal(regressor().fit(dummies, y).predict(dummies), expected)


def test_a_sparse_matrix_is_refused_only_if_the_columns_used_cannot_be_held():
    rows = 300_000
    huge = sparse.eye_array(rows, format="csr")
    with pytest.raises(LimitError, match="sparse.*300,000 rows and 300,000 columns"):
        regressor().fit(huge, np.arange(rows))
    wide = sparse.hstack([X[["x"]].to_numpy(), sparse.csr_array((ROWS, rows))])
    assert regressor("~ x0").fit(wide, y).predict(wide).shape == (ROWS,)


def test_sample_weight_may_name_a_column_which_is_then_no_feature():
    weighted = X.assign(w=WEIGHTS)
    model, expected = regressor().fit(weighted, y, "w"), regressor().fit(X, y, WEIGHTS)
    assert_array_equal(answers(model, X), answers(expected, X))
    assert_array_equal(regressor("~ . - g").fit(weighted, y, "w").result_.params.index, ["Intercept", "x"])
    assert model.score(weighted, y, "w") == expected.score(X, y, WEIGHTS)
    assert_array_equal(
        model.calibrate(weighted, y + 1, "w").predict_interval(weighted, sample_weight="w"),
        expected.calibrate(X, y + 1, WEIGHTS).predict_interval(X, sample_weight=WEIGHTS),
    )


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ("w", "sample_weight='w' is not a column of X"),
        ("g", "sample_weight"),
        (2.0, "one value for each of the 120 rows"),
        (WEIGHTS[:5], "one value for each of the 120 rows"),
        (UNUSED.gaps, "is nan at position 0"),
        (UNUSED.dates, "is a date"),
        (-WEIGHTS, "not negative"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(DataError, match=message):
        regressor("~ x").fit(X, y, weights)


def test_weights_and_groups_are_matched_by_position():
    backwards = np.arange(ROWS)[::-1]
    groups = np.arange(ROWS) // 2
    model = regressor().fit(X, y, pd.Series(WEIGHTS, backwards), groups=pd.Series(groups, backwards))
    assert_array_equal(answers(model, X), answers(regressor().fit(X, y, WEIGHTS, groups=groups), X))


def test_quantile_is_another_name_for_tau():
    assert clone(regressor().set_params(quantile=0.9)).tau == 0.9
    assert make_pipeline(regressor()).set_params(quantileregressor__quantile=0.2)[-1].tau == 0.2
    with pytest.raises(BqregError, match="only one"):
        regressor().set_params(quantile=0.9, tau=0.1)


def test_a_pickle_from_before_columns_were_selected_still_predicts():
    model = regressor().fit(X, y)
    old = pickle.loads(pickle.dumps(model))
    del old._features
    assert_array_equal(answers(pickle.loads(pickle.dumps(old)), X), answers(model, X))
