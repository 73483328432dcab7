"""Linear terms as columns: the coding of categories, and the products that interactions make."""

import ast
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bqreg import checks
from bqreg.design import INTERCEPT, Floats, Ints, Label, LinearTerm
from bqreg.errors import DataError, FormulaError, LimitError, require, suggest
from bqreg.formula import formulaic_compat
from bqreg.formula.bases.transforms import Basis
from bqreg.formula.data import text
from bqreg.formula.data.columns import Column, categorise, label_of, match, to_numbers
from bqreg.formula.evaluation.factors import Factor
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.parsing.expansion import Term
from bqreg.formula.parsing.expressions import Expression

MAX_CROSSED = 8
_MAX_MARGINS = 100_000
_CELLS = 2**16


@dataclass(frozen=True, eq=False)
class Levels:
    """A factor's training labels, and its full and reduced codings unless they are treatment dummies."""

    labels: tuple[Label, ...]
    suffixes: tuple[tuple[str, ...], ...] = ()
    matrices: tuple[Floats, ...] = ()

    def _check(self) -> None:
        shapes = [(len(self.labels), len(suffixes)) for suffixes in self.suffixes]
        require(
            len(self.labels) > 1 and shapes == [matrix.shape for matrix in self.matrices], "the contrasts"
        )


def categories(scope: Scope, expression: Expression) -> tuple[Ints, Levels]:
    """Return each row's code among the training levels of a fixed factor, and those levels."""
    column = scope.vector(expression)
    if scope.learning and column.kind != "text" and len(scope.rows) > _CELLS:
        # Labelling a million levels takes seconds, so their number is checked first.
        count = column.values.nunique()
        what = f"The term {expression.name}, with {count:,} levels in {len(scope.rows):,} rows,"
        checks.memory(
            8.0 * count * len(scope.rows), what, "Many categories suit a group term such as (1 | g)."
        )
    codes, labels = categorise(column)
    levels = scope.remember(f"levels of {expression.text}", lambda: _learn(scope, expression, codes, labels))
    known = match(labels, levels.labels)
    if (known < 0).any():
        unseen = known[codes] < 0
        if scope.unseen is None:
            new = [labels[code] for code in dict.fromkeys(codes[unseen][:1000].tolist())]
            hint = suggest(new[0], levels.labels[:1000]) if isinstance(new[0], str) else ""
            raise DataError(
                f"{expression.name} has the level {text.listed(new)} in {scope.row(unseen)}, which the fit "
                f"has not seen. Its levels are {text.listed(levels.labels, 8)}.{hint}"
            )
        scope.unseen.append(scope.rows[unseen])
    return np.maximum(known, 0)[codes], levels


def _learn(scope: Scope, expression: Expression, codes: Ints, labels: list[Label]) -> Levels:
    value, name = scope.value(expression), expression.name
    if scope.vector(expression).kind == "text":
        if not isinstance(value, Factor):
            # The value that spoilt a numeric column may be in a row that is dropped.
            whole = scope.table[name] if name in scope.columns else scope.vector(expression)
            scope.notes += text.check_categories(
                whole.values.cat.categories.tolist(), whole.values.cat.codes.to_numpy(), name
            )
        scope.notes += text.check_labels(labels, name)
        scope.notes += text.check_misspellings(labels, codes, name)
    if len(labels) < 2:
        raise DataError(f"{name} is constant: its only level in the rows used is {text.listed(labels)}.")
    if not isinstance(value, Factor) or (value.levels is None and value.contrasts is None):
        return Levels(tuple(labels))
    try:
        if value.levels is not None:
            found = match([label_of(level) for level in value.levels], labels)
            if absent := [labels[at] for at in np.setdiff1d(np.arange(len(labels)), found).tolist()]:
                raise ValueError(f"the data also hold {text.listed(absent)}, which levels= leaves out")
            labels = [labels[at] for at in dict.fromkeys(found[found >= 0].tolist())]
        if value.contrasts is None:
            return Levels(tuple(labels))
        checks.memory(32.0 * len(labels) ** 2, f"The contrasts of {name}", "Use a group term instead.")
        full, reduced = (formulaic_compat.coding(value.contrasts, labels, flag) for flag in (False, True))
    except LimitError:
        raise
    except (ValueError, TypeError, IndexError, KeyError, AttributeError) as error:
        raise FormulaError(f"Cannot code {name}: {str(error).rstrip('.')}.") from error
    if not np.isfinite(reduced[1]).all():
        raise FormulaError(f"The contrasts of {name} are not finite.")
    return Levels(tuple(labels), (tuple(full[0]), tuple(reduced[0])), (full[1], reduced[1]))


@dataclass(frozen=True, eq=False)
class _Source:
    """An evaluated factor: numbers (n, m) with their `suffixes`, or codes (n,) with their `levels`.

    With `positions`, the numbers are a whole column of the table, which saves a copy of the rows kept.
    """

    name: str
    data: Any
    suffixes: tuple[str, ...] = ("",)
    levels: Levels | None = None
    spans_intercept: bool = False
    positions: Ints | None = None

    def labels(self, reduced: bool) -> Sequence[str]:
        if self.levels is None:
            return self.suffixes[reduced:]
        if self.levels.suffixes:
            return self.levels.suffixes[reduced]
        return [f"[{'T.' * reduced}{label}]" for label in self.levels.labels[reduced:]]

    def width(self, reduced: bool) -> int:
        if self.levels is not None and not self.levels.suffixes:
            return len(self.levels.labels) - reduced
        return len(self.labels(reduced))

    def references(self, reduced: bool) -> list[str | None]:
        """For each column, the factor's name if it is the dummy of the reference level, or else None."""
        if self.levels is None or reduced:
            return [None] * self.width(reduced)
        is_reference = np.arange(len(self.levels.labels)) == 0
        if self.levels.matrices:
            is_reference = ~self.levels.matrices[1].any(axis=1)
        return [self.name if flag else None for flag in is_reference]

    def block(self, rows: slice, reduced: bool) -> Any:
        if self.levels is None:
            return self.data[rows if self.positions is None else self.positions[rows], int(reduced) :]
        if self.levels.matrices:
            return self.levels.matrices[reduced][self.data[rows]]
        return self.data[rows, None] == np.arange(int(reduced), len(self.levels.labels))


def _source(scope: Scope, expression: Expression) -> _Source:
    name, key = expression.name, f"columns of {expression.text}"
    if (
        isinstance(expression.tree, ast.Name)
        and name in scope.columns
        and not scope.table[name].is_categorical
    ):
        whole = scope.table[name]
        is_plain = whole.kind == "number" and isinstance(whole.values.dtype, np.dtype)
        data = whole.values.to_numpy() if is_plain else to_numbers(whole, name)
        return _Source(name, data[:, None], positions=None if scope.whole else scope.rows)
    value = scope.value(expression)
    is_categorical = isinstance(value, Factor) or (isinstance(value, Column) and value.is_categorical)
    # On new rows the fit decides: an empty or all-digit result says nothing about its kind.
    if is_categorical if scope.learning else key not in scope.memory:
        codes, levels = categories(scope, expression)
        return _Source(name, codes, levels=levels, spans_intercept=True)
    if isinstance(value, Basis):
        source = _Source(
            name, value.values, tuple(f"[{f}]" for f in value.fields), None, value.spans_intercept
        )
    else:
        source = _Source(name, scope.numbers(expression)[:, None])
    if scope.remember(key, lambda: source.suffixes) != source.suffixes:
        raise DataError(f"{name} gives other columns on the new rows than it gave in the fit.")
    return source


class Coded:
    """Terms whose factors are evaluated and whose coding is chosen, so their `widths` are known."""

    def __init__(self, scope: Scope, terms: Sequence[Term]) -> None:
        self.scope, self.terms = scope, terms
        factors = dict.fromkeys(factor for term in terms for factor in term.factors)
        sources = {factor: _source(scope, factor) for factor in factors}
        for term in terms:
            if sum(sources[factor].spans_intercept for factor in term.factors) > MAX_CROSSED:
                raise LimitError(
                    f"The term {term.name} crosses more than the limit of {MAX_CROSSED} factors."
                )
        if sum(2 ** sum(sources[f].spans_intercept for f in term.factors) for term in terms) > _MAX_MARGINS:
            raise LimitError(
                f"The interactions up to {terms[-1].name} have more than the limit of {_MAX_MARGINS:,} "
                "margins. Cross fewer factors."
            )
        described = [[(f.text, sources[f].spans_intercept) for f in term.factors] for term in terms]
        key = "coding of " + " + ".join(":".join(f.text for f in term.factors) or "1" for term in terms)
        coding = scope.remember(key, lambda: formulaic_compat.full_rank_parts(described))
        self.parts = [
            [[(sources[term.factors[position]], reduced) for position, reduced in part] for part in parts]
            for term, parts in zip(terms, coding, strict=True)
        ]
        self.widths = [
            sum(math.prod(source.width(reduced) for source, reduced in part) for part in parts)
            for parts in self.parts
        ]
        if scope.guard:
            for part in itertools.chain.from_iterable(self.parts):
                scope.guard.reserve(8 * len(scope.rows) * math.prod(max(s.width(r), 1) for s, r in part))

    def linear_terms(self) -> tuple[LinearTerm, ...]:
        """The terms that have columns, with the positions of those."""
        spans = zip(self.terms, self.widths, itertools.accumulate(self.widths), strict=True)
        return tuple(LinearTerm(t.name, stop - width, stop, t.shared) for t, width, stop in spans if width)

    def names(self) -> list[str]:
        """The names of the columns. In an interaction, the first factor varies fastest."""
        names = []
        for part in itertools.chain.from_iterable(self.parts):
            labels = [[source.name + suffix for suffix in source.labels(reduced)] for source, reduced in part]
            names += [":".join(chosen[::-1]) or INTERCEPT for chosen in itertools.product(*labels[::-1])]
        return names

    def references(self) -> list[set[str]]:
        """For each column, the factors that have a dummy for every level and are at their reference in it."""
        found = []
        for part in itertools.chain.from_iterable(self.parts):
            marks = [source.references(reduced) for source, reduced in part]
            found += [set(filter(None, chosen)) for chosen in itertools.product(*marks[::-1])]
        return found

    def fill(self, out: Floats) -> None:
        """Write the columns into `out`, a cache-sized stretch of rows at a time."""
        step = max(_CELLS // max(out.shape[1], 1), 1024)
        for first in range(0, len(out), step):
            rows, start = slice(first, first + step), 0
            for term, parts in zip(self.terms, self.parts, strict=True):
                for part in parts:
                    blocks = [source.block(rows, reduced) for source, reduced in part]
                    block = blocks[0] if blocks else np.ones((1, 1))
                    if len(blocks) > 1 or term.scale != 1:
                        block = self._product(term, blocks, first)
                    out[rows, start : start + block.shape[1]] = block
                    start += block.shape[1]

    def _product(self, term: Term, blocks: list[Any], first: int) -> Floats:
        with np.errstate(all="ignore"):
            product = term.scale * blocks[0].astype(np.float64)
            for block in blocks[1:]:
                product = (block[:, :, None] * product[:, None, :]).reshape(len(block), -1)
        self.scope.on(self.scope.rows[first : first + len(product)]).require_finite(product, term.name)
        return product
