"""Coefficients that rest on so few rows that they have no reliable interval at a level.

If a category has k rows and all of them lie on the inner side of its true quantile, nothing shows how far
out that is. Once this has a chance above 2.5%, no 95% interval from order statistics exists. In general the
test is whether a coefficient is still determined without the k rows that influence it most.
"""

import math
from dataclasses import replace

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.laplace.assembly.columns import RIDGE, Columns
from bqreg.laplace.assembly.problem import Assembly
from bqreg.numerics.geometry import Geometry
from bqreg.numerics.matrices import inverse_factor, row_norms
from bqreg.samplers.problem import Problem

_CHANCE = 0.025  # the probability in one tail of a 95% interval
_INFLATION = 25.0  # a coefficient depends on those rows if its variance grows by this factor without them


def poorly_determined(assembly: Assembly, levels: Ints, scale: Floats) -> np.ndarray:
    """Flag (K, linear) the coefficients that too few rows and no prior determine. `scale` (K,) is σ.

    Where levels share a coefficient or a constraint ties them, the levels that determine it count for all.
    """
    problem, n_linear = assembly.problem, assembly.design.terms.n_linear
    flags = np.zeros((len(problem.tau), n_linear), bool)
    kept = np.delete(np.arange(n_linear), assembly.shrunk_columns)
    if not (kept.size and levels.size) or len(kept) >= problem.X.shape[1]:
        return flags
    forms = assembly.units.forms(np.eye(n_linear))[0][np.ix_(kept, kept)]
    sizes = _too_few(problem.tau)
    variance = np.zeros(flags.shape)
    for same in [levels] if len(problem.weights) == 1 else levels[:, None]:
        columns = assembly.columns[same[0]]
        if len(kept) < columns.X.shape[1]:
            columns = replace(columns, geometry=Geometry(columns.X[:, kept]))
        root = inverse_factor(columns.gram, RIDGE)
        found = _inflated(columns, root, forms, [sizes[k] for k in same])
        flags[np.ix_(same, kept)] = found
        variance[np.ix_(same, kept)] = np.sum(root**2, axis=1)
    if not flags.any():
        return flags
    variance *= (scale**2 / (problem.tau * (1 - problem.tau)))[:, None]
    flags &= _prior_variance(problem, n_linear) > _INFLATION * variance
    for j in np.flatnonzero(flags.any(axis=0)).tolist():
        matrix = assembly.maps.columns[j].matrix
        bounded = matrix[[k for k in levels if not flags[k, j]]]
        flags[:, j] &= np.abs(matrix - matrix @ np.linalg.pinv(bounded) @ bounded).max(axis=1) > 1e-8
    return flags


def small_categories(assembly: Assembly) -> np.ndarray:
    """The same flags (K, dummies) for a factor that is held as one index a row.

    A dummy compares its own rows with those that have none.
    """
    design, flags = assembly.design, [np.zeros((len(assembly.problem.tau), 0), bool)]
    for term, rows in zip(design.terms.groups, design.groups, strict=True):
        if term.effects == "dummies":
            has_one = rows.values[:, 0] != 0
            counts = np.bincount(rows.codes, assembly.copies * has_one)
            counts = np.minimum(counts, assembly.copies @ ~has_one or math.inf)
            flags.append(counts <= np.array(_too_few(assembly.problem.tau))[:, None])
    return np.hstack(flags)


def _too_few(levels: Floats) -> list[int]:
    """The most rows that may well all lie on the inner side of their quantile."""
    return [int(math.log(_CHANCE) / math.log1p(-min(tau, 1 - tau))) for tau in levels]


def _prior_variance(problem: Problem, n_linear: int) -> Floats:
    """(K, linear) the variance that the prior rows alone give each coefficient."""
    forms = problem.column_map(np.arange(n_linear))
    free = np.unique(forms.indices)
    rows = problem.prior.rows[:, free]
    root = inverse_factor((rows.T @ rows).toarray() + RIDGE * np.eye(len(free)), 1e-14)
    return np.sum((forms[:, free] @ root) ** 2, axis=1).reshape(-1, n_linear)


def _inflated(columns: Columns, root: Floats, forms: Floats, sizes: list[int]) -> np.ndarray:
    """(sizes, forms) whether each linear form is hardly determined without that many observations.

    `root` is a factor of the inverse of the columns' cross-products.
    """
    X, each, copies = columns.X, columns.each, columns.copies
    flags = np.zeros((len(sizes), len(forms)), bool)
    # Observations take no more information with them than the sum of their leverages.
    harmless = (1 - 1 / _INFLATION) / max(sizes)
    if columns.geometry.reach(root).max() ** 2 * each.max() < harmless:
        return flags
    if (row_norms(X, root) ** 2 * each).max() < harmless:
        return flags
    for j, form in enumerate(forms @ root):
        form /= np.linalg.norm(form)
        influence = np.abs(X @ (root @ form)) * each
        rows = np.argpartition(-influence, min(max(sizes), len(X) - 1))[: max(sizes)]
        rows = rows[np.argsort(-influence[rows])]
        before = np.cumsum(copies[rows]) - copies[rows]
        for size in set(sizes):
            lost = np.clip(size - before, 0, copies[rows]) * each[rows]
            white = (X[rows] * np.sqrt(lost)[:, None])[lost > 0] @ root
            _, values, axes = np.linalg.svd(white, full_matrices=False)
            gained = (axes @ form) ** 2 @ (values**2 / np.maximum(1 - values**2, 1e-12))
            flags[np.equal(sizes, size), j] = 1 + gained > _INFLATION
    return flags
