"""The scikit-learn estimator."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from bqreg import checks
from bqreg.api import quantreg
from bqreg.design import Floats
from bqreg.errors import BqregError, DataError, FormulaError
from bqreg.numerics.matrices import independent_factor
from bqreg.sklearn.conformal import Intervals
from bqreg.sklearn.features import Features, Input, column_names, is_table
from bqreg.sklearn.pipelines import supervised_steps
from bqreg.sklearn.sample import Sample, checked_weights

_ALIASED = 1e-10  # the share of a column's variance that the earlier ones must leave


class QuantileRegressor(RegressorMixin, BaseEstimator):
    """Bayesian quantile regression, for pipelines and searches.

    Parameters
    ----------
    formula
        The right side of a formula, in the columns of a table, or in x0, x1, ... for an array or a sparse
        matrix. Columns that it does not use are never read. With the default, numeric columns that the others
        determine, as after a full one-hot coding, are left out, and so are those that `fit` names as its
        weights, groups, strata or time.
    tau
        The level that `predict` gives, or a list of them. `set_params` also takes it as `quantile`.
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
        """Read the pickles of earlier releases too, which lack some attributes and kept every column."""
        state = {"weight_type": None, "_design_columns": [], **state}
        if "_rows" in state:
            sample = Sample.checked(state.pop("_rows"), state.pop("_y"), state.pop("_weights"))
            state["_is_counted"] = not (sample.weights % 1).any()
            state["_intervals"] = Intervals(sample, state.get("result_"), state["_seed"])
        if "_intervals" in state and "_features" not in state:
            state["_features"] = Features.all_but(list(state["_intervals"].training.rows.columns))
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def set_params(self, **params: Any) -> Self:
        """Set parameters, among which `quantile` is another name for `tau`.

        That is its name in scikit-learn's own `QuantileRegressor`, and tools such as MAPIE set it on any
        class that is so called.
        """
        if "quantile" in params:
            if "tau" in params:
                raise BqregError("quantile is another name for tau, so set only one of them.")
            params["tau"] = params.pop("quantile")
        super().set_params(**params)
        return self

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
            A column name or one number a row, of the kind that `weight_type` says.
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
        if y is None:
            raise self._needs_y()
        X = self._training_input(X)
        self._design_columns = [
            name for name in (sample_weight, groups, strata, time) if isinstance(name, str)
        ]
        if self._has_default_formula:
            self._features = Features.all_but(X.names, self._design_columns)
        else:
            self._features = Features.of_formula(self.formula, X.names, self.context or {}, sample_weight)
        sample = self._sample(X, y, sample_weight, groups=groups, strata=strata, time=time)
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
        if y is None:
            raise self._needs_y()
        sample = self._sample(self._new_input(X), y, sample_weight, groups=groups)
        training = self._intervals.training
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
        found = np.array(self.result_.predict(self._features.rows(self._new_input(X))))
        return found if found.ndim == 1 else found[:, np.argsort(np.argsort(np.array(self.tau, float)))]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """scikit-learn's R², for the level nearest the median. To choose models, use the pinball loss."""
        found = self.predict(X)
        found = found if found.ndim == 1 else found[:, np.abs(np.subtract(self.tau, 0.5)).argmin()]
        if isinstance(sample_weight, str):
            sample_weight = _weights(self._new_input(X), sample_weight)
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
        X, alpha = self._new_input(X), checks.probability("alpha", alpha)
        rows = self._features.rows(X)
        intervals, held_out = self._intervals, self._intervals.held_out
        is_conformal = self.conformal or held_out is not None
        weights = None if sample_weight is None else _weights(X, sample_weight)
        is_weighted = is_conformal and ((held_out or intervals.training).weights != 1).any()
        if weights is not None and (weights != 1).any() and not is_weighted:
            raise BqregError(
                "The new rows' sample_weight is used only by a conformal interval whose held-out rows have "
                "weights too. Leave it out."
            )
        if not is_conformal:
            return intervals.plain(self._fit, rows, alpha)
        return intervals.conformal(self._fit, rows, alpha, self.calibration_share, weights)

    @property
    def _has_default_formula(self) -> bool:
        return self.formula.replace(" ", "") == "~."

    def _needs_y(self) -> BqregError:
        return BqregError(f"{type(self).__name__} requires y to be passed, but the target y is None.")

    def _sample(self, X: Input, y: Any, sample_weight: Any, **design: Any) -> Sample:
        design = {role: X.column_or_values(source, role) for role, source in design.items()}
        sample_weight = X.column_or_values(sample_weight, "sample_weight")
        return Sample.checked(self._features.rows(X), y, sample_weight, **design)

    def _training_input(self, X: Any) -> Input:
        """Record the number and the names of the columns, as scikit-learn expects."""
        if (names := column_names(X)) is None:
            X = self._validated(X, reset=True)
            names = [f"x{j}" for j in range(X.shape[1])]
        else:  # `validate_data` would refuse an unused column whose name is repeated or is a number
            self.feature_names_in_, self.n_features_in_ = np.array(names, object), len(names)
        if X.shape[0] < 2:
            raise DataError(f"A fit needs at least two rows, but X has n_samples = {X.shape[0]}.")
        return Input(X, names)

    def _new_input(self, X: Any) -> Input:
        """New rows, whose columns are found by name if they and the fit have names, and else by position.

        The default formula keeps scikit-learn's rule that the features are those of the fit, in their order.
        """
        names, features = column_names(X), self._features
        if names is None or not hasattr(self, "feature_names_in_"):
            return Input(self._validated(X, reset=False), features.names)
        if self._has_default_formula:
            expected = Features.all_but(features.names, self._design_columns).used
            if Features.all_but(names, self._design_columns).used != expected:
                self._validated(X, reset=False)  # raises scikit-learn's own account of the difference
        return Input(X, names)

    def _validated(self, X: Any, reset: bool) -> Any:
        """scikit-learn's checks of the shape and the names. Values are checked only where they are used."""
        if is_table(X):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        return validate_data(
            self, X, reset=reset, accept_sparse=["csr", "csc"], dtype=None, ensure_all_finite=False
        )

    def _fit(self, sample: Sample, tau: Any) -> Any:
        """Equal rows are merged and sorted, so that repeating a row is the same as weighting it."""
        if self._is_counted and "time" not in sample.design:
            sample = sample.merged(sample.keys())
        data, weights, response = sample.rows, sample.weights, "y"
        if not self._has_default_formula:
            data = data.reindex(columns=[*data.columns, *self._features.removed_by(self.formula)])
        while response in data:
            response += "_"
        data = data.assign(**{response: sample.y})
        formula = response + self.formula
        if self._has_default_formula:
            data = data.drop(columns=self._design_columns, errors="ignore")  # older pickles still hold them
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


def _weights(X: Input, sample_weight: Any) -> Floats:
    return checked_weights(X.column_or_values(sample_weight, "sample_weight"), len(X))


def _aliased(table: pd.DataFrame) -> list[Any]:
    """The constant columns, and the numeric ones that a constant and the earlier ones determine."""
    columns = table.select_dtypes(["number", "bool"])
    X = columns.to_numpy(float)
    X = (X - X.mean(axis=0)) * (np.ptp(X, axis=0) > 0)
    constant = [name for name in table if name not in columns and table[name].nunique() < 2]
    return [*constant, *columns.columns[independent_factor(X.T @ X, _ALIASED).diagonal() == 0]]
