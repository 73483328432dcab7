"""What a kind of response supplies to the pipeline."""

import copy
from collections.abc import Sequence
from typing import ClassVar, Self

from bqreg.errors import Caution
from bqreg.fit import Fit
from bqreg.formula import Frame
from bqreg.formula.terms.responses import LeftSide
from bqreg.laplace import cautions
from bqreg.laplace.assembly.problem import Assembly, assemble
from bqreg.laplace.calibration import scale
from bqreg.laplace.calibration.overcounting import Calibration
from bqreg.laplace.calibration.pilot import Pilot
from bqreg.laplace.correction.expansion import Expansion
from bqreg.laplace.correction.pilot_fit import PilotFit
from bqreg.laplace.options import COV_TYPES
from bqreg.laplace.sampling import sample
from bqreg.laplace.specification import Specification
from bqreg.numerics.chains import Run
from bqreg.results.quantile import QuantileResult
from bqreg.samplers.choose import Candidate, PartSampler, Tried
from bqreg.samplers.gibbs.sampler import GibbsSampler
from bqreg.samplers.preconditioned.sampler import Preconditioned
from bqreg.samplers.problem import Draws, PriorRows
from bqreg.samplers.screened.sampler import Screened


class Response(LeftSide):
    """A response that is observed as it is. Other kinds override the steps in which they differ.

    It declares its arguments, and reads them, as a `LeftSide`. A model calls `assemble` once.
    The pipeline then makes one instance for each fit.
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

    def under(self, prior: PriorRows | None) -> Self:
        """The same response under other prior rows. Its steps start afresh."""
        other = copy.copy(self)
        other.assembly = self.assembly.changed(prior=prior)
        return other

    def rows(self, run: Run) -> Assembly:
        """The responses and weights whose check loss the samplers are to see."""
        return self.assembly

    def calibrate(self, rows: Assembly, pilot: Pilot) -> Calibration:
        """Choose a σ that the caller has not given."""
        return scale.calibrate(rows, pilot)

    def samplers(self, pilot: Pilot) -> Sequence[Candidate]:
        """The exact samplers, in the order to try them."""
        return Screened(pilot.gaussian), Preconditioned(pilot.approximation), GibbsSampler

    def sample(
        self, calibration: Calibration, pilot: Pilot, sampler: PartSampler, run: Run
    ) -> tuple[Expansion, Draws, list[Tried]]:
        """Return the loss around a pilot fit, the raw draws, and the samplers tried at each level."""
        fit = PilotFit.of(calibration, pilot, run)
        draws, tried = sample(calibration, sampler, run)
        if calibration.assembly.design.terms.absorbed:
            calibration.assembly.centre_absorbed(draws.flat)
            calibration.assembly.centre_absorbed(fit.mean[None])
        return self.expand(calibration, fit), draws, tried

    def expand(self, calibration: Calibration, fit: PilotFit) -> Expansion:
        """The rows' scores and curvature at the pilot fit."""
        return Expansion(calibration, fit)

    def cautions(self, expansion: Expansion) -> list[Caution]:
        """Reasons to doubt the fit, however it is corrected."""
        return cautions.few_rows(expansion.assembly, expansion.scale)

    def finish(self, frame: Frame, fit: Fit) -> QuantileResult:
        """The result."""
        return self.result(frame, fit)
