"""The text of a formula: its limits, its quotes and brackets, and errors that point into it."""

import re

from bqreg.errors import FormulaError, LimitError

MAX_LENGTH = 100_000
MAX_DEPTH = 50

QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
WORD = r"(?:[\w.]|[^\x00-\x7f\s])+"
NAMESPACE = r"(?:splines|stats|base|survival)::"
_BRACKETS = re.compile(QUOTED + r"""|[][(){}`"']""", re.DOTALL)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


def error_at(formula: str, position: int, message: str) -> FormulaError:
    """Return an error that shows the formula around `position`, with a caret under it."""
    first, last = max(0, position - 60), position + 40
    before = ("..." if first else "") + formula[first:position]
    after = formula[position:last] + ("..." if last < len(formula) else "")
    line = re.sub(r"\s", " ", before + after)
    return FormulaError(f"{message}\n    {line}\n    {' ' * len(before)}^")


def match_brackets(formula: str) -> dict[int, int]:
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
