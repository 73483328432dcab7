"""The integrator against exact motion, and the properties on which its Metropolis step rests."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bqreg.numerics.hamiltonian import StepSizes, acceptance, integrate, plan_path, tune_step

quick = settings(max_examples=40, derandomize=True, deadline=None)
plans = st.tuples(st.floats(0.05, 10), st.floats(0, 1), st.floats(0, 1))


def follow(path, force, position, momentum):
    position, momentum = position.copy(), momentum.copy()
    for leg in range(path.kicks + 1):
        integrate(path, leg, force(position), position, momentum)
    return position, momentum


@quick
@given(plans, st.integers(0, 999))
def test_a_constant_force_gives_the_exact_motion_of_a_shifted_normal(plan, seed):
    path, (shift, position, momentum) = plan_path(*plan), np.random.default_rng(seed).normal(size=(3, 4))
    shift *= path.kicks > 0  # a path without kicks feels no force
    angle = path.step * max(path.kicks, 1)
    found, _ = follow(path, lambda _: shift, position, momentum)
    assert_allclose(found, shift + np.cos(angle) * (position - shift) + np.sin(angle) * momentum, atol=1e-12)


@quick
@given(plans, st.integers(0, 999))
def test_a_path_is_retraced_when_its_momentum_is_reversed(plan, seed):
    path, (position, momentum) = plan_path(*plan), np.random.default_rng(seed).normal(size=(2, 4))
    end, end_momentum = follow(path, np.sin, position, momentum)
    assert_allclose(follow(path, np.sin, end, -end_momentum), [position, -momentum], atol=1e-10)


def test_a_path_is_accepted_by_its_change_in_energy_and_never_if_that_is_not_finite():
    chances = [acceptance(1.0, potential, np.ones(2)) for potential in (-5.0, 2.0, np.inf, np.nan)]
    assert chances == pytest.approx([1, np.exp(-2), 0, 0])


def test_tuning_finds_the_step_with_the_target_acceptance_and_leaves_other_chains_alone():
    sizes = StepSizes.starting_at(0.0, 2)
    for iteration in range(300):
        tune_step(sizes, 1, np.exp(-np.exp(sizes.log_step[1])) - 0.8, iteration)
    assert_allclose(np.exp(sizes.mean_log_step), [1, -np.log(0.8)], rtol=0.01)
