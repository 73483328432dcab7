"""Kernels are translated in bqreg's own way, and must still do what their Python does."""

import sys

import numpy as np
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
