"""The models of censored, binary and count responses."""

from dataclasses import replace

import numpy as np

from bqreg.design import Ints
from bqreg.errors import BqregError, DataError
from bqreg.families import censored, counts
from bqreg.families.binary import model as binary
from bqreg.families.linear import LaplaceModel, estimate
from bqreg.families.response_results import BinaryResult, CensoredResult, CountResult
from bqreg.fit import Fit
from bqreg.laplace import cautions
from bqreg.laplace.assembly.prior_rows import Earlier, assign
from bqreg.laplace.assembly.problem import assemble
from bqreg.laplace.calibration.scale import sample_calibrated
from bqreg.laplace.conclusion import check_draws_fit, conclude
from bqreg.laplace.correction.covariance import check_supported
from bqreg.laplace.specification import Specification
from bqreg.numerics.chains import Run
from bqreg.priors import Normal, StudentT
from bqreg.priors.shrinkage import Shrinkage


def response_model(spec: Specification) -> LaplaceModel:
    """The model for the kind of response that the formula names."""
    kinds = {"censored": CensoredModel, "binary": BinaryModel, "count": CountModel}
    return kinds[spec.frame.design.terms.response_kind](spec)


class CensoredModel(LaplaceModel):
    """A quantile regression of a response that is seen only between limits."""

    _methods = ("auto", "gibbs")
    _result = CensoredResult

    def _estimate(self, method: str, run: Run, cov_type: str, clusters: Ints | None) -> Fit:
        check_supported(cov_type, self._assembly)
        check_draws_fit(self._assembly, run)
        assembly, doubts = censored.informative_rows(self._assembly, run.branch(3))
        fit = estimate(self._spec, assembly, method, run, cov_type, clusters)
        return replace(fit, cautions=(*doubts, *fit.cautions))


class CountModel(LaplaceModel):
    """A quantile regression of a count, whose predictor is on the log scale."""

    _methods = ("auto", "gibbs")
    _result = CountResult

    def __init__(self, spec: Specification) -> None:
        y, name = spec.frame.design.y, spec.frame.design.terms.response[0]
        assert y is not None
        if not y.any():
            raise DataError(f"Every count of {name} is 0, which leaves nothing to estimate from.")
        self._spec, self._assembly = spec, assemble(spec, response=np.log(y + 0.5)[None], shrinkage=True)

    def _estimate(self, method: str, run: Run, cov_type: str, clusters: Ints | None) -> Fit:
        check_supported(cov_type, self._assembly)
        check_draws_fit(self._assembly, run)
        jittered = counts.Jittered(self._assembly, run.branch(3).generator())
        calibration = jittered.calibrate(run.branch(2))
        draws, sampler = sample_calibrated(calibration, method, run.branch(0))
        correction = counts.CountCorrection(jittered, calibration, draws)
        doubts = jittered.cautions() + cautions.thin_tails(self._assembly)
        return conclude(self._spec, correction, sampler, run, cov_type, clusters, doubts)


class BinaryModel(LaplaceModel):
    """A quantile regression of a latent response of which only the sign is seen."""

    _methods = ("auto", "gibbs")
    _cov_types = ("sandwich", "robust", "cluster", "posterior")
    _result = BinaryResult

    def __init__(self, spec: Specification) -> None:
        if spec.scale is not None:
            raise BqregError("A binary response cannot take scale=: its latent scale is fixed at 1.")
        super().__init__(replace(spec, scale=np.ones(len(spec.tau))))
        priors = assign(spec.prior, spec.frame.design.terms)
        binary.check_overlap(self._assembly, priors.covered(Normal, StudentT, Earlier, Shrinkage))

    def _estimate(self, method: str, run: Run, cov_type: str, clusters: Ints | None) -> Fit:
        check_draws_fit(self._assembly, run)
        calibration, draws, sampler = binary.sample_binary(self._assembly, method, run)
        correction = binary.BinaryCorrection(calibration.assembly, draws, calibration.overcounts)
        doubts = binary.rare_outcomes(self._assembly)
        return conclude(self._spec, correction, sampler, run, cov_type, clusters, doubts)
