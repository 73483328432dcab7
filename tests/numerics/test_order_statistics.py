import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bqreg.laplace.calibration.density import weighted_quantiles
from bqreg.numerics.order_statistics import at_ranks, median, row_bounds


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.integers(10, 4000), st.floats(1e-9, 1 - 1e-9), st.integers(0, 1000))
def test_equals_numpy_whatever_the_shape_of_the_draws(size, alpha, seed):
    generator = np.random.default_rng(seed)
    normal = generator.normal(size=size)
    shapes = [normal, 1e12 + normal, 1e-200 * normal, 1e200 * normal, np.exp(3 * normal), np.sort(normal)]
    draws = np.array([*shapes, normal.round(), normal > 2, 0 * normal + 7, generator.standard_cauchy(size)])
    expected = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=1)
    unit = np.abs(draws).max(axis=1) + 1e-300
    assert_allclose(row_bounds(draws, alpha) / unit, expected / unit, rtol=0, atol=1e-11)


def test_a_row_that_is_not_finite_gets_nan():
    draws = np.random.default_rng(0).normal(size=(3, 100))
    draws[0, 5], draws[1, 0] = np.nan, np.inf
    assert np.isnan(row_bounds(draws, 0.1)).tolist() == [[True, True, False]] * 2


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.integers(1, 3000), st.lists(st.floats(0, 1), min_size=1, max_size=5), st.integers(0, 1000))
def test_selection_equals_sorting_for_ranks_in_any_order(size, levels, seed):
    normal = np.random.default_rng(seed).normal(size=(2, size))
    ranks = [int(level * (2 * size - 1)) for level in levels]
    for values in (normal, np.sort(normal), normal.round(), 0 * normal, np.where(normal > 1, np.inf, normal)):
        before = values.copy()
        assert_array_equal(at_ranks(values.T, ranks), np.sort(values, axis=None)[ranks])
        assert median(values[0]) == np.median(values[0])
        expected = np.quantile(values, levels, method="inverted_cdf")
        assert_array_equal(weighted_quantiles(values, np.ones(size), levels), expected)
        assert_array_equal(values, before)


def test_a_rank_beyond_the_values_is_refused():
    with pytest.raises(IndexError, match="only 0 values"):
        median(np.empty(0))
