"""Fits and tables of effects, read into the one form that `bqreg.table` lays out."""

import contextlib
import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bqreg.design import Terms
from bqreg.errors import BqregError, Caution, Kind, names_in
from bqreg.results.base import Result
from bqreg.results.quantile import QuantileResult
from bqreg.results.tables import about, cautions
from bqreg.results.tables.effects import NUMBERS, STARS, Record


class Row(NamedTuple):
    """The `name` of a coefficient or an effect, and `where` it was taken, such as ", sex = f"."""

    name: str
    where: str = ""


class Cell(NamedTuple):
    """An estimate, its number of stars, and the kinds of caution that concern it but not the whole fit."""

    mean: float
    se: float
    lower: float
    upper: float
    stars: int
    marks: list[Kind]


@dataclass(frozen=True, eq=False)
class Column:
    """The estimates at one `level`, the `facts` below them, and any `marks` on those facts."""

    level: str
    cells: dict[Row, Cell]
    facts: dict[str, str]
    marks: dict[str, list[Kind]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class ModelColumns:
    """One model's columns, and the coefficients or effects that the name of each of its `terms` stands for.

    `overall_cautions` concern all the estimates. `variables` lists the names that are not interactions, even
    if they contain a colon. The other fields are those of a `Record`; a frame without one has no `subject`.
    """

    columns: list[Column]
    terms: dict[str, list[str]]
    subject: str = ""
    alpha: float | None = None
    pointwise: bool = True
    cov_type: str = ""
    notes: list[str] = field(default_factory=list)
    overall_cautions: list[Kind] = field(default_factory=list)
    variables: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        """The names of the coefficients or effects."""
        return list(dict.fromkeys(row.name for column in self.columns for row in column.cells))

    def renamed(self, spellings: dict[str, str]) -> "ModelColumns":
        """The same, with these `spellings` of all the `names`."""
        columns = [
            replace(
                column,
                cells={Row(spellings[name], where): cell for (name, where), cell in column.cells.items()},
            )
            for column in self.columns
        ]
        terms = {term: [spellings.get(name, name) for name in names] for term, names in self.terms.items()}
        return replace(self, columns=columns, terms=terms)


def read(name: str, given: Any, statistic: str, alpha: float | None, stars: bool) -> ModelColumns:
    """Read a fit or a table of effects, which errors call `name`. The rest are `bqreg.table`'s arguments."""
    if isinstance(given, Result):
        return _of_fit(given, 0.05 if alpha is None else alpha)
    if not isinstance(given, pd.DataFrame):
        advice = "Select rows with a list, as in .loc[['x']]." if isinstance(given, pd.Series) else ""
        raise BqregError(
            f"{name} is a {type(given).__name__}, not a fitted result or a table of effects. "
            + (advice or "Call fit() first.")
        )
    model = _of_frame(name, given, ["mean", "se"] if statistic == "se" else ["mean", "lower", "upper"])
    if stars and not model.subject:
        raise BqregError(
            f"Stars need the draws behind {name}, which carries no record of them, or has been rounded, "
            "transformed or joined to another table. Pass each table of effects as it was made, with digits= "
            "to round it, or leave out stars=True."
        )
    if statistic == "interval" and alpha and model.alpha and not math.isclose(alpha, model.alpha):
        raise BqregError(
            f"alpha is {alpha:g}, but the intervals of {name} were made with alpha={model.alpha:g}. Make "
            f"them again with alpha={alpha:g}, or leave out alpha=."
        )
    return model


def _of_fit(result: Result, alpha: float) -> ModelColumns:
    block, design = result._blocks[0], result._frame.design.terms
    if not set(block.axes) <= {"tau", "term"}:
        raise BqregError(f"A table has no place for coefficients by {', '.join(block.axes)}. Use tidy().")
    levels, names = list(block.axes.get("tau", [block.level])), list(block.axes["term"])
    ends = result.conf_int(alpha)
    whole, partial = cautions.split(result)
    members = [result.params, result.bse, ends["lower"], ends["upper"], result.pvalues]
    values = np.stack([member.to_numpy().T.reshape(len(levels), len(names)) for member in members], axis=-1)
    explained, parts = _pseudo_r_squared(result), about.term_facts(result)
    columns = []
    for k, level in enumerate(levels):
        cells = {
            Row(name): Cell(mean, se, lower, upper, _stars(p), cautions.kinds(partial, level, [name]))
            for name, (mean, se, lower, upper, p) in zip(names, values[k].tolist(), strict=True)
        }
        facts = about.sample_facts(result) | ({"Pseudo R²": explained[k]} if explained else {})
        facts |= {row: text for row, (text, _) in parts.items()}
        # A table shows no absorbed effect, so it does not matter there that some are not identified.
        named = [
            caution for caution in partial if caution.terms and not _is_on_disconnected_sets(caution, design)
        ]
        marks = {row: cautions.kinds(named, level, terms) for row, (_, terms) in parts.items()}
        columns.append(Column(_heading(level), cells, facts, marks))
    terms = {term.name: list(design.columns[term.start : term.stop]) for term in design.linear}
    notes, variables = about.design_notes(result), tuple(result._frame.recipe.variables)
    return ModelColumns(columns, terms, "coefficients", alpha, True, result.cov_type, notes, whole, variables)


def _is_on_disconnected_sets(caution: Caution, terms: Terms) -> bool:
    absorbed = {terms.groups[t].name for t in terms.absorbed}
    return caution.kind == "identification" and absorbed.issuperset(caution.terms)


def _stars(pvalue: float) -> int:
    return sum(pvalue < size for size in STARS)


def _pseudo_r_squared(result: Result) -> list[str]:
    if isinstance(result, QuantileResult):
        with contextlib.suppress(BqregError):  # a result without its rows has no such measure
            return ["" if np.isnan(value) else f"{value:.3f}" for value in np.atleast_1d(result.prsquared)]
    return []


def _of_frame(name: str, frame: pd.DataFrame, shown: list[str]) -> ModelColumns:
    """Every number and label comes from the frame as it is now, and only the rest from its record."""
    record = Record.of(frame)
    values = _numbers(name, frame, shown)
    labels = _labels(frame, record.axes if record else ["tau", "variable", "contrast", "term"])
    sources = record.sources(values[shown]) if record else None
    if record is None or sources is None:
        record, sources = None, [np.arange(0)] * len(frame)
    recorded = np.array(record.levels if record else [])
    levels = labels.pop("tau", None) or [_common_level(recorded, sources)] * len(frame)
    first = labels.pop("variable", None) or labels.pop("contrast", None)
    if first is None and labels:
        first = labels.pop(next(iter(labels)))
    unnamed = record.name if record else "Estimate"

    by_level: dict[str, dict[Row, Cell]] = {}
    terms: dict[str, list[str]] = {}
    for i, (level, rows, numbers) in enumerate(zip(levels, sources, values.to_numpy().tolist(), strict=True)):
        where = "".join(f", {axis} = {_label(entries[i])}" for axis, entries in labels.items())
        row = Row(_label(first[i]) if first else unnamed, where)
        cells = by_level.setdefault(_heading(level), {})
        if row in cells:
            raise BqregError(
                f"{name} has the row {''.join(row)!r} twice at one level. Pass its parts in a dict."
            )
        # A slope that levels share has the same numbers at each, but not the same cautions.
        same = [j for j in rows if _heading(recorded[j]) == _heading(level)] or list(rows)
        stars = min((record.stars[j] for j in same), default=0) if record else 0
        marks = [kind for j in same for kind in record.marks[j]] if record else []
        cells[row] = Cell._make([*numbers, stars, marks])
        terms.setdefault(row.name.partition("[T.")[0], []).append(row.name)
    columns = [Column(level, cells, record.facts if record else {}) for level, cells in by_level.items()]
    if record is None:
        return ModelColumns(columns, terms)
    return ModelColumns(
        columns,
        terms,
        record.subject,
        record.alpha,
        record.pointwise,
        record.cov_type,
        record.notes,
        record.doubts,
        # The label of a contrast may be an interaction's name, unless it is a sum.
        tuple(label for label in terms if record.subject != "contrasts" or {"+", "-"} & set(label)),
    )


def _numbers(name: str, frame: pd.DataFrame, shown: list[str]) -> pd.DataFrame:
    """The `NUMBERS`, with NaN for any that are not `shown`."""
    for column in (column for column in shown if list(frame.columns).count(column) != 1):
        raise BqregError(
            f"{name} needs one column {column!r} for this statistic, as a table of marginal effects has. "
            f"Its columns are {names_in(frame.columns)}."
        )
    if not len(frame):
        raise BqregError(f"{name} has no rows.")
    try:
        values = pd.DataFrame(frame[shown].to_numpy(float, na_value=np.nan), columns=shown)
    except (TypeError, ValueError):
        raise BqregError(f"The columns {names_in(shown)} of {name} must hold numbers.") from None
    values = values.reindex(columns=list(NUMBERS))
    if ((values["se"] < 0) | (values["lower"] > values["upper"])).any():
        raise BqregError(f"{name} has a negative standard error, or an interval whose ends are reversed.")
    return values


def _labels(frame: pd.DataFrame, axes: list[str]) -> dict[Any, list[Any]]:
    """The levels of the index by name, and those of the `axes` that `reset_index` has made columns."""
    moved = {axis: frame[axis].tolist() for axis in axes if axis in frame and axis not in frame.index.names}
    if moved and frame.index.names == [None] and pd.api.types.is_integer_dtype(frame.index):
        return moved
    index = frame.index
    return moved | {
        f"level {k}" if axis is None else axis: index.get_level_values(k).tolist()
        for k, axis in enumerate(index.names)
    }


def _common_level(recorded: np.ndarray, sources: list[np.ndarray]) -> float | None:
    """The one level that all the rows of a frame may have come from, if there is just one."""
    levels = set(recorded.tolist()).intersection(*(recorded[rows].tolist() for rows in sources if rows.size))
    return levels.pop() if len(levels) == 1 else None


def _heading(level: Any) -> str:
    return "" if level is None else f"τ = {level:g}" if isinstance(level, float) else str(level)


def _label(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)
