"""Predicted quantiles on the index of a table."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Design, Floats
from bqreg.fit import Fit
from bqreg.formula import Frame
from bqreg.results.prediction.predictor import Predictor
from bqreg.results.prediction.scales import Scale


def on_index(frame: Frame, values: Floats, columns: pd.Index | list[str]) -> pd.DataFrame:
    """Put the values (n, m) of the complete rows on the index of all rows, with NaN for the others."""
    if len(values) < len(frame.index):
        complete, values = values, np.full((len(frame.index), values.shape[1]), np.nan)
        values[frame.design.rows] = complete
    return pd.DataFrame(values, index=frame.index.copy(), columns=columns, copy=False)


def by_level(frame: Frame, values: Floats, fit: Fit, tau: Floats | None = None) -> pd.Series | pd.DataFrame:
    """Put values (n, K) on the index of all rows: a column for each level, or a Series for a single one."""
    table = on_index(frame, values, pd.Index((fit.tau if tau is None else tau).tolist(), name="tau"))
    return table.iloc[:, 0] if fit.scalar_tau else table


def monotone_bounds(estimate: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Make bounds (n, K) rise with the level, around an estimate that does.

    True quantiles rise, so a lower bound also holds at every higher level, and an upper bound at every
    lower one. Where bounds contradict each other, the band spans both.
    """
    lower = np.maximum.accumulate(lower, axis=1)
    upper = np.minimum.accumulate(upper[:, ::-1], axis=1)[:, ::-1]
    return np.minimum.reduce([estimate, lower, upper]), np.maximum.reduce([estimate, lower, upper])


class Prediction:
    """Predicted quantiles and their uncertainty, as `get_prediction` returns them."""

    def __init__(
        self,
        predictor: Predictor,
        frame: Frame,
        monotone: bool,
        observe: Callable[[Floats, Design], Floats],
        scale: Scale,
    ) -> None:
        self._scale, self._tau = scale, scale.levels(predictor.fit.tau)
        self._predictor, self._frame, self._monotone, self._observe = predictor, frame, monotone, observe

    @property
    def predicted_mean(self) -> pd.Series | pd.DataFrame:
        """The predicted quantiles, as from `predict`."""
        return by_level(self._frame, self._shown(self._estimate()), self._predictor.fit, self._tau)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The `mean`, `lower` and `upper` of each quantile, with rows by row, or by (tau, row).

        The interval holds the true quantile with probability 1 - `alpha`. For an interval that holds
        the outcome, use `predict_interval`.
        """
        design, fit, estimate = self._frame.design, self._predictor.fit, self._estimate()
        lower, upper = self._predictor.bounds(design, checks.probability("alpha", alpha))
        if self._monotone and len(fit.tau) > 1:
            lower, upper = monotone_bounds(estimate, lower, upper)
        ends = (upper, lower) if self._scale.is_reversed else (lower, upper)
        parts = np.stack([self._shown(part) for part in (estimate, *ends)], axis=2)
        tables = [on_index(self._frame, part, ["mean", "lower", "upper"]) for part in parts.swapaxes(0, 1)]
        if fit.scalar_tau:
            return tables[0]
        names = ["row"] if self._frame.index.names == [None] else self._frame.index.names
        return pd.concat(tables, keys=self._tau.tolist(), names=["tau", *names])

    def _array(self, alpha: float | None) -> Floats:
        """(K, rows, 3) the values of `summary_frame`, or (K, rows, 1) the estimates if `alpha` is None."""
        table = self.predicted_mean.to_numpy().T if alpha is None else self.summary_frame(alpha).to_numpy()
        return table.reshape(len(self._tau), len(self._frame.index), 1 if alpha is None else 3)

    def _estimate(self) -> Floats:
        return (self._predictor.rearranged if self._monotone else self._predictor.mean)(self._frame.design)

    def _shown(self, latent: Floats) -> Floats:
        return self._scale.ordered(self._observe(latent, self._frame.design))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns `lower` and `upper` of `summary_frame`."""
        return self.summary_frame(alpha)[["lower", "upper"]]
