"""The result of a fit to a Dask frame, which holds none of its rows."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pandas as pd

from bqreg.design import Floats
from bqreg.errors import BqregError, require
from bqreg.families.partitioned import passes
from bqreg.families.partitioned.assessment import PartitionedAssessment
from bqreg.fit import Fit
from bqreg.formula import Frame, Membership
from bqreg.formula.data.tables import is_partitioned
from bqreg.formula.inverse import Inverse
from bqreg.results.assessment import Assessment
from bqreg.results.effects.variables import Variable
from bqreg.results.fitted import FittedModel
from bqreg.results.plots.fan import Curves
from bqreg.results.prediction.link import Link
from bqreg.results.prediction.predictor import Predictor
from bqreg.results.prediction.scales import Scale
from bqreg.results.quantile import QuantileResult
from bqreg.results.summary import weights_fact


@dataclass(frozen=True, eq=False)
class Tally:
    """The table's `rows`, those `used` and their `weight`, and the share `below` each level's fit.

    In place of the rows, it keeps some `response_values` of the column on the left side, from its least to
    its greatest, and the names of the covariates that are 0/1 `dummies`. Older files have neither.
    """

    rows: int
    used: int
    weight: float | None
    partitions: int
    passes: int
    below: Annotated[Floats, "K"]
    response_values: tuple[float, ...] = ()
    dummies: tuple[str, ...] = ()


class _WithoutRows(FittedModel):
    """A fitted model that has a `tally` in place of its rows."""

    def __init__(self, frame: Frame, predictor: Predictor, link: Link, tally: Tally) -> None:
        super().__init__(frame, predictor, link)
        self._tally = tally

    def rows(self, data: Any, groups: Membership = "given", response: bool = False) -> Frame:
        if data is None:
            raise _no_rows(
                "This", "Pass a table as data: predict, score and exceedances also take the Dask frame."
            )
        return super().rows(data, groups, response)

    @functools.cached_property
    def _original_scale(self) -> Scale:
        return Scale(Inverse(self.frame, np.array(self._tally.response_values)))

    def variable(self, name: str) -> Variable:
        found = super().variable(name)
        return Variable(name, (0, 1)) if name in self._tally.dummies and not found.levels else found


class PartitionedResult(QuantileResult):
    """A fit to a Dask frame. Members that need rows take them as `data`, which may be such a frame."""

    def __init__(self, frame: Frame, fit: Fit, tally: Tally) -> None:
        super().__init__(frame, fit)
        self._tally = tally

    @functools.cached_property
    def _fitted(self) -> FittedModel:
        return _WithoutRows(self._frame, self._predictor(), self._link, self._tally)

    @functools.cached_property
    def _assessment(self) -> Assessment:
        return PartitionedAssessment(self._fitted)

    @property
    def nobs(self) -> int | float:
        """The number of rows used; with frequency weights, their sum."""
        weight = self._tally.weight
        if weight is None or self._fit.weight_type != "frequency":
            return self._tally.used
        return int(weight) if weight.is_integer() else weight

    def predict(
        self,
        data: Any = None,
        monotone: bool = True,
        *,
        population: bool = False,
        marginal: bool = False,
        original_scale: bool = False,
    ) -> Any:
        """As `QuantileResult.predict`. For a Dask frame the answer is lazy, with the same partitions."""
        options: dict[str, Any] = {
            "population": population,
            "marginal": marginal,
            "original_scale": original_scale,
        }
        if not is_partitioned(data):
            return super().predict(data, monotone, **options)
        from bqreg.families.partitioned.lazy import writable

        data = passes.reading(data, self._frame.recipe.variables)
        predict: Callable[..., Any] = functools.partial(self.predict, monotone=monotone, **options)
        return writable(data.map_partitions(predict, meta=predict(data._meta), enforce_metadata=False))

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """Not available, since the result holds no rows."""
        raise _no_rows("resid", "Subtract predict(data) from the response.")

    @property
    def prsquared(self) -> float | pd.Series:
        """Not available, since the result holds no rows."""
        raise _no_rows("prsquared", 'It is 1 minus the ratio of score(data) to that of a fit of "y ~ 1".')

    def _fan(self, original_scale: bool) -> Curves:
        raise _no_rows("plot_quantiles", "Plot predict() on a grid, over data.sample(frac=0.001).compute().")

    def _row_facts(self) -> dict[str, str]:
        tally, kind = self._tally, self._fit.weight_type
        facts = {"Rows": f"{tally.used:,} used, {tally.rows - tally.used:,} dropped"}
        facts["Passes"] = f"{tally.passes}, over {tally.partitions:,} partitions"
        if tally.weight is not None:
            facts["Weights"] = weights_fact(kind, tally.weight)
        return facts

    def _level_table(self) -> pd.DataFrame:
        shares = [f"{share:.3f}" for share in self._tally.below]
        return pd.DataFrame(
            {"share below": shares, "scale": self._coefficients.scale}, index=self._fitted.levels
        )

    def _check(self) -> None:
        super()._check()
        require(
            self._tally.below.shape == self._fit.tau.shape and self._fit.scale is not None,
            "the tally of rows",
        )
        require(bool(np.isfinite(self._tally.response_values).all()), "the tally of rows")
        # There are no rows to try the formula on, but an empty table shows whether its parts go together.
        # Our own errors are left for predict to report, since the tables may still be of use.
        with contextlib.suppress(BqregError):
            self._frame.recipe.replay(self._frame._table, True, "given")


def _no_rows(what: str, advice: str) -> BqregError:
    return BqregError(f"{what} needs the rows fitted, which a fit to a Dask frame does not keep. {advice}")
