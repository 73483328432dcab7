"""What a journal's table says about a fit, in the rows and the notes below the estimates."""

from typing import Any

from bqreg.results.sampled_rows import fitted_design

_SERIAL = {
    "hac": "Errors allow for autocorrelation (HAC)",
    "driscoll-kraay": "Errors allow for shared shocks and autocorrelation (Driscoll-Kraay)",
}
_INDEPENDENT = {
    "sandwich": "Errors are not clustered.",
    "robust": "Errors are robust, and not clustered.",
    "posterior": "Errors are those of the uncorrected posterior.",
}


def design_notes(result: Any) -> list[str]:
    """A sentence on any subset, one on the weights, and one on how the rows depend on each other."""
    design, cov_type = fitted_design(result._frame, result._fit), result.cov_type
    notes = []
    if design.subset:
        notes.append(f"Rows are the subset {design.subset}.")
    elif len(design.outside):
        notes.append("Rows are a subset.")
    if weights := design.of("weights"):
        column = f" ({weights[0].name})" if weights[0].name else ""
        notes.append(f"Rows have {design.weight_type} weights{column}.")
    elif not len(design.index) and "Weights" in result._row_facts():  # an older fit to a Dask frame
        notes.append(f"Rows have {design.weight_type} weights.")
    else:
        notes.append("Rows are not weighted.")

    phrase = getattr(result._fit, "dependence", "")  # which some families and older files lack
    if cov_type in _SERIAL:
        errors = f"{_SERIAL[cov_type]}, with {phrase}." if phrase else f"{_SERIAL[cov_type]}."
    elif phrase.endswith(" strata"):
        errors = f"Errors allow for the sampling of {phrase}."
    elif cov_type == "cluster":
        errors = f"Errors are clustered by {phrase}." if phrase else "Errors are clustered."
    else:
        errors = _INDEPENDENT.get(cov_type, f"Errors are those of the method {cov_type}, and not clustered.")
    return [*notes, errors]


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
