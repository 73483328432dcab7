"""Text that was meant to be something else: numbers, dates, or missing values."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bqreg.design import Ints
from bqreg.errors import Caution, DataError

_MISSING = frozenset(
    ["", "-", "--", "---", "–", "—", ".", "..", "...", "?", "na", "n/a", "n.a.", "n.a", "nan"]
)
_MISSING |= {"#n/a", "<na>", "null", "\\n", "#value!", "#div/0!", "#ref!", "#num!", "#null!", "#name?"}
PLAIN_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_DECORATED = re.compile(r"""[-+−–$€£¥₹'"\s]*[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[%‰$€£¥₹"\s]*""")
_MEASURED = re.compile(r"(\D{0,4}\s)?[-+−(<>~≈=]*\d[\d.,\s]*\D{0,12}")
_NO_NUMBER = _MISSING | {"missing", "unknown", "none", "nil", "n.d.", "nd", "x", "*", "not available"}
_DATE = re.compile(r"\d{1,4}[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{1,4}([ T].*)?|[A-Za-z]{3,9} \d{1,2}, \d{4}")
# Stata and SAS write their special missing values as .a to .z and ._, and pyreadstat drops the dot.
_SPECIAL_MISSING = re.compile(r"\.?[A-Za-z_]")
_SPECIAL_ADVICE = (
    "If those are the special missing values of Stata or SAS, make them NaN with "
    "pandas.to_numeric(errors='coerce'), or read the file without user_missing=True in pyreadstat."
)
_FEW = 12
_SAMPLE = 2000


def listed(values: Sequence[Any], limit: int = 5) -> str:
    """Return the first few values, quoted, for a message."""
    shown = ", ".join(repr(value[:40] if isinstance(value, str) else value) for value in values[:limit])
    return shown + (f" and {len(values) - limit:,} more" if len(values) > limit else "")


def not_numeric(labels: Sequence[Any], name: str, advice: str = "") -> DataError:
    """Return the error for text where numbers are needed, with the values that are in the way."""
    offending = [str(label) for label in labels if not PLAIN_NUMBER.fullmatch(str(label))]
    if not offending:
        found, remedy = f"such as {listed(labels)}", "Convert it with pandas.to_numeric."
    else:
        found = f"because of {listed(offending)}"
        if all(value.casefold() in _NO_NUMBER for value in offending):
            remedy = "If that marks a missing value, pass it to read_csv in na_values=."
        elif all(value.casefold() in _NO_NUMBER or _SPECIAL_MISSING.fullmatch(value) for value in offending):
            remedy = _SPECIAL_ADVICE
        elif any(re.search(r"\d,\d", value) for value in offending):
            remedy = "For decimal commas pass decimal=',' to read_csv, and for thousands pass thousands=','."
        elif any(_DATE.fullmatch(value) for value in offending):
            remedy = "Convert dates with pandas.to_datetime."
        else:
            remedy = "Correct those values, or convert the column with pandas.to_numeric."
    return DataError(f"{name!r} holds text rather than numbers, {found}. {remedy}{advice}")


def looks_numeric(labels: Sequence[Any], codes: Ints) -> bool:
    """Whether most rows, other than those marked as missing, spell a number."""
    counts = np.bincount(codes[codes >= 0], minlength=len(labels))[:_SAMPLE]
    words = [str(label) for label in labels[:_SAMPLE]]
    # Among many values "61.5 kg" and "<0.1" are measurements; among few, "2 doses" and "<25" are categories.
    patterns = (_DECORATED, _MEASURED) if len(labels) > 2 * _FEW else (_DECORATED,)
    numeric = np.array([any(p.fullmatch(word[:60]) for p in patterns) for word in words], dtype=bool)
    present = np.array([word.casefold() not in _NO_NUMBER for word in words], dtype=bool)
    return bool(2 * counts[numeric].sum() > counts[present].sum())


def check_categories(labels: Sequence[Any], codes: Ints, name: str) -> list[Caution]:
    """Refuse text that would become dummies by accident, and return warnings about suspect text."""
    advice = f" If they are categories, write C({name})."
    if len(labels) > _FEW and np.mean([bool(_DATE.fullmatch(label)) for label in labels[:_SAMPLE]]) > 0.5:
        raise DataError(
            f"{name!r} holds dates as text, such as {listed(labels, 3)}. "
            f"Convert them with pandas.to_datetime.{advice}"
        )
    if looks_numeric(labels, codes):
        # A few digits, even beside "K" or "3+", are plausible codes. "1,5" and "n/a" are not.
        looks_corrupted = (
            _DECORATED.fullmatch(a) or a.casefold() in _NO_NUMBER for a in labels if not a.isdecimal()
        )
        if len(labels) > _FEW or any(looks_corrupted):
            raise not_numeric(labels, name, advice)
        message = (
            f"{name!r} holds digits as text ({listed(labels, _FEW)}), which are taken as categories. "
            f"Convert the column with pandas.to_numeric, or write C({name}) to confirm."
        )
        if letters := [label for label in labels if _SPECIAL_MISSING.fullmatch(label)]:
            message += f" It also holds {listed(letters)}. {_SPECIAL_ADVICE}"
        return [Caution("data", message)]
    if len(labels) > max(100, len(codes) / 2):
        raise DataError(
            f"{name!r} has {len(labels):,} different texts in {len(codes):,} rows, such as "
            f"{listed(labels, 3)}. Leave an identifier out, or use (1 | {name}).{advice}"
        )
    return []


def check_labels(labels: Sequence[Any], name: str) -> list[Caution]:
    """Refuse labels that mark missing values, and return warnings about those that are nearly equal."""
    has_plus_sign = "+" in labels
    # "NA" is also North America and Namibia, and "Na" is sodium.
    ambiguous = [label for label in labels if label in ("NA", "Na", "Nan")]
    markers = [label for label in labels if label.casefold() in _MISSING and label not in ambiguous]
    markers = [label for label in markers if not (has_plus_sign and set(label) == {"-"})]
    advice = (
        "Make it missing (na_values= in read_csv), or keep it as a category by converting the column "
        "with astype('category')."
    )
    if markers:
        raise DataError(f"{name!r} holds {listed(markers)}, which looks like a missing value. {advice}")
    found = []
    if "NA" in ambiguous:
        found.append(f"{name!r} holds the text 'NA', which is taken as a category. {advice}")
    dotted = [label for label in labels if label.startswith(".")]
    if 0 < len(dotted) < len(labels) and all(map(_SPECIAL_MISSING.fullmatch, dotted)):
        found.append(
            f"{name!r} holds {listed(dotted)}, which is taken as a category, though Stata and SAS write a "
            f"missing value so. {advice}"
        )
    seen: dict[str, str] = {}
    for label in labels:
        other = seen.setdefault(folded(label), label)
        if other != label and len(label) > 2:
            found.append(f"{name!r} holds both {other!r} and {label!r}, which are taken as two categories.")
            break
    return [Caution("data", message) for message in found]


def folded(label: str) -> str:
    """A label without the differences of case, spacing and punctuation that are usually typing errors."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".,;")


def check_misspellings(labels: Sequence[Any], codes: Ints, name: str) -> list[Caution]:
    """Return a warning about a level of one row that looks like a misspelling of a common level."""
    counts = np.bincount(codes, minlength=len(labels))
    common = [labels[at] for at in np.flatnonzero(counts >= 20)[:50].tolist() if len(labels[at]) > 3]
    for label in (labels[at] for at in np.flatnonzero(counts == 1)[:_FEW].tolist()):
        for meant in common:
            alike = meant in label or difflib.SequenceMatcher(None, meant[:40], label[:40]).ratio() >= 0.8
            if alike and not any(map(str.isdigit, meant)):
                found = f"{name!r} holds {listed([label])} in one row only, as a category of its own."
                return [Caution("data", f"{found} Correct it if {listed([meant])} was meant.")]
    return []


def parse(labels: Sequence[Any], kind: str, name: str, is_zoned: bool = False) -> Any:
    """Return labels of new rows as an array of the `kind` that the column had in the fit."""
    words = [str(label) for label in labels]
    if kind in ("date", "duration"):
        try:
            if kind == "date":
                # Offsets differ across a change of clocks, but each still names an instant.
                has_offsets = is_zoned and all(re.search(r":\d\d[.\d]*[-+Z]", word) for word in words)
                return pd.to_datetime(words, format="ISO8601", utc=has_offsets).array
            if not any(map(PLAIN_NUMBER.fullmatch, words)):
                return pd.to_timedelta(words).array
        except ValueError:
            pass
        raise DataError(f"{name!r} was a {kind} in the fit, but holds {listed(words)} in the new rows.")
    words = [{"true": "1", "false": "0"}.get(word.casefold(), word) for word in words]
    if not all(map(PLAIN_NUMBER.fullmatch, words)):
        raise not_numeric(words, name, " The formula needs numbers there.")
    if kind == "number" and words and all(re.fullmatch("[-+]?[0-9]{1,100}", word) for word in words):
        integers = list(map(int, words))  # long identifiers stay distinct
        return pd.array(integers, dtype="Int64" if max(map(abs, integers)) < 2**63 else object)
    return pd.Series(np.array(words, dtype=np.float64)).array
