"""Linear combinations of coefficients, and Wald tests on them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks, errors
from bqreg.design import INTERCEPT, Floats
from bqreg.errors import BqregError, suggest
from bqreg.results.tables.report import number

_FACTOR = re.compile(r"\s*([+-])?\s*(?:((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*\*\s*)?")
_RANK_TOLERANCE = 1e-7
_DRAWS_PER_RESTRICTION = 5


@dataclass(frozen=True, eq=False)
class WaldTest:
    """A chi-squared test: its `statistic`, `df` and `pvalue`, and the same for each term in `by_term`.

    With dependent rows the p-value is that of Hotelling's T², which allows for the number of clusters.
    """

    statistic: float
    df: int
    pvalue: float
    by_term: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"Wald test of equal slopes: chi2({self.df}) = {number(self.statistic)}, "
            f"p = {number(self.pvalue, 3)}\n{self.by_term.to_string(float_format=number)}"
        )


def position(term: Any, names: Sequence[str]) -> int:
    """Return the position of a coefficient."""
    if not isinstance(term, str) or term not in names:
        hint = suggest(term, names) or f" The coefficients are {list(names)}."
        raise BqregError(f"The model has no coefficient {term!r}.{hint}")
    return names.index(term)


def positions(terms: Any, names: Sequence[str], spans: Mapping[str, range]) -> list[int]:
    """Return the positions of one name or several. The name of a term stands for all its coefficients."""
    listed = [terms] if isinstance(terms, str) or not np.iterable(terms) else list(terms)
    found = [spans[t] if isinstance(t, str) and t in spans else [position(t, names)] for t in listed]
    return list(dict.fromkeys(i for span in found for i in span))


def contrast(
    draws: Floats, names: Sequence[str], tau: Floats, weights: Any, between: Any
) -> tuple[Floats, str]:
    """Apply `weights` to draws (S, K, p). Return draws (S, K) by level, or (S, 1), and a label."""
    levels = len(tau)
    if isinstance(weights, str):
        matrix, label = _parse(weights, names)[None], weights
    elif isinstance(weights, Mapping | pd.Series):
        matrix, label = _from_mapping(dict(weights.items()), names, tau)
    elif isinstance(weights, pd.DataFrame):
        return contrast(draws, names, tau, weights.unstack(), between)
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
    values = np.einsum("skp,kp->sk", draws, np.broadcast_to(matrix, (levels, len(names))))
    if len(matrix) > 1:
        if between is not None:
            raise BqregError("The weights already name their levels, so tau must be left out.")
        return values.sum(axis=1, keepdims=True), label
    if between is None:
        return values, label
    chosen = [checks.level_position(t, tau) for t in (between if np.iterable(between) else [between])]
    if len(chosen) == 1:
        return values[:, chosen], f"{label} at {tau[chosen[0]]}"
    if len(chosen) != 2 or chosen[0] == chosen[1]:
        raise BqregError(f"tau must be one level, or two different ones to subtract, not {between!r}.")
    first, second = chosen
    return values[:, [first]] - values[:, [second]], f"{label} at {tau[first]} minus at {tau[second]}"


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
        name = next(fits, None)
        if name is None:
            word = re.split(r"\s*[+-]", rest)[0]
            hint = suggest(word, names) or f" Write a sum such as 'a - 2 * b', of {list(names)}."
            raise BqregError(f"The contrast {text!r} has {word!r} where a coefficient should be.{hint}")
        weights[names.index(name)] += float(f"{sign or ''}{size or 1}")
        if not (rest := rest[len(name) :].strip()):
            return checks.finite("weights", weights)


def _from_mapping(weights: dict[Any, Any], names: Sequence[str], tau: Floats) -> tuple[Floats, str]:
    paired = {isinstance(key, tuple) and len(key) == 2 for key in weights}
    if len(paired) > 1:
        raise BqregError("The keys of weights must all be terms, or all be pairs (tau, term).")
    matrix, parts = np.zeros((len(tau) if True in paired else 1, len(names))), []
    for key, given in weights.items():
        weight = checks.finite(f"The weight of {key!r}", given)
        if weight.ndim:
            raise BqregError(f"The weight of {key!r} must be one number, not {given!r}.")
        level, term = (checks.level_position(key[0], tau), key[1]) if True in paired else (0, key)
        matrix[level, position(term, names)] += weight
        if weight:
            size = "" if abs(weight) == 1 else f"{abs(weight):g} * "
            parts.append(
                f"{'-' if weight < 0 else '+'} {size}{term}" + f" at {tau[level]}" * (True in paired)
            )
    return matrix, " ".join(parts).removeprefix("+ ")


def equal_slopes(
    draws: Floats, estimate: Floats, names: Sequence[str], chosen: Sequence[int], variance_df: float
) -> WaldTest:
    """Test that the `chosen` coefficients of draws (S, K, p) and `estimate` (K, p) do not vary by level."""
    statistic, df, pvalue = _wald(draws[:, :, chosen], estimate[:, chosen], variance_df)
    if df == 0:
        raise BqregError(
            "There is nothing to test: no slope among these terms is free to differ between levels. "
            "Fit the model with a slope outside shared()."
        )
    rows = {names[i]: _wald(draws[:, :, [i]], estimate[:, [i]], variance_df) for i in chosen}
    by_term = pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "df", "pvalue"])
    return WaldTest(statistic, df, pvalue, by_term[by_term["df"] > 0].rename_axis("term"))


def slopes(names: Sequence[str]) -> list[int]:
    """The positions of all coefficients but the intercept."""
    return [i for i, name in enumerate(names) if name != INTERCEPT]


def _wald(draws: Floats, estimate: Floats, variance_df: float) -> tuple[float, int, float]:
    """The test of equal values at all levels. Differences that a constraint fixes drop out."""
    # Measured against the coefficient's own spread, a fixed difference is only rounding error.
    spread = draws.std(axis=0).max(axis=0, initial=0) + 1e-7 * np.abs(draws).max(axis=(0, 1), initial=0)
    spread = np.where(spread > 0, spread, 1.0)
    return all_zero(
        (np.diff(draws, axis=1) / spread).reshape(len(draws), -1),
        (np.diff(estimate, axis=0) / spread).ravel(),
        variance_df,
    )


def all_zero(
    draws: Floats, estimate: Floats, variance_df: float, most: int | None = None
) -> tuple[float, int, float]:
    """Wald's statistic, degrees of freedom and p-value for values (S, m) of about unit spread being zero.

    It uses the directions in which they vary, or the `most` in which they vary most.
    """
    size = len(draws)
    _, singular, directions = np.linalg.svd(
        (draws - draws.mean(axis=0)) / np.sqrt(size - 1), full_matrices=False
    )
    df = int((singular[:most] > _RANK_TOLERANCE).sum())
    if df * _DRAWS_PER_RESTRICTION > size:
        raise BqregError(
            f"{size} draws are too few to test {df} or more values at once. "
            "Name fewer terms or levels, or fit with more draws."
        )
    statistic = float(np.sum((directions[:df] @ estimate / singular[:df]) ** 2))
    return statistic, df, _pvalue(statistic, df, variance_df) if df else np.nan


def _pvalue(statistic: float, df: int, variance_df: float) -> float:
    """From χ², or from Hotelling's T² if the variance has only so many degrees of freedom.

    The draws were then widened for Student's t at 95%, which T² allows for by itself.
    """
    from scipy.special import chdtrc, fdtrc, ndtri, stdtrit

    if np.isinf(variance_df):
        return float(chdtrc(df, statistic))
    if (spare := variance_df - df + 1) < 1:
        errors.warn(
            "few_groups",
            f"The clusters or stretches of time give about {variance_df:.0f} degrees of freedom, too few to "
            f"test {df} values at once, so that p-value is NaN. Test fewer coefficients or levels.",
        )
        return np.nan
    unwidened = statistic * (stdtrit(variance_df, 0.975) / ndtri(0.975)) ** 2
    return float(fdtrc(df, spare, unwidened * spare / (variance_df * df)))
