"""Predicted quantiles on the index of a table."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Floats
from bqreg.formula import Frame

if TYPE_CHECKING:
    from bqreg.results.predictive import PredictiveResult


def on_index(frame: Frame, values: Floats, columns: pd.Index | list[str]) -> pd.DataFrame:
    """Put the values (n, m) of the complete rows on the index of all rows, with NaN for the others."""
    if len(values) < len(frame.index):
        complete, values = values, np.full((len(frame.index), values.shape[1]), np.nan)
        values[frame.design.rows] = complete
    return pd.DataFrame(values, index=frame.index.copy(), columns=columns, copy=False)


class Prediction:
    """Predicted quantiles and their uncertainty, as `get_prediction` returns them."""

    def __init__(self, result: "PredictiveResult", frame: Frame, monotone: bool) -> None:
        self._result, self._frame, self._monotone = result, frame, monotone

    @property
    def predicted_mean(self) -> pd.Series | pd.DataFrame:
        """The predicted quantiles, as from `predict`."""
        return self._result._by_row(self._frame, self._result._quantiles(self._frame.design, self._monotone))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The `mean`, `lower` and `upper` of each quantile, with rows by row, or by (tau, row).

        The interval holds the true quantile with probability 1 - `alpha`. For an interval that holds
        the outcome, use `predict_interval`.
        """
        result, design = self._result, self._frame.design
        bounds = result._predictor.bounds(design, checks.probability("alpha", alpha))
        if self._monotone:
            bounds.sort(axis=2)
        parts = [result._quantiles(design, self._monotone), *(result._observe(b, design) for b in bounds)]
        tables = [
            on_index(self._frame, np.column_stack([part[:, k] for part in parts]), ["mean", "lower", "upper"])
            for k in range(bounds.shape[2])
        ]
        if result._fit.scalar_tau:
            return tables[0]
        names = ["row"] if self._frame.index.names == [None] else self._frame.index.names
        return pd.concat(tables, keys=result._levels, names=["tau", *names])

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns `lower` and `upper` of `summary_frame`."""
        return self.summary_frame(alpha)[["lower", "upper"]]
