"""A formula with what it learnt from the training rows, and a table with its design under that formula."""

import contextlib
import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bqreg.design import Band, Design, Ints, Label, Terms
from bqreg.errors import BqregError, Caution, DataError, FormulaError, issue, suggest
from bqreg.formula.data import text
from bqreg.formula.data.columns import Column, ColumnType, categorise, to_numbers
from bqreg.formula.data.tables import Table, as_frame
from bqreg.formula.evaluation import binding
from bqreg.formula.evaluation.binding import Uses
from bqreg.formula.evaluation.context import Context
from bqreg.formula.evaluation.evaluator import MissingRows
from bqreg.formula.evaluation.guard import Allowance, Guard
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.parsing.expressions import Expression
from bqreg.formula.sampling.design import SamplingDesign
from bqreg.formula.terms import aliasing, estimability, omitted, smooths
from bqreg.formula.terms.assembly import assemble
from bqreg.formula.terms.layout import Layout, Membership, lay_out


@dataclass(frozen=True, eq=False, repr=False)
class Recipe:
    """Everything needed to turn new rows into the columns of a fitted design, which is called replaying it.

    `uses` says which columns each expression reads, by its text. `memory` holds what was learnt from the
    training rows, such as knots and levels. `fixed` lists the expressions whose value depends on other rows
    or on outside vectors, and so cannot be replayed. A recipe from an untrusted file has an `allowance`,
    which limits what it may call and how much memory it may use.
    """

    formula: str
    terms: Terms
    layout: Layout
    uses: dict[str, Uses]
    types: dict[str, ColumnType]
    memory: dict[str, Any]
    fixed: tuple[str, ...]
    context: dict[str, Any] = field(default_factory=Context)
    is_format_1: bool = False
    allowance: Allowance | None = None

    def __repr__(self) -> str:
        return f"Recipe({self.formula!r})"

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that the right side reads."""
        return tuple(binding.columns_of(self.uses, self.layout.covariates()))

    @property
    def group_variables(self) -> tuple[str, ...]:
        """The grouping columns that nothing else on the right side reads."""
        others = binding.columns_of(self.uses, self.layout.covariates("new"))
        factors = (factor for grouping in self.layout.groupings for factor in grouping.factors)
        return tuple(name for name in binding.columns_of(self.uses, factors) if name not in others)

    @property
    def undetermined_variables(self) -> tuple[str, ...]:
        """The columns whose effect on the response the fit cannot tell from the absorbed effects."""
        names = self.memory.get(omitted.COLLINEAR_TERMS, ())
        factors = (factor for term in self.layout.linear if term.name in names for factor in term.factors)
        return tuple(binding.columns_of(self.uses, factors))

    @property
    def response_variables(self) -> list[str]:
        """The columns that the response is made of."""
        return binding.columns_of(self.uses, self.layout.response.arguments if self.layout.response else ())

    @property
    def outcomes(self) -> tuple[Label, ...]:
        """The labels that the response codes as 0 and 1, if it has two outcomes."""
        response = self.layout.response
        return self.memory.get(f"outcomes of {response.arguments[0].text}", ()) if response else ()

    def scope(self, table: Table, rows: Ints, unseen: list[Ints] | None = None) -> Scope:
        """A scope that replays what was learnt."""
        columns = len(self.terms.columns + self.terms.omitted)
        columns += sum(len(term.columns) for term in self.terms.groups)
        guard = Guard(self.allowance, len(rows), columns) if self.allowance else None
        scope = Scope(table, self.types, rows, self.context, self.memory, whole=len(rows) == len(table))
        return replace(scope, unseen=unseen, guard=guard, is_format_1=self.is_format_1)

    def apply(self, data: Any, *, response: bool = False, groups: Membership = "given") -> "Frame":
        """Make the design of new rows, leaving out those that are incomplete or not estimable."""
        table = Table(as_frame(data), self.types)
        design, notes = self.replay(table, response, groups)
        issue(notes)
        return Frame(self, design, table, tuple(table.columns))

    def unseen_rows(self, data: Any) -> NDArray[np.bool_]:
        """Flag the rows with a fixed level that the fit has not seen, or that are not estimable."""
        unseen: list[Ints] = []
        table = Table(as_frame(data), self.types)
        self.replay(table, False, "given", unseen)
        flags = np.zeros(len(table), dtype=bool)
        for rows in unseen:
            flags[rows] = True
        return flags

    def replay(
        self, table: Table, response: bool, groups: Membership, unseen: list[Ints] | None = None
    ) -> tuple[Design, list[Caution]]:
        """Make the design of a table's complete rows.

        If `unseen` is a list, rows with an unseen level and rows that are not estimable are added to it,
        instead of causing an error or being left out.
        """
        needed = [column for column in self.layout.left_side.columns if column.is_needed_to_predict]
        given = [expression for column, expression in self.layout.response_columns if column in needed]
        # New rows may lack these columns of the response, since latent predictions do without them.
        has_response_columns = bool(needed) and not response and self._can_evaluate(given, table)
        expressions = [*self.layout.expressions(response, groups), *(given if has_response_columns else ())]
        must_be_finite = set(expressions) - self.layout.limits
        for expression in expressions:
            if expression.text in self.fixed:
                raise FormulaError(
                    f"{expression.name} cannot be evaluated on new rows, because its value in a row depends "
                    "on other rows or on an object outside the data. Make it a column, and fit again."
                )
        for name in binding.columns_of(self.uses, expressions):
            if name not in table:
                raise DataError(
                    f"The new rows have no column {name!r}, which the formula uses.{table.hint(name)}"
                )

        left_out: list[Caution] = []

        def attempt(rows: Ints) -> tuple[Design, list[Caution]]:
            scope = self.scope(table, rows, unseen)
            binding.refuse_infinite(
                scope, binding.columns_of(self.uses, (e for e in expressions if e in must_be_finite))
            )
            try:
                design = assemble(scope, self.layout, self.terms, response, groups)
            except estimability.NotEstimable as found:
                left_out.append(found.caution)
                raise
            if has_response_columns and self.layout.response:
                columns = self.layout.left_side.read_columns(scope, self.layout.response, needed)
                design = replace(design, response_columns=columns)
            return design, [*left_out, *scope.notes]

        required = [name for expression in expressions for name in self.uses[expression.text].required]
        return binding.on_complete_rows(table, binding.incomplete(table, required), attempt)

    def _can_evaluate(self, expressions: list[Expression], table: Table) -> bool:
        is_replayable = not any(expression.text in self.fixed for expression in expressions)
        return is_replayable and all(name in table for name in binding.columns_of(self.uses, expressions))

    def smooth(self, name: str) -> smooths.Smooth:
        """The curve or surface of one smooth term."""
        found = {s.name: s for c in self.layout.smooths for s in self.memory[f"curves of {c.source.text}"]}
        if name not in found:
            known = f"Its smooths are {text.listed(list(found), 8)}." if found else "It has none."
            raise BqregError(f"{name!r} is not a smooth of the model. {known}{suggest(name, found)}")
        return found[name]

    def by_term(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Respell the keys as the design spells its terms. A key for one curve overrides one for several."""
        for key in given:
            if self._is_omitted(str(key)):
                raise BqregError(
                    f"{key} is left out of the model, because it is collinear with the absorbed factors, so "
                    "it takes no prior and no constraint."
                )
        matches = [(self.term_names(str(key)) or (key,), value) for key, value in given.items()]
        return {name: value for names, value in sorted(matches, key=lambda m: -len(m[0])) for name in names}

    def _is_omitted(self, name: str) -> bool:
        """Whether this column, or every column of this term, was left out as collinear."""
        is_collinear = name in self.memory.get(omitted.COLLINEAR_TERMS, ())
        return (name in self.terms.omitted or is_collinear) and not self.term_names(name)

    def term_names(self, written: str) -> tuple[str, ...]:
        """Return the names of the terms that some text stands for, however it is spaced or ordered.

        "s(x)" and "s(x, by=g)" give every curve of that smooth, and unknown text gives nothing.
        """
        terms = self.terms
        every: list[Any] = [*terms.linear, *terms.smooths, *terms.groups, *terms.indices]
        known = [term.name for term in every]
        if written in known:
            return (written,)
        try:
            parsed = lay_out(f"~ 0 + ({written})", Table(pd.DataFrame()), lambda _: None, (), True)
        except BqregError:
            return ()
        keys = {term.key for term in parsed.linear}
        wanted = [term.name for term in self.layout.linear if term.key in keys]
        for call in self.layout.specials:
            if any(
                call.key[:2] == other.key[:2] and other.by in (None, call.by) for other in parsed.specials
            ):
                wanted += [smooth.name for smooth in self.memory.get(f"curves of {call.source.text}", ())]
                wanted += [term.name for term in terms.indices if term.name.startswith(call.name)]
        for grouping in parsed.groupings:
            factor = ":".join(expression.name for expression in grouping.factors)
            wanted += [term.name for term in terms.groups if term.factor == factor]
        return tuple(name for name in known if name in wanted)


@dataclass(frozen=True, eq=False, repr=False)
class Frame:
    """A table, its `recipe`, and the `design` of its complete rows.

    `weightless` counts the complete rows that were left out because their weight is zero, and `singletons`
    those that were alone in a level of an absorbed factor. `bands` holds the spline columns of training rows
    in the form that samplers use, and is not saved. The frame of a model has the `sampling` design of its
    whole table, unless it comes from a file that did not record one. `cautions` are for the fit to keep.
    """

    recipe: Recipe
    design: Design
    _table: Table
    _used: tuple[str, ...]
    weightless: int = 0
    bands: tuple[Band, ...] = ()
    singletons: int = 0
    sampling: SamplingDesign | None = None
    cautions: tuple[Caution, ...] = ()

    def __repr__(self) -> str:
        return f"Frame({self.recipe.formula!r}, {len(self.design.rows):,} of {len(self.index):,} rows)"

    @property
    def index(self) -> pd.Index:
        """The labels of all rows of the table."""
        return self._table.index

    @functools.cached_property
    def data(self) -> pd.DataFrame:
        """The columns used, on all rows: numbers, bools, categories, dates and durations."""
        columns = {name: self._table[name] for name in self._used}
        arrays = {n: c.values.astype("boolean") if c.kind == "bool" else c.values for n, c in columns.items()}
        return pd.DataFrame(arrays, index=pd.RangeIndex(len(self.index))).set_axis(self.index)

    def without_rows(self) -> "Frame":
        """A frame that has the same recipe and types of column, but none of the rows."""
        table, none = Table(pd.DataFrame()), np.arange(0)
        table.columns = {name: self._table[name].take(none) for name in self.recipe.types}
        design = Design(self.design.terms, none, self.design.X[none], self.design.outcome[none])
        return Frame(self.recipe, design, table, tuple(table.columns))

    def _vector(self, source: Any, role: str) -> Column:
        column = self._table.vector(source, role).take(self.design.rows)
        missing = np.flatnonzero(column.values.isna())
        if missing.size:
            named = f"{role}={source!r}" if isinstance(source, str) else role
            row = self._table.row(int(self.design.rows[missing[0]]))
            raise DataError(
                f"{named} is missing in {row}, which the model uses. Fill it in, or drop such rows."
            )
        return column

    def column(self, source: Any, role: str) -> NDArray[Any]:
        """Return a column, given by name or as one value per row of the table, on the design's rows.

        Categories come as objects, and all else as floats. `role` names the argument in errors.
        """
        column = self._vector(source, role)
        return column.values.to_numpy(dtype=object) if column.is_categorical else to_numbers(column, role)

    def codes(self, source: Any, role: str) -> tuple[Ints, tuple[Label, ...]]:
        """Return such a column as a code for each of the design's rows, and the labels that they index."""
        column = self._vector(source, role)
        codes, labels = categorise(column)
        name = source if isinstance(source, str) else role
        issue(text.check_labels(labels, name) if column.kind == "text" else column.cautions_as_labels(name))
        return codes, tuple(labels)

    @functools.cached_property
    def smooth_pieces(self) -> dict[str, smooths.Piece]:
        """The rows and covariates of each smooth, by name; without those that cannot be evaluated again."""
        scope = self.recipe.scope(self._table, self.design.rows)
        layout = self.recipe.layout
        found: dict[str, smooths.Piece] = {}
        for special in layout.smooths:
            with contextlib.suppress(BqregError, MissingRows):
                found |= {piece.smooth.name: piece for piece in smooths.pieces(scope, layout, special)}
        return found

    def why_aliased(self, column: str) -> str:
        """What in the formula makes a column depend on the others, and what to write; or an empty string."""
        scope = self.recipe.scope(self._table, self.design.rows)
        return aliasing.explain(scope, self.recipe.layout, self.design.terms, column)
