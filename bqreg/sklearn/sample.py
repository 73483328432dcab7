"""The rows that the estimator is given, with their outcomes and their sampling design."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import check_array, check_consistent_length
from sklearn.utils.validation import column_or_1d

from bqreg.design import Floats, Ints
from bqreg.errors import DataError, suggest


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
        weights = checked_weights(sample_weight, rows)
        given = {role: _labels(role, source, rows) for role, source in design.items() if source is not None}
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
        return self.design.groupby(roles, sort=role == "time", observed=True).ngroup().to_numpy(np.int64)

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
        own, others = self.without_design().keys(), other.without_design().keys()
        return bool(np.isin(own, others).all() and np.isin(own, others[~other._may_tie()]).mean() > 0.5)

    def _may_tie(self) -> np.ndarray:
        """Flag the rows whose covariates occur with another outcome, and whose outcome with others."""
        pairs = pd.DataFrame({"x": _hashed(self.rows), "y": self.y})
        outcomes, covariates = (pairs.groupby(a)[b].transform("nunique") for a, b in ("xy", "yx"))
        return ((outcomes > 1) & (covariates > 1)).to_numpy()


def checked_weights(sample_weight: Any, rows: pd.DataFrame) -> Floats:
    """One weight for each row, which by default is 1."""
    if sample_weight is None:
        return np.ones(len(rows))
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    check_consistent_length(rows, weights)
    if weights.ndim > 1 or (weights < 0).any() or not weights.any():
        raise DataError("sample_weight must be one number a row, none negative, and not all weights zero.")
    return weights


def _labels(role: str, source: Any, rows: pd.DataFrame) -> pd.Series:
    if isinstance(source, str):
        if source not in rows:
            raise DataError(f"{role}={source!r} is not a column of X.{suggest(source, rows.columns)}")
        source = rows[source]
    if not isinstance(source, pd.Series | pd.Index | pd.Categorical | list | tuple):
        source = np.asarray(source)
    if (shape := np.asarray(source, dtype=object).shape) != (len(rows),):
        raise DataError(
            f"{role} must be a column name or hold one value for each of the {len(rows):,} rows, but has "
            f"the shape {shape}."
        )
    return pd.Series(source, copy=True).reset_index(drop=True)


def _hashed(table: pd.DataFrame) -> np.ndarray:
    return pd.util.hash_pandas_object(table, index=False).to_numpy()
