"""The result of a response whose quantiles are a monotone map of those of a latent response."""

from typing import Any

import pandas as pd

from bqreg import checks
from bqreg.errors import BqregError
from bqreg.results.fitted import membership
from bqreg.results.prediction.bands import Prediction
from bqreg.results.predictive import prediction
from bqreg.results.quantile import QuantileResult


class ResponseResult(QuantileResult):
    """A fit whose coefficients describe a latent response."""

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
        if checks.flag("latent", latent) and original_scale and not self._link.has_outcome_units:
            raise BqregError(
                f"The latent response of {self._fitted.terms.response_kind}() has no original scale."
            )
        groups = membership(population, marginal)
        return prediction(self._fitted, data, monotone, groups, original_scale, latent)
