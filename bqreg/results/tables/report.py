"""The content of a summary, as plain text that `rendering` escapes for each format."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Section:
    """A titled table of text whose first column names the rows."""

    title: str
    header: list[str]
    rows: list[list[str]]


@dataclass
class Report:
    """A title, facts by name, tables and closing notes."""

    title: str
    facts: dict[str, str]
    sections: list[Section] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def number(value: Any, digits: int = 4) -> str:
    """Write a number with at least `digits` significant digits, with an exponent if it is extreme."""
    value = float(value)
    if math.isnan(value):
        return ""
    if value == 0 or math.isinf(value):
        return f"{value + 0.0:g}"
    exponent = int(f"{value:.{digits - 1}e}".partition("e")[2])
    if -4 < exponent < 7:
        return f"{value:.{max(0, digits - 1 - exponent)}f}"
    return f"{value:.{digits - 1}e}"


def count(value: float) -> str:
    """Write a number of rows, which weights can make fractional."""
    return f"{value:.0f}" if float(value).is_integer() else number(value, 6)


def section(title: str, table: pd.DataFrame, alpha: float = 0.05) -> Section:
    """Format any table: text stays, and the columns of `Parameters.table` get their usual headings."""
    if "ess_bulk" in table and "ess_tail" in table:
        table = table.assign(ess_bulk=np.minimum(table["ess_bulk"], table["ess_tail"]))
    table = table.drop(columns=["ess_tail", "mcse"], errors="ignore")
    known: dict[Any, tuple[str, Callable[[Any], str]]] = {
        "mean": ("estimate", number),
        "se": ("std err", number),
        "lower": (f"[{alpha / 2:g}", number),
        "upper": (f"{1 - alpha / 2:g}]", number),
        "prob_positive": ("P(>0)", "{:.3f}".format),
        "ess_bulk": ("ESS", "{:.0f}".format),
        "r_hat": ("R-hat", lambda value: f"{value:.3f}" if value < 100 else number(value)),
    }
    formats = [known.get(column, (str(column), _cell)) for column in table.columns]
    rows = [
        [_label(label, list(table.index.names))]
        + ["" if pd.isna(value) else write(value) for (_, write), value in zip(formats, values, strict=True)]
        for label, *values in table.itertuples(name=None)
    ]
    for row, digits in zip(rows, _digits(table), strict=True):
        for column, values in digits.items():
            row[1 + list(table.columns).index(column)] = values
    return Section(title, ["", *(heading for heading, _ in formats)], rows)


def _digits(table: pd.DataFrame) -> list[dict[str, str]]:
    """Rewrite estimates with enough digits to show their interval, however far from zero it lies."""
    columns = [column for column in ("mean", "lower", "upper") if column in table]
    if len(columns) < 3:
        return [{}] * len(table)
    written = []
    for values in table[columns].to_numpy(dtype=float):
        size, width = np.abs(values).max(), values[2] - values[1]
        digits = int(np.clip(np.log10(size / width) + 3, 4, 15)) if 0 < width < np.inf and size > 0 else 4
        written.append({name: number(value, digits) for name, value in zip(columns, values, strict=True)})
    return written


def _cell(value: Any) -> str:
    return number(value) if isinstance(value, float | np.floating) else str(value)


def _label(label: Any, names: list[Any]) -> str:
    parts = label if len(names) > 1 else (label,)
    return ", ".join(f"tau = {p}" if name == "tau" else str(p) for name, p in zip(names, parts, strict=True))
