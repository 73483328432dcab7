"""A frame as values that can be saved, and the checks on one that is loaded."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd

from bqreg.design import Design, IndexTerm, Ints, Label, LocalTerm
from bqreg.errors import BqregError, StorageError, require, warn
from bqreg.formula.data.columns import Column, normalise
from bqreg.formula.data.tables import Table
from bqreg.formula.evaluation import binding, context
from bqreg.formula.evaluation.guard import Allowance
from bqreg.formula.formulaic_compat import Part
from bqreg.formula.parsing.expressions import Expression
from bqreg.formula.recipe import Frame, Recipe
from bqreg.formula.sampling.design import Kind, SamplingDesign
from bqreg.formula.sampling.variables import Variable
from bqreg.formula.terms import estimability, omitted
from bqreg.formula.terms.groups import Groups
from bqreg.formula.terms.layout import Membership
from bqreg.formula.terms.linear import Levels
from bqreg.formula.terms.smooths import Smooth
from bqreg.storage import indexes
from bqreg.storage.validation import is_plain, matches

_TRIAL_ROWS = 32
# The types of the values in a recipe's `memory`, by the start of their keys. The guard checks any other value
# when the formula uses it.
_MEMORY_TYPES: dict[str, Any] = {
    "levels of ": Levels,
    "columns of ": tuple[str, ...],
    "coding of ": list[list[Part]],
    "groups of ": Groups,
    "curves of ": tuple[Smooth, ...],
    "outcomes of ": tuple[Label, Label],
    "index si(": IndexTerm,
    "slices local(": LocalTerm,
    estimability.NULL_VECTORS: estimability.NullVectors,
    omitted.COLLINEAR_TERMS: tuple[str, ...],
}
# What is saved of a sampling design.
_SAMPLING: dict[str, Any] = {
    "weight_type": Literal["frequency", "sampling"],
    "kind": Kind,
    "variables": list[tuple[Literal["weights", "groups", "strata", "time"], Any, str, bool]],
    "lags": int | None,
    "subset": str,
    "outside": Annotated[Ints, "n"],
    "surveyed": dict[str, float],
}


def describe(frame: Frame) -> dict[str, Any]:
    """Return what is saved of a frame, with only the columns that it used."""
    columns = {name: frame._table[name] for name in frame._used}
    return {
        "recipe": replace(frame.recipe, context={}, allowance=None),
        "context": context.describe(frame.recipe.context),
        "design": frame.design,
        "index": indexes.describe(frame.index),
        "columns": [[name, _describe_column(column)] for name, column in columns.items()],
        "weightless": frame.weightless,
        "singletons": frame.singletons,
        "sampling": frame.sampling and _describe_sampling(frame.sampling),
    }


def _describe_column(column: Column) -> dict[str, Any]:
    return {"kind": column.kind, "values": indexes.describe(pd.Index(column.values.array))}


def _describe_sampling(design: SamplingDesign) -> dict[str, Any]:
    variables = [
        (variable.role, _describe_column(variable.column), variable.name, variable.is_required)
        for variable in design.variables
    ]
    return {name: getattr(design, name) for name in _SAMPLING} | {"variables": variables}


def _restore_sampling(stored: dict[str, Any], design: Design, table: Table, longest: int) -> SamplingDesign:
    what = "the sampling design"
    require(is_plain(stored) and all(matches(stored[n], hint, {}) for n, hint in _SAMPLING.items()), what)
    variables = tuple(
        Variable(role, _column(column["kind"], column["values"], len(table), longest), name, is_required)
        for role, column, name, is_required in stored["variables"]
    )
    fields: dict[str, Any] = {name: stored[name] for name in _SAMPLING} | {"variables": variables}
    found = SamplingDesign(table.index, **fields)
    require(np.isin(found.outside, np.delete(np.arange(len(table)), design.rows)).all(), what)
    require(all(variable.column.values.dtype == float for variable in found.of("weights")), what)
    require(np.array_equal(found.weights[design.rows], design.row_weights) and (found.lags or 0) >= 0, what)
    return found


def restore(stored: dict[str, Any], size: int, functions: Mapping[str, Any], trusted: bool) -> Frame:
    """Undo `describe`. Unless the file, of `size` bytes, is `trusted`, its formula runs under a guard."""
    recipe, design = stored["recipe"], stored["design"]
    weightless, singletons = stored["weightless"], stored.get("singletons", 0)
    require(matches((recipe, design, weightless, singletons), tuple[Recipe, Design, int, int], {}), "a frame")
    require(is_plain([stored["index"], stored["columns"]]), "the table")
    table = Table(pd.DataFrame(index=indexes.restore(stored["index"], size)))
    longest = size // max(len(stored["columns"]), 1)
    table.columns = {
        name: _column(c["kind"], c["values"], len(table), longest) for name, c in stored["columns"]
    }
    _check(recipe, design, table)
    variables = context.restore(stored["context"], functions, trusted)
    given = [value for name, value in variables.items() if value is functions.get(name, ...)]
    # Format 1 did not record the units of dates or the spelling of ids, but its columns show them.
    types = {}
    for name, kind in recipe.types.items():
        shown = table[name].type
        types[name] = replace(shown, zone=kind.zone, are_widened=kind.are_widened or shown.are_widened)
    recipe = replace(
        recipe,
        context=variables,
        types=types,
        allowance=None if trusted else Allowance(given, size),
    )
    if not trusted and len(design.rows):
        _check_replay(recipe, design, table, bool(given))
    for old in recipe.layout.expressions() if recipe.is_format_1 else ():
        if Expression.of_code(old.text).label:
            found = f"The release that fitted {old.name} applied & or | before the comparison, unlike R."
            warn("specification", f"{found} So do this result's predictions: fit it again.")
    sampling = (
        _restore_sampling(stored["sampling"], design, table, longest) if stored.get("sampling") else None
    )
    design = replace(design, terms=recipe.terms)
    if len(design.terms.absorbed) > 1 and len(design.rows) and estimability.NULL_VECTORS not in recipe.memory:
        # Earlier releases did not look for disconnected sets of absorbed effects.
        estimability.learn(recipe.scope(table, design.rows), design, None)
    return Frame(recipe, design, table, tuple(table.columns), weightless, (), singletons, sampling)


def _column(kind: str, stored: dict[str, Any], rows: int, longest: int) -> Column:
    values = indexes.restore(stored, longest)
    column = normalise(values, "a stored column")
    stored_as = {"text": "category", "bool": "number"}.get(kind, kind)
    require(len(values) == rows and column.kind == stored_as, "a column")
    return Column(kind, column.values)


def _check(recipe: Recipe, design: Design, table: Table) -> None:
    rows, expressions = design.rows, recipe.layout.expressions()
    require(design.terms == recipe.terms, "the terms")
    response, left_side = recipe.layout.response, recipe.layout.left_side
    require(
        recipe.terms.response_kind == (response.function if response else "plain"), "the kind of response"
    )
    has_columns = design.response_columns.keys() == {column.name for column in left_side.columns}
    require(has_columns and left_side.is_valid(design), "the columns of the response")
    require(
        (np.diff(rows, prepend=-1, append=len(table)) > 0).all() and (len(rows) or not len(table)),
        "the rows fitted",
    )
    require(set(recipe.types) == set(binding.columns_of(recipe.uses, expressions)), "the formula's columns")
    require(all(set(u.required) <= set(u.columns) for u in recipe.uses.values()), "the formula's columns")
    require(
        all(n in table and table[n].kind == fitted.kind for n, fitted in recipe.types.items()), "a column"
    )
    for fitted in recipe.types.values():
        indexes.check_zone(fitted.zone)
    for key, value in recipe.memory.items():
        hints = [hint for start, hint in _MEMORY_TYPES.items() if key.startswith(start)]
        require(all(matches(value, hint, {}) for hint in hints), "what the formula learnt")
    learnt = {estimability.NULL_VECTORS, omitted.COLLINEAR_TERMS}
    require(not recipe.terms.omitted or learnt <= recipe.memory.keys(), "what the formula learnt")
    curves = [s for call in recipe.layout.smooths for s in recipe.memory[f"curves of {call.source.text}"]]
    widths = [(term.name, term.stop - term.start) for term in recipe.terms.smooths]
    require([(smooth.name, smooth.width) for smooth in curves] == widths, "the smooths")


def _check_replay(recipe: Recipe, design: Design, table: Table, has_functions: bool) -> None:
    """Replay the formula on a few of the rows fitted, which must give the columns that were stored.

    Anything that the guard would refuse at prediction is thus refused at loading, by the same rules.
    """
    y = design.rows if design.y is None else design.y.reshape(len(design.y), -1)[:, 0]
    spread = np.linspace(0, len(y) - 1, _TRIAL_ROWS).astype(int)
    chosen = np.unique([*spread, y.argmin(), y.argmax()])
    sample = Table(pd.DataFrame(index=design.rows[chosen]))
    sample.columns = {name: table[name].take(design.rows[chosen]) for name in recipe.types}
    # A column in a zone without a standard name comes back in UTC, so its hours differ.
    has_fitted_zones = all(table[name].type.zone == fitted.zone for name, fitted in recipe.types.items())
    uses: list[tuple[bool, Membership]] = [(True, "given"), (False, "given"), (False, "new"), (False, "none")]
    replayable = [u for u in uses if all(e.text not in recipe.fixed for e in recipe.layout.expressions(*u))]
    try:
        if has_fitted_zones and replayable:
            with_response, groups = replayable[0]
            replayed = recipe.replay(sample, with_response, groups)[0]
            require(
                len(replayed.groups) == (0 if groups == "none" else len(design.groups)), "the group terms"
            )
            for found, expected in _paired(replayed, design, groups):
                size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
                sampled = expected[chosen]
                if found.shape != sampled.shape or not np.allclose(found, sampled, 1e-7, 1e-9 * size):
                    raise BqregError("its formula does not give the columns that were fitted.")
    except BqregError as error:
        if isinstance(error, StorageError) or not has_functions:
            raise
        warn("data", f"With these functions, the stored result cannot predict as it did: {error}")


def _paired(replayed: Design, stored: Design, groups: Membership) -> list[tuple[Any, Any]]:
    given = [] if replayed.y is None else ["y"]
    pairs = [(getattr(replayed, name), getattr(stored, name)) for name in ("X", "offset", "local", *given)]
    pairs += [(values, stored.response_columns[name]) for name, values in replayed.response_columns.items()]
    terms = [*zip(replayed.groups, stored.groups), *zip(replayed.indices, stored.indices, strict=True)]
    for found, expected in terms:
        pairs.append((found.values, expected.values))
        if groups == "given":
            pairs.append((found.codes, expected.codes))
    return [pair for pair in pairs if pair[0] is not None or pair[1] is not None]
