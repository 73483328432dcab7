"""Evenly spread numbers, against the counts that define them."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from bqreg.numerics.sequences import _irreducible, sobol, uniform_pairs


def test_there_are_as_many_irreducible_polynomials_as_gauss_counted():
    degrees = np.bincount([polynomial.bit_length() - 1 for polynomial in _irreducible(9)])
    assert degrees.tolist() == [0, 1, 1, 2, 3, 6, 9, 18, 30, 56]


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(0, 10**6), st.integers(0, 5), st.integers(0, 5), st.integers(0, 5))
def test_sobol_points_fill_every_dyadic_box_equally(seed, first, second, across):
    """A pair of coordinates loses one bit of evenness for each degree of its polynomials beyond the first."""
    points, lost = sobol(4096, 150, np.random.default_rng(seed)), np.array([0, 0, 1, 2, 2, 3])
    assert (np.sort((4096 * points).astype(int), axis=0) == np.arange(4096)[:, None]).all()
    if first != second:
        bins = 2**across, 2 ** (12 - across - lost[first] - lost[second])
        counts = np.histogram2d(points[:, first], points[:, second], bins, [(0, 1), (0, 1)])[0]
        assert np.ptp(counts) == 0


def test_uniform_pairs_go_with_the_rows_whatever_their_order():
    keys = np.random.default_rng(0).normal(size=1000)
    pairs = uniform_pairs(keys)
    np.testing.assert_array_equal(uniform_pairs(keys[::-1]), pairs[:, ::-1])
    assert np.ptp(np.histogram2d(*pairs, 5, [(0, 1), (0, 1)])[0]) <= 10
