"""Which names stand for the same term or coefficient, such as `a[T.x]:log(b + 1)` and `log(b+1):a[T.x]`."""

import ast
import re
from collections.abc import Collection, Iterable, Sequence

from bqreg.errors import BqregError
from bqreg.formula.parsing.expressions import Expression, dotted
from bqreg.formula.parsing.source import QUOTED

# The factors of an interaction in sorted order, each with its label in square brackets, if it has one.
Key = tuple[tuple[str, str], ...]

_TOKEN = re.compile(rf"{QUOTED}|::|.", re.DOTALL)
# A category can hold any character, as the interval "(0, 1]" does, so its brackets cannot be counted.
_LABEL = re.compile(r"\[.*?\](?=\s*(:|\Z))", re.DOTALL)
_FACTOR_END = re.compile(r"\s*(:|\[|\Z)")


def key(name: str, columns: Collection[str] = ()) -> Key:
    """What is left of a name without its spacing and the order of its factors.

    A coefficient's name shows a column without backticks, so a colon in one of the `columns` divides nothing.
    """
    factors, rest = [], name
    while rest := rest.lstrip():
        leading = [text for text in columns if rest.startswith(text) and _FACTOR_END.match(rest, len(text))]
        end = max(map(len, leading), default=0) or _end_of_code(rest)
        factor, rest = rest[:end] if leading else _standard(rest[:end].strip()), rest[end:].lstrip()
        label = found[0] if (found := _LABEL.match(rest)) else rest if rest.startswith("[") else ""
        factors.append((factor, label))
        rest = rest[len(label) :].lstrip()
        if rest == ":":
            factors.append(("", ""))
        rest = rest[1:]
    return tuple(sorted(factors))


def _end_of_code(text: str) -> int:
    """The position of the first colon or square bracket that is outside all calls and quotes."""
    depth = position = 0
    while token := _TOKEN.match(text, position):
        if not depth and token[0] in (":", "["):
            break
        depth += (token[0] in ("(", "{")) - (depth > 0 and token[0] in (")", "}"))
        is_apostrophe = not depth and token[0].startswith(("'", '"'))
        position = position + 1 if is_apostrophe else token.end()
    return position


def _standard(code: str) -> str:
    """One spelling for all the ways to write a call, or to quote a column."""
    if "(" not in code and "`" not in code:
        return code
    try:
        tree = Expression.of_code(code).tree
    except BqregError:
        return code
    return dotted(tree) or ast.dump(tree)


def find(written: object, known: Collection[str], columns: Collection[str] = ()) -> str | None:
    """The `known` name that a user wrote, exactly or else in another spelling that fits only that one."""
    if not isinstance(written, str):
        return None
    if written in known:
        return written
    wanted = key(written, columns)
    matches = {name for name in known if key(name, columns) == wanted}
    return matches.pop() if len(matches) == 1 else None


def shared_spellings(models: Iterable[tuple[Sequence[str], Collection[str]]]) -> list[dict[str, str]]:
    """For each model's names and columns, a dict from each name to the first model's spelling of it.

    Two names of one model are never given the same spelling.
    """
    first_spellings: dict[Key, str] = {}
    found = []
    for names, columns in models:
        spellings, taken = {}, set(names)
        for name in dict.fromkeys(names):
            first = first_spellings.setdefault(key(name, columns), name)
            spellings[name] = name if first in taken else first
            taken.add(first)
        found.append(spellings)
    return found
