"""What a model is asked for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bqreg.design import Floats, Ints
from bqreg.errors import Caution, DataError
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

    def clusters(self, groups: Any) -> Ints | None:
        """Each row's cluster, from `fit`'s `groups`."""
        if groups is None:
            return None
        codes, labels = self.frame.codes(groups, "groups")
        if len(labels) < 2:
            raise DataError("groups has only one cluster, and clustered intervals need many.")
        return codes
