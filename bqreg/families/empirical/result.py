"""The result of a quantile regression by Bayesian empirical likelihood."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd

from bqreg.design import Floats
from bqreg.errors import BqregError, require
from bqreg.fit import Fit
from bqreg.formula import Frame
from bqreg.results.quantile import QuantileResult
from bqreg.results.tables.report import Report, number, section


@dataclass(frozen=True)
class RatioTest:
    """A chi-squared test by empirical likelihood ratio: its `statistic`, `df` and `pvalue`."""

    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        """The chance of a larger statistic, were the restrictions true."""
        from scipy.special import chdtrc

        return float(chdtrc(self.df, self.statistic))

    def __repr__(self) -> str:
        return f"Over-identification test: {_describe_test(self)}"


def _describe_test(test: RatioTest) -> str:
    return f"chi2({test.df}) = {number(test.statistic)}, p = {number(test.pvalue, 3)}"


@dataclass(frozen=True, eq=False)
class EmpiricalFit:
    """What this likelihood adds to a `Fit`.

    The modes are in the data's units. `test` is None if there are as many parameters as moments.
    """

    mode: Annotated[Floats, "K p"]
    unadjusted_mode: Annotated[Floats, "K p"]
    log_ratio: Annotated[Floats, "chains draws"]
    test: RatioTest | None
    notes: tuple[str, ...] = ()


class EmpiricalResult(QuantileResult):
    """A quantile regression fitted with `likelihood="empirical"`.

    `params` and predictions use the posterior mean, as for every model. `mode` is Yang and He's estimate,
    and `at_mode()` predicts with it.

    Examples
    --------
    >>> import bqreg
    >>> engel = bqreg.datasets.load("engel")
    >>> result = bqreg.quantreg("foodexp ~ income", engel, likelihood="empirical").fit(seed=0)
    >>> round(float(result.mode["income"]), 1)
    0.6
    """

    def __init__(self, frame: Frame, fit: Fit, empirical: EmpiricalFit) -> None:
        super().__init__(frame, fit)
        self._empirical = empirical

    @property
    def mode(self) -> pd.Series | pd.DataFrame:
        """The posterior mode with Yang and He's adjustment, shaped like `params`.

        Each level's intercept is replaced by the sample quantile of the response less the slopes' part.
        A model whose intercept is absent or constrained is not adjusted.
        """
        return self._fitted.by_term(self._empirical.mode, self._coefficients.names)

    @property
    def unadjusted_mode(self) -> pd.Series | pd.DataFrame:
        """The point of highest posterior density that annealing found, shaped like `params`."""
        return self._fitted.by_term(self._empirical.unadjusted_mode, self._coefficients.names)

    @property
    def log_ratio(self) -> pd.Series:
        """The log empirical likelihood ratio at each row of `posterior`."""
        values = self._empirical.log_ratio
        index = pd.MultiIndex.from_product([range(size) for size in values.shape], names=["chain", "draw"])
        return pd.Series(values.ravel(), index, name="log_ratio", copy=True)

    def at_mode(self) -> "EmpiricalResult":
        """The same result with `draws` moved to centre on `mode`, so that it predicts as Yang and He do.

        With only a handful of rows beyond a level, the mean lies too near the middle of the data and is
        exceeded too often; the adjusted mode is better calibrated.

        Examples
        --------
        >>> import bqreg
        >>> engel = bqreg.datasets.load("engel")
        >>> result = bqreg.quantreg("foodexp ~ income", engel, likelihood="empirical").fit(seed=0)
        >>> bool((result.at_mode().params - result.mode).abs().max() < 1e-9)
        True
        """
        draws, empirical = self._fit.coefficients, self._empirical
        notes = tuple(dict.fromkeys([*empirical.notes, "Estimates and intervals are centred on the mode."]))
        fit = replace(self._fit, coefficients=draws - draws.mean(axis=0) + empirical.mode)
        return EmpiricalResult(self._frame, fit, replace(empirical, notes=notes))

    def test_overidentification(self) -> RatioTest:
        """Test the restrictions that `shared()` and `constraints=` make.

        The statistic is -2 log R at the likelihood's maximum, whatever the prior. If the restrictions hold,
        it is chi-squared in large samples, with a degree of freedom for each coefficient that they remove.
        At a few thousand rows or fewer, expect it to be conservative.

        Returns
        -------
        RatioTest
            With `statistic`, `df` and `pvalue`.

        Examples
        --------
        >>> import bqreg
        >>> engel = bqreg.datasets.load("engel")
        >>> formula = "log(foodexp) ~ shared(log(income))"
        >>> result = bqreg.quantreg(formula, engel, tau=[0.4, 0.6], likelihood="empirical").fit(seed=0)
        >>> result.test_overidentification().df
        1
        """
        if self._empirical.test is None:
            raise BqregError(
                "This model has as many parameters as moments, so there is no restriction to test. Share a "
                "term across levels with shared(), or use test_equal_slopes()."
            )
        return self._empirical.test

    def _check(self) -> None:
        super()._check()
        require(
            self._empirical.log_ratio.shape + self._empirical.mode.shape == self._fit.posterior.shape,
            "the mode",
        )

    def _report(self, alpha: float) -> Report:
        report, empirical = super()._report(alpha), self._empirical
        if empirical.test is not None:
            report.facts["Over-identification"] = _describe_test(empirical.test)
        table = self._coefficients.linear.table(alpha)
        table.insert(1, "mode", empirical.mode.ravel())
        for k, rows in enumerate(np.arange(len(table)).reshape(empirical.mode.shape)):
            part = table.iloc[rows].set_axis(self._coefficients.names)
            report.sections[k] = section(report.sections[k].title, part, alpha)
        report.notes.extend(empirical.notes)
        return report
