"""The two designs between which a variable's slope is taken.

Each entry of the design is differentiated numerically, over ever shorter steps until its difference quotient
settles. The quotients converge wherever the slope is finite, however sharply the column bends. They diverge
at a jump, where the change stays the same as the step shrinks, and at an infinite slope, where the change
shrinks more slowly than the step. So the verdict depends neither on the variable's units nor on its spread.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bqreg.design import Design, Floats, Ints

# The first step is a share of the value. If the value is near zero, a share of the variable's range takes its
# place.
_RELATIVE_STEP, _NEAR_ZERO, _NEAR_ZERO_IF_POSITIVE = 1e-6, 1e-3, 1e-6
_LEAST_RELATIVE_STEP = 1e-10
_SHRINKAGE, _MAX_SHRINKINGS = 32, 12
_TOLERANCE = 1e-4  # the relative difference at which two quotients agree
_ROUNDING = 1e-12  # a generous bound on the relative rounding error of a column
_NEARLY = 0.05  # quotients that come this close and then diverge are dominated by rounding error
_UNDIMINISHED = 0.9  # a quantity that keeps this share of itself over a shorter step is not tending to zero
_DAY = pd.Timedelta(1, "D")
_SECONDS_A_DAY = 86_400


@dataclass(frozen=True, eq=False)
class Step:
    """Designs just `below` and just `above` each row, without their jumps.

    The `distance` between them is NaN where the variable is missing. `steep` counts the rows at which a term
    has an infinite slope.
    """

    below: Design
    above: Design
    distance: Floats
    has_jumps: bool
    steep: int


def step(design: Callable[[pd.Series], Design], values: pd.Series, fitted: pd.Series, whole: Design) -> Step:
    """Step around the `values` of a variable, whose `fitted` values made the design `whole`.

    Those two may have no rows, as after a fit to a Dask frame.
    """
    around = _Neighbourhood(values, fitted)
    lengths = around.first_lengths()
    lower_values, upper_values, distance = around.ends(lengths)
    first_design = design(lower_values)
    below = _matrix(first_design)
    changes = _matrix(design(upper_values)) - below
    sizes = _column_sizes(below, whole)
    slopes, is_steep, has_jumps = np.zeros(below.shape), np.zeros(len(values), bool), False

    # These vectors have an element for each entry of the design whose slope is not yet known.
    rows, columns = np.nonzero((changes != 0) & (distance > 0)[:, None])
    start, change, width = below[rows, columns], changes[rows, columns], distance[rows]
    last_gap, last_slope, last_slope_beside_jump = (
        np.full(len(rows), value) for value in (np.inf, np.nan, np.nan)
    )
    for shrinkings in range(1, _MAX_SHRINKINGS + 1):
        if not len(rows):
            break
        lengths[np.unique(rows)] /= _SHRINKAGE
        lower_values, upper_values, widths = around.ends(lengths)
        next_start, next_width = _matrix(design(lower_values))[rows, columns], widths[rows]
        next_change = _matrix(design(upper_values))[rows, columns] - next_start
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            slope, next_slope = change / width, next_change / next_width
            slope_beside_jump = (change - next_change) / (
                width - next_width
            )  # a jump within both steps cancels
            gap = np.abs(next_slope - slope)
            rounding = _ROUNDING * (sizes[columns] + np.abs(around.positions[rows] * next_slope)) / next_width
            agrees = gap <= _TOLERANCE * np.abs(slope)
            is_finished = agrees | ~(gap > rounding) | (shrinkings == _MAX_SHRINKINGS)
            diverges = ~agrees & (gap >= _UNDIMINISHED * last_gap)
            is_noise = diverges & (last_gap <= _NEARLY * np.abs(last_slope))
            is_finished, diverges = is_finished | is_noise, diverges & ~is_noise
            is_jump = diverges & (np.abs(next_change) >= _UNDIMINISHED * np.abs(change))
            # A jump needs no shorter step once the slope beside it has settled.
            margin = _TOLERANCE * np.abs(slope_beside_jump) + _ROUNDING * sizes[columns] / width
            is_finished |= is_jump & (np.abs(slope_beside_jump - last_slope_beside_jump) <= margin)

        has_jumps |= bool((is_finished & is_jump).any())
        is_steep[rows[is_finished & diverges & ~is_jump]] = True
        best = np.select([is_jump, is_noise], [last_slope_beside_jump, last_slope], slope)
        finished = rows[is_finished], columns[is_finished]
        below[finished], slopes[finished] = start[is_finished], best[is_finished]
        # The predictor may not be linear in a column, so a row that needed a short step keeps it.
        is_sharp = agrees & (slope != 0)
        np.minimum.at(distance, rows[is_sharp], width[is_sharp])
        rows, columns, start, change, width, last_gap, last_slope, last_slope_beside_jump = (
            vector[~is_finished]
            for vector in (rows, columns, next_start, next_change, next_width, gap, slope, slope_beside_jump)
        )

    above = below + slopes * np.nan_to_num(distance)[:, None]
    designs = _with_matrix(first_design, below), _with_matrix(first_design, above)
    return Step(*designs, distance, has_jumps, int(is_steep.sum()))


def _column_sizes(matrix: Floats, whole: Design) -> Floats:
    """The size that each column's rounding error is proportional to.

    A smooth's columns are sums of the same functions, which are about 1 in size. Where a skewed variable
    leaves a gap, those cancel, and a column holds nothing but their rounding error.
    """
    sizes, width = np.abs(matrix).max(axis=0), whole.X.shape[1]
    sizes[:width] = np.maximum(sizes[:width], np.abs(whole.X).max(axis=0, initial=0))
    for term in whole.terms.smooths:
        sizes[term.start : term.stop] = sizes[term.start : term.stop].max(initial=1)
    return sizes


class _Neighbourhood:
    """Values near those of a variable. Dates and durations are measured in days.

    They stay within the range of the given and the fitted values, where the formula is known to be defined.
    """

    def __init__(self, values: pd.Series, fitted: pd.Series) -> None:
        self._is_time = values.dtype.kind in "Mm"
        self._values = values if self._is_time else values.astype(float)
        self.positions = self._numbers(values)
        known = pd.Series(np.append(self.positions, self._numbers(fitted) if len(fitted) else []))
        self._low, self._high = known.min(), known.max()

    def _numbers(self, values: pd.Series) -> Floats:
        if values.dtype.kind == "M":
            values = values - pd.Timestamp("1970-01-01", tz=values.dt.tz)
        return (values / _DAY if values.dtype.kind == "m" else values).to_numpy(float, na_value=np.nan)

    def first_lengths(self) -> Floats:
        """The length of each row's first step to either side."""
        if self._is_time:  # the first two steps are whole seconds, unless all the times lie within a day
            seconds = 1 if 0 < self._high - self._low < 1 else _SHRINKAGE
            return np.full(len(self.positions), seconds / _SECONDS_A_DAY)
        magnitudes, spread = np.abs(self.positions), self._high - self._low
        near_zero = _NEAR_ZERO_IF_POSITIVE if self._low > 0 else _NEAR_ZERO
        sizes = magnitudes.clip(near_zero * spread, spread) if spread else magnitudes.clip(min=1)
        return np.maximum(_RELATIVE_STEP * sizes, _LEAST_RELATIVE_STEP * magnitudes)

    def ends(self, lengths: Floats) -> tuple[pd.Series, pd.Series, Floats]:
        """The values at `lengths` below and above each row's, and the distance between the two."""
        down = up = lengths
        if self._high > self._low:
            down, up = (
                np.fmin(lengths, self.positions - self._low),
                np.fmin(lengths, self._high - self.positions),
            )
        if self._is_time:
            down, up = ((1e6 * _SECONDS_A_DAY * days).round().astype("m8[us]") for days in (down, up))
        below, above = self._values - down, self._values + up
        if not self._is_time and self._high > self._low:  # rounding can carry a sum past the end
            below, above = below.clip(lower=self._low), above.clip(upper=self._high)
        return below, above, self._numbers(above - below).copy()


def _parts(design: Design) -> list[Floats]:
    """Every matrix of a design that a covariate can move."""
    offset = [] if design.offset is None else [design.offset[:, None]]
    return [design.X, *offset, *(term.values for term in (*design.indices, *design.groups))]


def _matrix(design: Design) -> Floats:
    """A copy of the `_parts`, side by side."""
    return np.hstack(_parts(design))


def _with_matrix(design: Design, matrix: Floats) -> Design:
    """The inverse of `_matrix`."""
    edges: Ints = np.cumsum([part.shape[1] for part in _parts(design)])
    parts = map(np.ascontiguousarray, np.split(matrix, edges[:-1], axis=1))
    return replace(
        design,
        X=next(parts),
        offset=None if design.offset is None else next(parts)[:, 0],
        indices=tuple(replace(term, values=next(parts)) for term in design.indices),
        groups=tuple(replace(term, values=next(parts)) for term in design.groups),
    )
