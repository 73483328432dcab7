"""The result of a response whose quantiles are a monotone map of those of a latent response."""

from typing import Any, ClassVar

import pandas as pd

from bqreg import checks
from bqreg.design import Design, Floats
from bqreg.errors import BqregError, require
from bqreg.results.prediction.bands import Prediction
from bqreg.results.predictive import membership
from bqreg.results.quantile import QuantileResult


class ResponseResult(QuantileResult):
    """A fit whose coefficients describe a latent response."""

    _response_kind: ClassVar[str]

    def _check(self) -> None:
        super()._check()
        require(self._terms.response_kind == self._response_kind, "the kind of response")

    def predict(
        self,
        data: Any = None,
        monotone: bool = True,
        *,
        population: bool = False,
        marginal: bool = False,
        latent: bool = False,
        original_scale: bool = False,
    ) -> pd.Series | pd.DataFrame:
        """Predict the quantiles of the outcome, or with `latent=True` those of the latent response.

        The other arguments are those of `QuantileResult.predict`.
        """
        options = {
            "population": population,
            "marginal": marginal,
            "latent": latent,
            "original_scale": original_scale,
        }
        return self.get_prediction(data, monotone, **options).predicted_mean

    def get_prediction(
        self,
        data: Any = None,
        monotone: bool = True,
        *,
        population: bool = False,
        marginal: bool = False,
        latent: bool = False,
        original_scale: bool = False,
    ) -> Prediction:
        """Predict quantiles with their uncertainty. The arguments are those of `predict`."""
        observe = self._latent_response if checks.flag("latent", latent) else self._observe
        if latent and original_scale and self._response_kind != "censored":
            raise BqregError(f"The latent response of {self._response_kind}() has no original scale.")
        return self._prediction(data, monotone, membership(population, marginal), observe, original_scale)

    def _latent_response(self, latent: Floats, design: Design) -> Floats:
        """Hook: the map from values of the predictor to values of the latent response."""
        return latent
