import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bqreg.errors import BqregError
from bqreg.families.directional.geometry.directions import Rotations, complement, resolve, spread, unit
from bqreg.families.directional.geometry.shape import robust_shape

entries = st.sampled_from([0.0, 1.0, -1.0, 1e-12, -1e-12, 0.3, -7.0, 1e9])
vectors = st.lists(entries, min_size=2, max_size=5).filter(any).map(np.array)


def test_the_papers_two_complements():
    np.testing.assert_allclose(complement(np.array([1, 1]) / 2**0.5)[:, 0], np.array([1, -1]) / 2**0.5)
    np.testing.assert_array_equal(complement(np.array([0.0, 1.0]))[:, 0], [1, 0])


@settings(derandomize=True, deadline=None)
@given(vectors)
def test_a_complement_completes_a_rotation(vector):
    u = unit(vector)
    basis = np.column_stack([complement(u), u])
    np.testing.assert_allclose(basis.T @ basis, np.eye(len(u)), atol=1e-12)
    assert np.linalg.det(basis) == pytest.approx(1)


@pytest.mark.parametrize(("count", "k", "degrees"), [(32, 2, 5.7), (128, 3, 14), (256, 4, 22)])
def test_spread_leaves_no_wide_gap(count, k, degrees):
    probes = unit(np.random.default_rng(1).standard_normal((5000, k)))
    nearest = (probes @ spread(count, k).T).max(axis=1)
    assert np.degrees(np.arccos(nearest.min())) < degrees


def test_shape_follows_units_and_ignores_covariates_and_an_outlier():
    rng = np.random.default_rng(2)
    X = np.column_stack([np.ones(4000), rng.normal(size=4000)])
    y = rng.multivariate_normal([0, 0], [[1, 2.7], [2.7, 9]], 4000) + np.outer(X[:, 1], [50, -20])
    y[0] = [1e9, -1e9]
    root = robust_shape(X, y, None).root
    scatter = root @ root.T
    np.testing.assert_allclose(scatter / scatter[0, 0], [[1, 2.7], [2.7, 9]], rtol=0.06)
    units = np.array([1e-9, 1e12])
    np.testing.assert_allclose(robust_shape(X, y * units, None).root, root * units[:, None], rtol=1e-6)


def test_whitened_coordinates_span_the_papers_hyperplanes():
    rng = np.random.default_rng(3)
    directions = unit(rng.normal(size=(6, 3)))
    rotations = Rotations.whitened(directions, np.zeros(3), rng.normal(size=(3, 3)))
    np.testing.assert_allclose((rotations.response * directions).sum(axis=1), 1)
    np.testing.assert_allclose(np.einsum("dk,dkj->dj", directions, rotations.others), 0, atol=1e-12)
    assert (np.linalg.matrix_rank(rotations.others) == 2).all()


@pytest.mark.parametrize(
    ("directions", "message"),
    [
        ([[1, 0], [0, 0]], "Row 1 of directions is the zero vector"),
        ([[1, 0, 0]], "each of the 2 responses"),
        ([], "each of the 2 responses"),
        ([[1, np.nan]], "finite"),
        ([[1, 0], [1]], "numeric"),
        (2, "at least 3"),
        (8.5, "whole number"),
        ("all", "whole number"),
        (10**9, "limit"),
    ],
)
def test_bad_directions(directions, message):
    with pytest.raises(BqregError, match=message):
        resolve(directions, np.eye(2), least=3)
