"""The part of a single-response result that predicts quantiles and outcomes."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks, errors
from bqreg.design import Design, Floats
from bqreg.errors import BqregError
from bqreg.formula import Frame, as_frame
from bqreg.numerics.chains import Run
from bqreg.results.coefficients import CoefficientResult
from bqreg.results.prediction import distribution
from bqreg.results.prediction.bands import Prediction, on_index
from bqreg.results.prediction.distribution import MIXTURE_NODES, Mixture

_CHUNK_VALUES = 2**17


class PredictiveResult(CoefficientResult):
    """Predictions, on the index of the rows they are for and NaN where a row is incomplete."""

    def predict(
        self, data: Any = None, monotone: bool = True, *, population: bool = False
    ) -> pd.Series | pd.DataFrame:
        """Predict the quantiles of the outcome.

        Parameters
        ----------
        data
            A table with the model's covariates; by default, the rows fitted. A group that the fit has
            not seen gets the population's value.
        monotone
            Sort each row's quantiles, so that they never cross.
        population
            Leave out the group effects. The table then needs no group column.

        Returns
        -------
        Series or DataFrame
            With a column for each of a list of levels.

        Examples
        --------
        >>> import bqreg
        >>> engel = bqreg.datasets.load("engel")
        >>> result = bqreg.quantreg("foodexp ~ income", engel, tau=[0.1, 0.9]).fit(seed=0)
        >>> result.predict({"income": [1000]}).round(-2)
        tau    0.1    0.9
        0    500.0  800.0
        """
        return self.get_prediction(data, monotone, population=population).predicted_mean

    def get_prediction(
        self, data: Any = None, monotone: bool = True, *, population: bool = False
    ) -> Prediction:
        """Predict quantiles with their uncertainty: call `summary_frame(alpha)` on what this returns.

        The arguments are those of `predict`. An unseen group's interval allows for its unknown effects.
        """
        return Prediction(self, self._rows(data, population), checks.flag("monotone", monotone))

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """`predict()` on the rows fitted."""
        return self.predict()

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The outcome minus `fittedvalues`."""
        design = self._frame.design
        return self._by_row(self._frame, self._outcome(design)[:, None] - self._quantiles(design))

    def crossing(self, data: Any = None, *, population: bool = False) -> pd.DataFrame:
        """Report where the quantiles cross before they are sorted.

        Returns
        -------
        DataFrame
            For each pair of neighbouring levels: the number of `rows` on which the upper quantile lies
            under the lower, their `share`, and the `largest` amount by which it does.
        """
        self._need_levels("crossing")
        design = self._rows(data, population).design
        overlap, weights = self._overlap(design), self._weights(design)
        pairs = pd.MultiIndex.from_arrays([self._fit.tau[:-1], self._fit.tau[1:]], names=["tau", "next_tau"])
        share = weights @ (overlap > 0) / weights.sum() if weights.any() else np.nan
        table = {"rows": (overlap > 0).sum(axis=0), "share": share, "largest": overlap.max(axis=0, initial=0)}
        return pd.DataFrame(table, index=pairs)

    def cdf(self, y: Any = None, data: Any = None, *, population: bool = False) -> pd.Series | pd.DataFrame:
        """The probability of an outcome at or below `y`, interpolated between the fitted levels.

        Parameters
        ----------
        y
            One value for all rows; a list or array of values, each of which gets a column; or a Series or
            column name with a value for each row. By default, each row's own outcome.
        data, population
            As in `predict`.
        """
        return self._evaluate("cdf", Mixture.cdf, y, data, population)

    def pdf(self, y: Any = None, data: Any = None, *, population: bool = False) -> pd.Series | pd.DataFrame:
        """The density of the outcome: the derivative of `cdf`, whose arguments it takes."""
        if self._terms.response_kind != "plain":
            raise BqregError(f"A {self._terms.response_kind} response has no density. Use cdf instead.")
        return self._evaluate("pdf", Mixture.pdf, y, data, population)

    def predict_interval(
        self, data: Any = None, alpha: float = 0.05, *, population: bool = False
    ) -> pd.DataFrame:
        """An interval that holds a row's outcome with probability 1 - `alpha`.

        Its ends are the quantiles at `alpha` / 2 and 1 - `alpha` / 2. They are interpolated if these levels
        were not fitted, and extrapolated, with a warning, if they lie beyond those fitted.

        Returns
        -------
        DataFrame
            `lower` and `upper`.
        """
        self._need_levels("predict_interval")
        tau, tail = self._fit.tau, checks.probability("alpha", alpha) / 2
        frame = self._rows(data, population)
        if tail < tau[0] - 1e-9 or 1 - tail > tau[-1] + 1e-9:
            errors.warn(
                "extrapolation",
                f"The interval runs from level {tail:g} to {1 - tail:g}, beyond the fitted {tau[0]:g} to "
                f"{tau[-1]:g}, so it rests on assumed exponential tails. Add those levels to tau, "
                "or raise alpha.",
            )
        ends = np.broadcast_to([tail, 1 - tail], (len(frame.design.rows), 2))
        latent = self._distribution(Mixture.quantile, frame.design, ends)
        return on_index(frame, self._observe(latent, frame.design), ["lower", "upper"])

    def simulate(
        self, data: Any = None, size: int = 1, *, seed: Any = None, population: bool = False
    ) -> pd.DataFrame:
        """Draw `size` outcomes for each row, as columns, from the distribution of `cdf`.

        In each column, the rows of an unseen group share one new draw of its effects.
        """
        self._need_levels("simulate")
        frame, size = self._rows(data, population), checks.integer("size", size, 1)
        design, tau = frame.design, self._fit.tau
        checks.memory(24 * len(frame.index) * size, f"Simulating {size:,} outcomes a row", "Lower size.")
        generator = Run.checked(10, None, 1, seed, 1, False).generator()
        outcomes = np.maximum(generator.random((len(design.rows), size)), 2.0**-54)
        centre = self._predictor.mean(design)
        normals = self._predictor.unseen_effects(design, size, generator)
        step = max(1, _CHUNK_VALUES // (size * len(tau)))
        for start in range(0, len(centre), step):
            rows = np.arange(start, min(start + step, len(centre)))
            grids = np.sort(centre[rows, None] + self._predictor.unseen_shift(design, rows, normals, size))
            drawn = distribution.quantile(grids.reshape(-1, len(tau)), tau, outcomes[rows].reshape(-1, 1))
            outcomes[rows] = drawn.reshape(-1, size)
        return on_index(frame, self._observe(outcomes, design), pd.RangeIndex(size, name="simulation"))

    def _observe(self, latent: Floats, design: Design) -> Floats:
        """Hook: the non-decreasing map from values (n, m) of the predictor to values of the response."""
        return latent

    def _latent(self, y: Floats, design: Design) -> Floats:
        """Hook: the supremum, maybe infinite, of the values that `_observe` maps to `y` (n, m) or less."""
        return y

    def _quantiles(self, design: Design, monotone: bool = True) -> Floats:
        mean = self._predictor.mean(design)
        if monotone:
            mean.sort(axis=1)
        return self._observe(mean, design)

    def _overlap(self, design: Design) -> Floats:
        """How far each raw quantile lies above the next, (n, K - 1); zero within rounding error."""
        mean = self._predictor.mean(design)
        overlap = -np.diff(mean, axis=1)
        return np.where(overlap > 1e-13 * np.abs(mean[:, 1:]), overlap, 0.0)

    def _rows(self, data: Any, population: bool = False, response: bool = False) -> Frame:
        """Replay the formula on `data`, or return the rows fitted."""
        population = checks.flag("population", population) and bool(self._terms.groups)
        if data is None:
            return self._population_frame if population else self._frame
        recipe, table = self._frame.recipe, as_frame(data)
        grouping = recipe.group_variables if self._terms.groups else ()
        if grouping and not population and not any(name in table.columns for name in grouping):
            errors.warn(
                "data",
                f"The rows have no column {grouping[0]!r}, so these are the population's values, with every "
                "group effect at zero. Pass population=True if that is what you want.",
            )
            population = True
        return recipe.apply(table, response=response, groups="none" if population else "own")

    @functools.cached_property
    def _population_frame(self) -> Frame:
        return replace(self._frame, design=replace(self._frame.design, groups=()))

    def _by_row(self, frame: Frame, values: Floats) -> pd.Series | pd.DataFrame:
        table = on_index(frame, values, self._levels)
        return table.iloc[:, 0] if self._fit.scalar_tau else table

    @staticmethod
    def _outcome(design: Design) -> Floats:
        assert design.y is not None
        return design.y

    @staticmethod
    def _weights(design: Design) -> Floats:
        return np.ones(len(design.rows)) if design.weights is None else design.weights

    def _need_levels(self, what: str) -> None:
        if len(self._fit.tau) < 2:
            raise BqregError(
                f"{what} needs a fit at two or more levels, and this one has only tau={self._fit.tau[0]}. "
                "Fit a grid, such as tau=[0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975]."
            )

    def _evaluate(
        self, name: str, function: Callable[[Mixture, Floats], Floats], y: Any, data: Any, population: bool
    ) -> pd.Series | pd.DataFrame:
        self._need_levels(name)
        if isinstance(y, dict) or hasattr(y, "columns"):
            raise BqregError(f"y must be values of the outcome, not a table. Call {name}(y, data).")
        frame = self._rows(data, population, response=y is None)
        design, grid, missing = frame.design, None, np.zeros(len(frame.design.rows), dtype=bool)
        if isinstance(y, pd.Series) and not y.index.equals(frame.index):
            raise BqregError(
                "y is a Series on another index than the rows'. For a grid of values, pass a list."
            )
        if y is None:
            points = self._outcome(design)[:, None]
        elif isinstance(y, str | pd.Series):
            if isinstance(y, pd.Series):
                missing, y = y.isna().to_numpy()[design.rows], y.astype(object).where(y.notna(), 0.0)
            points = _numbers(frame.column(y, "y"))[:, None]
        else:
            points = _numbers(y)
            grid = pd.Index(points, name=self._terms.response[0]) if points.ndim else None
            checks.memory(
                16 * len(frame.index) * points.size, f"The table of {name}", "Pass fewer values or rows."
            )
            points = np.broadcast_to(points, (len(design.rows), points.size))
        values = self._distribution(function, design, self._latent(points, design))
        values[missing] = np.nan
        return on_index(frame, values, [name])[name] if grid is None else on_index(frame, values, grid)

    def _distribution(
        self, function: Callable[[Mixture, Floats], Floats], design: Design, points: Floats
    ) -> Floats:
        """Apply a method of each row's distribution to its `points`, (n, m), a few rows at a time."""
        centre, spread = self._predictor.mean(design), self._predictor.unseen_spread(design)
        values, mixed = np.empty(points.shape), spread.any(axis=1)
        for chosen, nodes in ((np.flatnonzero(~mixed), 1), (np.flatnonzero(mixed), MIXTURE_NODES)):
            step = max(1, _CHUNK_VALUES // (nodes * (points.shape[1] + centre.shape[1])))
            for start in range(0, len(chosen), step):
                rows = chosen[start : start + step]
                values[rows] = function(Mixture(centre[rows], spread[rows], self._fit.tau), points[rows])
        return values


def _numbers(y: Any) -> Floats:
    try:
        values = np.array(y, dtype=float)
    except (TypeError, ValueError):
        raise BqregError(f"y must be numeric, not {y!r}.") from None
    if values.ndim > 1 or np.isnan(values).any():
        raise BqregError("y must be a number or a flat list of numbers, with none missing.")
    return values
