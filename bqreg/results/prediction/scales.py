"""The scale that predictions are given on: that of the formula's left side, or of the column inside it."""

from dataclasses import dataclass

import numpy as np

from bqreg import errors
from bqreg.design import Floats
from bqreg.formula.inverse import Inverse
from bqreg.results.prediction.distribution import Distribution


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
                f"{self.inverse.column} they are infinite. A difference of such values is NaN.",
            )
        return original

    def ordered(self, values: Floats) -> Floats:
        """`values` for rows (n, m) in increasing order, which stay in increasing order."""
        return self.values(values[:, ::-1] if self.is_reversed else values)

    def distribution(self, of_left_side: Distribution) -> Distribution:
        """A distribution of the left side, on this scale."""
        return of_left_side if self.inverse is None else _Original(of_left_side, self, self.inverse)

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


class _Original(Distribution):
    """The distribution of the column that the left side transforms."""

    def __init__(self, of_left_side: Distribution, scale: Scale, inverse: Inverse) -> None:
        self._left_side, self._scale, self._inverse = of_left_side, scale, inverse

    def quantile(self, probability: Floats) -> Floats:
        return self._scale.values(
            self._left_side.quantile(1 - probability if self._scale.is_reversed else probability)
        )

    def cdf(self, y: Floats) -> Floats:
        transformed = self._inverse.transformed(y)
        if self._scale.is_reversed:  # a point mass at y itself lies at or above its transform
            return 1 - self._left_side.cdf(np.nextafter(transformed, -np.inf))
        return self._left_side.cdf(transformed)

    def density(self, y: Floats) -> Floats:
        return self._left_side.density(self._inverse.transformed(y)) * self._inverse.slope(y)
