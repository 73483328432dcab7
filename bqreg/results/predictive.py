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
from bqreg.formula import Frame, Membership, as_frame
from bqreg.formula.data.tables import Table
from bqreg.formula.inverse import Inverse
from bqreg.numerics.chains import Run
from bqreg.results.prediction import distribution, scoring
from bqreg.results.prediction.bands import Prediction, by_level, on_index
from bqreg.results.prediction.distribution import CHUNK_VALUES, Mixture
from bqreg.results.prediction.marginal import MarginalPredictor, as_new_groups, shift_from_rows
from bqreg.results.prediction.scales import Scale
from bqreg.results.sampled_rows import Sampling
from bqreg.results.significance import SignificanceResult


class PredictiveResult(SignificanceResult):
    """Predictions, on the index of the rows they are for and NaN where a row is incomplete."""

    def predict(
        self,
        data: Any = None,
        monotone: bool = True,
        *,
        population: bool = False,
        marginal: bool = False,
        original_scale: bool = False,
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
            Set the group effects to zero, and absorbed ones to their average. The table then needs no group
            column.
        marginal
            Take every row to be in a new group, and give the quantiles of its outcome over all the effects
            that such a group may have. They lie further apart than the population's.
        original_scale
            Undo the left side, if it is a monotone function of one column, such as `log(y)`.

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
        options = {"population": population, "marginal": marginal, "original_scale": original_scale}
        return self.get_prediction(data, monotone, **options).predicted_mean

    def get_prediction(
        self,
        data: Any = None,
        monotone: bool = True,
        *,
        population: bool = False,
        marginal: bool = False,
        original_scale: bool = False,
    ) -> Prediction:
        """Predict quantiles with their uncertainty: call `summary_frame(alpha)` on what this returns.

        The arguments are those of `predict`. An unseen group's interval allows for its unknown effects.
        """
        return self._prediction(
            data, monotone, membership(population, marginal), self._observe, original_scale
        )

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """`predict()` on the rows fitted."""
        return self.predict()

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The outcome minus `fittedvalues`."""
        design = self._frame.design
        return by_level(self._frame, design.outcome[:, None] - self._quantiles(design), self._fit)

    def crossing(self, data: Any = None, *, population: bool = False) -> pd.DataFrame:
        """Report where the quantiles cross before they are sorted.

        Returns
        -------
        DataFrame
            For each pair of neighbouring levels: the number of `rows` on which the upper quantile lies
            under the lower, their `share`, and the `largest` amount by which it does.
        """
        self._need_levels("crossing")
        frame = self._rows(data, membership(population))
        overlap, weights = self._overlap(frame.design), frame.design.row_weights
        if self._sampling.has_weights(frame._table):
            weights = self._sampling.weighted(frame._table).weights[frame.design.rows]
        pairs = pd.MultiIndex.from_arrays([self._fit.tau[:-1], self._fit.tau[1:]], names=["tau", "next_tau"])
        share = weights @ (overlap > 0) / weights.sum() if weights.any() else np.nan
        table = {"rows": (overlap > 0).sum(axis=0), "share": share, "largest": overlap.max(axis=0, initial=0)}
        return pd.DataFrame(table, index=pairs)

    def cdf(
        self, y: Any = None, data: Any = None, *, population: bool = False, original_scale: bool = False
    ) -> pd.Series | pd.DataFrame:
        """The probability of an outcome at or below `y`, interpolated between the fitted levels.

        Parameters
        ----------
        y
            One value for all rows; a list or array of values, each of which gets a column; or a Series or
            column name with a value for each row. By default, each row's own outcome. Values are on the
            scale of the formula's left side, except the response's own column, which goes through it.
        data, population
            As in `predict`.
        original_scale
            Take every value of `y` to be on the scale of the column that the left side transforms.
        """
        return self._evaluate("cdf", Mixture.cdf, y, data, population, self._scale(original_scale))

    def pdf(
        self, y: Any = None, data: Any = None, *, population: bool = False, original_scale: bool = False
    ) -> pd.Series | pd.DataFrame:
        """The density of the formula's left side: the derivative of `cdf`, whose arguments it takes."""
        if self._terms.response_kind not in ("plain", "Surv"):
            raise BqregError(f"A {self._terms.response_kind} response has no density. Use cdf instead.")
        return self._evaluate("pdf", Mixture.pdf, y, data, population, self._scale(original_scale))

    def predict_interval(
        self, data: Any = None, alpha: float = 0.05, *, population: bool = False, original_scale: bool = False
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
        frame, scale = self._rows(data, membership(population)), self._scale(original_scale)
        if tail < tau[0] - 1e-9 or 1 - tail > tau[-1] + 1e-9:
            errors.warn(
                "extrapolation",
                f"The interval runs from level {tail:g} to {1 - tail:g}, beyond the fitted {tau[0]:g} to "
                f"{tau[-1]:g}, so it rests on assumed exponential tails. Add those levels to tau, "
                "or raise alpha.",
            )
        ends = np.broadcast_to([tail, 1 - tail], (len(frame.design.rows), 2))
        latent = self._distribution(Mixture.quantile, frame.design, ends)
        return on_index(frame, scale.ordered(self._observe(latent, frame.design)), ["lower", "upper"])

    def simulate(
        self,
        data: Any = None,
        size: int = 1,
        *,
        seed: Any = None,
        population: bool = False,
        original_scale: bool = False,
    ) -> pd.DataFrame:
        """Draw `size` outcomes for each row, as columns, from the distribution of `cdf`.

        In each column, the rows of an unseen group share one new draw of its effects.
        """
        self._need_levels("simulate")
        frame, size = self._rows(data, membership(population)), checks.integer("size", size, 1)
        design, tau, scale = frame.design, self._fit.tau, self._scale(original_scale)
        checks.memory(24 * len(frame.index) * size, f"Simulating {size:,} outcomes a row", "Lower size.")
        generator = Run.checked(seed=seed).generator()
        outcomes = np.maximum(generator.random((len(design.rows), size)), 2.0**-54)
        centre = self._centre(design)
        normals = self._predictor.unseen_effects(design, size, generator)
        step = max(1, CHUNK_VALUES // (size * len(tau)))
        for start in range(0, len(centre), step):
            rows = np.arange(start, min(start + step, len(centre)))
            grids = np.sort(centre[rows, None] + self._predictor.unseen_shift(design, rows, normals, size))
            drawn = distribution.quantile(grids.reshape(-1, len(tau)), tau, outcomes[rows].reshape(-1, 1))
            outcomes[rows] = drawn.reshape(-1, size)
        return on_index(
            frame, scale.values(self._observe(outcomes, design)), pd.RangeIndex(size, name="simulation")
        )

    def _observe(self, latent: Floats, design: Design) -> Floats:
        """Hook: the non-decreasing map from values (n, m) of the predictor to values of the response."""
        return latent

    def _latent(self, y: Floats, design: Design) -> Floats:
        """Hook: the supremum, maybe infinite, of the values that `_observe` maps to `y` (n, m) or less."""
        return y

    def _above(self, design: Design, latent: Floats) -> Floats:
        """Hook: the share of each outcome above quantiles (n, m) of the predictor; NaN if it cannot tell."""
        return scoring.outcomes(design).above(self._observe(latent, design))

    def _centre(self, design: Design) -> Floats:
        """The predictor's quantiles (n, K) for a distribution, which sorts them after adding effects."""
        return self._predictor.rising(design) if self._terms.bend else self._predictor.mean(design)

    def _scale(self, is_original: bool) -> Scale:
        return self._original_scale if checks.flag("original_scale", is_original) else Scale()

    @functools.cached_property
    def _original_scale(self) -> Scale:
        return Scale(Inverse(self._frame))

    def _quantiles(self, design: Design) -> Floats:
        return self._observe(self._predictor.rising(design), design)

    def _marginal(self, design: Design, factor: float = 1.0) -> Floats:
        """The predictor's sorted quantiles (n, K), averaged over the effects of groups that are unseen.

        `factor` multiplies the spread of those effects.
        """
        centre, tau = self._predictor.mean(design), self._fit.tau
        if not (spread := factor * self._predictor.unseen_spread(design)).any():
            return self._predictor.rising(design)
        if len(tau) == 1:
            return centre + shift_from_rows(self._predictor, self._frame.design, self._above, spread)
        return distribution.by_rows(Mixture.quantile, centre, spread, tau, np.broadcast_to(tau, centre.shape))

    def _prediction(
        self,
        data: Any,
        monotone: bool,
        groups: Membership,
        observe: Callable[[Floats, Design], Floats],
        is_original: bool,
    ) -> Prediction:
        (scale := self._scale(is_original)).note_levels(self._fit.tau)
        frame, predictor = self._rows(data, groups), self._predictor
        if groups == "new" and self._terms.groups:
            predictor = MarginalPredictor(predictor, frame.design, self._marginal)
        return Prediction(predictor, frame, checks.flag("monotone", monotone), observe, scale)

    def _overlap(self, design: Design) -> Floats:
        """How far each raw quantile lies above the next, (n, K - 1); zero within rounding error."""
        mean = self._predictor.mean(design)
        overlap = -np.diff(mean, axis=1)
        return np.where(overlap > 1e-13 * np.abs(mean[:, 1:]), overlap, 0.0)

    @functools.cached_property
    def _sampling(self) -> Sampling:
        return Sampling(self._frame, self._fit)

    def _rows(self, data: Any, groups: Membership = "own", response: bool = False) -> Frame:
        """Replay the formula on `data`, or return the rows fitted."""
        frame, recipe = self._frame, self._frame.recipe
        absorbed = [self._terms.groups[t].name for t in self._terms.absorbed]
        if absorbed and groups == "new":
            raise BqregError(
                f"marginal=True needs a population of effects, and those of {absorbed[0]} are absorbed. Pass "
                f"population=True for the average effect, or fit group effects, (1 | {absorbed[0]})."
            )
        if data is None and groups == "own":
            return frame
        if data is None:
            design = as_new_groups(frame.design) if groups == "new" else replace(frame.design, groups=())
            return replace(frame, design=design)
        table, grouping = as_frame(data), recipe.group_variables if self._terms.groups else ()
        if (
            grouping
            and groups == "own"
            and not absorbed
            and not any(name in table.columns for name in grouping)
        ):
            errors.warn(
                "data",
                f"The rows have no column {grouping[0]!r}, so these are the population's values, with every "
                "group effect at zero. Pass population=True if that is what you want. For the quantiles in "
                "a new group, use predict(marginal=True).",
            )
            groups = "none"
        return recipe.apply(table, response=response, groups=groups)

    def _need_levels(self, what: str) -> None:
        if len(self._fit.tau) < 2:
            raise BqregError(
                f"{what} needs a fit at two or more levels, and this one has only tau={self._fit.tau[0]}. "
                "Fit a grid, such as tau=[0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975]."
            )

    def _evaluate(
        self,
        name: str,
        function: Callable[[Mixture, Floats], Floats],
        y: Any,
        data: Any,
        population: bool,
        scale: Scale,
    ) -> pd.Series | pd.DataFrame:
        self._need_levels(name)
        if isinstance(y, dict) or hasattr(y, "columns"):
            raise BqregError(f"y must be values of the outcome, not a table. Call {name}(y, data).")
        inverse = scale.inverse
        y = inverse.column if inverse and y is None else y
        is_own = not inverse and (y is None or self._is_response(y, data))
        if inverse and isinstance(y, str) and data is not None and y not in as_frame(data):
            raise BqregError(f"The rows have no column {y!r}. Give the values as y.")
        frame = self._rows(
            data,
            membership(population),
            response=is_own or (inverse is not None and isinstance(y, str) and y == inverse.column),
        )
        design, grid, missing = frame.design, None, np.zeros(len(frame.design.rows), dtype=bool)
        if isinstance(y, pd.Series) and not y.index.equals(frame.index):
            raise BqregError(
                "y is a Series on another index than the rows'. For a grid of values, pass a list."
            )
        if is_own:
            points = design.outcome[:, None]
        elif isinstance(y, str | pd.Series):
            if isinstance(y, pd.Series):
                missing, y = y.isna().to_numpy()[design.rows], y.astype(object).where(y.notna(), 0.0)
            points = _numbers(frame.column(y, "y"))[:, None]
        else:
            points = _numbers(y)
            grid = (
                pd.Index(points, name=inverse.column if inverse else self._terms.response[0])
                if points.ndim
                else None
            )
            checks.memory(
                16 * len(frame.index) * points.size, f"The table of {name}", "Pass fewer values or rows."
            )
            points = np.broadcast_to(points, (len(design.rows), points.size))
        fitted_scale = inverse.transformed(points) if inverse else points
        if scale.is_reversed:  # a mass at the point itself is then to count as above it
            fitted_scale = np.nextafter(fitted_scale, -np.inf)
        values = self._distribution(function, design, self._latent(fitted_scale, design))
        if inverse and function is Mixture.pdf:
            values *= inverse.slope(points)
        elif scale.is_reversed:
            values = 1 - values
        values[missing] = np.nan
        return on_index(frame, values, [name])[name] if grid is None else on_index(frame, values, grid)

    def _is_response(self, y: Any, data: Any) -> bool:
        """Whether `y`, by its name or its values, is the first column that the left side transforms."""
        sources, left = self._frame.recipe.response_variables, self._terms.response[0]
        if sources == [left] and self._terms.response_kind != "binary":
            return False
        if isinstance(y, str) and y in sources[1:]:
            errors.warn("data", f"The column {y!r} is taken to hold values of {left}, of which it is a part.")
        if isinstance(y, str) or not hasattr(y, "name"):
            return isinstance(y, str) and y in sources[:1]
        table = Table(self._frame.data if data is None else as_frame(data))
        given = pd.Series(y.to_numpy()).dropna().tolist()
        if any(name in table and table[name].values.dropna().tolist() == given for name in sources[:1]):
            return True
        if y.name in sources and not self._is_left_side(y, data):
            errors.warn(
                "data",
                f"y is taken to hold values of {left}. If it holds those of {y.name}, put it in the table as "
                f"the column {y.name!r}, and pass that name.",
            )
        return False

    def _is_left_side(self, y: Any, data: Any) -> bool:
        """Whether `y` holds the rows' own outcomes, already transformed, as `np.log(table["y"])` does."""
        try:
            frame = (
                self._frame if data is None else self._frame.recipe.apply(data, response=True, groups="none")
            )
            return np.allclose(frame.column(y, "y").astype(float), frame.design.outcome)
        except ValueError:
            return False

    def _distribution(
        self, function: Callable[[Mixture, Floats], Floats], design: Design, points: Floats
    ) -> Floats:
        """Hook: apply a method of each row's distribution to its `points`, (n, m)."""
        centre, spread = self._centre(design), self._predictor.unseen_spread(design)
        return distribution.by_rows(function, centre, spread, self._fit.tau, points)


def membership(population: bool, marginal: bool = False) -> Membership:
    """Which groups the rows are in, by the arguments of `predict`."""
    population, marginal = checks.flag("population", population), checks.flag("marginal", marginal)
    if population and marginal:
        raise BqregError(
            "population=True sets the group effects to zero, and marginal=True averages over them: pass one."
        )
    return "none" if population else "new" if marginal else "own"


def _numbers(y: Any) -> Floats:
    try:
        values = np.array(y, dtype=float)
    except (TypeError, ValueError):
        raise BqregError(f"y must be numeric, not {y!r}.") from None
    if values.ndim > 1 or np.isnan(values).any():
        raise BqregError("y must be a number or a flat list of numbers, with none missing.")
    return values
