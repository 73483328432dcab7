"""Lanes, strips and workspace, against NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bqreg.numerics import strips
from bqreg.numerics.compiler import kernel
from bqreg.numerics.lanes import (
    WIDTH,
    at_least,
    load,
    load_run,
    look_up,
    look_up_runs,
    padded,
    put,
    repeat,
    single,
    store,
    total,
)
from bqreg.numerics.scratch import carve

quick = settings(max_examples=25, derandomize=True, deadline=None)


@kernel
def use_lanes(table, positions, runs, hinges, sums, scattered):
    everything = repeat(0.0)
    for i in range(0, len(positions), WIDTH):
        fit = look_up_runs(table, positions, i, runs, (i, 0)) - 2.0 * look_up(table, positions, i)
        store(hinges, i, at_least(fit, 0.0))
        everything += fit * load(table, 1)
        put(scattered, positions, i, look_up(table, positions, i) + 1.0)
        store(sums, 1, load_run(sums, 1) + 2.0 * load_run(runs, (i, 0)))
    return total(everything)


@quick
@given(st.integers(0, 999), st.integers(0, 4))
def test_lanes_match_numpy(seed, count):
    rng, n = np.random.default_rng(seed), count * WIDTH
    table, positions = rng.normal(size=12), rng.integers(9, size=n).astype(np.uint32)
    runs = rng.normal(size=(n, 4)).astype(np.float32)
    hinges, sums, scattered = np.zeros(n, np.float32), np.zeros(6), np.zeros(9, np.float32)
    found = use_lanes(table, positions, runs, hinges, sums, scattered)
    fit = (table[positions[:, None] + np.arange(4)] * runs).sum(axis=1) - 2 * table[positions]
    assert found == pytest.approx(fit @ np.tile(table[1:9], count))
    assert_allclose(hinges, np.maximum(fit, 0), rtol=1e-6)
    assert_allclose(sums, np.pad(2 * runs[::WIDTH].sum(axis=0, dtype=float), 1))
    assert_allclose(scattered, np.isin(np.arange(9), positions) * (table[:9] + 1), rtol=1e-6)


@kernel
def third_in_each_precision(singles, doubles):
    narrow, wide = load(singles, 0), load(doubles, 0)
    return total(narrow * (1 / 3)), total(narrow * (wide * (1 / 3))), total(single(wide * (1 / 3)))


def test_lanes_keep_their_precision_and_combine_in_the_greater():
    first = np.eye(WIDTH)[0]
    rounded = float(np.float32(1 / 3))
    assert third_in_each_precision(first.astype(np.float32), first) == (rounded, 1 / 3, rounded)


def test_padding_adds_zeros_and_aligns():
    values = np.arange(30.0).reshape(3, 10)
    found = padded(values, np.float32)
    assert_array_equal(found, np.pad(values, ((0, 0), (0, 6))))
    assert found.ctypes.data % 64 == 0 and found.dtype == np.float32
    assert padded(values, axis=0).shape == (8, 10)


@quick
@given(st.integers(0, 999), st.integers(0, 30), st.integers(0, 30))
def test_products_of_strips_match_numpy(seed, height, width):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(height, width)) * (rng.random((height, width)) < 0.15)
    x, product, sums = rng.normal(size=width), np.ones(height), padded(np.ones(width))
    strips.multiply(strips.Strips.of(matrix), padded(x), product)
    strips.add_transposed(strips.Strips.of(matrix), product, sums)
    assert_allclose(product, matrix @ x, atol=1e-12)
    assert_allclose(sums[:width], 1 + matrix.T @ matrix @ x, atol=1e-12)


@kernel
def mark_workspace(workspace, height):
    block, rest = carve(workspace, (height, 3))
    block[height - 1, 0], rest[:] = 1.0, 2.0


def test_carved_arrays_follow_each_other_and_stay_within_the_workspace():
    workspace = np.zeros(8)
    mark_workspace(workspace, 2)
    assert_array_equal(workspace, [0, 0, 0, 1, 0, 0, 2, 2])
    for height in (3, -1):
        with pytest.raises(IndexError, match="too small, or a size is negative"):
            mark_workspace(workspace, height)


@kernel
def with_too_many_indices(x):
    return total(load(x, (0, 1)))


def test_lanes_need_one_index_for_each_axis():
    with pytest.raises(TypeError, match="an index for each"):
        with_too_many_indices(np.zeros(16))
