"""Quantile regression with the asymmetric Laplace working likelihood."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bqreg.design import Ints
from bqreg.errors import BqregError
from bqreg.fit import Fit
from bqreg.laplace.assembly import levels
from bqreg.laplace.assembly.problem import Assembly, assemble
from bqreg.laplace.calibration.pilot import temper_shrinkage
from bqreg.laplace.calibration.scale import Calibration, calibrate
from bqreg.laplace.conclusion import check_draws_fit, cluster_codes, sample_and_conclude
from bqreg.laplace.correction.covariance import COV_TYPES, check_supported
from bqreg.laplace.correction.scores import level_covariance
from bqreg.laplace.specification import Model, Specification
from bqreg.laplace.variational import estimate_variational
from bqreg.numerics.chains import Run
from bqreg.results.quantile import QuantileResult


class LaplaceModel(Model[QuantileResult]):
    """A single-response quantile regression, as `bqreg.quantreg` returns it."""

    _methods: ClassVar[tuple[str, ...]] = ("auto", "gibbs", "vb")
    _cov_types: tuple[str, ...] = COV_TYPES
    _result: ClassVar[type[QuantileResult]] = QuantileResult

    def __init__(self, spec: Specification) -> None:
        self._spec, self._assembly = spec, assemble(spec, shrinkage=True)

    @property
    def constraint_map(self) -> pd.DataFrame:
        """The matrix that takes free parameters (columns) to each term's value at each level (rows).

        A smooth or a group term has one row a level, which holds for each of its coefficients.
        """
        return levels.table(self._assembly.design, self._spec.tau, self._assembly.maps)

    def _fit(self, method: str, run: Run, cov_type: str, groups: Any) -> QuantileResult:
        clusters = cluster_codes(self._spec.frame, groups)
        return self._result(self._spec.frame, self._estimate(method, run, cov_type, clusters))

    def _estimate(self, method: str, run: Run, cov_type: str, clusters: Ints | None) -> Fit:
        return estimate(self._spec, self._assembly, method, run, cov_type, clusters)


def estimate(
    spec: Specification, assembly: Assembly, method: str, run: Run, cov_type: str, clusters: Ints | None
) -> Fit:
    """Sample an assembled model and correct its draws."""
    check_supported(cov_type, assembly)
    check_draws_fit(assembly, run)
    if method == "vb":
        if assembly.pools:
            name = type(assembly.pools[0].prior).__name__
            raise BqregError(f'method="vb" cannot take the prior {name}. Use method="auto".')
        return estimate_variational(spec, assembly, run, cov_type, clusters)
    calibration = calibrate(assembly, run.branch(2))
    if spec.scale is None:
        calibration = _count_rows_once(calibration)
    return sample_and_conclude(spec, calibration, method, run, cov_type, clusters)


def _count_rows_once(calibration: Calibration) -> Calibration:
    """`temper_shrinkage`, with the moments of the Laplace scores at a calibrated σ."""
    tau, scale = calibration.assembly.problem.tau, calibration.assembly.problem.scale
    if scale is None:
        return calibration
    covariance = level_covariance(tau, scale)
    return temper_shrinkage(calibration, covariance, np.diag(covariance))
