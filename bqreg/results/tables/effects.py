"""Tables of marginal effects and of counterfactuals, and the record that they carry for `bqreg.table`."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bqreg.design import Floats
from bqreg.errors import Kind
from bqreg.results.prediction.scales import Scale
from bqreg.results.tables import about, cautions
from bqreg.results.tables.intervals import DegreesOfFreedom
from bqreg.results.tables.parameters import estimate_table, interval_ends

STARS = (0.1, 0.05, 0.01)
NUMBERS = ("mean", "se", "lower", "upper")
_KEY = "bqreg"


@dataclass(frozen=True)
class Record:
    """The metadata of a table of effects.

    It lies in `DataFrame.attrs` as one JSON string, which pandas copies at no cost, and can compare and
    write to Parquet. pandas keeps it even when the frame is changed. It therefore holds the `numbers` that
    it describes, and a row is matched by those numbers, not by its label or its position.

    Attributes
    ----------
    subject, name, axes
        What was estimated, what to call a row that has no label, and the names of the index's levels.
    alpha, pointwise
        The intervals have probability 1 - `alpha`, one at a time or else at all levels at once.
    cov_type, facts, notes, doubts
        The fit's correction, its rows and notes for a table, and the kinds of caution on all the estimates.
        The fields' names are keys of the JSON string, so they must not change.
    numbers, levels, stars, marks
        For each row: its `NUMBERS`, its level, how many of the intervals for `STARS` leave out zero, and the
        kinds of any further cautions.
    """

    subject: str
    name: str
    axes: list[str]
    alpha: float
    pointwise: bool
    cov_type: str
    facts: dict[str, str]
    notes: list[str]
    doubts: list[Kind]
    numbers: list[list[float]]
    levels: list[float | None]
    stars: list[int]
    marks: list[list[Kind]]

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Record | None":
        """The record of a table, if it has one that this release can read."""
        try:
            return cls(**json.loads(table.attrs[_KEY]))
        except (KeyError, TypeError, ValueError):
            return None

    def sources(self, values: pd.DataFrame) -> list[np.ndarray] | None:
        """For each row of some of the `NUMBERS`, the recorded rows that it equals but for its units.

        None if a row that is not blank equals none, since the record is then of other estimates.
        """
        recorded = np.reshape(self.numbers, (-1, len(NUMBERS)))[:, [NUMBERS.index(name) for name in values]]
        recorded, found = _without_units(recorded), []
        for row in _without_units(values.to_numpy()):
            found.append(np.flatnonzero(np.isclose(row, recorded, 1e-10, 0, equal_nan=True).all(axis=1)))
            if not found[-1].size and not np.isnan(row).all():
                return None
        return found


def _without_units(rows: Floats) -> Floats:
    size = np.where(np.isfinite(rows), np.abs(rows), 0).max(axis=1, keepdims=True)
    return rows / np.where(size > 0, size, 1)


def effect_table(
    result: Any,
    draws: Floats,
    estimate: Floats,
    index: pd.Index,
    alpha: float,
    df: DegreesOfFreedom,
    uniform: bool,
    scale: Scale,
    notes: Sequence[str],
) -> pd.DataFrame:
    """The `estimate_table` of effects (S, m) that come from a `result`, with its `Record`.

    Marginal effects have a level "variable" in their `index`, and counterfactuals only "tau". Any `notes`
    say where they depart from the fit's design.
    """
    whole, partial = cautions.split(result)
    levels = index.get_level_values("tau") if "tau" in index.names else scale.levels(result._fit.tau)
    levels = np.broadcast_to(levels, len(index))
    if "variable" in index.names:
        terms = cautions.terms_of_effects(result._frame) if any(caution.terms for caution in partial) else {}
        rows = zip(1 - levels if scale.is_reversed else levels, index.get_level_values("variable"))
        marks = [cautions.kinds(partial, level, terms.get(name)) for level, name in rows]
        subject, name = "marginal effects", "Effect"
    else:  # a population's quantile rests on every term at every level
        whole, marks = cautions.kinds(result.cautions, None, None), [[] for _ in index]
        subject, name = "counterfactual", "Change"
    return _recorded(
        result,
        draws,
        estimate,
        index,
        alpha,
        df,
        uniform,
        {"Response": scale.inverse.column} if scale.inverse else {},
        notes=[*about.design_notes(result), *notes],
        subject=subject,
        name=name,
        doubts=whole,
        levels=levels.tolist(),
        marks=marks,
    )


def contrast_table(
    result: Any,
    draws: Floats,
    estimate: Floats,
    index: pd.Index,
    alpha: float,
    df: DegreesOfFreedom,
    sums: Floats,
    label: str,
) -> pd.DataFrame:
    """The same for a contrast, whose values give the coefficients the weights `sums` (m, K, p)."""
    whole, partial = cautions.split(result)
    tau, names = result._fit.tau, result._coefficients.names
    marks = [
        list(
            dict.fromkeys(
                kind for k, j in np.argwhere(weights) for kind in cautions.kinds(partial, tau[k], [names[j]])
            )
        )
        for weights in sums
    ]
    return _recorded(
        result,
        draws,
        estimate,
        index,
        alpha,
        df,
        False,
        {},
        notes=about.design_notes(result),
        subject="contrasts",
        name=label,
        doubts=whole,
        levels=tau.tolist() if len(index) == len(tau) else [None],
        marks=marks,
    )


def _recorded(
    result: Any,
    draws: Floats,
    estimate: Floats,
    index: pd.Index,
    alpha: float,
    df: DegreesOfFreedom,
    uniform: bool,
    facts: dict[str, str],
    **fields: Any,
) -> pd.DataFrame:
    """The `estimate_table`, with a record that holds any further `facts` and the other `fields`."""
    table = estimate_table(draws, estimate, index, alpha, df=df, uniform=uniform)
    parts = {row: text for row, (text, _) in about.term_facts(result).items()}
    ends = (interval_ends(draws, estimate, index, size, df, uniform) for size in STARS)
    record = Record(
        axes=list(table.index.names),
        alpha=float(alpha),
        pointwise=not uniform,
        cov_type=result.cov_type,
        facts=about.sample_facts(result) | parts | facts,
        numbers=table[list(NUMBERS)].to_numpy().tolist(),
        stars=np.sum([(lower > 0) | (upper < 0) for lower, upper in ends], axis=0).tolist(),
        **fields,
    )
    table.attrs[_KEY] = json.dumps(vars(record))
    return table
