"""The option `by=`: categories that each get a curve, or a number that multiplies one."""

import ast

import numpy as np

from bqreg.design import Ints, Label
from bqreg.errors import DataError, FormulaError
from bqreg.formula.data.columns import categorise
from bqreg.formula.evaluation.factors import Factor
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.parsing.expansion import Term
from bqreg.formula.parsing.expressions import Expression
from bqreg.formula.terms.layout import Layout, Special
from bqreg.formula.terms.linear import categories

_MOST_CATEGORIES = 20  # among whole numbers


def categorised(expression: Expression) -> Expression:
    """Return `g` for `C(g, ...)`, and other expressions as they are."""
    tree = expression.tree
    if (
        expression.function in ("C", "factor", "as.factor", "relevel")
        and isinstance(tree, ast.Call)
        and tree.args
    ):
        return categorised(expression.part(tree.args[0]))
    return expression


def by_effects(scope: Scope, layout: Layout) -> list[Term]:
    """Return the main effects that `by=` needs, since each category's curve is centred."""
    main = {categorised(t.factors[0]): t.factors[0] for t in layout.linear if len(t.factors) == 1}
    varying = {
        categorised(g.factors[0]) for g in layout.groupings if len(g.factors) == 1 and Term() in g.effects
    }
    added = []
    for special in layout.specials:
        if (by := special.by) is None:
            continue
        written = main.get(categorised(by))
        if is_multiplier(scope, special):
            if special.function == "si":
                raise DataError(
                    f"In {special.source.name}, by= takes categories, but {by.name} is numeric. "
                    f"Write by=cut({by.name}, 3)."
                )
            continue
        if written is None and categorised(by) not in varying:
            plain = _is_factor(scope, by) or scope.vector(by).kind == "bool"
            main[categorised(by)] = effect = by if plain else Expression.of_code(f"C({by.text})", by.start)
            added.append(Term((effect,), special.shared))
        elif written and not _is_factor(scope, written) and scope.vector(written).values.nunique() > 2:
            raise FormulaError(
                f"{special.source.name} needs a mean for each category, but the term {written.name} is a "
                f"straight line. Remove it, or write C({written.text})."
            )
    return added


def is_multiplier(scope: Scope, special: Special) -> bool:
    """Whether `by` is a number on these rows. A few whole numbers are categories, unless converted."""
    if special.by is None or _is_factor(scope, special.by):
        return False
    if special.by.function == "as.numeric":
        return True
    labels = categorise(scope.vector(special.by))[1]
    return len(labels) > _MOST_CATEGORIES or any(isinstance(label, float) for label in labels)


def _is_factor(scope: Scope, expression: Expression) -> bool:
    return isinstance(scope.value(expression), Factor) or scope.vector(expression).is_categorical


def categories_of(scope: Scope, special: Special) -> tuple[Ints, tuple[Label, ...]]:
    """Each row's category, and their labels; without `by` there is one category, which has none."""
    if special.by is None:
        return np.zeros(len(scope.rows), dtype=np.int64), ()
    codes, levels = categories(scope, special.by)
    return codes, levels.labels
