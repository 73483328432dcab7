"""Names and levels come from the user's data, so each format must keep them as text."""

import re
import unicodedata
from collections.abc import Sequence

# Notebooks typeset $...$ anywhere but in elements of these classes.
NO_MATH = "tex2jax_ignore mathjax_ignore"
SUPERSCRIPTS = "ᵃᵇᶜᵈᵉᶠᵍʰⁱʲᵏˡᵐⁿᵒᵖ"  # the marks of footnotes


def printable(text: object) -> str:
    """Spell out line breaks and terminal control characters."""
    hidden = ("Cc", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in hidden else c for c in str(text))


def width(text: str) -> int:
    """The width of `text` in a terminal."""
    return sum((1 + (unicodedata.east_asian_width(c) in "WF")) * (not unicodedata.combining(c)) for c in text)


def aligned(row: Sequence[str], widths: Sequence[int], gap: int) -> str:
    """A line with the first cell to the left and the others to the right, `gap` spaces apart."""
    pads = [" " * (size - width(cell)) for cell, size in zip(row, widths, strict=True)]
    return (" " * gap).join([row[0] + pads[0], *map(str.__add__, pads[1:], row[1:])]).rstrip()


def markdown(text: str) -> str:
    """Escape what Markdown, its tables or the HTML inside it would read."""
    return (
        re.sub(r"[\\`*_\[\]|$~#!]", lambda found: "\\" + found[0], text)
        .replace("&", "&amp;")
        .replace("<", "&lt;")
    )
