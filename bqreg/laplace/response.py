"""What a kind of response supplies to the pipeline."""

from collections.abc import Sequence
from typing import ClassVar

from bqreg.errors import Caution
from bqreg.fit import Fit
from bqreg.formula import Frame
from bqreg.laplace import cautions
from bqreg.laplace.assembly.problem import Assembly, assemble
from bqreg.laplace.calibration import scale
from bqreg.laplace.calibration.overcounting import Calibration
from bqreg.laplace.calibration.pilot import Pilot
from bqreg.laplace.correction.covariance import COV_TYPES, Correction
from bqreg.laplace.sampling import sample
from bqreg.laplace.specification import Specification
from bqreg.numerics.chains import Run
from bqreg.results.quantile import QuantileResult
from bqreg.samplers.choose import Candidate, PartSampler
from bqreg.samplers.gibbs.sampler import GibbsSampler
from bqreg.samplers.preconditioned.sampler import Preconditioned
from bqreg.samplers.problem import Draws
from bqreg.samplers.screened.sampler import ScreenedSampler


class Response:
    """A response that is observed as it is. Other kinds override the steps in which they differ.

    A model calls `assemble` once. The pipeline then makes one instance for each fit.
    """

    methods: ClassVar[tuple[str, ...]] = ("auto", "gibbs", "vb")
    cov_types: ClassVar[tuple[str, ...]] = COV_TYPES
    result: ClassVar[type[QuantileResult]] = QuantileResult
    ties_advice: ClassVar[str] = "Use count() or censored() if they suit the response, or jitter it."

    def __init__(self, spec: Specification, assembly: Assembly) -> None:
        self.spec, self.assembly = spec, assembly

    @classmethod
    def assemble(cls, spec: Specification) -> Assembly:
        """Check the model, and build its problem."""
        return assemble(spec, shrinkage=True)

    def rows(self, run: Run) -> Assembly:
        """The responses and weights whose check loss the samplers are to see."""
        return self.assembly

    def calibrate(self, rows: Assembly, pilot: Pilot) -> Calibration:
        """Settle a σ that the caller has not given."""
        return scale.calibrate(rows, pilot)

    def samplers(self, pilot: Pilot) -> Sequence[Candidate]:
        """The exact samplers, in the order to try them."""
        return ScreenedSampler, Preconditioned(pilot.approximation), GibbsSampler

    def sample(self, calibration: Calibration, sampler: PartSampler, run: Run) -> tuple[Correction, str]:
        """Return the raw draws with the scores that will correct them, and the sampler's name."""
        draws, name = sample(calibration, sampler, run)
        if calibration.assembly.design.terms.absorbed:
            calibration.assembly.centre_absorbed(draws.flat)
        return self.scores(calibration, draws), name

    def scores(self, calibration: Calibration, draws: Draws) -> Correction:
        """The rows' scores and curvature at the draws."""
        return Correction(calibration, draws)

    def cautions(self, correction: Correction) -> list[Caution]:
        """Reasons to doubt the fit."""
        rows, followed = correction.assembly, correction.following.levels if correction.following else []
        tied = cautions.ties(rows, correction.residuals, correction.scale, self.ties_advice, followed)
        return cautions.few_rows(rows, correction.scale) + tied

    def finish(self, frame: Frame, fit: Fit) -> QuantileResult:
        """The result."""
        return self.result(frame, fit)
