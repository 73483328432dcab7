"""Cautions about what the training columns hold, given how the formula uses them."""

import ast
from collections.abc import Iterator, Mapping

import numpy as np

from bqreg.design import Floats
from bqreg.errors import Caution
from bqreg.formula.bases.transforms import Basis
from bqreg.formula.data.columns import to_numbers
from bqreg.formula.data.missing_codes import find_codes, is_customary
from bqreg.formula.evaluation.binding import Uses, columns_of
from bqreg.formula.evaluation.factors import Factor, as_cells
from bqreg.formula.evaluation.rows import LONG_LABELS
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.parsing.expressions import Expression
from bqreg.formula.terms.by import categorised
from bqreg.formula.terms.layout import Layout


def about_columns(scope: Scope, layout: Layout, uses: Mapping[str, Uses]) -> list[Caution]:
    """Return cautions about missing-value codes, and about identifiers that floats may have merged.

    The design must already have been assembled in the `scope`.
    """
    groups = [factor for grouping in layout.groupings for factor in grouping.factors]
    categorical = [
        factor for factor in layout.covariates() if isinstance(scope.values.get(factor.text), Factor)
    ]
    labels = columns_of(uses, [*groups, *categorical])
    if long_labels := tuple(name for name in labels if scope.has_long_integers(name)):
        scope.memory[LONG_LABELS] = long_labels  # new rows must not hold these as floats either
    found = [
        caution
        for factor in (*groups, *categorical)
        for caution in scope.vector(factor).cautions_as_labels(categorised(factor).name)
    ]
    return [*found, *_missing_codes(scope, layout, uses)]


def _missing_codes(scope: Scope, layout: Layout, uses: Mapping[str, Uses]) -> Iterator[Caution]:
    covariates = list(dict.fromkeys(layout.covariates("new")))
    linear = {factor for term in layout.linear for factor in term.factors}
    # These are skipped, because by= may treat their numbers as categories.
    only_in_by = {special.by for special in layout.specials} - linear
    response = layout.response
    outcomes = list(response.arguments) if response else []
    expressions_by_column: dict[str, list[Expression]] = {}
    for expression in (*outcomes, *covariates):
        if expression not in only_in_by:
            for name in uses[expression.text].columns:
                expressions_by_column.setdefault(name, []).append(expression)
    for name, expressions in expressions_by_column.items():
        if scope.table[name].kind != "number":
            continue
        codes_by_end = _codes_in(scope, name)
        for codes in codes_by_end:
            values = to_numbers(scope.column(name), name)
            is_code = np.isin(values, codes)
            distorted = [term for term in expressions if _takes_as_number(scope, term, codes, is_code)]
            if _are_limits(layout, codes):
                distorted = [term for term in distorted if term not in outcomes]
            distorts_response = any(term in outcomes for term in distorted)
            if distorts_response or (
                distorted and not any(_sets_apart(scope, term, is_code) for term in covariates)
            ):
                others = values[~np.isin(values, np.concatenate(codes_by_end))]
                yield _caution(name, codes, others, is_code, distorted[0] in outcomes)


def _are_limits(layout: Layout, codes: Floats) -> bool:
    """Whether a response may pile up at these values: they are no customary codes, or are named as limits."""
    if not (layout.response and layout.left_side.piles_up_at_limits):
        return False
    is_named = any(f"{abs(code):.12g}" in layout.response.source.text for code in codes)
    return is_named or not all(map(is_customary, codes))


def _codes_in(scope: Scope, name: str) -> list[Floats]:
    values, weights = np.ascontiguousarray(to_numbers(scope.column(name), name)), scope.weights
    if not (is_present := ~np.isnan(values)).all():
        values, weights = values[is_present], None if weights is None else weights[is_present]
    return find_codes(values, weights)


def _takes_as_number(scope: Scope, expression: Expression, codes: Floats, is_code: np.ndarray) -> bool:
    """Whether an expression treats the missing-value codes as ordinary numbers.

    That is so if it neither tests for a code nor compares anything, and its values in most of the coded rows
    lie outside the range of the others.
    """
    nodes = list(ast.walk(expression.tree))
    constants = [node.value for node in nodes if isinstance(node, ast.Constant)]
    if any(isinstance(node, ast.Compare) for node in nodes) or any(abs(code) in constants for code in codes):
        return False
    value = scope.value(expression)
    if isinstance(value, Factor) or not (isinstance(value, Basis) or value.kind == "number"):
        return False
    cells = as_cells(value)
    coded, others = cells[is_code], cells[~is_code]
    is_outside = (coded < others.min(axis=0)) | (coded > others.max(axis=0))
    return bool(2 * is_outside.any(axis=1).sum() > len(coded))


def _sets_apart(scope: Scope, expression: Expression, is_code: np.ndarray) -> bool:
    """Whether an indicator or a factor gives the coded rows an effect of their own."""
    value = scope.value(expression)
    if isinstance(value, Basis):
        return False
    column = scope.vector(expression)
    if not (isinstance(value, Factor) or column.is_categorical or column.values.nunique() == 2):
        return False
    return not column.values[~is_code].isin(column.values[is_code].unique()).any()


def _caution(name: str, codes: Floats, others: Floats, is_code: np.ndarray, is_response: bool) -> Caution:
    listed = " or ".join(f"{code:.12g}" for code in codes)
    message = (
        f"{name!r} is {listed} in {is_code.sum():,} of the rows, apart from all its other values, which run "
        f"from {np.nanmin(others):g} to {np.nanmax(others):g}. If that is a code for a missing value, it "
        "distorts the fit: replace it with NaN in the table."
    )
    if not is_response:
        written = Expression.of_column(name).text
        test = f"I({written} == {listed})" if len(codes) == 1 else f"I({written}.isin([{listed}]))"
        message += f" To give those rows an effect of their own, add {test.replace(' or ', ', ')}."
    return Caution("data", message)
