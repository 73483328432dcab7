"""The rows that the estimator is given, with their outcomes and their sampling design."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import check_array, check_consistent_length
from sklearn.utils.validation import column_or_1d

from bqreg.design import Floats, Ints
from bqreg.errors import DataError
from bqreg.formula.data.columns import Column, normalise, to_numbers
from bqreg.formula.data.tables import Table
from bqreg.formula.sampling.variables import Variable, crossed


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows of positive weight. `design` has a column for each of `groups`, `strata` and `time` if given."""

    rows: pd.DataFrame
    y: Floats
    weights: Floats
    design: pd.DataFrame

    @classmethod
    def checked(cls, rows: pd.DataFrame, y: Any, sample_weight: Any, **design: Any) -> Self:
        """The arguments of `fit` or `calibrate`, which are matched to the rows by position."""
        y = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=float, input_name="y")
        check_consistent_length(rows, y)
        weights = checked_weights(sample_weight, len(rows))
        given = {
            role: _by_position(values, len(rows), role).values
            for role, values in design.items()
            if values is not None
        }
        sample = cls(rows, y, weights, pd.DataFrame(given, pd.RangeIndex(len(y)))).take(weights > 0)
        for role, labels in sample.design.items():
            if (missing := labels.index[labels.isna()]).size:
                raise DataError(f"{role} is missing at position {missing[0]}. Fill it in, or drop such rows.")
        return sample

    def __len__(self) -> int:
        return len(self.y)

    def take(self, chosen: np.ndarray) -> Self:
        """The rows of a mask, or at some positions."""
        return type(self)(
            self.rows.iloc[chosen], self.y[chosen], self.weights[chosen], self.design.iloc[chosen]
        )

    def without_design(self) -> Self:
        """The same rows and weights, as if they were independent."""
        return replace(self, design=self.design[[]])

    def codes(self, role: str) -> Ints | None:
        """A column of the design as codes, which for `time` rise with it."""
        if role not in self.design:
            return None
        # Surveys often number the clusters afresh in each stratum.
        roles = ["strata", role] if role == "groups" and "strata" in self.design else [role]
        codes = crossed(
            [Variable(name, normalise(self.design[name], name)) for name in roles], np.arange(len(self))
        )
        return codes if role == "time" else pd.factorize(codes)[0]

    def keys(self) -> np.ndarray:
        """A number for each row, which is the same for rows that are equal in all but their weight."""
        parts = [self.rows.reset_index(drop=True), pd.Series(self.y), self.design.reset_index(drop=True)]
        return _hashed(pd.concat(parts, axis=1, ignore_index=True))

    def merged(self, keys: np.ndarray) -> Self:
        """The first row of each key, in the keys' order, with the weight of all its rows."""
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        return replace(self.take(first), weights=np.bincount(which, self.weights).astype(float))

    def without_copies(self) -> Self:
        """The same rows in the same order, with the copies of each merged into it.

        Independent rows can be equal too, if all their values are discrete. So equal rows stay apart if
        their covariates and their outcome each occur in a different row as well.
        """
        keys = pd.factorize(self.keys())[0]
        first = np.unique(keys, return_index=True)[1]
        return self.merged(np.where(self._may_tie(), np.arange(len(self)), first[keys]))

    def is_part_of(self, other: Self) -> bool:
        """Whether every row is one of the `other` sample's, and most of them cannot be so by chance."""
        keys, other_keys = self.without_design().keys(), other.without_design().keys()
        is_copy = np.isin(keys, other_keys[~other._may_tie()])
        return bool(np.isin(keys, other_keys).all() and is_copy.mean() > 0.5)

    def _may_tie(self) -> np.ndarray:
        """Flag the rows that may equal another by chance: their covariates and outcome each recur apart."""
        pairs = pd.DataFrame({"x": _hashed(self.rows), "y": self.y})
        outcomes, covariates = (pairs.groupby(a)[b].transform("nunique") for a, b in ("xy", "yx"))
        return ((outcomes > 1) & (covariates > 1)).to_numpy()


def checked_weights(sample_weight: Any, count: int) -> Floats:
    """One weight for each of `count` rows, which by default is 1."""
    if sample_weight is None:
        return np.ones(count)
    column = _by_position(sample_weight, count, "sample_weight")
    if column.kind in ("date", "duration"):
        raise DataError(f"sample_weight must be numbers, but is a {column.kind}.")
    weights = to_numbers(column, "sample_weight")
    if (bad := np.flatnonzero(~np.isfinite(weights) | (weights < 0))).size:
        raise DataError(
            f"sample_weight must be finite and not negative, but is {weights[bad[0]]} at position {bad[0]}."
        )
    if not weights.any():
        raise DataError("sample_weight is zero in every row.")
    return weights


def _by_position(values: Any, count: int, role: str) -> Column:
    """One value for each of `count` rows. As everywhere in scikit-learn, the index of a Series is ignored."""
    if isinstance(values, pd.Series) and len(values) == count:
        values = values.reset_index(drop=True)
    elif not isinstance(values, pd.Index | pd.Categorical | list | tuple):
        values = np.asarray(values)
    return Table(pd.DataFrame(index=pd.RangeIndex(count))).vector(values, role)


def _hashed(table: pd.DataFrame) -> np.ndarray:
    if table.columns.empty:
        return np.zeros(len(table), np.uint64)
    return pd.util.hash_pandas_object(table, index=False).to_numpy()
