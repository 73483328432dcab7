"""The arrays of a design. Training rows and new rows go through the same steps."""

import collections
from typing import Any

import numpy as np

from bqreg import checks
from bqreg.design import Design, SmoothTerm, Terms
from bqreg.errors import FormulaError, require
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.terms import estimability, groups, omitted, smooths
from bqreg.formula.terms.indices import index, local_term
from bqreg.formula.terms.layout import Layout, Membership
from bqreg.formula.terms.linear import Coded


def assemble(
    scope: Scope, layout: Layout, terms: Terms | None, response: bool = True, membership: Membership = "given"
) -> Design:
    """Evaluate a layout on the rows of a scope. The training rows have no `terms` yet, and name them."""
    fields: dict[str, Any] = {}
    if response and layout.response:
        fields["y"], fields["response_columns"] = layout.left_side.read(scope, layout.response)
    coded = Coded(scope, layout.linear)
    calls = [(special.shared, smooths.pieces(scope, layout, special)) for special in layout.smooths]
    widths = collections.Counter({term.name: w for term, w in zip(layout.linear, coded.widths, strict=True)})
    widths.update({piece.smooth.name: piece.smooth.width for _, pieces in calls for piece in pieces})
    require(terms is None or widths.total() == len(terms.columns + terms.omitted), "the design's columns")
    _check_size(len(scope.rows), widths, scope.learning)

    X, start = np.zeros((len(scope.rows), widths.total())), sum(coded.widths)
    coded.fill(X[:, :start])
    penalised = []
    for shared, pieces in calls:
        if scope.learning and (band := smooths.band(pieces, start)):
            scope.bands.append(band)
        for smooth, rows, x, multiplier in pieces:
            penalised.append(smooth.term(start, shared))
            X[rows, start : start + smooth.width] = smooth.columns(x, scope.notes) * multiplier[:, None]
            start += smooth.width

    groupings = () if membership == "none" else layout.groupings
    fields["groups"] = tuple(
        rows for grouping in groupings for rows in groups.group_rows(scope, grouping, membership)
    )
    indices = [index(scope, special) for special in layout.calls("si")]
    local = None
    for special in layout.calls("local"):
        local, fields["local"] = local_term(scope, special)
    if offsets := layout.calls("offset"):
        fields["offset"] = np.sum([scope.numbers(special.arguments[0]) for special in offsets], axis=0)
    left: Any = layout.response
    is_training = terms is None
    terms = terms or Terms(
        response=tuple(argument.name for argument in left.arguments) if left else (),
        response_kind=left.function if left else "plain",
        columns=_column_names(coded, penalised),
        linear=coded.linear_terms(),
        smooths=tuple(penalised),
        groups=tuple(groups.group_terms(scope, layout.groupings)),
        indices=tuple(term for term, _ in indices),
        local=local,
    )
    if scope.learning:
        scope.notes += groups.confounded(terms.groups, fields["groups"])
    design = Design(terms, scope.rows, X, indices=tuple(rows for _, rows in indices), **fields)
    if not layout.absorbed:
        return design
    if is_training:
        collinear = omitted.find(scope, coded, design)
        estimability.learn(scope, design, collinear)
        return omitted.leave_out(scope, design, collinear)
    estimability.check(scope, design, membership)
    return omitted.replay(coded, design)


def _column_names(coded: Coded, penalised: list[SmoothTerm]) -> tuple[str, ...]:
    columns = coded.names() + [f"{s.name}[{j + 1}]" for s in penalised for j in range(s.stop - s.start)]
    if repeated := [name for name, count in collections.Counter(columns).items() if count > 1]:
        raise FormulaError(
            f"Two columns of the model would be named {repeated[0]!r}: rename one in the data."
        )
    return tuple(columns)


def _check_size(rows: int, widths: collections.Counter[str], learning: bool) -> None:
    """Refuse a design that cannot be held, or whose cross-products cannot."""
    if widths:
        total, (name, width) = widths.total(), widths.most_common(1)[0]
        checks.memory(
            8.0 * total * max(rows, total if learning else 0),
            f"A design of {rows:,} rows and {total:,} columns, {width:,} of them from the term {name},",
            "Simplify that term; many categories suit a group term such as (1 | g)."
            if learning
            else "Pass fewer rows at a time.",
        )
