"""Absorbed factors that look like instruments, which R's ivreg writes after the same bar."""

import numpy as np

from bqreg.design import Floats
from bqreg.errors import Caution, names_in
from bqreg.formula.data.columns import Column, categorise
from bqreg.formula.evaluation.factors import Value
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.parsing.expressions import Expression
from bqreg.formula.terms import roles
from bqreg.formula.terms.layout import Layout

_SIGNIFICANCE = 0.01  # how often arbitrary labels may seem to predict a regressor


def cautions(scope: Scope, layout: Layout) -> list[Caution]:
    """A caution if the part after the bar reads as a list of instruments. `C(g)` confirms a factor."""
    if not layout.absorbed or all(not term.factors for term in layout.linear):
        return []
    absorbed = [grouping.factors[0] for grouping in layout.absorbed if len(grouping.factors) == 1]
    regressors = [term.factors[0] for term in layout.linear if len(term.factors) == 1]
    crossed = {factor for term in layout.linear if len(term.factors) > 1 for factor in term.factors}
    # ivreg repeats the exogenous regressors, and needs a further instrument for each of the others.
    endogenous = [factor for factor in regressors if factor not in absorbed]
    excluded = [factor for factor in absorbed if factor not in regressors]
    is_identified = 0 < len(endogenous) <= len(excluded)
    plain = [factor for factor in absorbed if _may_be_instrument(scope, factor)]
    repeated = [factor for factor in plain if factor in regressors and factor not in crossed]
    candidates = [factor for factor in excluded if factor in plain]

    def is_suspect(factor: Expression) -> bool:
        return _is_indicator(scope.vector(factor)) or (
            is_identified and any(_predicts(scope, factor, regressor) for regressor in endogenous)
        )

    has_only_candidates = bool(excluded) and candidates == excluded and len(absorbed) == len(layout.absorbed)
    if suspects := [factor for factor in plain if _is_continuous(scope.vector(factor))]:
        evidence = "values that are not whole numbers look like measurements"
    elif has_only_candidates and repeated and is_identified:
        suspects, evidence = (
            excluded,
            f"{repeated[0].name} is on both sides of the bar, as exogenous columns are",
        )
    elif has_only_candidates and all(map(is_suspect, excluded)):
        suspects, evidence = excluded, "the values look more like an instrument's than like labels of groups"
    else:
        return []
    message = (
        f"Each value of {names_in(factor.name for factor in suspects)} gets an absorbed fixed effect, but "
        f"{evidence}. Unlike R's ivreg, bqreg takes no instruments after the bar, and these are not "
        "instrumental-variable estimates. If fixed effects are meant, confirm that by writing "
        f"C({suspects[0].name})."
    )
    return [Caution("specification", message)]


def _may_be_instrument(scope: Scope, factor: Expression) -> bool:
    """Whether nothing, such as `C()` or its name, marks the expression as a factor of a panel."""
    is_named = roles.names_time(factor.name) or roles.names_unit(factor.name)
    return isinstance(scope.value(factor), Column) and not is_named


def _numbers(value: Value) -> Floats | None:
    if isinstance(value, Column) and value.kind in ("number", "bool"):
        return value.values.to_numpy(dtype=float)
    return None


def _is_continuous(column: Column) -> bool:
    values = _numbers(column)
    return values is not None and bool((values != np.round(values)).any())


def _is_indicator(column: Column) -> bool:
    if column.values.nunique() != 2:
        return False
    labels = {label.lower() if isinstance(label, str) else label for label in categorise(column)[1]}
    return labels in ({0, 1}, {"no", "yes"})


def _predicts(scope: Scope, factor: Expression, regressor: Expression) -> bool:
    """Whether a regressor rises or falls with the factor's values, as it would not with arbitrary labels.

    This is the F test of a straight line through the regressor's mean at each value. Labels that number the
    groups of a sorted or balanced table may follow their size, so they do not count.
    """
    from scipy.special import fdtri

    values, response = _numbers(scope.value(factor)), _numbers(scope.value(regressor))
    if values is None or response is None:
        return False
    distinct, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    is_sorted = np.count_nonzero(np.diff(codes)) == len(distinct) - 1
    if len(distinct) < 3 or is_sorted or np.ptp(counts) == 0:
        return False
    centred = distinct - values.mean()
    means = np.bincount(codes, response) / counts - response.mean()
    explained = (counts @ (centred * means)) ** 2 / (counts @ centred**2)
    df = len(distinct) - 2
    return bool(explained * df > fdtri(1, df, 1 - _SIGNIFICANCE) * (counts @ means**2 - explained))
