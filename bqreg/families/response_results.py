"""Results for censored, binary and count responses, whose quantiles are monotone maps of latent ones."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Design, Floats, Ints
from bqreg.errors import BqregError, DataError
from bqreg.families.binary import probability as binary
from bqreg.numerics.chains import Run
from bqreg.results.prediction.bands import Prediction, on_index
from bqreg.results.prediction.distribution import Mixture
from bqreg.results.prediction.predictor import Predictor
from bqreg.results.predictive import _flag
from bqreg.results.quantile import QuantileResult
from bqreg.results.tables.report import Report, count

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST_LOG = 700.0
_NODES = 40


class ResponseResult(QuantileResult):
    """A fit whose coefficients describe a latent response."""

    def predict(
        self, data: Any = None, monotone: bool = True, *, population: bool = False, latent: bool = False
    ) -> pd.Series | pd.DataFrame:
        """Predict the quantiles of the outcome, or with `latent=True` those of the latent response.

        The other arguments are those of `QuantileResult.predict`.
        """
        return self.get_prediction(data, monotone, population=population, latent=latent).predicted_mean

    def get_prediction(
        self, data: Any = None, monotone: bool = True, *, population: bool = False, latent: bool = False
    ) -> Prediction:
        """Predict quantiles with their uncertainty. The arguments are those of `predict`."""
        if _flag("latent", latent):
            return self._latent_result.get_prediction(data, monotone, population=population)
        return super().get_prediction(data, monotone, population=population)

    @functools.cached_property
    def _latent_result(self) -> QuantileResult:
        return QuantileResult(self._frame, self._fit)

    def _total(self, flags: np.ndarray) -> str:
        """How many of the rows fitted are flagged, and their share."""
        design = self._frame.design
        weights = self._weights(design)
        number = weights @ flags if self._fit.weight_type == "frequency" else flags.sum()
        return f"{count(number)} ({np.average(flags, weights=weights):.1%})"


class CensoredResult(ResponseResult):
    """A fit to `censored(y, lower=, upper=)`. Predicted quantiles are the latent ones clipped to the limits.

    Examples
    --------
    >>> import bqreg
    >>> mroz = bqreg.datasets.load("mroz")
    >>> result = bqreg.quantreg("censored(hours, lower=0) ~ youngkids + experience", mroz).fit(seed=0)
    >>> mother = {"youngkids": [2], "experience": [0]}
    >>> result.predict(mother).item(), result.predict(mother, latent=True).item() < 0
    (0.0, True)
    """

    def plot_quantiles(
        self, x: str | None = None, at: Any = None, alpha: float | None = 0.05, *, ax: "Axes | None" = None
    ) -> "Axes":
        """As `QuantileResult.plot_quantiles`. Limits in columns of their own leave the fan unclipped."""
        frame = self._frame
        first = frame.data.iloc[frame.design.rows[:1]][list(frame.recipe.variables)]
        if frame.recipe.apply(first).design.lower is None:
            return self._latent_result.plot_quantiles(x, at, alpha, ax=ax)
        return super().plot_quantiles(x, at, alpha, ax=ax)

    def _observe(self, latent: Floats, design: Design) -> Floats:
        return np.clip(latent, *_limits(design))

    def _latent(self, y: Floats, design: Design) -> Floats:
        lower, upper = _limits(design)
        return np.where(y < lower, -np.inf, np.where(y >= upper, np.inf, y))

    def _above(self, design: Design) -> Floats:
        """Only a quantile inside the limits has a known share of outcomes above it."""
        quantiles, (lower, upper) = self._quantiles(design), _limits(design)
        above = self._outcome(design)[:, None] > quantiles
        return np.where((quantiles > lower) & (quantiles < upper), above, np.nan)

    def _report(self, alpha: float) -> Report:
        report, design = super()._report(alpha), self._frame.design
        report.facts["Censored"] = ", ".join(
            f"{self._total(self._outcome(design) == limit[:, 0])} at the {name} limit"
            for name, limit in zip(("lower", "upper"), _limits(design), strict=True)
            if np.isfinite(limit).any()
        )
        report.notes.append("Coefficients are those of the latent, uncensored response.")
        return report

    def _level_table(self) -> pd.DataFrame:
        inside = ~np.isnan(self._above(self._frame.design))
        return super()._level_table().assign(**{"rows inside limits": [self._total(k) for k in inside.T]})


def _limits(design: Design) -> tuple[Floats, Floats]:
    if design.lower is None or design.upper is None:
        raise DataError(
            "The new rows lack the censoring limits that the formula names. Add their columns, or pass "
            "latent=True to predict the quantiles of the uncensored response."
        )
    return design.lower[:, None], design.upper[:, None]


class _JitteredPredictor(Predictor):
    """The log of the jittered count's quantile, τ + exp(q). Unlike q, that must rise with the level."""

    def mean(self, design: Design) -> Floats:
        return self._lift(super().mean(design))

    def draws(self, design: Design, rows: Ints, level: int) -> Floats:
        return np.logaddexp(super().draws(design, rows, level), np.log(self.fit.tau[level]))

    def unseen_spread(self, design: Design) -> Floats:
        centre, spread = super().mean(design), super().unseen_spread(design)
        return (self._lift(centre + spread) - self._lift(centre - spread)) / 2

    def unseen_shift(self, design: Design, rows: Ints, normals: list[Floats], size: int) -> Floats:
        shift = super().unseen_shift(design, rows, normals, size)
        if not shift.any():
            return shift
        centre = super().mean(design)[rows, None]
        return self._lift(centre + shift) - self._lift(centre)

    def _lift(self, predictor: Floats) -> Floats:
        return np.logaddexp(predictor, np.log(self.fit.tau))


class _JitteredResult(QuantileResult):
    """The quantiles of a count plus a uniform jitter."""

    @functools.cached_property
    def _predictor(self) -> Predictor:
        return _JitteredPredictor(self._fit)

    def _observe(self, latent: Floats, design: Design) -> Floats:
        return np.exp(np.minimum(latent, _LARGEST_LOG))


class CountResult(ResponseResult):
    """A fit to `count(y)`. The latent response is y plus a uniform jitter, with the quantile τ + exp(x'β).

    Predicted quantiles are whole numbers: the latent ones less 1, rounded up.

    Examples
    --------
    >>> import bqreg
    >>> mroz = bqreg.datasets.load("mroz")
    >>> result = bqreg.quantreg("count(oldkids) ~ age", mroz, tau=0.75).fit(seed=0)
    >>> result.predict({"age": [35, 58]}).tolist()
    [3.0, 1.0]
    """

    @functools.cached_property
    def _predictor(self) -> Predictor:
        return _JitteredPredictor(self._fit)

    @functools.cached_property
    def _latent_result(self) -> QuantileResult:
        return _JitteredResult(self._frame, self._fit)

    def _observe(self, latent: Floats, design: Design) -> Floats:
        return np.maximum(np.ceil(np.exp(np.minimum(latent, _LARGEST_LOG))) - 1, 0.0)

    def _latent(self, y: Floats, design: Design) -> Floats:
        return np.where(y < 0, -np.inf, np.log1p(np.floor(np.maximum(y, 0))))

    def _above(self, design: Design) -> Floats:
        """The chance that the jitter takes each count above its latent quantile."""
        jittered = self._latent_result._quantiles(design)
        return np.clip(self._outcome(design)[:, None] + 1 - jittered, 0, 1)

    def _report(self, alpha: float) -> Report:
        report = super()._report(alpha)
        report.facts["Zeros"] = self._total(self._outcome(self._frame.design) == 0)
        report.notes.append(
            "Coefficients are on the log scale: the jittered count's quantile is tau + exp(x'b)."
        )
        return report


class BinaryResult(ResponseResult):
    """A fit to `binary(y)`. The outcome is 1 where the latent response is positive.

    A predicted quantile is 1 where the probability of a 1 is above 1 - τ, and otherwise 0.

    Examples
    --------
    >>> import bqreg
    >>> mroz = bqreg.datasets.load("mroz")
    >>> result = bqreg.quantreg("binary(participation) ~ youngkids", mroz).fit(seed=0)
    >>> result.predict_proba({"youngkids": [0, 2]}).round(1).tolist()
    [0.6, 0.2]
    """

    def predict_proba(self, data: Any = None, *, population: bool = False) -> pd.Series:
        """The probability that each row's outcome is 1, or the second of two categories.

        It is 1 minus the level at which the row's latent quantiles change sign. Beyond the fitted levels,
        and so always with one level, it follows the Laplace distribution of the nearest level. An unseen
        group's is averaged over its unknown effects. The arguments are those of `predict`.
        """
        frame = self._rows(data, population)
        return on_index(frame, self._probability(frame.design)[:, None], ["probability"])["probability"]

    def simulate(
        self, data: Any = None, size: int = 1, *, seed: Any = None, population: bool = False
    ) -> pd.DataFrame:
        """Draw `size` outcomes for each row, as columns, with the probabilities of `predict_proba`.

        In each column, the rows of an unseen group share one new draw of its effects.
        """
        frame, size = self._rows(data, population), checks.integer("size", size, 1)
        design, tau = frame.design, self._fit.tau
        checks.memory(
            40 * len(frame.index) * size * len(tau), f"Simulating {size:,} outcomes a row", "Lower size."
        )
        generator = Run.checked(10, None, 1, seed, 1, False).generator()
        normals = self._predictor.unseen_effects(design, size, generator)
        shift = self._predictor.unseen_shift(design, np.arange(len(design.rows)), normals, size)
        grids = np.sort(self._predictor.mean(design)[:, None] + shift).reshape(-1, len(tau))
        outcomes = generator.random(len(grids)) < binary.probability(grids, tau)
        return on_index(
            frame, outcomes.reshape(-1, size).astype(float), pd.RangeIndex(size, name="simulation")
        )

    def exceedances(
        self, data: Any = None, by: Any = None, *, weights: Any = None, population: bool = False
    ) -> pd.DataFrame:
        """Refused: a quantile of a binary outcome has no set share of outcomes above it."""
        raise BqregError(
            "A binary outcome has no set share of exceedances. Compare predict_proba() with the outcomes."
        )

    def _probability(self, design: Design) -> Floats:
        from scipy.special import ndtri

        centre, spread = self._predictor.mean(design), self._predictor.unseen_spread(design)
        chance, unseen = binary.probability(np.sort(centre), self._fit.tau), spread.any(axis=1)
        if unseen.any():
            nodes = ndtri((np.arange(_NODES) + 0.5) / _NODES)
            grids = (np.sort(centre[unseen] + z * spread[unseen]) for z in nodes / nodes.std())
            chance[unseen] = sum(binary.probability(grid, self._fit.tau) for grid in grids) / _NODES
        return chance

    def _observe(self, latent: Floats, design: Design) -> Floats:
        return (latent > 0).astype(float)

    def _latent(self, y: Floats, design: Design) -> Floats:
        return np.where(y < 0, -np.inf, np.where(y < 1, 0.0, np.inf))

    def _distribution(
        self, function: Callable[[Mixture, Floats], Floats], design: Design, points: Floats
    ) -> Floats:
        """Only the latent response's sign has a known law, so both functions follow from its probability."""
        zero = 1 - self._probability(design)[:, None]
        if function is Mixture.quantile:
            return points - zero
        return np.where(points == 0, zero, points > 0)

    def _need_levels(self, what: str) -> None:
        if what != "cdf":
            super()._need_levels(what)

    def _report(self, alpha: float) -> Report:
        report, outcomes = super()._report(alpha), self._frame.recipe.outcomes
        report.facts["Outcome"] = f"{outcomes[1]} in {self._total(self._outcome(self._frame.design) == 1)}"
        report.notes.append("Coefficients are those of a latent response whose Laplace scale is fixed at 1.")
        return report

    def _level_table(self) -> pd.DataFrame:
        ones = [self._total(column == 1) for column in self._quantiles(self._frame.design).T]
        fit = ["" if np.isnan(share) else f"{share:.3f}" for share in np.atleast_1d(self.prsquared)]
        return pd.DataFrame({"predicted 1": ones, "pseudo R-squared": fit}, index=self._levels)
