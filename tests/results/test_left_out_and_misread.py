"""Averages say which rows they leave out, and values on the wrong scale are questioned."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bqreg.errors import DataWarning, ExtrapolationWarning, LimitError

pytestmark = pytest.mark.filterwarnings("error::bqreg.BqregWarning")

TAU = np.arange(1, 10) / 10
LOG_PRICES = np.column_stack([12 + 0.2 * stats.logistic.ppf(TAU), np.full(9, 0.1)])


@pytest.mark.parametrize("method", ["score", "exceedances"])
def test_scores_count_the_known_outcomes_that_they_leave_out(make_result, rows, method):
    scored = getattr(make_result("y ~ x + z", rows), method)
    gappy = rows.assign(x=rows.x.where(rows.index >= 10), y=rows.y.where(rows.index >= 3))
    with pytest.warns(DataWarning, match="7 of the 117 rows with a known outcome .* for 'x' in 7"):
        assert_allclose(scored(gappy), scored(rows[10:]))
    scored(gappy.assign(x=rows.x))
    scored(gappy, weights=(rows.index >= 10) * 1)


def test_the_rows_fitted_are_not_counted_again(make_result, rows):
    result = make_result("y ~ x", rows.assign(x=rows.x.where(rows.index >= 10)))
    assert result.score() == pytest.approx(result.score(rows[10:]))


def test_effects_count_the_rows_that_they_leave_out(make_result, rows):
    with pytest.warns(DataWarning, match="10 of the 120 rows are left out"):
        make_result("y ~ x + z", rows).marginal_effects(
            "x", data=rows.assign(z=rows.z.where(rows.index >= 10))
        )


@pytest.fixture
def houses(rows):
    return rows.assign(price=np.exp(12 + rows.y / 5), asking=np.exp(12.1 + rows.y / 5))


@pytest.mark.parametrize("method", ["cdf", "pdf"])
def test_values_on_the_other_scale_are_questioned(make_result, houses, method):
    evaluate = getattr(make_result("log(price) ~ x", houses, TAU, LOG_PRICES), method)
    for prices in ("asking", houses.asking, 150_000, np.linspace(0, 500_000, 20), 1e9):
        with pytest.warns(DataWarning, match="If they are values of price, pass original_scale=True"):
            evaluate(prices, houses)
        evaluate(prices, houses, original_scale=True)
    for logs in (12.0, [11, 12, 13], 16.5):
        with pytest.warns(DataWarning, match=r"values of log\(price\), leave out original_scale"):
            evaluate(logs, houses, original_scale=True)
        evaluate(logs, houses)


def test_small_values_are_questioned_too_but_not_a_tail_on_the_right_scale(make_result, rows):
    logs = np.column_stack([1.6 + 0.26 * stats.logistic.ppf(TAU), np.zeros(9)])
    wages = rows.assign(wage=np.exp(1.6 + rows.y / 5), lwage=1.6 + rows.y / 5).eval("offer = wage + 1")
    result = make_result("log(wage) ~ x", wages, TAU, logs)
    for y, is_original in ((5, False), ("offer", False), ("lwage", True)):
        with pytest.warns(DataWarning, match="far in the tails"):
            result.cdf(y, wages, original_scale=is_original)
        result.cdf(y, wages, original_scale=not is_original)
    assert 0.99 < result.cdf(np.log(20)).min() == pytest.approx(result.cdf(20, original_scale=True).min())


def test_effects_with_infinite_draws_have_no_sign_and_warn_once(make_result, rows):
    result = make_result("I(1 / y) ~ x", rows.assign(y=np.exp(rows.y)), TAU, [0.3, 0.1], sd=0.1)
    with pytest.warns(ExtrapolationWarning, match="infinite") as caught:
        effects = result.marginal_effects(original_scale=True)
    assert len(caught) == 1 and effects[["se", "prob_positive"]].isna().all(axis=None)


def test_a_left_side_without_an_inverse_is_questioned_and_a_plain_one_is_not(make_result, houses):
    with pytest.warns(DataWarning, match="transform them first"):
        make_result("log(price / w) ~ x", houses, TAU, LOG_PRICES).cdf(150_000)
    assert (make_result("y ~ x", houses, TAU, LOG_PRICES).cdf(150_000) == 1).all()


def test_too_many_marginal_effects_are_refused_before_any_is_made(make_result, rows):
    result, every = make_result("y ~ x", rows, TAU), np.arange(len(rows))
    with pytest.raises(LimitError, match="marginal effects"):
        result.marginal_effects("x", data=rows.assign(**dict.fromkeys("abcde", every)), by=list("abcde"))


def test_marginal_effects_leave_the_warning_filters_alone(make_result, rows):
    result, before = make_result("y ~ s(x)", rows, draws=10), list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: result.marginal_effects(), range(12)))
    assert warnings.filters == before
