"""`bqreg.table`: the estimates of several levels or models, side by side for a paper."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.errors import BqregError, suggest
from bqreg.results.base import Result
from bqreg.results.quantile import QuantileResult
from bqreg.results.tables.escaping import printable
from bqreg.results.tables.journal import Table
from bqreg.results.tables.parameters import estimate_table, two_sided
from bqreg.results.tables.report import number

_STARS = (0.1, 0.05, 0.01)


@dataclass(frozen=True, eq=False)
class _Column:
    model: str
    level: str
    estimates: pd.DataFrame
    facts: dict[str, str]


def table(
    results: Result | Mapping[Any, Result] | Sequence[Result],
    *,
    statistic: str = "se",
    alpha: float = 0.05,
    keep: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    stars: bool = False,
    title: str = "",
) -> Table:
    """Lay out estimates as a journal would: a column for each level of each model, with N and the fit below.

    Parameters
    ----------
    results
        A result, a dict from name to result, or a list of results.
    statistic
        What stands under each estimate: "se", or its "interval" of probability 1 - `alpha`.
    keep
        The terms or coefficients to show, in this order; by default, all.
    labels
        A dict from a coefficient's name to the text to show for it.
    digits
        Decimal places. By default each row has enough for two significant digits of its smallest standard
        error.
    stars
        Mark `pvalues` under 0.1, 0.05 and 0.01.
    title
        A caption.

    Returns
    -------
    Table
        Print it, or call `as_latex`, `as_html`, `as_markdown` or `to_frame`.

    Examples
    --------
    >>> import bqreg
    >>> engel = bqreg.datasets.load("engel")
    >>> result = bqreg.quantreg("foodexp ~ income", engel, tau=[0.25, 0.75]).fit(seed=0)
    >>> bqreg.table(result, keep="income", digits=1).to_frame().iloc[0].tolist()
    ['0.5', '0.6']
    """
    checks.choice("statistic", statistic, ("se", "interval"))
    digits, stars = (
        None if digits is None else checks.integer("digits", digits, 0),
        checks.flag("stars", stars),
    )
    if isinstance(results, list | tuple):
        results = {f"({position})": result for position, result in enumerate(results, 1)}
    named: Mapping[Any, Any] = results if isinstance(results, Mapping) else {"": results}
    if not named:
        raise BqregError("results must hold at least one fitted result.")
    columns = [
        column for name, result in named.items() for column in _columns(printable(name), result, alpha)
    ]
    names = list(dict.fromkeys(name for column in columns for name in column.estimates.index))
    for name in (name for name in labels or {} if name not in names):
        raise BqregError(
            f"labels names {name!r}, which is no coefficient of these models.{suggest(name, names)}"
        )
    body = []
    for name in names if keep is None else _kept(keep, names, list(named.values())):
        rows = [own.estimates.loc[name] if name in own.estimates.index else None for own in columns]
        places = _places([row for row in rows if row is not None]) if digits is None else digits
        top, bottom = zip(*(_cells(row, places, statistic, stars) for row in rows), strict=True)
        body += [[printable((labels or {}).get(name, name)), *top], ["", *bottom]]
    facts = dict.fromkeys(name for column in columns for name in column.facts)
    if len({column.facts["Response"] for column in columns}) == 1:
        del facts["Response"]
    footer = [
        [printable(name), *(printable(column.facts.get(name, "")) for column in columns)] for name in facts
    ]
    header = [["", *(getattr(column, part) for column in columns)] for part in ("model", "level")]
    notes = [
        "Standard errors in parentheses."
        if statistic == "se"
        else f"{100 * (1 - alpha):g}% intervals in brackets."
    ]
    notes += [", ".join(f"{'*' * count} p < {level}" for count, level in enumerate(_STARS, 1))] * stars
    return Table(printable(title), [line for line in header if any(line)] or header[:1], body, footer, notes)


def _columns(name: str, result: Any, alpha: float) -> list[_Column]:
    if not isinstance(result, Result):
        raise BqregError(
            f"{name or 'results'} is a {type(result).__name__}, not a fitted result. Call fit() first."
        )
    block = result._blocks[0]
    if not set(block.axes) <= {"tau", "term"}:
        raise BqregError(f"A table has no place for coefficients by {', '.join(block.axes)}. Use tidy().")
    estimates = estimate_table(block.draws, block.estimate, block.index, alpha).assign(
        p=two_sided(block.draws, block.estimate)
    )
    levels, terms = list(block.axes.get("tau", [block.level])), pd.Index(block.axes["term"])
    facts = [
        {"Response": result.formula.partition("~")[0].strip(), "N": f"{result.nobs:,.0f}"} for _ in levels
    ]
    if isinstance(result, QuantileResult):
        with contextlib.suppress(BqregError):  # a result without its rows has no such measure
            for own, value in zip(facts, np.atleast_1d(result.prsquared), strict=True):
                own["Pseudo R²"] = "" if np.isnan(value) else f"{value:.3f}"
        for own in facts:
            own |= {
                f"Effects of {term.factor}": "fixed" if not term.is_random else "random"
                for term in result._terms.groups
            }
            own |= {f"Smooth {term.pool or term.name}": "yes" for term in result._terms.smooths}
            own |= {f"Index {term.name}": "yes" for term in result._terms.indices}
    size = len(terms)
    return [
        _Column(
            name,
            "" if level is None else f"τ = {level:g}",
            estimates.iloc[k * size : (k + 1) * size].set_axis(terms),
            facts[k],
        )
        for k, level in enumerate(levels)
    ]


def _kept(keep: Any, names: list[str], results: list[Result]) -> list[str]:
    found: list[str] = []
    for wanted in [keep] if isinstance(keep, str) else keep:
        designs = (result._frame.design.terms for result in results)
        own = [
            name
            for t in designs
            for term in t.linear
            if term.name == wanted
            for name in t.columns[term.start : term.stop]
        ]
        if not (own := [name for name in [*own, wanted] if name in names]):
            raise BqregError(
                f"keep names {wanted!r}, which is no term of these models.{suggest(wanted, names)}"
            )
        found += own
    return list(dict.fromkeys(found))


def _places(rows: list[pd.Series]) -> int:
    """A standard error of next to nothing, as ties give, gets at most six significant digits."""
    sizes = [max(row["se"], 1e-5 * abs(row["mean"])) for row in rows if row["se"] > 0]
    return max(1 - math.floor(math.log10(min(sizes))), 0) if sizes else 3


def _cells(row: pd.Series | None, places: int, statistic: str, stars: bool) -> tuple[str, str]:
    if row is None or np.isnan(row["mean"]):
        return "", ""

    def written(value: float) -> str:
        return (
            f"{round(value, places) + 0.0:.{places}f}"
            if places < 10 and abs(value) < 1e12
            else number(value, 3)
        )

    below = (
        f"({written(row['se'])})"
        if statistic == "se"
        else f"[{written(row['lower'])}, {written(row['upper'])}]"
    )
    return written(row["mean"]) + "*" * stars * sum(row["p"] < level for level in _STARS), below
