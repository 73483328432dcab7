"""How far the default priors must widen beside absorbed factors, and which columns they alias.

The model keeps its intercept, as the average effect. Each factor's effects then have one direction that no
row determines, or more if the factors fall into unlinked sets. Their weak prior determines those directions,
and `Assembly.centre_absorbed` takes them out of the draws.
"""

import math

import numpy as np

from bqreg.design import Design, Floats, Ints
from bqreg.errors import DataError, names_in
from bqreg.formula.terms.fixed_effects import ALIASED, LeastSquares
from bqreg.numerics.matrices import weighted_gram

_HARMLESS = 10.0  # the default priors are weak enough while a column's sd is under this times its within sd


def widening(design: Design, X: Floats, weights: Floats, columns: Ints) -> float:
    """The factor by which the default priors must widen beside unpenalised effects, if there are any.

    A slope rests on a column's variation within the groups, while the effects must offset that between them.
    The formula has already left out the linear columns that it could. Any of the unpenalised working
    `columns` that absorbed effects would explain entirely, such as a smooth's linear part, are refused.
    """
    terms, columns = design.terms, columns[columns >= design.terms.has_intercept]
    fixed = [t for t, term in enumerate(terms.groups) if not term.is_random]
    if not (fixed and len(columns)):
        return 1.0
    X = X[:, columns] - np.average(X[:, columns], axis=0, weights=weights) * terms.has_intercept
    sizes = weights @ X**2
    demeaned = LeastSquares([design.groups[t] for t in fixed], weights).residuals(X)
    demeaned *= design.groups[fixed[0]].values  # the intercept serves the rows that have no dummy
    gram = weighted_gram(demeaned / np.sqrt(sizes), weights)
    if np.linalg.eigvalsh(gram)[0] > ALIASED or not terms.absorbed:
        return max(1 / (_HARMLESS * math.sqrt(max(np.diag(gram).min(), ALIASED))), 1.0)
    names = np.array([_column_label(design, j) for j in columns])
    for t in terms.absorbed:
        within = LeastSquares([design.groups[t]], weights).residuals(X)
        if (constant := weights @ within**2 <= ALIASED * sizes).any():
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


def _column_label(design: Design, column: int) -> str:
    smooth = next((term for term in design.terms.smooths if term.start <= column < term.stop), None)
    return design.terms.columns[column] if smooth is None else f"the linear part of {smooth.name}"
