import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from bqreg.numerics.diagnostics import diagnose

FROM_R = json.loads((Path(__file__).parents[1] / "fixtures/diagnostics/posterior.json").read_text())


def table(draws):
    return np.array(list(vars(diagnose(draws)).values()))


@pytest.mark.parametrize("case", FROM_R)
def test_matches_the_r_package_posterior(case):
    expected = dict(FROM_R[case])
    found = diagnose(np.array(expected.pop("chains"), dtype=float)[:, :, None])
    assert {name: value[0] for name, value in vars(found).items()} == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("phi", [0.0, 0.5, 0.9])
def test_ess_of_an_autoregression_is_its_closed_form(phi):
    draws = lfilter([1], [1, -phi], np.random.default_rng(0).normal(size=(4, 5000, 10)), axis=1)
    assert diagnose(draws).ess_bulk.mean() == pytest.approx(20_000 * (1 - phi) / (1 + phi), rel=0.08)


@pytest.mark.parametrize("value", [0.0, 0.1, -3e12])
def test_a_constant_raises_no_alarm(value):
    assert_allclose(table(np.full((4, 1000, 1), value)).ravel(), [4000, 4000, 1, 0])


def test_chains_stuck_at_different_values_do():
    found = diagnose(np.arange(4.0)[:, None, None] * np.ones((4, 1000, 1)))
    assert found.r_hat[0] > 10
    assert found.ess[0] < 10


def test_a_point_mass_beside_a_continuous_part_raises_no_alarm():
    generator = np.random.default_rng(0)
    draws = generator.normal(size=(4, 1000, 3)) * (generator.random((4, 1000, 3)) < [0.001, 0.02, 0.6])
    found = diagnose(draws)
    assert (found.r_hat < 1.01).all()
    assert (found.ess > 2000).all()


def test_a_draw_that_is_not_finite_spoils_only_its_column():
    draws = np.random.default_rng(0).normal(size=(2, 50, 3))
    clean = table(draws)
    draws[0, 3, 0], draws[1, 7, 2] = np.nan, np.inf
    assert np.isnan(table(draws)[:, [0, 2]]).all()
    assert_allclose(table(draws)[:, 1], clean[:, 1])


def test_no_columns():
    assert table(np.empty((4, 100, 0))).shape == (4, 0)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(1, 4), st.integers(10, 300), st.integers(-600, 600), st.integers(0, 1000))
def test_columns_are_diagnosed_alone_and_in_any_units(chains, length, exponent, seed):
    draws = np.random.default_rng(seed).normal(size=(chains, length, 3))
    draws[:, :, 1] = draws[:, :, 1].cumsum(axis=1)
    draws[:, :, 2] = draws[:, :, 2].round()
    alone = np.hstack([table(draws[:, :, [column]]) for column in range(3)])
    assert_allclose(table(draws * 2.0**exponent), alone * [[1], [1], [1], [2.0**exponent]], rtol=1e-9)
