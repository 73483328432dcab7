"""Kernels are translated in bqreg's own way, and must still do what their Python does."""

import gc
import sys
import types
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bqreg.numerics.compiler import IS_PLAIN_NUMBA, kernel, returns_views
from bqreg.numerics.scratch import carve

quick = settings(max_examples=60, derandomize=True, deadline=None)
small = st.integers(-6, 6)


@kernel
def walk(first, stop, step):
    total, twice = 0, range(first, stop, step)
    for i in twice:
        for j in twice:
            total = (31 * total + 7 * i + j) % 1000003
    for unsigned in range(np.uint64(abs(first)), np.uint64(abs(stop))):
        total += int(unsigned)
    return total


@quick
@given(small, small, small.filter(bool))
def test_loops_visit_what_python_does(first, stop, step):
    assert walk(first, stop, step) == walk.__wrapped__(first, stop, step)


@kernel
def swap(block, flat, i, j):
    block[i, np.uint64(1), j], flat[j] = flat[i], block[j, -1, i]


@quick
@given(st.integers(-3, 2), st.integers(-3, 2), st.sampled_from("CF"), st.sampled_from(["f4", "f8", "i8"]))
def test_indexing_finds_what_numpy_does(i, j, order, dtype):
    found, expected = (
        [np.arange(60).reshape(3, 4, 5).astype(dtype, order), -np.arange(4.0)] for _ in range(2)
    )
    swap(*found, i, j)
    swap.__wrapped__(*expected, i, j)
    for ours, theirs in zip(found, expected, strict=True):
        assert_array_equal(ours, theirs)


@kernel
def cut(block, i, first, stop):
    block[i, 1, first:stop] = 7
    block[i, 2] = -1.5
    block[first:stop][:1] = True
    return (
        block[i],
        block[first:],
        block[i, :stop],
        block[i, -1, first:stop],
        block[first:stop, i],
        block[i, ::2],
    )


@quick
@given(st.integers(-3, 2), small, small, st.sampled_from("CF"), st.sampled_from(["f4", "i8"]))
def test_views_and_their_assignments_are_those_of_numpy(i, first, stop, order, dtype):
    found, expected = (np.arange(60).reshape(3, 4, 5).astype(dtype, order) for _ in range(2))
    views = zip(cut(found, i, first, stop), cut.__wrapped__(expected, i, first, stop), strict=True)
    found += 1
    expected += 1
    for ours, theirs in views:
        assert_array_equal(ours, theirs, strict=True)


@kernel
def remembered(count):
    total = 0
    for i in range(count):
        if i % 3 == 0:
            last = i * i
        total = 2 * total + last
    return total


def test_a_variable_keeps_its_value_from_an_earlier_round():
    assert remembered(8) == remembered.__wrapped__(8)


@kernel
def read_all(nested, rng, found):
    (matrix, (strided, number)), nothing = nested
    found[0] = matrix[-1, 0] + matrix.sum() + len(matrix) + strided[1] + number + (nothing is None)
    found[1], found[2], found[3] = rng.random(), rng.standard_normal(), rng.integers(0, 100)


@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.MT19937])
def test_arguments_arrive_whole_and_are_given_back(bits):
    matrix, strided = np.arange(6.0).reshape(3, 2), np.arange(9)[::3]
    nested, (found, expected) = ((matrix, (strided, 2.5)), None), np.zeros((2, 4))
    ours, theirs = (np.random.Generator(bits(1)) for _ in range(2))
    counts = []
    for _ in range(3):
        read_all(nested, ours, found)
        read_all.__wrapped__(nested, theirs, expected)
        assert_array_equal(found, expected)
        gc.collect()
        counts.append([sys.getrefcount(held) for held in (matrix, strided, ours, ours.bit_generator.capsule)])
    assert counts[1] == counts[2]


@kernel
@returns_views
def tail(x):
    return x[1:]


@kernel
def second(x):
    return tail(x)[0]


@kernel
def doubled(x):
    result = np.empty(len(x))
    for i in range(len(x)):
        result[i] = 2 * x[i]
    return result


@kernel
def with_local_arrays(x):
    made = doubled(x)
    return second(made) + second(x[x > 0]) + tail(x)[-1] + made[-1]


def test_kernels_keep_no_reference_and_lose_none():
    x = np.arange(5.0)
    with_local_arrays(x), second(x)
    before = sys.getrefcount(x)
    assert [with_local_arrays(x), second(x)] == [2 + 2 + 4 + 8, 1]
    assert sys.getrefcount(x) == before


@kernel
def count_steps(first, stop, step):
    count = 0
    for _ in range(first, stop, step):
        count += 1
    return count


@kernel
def count_steps_in_a_callee(step):
    return count_steps(0, 5, step)


@kernel
def never_advance():
    for i in range(5, 0, 0):
        return i
    return -1


@pytest.mark.parametrize(
    "call",
    [
        lambda: count_steps(0, 5, 0),
        lambda: count_steps(5, 0, 0),
        lambda: count_steps(3, 3, 0),
        lambda: count_steps_in_a_callee(0),
        never_advance,
    ],
)
def test_a_step_of_zero_is_an_error(call):
    with pytest.raises(ValueError, match="must not be zero"):
        call()


@kernel
def resume_an_iterator():
    steps = iter(range(2))
    for _ in steps:
        break
    return next(steps)


def assert_refused_unless_plain(call, expected, error, message):
    """Plain numba gets these kernels right. The translation would not, and so must refuse them."""
    if IS_PLAIN_NUMBA:
        assert_array_equal(call(), expected)
    else:
        with pytest.raises(error, match=message):
            call()


def test_loops_that_the_translation_would_miscount_are_refused():
    assert_refused_unless_plain(lambda: count_steps(1, 5, sys.maxsize), 1, ValueError, "overflows")
    assert_refused_unless_plain(resume_an_iterator, 1, TypeError, "loop over a range itself")


class Pair(NamedTuple):
    left: np.ndarray
    right: np.ndarray


helpers = types.ModuleType("helpers")
helpers.tail = tail


@kernel
def view_of_a_local(x):
    view = tail(doubled(x))
    return view[0] + doubled(x + 7)[0]


@kernel
def view_through_a_module(x):
    return helpers.tail(doubled(x))[0]


@kernel
def view_of_a_selection(x):
    return tail(x[x > 0])[0]


@kernel
def view_of_a_local_in_a_record(x):
    return tail(Pair(x, doubled(x)).right[1:])[0]


@kernel
def view_of_a_local_from_an_earlier_round(x):
    total, current = 0.0, x
    for _ in range(2):
        total += tail(current)[0]
        current = doubled(current)
    return total


@kernel
def carved_from_a_local(x):
    block, _ = carve(doubled(x), (2, 2))
    return block[1, 1] + doubled(x + 7)[0]


@kernel
@returns_views
def not_a_view(x):
    return doubled(x)[1:]


@kernel
def trusts_a_false_promise(x):
    return not_a_view(x)[0]


@kernel
def passes_on_a_view(x):
    return tail(x)[1:]


@kernel
def passes_on_a_carved_array(x):
    return carve(x, (2,))[0]


@pytest.mark.parametrize(
    ("faulty", "expected"),
    [
        (view_of_a_local, 16),
        (view_through_a_module, 2),
        (view_of_a_selection, 2),
        (view_of_a_local_in_a_record, 4),
        (view_of_a_local_from_an_earlier_round, 3),
        (carved_from_a_local, 20),
        (trusts_a_false_promise, 2),
        (passes_on_a_view, [2, 3, 4]),
        (passes_on_a_carved_array, [0, 1]),
    ],
)
def test_a_view_that_could_outlive_its_memory_is_refused(faulty, expected):
    message = "local array|holds no reference"
    assert_refused_unless_plain(lambda: faulty(np.arange(5.0)), expected, TypeError, message)


@kernel
def copies_of_views(x):
    pair = Pair(x, x[1:])
    return tail(pair.right).copy(), 2 * carve(pair.left, (2,))[0]


def test_views_of_arguments_may_pass_through_records_and_be_copied():
    copied, scaled = copies_of_views(np.arange(5.0))
    assert [copied.tolist(), scaled.tolist()] == [[2, 3, 4], [0, 2]]


def test_python_cannot_ask_for_views_that_hold_no_reference():
    with pytest.raises(TypeError, match="only other kernels"):
        tail(np.arange(5.0))
    with pytest.raises(TypeError, match="below @kernel"):
        returns_views(second)
