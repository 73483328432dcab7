"""The scikit-learn estimator's conformal intervals."""

import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.compose import make_column_transformer
from sklearn.cross_decomposition import PLSSVD
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from bqreg.errors import BqregError, DataError, FewRowsWarning, SpecificationWarning
from bqreg.sklearn import QuantileRegressor, splits
from bqreg.sklearn.scores import Scores
from tests.monte_carlo import LIMIT

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")


def regressor(formula="~ .", **options):
    defaults = {"conformal": True, "random_state": 0, "draws": 50, "chains": 1, "n_jobs": 1}
    return QuantileRegressor(formula, **defaults | options)


def table(rows=200, columns=1, seed=0):
    values = np.random.default_rng(seed).normal(size=(rows, columns + 1))
    return values[:, 1:], values[:, 0]


def panel(groups, effects, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"g": groups, "x": rng.normal(size=len(groups))})
    return X, (X.x + effects[groups] + rng.normal(size=len(groups))).to_numpy()


def inside(bounds, y):
    return (bounds[:, 0] <= y) & (y <= bounds[:, 1])


def doubts(model, X, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.predict_interval(X, **options)
    return [warning for warning in caught if "conformal" in str(warning.message)]


def scores_of(model):
    (calibration,) = model._intervals._calibrations.values()
    return calibration.scores


@settings(derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.integers(2, 25), st.floats(0.05, 0.95), st.booleans())
def test_each_unit_in_turn_is_covered_by_the_others(seed, count, coverage, is_grouped):
    """Given the units, each is the new one with a chance in proportion to its weight."""
    rng = np.random.default_rng(seed)
    units = np.arange(count).repeat(rng.integers(1, 6, count) if is_grouped else 1)
    weights = rng.lognormal(size=count)
    values, shares = np.log(weights)[units] + rng.normal(size=len(units)).round(), np.empty(count)
    for new in range(count):
        old = units != new
        margin = Scores(values[old], weights[units][old], units[old], 1).margins(coverage, weights[[new]])
        shares[new] = np.mean(values[~old] <= margin)
    assert np.average(shares, weights=weights) >= coverage - 1e-9
    if not is_grouped and len(np.unique(values)) == count:
        assert np.average(shares, weights=weights) <= coverage + weights.max() / weights.sum() + 1e-9


def test_the_share_holds_among_rows_when_large_groups_have_large_scores():
    sizes = np.array([1] * 95 + [50] * 5)
    units = np.arange(100).repeat(sizes)
    scores = Scores(np.arange(len(units)) * 1.0, np.ones(len(units)), units, 1)
    assert np.mean(scores.values <= scores.margins(0.8, np.ones(1))) >= 0.8


@pytest.mark.parametrize("conformal", [False, True])
def test_calibrate_moves_the_whole_fits_bounds_by_the_right_score(conformal):
    (X, y), (held_X, held_y) = table(), table(99, seed=1)
    plain, model = regressor(conformal=False).fit(X, y), regressor(conformal=conformal).fit(X, y)
    model.predict_interval(X, 0.2)
    assert model.calibrate(held_X, 2 * held_y) is model
    for alpha in (0.1, 0.2):
        lower, upper = plain.predict_interval(held_X, alpha).T
        margin = np.sort(np.maximum(lower - 2 * held_y, 2 * held_y - upper))[math.ceil(100 - 100 * alpha) - 1]
        assert_allclose(
            model.predict_interval(X, alpha), plain.predict_interval(X, alpha) + [-margin, margin]
        )


def test_a_pickle_keeps_the_calibration_and_a_fit_or_a_clone_forgets_it():
    X, y = table()
    model = regressor().fit(X, y)
    before = model.predict_interval(X)
    copy = pickle.loads(pickle.dumps(model.calibrate(*table(seed=1))))
    assert_array_equal(copy.predict_interval(X), model.predict_interval(X))
    assert not np.allclose(model.predict_interval(X), before)
    with pytest.raises(NotFittedError):
        clone(model).calibrate(X, y)
    assert_array_equal(model.fit(X, y).predict_interval(X), before)


def test_the_state_that_earlier_releases_pickled_still_gives_intervals():
    X, y = table()
    model = regressor().fit(X, y)
    state = {k: v for k, v in model.__getstate__().items() if k not in ("weight_type", "_is_counted")}
    state |= {"_rows": pd.DataFrame({"x0": X[:, 0]}), "_y": y, "_weights": np.ones(200), "_intervals": {}}
    old = pickle.loads(b"cbqreg.sklearn\nQuantileRegressor\n.")()
    vars(old).clear()
    old.__setstate__(state)
    assert_array_equal(old.predict_interval(X), model.predict_interval(X))
    assert clone(old).weight_type is None


def test_an_unknown_weight_is_the_largest_and_a_given_one_is_used():
    (X, y), weights = table(400), np.random.default_rng(1).uniform(1, 9, 400)
    model = regressor().fit(X, y, weights)
    given = model.predict_interval(X[[0, 0]], sample_weight=[weights.max(), 0])
    assert_array_equal(model.predict_interval(X[[0, 0]])[0], given[0])
    with pytest.warns(FewRowsWarning, match="infinite in 1 of"):
        bounds = model.predict_interval(X[[0, 0, 0]], sample_weight=[0, 40, 1000])
    assert (np.diff(bounds[:, 1]) > 0).all() and bounds[2].tolist() == [-np.inf, np.inf]


def test_uneven_weights_give_the_widest_interval_and_say_what_it_guarantees():
    (held_X, held_y), model = table(41, seed=1), regressor().fit(*table())
    model.calibrate(held_X, 3 * held_y, [10] + [1] * 40)
    with pytest.warns(FewRowsWarning, match="uneven.*only 83.3%"):
        assert inside(model.predict_interval(held_X) + [-1e-9, 1e-9], 3 * held_y).all()


def test_repeated_rows_give_the_interval_of_their_counts():
    (X, y), counts = table(), np.random.default_rng(1).integers(0, 4, 200)
    repeated = regressor().fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert_allclose(repeated.predict_interval(X), regressor().fit(X, y, counts).predict_interval(X))


def test_copies_are_no_further_evidence():
    X, y = table(20)
    with pytest.raises(DataError, match="needs 9 held-out rows, and there are 5"):
        regressor().fit(X.repeat(50, axis=0), y.repeat(50)).predict_interval(X)


def test_discrete_rows_that_tie_by_chance_stay_apart():
    X, y = np.random.default_rng(0).integers(3, size=(2, 400, 1))
    model = regressor().fit(X, y[:, 0])
    assert not doubts(model, X) and scores_of(model).unit_count == 100
    model.calibrate(X[:50], np.roll(y[:50, 0], 1))


def test_whole_weights_can_be_sampling_weights():
    (X, y), weights = table(), np.random.default_rng(1).integers(1, 4, 200) * 1000
    models = [
        regressor().fit(X, y, weights),
        regressor(weight_type="sampling").fit(X, y, weights),
        regressor().fit(X, y, weights, strata=weights),
    ]
    counted, *sampled = (model.result_.bse.to_numpy().max() for model in models)
    assert counted < 0.02 < min(sampled)


def test_known_and_unseen_groups_each_hold_their_share():
    """With m held-out units, the share that an interval holds has a variance of at most 0.16 / m."""
    effects = 3 * np.random.default_rng(1).normal(size=4000)
    model = regressor("~ x + (1 | g)").fit(*panel(np.arange(1000).repeat(4), effects))
    X, y = panel(np.arange(4000), effects, seed=2)
    bounds = model.predict_interval(X, 0.2)
    for rows, held in ((slice(1000), 1000), (slice(1000, None), 250)):
        is_inside = inside(bounds, y)[rows]
        assert abs(is_inside.mean() - 0.8) < LIMIT * np.sqrt(0.16 / held + 0.16 / len(is_inside))
    assert_allclose(model.predict_interval(X[998:1002], 0.2), bounds[998:1002])
    plain = model.set_params(conformal=False).predict_interval(X[1000:], 0.2)
    assert inside(plain, y[1000:]).mean() > 0.6  # the population's quantiles would hold 0.3


@pytest.mark.parametrize(
    ("formula", "groups", "new", "noun", "count"),
    [
        ("~ x", "b", {}, "clusters", 40),
        ("~ x + (1 | b)", "b", {}, "rows", 160),
        ("~ x + (1 | b)", "a", {"b": -1}, "clusters", 10),
        ("~ x + (1 | a)", "b", {}, "clusters", 40),
        ("~ x + (1 | a)", "b", {"a": -1}, "groups of a", 10),
        ("~ x + (1 | a/b)", None, {"b": -1}, "groups of a:b", 40),
        ("~ x + (1 | a/b)", None, {"a": -1}, "groups of a", 10),
        ("~ x + (1 | a) + (1 | c)", None, {"a": -1, "c": -1}, "groups of c", 2),
    ],
)
def test_what_is_new_in_a_new_row_is_held_out_whole(formula, groups, new, noun, count):
    x, y = table(640)
    row = np.arange(640)
    X = pd.DataFrame({"x": x[:, 0], "a": row // 16, "b": row // 4, "c": row % 8})
    model = regressor(formula).fit(X, y, groups=groups)
    assert np.isfinite(model.predict_interval(X[:1].assign(**new))).all()
    (calibration,) = model._intervals._calibrations.values()
    assert (calibration.noun, calibration.scores.unit_count) == (noun, count)
    assert len(calibration.result.predict()) == (360 if "c" in new else 480)
    assert (model.result_.cov_type == "cluster") == (groups is not None)


def test_few_groups_are_doubted_only_for_unseen_ones():
    effects = np.random.default_rng(1).normal(size=13)
    X, y = panel(np.arange(12).repeat(20), effects)
    model = regressor("~ x + (1 | g)").fit(X, y)
    assert not doubts(model, X)
    for _ in range(2):
        with pytest.warns(FewRowsWarning, match="9 held-out groups of g, and there are 3.*only 75%"):
            model.predict_interval(X.assign(g=12))


def test_calibrate_serves_only_rows_like_its_own():
    effects = 3 * np.random.default_rng(1).normal(size=200)
    model = regressor("~ x + (1 | g)").fit(*panel(np.arange(60).repeat(4), effects))
    X, y = panel(np.arange(100, 130).repeat(3), effects, seed=2)
    expected = model.predict_interval(X)
    with pytest.warns(FewRowsWarning, match="unseen groups of g, but calibrate was given only 0"):
        assert_allclose(model.calibrate(*panel(np.arange(60), effects, 3)).predict_interval(X), expected)
    assert not doubts(model.calibrate(X, y), X) and scores_of(model).unit_count == 30


def test_every_stratum_gives_its_share_of_whole_units():
    units = np.arange(60).repeat(3)
    strata = np.searchsorted([8, 20], units, "right")
    for seed in range(5):
        held = splits.held_at_random(units, strata, 0.25, np.random.default_rng(seed))
        assert np.bincount(strata, held).tolist() == [6, 9, 30]
        assert set(np.bincount(units, held)) == {0, 3}


def test_with_time_the_latest_rows_calibrate():
    (X, y), day = table(), np.random.default_rng(1).permutation(200)
    y = y * np.where(day >= 150, 10, 1)
    model = regressor().fit(X, y, time=pd.Timestamp("2020") + pd.to_timedelta(day, "D"))
    with pytest.warns(SpecificationWarning, match="only approximately"):
        bounds = model.predict_interval(X) + [-1e-9, 1e-9]
    assert inside(bounds, y)[day >= 150].sum() == 46
    assert model.result_.cov_type == "hac"


def test_metadata_routing_brings_the_design_to_the_fit():
    (X, y), groups = table(), np.arange(200) // 4
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), regressor().set_fit_request(strata=True))
        search = GridSearchCV(pipeline, {}, cv=GroupKFold(2)).fit(X, y, groups=groups, strata=groups % 2)
    model = search.best_estimator_[-1]
    assert not doubts(model, X) and scores_of(model).unit_count in (12, 13)


class Custom(StandardScaler):
    pass


class Unlisted(TransformerMixin, BaseEstimator):
    """It does not keep its argument, so `get_params` fails."""

    def __init__(self, unkept=None):
        pass

    def fit(self, X, y=None):
        self.n_features_in_ = X.shape[1]
        return self

    def transform(self, X):
        return X


@pytest.mark.parametrize(
    ("step", "name"),
    [
        ("passthrough", None),
        (make_column_transformer((StandardScaler(), [0, 1])), None),
        (SelectKBest(f_regression, k=1), "SelectKBest"),
        (make_column_transformer((make_pipeline(SelectKBest(f_regression, k=1)), [0, 1])), "SelectKBest"),
        (make_column_transformer((Custom(), [0])), "Custom"),
        (make_pipeline(Unlisted()), "Pipeline"),
    ],
)
def test_a_supervised_step_is_doubted_until_calibrate(step, name):
    (X, y), (held_X, held_y) = table(columns=3), table(columns=3, seed=1)
    pipeline = pickle.loads(pickle.dumps(make_pipeline(step, regressor()).fit(X, y)))
    model, rows = pipeline[-1], pipeline[:-1].transform(held_X)
    assert [f"({name})" in str(warning.message) for warning in doubts(model, rows)] == (
        [True] if name else []
    )
    assert not doubts(model.calibrate(rows, held_y), rows)
    assert not doubts(model.fit(rows, held_y), rows)


def test_a_step_that_requires_y_only_by_its_signature_is_doubted():
    class Scored(PLSSVD):
        __module__ = PLSSVD.__module__

        def fit_transform(self, X, y):
            return self.fit(X, y).transform(X)

    X, y = table(columns=3)
    assert doubts(make_pipeline(Scored(1), regressor()).fit(X, y)[-1], X[:, :1])


def test_bad_input_is_refused():
    (X, y), new, labels = table(), table(seed=1), np.arange(200) // 4
    frame = pd.DataFrame({"x": X[:, 0], "c": [f"c{label}" for label in labels]})
    for call, message in [
        (lambda: regressor(weight_type="survey").fit(X, y), "weight_type must be"),
        (lambda: regressor().fit(X, y, groups=labels[1:]), "each of the 200 rows"),
        (lambda: regressor().fit(X, y, groups="x1"), "not a column"),
        (lambda: regressor().fit(X, y, strata=[None, *labels[1:]]), "strata is missing at position 0"),
        (lambda: regressor().fit(X, y).calibrate(X[:50], y[:50]), "all training rows"),
        (lambda: regressor().fit(X, y).calibrate(new[0][:5], y[:5]).predict_interval(X), "Give calibrate"),
        (lambda: regressor().fit(X, y, groups=labels).calibrate(*new), "needs groups"),
        (lambda: regressor().fit(X, y, labels + 0.5).calibrate(*new), "needs sample_weight"),
        (lambda: regressor().fit(X, y).predict_interval(X, sample_weight=labels), "Leave it out"),
        (lambda: regressor().fit(frame, y).calibrate(frame.assign(c="new"), y), "has not seen"),
        (lambda: regressor().fit(frame, y).predict_interval(frame.assign(c="new")), "has not seen"),
        (
            lambda: regressor(formula="~ x + c").fit(frame, y, groups="c").predict_interval(frame),
            "others lack",
        ),
    ]:
        with pytest.raises(BqregError, match=message):
            call()
