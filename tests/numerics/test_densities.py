"""Student-t prior rows, against SciPy and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bqreg.numerics.chains import Run
from bqreg.numerics.densities import StudentRows, draw_precision, log_prior, normal_tail, student_log_density
from tests.monte_carlo import LEVEL

RNG = np.random.default_rng(0)
PRIOR = StudentRows(RNG.normal(size=(4, 3)), RNG.normal(size=4), np.array([1.0, np.inf, 4.0, np.inf]))
THETA, FACTOR = RNG.normal(size=3), RNG.normal(size=(3, 3))


def reference(theta):
    return np.sum(stats.t.logpdf(PRIOR.rows @ theta - PRIOR.centre, PRIOR.df) - stats.t.logpdf(0, PRIOR.df))


def test_both_forms_of_the_density_and_its_gradient_match_scipy():
    gradient, square = np.zeros(3), (PRIOR.rows @ THETA - PRIOR.centre) ** 2
    assert log_prior(PRIOR, THETA, gradient) == pytest.approx(reference(THETA))
    assert student_log_density(square, PRIOR.df).sum() == pytest.approx(reference(THETA))
    expected = [(reference(THETA + step) - reference(THETA - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert_allclose([gradient, PRIOR.quadratic(THETA)[0]], [expected] * 2, atol=1e-6)


def test_a_change_of_coordinates_keeps_the_density():
    u = np.array([0.3, -1.0, 2.0])
    moved = PRIOR.in_coordinates(THETA, FACTOR)
    assert log_prior(moved, u, None) == pytest.approx(reference(THETA + FACTOR @ u))


def test_precisions_drawn_given_student_variables_follow_the_mixing_law():
    rng = Run.checked(seed=1).generator()
    drawn = [draw_precision(rng, z, 3.0) for z in rng.standard_t(3, 6000)]
    assert stats.kstest(drawn, stats.gamma(1.5, scale=1 / 1.5).cdf).pvalue > LEVEL
    assert draw_precision(rng, 2.0, np.inf) == 1


def test_the_tabulated_normal_tail_is_exact_to_twelve_decimals():
    z = np.random.default_rng(0).uniform(0, 9, 500)
    expected = np.column_stack([stats.norm.pdf(z), stats.norm.sf(z)])
    np.testing.assert_allclose([normal_tail(point) for point in z], expected, atol=1e-12, rtol=0)
