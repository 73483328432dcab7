"""Linear, smooth and group terms under the Laplace likelihood, for any kind of response."""

from typing import Any

from bqreg.laplace import pipeline
from bqreg.laplace.model import AssembledModel
from bqreg.laplace.response import Response
from bqreg.laplace.specification import Specification
from bqreg.numerics.chains import Run
from bqreg.results.quantile import QuantileResult


class LaplaceModel(AssembledModel[QuantileResult]):
    """A single-response quantile regression, as `bqreg.quantreg` returns it."""

    def __init__(self, spec: Specification, response: type[Response]) -> None:
        self._spec, self._assembly, self._response = spec, response.assemble(spec), response
        self._methods, self._cov_types = response.methods, response.cov_types

    def _fit(self, method: str, run: Run, cov_type: str, groups: Any) -> QuantileResult:
        response = self._response(self._spec, self._assembly)
        fit, _ = pipeline.estimate(response, method, run, cov_type, self._spec.clusters(groups))
        return response.result(self._spec.frame, fit)
