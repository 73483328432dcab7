"""The algebra of terms: `a * b` to `a + b + a:b`, with `shared()` and group terms carried along.

formulaic multiplies and nests the terms. Its sums take time quadratic in their length and its powers time
exponential in their order, so those two are worked out here.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from bqreg.design import INTERCEPT, Shared
from bqreg.errors import FormulaError, LimitError
from bqreg.formula import formulaic_compat
from bqreg.formula.parsing.expressions import Expression
from bqreg.formula.parsing.source import error_at
from bqreg.formula.parsing.syntax import Node
from bqreg.storage.classes import RESPONSES

SMOOTHS = ("s", "te", "ti")
SPECIAL_TERMS = (*SMOOTHS, "si", "local", "offset", "shared")
MAX_TERMS = 20_000
_MAX_PRODUCTS = 60_000


@dataclass(frozen=True)
class Term:
    """The product of `scale` and `factors`, which is the intercept if there are none."""

    factors: tuple[Expression, ...] = ()
    shared: Shared | None = None
    scale: float = 1.0

    def __hash__(self) -> int:
        return hash(self.key)

    def __mul__(self, other: "Term") -> "Term":
        return Term(tuple(dict.fromkeys(self.factors + other.factors)), None, self.scale * other.scale)

    @property
    def name(self) -> str:
        """The factors' names, joined by colons."""
        return ":".join(factor.name for factor in self.factors) or INTERCEPT

    @functools.cached_property
    def key(self) -> frozenset[str]:
        """What `a:b` has in common with `b:a`."""
        return frozenset(factor.text for factor in self.factors)

    @property
    def special(self) -> str:
        """The function of a term such as `s(x)` or `offset(z)`, or an empty string."""
        return next((factor.function for factor in self.factors if factor.function in SPECIAL_TERMS), "")


@dataclass(frozen=True)
class Bar:
    """A group term as written, before its sides are expanded."""

    node: Node
    shared: Shared | None = None


def special_responses() -> list[str]:
    """The functions that may make up the left side."""
    return ["cbind", *(function for function in RESPONSES if function != "plain")]


def leaf(formula: str, node: Node) -> Expression:
    """Return the expression of a name or of code."""
    if node.kind == "name":
        is_path = "." in node.text and formula[node.start] != "`"
        if not (is_path and all(Expression.of_column(part).text == part for part in node.text.split("."))):
            return Expression.of_column(node.text, node.start)
    try:
        return Expression.of_code(node.text, node.start)
    except FormulaError as error:
        raise error_at(formula, node.start, str(error)) from None


class Expander:
    """Expands the parts of one formula.

    `dot` lists the columns of ".", and `share` reads the options of `shared()`. `absent` collects the
    factors of terms that were subtracted without being there.
    """

    def __init__(self, formula: str, dot: Sequence[str], share: Callable[[Node], Shared]) -> None:
        self.formula, self.dot, self.share = formula, dot, share
        self.products = 0
        self.absent: list[Expression] = []
        self.bars: list[Bar] = []
        self.intercept: bool | None = None

    def side(self, node: Node, intercept: bool = True) -> tuple[list[Term], list[Bar]]:
        """Return the terms of a sum, in order of degree, and its group terms."""
        self.bars, self.intercept = [], None
        terms = self.expand(node)
        for term in terms:
            if not term.factors and term.scale != 1:
                raise self.error(node, "A number other than 0 or 1 is not a term: put arithmetic inside I().")
        if self.intercept is False:
            terms = [term for term in terms if term.factors]
        elif intercept and all(term.factors for term in terms):
            terms.append(Term())
        return sorted(terms, key=lambda term: len(term.factors)), self.bars

    def error(self, node: Node, message: str) -> FormulaError:
        """An error that points at `node`."""
        return error_at(self.formula, node.start, message)

    def expand(self, node: Node, adding: bool = True) -> list[Term]:
        """Return the terms of a node, which is being taken away unless `adding`."""
        if node.kind == "number":
            if float(node.text) in (0, 1):
                self.intercept = adding == bool(float(node.text))
            return [Term(scale=float(node.text))] if float(node.text) else []
        if node.kind == "dot":
            self.count(node, len(self.dot))
            return [Term((Expression.of_column(name, node.start),)) for name in self.dot]
        if node.kind == "bar":
            if not adding:
                raise self.error(node, "A group term cannot be subtracted: leave it out instead.")
            self.bars.append(Bar(node))
            return []
        if node.kind == "shared":
            return self.shared(node, adding)
        if node.kind == "sum":
            found: dict[frozenset[str], Term] = {}
            for sign, child in zip(node.operators, node.children, strict=True):
                terms = self.expand(child, adding == (sign == "+"))
                if sign == "+":
                    self.merge(child, found, terms)
                else:
                    for term in terms:
                        if term.special == "offset":
                            raise self.error(child, "An offset cannot be subtracted: write + offset(-x).")
                        if found.pop(term.key, None) is None:
                            self.absent += term.factors
            return list(found.values())
        return self.product(node, adding) if node.kind == "product" else [Term((leaf(self.formula, node),))]

    def merge(self, node: Node, found: dict[frozenset[str], Term], terms: Iterable[Term]) -> list[Term]:
        """Add `terms` to `found`, and return those that are new."""
        new = []
        for term in terms:
            first = found.setdefault(term.key, term)
            if first is term:
                new.append(term)
            elif first.shared or term.shared:
                raise self.error(
                    node,
                    f"The term {term.name} is given twice, at least once in shared(). A term is either "
                    "shared or varying: write shared(a) + b + a:b rather than shared(a) + a*b.",
                )
            elif first.scale != term.scale:
                raise self.error(
                    node, "A number can only scale a term, as in 2:x. Put arithmetic inside I()."
                )
        if len(found) > MAX_TERMS:
            raise self.too_large(node)
        return new

    def count(self, node: Node, products: int) -> None:
        """Stop before the work of expanding gets out of hand."""
        self.products += products
        if self.products > _MAX_PRODUCTS:
            raise self.too_large(node)

    def too_large(self, node: Node) -> LimitError:
        """The error for an expansion beyond the limits."""
        message = (
            f"The formula expands here beyond the limit of {MAX_TERMS:,} terms or "
            f"{_MAX_PRODUCTS:,} products. Use fewer interactions."
        )
        return LimitError(str(self.error(node, message)))

    def shared(self, node: Node, adding: bool) -> list[Term]:
        """Expand `shared(...)`."""
        if any(inner.kind == "shared" for inner in walk(node.children[0])):
            raise self.error(node, "shared() cannot be nested.")
        sharing = self.share(node)
        first, intercept = len(self.bars), self.intercept
        self.intercept = None
        terms = self.expand(node.children[0], adding)
        if self.intercept is False:
            raise self.error(node, "Remove the intercept outside shared(), as in y ~ 0 + shared(x).")
        self.intercept = self.intercept or intercept
        self.bars[first:] = [replace(bar, shared=sharing) for bar in self.bars[first:]]
        return [replace(term, shared=sharing) for term in terms]

    def operand(self, node: Node, adding: bool) -> list[Term]:
        """Expand one side of an interaction."""
        first, intercept = len(self.bars), self.intercept
        terms = self.expand(node, adding)
        if node.kind == "number":
            if not terms:
                raise self.error(node, "0 cannot be part of an interaction.")
            self.intercept = intercept
        if len(self.bars) > first:
            raise self.error(node, "A group term cannot be part of an interaction: write (1 + x | g).")
        for term in terms:
            if term.shared:
                raise self.error(node, "shared() goes around a whole term, as in shared(x:g).")
            if term.special:
                takes_by = term.special in (*SMOOTHS, "si")
                hint = f" For one curve per category, use {term.special}(..., by=g)." if takes_by else ""
                raise self.error(node, f"{term.name} cannot be part of an interaction.{hint}")
        return terms

    def product(self, node: Node, adding: bool) -> list[Term]:
        """Expand a chain of `*`, `/` and `%in%`, of `:`, or of powers."""
        left = self.operand(node.children[0], adding)
        for symbol, child in zip(node.operators, node.children[1:], strict=True):
            if symbol in ("**", "^"):
                left = self.power(left, child)
                continue
            right = self.operand(child, adding)
            if symbol in ("/", "in") and not all(term.factors for term in (right if symbol == "/" else left)):
                raise self.error(child, "'/' nests terms. To divide, write I(x / 2).")
            left = self.apply(node, symbol, left, right)
        return left

    def power(self, base: list[Term], exponent: Node) -> list[Term]:
        """All interactions of `base` up to an order."""
        if exponent.kind != "number" or not exponent.text.isdigit() or not 0 < float(exponent.text) < 1e6:
            raise self.error(
                exponent, "The order of interactions must be a whole number. For a power, use I()."
            )
        if len(base) == 1 and int(float(exponent.text)) > 1:
            power = f"I({base[0].name}^{exponent.text})"
            raise self.error(
                exponent, f"Outside I(), a power crosses terms and would do nothing. Write {power}."
            )
        terms = base
        for _ in range(min(int(float(exponent.text)), len(base)) - 1):
            terms = self.apply(exponent, ":", terms, base)
        return terms

    def apply(self, node: Node, symbol: str, left: list[Term], right: list[Term]) -> list[Term]:
        """Expand one operator, unless that would be too much work."""
        widest = max((len(term.factors) for term in left), default=0)
        pairs = len(left) * len(right) if symbol in ":*" else len(right if symbol == "/" else left)
        self.count(node, len(left) + pairs * (1 + widest // 4))
        if symbol in ("/", "in") and not (left and right):
            return left or right
        return self.merge(node, {}, formulaic_compat.expand(symbol, left, right))


def walk(node: Node) -> Iterator[Node]:
    """Yield a node and all below it."""
    stack = [node]
    while stack:
        yield (node := stack.pop())
        stack.extend(reversed(node.children))
