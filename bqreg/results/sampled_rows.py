"""The fit's sampling design, carried over to the rows that a method is given."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bqreg import errors
from bqreg.design import Ints
from bqreg.errors import DataError
from bqreg.formula import Frame
from bqreg.formula.data.columns import Column, normalise
from bqreg.formula.data.tables import Table
from bqreg.formula.sampling.design import DEPENDENCE, SamplingDesign
from bqreg.formula.sampling.variables import Variable, are_equal


class Sampling:
    """The sampling `design` of a result's `frame`. For an older file, part of it comes from the `fit`."""

    def __init__(self, frame: Frame, fit: Any) -> None:
        self._frame = frame
        self._is_unrecorded = frame.sampling is None and fit.cov_type in ("cluster", "hac")
        self.design = fitted_design(frame, fit)

    def weighted(self, table: Table, weights: Any = None) -> SamplingDesign:
        """A table's design with only its weights: those given, or else those of the fit's column."""
        design = SamplingDesign(table.index, self.design.weight_type)
        if weights is not None:
            return replace(design, variables=(self._read(table, weights, "weights"),))
        if not (fitted := self.design.of("weights")):
            return design
        if (found := self._find(table, fitted[0])) is not None:
            return replace(design, variables=(found,))
        if len(table) > 1:
            if fitted[0].is_required and design.weight_type == "sampling":
                raise _lacking(table, fitted[0], "Add it, with 1 in every row if they are to count equally.")
            errors.warn(
                "data",
                f"The fit has weights, but {_why_not(fitted[0])}, so each row counts once. Pass weights=, "
                "or give quantreg the name of a column of weights and keep that column in the table.",
            )
        return design

    def has_weights(self, table: Table) -> bool:
        """Whether the table's rows have whatever weights the fit needs."""
        return all(self._find(table, variable) is not None for variable in self.design.of("weights"))

    def dependent(self, table: Table, design: SamplingDesign, groups: Any = None) -> SamplingDesign:
        """A table's `weighted` design, with the fit's dependence or with other `groups`."""
        fitted, given = self.design, list(design.variables)
        wanted = fitted.of(*DEPENDENCE) if groups is None else fitted.of("strata")
        if groups is not None:
            given.append(self._read(table, groups, "groups"))
        elif self._is_unrecorded:
            errors.warn(
                "data",
                "This result was saved without its clusters or times, so its rows are taken as independent "
                "here. Fit it again.",
            )
        for variable in wanted:
            if (found := self._find(table, variable)) is not None:
                given.append(found)
            elif variable.is_required:
                raise _lacking(table, variable, "Add it, since the standard errors depend on it.")
            else:
                errors.warn(
                    "data",
                    f"The fit has {variable.role}, but {_why_not(variable)}, so they are taken as "
                    f"independent. Give fit the name of a column as {variable.role}=, and keep that column "
                    "in the table.",
                )
                return design if groups is None else replace(design, kind="cluster", variables=tuple(given))
        kind = fitted.kind if groups is None else "cluster"
        return replace(
            design, kind=kind, variables=tuple(given), lags=fitted.lags, surveyed=fitted.stratum_sizes
        )

    def _read(self, table: Table, source: Any, role: str) -> Variable:
        """A saved result keeps the columns of its design apart from those of its formula."""
        if table is self._frame._table and isinstance(source, str) and source not in table:
            for variable in self.design.variables:
                if variable.name == source:
                    return replace(variable, role=role)
        return Variable.read(table, source, role)

    def _find(self, table: Table, variable: Variable) -> Variable | None:
        """One of the design's variables, from the table's column or index, or from the fit's own rows."""
        if table is self._frame._table:
            return variable
        if variable.name in table:
            return Variable.read(Table(table.frame), variable.name, variable.role)
        if variable.is_required:
            return None
        index = self._frame.index
        for level in range(index.nlevels) if index.nlevels == table.index.nlevels else ():
            if are_equal(
                normalise(index.get_level_values(level), "the index").values, variable.column.values
            ):
                return Variable.read(table, table.index.get_level_values(level), variable.role)
        if (positions := self._positions(table)) is None:
            return None
        found = variable.take(positions)
        return None if found.is_missing.all() else found

    def _positions(self, table: Table) -> Ints | None:
        """The positions of a table's rows among the fit's, or None if they are not the same rows.

        Their labels must match, and so must their outcomes, or their covariates if the table has no outcomes.
        """
        fitted, recipe = self._frame._table, self._frame.recipe
        if table.index.equals(fitted.index):
            positions = np.arange(len(table))
        elif fitted.index.is_unique and fitted.index.nlevels == table.index.nlevels:
            positions = fitted.index.get_indexer(table.index)
        else:
            return None
        has_response = all(name in table for name in recipe.response_variables)
        names = recipe.response_variables if has_response else [n for n in recipe.variables if n in table]
        if (positions < 0).any() or not names:
            return None
        agree = (are_equal(table[n].values, fitted[n].take(positions).values) for n in names)
        return positions if all(agree) else None


def fitted_design(frame: Frame, fit: Any) -> SamplingDesign:
    """A result's design. An older file shows only the weights, and perhaps the column that held them."""
    if frame.sampling is not None:
        return frame.sampling
    weight_type = getattr(fit, "weight_type", "frequency")  # a family that takes no weights has none
    design, rows = SamplingDesign(frame.index, weight_type), frame.design.rows
    if frame.design.weights is None:
        return design
    for name in reversed(frame._used):
        column = frame._table[name].take(rows)
        if column.kind in ("number", "bool") and np.array_equal(column.values, frame.design.weights):
            return replace(
                design, variables=(replace(Variable.read(frame._table, name, "weights"), is_required=False),)
            )
    values = np.full(len(frame.index), np.nan)
    values[rows] = frame.design.weights
    return replace(design, variables=(Variable("weights", Column("number", pd.Series(values))),))


def _why_not(variable: Variable) -> str:
    return f"these rows have no column {variable.name!r}" if variable.name else "these rows come without any"


def _lacking(table: Table, variable: Variable, advice: str) -> DataError:
    hint = errors.suggest(variable.name, table.positions)
    return DataError(
        f"The fit has {variable.label}, but these rows have no column {variable.name!r}.{hint} {advice}"
    )
