"""`bqreg.table`: the estimates of several levels or models, side by side for a paper."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from bqreg import checks
from bqreg.errors import BqregError, Kind, suggest
from bqreg.results import table_columns
from bqreg.results.base import Result
from bqreg.results.table_columns import Cell, Column, ModelColumns, Row
from bqreg.results.tables import names as spelling
from bqreg.results.tables.cautions import FOOTNOTES
from bqreg.results.tables.effects import STARS
from bqreg.results.tables.escaping import SUPERSCRIPTS, printable
from bqreg.results.tables.journal import Table
from bqreg.results.tables.report import number

_SUBJECTS = {
    "coefficients": "Estimates are coefficients.",
    "contrasts": "Estimates are weighted sums of coefficients.",
    "marginal effects": "Estimates are average marginal effects.",
    "counterfactual": "Estimates are changes in the quantiles of the whole population.",
}


def table(
    results: Result | pd.DataFrame | Mapping[Any, Result | pd.DataFrame] | Sequence[Result | pd.DataFrame],
    *,
    statistic: str = "se",
    alpha: float | None = None,
    keep: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    stars: bool = False,
    cautions: bool = True,
    title: str = "",
) -> Table:
    """Lay out estimates as a journal would: a column for each level of each model, with N and the fit below.

    The notes state the weights, the clustering, and what any stars and marks mean.

    Parameters
    ----------
    results
        A result, or a table from its `marginal_effects`, `counterfactual` or `contrast`; or a list of these,
        or a dict of them by name. Any other table with those columns is shown without its design or stars.
    statistic
        What stands under each estimate: "se", or its "interval".
    alpha
        A result's intervals have probability 1 - `alpha`, by default 95%. A table of effects keeps the
        intervals that it was made with.
    keep
        The terms, coefficients or variables to show, in this order; by default, all. Here and in `labels`,
        "a:b" and "b:a" are the same, as they are among the models.
    labels
        A dict from the name of a coefficient or an effect to the text to show for it.
    digits
        Decimal places. By default each row has enough for two significant digits of its smallest standard
        error.
    stars
        Mark two-sided p-values under 0.1, 0.05 and 0.01. An estimate that is not identified gets none.
    cautions
        Mark the estimates that the fit's `cautions` concern, and add a note for any that concern them all.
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
    alpha = None if alpha is None else checks.probability("alpha", alpha)
    digits = None if digits is None else checks.integer("digits", digits, 0)
    stars, cautions, labels = checks.flag("stars", stars), checks.flag("cautions", cautions), labels or {}
    if isinstance(results, list | tuple):
        results = {f"({position})": result for position, result in enumerate(results, 1)}
    named: Mapping[Any, Any] = results if isinstance(results, Mapping) else {"": results}
    if not named:
        raise BqregError("results must hold at least one fitted result.")
    models = [
        (printable(name), table_columns.read(printable(name) or "results", given, statistic, alpha, stars))
        for name, given in named.items()
    ]
    spellings = spelling.shared_spellings((model.names, model.variables) for _, model in models)
    models = [(name, model.renamed(shared)) for (name, model), shared in zip(models, spellings, strict=True)]
    variables = {variable for _, model in models for variable in model.variables}
    columns = [(name, model, column) for name, model in models for column in model.columns]
    rows = list(dict.fromkeys(row for *_, column in columns for row in column.cells))
    known = list(dict.fromkeys(name for row in rows for name in (row.name, "".join(row))))
    for name in (name for name in labels if spelling.find(name, known, variables) is None):
        raise BqregError(
            f"labels names {name!r}, which is no coefficient of these models.{suggest(name, known)}"
        )
    labels = {spelling.find(name, known, variables) or name: text for name, text in labels.items()}
    letters: dict[Kind, str] = {}

    def marked(kinds: Iterable[Kind]) -> str:
        """Each kind of caution gets the next letter when it first appears."""
        found = {letters.setdefault(kind, SUPERSCRIPTS[len(letters)]) for kind in kinds if cautions}
        return "".join(sorted(found, key=SUPERSCRIPTS.index))

    body, withholds_stars = [], False
    for row in rows if keep is None else _kept(keep, rows, [model for _, model in models], variables):
        cells = [(model, column.cells.get(row)) for _, model, column in columns]
        places = _places([cell for _, cell in cells if cell]) if digits is None else digits
        label = labels.get("".join(row), f"{labels.get(row.name, row.name)}{row.where}")
        top, bottom = [printable(label)], [""]
        for model, cell in cells:
            estimate, below = _texts(cell, places, statistic)
            if cell and stars and estimate:
                is_identified = "identification" not in (*cell.marks, *model.overall_cautions)
                if is_identified:
                    estimate += "*" * cell.stars
                else:
                    withholds_stars = True
            top.append(estimate + marked(cell.marks if cell else ()))
            bottom.append(below)
        body += [top, bottom]
    footer = _footer([column for *_, column in columns], marked)
    header = [
        ["", *(name for name, *_ in columns)],
        ["", *(printable(column.level) for *_, column in columns)],
    ]

    notes = _notes(models, statistic, stars, withholds_stars)
    if cautions:
        notes += [f"{letter} {FOOTNOTES[kind].capitalize()}." for kind, letter in letters.items()]
        notes += _by_model(models, _caution_notes)
    return Table(printable(title), [line for line in header if any(line)] or header[:1], body, footer, notes)


def _kept(keep: Any, rows: list[Row], models: list[ModelColumns], variables: set[str]) -> list[Row]:
    """The rows of the terms, coefficients and variables that `keep` names, in its order."""
    found: list[Row] = []
    known = [name for row in rows for name in (row.name, "".join(row))]
    for wanted in [keep] if isinstance(keep, str) else map(str, keep):
        names: list[str | None] = []
        for model in models:
            if term := spelling.find(wanted, model.terms, variables):
                names += model.terms[term]
        names.append(spelling.find(wanted, known, variables))
        if not (matches := [row for name in names for row in rows if name in (row.name, "".join(row))]):
            hint = suggest(wanted, (row.name for row in rows))
            raise BqregError(f"keep names {wanted!r}, which is no term of these models.{hint}")
        found += matches
    return list(dict.fromkeys(found))


def _places(cells: list[Cell]) -> int:
    """The decimal places that show two significant digits of the smallest standard error.

    Ties can make a standard error almost zero, so an estimate gets no more than about six significant digits.
    """
    errors = [(cell.upper - cell.lower) / 4 if math.isnan(cell.se) else cell.se for cell in cells]
    sizes = [max(se, 1e-5 * abs(cell.mean)) for se, cell in zip(errors, cells) if se > 0]
    sizes = [size for size in sizes if math.isfinite(size)]
    return max(1 - math.floor(math.log10(min(sizes))), 0) if sizes else 3


def _texts(cell: Cell | None, places: int, statistic: str) -> tuple[str, str]:
    """The estimate, and what stands under it."""
    if cell is None or math.isnan(cell.mean):
        return "", ""

    def written(value: float) -> str:
        return (
            f"{round(value, places) + 0.0:.{places}f}"
            if places < 10 and abs(value) < 1e12
            else number(value, 3)
        )

    if statistic == "se":
        return written(cell.mean), f"({written(cell.se)})"
    return written(cell.mean), f"[{written(cell.lower)}, {written(cell.upper)}]"


def _footer(columns: list[Column], marked: Callable[[Iterable[Kind]], str]) -> list[list[str]]:
    facts = dict.fromkeys(name for column in columns for name in column.facts)
    if len({column.facts.get("Response") for column in columns}) == 1:
        facts.pop("Response", None)
    return [
        [
            printable(name),
            *(
                printable(column.facts.get(name, "")) + marked(column.marks.get(name, ()))
                for column in columns
            ),
        ]
        for name in facts
    ]


def _notes(
    models: list[tuple[str, ModelColumns]], statistic: str, stars: bool, withholds_stars: bool
) -> list[str]:
    """What the numbers are, the design, and what the stars mean."""
    has_effects = any(model.subject != "coefficients" for _, model in models)

    def numbers(model: ModelColumns) -> list[str]:
        if statistic == "se":
            below = "Standard errors in parentheses."
        elif model.alpha is None:
            below = "Intervals in brackets."
        else:
            joint = "" if model.pointwise else ", which hold at all levels at once"
            below = f"{100 * (1 - model.alpha):g}% intervals in brackets{joint}."
        return [*([_SUBJECTS[model.subject]] if has_effects and model.subject else []), below]

    def pvalues(model: ModelColumns) -> list[str]:
        kind = "posterior tail probability" if model.cov_type == "posterior" else "p-value"
        interval = "pointwise interval" if model.pointwise else "band over all levels"
        return [f"p is the two-sided {kind}: the least α at which the 1 - α {interval} leaves out zero."]

    notes = _by_model(models, numbers) + _by_model(models, lambda model: model.notes)
    if stars:
        legend = ", ".join(f"{'*' * count} p < {size}" for count, size in enumerate(STARS, 1))
        notes += [legend, *_by_model(models, pvalues)]
        if withholds_stars:
            notes.append("An estimate that is not identified has no stars.")
    return notes


def _caution_notes(model: ModelColumns) -> list[str]:
    if not model.subject:
        return ["The design and the cautions behind these estimates are not known."]
    reasons = "; ".join(FOOTNOTES[kind] for kind in model.overall_cautions)
    return [f"Warning for all estimates: {reasons}."] if reasons else []


def _by_model(
    models: list[tuple[str, ModelColumns]], sentences: Callable[[ModelColumns], list[str]]
) -> list[str]:
    """A note with the sentences that hold for all models, and one for each set of models that has others."""
    owners: dict[str, list[str]] = {}
    for name, model in models:
        for sentence in sentences(model):
            owners.setdefault(sentence, []).append(name)
    notes: dict[str, list[str]] = {"": []}
    for sentence, names in owners.items():
        heading = "" if len(names) == len(models) else f"Model{'s' * (len(names) > 1)} {', '.join(names)}: "
        notes.setdefault(heading, []).append(sentence)
    return [printable(heading + " ".join(group)) for heading, group in notes.items() if group]
