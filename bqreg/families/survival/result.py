"""The result of a fit to survival times."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Design, Floats
from bqreg.errors import BqregError, require, warn
from bqreg.families.survival import curves, follow_up
from bqreg.families.survival.censoring import Censoring, kaplan_meier
from bqreg.fit import Fit
from bqreg.formula import Frame
from bqreg.formula.data.columns import durations_in_days
from bqreg.results.fitted import membership
from bqreg.results.plots.fan import Curves
from bqreg.results.prediction.link import Link
from bqreg.results.prediction.predictor import Predictor
from bqreg.results.quantile import QuantileResult
from bqreg.results.summary import flagged_rows
from bqreg.results.tables import contrasts
from bqreg.results.tables.parameters import Parameters
from bqreg.results.tables.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 200  # the times at which a plotted curve is evaluated
_MOST_CURVES = 12  # in one figure
_AVERAGED_ROWS = 5000  # an average curve uses at most this many rows


class _WithinFollowUp(Predictor):
    """A row's quantiles are NaN from the first level at which it moves along an `unreached` direction."""

    def __init__(self, fit: Fit, unreached: Floats, fitted_rows: Floats) -> None:
        super().__init__(fit)
        self._unreached, self._fitted_rows = unreached, fitted_rows

    @functools.cached_property
    def undetermined(self) -> np.ndarray:
        return np.array([follow_up.involved(self._fitted_rows, directions) for directions in self._unreached])

    def mean(self, design: Design, draw: int | None = None) -> Floats:
        beyond = np.column_stack(
            [follow_up.depends_on(design.X, directions) for directions in self._unreached]
        )
        return np.where(np.logical_or.accumulate(beyond, axis=1), np.nan, super().mean(design, draw))


class _RightCensored(Link):
    """The predictor gives the quantiles of the survival time, which only some rows show."""

    scores_rows_together = True

    def outcomes(self, design: Design) -> Censoring:
        return Censoring(design)

    def outcome_range(self, design: Design, tau: Floats) -> tuple[float, float]:
        """Times that are all alike mark the end of the follow-up, and are no limit of survival."""
        return -np.inf, np.inf


class SurvivalResult(QuantileResult):
    """A fit to `Surv(time, event)`. What the follow-up does not reach is NaN.

    Examples
    --------
    >>> import bqreg
    >>> gbsg = bqreg.datasets.load("gbsg")
    >>> result = bqreg.quantreg("Surv(rfstime, status) ~ 1", gbsg, tau=0.25).fit(seed=0)
    >>> result.params.round(-2).tolist()
    [700.0]
    """

    _link = _RightCensored()

    def __init__(self, frame: Frame, fit: Fit, unreached: Annotated[Floats, "K directions p"]) -> None:
        super().__init__(frame, fit)
        self._unreached = unreached

    def survival_function(
        self,
        times: Any,
        data: Any = None,
        alpha: float = 0.05,
        *,
        population: bool = False,
        marginal: bool = False,
        original_scale: bool = False,
    ) -> pd.DataFrame:
        """Each row's probability of outliving each of the `times`, interpolated between the fitted levels.

        Parameters
        ----------
        times
            One or more values on the scale of the formula's time, or with `original_scale` of its column.
        data, population, marginal, original_scale
            As in `predict`.
        alpha
            The pointwise band has probability 1 - `alpha`.

        Returns
        -------
        DataFrame
            `mean`, `lower` and `upper`, with rows by (row, time). Outside the fitted levels the mean is NaN,
            and the bounds are those that the nearest level implies.
        """
        times = np.atleast_1d(checks.finite("times", durations_in_days(times)))
        if times.ndim > 1:
            raise BqregError("times must be a number or a flat list of numbers.")
        self._fitted.need_levels("survival_function")
        table = self.get_prediction(data, population=population, marginal=marginal).summary_frame(alpha)
        quantiles = table.to_numpy().reshape(len(self._fit.tau), -1, 3).T
        checks.memory(
            100.0 * quantiles.shape[1] * len(times), "These survival curves", "Pass fewer rows or times."
        )
        values = curves.with_band(quantiles, self._fit.tau, self._fitted_scale(times, original_scale))
        if np.isnan(values[..., 0]).all() and not np.isnan(quantiles).all():
            scale = (
                ""
                if original_scale
                else f" The times are values of {self._fitted.terms.response[0]}, unless original_scale=True."
            )
            warn("extrapolation", f"Every time lies outside the fitted levels, so the curves are NaN.{scale}")
        rows = table.index.droplevel(0)[: len(values)].repeat(len(times)).to_frame(index=False)
        rows.insert(rows.shape[1], "time", np.tile(times, len(values)), allow_duplicates=True)
        return pd.DataFrame(values.reshape(-1, 3), pd.MultiIndex.from_frame(rows), table.columns)

    def plot_survival(
        self,
        data: Any = None,
        by: Any = None,
        alpha: float = 0.05,
        *,
        population: bool = False,
        original_scale: bool = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot fitted survival curves against the Kaplan-Meier curve of the rows fitted.

        Parameters
        ----------
        data
            A few rows, each of which gets its curve and band. By default the fitted rows' curves are
            averaged, and the band is Kaplan and Meier's.
        by
            Without `data`, a column name or an array that splits the fitted rows into subsets.
        alpha, population, original_scale
            As in `survival_function`.
        ax
            The axes to draw on; by default, a new figure's.
        """
        self._fitted.need_levels("plot_survival")
        if data is not None and by is not None:
            raise BqregError("by= splits the rows fitted, and data= gives other rows: pass one of them.")
        design, inverse = self._frame.design, self._fitted.scale(original_scale).inverse
        label, y = (
            (inverse.column, inverse.observed)
            if inverse
            else (self._fitted.terms.response[0], design.outcome)
        )
        times, subsets = np.linspace(y.min(), y.max(), _POINTS), {"fit": np.arange(len(y))}
        if by is not None:
            codes, labels = self._frame.codes(by, "by")
            prefix = f"{by} = " if isinstance(by, str) else ""
            subsets = {f"{prefix}{name}": np.flatnonzero(codes == code) for code, name in enumerate(labels)}
        frame = self._fitted.rows(data, membership(population))
        if (count := len(subsets) if data is None else len(frame.index)) > _MOST_CURVES:
            raise BqregError(f"{count:,} curves are too many for one figure. Pass fewer rows or subsets.")
        if data is None:
            quantiles = self._fitted.quantiles(frame.design)
            points = self._fitted_scale(times, original_scale)
            fitted = {name: self._average(quantiles, rows, points) for name, rows in subsets.items()}
        else:
            table = self.survival_function(
                times, data, alpha, population=population, original_scale=original_scale
            )
            names = map(str, frame.index if frame.index.is_unique else range(len(frame.index)))
            fitted = dict(zip(names, table.to_numpy().reshape(-1, _POINTS, 3)))
            subsets = {"": subsets["fit"]}
        counts = design.row_weights
        counts = counts * counts.sum() / (counts @ counts) if self._fit.weight_type == "sampling" else counts
        observed = {
            name: kaplan_meier(y[rows], design.response_columns["event"][rows], counts[rows])
            for name, rows in subsets.items()
        }
        return curves.plot(observed, times, fitted, label, checks.probability("alpha", alpha), ax)

    def _average(self, quantiles: Floats, rows: np.ndarray, times: Floats) -> Floats:
        """The mean curve of some of the rows fitted, where it lies within the levels that they all reach."""
        rows, tau = rows[:: 1 + len(rows) // _AVERAGED_ROWS], self._fit.tau
        mean = np.average(
            curves.survival(quantiles[rows], tau, times), 0, self._frame.design.row_weights[rows]
        )
        highest = tau[~np.isnan(quantiles[rows]).any(axis=0)].max(initial=0)
        return np.where((mean <= 1 - tau[0]) & (mean >= 1 - highest), mean, np.nan)

    def _fitted_scale(self, times: Floats, original_scale: bool) -> Floats:
        scale = self._fitted.scale(original_scale)
        if scale.is_reversed:
            left = self._fitted.terms.response[0]
            raise BqregError(f"{left} falls with time, so its survival curve has no original scale.")
        return times if scale.inverse is None else scale.inverse.transformed(times)

    def contrast(self, weights: Any, tau: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """As `QuantileResult.contrast`, with NaN for a sum that the follow-up does not determine."""
        table = super().contrast(weights, tau, alpha)
        levels, count, _ = self._unreached.shape
        if count:
            reported = self._coefficients.reported
            is_involved = follow_up.involved(self._frame.design.X, np.vstack(list(self._unreached)))[reported]
            moves = np.einsum("kl,kdp->kdlp", np.eye(levels), self._unreached[..., reported]) * is_involved
            moves = moves.reshape(levels * count, levels, -1)
            sums = contrasts.weights_of(self._coefficients.names, self._fit.tau, weights, tau)[0]
            change, size = (contrasts.apply(sums, values) for values in (moves, np.abs(moves)))
            table.loc[(np.abs(change) > 1e-6 * np.abs(size)).any(axis=0)] = np.nan
        return table

    def _predictor(self) -> Predictor:
        return _WithinFollowUp(self._fit, self._unreached, self._frame.design.X)

    def _checked(self) -> Sequence[Parameters]:
        """A coefficient that is not reported need not converge."""
        block = self._coefficients.linear
        unknown = np.isnan(self._coefficients.linear.estimate)
        return (
            []
            if unknown.all()
            else [replace(block, raw=np.where(unknown, 0, block.chains)), self._coefficients.variances]
        )

    def _fan(self, original_scale: bool) -> Curves:
        return replace(
            super()._fan(original_scale), is_censored=self._frame.design.response_columns["event"] == 0
        )

    def _report(self, alpha: float) -> Report:
        report = super()._report(alpha)
        report.facts["Events"] = flagged_rows(self._fitted, self._frame.design.response_columns["event"] == 1)
        return report

    def _check(self) -> None:
        super()._check()
        shape = (len(self._fit.tau), len(self._fitted.terms.columns))
        require(self._unreached.shape[::2] == shape, "the follow-up")
