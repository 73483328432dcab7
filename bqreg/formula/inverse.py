"""The way back from the left side of a formula to the column that it transforms.

The transform is inverted numerically, so any monotone function will do, the caller's own among them.
"""

import numpy as np
import pandas as pd

from bqreg.design import Floats
from bqreg.errors import BqregError
from bqreg.formula.data.columns import to_numbers
from bqreg.formula.data.tables import Table
from bqreg.formula.evaluation.evaluator import Evaluation, MissingRows
from bqreg.formula.recipe import Frame

_CHECKED = 2000  # values within the data's range, at which the function must be monotone
_ZOOMS, _STEPS = 40, 32  # the search for an end refines a grid of so many points, so many times
_ENDLESS = 1e50  # times the largest value observed: anything beyond counts as infinite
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
        self._recipe, self._expression, sources = recipe, response.arguments[0], recipe.response_variables
        if len(sources) != 1:
            raise self._refusal(f"is made of {len(sources)} columns ({', '.join(sources)})")
        self.column, column = sources[0], frame._table[sources[0]]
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
        sample = distinct[np.linspace(0, len(distinct) - 1, _CHECKED).astype(int)]
        grid = np.union1d(sample, np.linspace(distinct[0], distinct[-1], _CHECKED))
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
            # A function may refuse a whole vector for the sake of one value.
            half = len(y) // 2
            return np.concatenate([self._forward(y[:half]), self._forward(y[half:])]) if half else y * np.nan

    def _end(self, start: float, span: float) -> float:
        """How far from `start`, in the direction of `span`, the function stays finite and monotone."""
        with np.errstate(over="ignore"):
            points = np.append(start, start + span * 4.0 ** np.arange(-10, 160))
        for _ in range(_ZOOMS):
            values = self._forward(points) * self._sign * np.sign(span)
            is_good = np.isfinite(values[1:]) & np.isfinite(points[1:]) & (values[1:] >= values[:-1])
            if is_good.all():
                return float(points[-1])
            good = int(is_good.argmin())
            start, points = points[good], np.linspace(points[max(good - 1, 0)], points[good + 1], _STEPS)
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
        """The column's values at which the left side has these.

        Where it has not, they are one of the `ends`, which is infinite if the function has no end on that
        side.
        """
        flat, found = values.ravel(), np.empty(values.size)
        if self._expression.name == self.column:
            return values
        for start in range(0, len(flat), _CHUNK):
            wanted = self._sign * flat[start : start + _CHUNK]
            low, high = (np.full(len(wanted), end) for end in _ranks(np.array(self.ends)))
            for _ in range(64):
                middle = (low >> 1) + (high >> 1) + (low & high & 1)
                is_short = self._sign * self._forward(_ranks(middle).view(float)) < wanted
                low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
            found[start : start + _CHUNK] = _ranks(high).view(float)
        is_endless = np.abs(found) > _ENDLESS * np.abs(self.observed).max()
        found = np.where(is_endless, np.copysign(np.inf, found), found)
        return np.where(np.isnan(flat), np.nan, found).reshape(values.shape)


def _ranks(numbers: np.ndarray) -> np.ndarray:
    """Each double's position among all doubles, or the reverse, so that 64 halvings find any of them."""
    bits = numbers.view(np.int64)
    return np.where(bits < 0, _LOWEST - bits, bits)
