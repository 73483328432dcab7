import numpy as np
import pytest

from bqreg.families.directional.coupling import couple, joint_sandwich


@pytest.mark.parametrize("n_clusters", [2, 40, 2500])
def test_clusters_are_summed_across_chunks(n_clusters, monkeypatch):
    monkeypatch.setattr("bqreg.families.directional.coupling._CHUNK_VALUES", 1)
    rng = np.random.default_rng(0)
    influence, clusters = rng.normal(size=(5000, 3)), rng.integers(0, n_clusters, 5000)
    sums = np.array([np.bincount(clusters, column) for column in influence.T])
    np.testing.assert_allclose(
        joint_sandwich(influence.__getitem__, 3, np.ones(5000), clusters), sums @ sums.T
    )


@pytest.mark.parametrize("n_rows", [4, 50])
def test_coupled_draws_keep_their_own_covariance_and_gain_the_joint_one(n_rows):
    rng = np.random.default_rng(0)
    influence = (rng.normal(size=(n_rows, 6)) + rng.normal(size=(n_rows, 1))) * [1, 1e4, 1e-4, 1, 2, 3]
    joint = influence.T @ influence
    blocks = [joint[b : b + 2, b : b + 2] for b in (0, 2, 4)]
    draws = np.array([3 * rng.normal(size=(20_000, 2)) @ np.linalg.cholesky(block).T for block in blocks])
    draws -= draws.mean(axis=1, keepdims=True)
    coupled, sd = couple(draws, joint.copy()), np.sqrt(np.diag(joint))
    for before, after in zip(draws, coupled, strict=True):
        np.testing.assert_allclose(np.cov(after.T), np.cov(before.T), rtol=1e-7)
    np.testing.assert_allclose(np.corrcoef(np.hstack(list(coupled)).T), joint / np.outer(sd, sd), atol=0.03)
