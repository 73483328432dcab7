"""A formula sorted into its response and its kinds of term, before any row is read."""

import ast
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from bqreg import checks
from bqreg.design import Shared
from bqreg.errors import BqregError, FormulaError, suggest
from bqreg.formula.data.tables import Table, tidy
from bqreg.formula.evaluation import names
from bqreg.formula.parsing import syntax
from bqreg.formula.parsing.expansion import SMOOTHS, Bar, Expander, Term, leaf, special_responses, walk
from bqreg.formula.parsing.expressions import Expression
from bqreg.formula.parsing.source import error_at
from bqreg.formula.parsing.syntax import Node, Part
from bqreg.formula.terms.responses import LeftSide, ResponseColumn, declared
from bqreg.formula.terms.special import Special

# For each special function: the fewest and most columns it takes, and its options in order.
# A response declares its own.
_SIGNATURES: dict[str, tuple[int, int | None, tuple[str, ...]]] = {
    "s": (1, 3, ("k", "basis", "by", "degree", "shape", "period", "bs")),
    "te": (2, 3, ("k", "basis", "by", "shape", "period", "bs")),
    "ti": (1, 3, ("k", "basis", "by", "shape", "period", "bs")),
    "si": (2, None, ("by", "k")),
    "local": (1, 1, ("at", "degree", "bandwidth", "kernel")),
    "offset": (1, 1, ()),
    "cbind": (2, None, ()),
    "shared": (0, 0, ("tau",)),
}

# Which groups the rows are taken to be in: those "given" by their columns, a "new" group whatever the columns
# say, or "none", so that they get no group effects.
Membership = Literal["given", "new", "none"]


@dataclass(frozen=True)
class Grouping:
    """`effects` that vary over the combinations of `factors`, unpenalised if it `is_absorbed`."""

    effects: tuple[Term, ...]
    factors: tuple[Expression, ...]
    correlated: bool
    shared: Shared | None = None
    is_absorbed: bool = False

    def expressions(self, groups: Membership) -> list[Expression]:
        """What is evaluated on every row."""
        effects = [factor for term in self.effects for factor in term.factors]
        return {"given": [*effects, *self.factors], "new": effects, "none": []}[groups]


@dataclass(frozen=True)
class Layout:
    """The terms of a formula, by kind. A plain response is the special function "plain"."""

    response: Special | None
    linear: tuple[Term, ...]
    specials: tuple[Special, ...]
    groupings: tuple[Grouping, ...]

    def calls(self, function: str) -> list[Special]:
        """The special terms of one kind."""
        return [special for special in self.specials if special.function == function]

    @property
    def smooths(self) -> list[Special]:
        """The terms `s()`, `te()` and `ti()`."""
        return [special for special in self.specials if special.function in SMOOTHS]

    @property
    def absorbed(self) -> list[Grouping]:
        """The factors after the formula's bar."""
        return [grouping for grouping in self.groupings if grouping.is_absorbed]

    @property
    def left_side(self) -> type[LeftSide]:
        """What the response declares."""
        return declared(self.response.function if self.response else "plain")

    @property
    def response_columns(self) -> list[tuple[ResponseColumn, Expression]]:
        """The further columns of the response that the formula gives, each after its declaration."""
        given = self.response.options if self.response else {}
        return [(column, given[column.name]) for column in self.left_side.columns if column.name in given]

    @property
    def limits(self) -> set[Expression]:
        """The expressions that serve only as limits of the response, and so may be constant or infinite."""
        may_be_limits: set[Expression] = set()
        must_be_finite = {*(self.response.arguments if self.response else ()), *self.covariates()}
        for column, expression in self.response_columns:
            (may_be_limits if column.may_be_constant or column.may_be_infinite else must_be_finite).add(
                expression
            )
        return may_be_limits - must_be_finite

    def expressions(self, response: bool = True, groups: Membership = "given") -> list[Expression]:
        """Every distinct expression that is evaluated on each row."""
        left = []
        if response and self.response:
            left = [*self.response.arguments, *(expression for _, expression in self.response_columns)]
        return list(dict.fromkeys([*left, *self.covariates(groups)]))

    def covariates(self, groups: Membership = "given") -> Iterator[Expression]:
        """Every expression that the right side evaluates on each row."""
        for term in self.linear:
            yield from term.factors
        for special in self.specials:
            yield from special.expressions()
        for grouping in self.groupings:
            yield from grouping.expressions(groups)


@dataclass(frozen=True)
class _Reading:
    """A formula that is being read against a table, with the arguments of `lay_out`."""

    formula: str
    table: Table
    option: Callable[[Expression], Any]
    reserved: Collection[str]

    def expander(self, dot: Sequence[str] = ()) -> Expander:
        return Expander(self.formula, dot, self._share)

    def _share(self, node: Node) -> Shared:
        call = _special(self.formula, leaf(self.formula, Node("code", node.start, f"shared({node.text})")))
        tau = self.option(call.options["tau"]) if call.options else None
        try:
            return Shared(
                None if tau is None else tuple(checks.levels(np.asarray(tau, object).tolist()).tolist())
            )
        except BqregError as error:
            raise error_at(self.formula, node.start, f"In shared(): {error}") from None


@dataclass(frozen=True)
class _PartKind:
    """A kind of part of the right side: whether it has a '~' of its own, and what adds it to a layout."""

    has_left: bool
    add: Callable[[_Reading, Part, Layout], Layout]


def lay_out(
    formula: str,
    table: Table,
    option: Callable[[Expression], Any],
    reserved: Collection[str],
    one_sided: bool,
) -> Layout:
    """Read a formula. `option` evaluates a setting, and "." leaves out the columns `reserved`."""
    parsed = syntax.parse(formula)
    left = parsed.response
    if left is None and not one_sided:
        raise error_at(formula, 0, "The formula has no response: write it as 'y ~ x'.")
    if left is not None and one_sided:
        raise error_at(formula, left.start, "This formula takes no response: write it as '~ x'.")
    response = None if left is None else _response(formula, left)
    reading, layout = _Reading(formula, table, option, reserved), Layout(response, (), (), ())
    # The last part comes first, so that a "." can leave out the columns which later parts use.
    for kind, part in reversed(list(_with_kinds(formula, parsed.parts))):
        layout = kind.add(reading, part, layout)
    return layout


def left_side_of(formula: str) -> Special | None:
    """Read only the response of a formula."""
    left = syntax.parse(formula).response
    return None if left is None else _response(formula, left)


def _with_kinds(formula: str, parts: Sequence[Part]) -> Iterator[tuple[_PartKind, Part]]:
    """Pair each part with the next kind in `_PARTS` that has its form."""
    remaining = iter(_PARTS.values())
    for part in parts:
        kind = next((kind for kind in remaining if kind.has_left == (part.left is not None)), None)
        if kind is not None:
            yield kind, part
        elif part.left is not None:
            raise error_at(
                formula,
                part.left.start,
                "A part such as d ~ z names instruments, and bqreg fits no instrumental variables.",
            )
        else:
            raise error_at(
                formula,
                part.start,
                "The formula has a bar too many. Absorbed factors all follow one bar, as in y ~ x | a + b, "
                "and a group term has its own parentheses, as in (1 + x | g).",
            )


def _add_terms(reading: _Reading, part: Part, layout: Layout) -> Layout:
    """Add the linear, smooth and group terms."""
    formula, table, right = reading.formula, reading.table, part.right
    has_dot = any(node.kind == "dot" for node in walk(right))
    dot = _dot(formula, table, layout.expressions(), right, reading.reserved) if has_dot else ()
    expander = reading.expander(dot)
    terms, bars = expander.side(right)
    specials = tuple(_special(formula, term.factors[0], term.shared) for term in terms if term.special)
    groupings = (*(grouping for bar in bars for grouping in _groupings(expander, bar)), *layout.groupings)
    if layout.absorbed:
        terms = [Term(), *(term for term in terms if term.factors)]
    linear = tuple(term for term in terms if not term.special)
    layout = replace(layout, linear=linear, specials=specials, groupings=groupings)
    _check(formula, layout)
    for subtracted in expander.absent:
        if isinstance(subtracted.tree, ast.Name) and subtracted.name not in table:
            raise error_at(
                formula,
                subtracted.start,
                f"{subtracted.name!r} is not a column of the data.{table.hint(subtracted.name)}",
            )
    if has_dot and not any(layout.covariates()):
        raise FormulaError(f"The '.' in the formula stands for no column.{table.hint('.')}")
    for factor in layout.covariates() if has_dot else ():
        if factor.name.startswith("Unnamed: ") and factor.text not in formula:
            raise FormulaError(
                f"The '.' in the formula takes in {factor.name!r}, a column without a header, which is often "
                f"a saved index. Pass index_col=0 to read_csv, or write '. - {factor.text}'."
            )
    return layout


def _add_absorbed(reading: _Reading, part: Part, layout: Layout) -> Layout:
    """Add the factors whose categories each get an unpenalised effect."""
    expander = reading.expander()
    for node in walk(part.right):
        is_index = node.kind == "code" and node.text.endswith("]")
        if node.kind in ("bar", "shared", "dot", "number") or is_index:
            raise expander.error(
                node,
                "After the bar come the factors to absorb, as in y ~ x | a + b:c. Each has its own effects "
                "at every level, and no slopes. Other terms go before the bar.",
            )
    factors = expander.expand(_carets_as_colons(part.right))
    for term in (term for term in factors if term.special):
        raise expander.error(part.right, f"{term.name} cannot be absorbed: put it before the bar.")
    absorbed = (Grouping((Term(),), term.factors, True, is_absorbed=True) for term in factors)
    return replace(layout, groupings=(*absorbed, *layout.groupings))


def _carets_as_colons(node: Node) -> Node:
    """fixest writes the combinations of two factors as a^b."""
    operators = tuple(":" if symbol == "^" else symbol for symbol in node.operators)
    return replace(node, children=tuple(map(_carets_as_colons, node.children)), operators=operators)


# The parts of a right side, in the order in which they are written. All but the first may be left out.
_PARTS = {
    "terms": _PartKind(has_left=False, add=_add_terms),
    "absorbed factors": _PartKind(has_left=False, add=_add_absorbed),
}


def _response(formula: str, node: Node) -> Special:
    if node.kind not in ("name", "code"):
        raise error_at(
            formula,
            node.start,
            "The left side must be one response. Put arithmetic inside I(), as in I(a - b), and several "
            "responses inside cbind(a, b).",
        )
    expression = leaf(formula, node)
    if expression.function not in special_responses():
        return Special("plain", expression, (expression,))
    call = _special(formula, expression)
    for column in declared(call.function).columns:
        if column.default is None and column.name not in call.options:
            raise error_at(formula, expression.start, f"{expression.name} needs the column {column.name}=.")
    return call


def _special(formula: str, call: Expression, shared: Shared | None = None) -> Special:
    function, tree = call.function, call.tree
    if not isinstance(tree, ast.Call):
        raise error_at(formula, call.start, f"Cannot read {call.name}.")
    arguments = [call.part(argument) for argument in tree.args]
    keywords = [(str(keyword.arg), call.part(keyword.value)) for keyword in tree.keywords]
    if function in _SIGNATURES:
        (fewest, most, keys), row_options = _SIGNATURES[function], ["by"]
    else:
        response = declared(function)
        row_options = [column.name for column in response.columns]
        fewest, most, keys = 1, 1, (*row_options, *response.settings)
        try:
            arguments, keywords = response.arrange(arguments, keywords)
        except FormulaError as error:
            raise error_at(formula, call.start, str(error)) from None
    if function == "s" and arguments:
        _refuse_mgcv_groups(formula, call, arguments)
    if not fewest <= len(arguments) <= (len(arguments) if most is None else most):
        wanted = {0: "one sum of terms", 1: "one column", 2: "at least two columns"}[fewest]
        wanted = f"{'one to' if fewest == 1 else 'two or'} three columns" if function in SMOOTHS else wanted
        hint = {
            "s": " For one index of many, use si().",
            "te": " For one column, use s(x).",
            "si": " For one column, use s(x).",
            "cbind": " For one response, leave cbind() out.",
            "shared": " Join terms with '+'.",
        }.get(function, "")
        named = f" Give options by name: {', '.join(key + '=' for key in keys)}." if keys else ""
        raise error_at(formula, call.start, f"{function}() takes {wanted}.{hint}{named}")
    options: dict[str, Expression] = {}
    for key, value in keywords:
        if key in options:
            raise error_at(formula, call.start, f"{function}() is given {key}= twice.")
        if key not in keys:
            hint = suggest(key, keys)
            hint += f" Its options are {', '.join(keys)}." if keys else ""
            raise error_at(formula, call.start, f"{function}() has no option {key!r}.{hint}")
        options[key] = value
    options = {key: value for key, value in options.items() if value.text != "None"}
    for key in row_options:
        quoted = options[key].tree if key in options else None
        if isinstance(quoted, ast.Constant) and isinstance(quoted.value, str):
            options[key] = Expression.of_column(quoted.value, call.start)
    if function in SMOOTHS and any(isinstance(argument.tree, ast.Constant) for argument in arguments):
        raise error_at(formula, call.start, f"{function}() takes columns. Give options by name, as in k=10.")
    if len(set(arguments)) < len(arguments):
        raise error_at(formula, call.start, f"{call.name} is given the same column twice.")
    return Special(function, call, tuple(arguments), options, shared)


def _refuse_mgcv_groups(formula: str, call: Expression, arguments: list[Expression]) -> None:
    """mgcv writes group effects as smooths, with the bases "re" and "fs"."""
    *slopes, factor = (argument.name for argument in arguments)
    instead = {
        "re": f"({'0 + ' + ':'.join(slopes) if slopes else '1'} | {factor})",
        "fs": f"s({', '.join(slopes)}, by={factor})",
    }
    for keyword in getattr(call.tree, "keywords", ()):
        if keyword.arg in ("bs", "basis") and (basis := getattr(keyword.value, "value", None)) in instead:
            raise error_at(formula, call.start, f"In place of {call.name}, write {instead[str(basis)]}.")


def _groupings(expander: Expander, bar: Bar) -> list[Grouping]:
    left, right = bar.node.children
    for node in (*walk(left), *walk(right)):
        if node.kind in ("bar", "shared", "dot"):
            hint = " To share it, write shared(1 | g)." if node.kind == "shared" else ""
            raise expander.error(node, f"A group term can hold only plain terms, as in (1 + x | g).{hint}")
    if any(node.kind in ("number", "sum") for node in walk(right)):
        raise expander.error(
            right,
            "After the bar comes a grouping column: g, a:b or a/b. For crossed groups, write "
            "(1 | a) + (1 | b), with each in its own parentheses.",
        )
    effects, factors = expander.side(left)[0], expander.side(right, intercept=False)[0]
    if not effects:
        raise expander.error(left, "This group term has no effects.")
    for term in (*effects, *factors):
        if term.special:
            raise expander.error(bar.node, f"{term.name} cannot be part of a group term.")
    return [
        Grouping(tuple(effects), term.factors, bar.node.operators == ("|",), bar.shared) for term in factors
    ]


def _dot(
    formula: str, table: Table, taken: list[Expression], right: Node, reserved: Collection[str]
) -> list[str]:
    """The columns that are not `taken`, and have no other role: weight, group, smooth or shared term."""
    if "" in table.tidied:
        raise FormulaError("The '.' in the formula would take in a column without a name: drop or rename it.")
    for node in walk(right):
        if node.kind == "bar":
            taken += [leaf(formula, n) for n in walk(node.children[1]) if n.kind in ("name", "code")]
        elif node.kind == "code" and (call := leaf(formula, node)).function in (
            *SMOOTHS,
            "si",
            "local",
            "offset",
        ):
            taken += _special(formula, call).arguments
        elif node.kind == "shared":
            taken += [leaf(formula, inner) for inner in _main_effects(node.children[0])]
    used = {tidy(name) for e in taken for role, name in names.replayed(e.tree, table, {}) if role == "column"}
    used |= set(map(tidy, reserved))
    names_left = [name for name in table.positions if tidy(name) not in used]
    return [name.strip() if len(table.tidied[tidy(name)]) == 1 else name for name in names_left]


def _main_effects(node: Node) -> Iterator[Node]:
    if node.kind == "name":
        yield node
    elif node.kind in ("sum", "product") and ":" not in node.operators:
        for child in node.children:
            yield from _main_effects(child)


def _check(formula: str, layout: Layout) -> None:
    outcomes = layout.response.arguments if layout.response else ()
    outcomes += tuple(expression for column, expression in layout.response_columns if column.is_outcome)
    for expression in layout.covariates():
        if expression in outcomes:
            message = f"The response {expression.name} is also on the right side."
            raise error_at(formula, expression.start, message)
    seen = set()
    for special in layout.specials:
        start, key = special.source.start, special.key
        if key in seen:
            raise error_at(formula, start, f"The term {special.name} is given twice.")
        seen.add(key)
        if special.shared and special.function in ("offset", "local"):
            raise error_at(
                formula, start, f"{special.name} has no coefficient to share: move it out of shared()."
            )
    if len(slices := layout.calls("local")) > 1:
        raise error_at(formula, slices[1].source.start, "A formula can have only one local() term.")
