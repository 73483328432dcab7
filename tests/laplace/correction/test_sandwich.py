"""The sparse sandwich against dense linear algebra, and the variances that it holds."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import bqreg
from bqreg.laplace.correction.sandwich import correct_sparse, mean_precision
from bqreg.numerics.chains import Run


@pytest.mark.parametrize(("size", "density"), [(12, 0.9), (150, 0.003)])
def test_draws_with_the_posterior_covariance_get_the_sandwich_covariance(size, density):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(2, size, size)) * (rng.random((2, size, size)) < density)
    precision, middle = roots @ roots.swapaxes(1, 2) + np.eye(size)
    covariance, mean = np.linalg.inv(precision), rng.normal(size=size)
    columns = np.sqrt(size) * np.linalg.cholesky(covariance).T
    draws = mean + np.vstack([columns, -columns])

    correct_sparse(draws, sparse.csr_array(precision), sparse.csr_array(middle), Run.checked())
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=1e-10)
    np.testing.assert_allclose(np.cov(draws.T, ddof=0), covariance @ middle @ covariance, atol=1e-10)


def test_a_variance_is_held_at_its_mean_over_every_draw_of_every_chain():
    problem = bqreg.quantreg(
        "y ~ (1 | g)", pd.DataFrame({"y": np.arange(12.0), "g": list("abc") * 4})
    )._assembly.problem
    log_sds = np.random.default_rng(0).normal(size=(4, 1000, 1))
    assert mean_precision(problem, log_sds, 0).item() == pytest.approx(1 / np.mean(np.exp(log_sds) ** 2))
