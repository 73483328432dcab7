"""Kernels are translated in bqreg's own way, and must still do what their Python does."""

import gc
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bqreg.numerics.compiler import kernel, returns_views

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
        counts.append([sys.getrefcount(own) for own in (matrix, strided, ours, ours.bit_generator.capsule)])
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
def with_own_arrays(x):
    made = doubled(x)
    return second(made) + second(x[x > 0]) + tail(x)[-1] + made[-1]


def test_kernels_keep_no_reference_and_lose_none():
    x = np.arange(5.0)
    with_own_arrays(x), second(x)
    before = sys.getrefcount(x)
    assert [with_own_arrays(x), second(x)] == [2 + 2 + 4 + 8, 1]
    assert sys.getrefcount(x) == before
