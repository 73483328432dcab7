"""Linear combinations of coefficients."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import INTERCEPT, Floats
from bqreg.errors import BqregError, suggest
from bqreg.results.tables.hypotheses import WaldTest as WaldTest
from bqreg.results.tables.names import find

_FACTOR = re.compile(r"\s*([+-])?\s*(?:((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*\*\s*)?")


def position(term: Any, names: Sequence[str]) -> int:
    """Return the position of a coefficient."""
    if (name := find(term, names)) is None:
        hint = suggest(term, names) or f" The coefficients are {list(names)}."
        raise BqregError(f"The model has no coefficient {term!r}.{hint}")
    return names.index(name)


def positions(terms: Any, names: Sequence[str], spans: Mapping[str, range]) -> list[int]:
    """Return the positions of one name or several. The name of a term stands for all its coefficients."""
    listed = [terms] if isinstance(terms, str) or not np.iterable(terms) else list(terms)
    found: list[Sequence[int]] = []
    for written in listed:
        name = find(written, [*spans, *names])
        found.append(spans[name] if name and name in spans else [position(written, names)])
    return list(dict.fromkeys(i for span in found for i in span))


def apply(sums: Floats, draws: Floats) -> Floats:
    """(S, n) the `sums` (n, K, p) of draws (S, K, p)."""
    used = sums.any(axis=0)
    return draws[:, used] @ sums[:, used].T


def weights_of(names: Sequence[str], tau: Floats, weights: Any, between: Any) -> tuple[Floats, str]:
    """Read a user's `weights` as an array (n, K, p), for one sum or for one at each level, with a label."""
    levels = len(tau)
    if isinstance(weights, str):
        matrix, label = _parse(weights, names)[None], weights
    elif isinstance(weights, Mapping | pd.Series):
        matrix, label = _from_mapping(dict(weights.items()), names, tau)
    elif isinstance(weights, pd.DataFrame):
        return weights_of(names, tau, weights.unstack(), between)
    else:
        vector = checks.finite("weights", weights)
        if vector.shape not in ((len(names),), (levels * len(names),)):
            raise BqregError(
                f"weights must hold one number for each of the {len(names)} coefficients, or for each of "
                f"the {levels * len(names)} columns of draws, not an array of shape {vector.shape}."
            )
        matrix, label = vector.reshape(-1, len(names)), "contrast"
    if not matrix.any():
        raise BqregError("The contrast has no weight other than zero.")
    if len(matrix) > 1:
        if between is not None:
            raise BqregError("The weights already name their levels, so tau must be left out.")
        return matrix[None], label
    sums = np.eye(levels)[:, :, None] * matrix
    if between is None:
        return sums, label
    chosen = [checks.level_position(t, tau) for t in (between if np.iterable(between) else [between])]
    if len(chosen) == 1:
        return sums[chosen], f"{label} at {tau[chosen[0]]}"
    if len(chosen) != 2 or chosen[0] == chosen[1]:
        raise BqregError(f"tau must be one level, or two different ones to subtract, not {between!r}.")
    first, second = chosen
    return sums[[first]] - sums[[second]], f"{label} at {tau[first]} minus at {tau[second]}"


def _parse(text: str, names: Sequence[str]) -> Floats:
    """Read a sum such as "x - 2 * g[T.b]". Names may hold any character, so the longest that fits wins."""
    weights, rest = np.zeros(len(names)), text.strip()
    if rest in names:
        weights[names.index(rest)] = 1
        return weights
    by_length = sorted(names, key=len, reverse=True)
    while True:
        opening = _FACTOR.match(rest)
        assert opening is not None
        sign, size = opening.groups()
        rest = rest[opening.end() :]
        fits = (n for n in by_length if rest.startswith(n) and rest[len(n) :].lstrip()[:1] in ("", "+", "-"))
        written = next(fits, None) or _respelt(rest, names)
        if written is None:
            word = re.split(r"\s*[+-]", rest)[0]
            hint = suggest(word, names) or f" Write a sum such as 'a - 2 * b', of {list(names)}."
            raise BqregError(f"The contrast {text!r} has {word!r} where a coefficient should be.{hint}")
        weights[position(written, names)] += float(f"{sign or ''}{size or 1}")
        if not (rest := rest[len(written) :].strip()):
            return checks.finite("weights", weights)


def _respelt(text: str, names: Sequence[str]) -> str | None:
    """The shortest start of a sum that is another spelling of a coefficient's name."""
    starts = (text[: sign.start()] for sign in re.finditer(r"[+-]|\Z", text))
    return next((start for start in starts if find(start, names)), None)


def _from_mapping(weights: dict[Any, Any], names: Sequence[str], tau: Floats) -> tuple[Floats, str]:
    paired = {isinstance(key, tuple) and len(key) == 2 for key in weights}
    if len(paired) > 1:
        raise BqregError("The keys of weights must all be terms, or all be pairs (tau, term).")
    has_levels = True in paired
    matrix, parts = np.zeros((len(tau) if has_levels else 1, len(names))), []
    for key, given in weights.items():
        weight = checks.finite(f"The weight of {key!r}", given)
        if weight.ndim:
            raise BqregError(f"The weight of {key!r} must be one number, not {given!r}.")
        level, term = (checks.level_position(key[0], tau), key[1]) if has_levels else (0, key)
        matrix[level, position(term, names)] += weight
        if weight:
            size = "" if abs(weight) == 1 else f"{abs(weight):g} * "
            where = f" at {tau[level]}" if has_levels else ""
            parts.append(f"{'-' if weight < 0 else '+'} {size}{term}{where}")
    return matrix, " ".join(parts).removeprefix("+ ")


def slopes(names: Sequence[str]) -> list[int]:
    """The positions of all coefficients but the intercept."""
    return [i for i, name in enumerate(names) if name != INTERCEPT]
