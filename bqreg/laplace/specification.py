"""What a model is asked for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bqreg.design import Floats
from bqreg.errors import Caution
from bqreg.formula import Frame


@dataclass(frozen=True, eq=False)
class Specification:
    """The checked arguments of `quantreg`. Constraint matrices have their rows in the order of `tau`."""

    frame: Frame
    tau: Floats
    scalar_tau: bool
    prior: Any = None
    scale: Floats | None = None
    constraints: Mapping[str, Any] | None = None
    weight_type: str = "frequency"
    cautions: tuple[Caution, ...] = ()
