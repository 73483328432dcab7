"""Any text as LaTeX that compiles under pdflatex with no package.

Letters are built from their Unicode decomposition. Text that pdflatex can only approximate, or has no font
for, is written twice, as the arguments of a macro that gives XeLaTeX and LuaLaTeX the original.
"""

import itertools
import re
import unicodedata

_EITHER = r"\bqregtext"
_DEFINITION = rf"\providecommand{{{_EITHER}}}[2]{{\ifdefined\Umathcode#1\else#2\fi}}%"


def _pairs(text: str) -> dict[str, str]:
    """Read a table of words that are each a character and then the name of its command."""
    return {word[0]: "\\" + word[1:] for word in text.split()}


_ASCII = {character: "\\" + character for character in "#$%&_{}"} | {
    character: command + "{}"
    for character, command in _pairs(
        r"\textbackslash ~textasciitilde ^textasciicircum <textless >textgreater |textbar"
    ).items()
}
# Beyond Latin-1, LaTeX reads these from UTF-8 in its default fonts.
_NATIVE = frozenset("ıŁłŒœƒȘșȚțȷˇ˘˝฿–—‖‘’“”†‡•…‰‱※‽⁄₡₤₦₩₫€₱℃№℗℞℠™℧℮←↑→↓◦◯♪⟨⟩")
# These need the font encoding T1, which is always loaded but is not the default.
_IN_T1 = _pairs(
    "«guillemotleft »guillemotright ‹guilsinglleft ›guilsinglright ‚quotesinglbase „quotedblbase "
    "ÐDH ðdh ÞTH þth ĐDJ đdj ŊNG ŋng"
)
_MATH = (
    _pairs(
        "αalpha βbeta γgamma δdelta εepsilon ζzeta ηeta θtheta ιiota κkappa λlambda μmu νnu ξxi πpi ρrho "
        "ςvarsigma σsigma τtau υupsilon φphi χchi ψpsi ωomega ϵepsilon ϑvartheta ϕphi ϖvarpi ϱvarrho "
        "ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega "
        "≤leq ≥geq ⩽leq ⩾geq ≦leq ≧geq ≠neq ≈approx ≃simeq ≅cong ≡equiv ∼sim ∝propto ≪ll ≫gg ∓mp ∞infty "
        "√surd ∆Delta ∇nabla ∂partial ∑sum ∏prod ∫int ∈in ∉notin ∋ni ⊂subset ⊃supset ⊆subseteq ⊇supseteq "
        "∩cap ∪cup ∅emptyset ∧wedge ∨vee ∀forall ∃exists ⊥perp ∥parallel ∣mid ∠angle ⋅cdot ∙bullet ∘circ "
        "∗ast ⋆star ★star ⊕oplus ⊗otimes ⋯cdots ↔leftrightarrow ↕updownarrow ↦mapsto ↗nearrow ↘searrow "
        "⇐Leftarrow ⇒Rightarrow ⇔Leftrightarrow ⌊lfloor ⌋rfloor ⌈lceil ⌉rceil △triangle ℓell ℏhbar ℵaleph "
        "♠spadesuit ♣clubsuit ♭flat ♯sharp"
    )
    | {greek: rf"\mathrm{{{latin}}}" for greek, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)}
    | {"ο": "o", "−": "-", "′": "{}'", "″": "{}''"}
)
# The command for each combining accent in text, and in mathematics, where accents can be stacked.
_ACCENTS_ABOVE = {
    "\u0300": ("`", "grave"),
    "\u0301": ("'", "acute"),
    "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"),
    "\u0304": ("=", "bar"),
    "\u0305": ("=", "overline"),
    "\u0306": ("u", "breve"),
    "\u0307": (".", "dot"),
    "\u0308": ('"', "ddot"),
    "\u030a": ("r", "mathring"),
    "\u030b": ("H", "ddot"),
    "\u030c": ("v", "check"),
    "\u0342": ("~", "tilde"),
}
_ACCENTS_BELOW = {"\u0323": "d", "\u0326": "c", "\u0327": "c", "\u0328": "k", "\u0331": "b"}
_HORN, _HOOK = "\u031b", "\u0309"  # of Vietnamese
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}


def escape(text: str) -> str:
    """Write `text` so that LaTeX sets it as text. Pass the finished code through `with_definitions`."""
    parts = []
    letters = [(letter, _written(letter)) for letter in _letters(unicodedata.normalize("NFC", text))]
    for is_exact, run in itertools.groupby(letters, lambda pair: pair[1] is not None):
        if is_exact:
            parts += [written or "" for _, written in run]
        else:
            original = "".join(letter for letter, _ in run)
            parts.append(f"{_EITHER}{{{_plain(original)}}}{{{_approximated(original)}}}")
    # After a line break, LaTeX would read a leading [ or * as an option of that break.
    return ("{}" if parts and parts[0].startswith(("[", "*")) else "") + "".join(parts)


def with_definitions(code: str) -> str:
    """Put the macro's definition before any code that uses it. One in the document's preamble prevails."""
    return f"{_DEFINITION}\n{code}" if _EITHER + "{" in code else code


def _letters(text: str) -> list[str]:
    """Each character, with the combining marks that follow it."""
    letters: list[str] = []
    for character in text:
        if letters and unicodedata.category(character).startswith("M"):
            letters[-1] += character
        else:
            letters.append(character)
    return letters


def _plain(text: str) -> str:
    return "".join(_ASCII.get(character, character) for character in text)


def _written(letter: str) -> str | None:
    """The LaTeX for one of the `_letters`, or None if pdflatex cannot set it exactly."""
    if letter in _IN_T1:
        return _in_t1(_IN_T1[letter])
    if letter in _MATH:
        return rf"\ensuremath{{{_MATH[letter]}}}"
    if len(letter) == 1 and (letter <= "ÿ" or letter in _NATIVE):
        return _plain(letter)
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if marks:
        return (
            _accented(base, marks) if all(m in _ACCENTS_ABOVE or m in _ACCENTS_BELOW for m in marks) else None
        )
    # A superscript, a ligature, a fraction or a unit such as ㎏ stands for other characters.
    if (simpler := unicodedata.normalize("NFKC", letter)) == letter:
        return None
    parts = [_written(part) for part in _letters(simpler)]
    if None in parts:
        return None
    written, script = "".join(filter(None, parts)), unicodedata.decomposition(letter).partition(" ")[0]
    return f"{_SCRIPTS[script]}{{{written}}}" if script in _SCRIPTS else written


def _in_t1(code: str) -> str:
    return rf"{{\fontencoding{{T1}}\selectfont{code}}}"


def _accented(base: str, marks: list[str]) -> str | None:
    """A letter with those of the `marks` that LaTeX has, or None if it lacks the letter itself."""
    if not base.isalpha() or (code := _written(base)) is None:
        return None
    above = [_ACCENTS_ABOVE[mark] for mark in marks if mark in _ACCENTS_ABOVE]
    if above and base in "ij":
        code = rf"\{base}"  # without its dot
    is_plain_letter = re.fullmatch(r"\\?\w", code)
    if len(above) == 1 and is_plain_letter:
        code = rf"\{above[0][0]}{{{code}}}"
    elif above:
        code = _MATH.get(base, rf"\mbox{{{code}}}")
        for _, accent in above:
            code = rf"\{accent}{{{code}}}"
        code = rf"\ensuremath{{{code}}}"
    for accent in (_ACCENTS_BELOW[mark] for mark in marks if mark in _ACCENTS_BELOW):
        if code.startswith("{"):  # which an accent's command would take for a single letter
            code = rf"\mbox{code}"
        code = _in_t1(rf"\k{{{code}}}") if accent == "k" else rf"\{accent}{{{code}}}"
    if _HOOK in marks:
        code = rf"\ensuremath{{\mathop{{\mbox{{{code}}}}}\limits^{{\vbox to0pt{{\vss\hbox{{\tiny,}}}}}}}}"
    return code + r"\kern-.1em{'}\kern-.1em{}" if _HORN in marks else code


def _approximated(text: str) -> str:
    """Letters with the accents that LaTeX has, and anything else in Latin letters or as its code point."""
    from anyascii import anyascii

    parts = []
    for letter in _letters(text):
        base, *marks = list(unicodedata.normalize("NFD", letter))
        if written := (marks and _accented(base, marks)) or _plain(anyascii(letter)):
            parts.append(written)
        elif unicodedata.category(base) in ("Lo", "So", "Sm", "Sc", "Co", "Cn"):  # not the invisible ones
            parts.append(f"[U+{ord(base):04X}]")
    code = "".join(parts)
    return "{}" + code if code.startswith(("[", "*")) else code
