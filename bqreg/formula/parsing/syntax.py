"""Formula text to a tree that remembers where each part was written.

The grammar is formulaic's, with lme4's bars and `shared(...)`. From the loosest binding to the tightest:
`~`, then `|` and `||`, then `+` and `-`, then `*`, `/` and `%in%`, then `:`, then `**` and `^`.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

from bqreg.errors import FormulaError, LimitError

MAX_LENGTH = 100_000
MAX_DEPTH = 50

QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
WORD = r"(?:[\w.]|[^\x00-\x7f\s])+"
_BRACKETS = re.compile(QUOTED + r"""|[][(){}`"']""", re.DOTALL)
_WORD = re.compile(WORD)
_NUMBER = re.compile(r"[0-9]+\.?[0-9]*|\.[0-9]+")
_OPERATOR = re.compile(r"\*\*|\|\||%in%|[-+*/:^|~,]")
_SPACE = re.compile(r"\s*")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Node:
    """A part of the formula, which starts at the character `start`.

    A "name", "code", "number" or "dot" is a leaf that holds its `text`. A "sum" has one of `operators`
    before each child, and a "product" has one between each two. A "bar" holds its source, and "shared"
    the source of its options.
    """

    kind: str
    start: int
    text: str = ""
    children: tuple["Node", ...] = ()
    operators: tuple[str, ...] = ()


def error_at(formula: str, position: int, message: str) -> FormulaError:
    """Return an error that shows the formula around `position`, with a caret under it."""
    first, last = max(0, position - 60), position + 40
    before = ("..." if first else "") + formula[first:position]
    after = formula[position:last] + ("..." if last < len(formula) else "")
    line = re.sub(r"\s", " ", before + after)
    return FormulaError(f"{message}\n    {line}\n    {' ' * len(before)}^")


def parse(formula: str) -> tuple[Node | None, Node]:
    """Return the left side of a formula, if it has one, and its right side."""
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be text such as 'y ~ x', not a {type(formula).__name__}.")
    if len(formula) > MAX_LENGTH:
        raise LimitError(
            f"The formula has {len(formula):,} characters, over the limit of {MAX_LENGTH:,}. "
            "A '.' stands for all other columns."
        )
    return _Parser(formula).sides()


def _match_brackets(formula: str) -> dict[int, int]:
    """Map the position of each opening bracket or quote to the position after its partner."""
    ends: dict[int, int] = {}
    stack: list[int] = []
    for match in _BRACKETS.finditer(formula):
        token, start = match.group(), match.start()
        if len(token) > 1:
            ends[start] = match.end()
        elif token in _CLOSERS:
            stack.append(start)
            if len(stack) > MAX_DEPTH:
                message = f"The formula nests brackets more than the limit of {MAX_DEPTH} levels deep."
                raise LimitError(str(error_at(formula, start, message)))
        elif token in "`\"'":
            raise error_at(formula, start, f"The quote {token} is never closed.")
        elif stack and _CLOSERS[formula[stack[-1]]] == token:
            ends[stack.pop()] = match.end()
        else:
            raise error_at(formula, start, f"This {token!r} has no opening bracket to match it.")
    if stack:
        raise error_at(formula, stack[-1], f"This {formula[stack[-1]]!r} is never closed.")
    return ends


class _Parser:
    def __init__(self, formula: str) -> None:
        self.formula = formula
        self.ends = _match_brackets(formula)
        self.position = 0

    def sides(self) -> tuple[Node | None, Node]:
        if not self.peek():
            raise FormulaError("The formula is empty: write one such as 'y ~ x'.")
        left = None if self.peek() == "~" else self.sum()
        if left is not None and not self.peek():
            return None, left
        self.expect("~")
        right = self.sum()
        self.expect("")
        return left, right

    def peek(self) -> str:
        """Skip spaces, and return the operator or character that follows."""
        self.position = self.after_spaces(self.position)
        match = _OPERATOR.match(self.formula, self.position)
        return match.group() if match else self.formula[self.position : self.position + 1]

    def after_spaces(self, position: int) -> int:
        match = _SPACE.match(self.formula, position)
        return match.end() if match else position

    def take(self, *operators: str) -> str:
        found = self.peek()
        if found not in operators:
            return ""
        self.position += len(found)
        return found

    def expect(self, token: str) -> None:
        found = self.peek()
        if found == token:
            self.position += len(token)
        elif found in ("|", "||"):
            raise self.error("A group term has one bar and its own parentheses, as in (1 + x | g).")
        elif found == "~":
            raise self.error("A formula has one '~', outside all parentheses.")
        elif found == ",":
            raise self.error("Terms are joined by '+', not by a comma.")
        elif found == "=":
            raise self.error("Unexpected '=': '~' follows the response, and comparisons go inside I().")
        else:
            raise self.error(
                f"Unexpected {found!r}: an operator such as '+' or '~' is missing, or a name with spaces "
                "or symbols needs backticks, as in `my column`."
            )

    def error(self, message: str) -> FormulaError:
        return error_at(self.formula, self.position, message)

    def sum(self) -> Node:
        self.peek()
        start, children, signs = self.position, list[Node](), list[str]()
        while not children or self.peek() in ("+", "-"):
            negative = False
            while sign := self.take("+", "-"):
                negative ^= sign == "-"
            signs.append("-" if negative else "+")
            children.append(self.chain(self.interaction, "*", "/", "%in%"))
        return children[0] if signs == ["+"] else Node("sum", start, "", tuple(children), tuple(signs))

    def interaction(self) -> Node:
        return self.chain(lambda: self.chain(self.atom, "**", "^"), ":")

    def chain(self, operand: Callable[[], Node], *symbols: str) -> Node:
        children, operators = [operand()], []
        while operator := self.take(*symbols):
            operators.append(operator)
            children.append(operand())
        if not operators:
            return children[0]
        return Node("product", children[0].start, "", tuple(children), tuple(operators))

    def bar_or_sum(self) -> Node:
        if self.peek() in ("|", "||"):
            raise self.error("A group term needs its effects before the bar, as in (1 | g).")
        start, effects = self.position, self.sum()
        bar = self.take("|", "||")
        if not bar:
            return effects
        if self.peek() == ")":
            raise self.error("A group term needs its grouping column after the bar, as in (1 | g).")
        factor = self.sum()
        return Node("bar", start, self.formula[start : self.position].strip(), (effects, factor), (bar,))

    def atom(self) -> Node:
        found, start = self.peek(), self.position
        if found in ("(", "["):
            self.position += 1
            inner = self.bar_or_sum()
            self.expect(_CLOSERS[found])
            return inner
        if found in ("`", "{"):
            self.position = self.ends[start]
            return Node(
                "name" if found == "`" else "code", start, self.formula[start + 1 : self.position - 1]
            )
        if found in ("'", '"'):
            raise self.error(
                "Quoted text is not a term: put an awkward name in backticks, as in `my column`."
            )
        word = _WORD.match(self.formula, start)
        if word is None:
            raise self.error(f"A term is missing before {found!r}." if found else "A term is missing here.")
        self.position = word.end()
        if word.group() == ".":
            return Node("dot", start, ".")
        if _NUMBER.fullmatch(word.group()):
            return Node("number", start, word.group())
        if self.peek() not in ("(", "["):
            return Node("name", start, word.group())
        return self.shared(start) if word.group() == "shared" and self.peek() == "(" else self.code(start)

    def shared(self, start: int) -> Node:
        end = self.ends[self.position]
        self.position += 1
        inner, options = self.bar_or_sum(), ""
        if self.take(","):
            options, self.position = self.formula[self.position : end - 1].strip(), end - 1
        self.expect(")")
        return Node("shared", start, options, (inner,))

    def code(self, start: int) -> Node:
        """Read a chain of calls, subscripts and attributes, which is Python rather than formula."""
        while self.formula[self.position : self.position + 1] in ("(", "["):
            self.position = self.ends[self.position]
            attribute = _WORD.match(self.formula, self.position)
            if attribute and attribute.group().startswith("."):
                self.position = attribute.end()
        return Node("code", start, self.formula[start : self.position])
