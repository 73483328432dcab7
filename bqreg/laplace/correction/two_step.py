"""Sriram's sandwich likelihood: a normal likelihood with the sandwich covariance, times the prior.

SLBA centres it on the Laplace posterior's mean, and SLQR on the classical quantile regression estimate.
"""

import numpy as np
from scipy import sparse

from bqreg.design import Floats
from bqreg.errors import DataError
from bqreg.laplace.correction import prior_update
from bqreg.laplace.correction.sandwich import whiten
from bqreg.samplers.problem import PriorRows, Problem


def classical_estimate(problem: Problem, scale: Floats) -> Floats:
    """The θ of a linear problem that minimises Σ_k loss_k/σ_k, from the dual linear programme."""
    from scipy.optimize import linprog

    levels = [problem.level(k) for k in range(len(problem.tau))]
    design = sparse.vstack([sparse.csr_array(X) @ problem.level_map(k) for k, (X, _, _) in enumerate(levels)])
    weights = np.concatenate(
        [w * scale.min() / sigma for (_, _, w), sigma in zip(levels, scale, strict=True)]
    )
    tau = np.repeat(problem.tau, problem.y.shape[1])
    solution = linprog(
        -np.concatenate([y for _, y, _ in levels]),
        A_eq=design.T,
        b_eq=np.zeros(problem.n_free),
        bounds=np.column_stack([(tau - 1) * weights, tau * weights]),
        method="highs-ipm",
    )
    if not solution.success:
        raise DataError(f'The classical estimate was not found ({solution.message}). Use cov_type="slba".')
    return -solution.eqlin.marginals


def second_step(
    centre: Floats, root: Floats, prior: PriorRows, count: int, rng: np.random.Generator
) -> Floats:
    """Draw (count, M) from N(centre, root root') × prior."""
    white = rng.standard_normal((count, len(centre)))
    whitened = prior.dense().in_coordinates(centre, root)
    moved, _ = prior_update.posterior(
        whiten(white - white.mean(axis=0)), np.zeros(len(centre)), whitened, rng
    )
    return centre + moved @ root.T
