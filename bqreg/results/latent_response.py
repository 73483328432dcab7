"""The result of a response whose quantiles are a monotone map of those of a latent response."""

import functools
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.errors import require
from bqreg.results.prediction.bands import Prediction
from bqreg.results.quantile import QuantileResult
from bqreg.results.tables.report import count


class ResponseResult(QuantileResult):
    """A fit whose coefficients describe a latent response."""

    _response_kind: ClassVar[str]

    def _check(self) -> None:
        super()._check()
        require(self._terms.response_kind == self._response_kind, "the kind of response")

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
        if checks.flag("latent", latent):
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
