"""Columns marked as categorical, and R's functions of them."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bqreg.design import Floats, Label
from bqreg.errors import BqregError, DataError, warn
from bqreg.formula.bases.transforms import Basis
from bqreg.formula.data import text
from bqreg.formula.data.columns import Column, categorise, label_of, match, to_numbers


@dataclass(frozen=True, eq=False)
class Factor:
    """A column marked as categorical, with any contrasts and order of levels that it was given."""

    column: Column
    contrasts: Any = None
    levels: Any = None

    def ordered_labels(self) -> list[Label]:
        """All levels in their order, whether or not they occur."""
        if self.levels is not None:
            return [label_of(level) for level in self.levels]
        return list(self.column.type.labels) if self.column.kind == "category" else categorise(self.column)[1]


Value = Column | Factor | Basis


def as_cells(value: Value) -> Any:
    """A value as a matrix with a row for each row: floats for numbers, and objects for anything else."""
    if isinstance(value, Basis):
        return value.values
    column: Column = value.column if isinstance(value, Factor) else value
    if column.kind in ("number", "bool"):
        return to_numbers(column, "")[:, None]
    return column.values.to_numpy(dtype=object)[:, None]


def as_factor(value: Value) -> Factor:
    """Mark a value as categorical."""
    if isinstance(value, Basis):
        raise BqregError("categories need one column")
    return value if isinstance(value, Factor) else Factor(value)


def with_contrasts(x: Factor, contrasts: Any = None, levels: Any = None) -> Factor:
    """`C`."""
    return Factor(x.column, contrasts, x.levels if levels is None else levels)


def factor(x: Factor, levels: Any = None, labels: Any = None, ordered: Any = False) -> Factor:
    """R's `factor`, which drops unused levels."""
    if labels is not None or ordered:
        raise BqregError("for labels= write x.map({old: new}), and for ordered= write C(x, contr.poly)")
    if levels is None and x.column.kind == "category" and x.levels is None:
        levels = categorise(x.column)[1]
    return with_contrasts(x, None, levels)


def relevel(x: Factor, ref: Any) -> Factor:
    """Put the level `ref` first. As in R, a number is a level's position, counted from 1."""
    labels = x.ordered_labels()
    wanted = ref == "TRUE" if x.column.kind == "bool" and ref in ("TRUE", "FALSE") else label_of(ref)
    position = int(match([wanted], labels)[0])
    if isinstance(ref, numbers.Integral) and not isinstance(ref, bool):
        if not 1 <= int(ref) <= len(labels):
            raise BqregError(
                f"a number for ref= is a position from 1 to {len(labels)}; for a level, write '{ref}'"
            )
        if position not in (-1, int(ref) - 1):
            warn(
                "specification",
                f"relevel() takes ref={ref} as a position, as R does, which is the level "
                f"{labels[int(ref) - 1]!r}. For the level {ref}, write ref='{ref}'.",
            )
        position = int(ref) - 1
    if position < 0:
        raise BqregError(f"{ref!r} is none of the levels {text.listed(labels, 8)}")
    return replace(x, levels=[labels.pop(position), *labels])


MARKS: dict[str, Callable[..., Factor]] = {
    "C": with_contrasts,
    "factor": factor,
    "as.factor": lambda x: x,
    "relevel": relevel,
}


def interaction(*values: Value, sep: str = ".", drop: bool = True) -> pd.Series:
    """One category for each combination that occurs, with the first factor varying fastest."""
    factors = [as_factor(value) for value in values]
    levels = [factor.ordered_labels() for factor in factors]
    found = [(categorise(factor.column), known) for factor, known in zip(factors, levels, strict=True)]
    positions = np.array([np.append(match(labels, known), -1)[codes] for (codes, labels), known in found])
    complete = (positions >= 0).all(axis=0)
    cells, members = np.unique(positions[::-1, complete], axis=1, return_inverse=True)
    words = [
        [str(label).upper() if isinstance(label, bool) else str(label) for label in known] for known in levels
    ]
    labels = [sep.join(spelt[at] for spelt, at in zip(words, cell[::-1], strict=True)) for cell in cells.T]
    if len(set(labels)) < len(labels):
        raise BqregError(f"different combinations have the same name with sep={sep!r}; choose another")
    codes = np.full(positions.shape[1], -1)
    codes[complete] = members.ravel()
    return pd.Series(pd.Categorical.from_codes(codes, labels, ordered=True))


def learn_levels(value: Value) -> tuple[Label, ...]:
    """The levels whose positions `as.numeric` gives; none for anything but a factor."""
    is_factor = isinstance(value, Factor) or getattr(value, "kind", "") == "category"
    return tuple(as_factor(value).ordered_labels()) if is_factor else ()


def as_numeric(value: Value, levels: tuple[Label, ...], name: str) -> Floats:
    """A factor's positions among `levels`, counted from 1; the numbers that text spells; or days."""
    if isinstance(value, Basis):
        return value.values
    column = as_factor(value).column
    if not (levels or column.is_categorical):
        return to_numbers(column, name)
    codes, labels = categorise(column)
    spelt = match(labels, levels) + 1.0 if levels else np.asarray(text.parse(labels, "number", name), float)
    if levels and not spelt.all():
        raise DataError(f"{name} has the level {labels[int(spelt.argmin())]!r}, which the fit has not seen.")
    return np.append(spelt, math.nan)[codes]
