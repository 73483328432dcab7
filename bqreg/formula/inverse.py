"""The inverse of the transform on the left side of a formula, such as that of `log(y)`.

It is found numerically, so any monotone function will do, including one that the caller wrote.
"""

import numpy as np
import pandas as pd

from bqreg.design import Floats
from bqreg.errors import BqregError
from bqreg.formula.data.columns import to_numbers
from bqreg.formula.data.tables import Table
from bqreg.formula.evaluation.evaluator import Evaluation, MissingRows
from bqreg.formula.recipe import Frame

_CHECKED_POINTS = 2000  # values in the data's range at which monotonicity is checked
# The search for an end of the monotone interval refines its grid repeatedly.
_REFINEMENTS = 40
_GRID_POINTS = 32
_INFINITE_RATIO = 1e50  # a value beyond this multiple of the largest one observed counts as infinite
_CHUNK = 2**16
_LOWEST = np.iinfo(np.int64).min


class Inverse:
    """The left side of a frame's formula, as a monotone function of its `column`.

    The function `is_increasing`, or else it decreases. `ends` bound the widest interval around the data on
    which it does so. A frame that keeps no rows needs some `observed` values of the column, which must
    include its least and its greatest.
    """

    def __init__(self, frame: Frame, observed: Floats | None = None) -> None:
        recipe, response = frame.recipe, frame.recipe.layout.response
        assert response is not None
        self._recipe, self._expression = recipe, response.arguments[0]
        sources = recipe.response_variables
        if len(sources) != 1:
            raise self._refusal(f"is made of {len(sources)} columns ({', '.join(sources)})")
        self.column = sources[0]
        column = frame._table[self.column]
        if recipe.layout.left_side.has_two_outcomes or column.kind != "number":
            raise self._refusal("is not a numeric function of a numeric column")
        if self._expression.text in recipe.fixed:
            raise self._refusal("depends on other rows, or on an object outside the data")
        self.observed = to_numbers(column, self.column)[frame.design.rows] if observed is None else observed
        if not len(self.observed):
            raise BqregError(
                f"original_scale=True needs the range of {self.column}, which this result was saved without. "
                "Fit it again, or apply the inverse transform to the predicted quantiles yourself."
            )
        distinct = np.unique(self.observed)
        sample = distinct[np.linspace(0, len(distinct) - 1, _CHECKED_POINTS).astype(int)]
        grid = np.union1d(sample, np.linspace(distinct[0], distinct[-1], _CHECKED_POINTS))
        values = self._forward(grid)
        self.is_increasing = bool(values[-1] >= values[0])
        self._sign = 1.0 if self.is_increasing else -1.0
        # Neighbours that rounding cannot tell apart may have equal values.
        with np.errstate(invalid="ignore", over="ignore"):
            rises, is_apart = self._sign * np.diff(values), np.diff(grid) > 1e-6 * np.ptp(grid)
        if not (np.isfinite(values).all() and (rises >= 0).all() and (rises[is_apart] > 0).all()):
            raise self._refusal(f"is not monotone between {self.column} = {grid[0]:g} and {grid[-1]:g}")
        span = np.ptp(grid) or abs(grid[0]) or 1.0
        self.ends = (self._end(grid[0], -span), self._end(grid[-1], span))

    def _refusal(self, reason: str) -> BqregError:
        return BqregError(
            "original_scale=True needs a left side that is a monotone function of one column, such as "
            f"log(y), but {self._expression.name} {reason}."
        )

    def _forward(self, y: Floats) -> Floats:
        """The left side at the flat values y, which is not finite outside its domain."""
        scope = self._recipe.scope(Table(pd.DataFrame({self.column: y})), np.arange(len(y)))
        evaluation = Evaluation(scope, self._expression)
        try:
            with np.errstate(all="ignore"):
                return np.array(
                    evaluation.guarded(lambda: evaluation.plain(self._expression.tree)), float
                ).reshape(len(y))
        except (ValueError, MissingRows):
            # A function may raise an error for the whole vector because of one value, so try each half.
            half = len(y) // 2
            return np.concatenate([self._forward(y[:half]), self._forward(y[half:])]) if half else y * np.nan

    def _end(self, start: float, span: float) -> float:
        """How far from `start`, in the direction of `span`, the function stays finite and monotone."""
        with np.errstate(over="ignore"):
            points = np.append(start, start + span * 4.0 ** np.arange(-10, 160))
        for _ in range(_REFINEMENTS):
            values = self._forward(points) * self._sign * np.sign(span)
            is_good = np.isfinite(values[1:]) & np.isfinite(points[1:]) & (values[1:] >= values[:-1])
            if is_good.all():
                return float(points[-1])
            good = int(is_good.argmin())
            start = points[good]
            points = np.linspace(points[max(good - 1, 0)], points[good + 1], _GRID_POINTS)
        return float(start)

    def transformed(self, y: Floats) -> Floats:
        """The left side at values y of the column, which is infinite beyond the `ends`."""
        inside = np.clip(y, *self.ends)
        values = self._forward(inside.ravel()).reshape(y.shape)
        return np.where(y == inside, values, self._sign * np.where(y < inside, -np.inf, np.inf))

    def slope(self, y: Floats) -> Floats:
        """The size of the left side's derivative, which is 0 beyond the `ends`."""
        to_end = np.minimum(np.abs(y - self.ends[0]), np.abs(self.ends[1] - y))
        step = 1e-5 * np.minimum(to_end, np.maximum(np.abs(y), np.ptp(self.observed)))
        with np.errstate(all="ignore"):
            slope = np.abs(self.transformed(y + step) - self.transformed(y - step)) / (2 * step)
        return np.where(np.isfinite(slope), slope, 0.0)

    def original(self, values: Floats) -> Floats:
        """Invert the left side at these values, by bisection.

        A value outside the left side's range gives one of the `ends`, which is infinite if the function stays
        monotone for ever in that direction.
        """
        flat, found = values.ravel(), np.empty(values.size)
        if self._expression.name == self.column:
            return values
        for start in range(0, len(flat), _CHUNK):
            wanted = self._sign * flat[start : start + _CHUNK]
            low, high = (np.full(len(wanted), end) for end in _ordered_bits(np.array(self.ends)))
            for _ in range(64):
                middle = (low >> 1) + (high >> 1) + (low & high & 1)
                is_too_low = self._sign * self._forward(_ordered_bits(middle).view(float)) < wanted
                low, high = np.where(is_too_low, middle, low), np.where(is_too_low, high, middle)
            found[start : start + _CHUNK] = _ordered_bits(high).view(float)
        is_infinite = np.abs(found) > _INFINITE_RATIO * np.abs(self.observed).max()
        found = np.where(is_infinite, np.copysign(np.inf, found), found)
        return np.where(np.isnan(flat), np.nan, found).reshape(values.shape)


def _ordered_bits(numbers: np.ndarray) -> np.ndarray:
    """Map doubles to integers in the same order, or map those integers back to the doubles' bits.

    Bisection on these integers finds any double in 64 steps.
    """
    bits = numbers.view(np.int64)
    return np.where(bits < 0, _LOWEST - bits, bits)
