"""Sriram's sandwich likelihood: a normal likelihood with the sandwich covariance, times the prior.

SLBA centres it on the Laplace posterior's mean, and SLQR on the classical quantile regression estimate.
"""

import numpy as np
from scipy import sparse

from bqreg.design import Floats
from bqreg.errors import DataError
from bqreg.laplace.correction.sandwich import whiten
from bqreg.numerics.matrices import inverse_factor
from bqreg.samplers.problem import PriorRows, Problem

_MIXTURE_SWEEPS = 40
_BATCH_VALUES = 2**22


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
    whitened = prior.dense().in_coordinates(centre, root)
    normal, size = np.isinf(prior.df), len(centre)
    pull, precision = whitened.select(normal).quadratic(np.zeros(size))
    precision += np.eye(size)
    noise = rng.standard_normal((count, size))
    u = np.linalg.solve(precision, pull) + whiten(noise - noise.mean(axis=0)) @ inverse_factor(precision).T
    if not normal.all():
        # Each draw is the end of its own short Gibbs chain on the Student-t rows' precisions.
        rows, target, df = whitened.select(~normal)
        for batch in np.array_split(u, max(1, count * size * max(size, len(df)) // _BATCH_VALUES)):
            for _ in range(_MIXTURE_SWEEPS):
                weights = rng.chisquare(df + 1, (len(batch), len(df))) / (df + (batch @ rows.T - target) ** 2)
                joint = precision + (rows.T * weights[:, None, :]) @ rows
                shaken = np.linalg.cholesky(joint) @ rng.standard_normal((len(batch), size, 1))
                linear = (pull + (weights * target) @ rows)[..., None] + shaken
                batch[...] = np.linalg.solve(joint, linear)[..., 0]
    return centre + u @ root.T
