"""The unpenalised parts of a smooth that other terms of the formula already span.

Those parts are its straight lines and their products, each times `by`. When two terms have a part in common,
only one keeps it. A linear term comes first. Among smooths, one without a numeric `by` comes before one with
it, then a curve before a surface, and then the one that is written first.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from bqreg.errors import FormulaError
from bqreg.formula.bases.table import BASES
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.parsing.expressions import Expression
from bqreg.formula.terms.by import categorised, is_multiplier
from bqreg.formula.terms.layout import Layout, Special
from bqreg.formula.terms.margins import Margin, margins_of

Product = frozenset[Expression]


@dataclass(frozen=True)
class Overlap:
    """The `products` to leave out, as sets of the smooth's own variables' positions.

    A smooth by category `is_departure` if another term gives the categories a common curve or slope.
    """

    products: frozenset[frozenset[int]]
    is_departure: bool


def find(scope: Scope, layout: Layout, special: Special, margins: list[Margin]) -> Overlap:
    """Compare a smooth with the other terms, and refuse an overlap that has no meaning."""
    variables, name, shape = special.arguments, special.source.name, BASES[margins[0].basis].shape
    by = frozenset([categorised(special.by)] if special.by else [])
    linear = {
        frozenset(f if f in variables else categorised(f) for f in term.factors) for term in layout.linear
    }
    unpenalised = dict(_products(scope, special))
    if _is_by_category(scope, special) and _has_common_part(
        scope, layout, special, set(unpenalised.values()), linear
    ):
        if shape:
            raise FormulaError(
                f"In {name}, departures from a common curve cannot have a shape. Remove the common curve, so "
                f"that each category has a whole curve that is {shape}."
            )
        return Overlap(frozenset(), True)

    def precedence(term: Special) -> tuple[bool, bool, int]:
        return is_multiplier(scope, term), len(term.arguments) > 1, layout.smooths.index(term)

    spanned, ours = set(linear), _spanned_products(scope, layout, special, linear)
    for other in layout.smooths:
        if precedence(other) < precedence(special):
            theirs = _spanned_products(scope, layout, other, linear)
            if (
                _is_by_category(scope, special)
                and len(variables) == 1
                and frozenset(variables) in theirs & ours
            ):
                raise FormulaError(
                    f"{other.source.name} and {name} both include a linear term in {variables[0].name}. Keep "
                    f"one of them, or add {special.name}, so that both become departures from a common curve."
                )
            spanned |= theirs
    products = frozenset(positions for positions, product in unpenalised.items() if product | by in spanned)
    if (
        len(variables) == 1
        and _is_by_category(scope, special)
        and unpenalised
        and not products
        and frozenset(variables) in linear
    ):
        raise FormulaError(
            f"{name} already includes a linear term in {variables[0].name}: remove {variables[0].name}."
        )
    if shape in ("increasing", "decreasing") and frozenset([0]) in products:
        raise FormulaError(
            f"{name} can be {shape} only if it includes its own slope: remove the linear term in "
            f"{variables[0].name}."
        )
    return Overlap(products, False)


def _is_by_category(scope: Scope, special: Special) -> bool:
    return special.by is not None and not is_multiplier(scope, special)


def _products(scope: Scope, special: Special) -> Iterator[tuple[frozenset[int], Product]]:
    """A smooth's unpenalised products, without `by`: as positions among its variables, and as those."""
    straight = [m for m, margin in enumerate(margins_of(scope, special)) if margin.degree]
    fewest = len(special.arguments) if special.function == "ti" else 1
    for count in ([0] if is_multiplier(scope, special) else []) + list(range(fewest, len(straight) + 1)):
        for positions in itertools.combinations(straight, count):
            yield frozenset(positions), frozenset(special.arguments[m] for m in positions)


def _has_common_part(
    scope: Scope, layout: Layout, special: Special, unpenalised: set[Product], linear: set[Product]
) -> bool:
    for other in layout.smooths:
        is_same = set(other.arguments) == set(special.arguments)
        if other.by is None and (
            is_same or any(product in unpenalised for _, product in _products(scope, other))
        ):
            return True
    return len(special.arguments) > 1 and not unpenalised.isdisjoint(linear)


def _spanned_products(scope: Scope, layout: Layout, special: Special, linear: set[Product]) -> set[Product]:
    """The products that a smooth holds, with `by`. Curves for all categories also add up to those without."""
    unpenalised = {product for _, product in _products(scope, special)}
    if special.by is None:
        return unpenalised
    whole = {product | {categorised(special.by)} for product in unpenalised}
    if not _is_by_category(scope, special):
        return whole
    return set() if _has_common_part(scope, layout, special, unpenalised, linear) else whole | unpenalised
