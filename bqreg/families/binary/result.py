"""The result of a fit to a binary response, and the probabilities that it implies."""

from typing import Any

import numpy as np
import pandas as pd

from bqreg.design import Floats
from bqreg.errors import BqregError
from bqreg.families.binary.link import Sign, probability
from bqreg.results.fitted import membership
from bqreg.results.latent_response import ResponseResult
from bqreg.results.plots.fan import Curves
from bqreg.results.prediction.bands import on_index
from bqreg.results.summary import flagged_rows, shares
from bqreg.results.tables.report import Report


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

    _link = Sign()

    def predict_proba(self, data: Any = None, *, population: bool = False) -> pd.Series:
        """The probability that each row's outcome is 1, or the second of two categories.

        It is 1 minus the level at which the row's latent quantiles change sign. Beyond the fitted levels,
        and so always with one level, it follows the Laplace distribution of the nearest level. An unseen
        group's is averaged over its unknown effects. The arguments are those of `predict`.
        """
        frame = self._fitted.rows(data, membership(population))
        of_zero = self._fitted.distribution(frame.design).cdf(np.zeros((len(frame.design.rows), 1)))
        return on_index(frame, 1 - of_zero, ["probability"])["probability"]

    def exceedances(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """Refused: a quantile of a binary outcome has no set share of outcomes above it."""
        raise BqregError(
            "A binary outcome has no set share of exceedances. Compare predict_proba() with the outcomes."
        )

    def _fan(self, original_scale: bool) -> Curves:
        """The quantiles are steps from 0 to 1, so the plot shows the probability instead."""
        tau, _ = self._fit.tau, self._fitted.scale(original_scale)  # which is refused

        def at(rows: pd.DataFrame, population: bool, alpha: float | None) -> Floats:
            latent = self.get_prediction(rows, population=population, latent=True)._array(alpha)
            return np.column_stack([probability(quantiles, tau) for quantiles in latent.T])[None]

        label = f"probability of {self._fitted.terms.response[0]} = {self._frame.recipe.outcomes[1]}"
        return Curves(label, self._frame.design.outcome, None, at)

    def _report(self, alpha: float) -> Report:
        report, outcomes = super()._report(alpha), self._frame.recipe.outcomes
        report.facts["Outcome"] = (
            f"{outcomes[1]} in {flagged_rows(self._fitted, self._frame.design.outcome == 1)}"
        )
        report.notes.append("Coefficients are those of a latent response whose Laplace scale is fixed at 1.")
        return report

    def _level_table(self) -> pd.DataFrame:
        ones = [
            flagged_rows(self._fitted, column == 1) for column in self._fitted.quantiles(self._frame.design).T
        ]
        fit = shares(self._assessment.pseudo_r_squared())
        return pd.DataFrame({"predicted 1": ones, "pseudo R-squared": fit}, index=self._fitted.levels)
