"""The rows of a table that an average leaves out, because the model cannot predict them."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from bqreg import errors
from bqreg.design import Floats
from bqreg.formula import Frame


@dataclass(frozen=True)
class IncompleteRows:
    """`count` of the `total` rows that should have counted, and how many of them lack each column."""

    count: int = 0
    total: int = 0
    lacking: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(cls, frame: Frame, weights: Floats, with_outcome: bool = False) -> "IncompleteRows":
        """Those among a frame's rows that have a weight above zero and, if that is asked, an outcome."""
        table, recipe = frame._table, frame.recipe
        should_count = (weights > 0) & (_has_outcome(frame) if with_outcome else True)
        should_count[frame.design.rows] = weights[frame.design.rows] > 0
        is_left_out = should_count.copy()
        is_left_out[frame.design.rows] = False
        lacking: Counter[str] = Counter()
        for name in (name for name in recipe.types if name in table) if is_left_out.any() else ():
            lacking[name] = int((table[name].values.isna().to_numpy() & is_left_out).sum())
        return cls(int(np.sum(is_left_out)), int(np.sum(should_count)), +lacking)

    def __add__(self, other: "IncompleteRows") -> "IncompleteRows":
        return IncompleteRows(
            self.count + other.count, self.total + other.total, self.lacking + other.lacking
        )

    def warn(self, rows: str, advice: str) -> None:
        """Count them in a warning, if there are any. `rows` says what all the rows are."""
        if self.count:
            columns = ", ".join(f"{name!r} in {count:,}" for name, count in self.lacking.most_common(5))
            cause = f"values are missing for {columns}" if columns else "the model cannot predict them"
            errors.warn(
                "data", f"{self.count:,} of the {self.total:,} {rows} are left out: {cause}. {advice}"
            )


def _has_outcome(frame: Frame) -> np.ndarray:
    """Flag the rows that have the outcome's value, or another part of it such as a survival time's event."""
    recipe, parts = frame.recipe, [frame.recipe.response_variables]
    for column, expression in recipe.layout.response_columns:
        if column.is_outcome:
            parts.append(list(recipe.uses[expression.text].columns))
    is_known = np.zeros(len(frame.index), bool)
    for names in parts:
        is_known |= np.all([frame._table[name].values.notna() for name in names], axis=0)
    return is_known
