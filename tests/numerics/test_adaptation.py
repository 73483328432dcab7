import numpy as np
from numpy.testing import assert_allclose

from bqreg.numerics.adaptation import Gaussian, backtrack, shrunk_covariance


def test_a_gaussian_refitted_with_full_trust_has_the_moments_of_the_weighted_points():
    rng = np.random.default_rng(0)
    old = Gaussian(rng.normal(size=3), rng.normal(size=(3, 3)))
    points, counts = rng.normal(size=(50, 3)), rng.integers(1, 4, 50)
    u, repeated = old.whiten(points), points.repeat(counts, axis=0)
    new = old.refitted(np.average(u, axis=0, weights=counts), shrunk_covariance(u, 1.0, weights=counts))
    assert_allclose(new.mean, repeated.mean(axis=0))
    assert_allclose(new.factor @ new.factor.T, np.cov(repeated.T, ddof=0))
    assert_allclose(shrunk_covariance(u, 0.0, np.arange(3.0)), np.diag(np.arange(3.0)))


def test_backtracking_takes_the_longest_acceptable_length_or_none():
    assert [backtrack(limit.__ge__) for limit in (2.0, 0.3, 0.0)] == [1, 0.25, 0]
