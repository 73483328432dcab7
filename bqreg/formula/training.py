"""Learning a recipe: which rows count, with what weights, and what must be kept for new rows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Design, Floats, Ints, Label
from bqreg.errors import DataError, issue
from bqreg.formula import cautions, formulaic_compat
from bqreg.formula.data.tables import Table, as_frame
from bqreg.formula.evaluation import binding
from bqreg.formula.evaluation.binding import Uses
from bqreg.formula.evaluation.context import Context
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.parsing.expressions import Expression
from bqreg.formula.recipe import Frame, Recipe
from bqreg.formula.sampling.design import SamplingDesign
from bqreg.formula.sampling.subset import read_subset
from bqreg.formula.sampling.variables import Variable
from bqreg.formula.terms import instruments
from bqreg.formula.terms.assembly import assemble
from bqreg.formula.terms.by import by_effects
from bqreg.formula.terms.eligible import EligibleRows, categories_in_table
from bqreg.formula.terms.layout import Layout, lay_out, left_side_of
from bqreg.formula.terms.singletons import without_singletons


@dataclass(frozen=True, eq=False)
class PartOfTable:
    """Some `rows` of a table, with what `response_labels` found in the whole of it."""

    rows: pd.DataFrame
    labels: dict[str, list[Label]]


def response_labels(formula: str, table: Table, context: Mapping[str, Any]) -> dict[str, list[Label]]:
    """The labels that each coded column of the response has in a table, by its text."""
    layout = Layout(left_side_of(formula), (), (), ())
    scope = Scope(table, table, np.arange(len(table)), context, {}, learning=True)
    found = {}
    for expression in (expression for column, expression in layout.response_columns if column.is_coded):
        uses = binding.bind(formula, expression, table, context, limit=False)
        found[expression.text] = categories_in_table(scope, expression, uses)[1]
    return found


def build(
    formula: Any,
    data: Any,
    *,
    weights: Any = None,
    weight_type: str = "frequency",
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    require: Iterable[str] = (),
    one_sided: bool = False,
    layout: Layout | None = None,
) -> Frame:
    """Learn a formula from a table, and return the design of its complete rows.

    Parameters
    ----------
    data
        A table, or a `PartOfTable`.
    weights, weight_type
        A column name or one number per row. Rows of zero weight are left out. Knots and scalings count
        "frequency" weights as repeated rows, and ignore "sampling" weights.
    subset
        A condition or a mask. The other rows are left out, but stay in the frame's sampling design.
    missing
        "drop" leaves out rows with missing values, and "raise" refuses them.
    context
        The functions and variables that the formula may use besides the columns.
    require
        More columns whose missing values drop rows.
    one_sided
        Whether the formula has no response, as in "~ x".
    layout
        The formula, if it has already been read against a table of which these are some columns.

    Examples
    --------
    >>> frame = build("y ~ x + g", {"y": [1, 2, 4], "x": [0.5, None, 2], "g": ["a", "c", "b"]})
    >>> frame.design.terms.columns, frame.design.rows.tolist()
    (('Intercept', 'x', 'g[T.b]'), [0, 2])
    """
    checks.choice("missing", missing, ("drop", "raise"))
    checks.choice("weight_type", weight_type, ("frequency", "sampling"))
    formula = formulaic_compat.as_text(formula)
    table = Table(data.rows if isinstance(data, PartOfTable) else as_frame(data))
    context = {} if context is None else context
    extra = [*require, *([weights] if isinstance(weights, str) else [])]

    def option(expression: Expression) -> Any:
        return Scope(table, table, np.arange(len(table)), context, {}, learning=True).option(expression)

    parts = layout or lay_out(formula, table, option, extra, one_sided)
    limits = parts.limits
    uses = {e.text: binding.bind(formula, e, table, context, e in limits) for e in parts.expressions()}
    if not len(table):
        raise DataError("The data have no rows.")
    sampling = _sampling(table, weights, weight_type, subset, context)
    frequencies = None if weights is None else sampling.of("weights")[0].column.values.to_numpy()
    for name in extra:
        if name not in table:
            raise DataError(f"{name!r} is not a column of the data.{table.hint(name)}")
    missing_flags = binding.incomplete(
        table, [*(name for use in uses.values() for name in use.required), *extra]
    )
    if frequencies is not None and not isinstance(weights, str) and np.isnan(frequencies).any():
        missing_flags["weights"] = missing_flags.get("weights", False) | np.isnan(frequencies)
    is_inside = sampling.in_subset()
    is_eligible = is_inside if frequencies is None else is_inside & (frequencies != 0)
    labels = data.labels if isinstance(data, PartOfTable) else {}
    if not labels and any(column.is_coded for column in parts.left_side.columns):
        labels = response_labels(formula, table, context)

    def attempt(complete: Ints) -> Frame:
        complete = complete[is_inside[complete]]
        rows = complete if frequencies is None else complete[frequencies[complete] > 0]
        _check_rows(table, is_inside, missing_flags, missing, len(complete), len(rows))
        kept = None if frequencies is None else frequencies[rows]
        counts = _as_counts(kept) if kept is not None and weight_type == "frequency" else None
        scope = Scope(
            table, table, rows, context, {}, learning=True, weights=counts, whole=len(rows) == len(table)
        )
        on_instruments = instruments.cautions(scope, parts)
        scope = replace(without_singletons(scope, parts), labels_in_table=labels)
        recipe, design = _learn(formula, parts, dict(uses), scope)
        if missing_flags and parts.response:
            eligible = EligibleRows(scope, uses, is_eligible, missing_flags)
            scope.notes += parts.left_side.cautions_on_dropped_rows(eligible, parts.response, design)
        # Cautions about what the absorbed factors leave undetermined are kept for the fit, so that its
        # summary shows them. The others are issued now.
        on_identification = [note for note in scope.notes if parts.absorbed and note.kind == "identification"]
        issue(note for note in scope.notes if note not in on_identification)
        used = tuple(dict.fromkeys([*recipe.types, *extra]))
        design = replace(design, weights=None if frequencies is None else frequencies[scope.rows])
        return Frame(
            recipe,
            design,
            table,
            used,
            weightless=len(complete) - len(rows),
            bands=tuple(scope.bands),
            singletons=len(rows) - len(scope.rows),
            sampling=sampling,
            cautions=(*on_instruments, *on_identification),
        )

    with checks.out_of_memory("The design", "Use fewer terms, categories or rows."):
        return binding.on_complete_rows(table, missing_flags, attempt)


def _sampling(
    table: Table, weights: Any, weight_type: str, subset: Any, context: Mapping[str, Any]
) -> SamplingDesign:
    variables = () if weights is None else (Variable.read(table, weights, "weights"),)
    design = SamplingDesign(table.index, weight_type, variables=variables)
    if subset is None:
        return design
    outside = np.flatnonzero(~read_subset(table, subset, context))
    return replace(
        design, subset=" ".join(subset.split()) if isinstance(subset, str) else "", outside=outside
    )


def _learn(formula: str, layout: Layout, uses: dict[str, Uses], scope: Scope) -> tuple[Recipe, Design]:
    limits = layout.limits
    must_be_finite = [expression for expression in layout.expressions() if expression not in limits]
    binding.refuse_infinite(scope, binding.columns_of(uses, must_be_finite))
    added = by_effects(scope, layout)
    for factor in (factor for term in added for factor in term.factors):
        uses[factor.text] = binding.bind(formula, factor, scope.table, scope.context, limit=False)
    layout = replace(layout, linear=tuple(sorted([*layout.linear, *added], key=lambda t: len(t.factors))))
    design = assemble(scope, layout, None)
    expressions = layout.expressions()
    scope.notes += cautions.about_columns(scope, layout, uses)
    fixed = tuple(e.text for e in expressions if not binding.is_replayable(scope, e, uses[e.text]))
    context = Context(binding.capture(scope, (e for e in expressions if e.text not in fixed)))
    types = {name: scope.table[name].type for name in binding.columns_of(uses, expressions)}
    return Recipe(formula, design.terms, layout, uses, types, scope.memory, fixed, context), design


def _check_rows(
    table: Table, is_inside: np.ndarray, missing_flags: dict[str, Any], missing: str, complete: int, left: int
) -> None:
    missing_flags = {
        name: flags & is_inside for name, flags in missing_flags.items() if (flags & is_inside).any()
    }
    if missing == "raise" and missing_flags:
        name, flags = next(iter(missing_flags.items()))
        raise DataError(
            f"{name!r} is missing in {flags.sum():,} of the rows, first in {table.row(int(flags.argmax()))}. "
            "Fill those in, or pass missing='drop'."
        )
    if not left:
        counts = ", ".join(f"{name!r} in {flags.sum():,}" for name, flags in list(missing_flags.items())[:8])
        cause = "their weights are all zero" if complete else f"values are missing for {counts}"
        where = "data" if is_inside.all() else "subset"
        raise DataError(f"No rows are left of the {is_inside.sum():,} in the {where}: {cause}.")


def _as_counts(weights: Floats) -> Floats | None:
    """Frequency weights as numbers of rows, scaled up to a mean of 1 if it is lower; None if all are 1."""
    return None if (weights == 1).all() else weights / min(weights.mean(), 1)
