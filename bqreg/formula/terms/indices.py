"""The terms `si()` and `local()`: their options, and their rows."""

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Floats, Grouped, IndexTerm, LocalTerm
from bqreg.errors import BqregError, DataError
from bqreg.formula.data.columns import normalise, to_numbers
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.terms.by import categories_of
from bqreg.formula.terms.layout import Special
from bqreg.formula.terms.margins import FEWEST_VALUES, options_of

DEFAULT_INDEX_K = 10


def index(scope: Scope, special: Special) -> tuple[IndexTerm, Grouped]:
    """Return a single-index term with its rows."""
    values = np.column_stack([scope.numbers(argument) for argument in special.arguments])
    codes, labels = categories_of(scope, special)

    def learn() -> IndexTerm:
        with options_of(special):
            given = special.options.get("k")
            k = None if given is None else checks.integer("k", scope.option(given), 4)
        columns = tuple(argument.name for argument in special.arguments)
        spread = np.ptp(values, axis=0)
        if not spread.all():
            raise DataError(
                f"{columns[int(spread.argmin())]} is constant, so it cannot be in {special.name}."
            )
        counts = np.bincount(codes[~pd.DataFrame(np.column_stack([codes, values])).duplicated()])
        if counts.min() < (k or FEWEST_VALUES):
            where = f" for the category {labels[counts.argmin()]!r}" if labels else ""
            raise DataError(
                f"{special.source.name} needs at least {k or FEWEST_VALUES} distinct values of its columns, "
                f"but has {counts.min()}{where}."
            )
        k = k or min(DEFAULT_INDEX_K, int(counts.min()))
        checks.memory(8.0 * len(values) * k, f"The term {special.source.name}", "Lower its k.")
        name = special.name if special.by is None else f"{special.name}:{special.by.name}"
        return IndexTerm(name, columns, k, labels, special.shared)

    return scope.remember(f"index {special.source.text}", learn), Grouped(codes, values)


def local_term(scope: Scope, special: Special) -> tuple[LocalTerm, Floats]:
    """Return a kernel-local term with its covariate."""
    x, column = scope.numbers(special.arguments[0]).copy(), special.arguments[0].name

    def learn() -> LocalTerm:
        options = {key: scope.option(value) for key, value in special.options.items()}
        if x.min() == x.max():
            raise DataError(f"{column} is constant, so {special.name} has no range to fit locally.")
        with options_of(special):
            at = np.ravel(options.get("at", ()))
            if scope.vector(special.arguments[0]).kind == "date" and at.dtype.kind in "UOM":
                at = to_numbers(normalise(pd.to_datetime(at, errors="coerce"), "at"), "at")
            at = checks.finite("at", at.tolist())
            if not at.size or len(set(at)) < at.size:
                raise BqregError(f"at= must list different values of {column}, as in at=[1, 10, 20].")
            degree = checks.integer("degree", options.get("degree", 0), 0)
            if degree > 1:
                raise BqregError(f"degree must be 0 or 1, not {degree}.")
            bandwidth = options.get("bandwidth")
            bandwidth = None if bandwidth is None else checks.positive("bandwidth", bandwidth)
            kernel = options.get("kernel", LocalTerm.kernel)
            if not isinstance(kernel, str):
                raise BqregError(f"kernel must be a name such as 'gaussian', not {kernel!r}.")
        return LocalTerm(special.name, column, tuple(at.tolist()), degree, bandwidth, kernel)

    return scope.remember(f"slices {special.source.text}", learn), x
