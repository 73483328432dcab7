import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bqreg.numerics.order_statistics import row_bounds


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
