"""The rows that make up a population, and which of them two populations have in common."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bqreg import errors
from bqreg.design import Design
from bqreg.formula.sampling.design import SamplingDesign
from bqreg.formula.sampling.variables import are_equal


@dataclass(frozen=True, eq=False)
class Sample:
    """A `table`, the `positions` in it of the rows of a `design`, and the `sampling` design of those rows."""

    table: pd.DataFrame
    positions: np.ndarray
    design: Design
    sampling: SamplingDesign

    @property
    def keys(self) -> pd.MultiIndex:
        """Each row's index label, and how often that label has come before."""
        labels = pd.Series(self.table.index.to_flat_index())
        return pd.MultiIndex.from_arrays(
            [labels, labels.groupby(labels, dropna=False, sort=False).cumcount()]
        )


def common_units(first: Sample, second: Sample, responses: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """A number for each row of the two designs, which is the same where they hold the same sampled row."""
    match_in_first, size = first.keys.get_indexer(second.keys), len(first.table)
    shared = np.flatnonzero(match_in_first >= 0)
    units = size + np.arange(len(match_in_first))
    if shared.size and _are_same(
        first.table.iloc[match_in_first[shared]], second.table.iloc[shared], responses
    ):
        units[shared] = match_in_first[shared]
        if unpaired := (np.isin(units[shared], first.positions) != np.isin(shared, second.positions)).sum():
            errors.warn(
                "data",
                f"{unpaired:,} rows are in both tables but count in only one population, because they were "
                "not fitted or lack a covariate in the other. The change includes the effect of leaving them "
                "out. Drop them from both tables if that is not meant.",
            )
    return first.positions, units[second.positions]


def _are_same(first: pd.DataFrame, second: pd.DataFrame, responses: list[str]) -> bool:
    """Whether equal labels mean equal rows, which they do not once each table's index has been reset."""

    def agrees(name: str) -> bool:
        return are_equal(first[name], second[name])

    common = [name for name in first.columns if name in second.columns]
    if responses and set(responses) <= set(common):
        return all(map(agrees, responses))
    if any(agrees(name) and first[name].astype(str).nunique() > 1 for name in common):
        return True
    errors.warn(
        "data",
        "The two populations share index labels, but no column shows that they are the same rows, so they "
        "are taken as independent samples. If they are the same, keep the response's column in both tables.",
    )
    return False
