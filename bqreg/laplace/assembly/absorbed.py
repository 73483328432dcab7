"""Absorbed factors: which models can have them, and which columns they leave undetermined.

The model keeps its intercept, as the average effect. Each factor's effects then have one direction that no
row determines. Their weak prior holds it, and `Assembly.centre_absorbed` takes it out of the draws.
"""

import math

import numpy as np
from scipy import sparse

from bqreg.design import Design, Floats, Ints
from bqreg.errors import DataError, names_in
from bqreg.numerics.cholesky import Factor, elimination_order
from bqreg.numerics.matrices import weighted_gram

_RIDGE, _REFINEMENTS = 1e-9, 2
_HARMLESS = 10.0  # a column's sd over its sd within groups, up to which the default priors are weak enough
_ALIASED = 1e-11  # the share of a column's variance that must be left


def within(design: Design, terms: list[int], X: Floats, weights: Floats) -> Floats:
    """What is left of the columns X (n, ·) after least squares on the effects of these group `terms`."""
    rows = np.arange(len(X))
    blocks = [
        sparse.csr_array((design.groups[t].values[:, 0], (rows, design.groups[t].codes))) for t in terms
    ]
    entries = sparse.hstack(blocks, format="csr")
    gram = entries.T @ sparse.diags_array(weights) @ entries
    order = elimination_order(gram)
    factor, entries = Factor(gram + sparse.diags_array(_RIDGE * gram.diagonal()), order), entries[:, order]
    for _ in range(_REFINEMENTS):
        X = X - entries @ factor.solve((entries.T @ (X * weights[:, None])).T).T
    return X


def widening(design: Design, X: Floats, weights: Floats, columns: Ints) -> float:
    """The factor by which the default priors must widen beside unpenalised effects, if there are any.

    A slope rests on a column's variation within the groups, while the effects must offset that between them.
    Those of the unpenalised working `columns` that absorbed effects would take in whole are refused.
    """
    terms, columns = design.terms, columns[columns >= design.terms.has_intercept]
    fixed = [t for t, term in enumerate(terms.groups) if not term.is_random]
    if not (fixed and len(columns)):
        return 1.0
    X = X[:, columns] - np.average(X[:, columns], axis=0, weights=weights) * terms.has_intercept
    sizes, left = weights @ X**2, within(design, fixed, X, weights)
    left *= design.groups[fixed[0]].values  # the intercept serves the rows that have no dummy
    gram = weighted_gram(left / np.sqrt(sizes), weights)
    if np.linalg.eigvalsh(gram)[0] > _ALIASED or not terms.absorbed:
        return max(1 / (_HARMLESS * math.sqrt(max(np.diag(gram).min(), _ALIASED))), 1.0)
    names = np.array([_shown(design, j) for j in columns])
    for t in terms.absorbed:
        if (constant := weights @ within(design, [t], X, weights) ** 2 <= _ALIASED * sizes).any():
            raise DataError(
                f"{names_in(names[constant].tolist())} {'is' if constant.sum() == 1 else 'are'} constant "
                f"within each level of {terms.groups[t].name}, whose absorbed effects leave nothing to "
                f"estimate it from. Remove it, or use group effects, (1 | {terms.groups[t].name})."
            )
    shares = np.abs(np.linalg.eigh(gram)[1][:, 0])
    factors = " and ".join(terms.groups[t].name for t in terms.absorbed)
    raise DataError(
        f"The absorbed effects of {factors} are collinear with {names_in(names[shares > 1e-4].tolist())}, as "
        "those of person and year are with age. Remove one of these columns, or one of the factors."
    )


def _shown(design: Design, column: int) -> str:
    smooth = next((term for term in design.terms.smooths if term.start <= column < term.stop), None)
    return design.terms.columns[column] if smooth is None else f"the straight part of {smooth.name}"
