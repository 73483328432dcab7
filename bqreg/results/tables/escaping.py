"""Names and levels come from the user's data, so each format must keep them as text."""

import re
import unicodedata
from collections.abc import Sequence

# Notebooks typeset $...$ anywhere but in elements of these classes.
NO_MATH = "tex2jax_ignore mathjax_ignore"
SUPERSCRIPTS = "ᵃᵇᶜᵈᵉᶠᵍʰⁱʲᵏˡᵐⁿᵒᵖ"  # the marks of footnotes

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma tau "
    "upsilon phi chi psi omega"
)
_CAPITALS = (
    r"A B \Gamma \Delta E Z H \Theta I K \Lambda M N \Xi O \Pi P \Sigma \Sigma T \Upsilon \Phi X \Psi \Omega"
)
# pdflatex stops at any of these characters.
_MATH = (
    {chr(ord("α") + at): name if name == "o" else "\\" + name for at, name in enumerate(_GREEK.split())}
    | {
        chr(ord("Α") + at): name if "\\" in name else rf"\mathrm{{{name}}}"
        for at, name in enumerate(_CAPITALS.split())
    }
    | {"≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "−": "-", "∞": r"\infty", "√": r"\surd"}
    | {chr(ord("₀") + digit): f"_{digit}" for digit in range(10)}
)
_LATEX = str.maketrans(
    {character: "\\" + character for character in "#$%&_{}"}
    | {character: rf"\ensuremath{{{name}}}" for character, name in _MATH.items()}
    | {mark: rf"\textsuperscript{{{chr(ord('a') + at)}}}" for at, mark in enumerate(SUPERSCRIPTS)}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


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


def latex(text: str) -> str:
    """After a line break, LaTeX would read a leading [ or * as an option of that break."""
    return ("{}" if text.startswith(("[", "*")) else "") + text.translate(_LATEX)


def markdown(text: str) -> str:
    """Escape what Markdown, its tables or the HTML inside it would read."""
    return (
        re.sub(r"[\\`*_\[\]|$~#!]", lambda found: "\\" + found[0], text)
        .replace("&", "&amp;")
        .replace("<", "&lt;")
    )
