"""bqreg as a scikit-learn estimator. It needs `pip install "bqreg[sklearn]"`."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.metrics import r2_score
    from sklearn.utils import check_array, check_consistent_length, check_random_state
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        'bqreg.sklearn needs scikit-learn 1.6 or later: pip install "bqreg[sklearn]".'
    ) from error

from bqreg import checks
from bqreg.api import quantreg
from bqreg.design import Floats
from bqreg.errors import BqregError, DataError, FormulaError
from bqreg.formula.data.tables import as_frame
from bqreg.numerics.matrices import independent_factor

__all__ = ["QuantileRegressor"]

_ALIASED = 1e-10  # the share of a column's variance that the earlier ones must leave


class QuantileRegressor(RegressorMixin, BaseEstimator):
    """Bayesian quantile regression, for pipelines and searches.

    Parameters
    ----------
    formula
        The right side of a formula, in the columns of a DataFrame, or in x0, x1, ... for an array. With
        the default, numeric columns that the others determine, as after a full one-hot coding, are left out.
    tau
        The level that `predict` gives, or a list of them.
    conformal
        Calibrate `predict_interval` on held-out rows, as Romano, Patterson and Candès (2019) do. It then
        holds its share of new outcomes on average even if the model is wrong.
    calibration_share
        The share of the rows that are held out for that.
    random_state
        An integer or a `RandomState`, for the draws and for that split.
    prior, context
        As in `quantreg`.
    method, draws, chains, n_jobs
        As in `fit`.

    Attributes
    ----------
    result_
        The fitted result, on the distinct rows, weighted by how often each occurs.

    Examples
    --------
    >>> import bqreg
    >>> engel = bqreg.datasets.load("engel")
    >>> model = QuantileRegressor(conformal=True, random_state=0).fit(engel[["income"]], engel["foodexp"])
    >>> model.predict_interval(engel[["income"]]).shape
    (235, 2)
    """

    def __init__(
        self,
        formula: str = "~ .",
        tau: Any = 0.5,
        *,
        conformal: bool = False,
        calibration_share: float = 0.25,
        random_state: Any = None,
        prior: Any = None,
        context: Mapping[str, Any] | None = None,
        method: str = "auto",
        draws: int = 1000,
        chains: int = 4,
        n_jobs: int | None = None,
    ) -> None:
        self.formula, self.tau, self.conformal, self.calibration_share = (
            formula,
            tau,
            conformal,
            calibration_share,
        )
        self.random_state, self.prior, self.context = random_state, prior, context
        self.method, self.draws, self.chains, self.n_jobs = method, draws, chains, n_jobs

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the levels `tau`. Whole weights count repeated rows, and others are sampling weights."""
        if not (isinstance(self.formula, str) and self.formula.lstrip().startswith("~")):
            raise BqregError(
                f"formula must be a right side such as '~ x + s(z)', since y is passed to fit, not "
                f"{self.formula!r}."
            )
        checks.flag("conformal", self.conformal)
        checks.probability("calibration_share", self.calibration_share)
        if y is None:
            raise BqregError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        rows = self._table(X, is_new=False)
        y = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=float, input_name="y")
        weights = (
            np.ones(len(rows))
            if sample_weight is None
            else check_array(sample_weight, ensure_2d=False, dtype=float)
        )
        check_consistent_length(rows, y, weights)
        if weights.ndim > 1 or (weights < 0).any() or not weights.any():
            raise DataError(
                "sample_weight must be one number a row, none negative, and not all weights zero."
            )
        self._rows, self._y, self._weights = rows[weights > 0], y[weights > 0], weights[weights > 0]
        self._seed = int(check_random_state(self.random_state).randint(2**31))
        self._intervals: dict[float, tuple[Any, float]] = {}
        self.result_ = self._fit(np.ones(len(self._y), bool), self.tau)
        for text in self.result_._frame.recipe.fixed:
            del self.result_
            raise FormulaError(
                f"{text} depends on other rows, so it cannot predict new ones. Make it a column."
            )
        return self

    def predict(self, X: Any) -> Floats:
        """The quantiles at `tau`: (n,), or (n, levels) in the order of a list."""
        check_is_fitted(self)
        found = np.array(self.result_.predict(self._table(X, is_new=True)))
        return found if found.ndim == 1 else found[:, np.argsort(np.argsort(np.array(self.tau, float)))]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """scikit-learn's R², for the level nearest the median. To choose models, use the pinball loss."""
        found = self.predict(X)
        found = found if found.ndim == 1 else found[:, np.abs(np.subtract(self.tau, 0.5)).argmin()]
        return float(r2_score(y, found, sample_weight=sample_weight))

    def predict_interval(self, X: Any, alpha: float = 0.1) -> Floats:
        """(n, 2) bounds that hold an outcome with probability 1 - `alpha`.

        The first call with each `alpha` fits the levels `alpha` / 2 and 1 - `alpha` / 2.
        """
        check_is_fitted(self)
        rows, alpha = self._table(X, is_new=True), checks.probability("alpha", alpha)
        if alpha not in self._intervals:
            levels = [alpha / 2, 1 - alpha / 2]
            self._intervals[alpha] = (
                self._calibrated(levels)
                if self.conformal
                else (self._fit(np.ones(len(self._y), bool), levels), 0.0)
            )
        result, margin = self._intervals[alpha]
        bounds = result.predict(rows).to_numpy()
        middle = bounds.mean(axis=1)  # a negative margin must not cross the bounds
        return np.column_stack(
            [np.minimum(bounds[:, 0] - margin, middle), np.maximum(bounds[:, 1] + margin, middle)]
        )

    def _table(self, X: Any, is_new: bool) -> pd.DataFrame:
        """X with the formula's names for its columns, which may hold categories if it is a table."""
        is_table = hasattr(X, "columns")
        if is_table and not all(map(pd.api.types.is_numeric_dtype, as_frame(X).dtypes)):
            validate_data(self, X, reset=not is_new, skip_check_array=True)
            rows = as_frame(X)
            for name in rows.columns[rows.isna().any()]:
                raise DataError(f"Input X contains NaN in {name!r}. Impute or drop such rows first.")
        else:
            values = validate_data(
                self, X, reset=not is_new, dtype=float, ensure_min_samples=1 if is_new else 2
            )
            rows = as_frame(X) if is_table else pd.DataFrame(values)
        return rows.set_axis(
            getattr(self, "feature_names_in_", [f"x{j}" for j in range(rows.shape[1])]), axis=1
        )

    def _fit(self, chosen: np.ndarray, tau: Any) -> Any:
        """Equal rows are merged and sorted, so that repeating a row is the same as weighting it."""
        rows, weights, response = self._rows[chosen], self._weights[chosen], "y"
        while response in rows:
            response += "_"
        data, is_counted = rows.assign(**{response: self._y[chosen]}), not (weights % 1).any()
        if is_counted:
            _, first, which = np.unique(pd.util.hash_pandas_object(data, index=False), True, True)
            data, weights = data.iloc[first], np.bincount(which, weights).astype(float)
        formula = response + self.formula
        if self.formula.replace(" ", "") == "~." and self.prior is None:
            data = data.drop(columns=_aliased(data.drop(columns=response)))
            formula = f"{response} ~ {'.' if data.shape[1] > 1 else 1}"
        model = quantreg(
            formula,
            data,
            tau,
            prior=self.prior,
            weights=None if (weights == 1).all() else weights,
            weight_type="frequency" if is_counted else "sampling",
            context=self.context or {},
        )
        return model.fit(
            self.method,
            draws=self.draws,
            chains=self.chains,
            seed=self._seed,
            n_jobs=self.n_jobs,
            progress=False,
        )

    def _calibrated(self, levels: list[float]) -> tuple[Any, float]:
        """A fit to most of the rows, and how far its bounds must move out to hold the others' share."""
        count, coverage = len(self._y), levels[1] - levels[0]
        is_held = np.random.default_rng(self._seed).permutation(count) < round(self.calibration_share * count)
        result = self._fit(~is_held, levels)
        if (unseen := result._frame.recipe.unseen_rows(self._rows)).any():
            is_held &= ~unseen
            result = self._fit(~is_held, levels)
        bounds = result.predict(self._rows).to_numpy()
        is_held &= ~np.isnan(bounds).any(axis=1)
        (lower, upper), y, weights = bounds[is_held].T, self._y[is_held], self._weights[is_held]
        scores = np.maximum(lower - y, y - upper)
        order = np.argsort(scores)
        # The new row counts as one more, whose score may be the largest.
        needed = coverage * (weights.sum() + weights.sum() / max(len(weights), 1)) * (1 - 1e-12)
        if (rank := np.searchsorted(np.cumsum(weights[order]), needed)) >= len(scores):
            raise DataError(
                f"A conformal {coverage:.0%} interval needs {math.ceil(coverage / (1 - coverage) - 1e-9)} "
                f"held-out rows, and there are {len(scores)}. Raise calibration_share or alpha."
            )
        return result, float(scores[order[rank]])


def _aliased(table: pd.DataFrame) -> list[Any]:
    """The constant columns, and the numeric ones that a constant and the earlier ones determine."""
    columns = table.select_dtypes(["number", "bool"])
    X = columns.to_numpy(float)
    X = (X - X.mean(axis=0)) * (np.ptp(X, axis=0) > 0)
    constant = [name for name in table if name not in columns and table[name].nunique() < 2]
    return [*constant, *columns.columns[independent_factor(X.T @ X, _ALIASED).diagonal() == 0]]
