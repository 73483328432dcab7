"""The parts of a right side."""

import pytest

from bqreg.errors import FormulaError
from bqreg.formula import build
from bqreg.formula.parsing.expansion import walk
from bqreg.formula.parsing.syntax import parse


def words(node):
    return node and " ".join(inner.text for inner in walk(node) if inner.text)


@pytest.mark.parametrize(
    ("formula", "parts"),
    [
        ("y ~ x + (1 | g) + I(a | b)", [(None, "x 1 g I(a | b)")]),
        ("y ~ x | d ~ z", [(None, "x"), ("d", "z")]),
        ("y ~ x | firm + year | d + e ~ z + w", [(None, "x"), (None, "firm year"), ("d e", "z w")]),
    ],
)
def test_the_parts_come_in_order(formula, parts):
    parsed = parse(formula)
    assert words(parsed.response) == "y"
    assert [(words(part.left), words(part.right)) for part in parsed.parts] == parts


@pytest.mark.parametrize(
    ("formula", "place", "message"),
    [
        ("y ~ x | d ~ z", "d ~ z", "no instrumental variables"),
        ("y ~ x | g | d ~ z", "d ~ z", "no instrumental variables"),
        ("y ~ x | g | (d ~ z)", "~ z)", "no instrumental variables"),
        ("y ~ x | ~ z", "~ z", "missing before"),
        ("y ~ x | g | h", "| h", "all follow one bar"),
        ("y ~ x + 1 | g + 1 | h", "| h", "own parentheses"),
    ],
)
def test_a_part_that_cannot_be_fitted_is_pointed_at(formula, place, message):
    with pytest.raises(FormulaError, match=message) as caught:
        build(formula, {"y": [1.0]})
    *_, line, caret = str(caught.value).splitlines()
    assert line[caret.index("^") :] == place
