"""What the steps of the pipeline hand to each other."""

from dataclasses import dataclass

from bqreg.dependence import Dependence
from bqreg.design import Floats
from bqreg.errors import Caution
from bqreg.fit import Inference
from bqreg.laplace.calibration.overcounting import Calibration
from bqreg.laplace.correction.expansion import Expansion
from bqreg.laplace.correction.steps import Correction
from bqreg.laplace.response import Response
from bqreg.samplers.choose import Tried
from bqreg.samplers.problem import Draws


@dataclass(frozen=True, eq=False)
class Sampled:
    """The raw `draws` of a `response`, the `samplers` tried at each level, and the loss's `expansion`."""

    response: Response
    calibration: Calibration
    expansion: Expansion
    draws: Draws
    samplers: list[Tried]
    cautions: list[Caution]
    lower_bound: Floats | None


@dataclass(frozen=True, eq=False)
class Planned:
    """A model that has been sampled, and whose `correction` is ready to apply.

    `posterior` has the stated prior. The draws to correct are those of `source`, which is the same unless it
    left a stated prior out, for the correction to add.
    """

    posterior: Sampled
    source: Sampled
    correction: Correction
    dependence: Dependence | None
    raw: Floats
    inference: tuple[Inference, ...]
