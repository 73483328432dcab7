"""Formula text to a tree that remembers where each part was written.

Bars outside all brackets divide the right side into parts, as in fixest's `y ~ x | firm + year | d ~ z`.
formulaic's tokenizer and grammar read each part, with lme4's bars and `shared()` as further operators. From
the loosest binding to the tightest: `~`, then `|` and `||`, then `+` and `-`, then `*`, `/` and `%in%`, then
`:`, then `**` and `^`.
"""

import functools
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from bqreg.errors import FormulaError, LimitError
from bqreg.formula import formulaic_compat
from bqreg.formula.parsing.source import MAX_LENGTH, NAMESPACE, WORD, error_at, match_brackets

_MASKED = re.compile(rf"(?P<word>(?:{NAMESPACE})?{WORD})(?P<space>\s*(?=[(\[]))?|[`{{,]|%(?!in%)|%in%")
_ATTRIBUTE = re.compile(rf"(?=\.){WORD}")
_NUMBER = re.compile(r"[0-9]+\.?[0-9]*|\.[0-9]+")
_MAX_PARTS = 10
_CHAINS = (("+", "-"), ("*", "/", "in"), (":",), ("**", "^"))
_MISPLACED = {
    "|": (
        "A group term has one bar and its own parentheses, as in (1 + x | g). Absorbed factors all follow "
        "one bar, as in y ~ x | a + b."
    ),
    "~": "A formula has one '~', outside all parentheses. bqreg fits no instrumental variables.",
    ",": "Terms are joined by '+', not by a comma.",
    "=": "Unexpected '=': '~' follows the response, and comparisons go inside I().",
    **dict.fromkeys("!<>&%", "Conditions and arithmetic go inside I(), as in I(!a & b > 0) or I(x %% 2)."),
    **dict.fromkeys("'\"", "Quoted text is not a term: put an awkward name in backticks, as in `my column`."),
}


@dataclass(frozen=True)
class Node:
    """A piece of the formula, which starts at the character `start`.

    A "name", "code", "number" or "dot" is a leaf that holds its `text`. A "sum" has one of `operators`
    before each child, and a "product" has one between each two. "shared" holds the source of its options.
    """

    kind: str
    start: int
    text: str = ""
    children: tuple["Node", ...] = ()
    operators: tuple[str, ...] = ()


@dataclass(frozen=True)
class Part:
    """A part of the right side, which follows the bar at the character `start` unless it is the first.

    It has a `left` if it is written with a '~' of its own, as `d ~ z` is.
    """

    start: int
    right: Node
    left: Node | None = None


@dataclass(frozen=True)
class Formula:
    """The `response` of a formula, if it has one, and the `parts` of its right side, in order."""

    response: Node | None
    parts: tuple[Part, ...]


@functools.lru_cache(maxsize=64)
def parse(formula: str) -> Formula:
    """Read the text of a formula. What each part means is left to `terms.layout`."""
    if len(formula) > MAX_LENGTH:
        raise LimitError(
            f"The formula has {len(formula):,} characters, over the limit of {MAX_LENGTH:,}. "
            "A '.' stands for all other columns."
        )
    if not formula.strip():
        raise FormulaError("The formula is empty: write one such as 'y ~ x'.")
    masked = _masked(formula)
    bars = list(itertools.islice(_outer_bars(masked), _MAX_PARTS))
    if len(bars) == _MAX_PARTS:
        raise error_at(formula, bars[1], _MISPLACED["|"])
    ends = [*bars, len(masked)]
    response, right = _sides(formula, masked[: ends[0]])
    parts = [Part(0, right)]
    for bar, end in itertools.pairwise(ends):
        text = " " * (bar + 1) + masked[bar + 1 : end]  # the padding keeps the positions for errors
        if text.lstrip().startswith("~"):
            raise error_at(formula, text.index("~"), "A term is missing before '~'.")
        left, right = _sides(formula, text)
        parts.append(Part(bar, right, left))
    return Formula(response, tuple(parts))


def _sides(formula: str, masked: str) -> tuple[Node | None, Node]:
    """What comes before the '~' in a stretch of the formula, if anything does, and the rest."""
    tokens = list(_in_order(formula, formulaic_compat.tokens(masked), len(masked)))
    tree = formulaic_compat.syntax_tree(tokens)
    symbol, operands = formulaic_compat.operation(tree)
    *left, right = (_node(formula, side) for side in (operands if symbol == "~" else [tree]))
    return (left[0] if left else None), right


def _outer_bars(masked: str) -> Iterator[int]:
    """The positions of the single bars that are on the right side and outside all brackets."""
    depth, is_right = 0, False
    for found in re.finditer(r"[~()\[\]]|\|+", masked):
        depth += (found[0] in "([") - (found[0] in ")]")
        is_right |= found[0] == "~"
        if found[0] == "|" and is_right and not depth:
            yield found.start()


def _masked(formula: str) -> str:
    """The formula with each call, quoted name and list of options as one plain word of the same length.

    formulaic's tokenizer would end a call at a bracket inside quotes, or before a method.
    """
    ends, masked, position = match_brackets(formula), list(formula), 0
    shared_ends: list[int] = []
    while found := _MASKED.search(formula, position):
        start, position = found.span()
        shared_ends = [end for end in shared_ends if end > start]
        if found["word"] == "shared" and formula[position : position + 1] == "(":
            masked[start : found.end("word")] = formulaic_compat.SHARED
            shared_ends.append(ends.get(position, 0))
            continue
        if found[0] == "," and shared_ends:
            start, position = position, shared_ends[-1] - 1
        elif found[0] in ("`", "{"):
            position = ends.get(start, position)
        elif found["word"] and not _NUMBER.fullmatch(found["word"]) and found["word"] != ".":
            while position in ends and formula[position] in "([":
                attribute = _ATTRIBUTE.match(formula, ends[position])
                position = attribute.end() if attribute else ends[position]
        else:
            masked[start] = "!" if found[0] == "%" else masked[start]
            continue
        masked[start:position] = "_" * (position - start)
    return "".join(masked)


def _in_order(formula: str, tokens: Iterator[Any], end: int) -> Iterator[Any]:
    """Pass on the tokens, with runs of signs as one, refusing any that is out of place.

    formulaic would refuse them too, but without their position or a way forward.
    """
    allowed = [{"~"}]  # the separators that may still come, at each depth of brackets
    wants_term, is_shared = True, False
    previous: Any = None
    for token in tokens:
        symbol, start = token.token, token.source_start
        last = previous.token if previous else ""
        is_word = symbol[0].isalnum() or symbol[0] in "_."
        is_word &= symbol not in ("in", formulaic_compat.SHARED.strip("%"))
        joins, closes = symbol in sum(_CHAINS, ()), symbol in (")", "]")
        if symbol in ("+", "-") and last in ("+", "-"):
            previous.token = "+" if symbol == last else "-"
            continue
        if symbol[0] in allowed[-1] and (not wants_term or (symbol, last) == ("~", "")):
            allowed[-1] -= {symbol[0], "|"}
        elif symbol in ("|", "||") and wants_term and last == "(":
            raise error_at(formula, start, "A group term needs its effects before the bar, as in (1 | g).")
        elif closes and last in ("|", "||"):
            raise error_at(formula, start, "A group term needs its grouping column after the bar: (1 | g).")
        elif formula[start] in _MISPLACED and not is_word and symbol != "in":
            raise error_at(formula, start, _MISPLACED[formula[start]])
        elif wants_term and (closes or (joins and (symbol not in "+-" or last in sum(_CHAINS[1:], ())))):
            raise error_at(formula, start, f"A term is missing before {formula[start]!r}.")
        elif not (joins or closes or wants_term and (is_word or symbol in "([" or formula[start] == "s")):
            message = (
                f"Unexpected {formula[start]!r}: an operator such as '+' or '~' is missing, or a name with "
                "spaces or symbols needs backticks, as in `my column`."
            )
            raise error_at(formula, start, message)
        if symbol in ("(", "["):
            allowed.append({"|", ","} if is_shared else {"|"})
        elif closes:
            allowed.pop()
        is_shared = formula[start] == "s" and not is_word  # only the operator `shared` starts with an s
        wants_term, previous = not (is_word or closes), token
        yield token
    if wants_term:
        raise error_at(formula, end, "A term is missing here.")


def _node(formula: str, tree: Any) -> Node:
    symbol, operands = formulaic_compat.operation(tree)
    if not operands:
        return _leaf(formula[tree.source_start : tree.source_end + 1], tree.source_start)
    if symbol == "shared":
        inner, options = (operands[0], None)
        if formulaic_compat.operation(inner)[0] == ",":
            inner, options = formulaic_compat.operation(inner)[1]
        child = _node(formula, inner)
        text = "" if options is None else formula[options.source_start : options.source_end + 1].strip()
        return Node("shared", formula.rindex("shared", 0, child.start), text, (child,))
    if symbol in ("|", "||"):
        children = tuple(_node(formula, operand) for operand in operands)
        return Node("bar", children[0].start, "", children, (symbol,))
    # A chain such as a + b - c nests to the left. It can be too long for recursion, so a loop walks it.
    chain, parts = next(chain for chain in _CHAINS if symbol in chain), []
    while symbol in chain and operands:
        parts.append((symbol, _node(formula, operands[-1])))
        tree = operands[0] if len(operands) == 2 else None
        symbol, operands = formulaic_compat.operation(tree)
    if tree is not None:
        parts.append(("+", _node(formula, tree)))
    symbols, children = zip(*reversed(parts), strict=True)
    node = Node("sum", children[0].start, "", children, symbols)
    return node if "+" in chain else replace(node, kind="product", operators=symbols[1:])


def _leaf(text: str, start: int) -> Node:
    if text[0] in "`{":
        return Node("name" if text[0] == "`" else "code", start, text[1:-1])
    kind = "dot" if text == "." else "number" if _NUMBER.fullmatch(text) else "code"
    return Node("name" if kind == "code" and re.fullmatch(WORD, text) else kind, start, text)
