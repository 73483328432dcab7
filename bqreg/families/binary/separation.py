"""Outcomes that a hyperplane separates, whose best coefficients are infinite."""

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.errors import DataError, names_in
from bqreg.laplace.assembly.problem import Assembly

_SUBSAMPLE = 2000  # a large table is first checked on a sample of about twice this many rows
_PRUNED = 10  # the most columns to try leaving out, so that the error names only those at fault
_NEGLIGIBLE = 1e-6  # a smaller entry of a separating direction counts as zero


def check_overlap(assembly: Assembly, with_priors: Ints) -> None:
    """Refuse outcomes that a hyperplane separates, completely or with ties, in columns without a prior."""
    problem, terms = assembly.problem, assembly.design.terms
    assert problem.signs is not None
    columns = np.setdiff1d(terms.unpenalised, with_priors)
    signed = problem.X[0][:, columns] * problem.signs[:, None]
    if not columns.size:
        return
    if len(signed) > 2 * _SUBSAMPLE:
        # If a sample of full rank is not separated, neither is the table. Sampling by leverage keeps the rows
        # of rare categories.
        leverage = np.einsum("ij,ij->i", signed, signed)
        chance = _SUBSAMPLE * (1 / len(signed) + leverage / leverage.sum())
        some = signed[np.random.default_rng(0).random(len(signed)) < chance]
        if np.linalg.matrix_rank(some) == len(columns) and _separating_direction(some) is None:
            return
    direction = _separating_direction(signed)
    if direction is None:
        return
    for j in np.flatnonzero(np.abs(direction) > _NEGLIGIBLE)[::-1][:_PRUNED]:
        others = (np.abs(direction) > _NEGLIGIBLE) & (np.arange(len(direction)) != j)
        if others.any() and len(signed) <= 5 * _SUBSAMPLE:
            fewer = _separating_direction(signed * others)
            direction = direction if fewer is None else fewer
    involved = columns[np.abs(direction) > _NEGLIGIBLE]
    names = [terms.columns[j] for j in involved if j or not terms.has_intercept or len(involved) == 1]
    raise DataError(
        f"Perfect separation: {names_in(names)} can predict {terms.response[0]} without error in "
        f"{np.count_nonzero(signed @ direction > 1e-7)} or more of {len(signed)} rows, so the best "
        "coefficients are infinite. Drop or merge these columns, or give them a prior such as "
        "bqreg.priors.Normal(0, 2.5)."
    )


def _separating_direction(signed: Floats) -> Floats | None:
    """A sparse b for which `signed` @ b is nowhere negative and somewhere positive, if there is one."""
    from scipy.optimize import linprog

    both = np.hstack([signed, -signed])
    constraints = -np.vstack([both, both.mean(axis=0)])
    solution = linprog(np.ones(both.shape[1]), constraints, np.append(np.zeros(len(both)), -1.0))
    if not solution.success:
        return None
    direction = np.subtract(*np.split(solution.x, 2))
    return direction / np.abs(direction).max()
