"""Which coefficients the rows do not identify, and why."""

import contextlib
from collections.abc import Iterator

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.errors import DataError
from bqreg.formula import Frame
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.assembly.units import AliasedError

# A direction with less information than this, in rows of typical size, is not identified. The default prior
# gives at most 1e-4.
_LEAST_INFORMATION = 0.01
_INVOLVED = 0.02  # a column is named if its entry in such a direction is over this share of the largest


@contextlib.contextmanager
def explaining_aliases(frame: Frame) -> Iterator[None]:
    """Where the formula shows why a column is aliased, give that cause in place of the general advice."""
    try:
        yield
    except AliasedError as error:
        column, finding, advice = error.args
        raise DataError(f"{finding} {frame.why_aliased(column) or advice}") from None


def unidentified_columns(assembly: Assembly, rows: np.ndarray) -> list[list[str]]:
    """For each level, the unpenalised columns that neither its flagged `rows` (K, n) nor a prior identify."""
    problem, columns = assembly.problem, assembly.unshrunk_columns
    maps = [problem.level_map(k)[columns] for k in range(len(problem.tau))]
    free = np.unique(np.concatenate([level_map.indices for level_map in maps]))
    dense = [level_map[:, free].toarray() for level_map in maps]
    prior = problem.prior.rows[:, free]
    information = (prior.T @ prior).toarray()
    for k, level_map in enumerate(dense):
        X = problem.level(k)[0][:, columns]
        information += level_map.T @ (X[rows[k]].T @ X[rows[k]]) @ level_map
    # Compare with all the rows, so that columns which are merely correlated do not seem unidentified.
    gram = _gram(assembly, columns)
    directions = _weak_directions(information, np.sum([m.T @ gram @ m for m in dense], axis=0))
    return [_named(level_map @ directions, columns, assembly) for level_map in dense]


def _gram(assembly: Assembly, columns: Ints) -> Floats:
    X = assembly.problem.X[0][:, columns]
    return X.T @ X / len(X) + 1e-12 * np.eye(len(columns))


def _weak_directions(information: Floats, reference: Floats) -> Floats:
    """Columns that span where `information` is small beside `reference`, each with a largest entry of 1."""
    inverse_root = np.linalg.inv(np.linalg.cholesky(reference))
    values, axes = np.linalg.eigh(inverse_root @ information @ inverse_root.T)
    directions = inverse_root.T @ axes[:, values < _LEAST_INFORMATION]
    return directions / np.abs(directions).max(axis=0, initial=1e-300)


def _named(moves: Floats, columns: Ints, assembly: Assembly) -> list[str]:
    """The coefficients that the directions `moves` involve.

    The intercept is judged as it is reported: the centred one moves with every category.
    """
    terms, units = assembly.design.terms, assembly.units
    if terms.has_intercept:
        moves = np.vstack([moves[0] - (units.means / units.sds)[columns] @ moves, moves[1:]])
    return [terms.columns[j] for j in columns[np.abs(moves).max(axis=1, initial=0) > _INVOLVED]]
