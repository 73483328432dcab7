"""Linear, smooth and group terms under the Laplace likelihood, for any kind of response."""

import functools

from bqreg.dependence import Clusters
from bqreg.formula.sampling.design import SamplingDesign
from bqreg.laplace import pipeline
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.dummies import Dummies
from bqreg.laplace.model import AssembledModel
from bqreg.laplace.options import TWO_STEP, Options
from bqreg.laplace.response import Response
from bqreg.laplace.specification import Specification
from bqreg.numerics.chains import Run
from bqreg.results.quantile import QuantileResult


class LaplaceModel(AssembledModel[QuantileResult]):
    """A single-response quantile regression, as `bqreg.quantreg` returns it."""

    def __init__(self, spec: Specification, response: type[Response]) -> None:
        self._spec, self._response = spec, response
        self._methods, self._cov_types = response.methods, response.cov_types
        self._has_absorbed = bool(spec.frame.design.terms.absorbed)
        # Other responses check each column against their own rows, so theirs stay dense.
        self._dummies = Dummies.of(spec) if response is Response else None
        self._fitted = response.assemble(self._dummies.spec if self._dummies else spec)

    @functools.cached_property
    def _assembly(self) -> Assembly:  # type: ignore[override]
        return self._response.assemble(self._spec) if self._dummies else self._fitted

    def _fit(self, options: Options, run: Run, sampling: SamplingDesign) -> QuantileResult:
        dependence = sampling.dependence(self._spec.frame.design.rows)
        # The intervals of a wide factor's dummies allow for clusters, but for no other dependence.
        is_sparse = options.cov_type not in TWO_STEP and isinstance(dependence, Clusters | None)
        dummies = self._dummies if is_sparse else None
        spec, assembly = (dummies.spec, self._fitted) if dummies else (self._spec, self._assembly)
        response = self._response(spec, assembly)
        fit, _ = pipeline.estimate(response, options, run, dependence, dummies)
        return response.finish(self._spec.frame, fit)
