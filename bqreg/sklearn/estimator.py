"""The scikit-learn estimator."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from bqreg import checks
from bqreg.api import quantreg
from bqreg.design import Floats
from bqreg.errors import BqregError, DataError, FormulaError
from bqreg.formula.data.tables import as_frame
from bqreg.numerics.matrices import independent_factor
from bqreg.sklearn.conformal import Intervals
from bqreg.sklearn.pipelines import supervised_steps
from bqreg.sklearn.sample import Sample, checked_weights

_ALIASED = 1e-10  # the share of a column's variance that the earlier ones must leave


class QuantileRegressor(RegressorMixin, BaseEstimator):
    """Bayesian quantile regression, for pipelines and searches.

    Parameters
    ----------
    formula
        The right side of a formula, in the columns of a DataFrame, or in x0, x1, ... for an array. With
        the default, numeric columns that the others determine, as after a full one-hot coding, are left out,
        and so are those that `fit` names as its design.
    tau
        The level that `predict` gives, or a list of them.
    conformal
        Calibrate `predict_interval` on held-out rows, as Romano, Patterson and Candès (2019) do. It then
        holds its share of new outcomes on average even if the model is wrong, provided that no earlier
        step, such as a pipeline's selection of features or a search, has learnt from the outcomes of the
        training rows. If one has, use `calibrate`.
    calibration_share
        The share of the rows, or of the groups, that are held out for that.
    weight_type
        "frequency" weights count repeated rows; "sampling" weights matter only relative to each other. By
        default whole numbers are frequencies, unless `fit` is given `strata`.
    random_state
        An integer or a `RandomState`, for the draws and for that split.
    prior, context
        As in `quantreg`.
    method, draws, chains, n_jobs
        As in `fit`.

    Attributes
    ----------
    result_
        The fitted result. With frequency weights or none, equal rows are merged in it.

    Examples
    --------
    >>> import bqreg
    >>> engel = bqreg.datasets.load("engel")
    >>> model = QuantileRegressor(conformal=True, random_state=0).fit(engel[["income"]], engel["foodexp"])
    >>> model.predict_interval(engel[["income"]]).shape
    (235, 2)
    """

    result_: Any

    # With metadata routing, the groups that a splitter keeps whole reach `fit` too.
    __metadata_request__fit = {"groups": True}

    def __init__(
        self,
        formula: str = "~ .",
        tau: Any = 0.5,
        *,
        conformal: bool = False,
        calibration_share: float = 0.25,
        weight_type: str | None = None,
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
        self.weight_type, self.random_state = weight_type, random_state
        self.prior, self.context = prior, context
        self.method, self.draws, self.chains, self.n_jobs = method, draws, chains, n_jobs

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Read the pickles of earlier releases too, which knew no design."""
        state = {"weight_type": None, "_design_columns": [], **state}
        if "_rows" in state:
            sample = Sample.checked(state.pop("_rows"), state.pop("_y"), state.pop("_weights"))
            state["_is_counted"] = not (sample.weights % 1).any()
            state["_intervals"] = Intervals(sample, state.get("result_"), state["_seed"])
        super().__setstate__(state)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        strata: Any = None,
        time: Any = None,
    ) -> Self:
        """Fit the levels `tau`, and forget any rows that `calibrate` was given.

        Parameters
        ----------
        X, y
            The covariates and the outcomes.
        sample_weight
            Weights of the kind that `weight_type` says.
        groups, strata, time
            Each is a column name or one value a row, and goes to bqreg's own `fit`. A conformal interval
            holds out whole `groups`, the same share of each of the `strata`, or the rows of the latest
            `time`. With `time` its guarantee is only approximate.
        """
        if not (isinstance(self.formula, str) and self.formula.lstrip().startswith("~")):
            raise BqregError(
                f"formula must be a right side such as '~ x + s(z)', since y is passed to fit, not "
                f"{self.formula!r}."
            )
        checks.flag("conformal", self.conformal)
        checks.probability("calibration_share", self.calibration_share)
        if self.weight_type is not None:
            checks.choice("weight_type", self.weight_type, ("frequency", "sampling"))
        if hasattr(self, "result_"):
            del self.result_
        sample = self._sample(X, y, sample_weight, is_new=False, groups=groups, strata=strata, time=time)
        self._design_columns = [own for own in (groups, strata, time) if isinstance(own, str)]
        self._seed = int(check_random_state(self.random_state).randint(2**31))
        self._is_counted = self.weight_type == "frequency" or (
            self.weight_type is None and strata is None and not (sample.weights % 1).any()
        )
        result = self._fit(sample, self.tau)
        for text in result._frame.recipe.fixed:
            raise FormulaError(
                f"{text} depends on other rows, so it cannot predict new ones. Make it a column."
            )
        self.result_, self._intervals = result, Intervals(sample, result, self._seed, supervised_steps())
        return self

    def calibrate(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Make `predict_interval` conformal, on rows that neither `fit` nor any step before it has seen.

        The interval's ends are then fitted to all the training rows, for any `alpha` and whatever
        `conformal` is. The rows are kept until the next `calibrate` or `fit`.

        Parameters
        ----------
        X, y
            The rows and their outcomes. After a pipeline's fit, call
            `pipeline[-1].calibrate(pipeline[:-1].transform(X), y)`.
        sample_weight, groups
            As in `fit`. They are required if `fit` had sampling weights, or clusters.
        """
        check_is_fitted(self)
        sample, training = self._sample(X, y, sample_weight, True, groups=groups), self._intervals.training
        if sample_weight is None and not self._is_counted and np.ptp(training.weights) > 0:
            raise BqregError(
                "fit had sampling weights, so calibrate needs sample_weight too. If its rows are a simple "
                "random sample of the population, pass ones."
            )
        if groups is None and "groups" in training.design and "time" not in training.design:
            raise BqregError(
                "fit had groups, so calibrate needs groups too. If its rows are independent, give each a "
                "label of its own."
            )
        if sample.is_part_of(training):
            raise DataError("calibrate needs rows that fit has not seen, but these are all training rows.")
        self.result_.predict(sample.rows)  # refuses unseen levels now, and not at the first interval
        self._intervals.calibrate(sample)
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

    def predict_interval(self, X: Any, alpha: float = 0.1, *, sample_weight: Any = None) -> Floats:
        """(n, 2) bounds that hold an outcome with probability 1 - `alpha`.

        The first call with each `alpha` fits the levels `alpha` / 2 and 1 - `alpha` / 2. A conformal interval
        warns if its guarantee fails, as it does with too few groups, with very uneven weights, or after a
        step of a `Pipeline` that may have learnt from y. It cannot see such a step outside a `Pipeline`.

        Parameters
        ----------
        X
            The new rows.
        alpha
            The share of outcomes that may lie outside.
        sample_weight
            For a weighted conformal interval, the weights that the new rows would have had among the
            held-out ones; with groups, their group's mean weight. By default each is taken to be as heavy
            as the heaviest seen. A row that is too heavy for the held-out ones gets infinite bounds.
        """
        check_is_fitted(self)
        rows, alpha = self._table(X, is_new=True), checks.probability("alpha", alpha)
        intervals, held_out = self._intervals, self._intervals.held_out
        is_conformal = self.conformal or held_out is not None
        weights = None if sample_weight is None else checked_weights(sample_weight, rows)
        is_weighted = is_conformal and ((held_out or intervals.training).weights != 1).any()
        if weights is not None and (weights != 1).any() and not is_weighted:
            raise BqregError(
                "The new rows' sample_weight is used only by a conformal interval whose held-out rows have "
                "weights too. Leave it out."
            )
        if not is_conformal:
            return intervals.plain(self._fit, rows, alpha)
        return intervals.conformal(self._fit, rows, alpha, self.calibration_share, weights)

    def _sample(self, X: Any, y: Any, sample_weight: Any, is_new: bool, **design: Any) -> Sample:
        if y is None:
            raise BqregError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        return Sample.checked(self._table(X, is_new), y, sample_weight, **design)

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

    def _fit(self, sample: Sample, tau: Any) -> Any:
        """Equal rows are merged and sorted, so that repeating a row is the same as weighting it."""
        if self._is_counted and "time" not in sample.design:
            sample = sample.merged(sample.keys())
        weights, response = sample.weights, "y"
        while response in sample.rows:
            response += "_"
        data = sample.rows.assign(**{response: sample.y})
        formula = response + self.formula
        if self.formula.replace(" ", "") == "~.":
            data = data.drop(columns=self._design_columns)
            data = data.drop(columns=_aliased(data.drop(columns=response)) if self.prior is None else [])
            formula = f"{response} ~ {'.' if data.shape[1] > 1 else 1}"
        model = quantreg(
            formula,
            data,
            tau,
            prior=self.prior,
            weights=None if (weights == 1).all() else weights,
            weight_type="frequency" if self._is_counted else "sampling",
            context=self.context or {},
        )
        return model.fit(
            self.method,
            draws=self.draws,
            chains=self.chains,
            seed=self._seed,
            n_jobs=self.n_jobs,
            progress=False,
            **{role: labels.set_axis(data.index) for role, labels in sample.design.items()},
        )


def _aliased(table: pd.DataFrame) -> list[Any]:
    """The constant columns, and the numeric ones that a constant and the earlier ones determine."""
    columns = table.select_dtypes(["number", "bool"])
    X = columns.to_numpy(float)
    X = (X - X.mean(axis=0)) * (np.ptp(X, axis=0) > 0)
    constant = [name for name in table if name not in columns and table[name].nunique() < 2]
    return [*constant, *columns.columns[independent_factor(X.T @ X, _ALIASED).diagonal() == 0]]
