"""The scale that predictions are given on: that of the formula's left side, or of the column inside it."""

from dataclasses import dataclass

import numpy as np

from bqreg import errors
from bqreg.design import Floats
from bqreg.formula.inverse import Inverse


@dataclass(frozen=True)
class Scale:
    """The left side's own scale, or with an `inverse` the original one.

    A decreasing transform, such as 1/y, turns the quantile at τ into the original's at 1 - τ.
    """

    inverse: Inverse | None = None

    @property
    def is_reversed(self) -> bool:
        """Whether it reverses the order of the left side's values."""
        return self.inverse is not None and not self.inverse.is_increasing

    def values(self, values: Floats) -> Floats:
        """Values of the left side, on this scale."""
        if self.inverse is None:
            return values
        original = self.inverse.original(values)
        if (np.isinf(original) & np.isfinite(values)).any():
            errors.warn(
                "extrapolation",
                f"Some values lie outside the range of the left side, so on the scale of "
                f"{self.inverse.column} they are infinite.",
            )
        return original

    def ordered(self, values: Floats) -> Floats:
        """The same for values (n, m) that rise along each row, and are still to do so."""
        return self.values(values[:, ::-1] if self.is_reversed else values)

    def levels(self, tau: Floats) -> Floats:
        """The levels of `ordered` quantiles."""
        return np.round(1 - tau[::-1], 12) if self.is_reversed else tau

    def note_levels(self, tau: Floats) -> None:
        """Warn if quantiles on this scale are at other levels than were asked for."""
        if self.inverse is not None and not np.allclose(levels := self.levels(tau), tau):
            errors.warn(
                "specification",
                f"The left side falls as {self.inverse.column} rises, so the fit at "
                f"tau={errors.names_in(tau)} gives the quantiles of {self.inverse.column} at "
                f"{errors.names_in(levels[::-1])}.",
            )
