"""What a journal's table says about a fit, in the rows and the notes below the estimates."""

from typing import Any

import numpy as np

_INDEPENDENT = {
    "sandwich": "Errors are not clustered.",
    "robust": "Errors are robust, and not clustered.",
    "posterior": "Errors are those of the uncorrected posterior.",
}


def design_notes(result: Any) -> list[str]:
    """A sentence on the weights, and one on how the rows were taken to depend on each other."""
    fit, frame, cov_type = result._fit, result._frame, result.cov_type
    # A fit to a Dask frame keeps no rows, and so no weights.
    is_weighted = frame.design.weights is not None or (
        not len(frame.design.rows) and "Weights" in result._row_facts()
    )
    column = _column_of_weights(frame)
    weights = f"Rows have {fit.weight_type} weights{column}." if is_weighted else "Rows are not weighted."

    phrase = getattr(fit, "dependence", "")  # which some families and older files lack
    if cov_type == "hac":
        errors = "Errors allow for autocorrelation (HAC)" + f", with {phrase}" * bool(phrase) + "."
    elif phrase.endswith(" strata"):
        errors = f"Errors allow for the sampling of {phrase}."
    elif cov_type == "cluster":
        errors = "Errors are clustered" + f" by {phrase}" * bool(phrase) + "."
    else:
        errors = _INDEPENDENT.get(cov_type, f"Errors are those of the method {cov_type}, and not clustered.")
    return [weights, errors]


def _column_of_weights(frame: Any) -> str:
    for name in reversed(frame._used) if frame.design.weights is not None else ():
        column = frame._table[name].take(frame.design.rows)
        if column.kind in ("number", "bool") and np.array_equal(column.values, frame.design.weights):
            return f" ({name})"
    return ""


def sample_facts(result: Any) -> dict[str, str]:
    """The response and the number of rows."""
    return {"Response": result.formula.partition("~")[0].strip(), "N": f"{result.nobs:,.0f}"}


def term_facts(result: Any) -> dict[str, tuple[str, set[str]]]:
    """A row for each part of the model that has no coefficient to show: its text, and its terms' names."""
    terms = result._frame.design.terms
    parts = [(f"Effects of {t.factor}", "random" if t.is_random else "fixed", t.name) for t in terms.groups]
    parts += [(f"Smooth {t.pool or t.name}", "yes", name) for t in terms.smooths for name in (t.name, t.pool)]
    parts += [(f"Index {t.name}", "yes", t.name) for t in terms.indices]
    return {row: (text, {name for other, _, name in parts if other == row}) for row, text, _ in parts}
