import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from bqreg.errors import LimitError
from bqreg.families.directional.geometry.contours import intersect
from bqreg.families.directional.geometry.depth import ResidualCdf, interpolate_depth, tukey_median
from bqreg.families.directional.geometry.directions import spread, unit


def cube(k):
    return np.vstack([np.eye(k), -np.eye(k)]), -np.ones(2 * k)


@pytest.mark.parametrize(("k", "tolerance"), [(2, 1e-9), (3, 1e-9), (4, 1e-9), (5, 0.01)])
def test_a_cube(k, tolerance):
    region = intersect(*cube(k))
    assert len(region.vertices) == 2**k
    np.testing.assert_allclose(np.abs(region.vertices), 1)
    assert region.volume() == pytest.approx(2**k, rel=tolerance)


def test_empty_flat_and_unbounded_regions():
    normals, offsets = cube(2)
    for region in (intersect(normals, -offsets), intersect(normals, np.array([0.0, -1, 0, -1]))):
        assert (region.status, region.volume(), len(region.vertices)) == ("empty", 0, 0)
    for rows in ([0], [0, 2], [0, 1], [0, 1, 2]):
        region = intersect(normals[rows], offsets[rows])
        assert (region.status, region.volume()) == ("unbounded", np.inf)
    with pytest.raises(LimitError, match="7 responses"):
        intersect(*cube(7))


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 10**6), st.integers(2, 3), st.integers(3, 14))
def test_regions_agree_with_linear_programming(seed, k, m):
    rng = np.random.default_rng(seed)
    normals, offsets = unit(rng.normal(size=(m, k))), rng.normal(-0.6, 0.6, m)
    region = intersect(normals, offsets)

    def lowest(direction, offsets=offsets):
        return linprog(direction, A_ub=-normals, b_ub=-offsets, bounds=(None, None))

    if lowest(np.zeros(k)).status == 2:
        assert region.status == "empty"
    elif any(lowest(axis).status for axis in cube(k)[0]):
        assert region.status == "unbounded"
    else:
        direction = unit(rng.normal(size=k))
        vertex, multipliers = region.lowest_vertex(direction)
        solution = lowest(direction)
        assert direction @ vertex == pytest.approx(solution.fun, abs=1e-7)
        np.testing.assert_allclose(multipliers, -solution.ineqlin.marginals, atol=1e-6)
        if k == 2:
            (x, y), (next_x, next_y) = region.vertices.T, np.roll(region.vertices, -1, axis=0).T
            assert (x @ next_y - y @ next_x) / 2 == pytest.approx(region.volume())


def test_contacts_of_a_regular_polygon_are_the_middles_of_its_sides():
    normals = spread(12, 2)
    np.testing.assert_allclose(intersect(normals, -np.ones(12)).contact_points(), -normals, atol=1e-9)


def test_a_profile_counts_weights_as_repeats_and_can_be_pinned():
    rng = np.random.default_rng(0)
    heights, counts, probes = rng.normal(1, 1, 3000), rng.integers(0, 4, 3000), np.linspace(-2, 4, 13)
    profile = ResidualCdf.of(heights, counts.astype(float))
    expected = (np.repeat(heights, counts)[:, None] <= probes).mean(axis=0)
    np.testing.assert_allclose(profile.share(probes), expected, atol=0.002)
    np.testing.assert_array_equal(profile.calibrated(0.3).share(np.array([-99.0, 0.0, 99.0])), [0, 0.3, 1])


def test_blended_depth_respects_every_contour():
    tau = np.array([0.1, 0.3])
    depths = np.array([[0.05, 0.4], [0.2, 0.2], [0.1, 0.25], [0.35, 0.29], [0.2, 0.45]])
    blended = interpolate_depth(depths, tau)
    np.testing.assert_allclose(blended[[0, 1, 2, 4]], [0.05, 0.2, 0.1, 0.45])
    assert 0.29 < blended[3] < 0.3


def test_the_tukey_median_of_a_triangle_is_its_centroid():
    corners = np.array([[0, 0], [9e-6, 0], [0, 3e6]])
    y = np.random.default_rng(0).dirichlet(np.ones(3), 20_000) @ corners
    np.testing.assert_allclose(tukey_median(y, None), corners.mean(axis=0), rtol=0.025)
