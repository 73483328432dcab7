"""The two designs between which a variable's slope is taken."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bqreg.design import Design, Floats

_RELATIVE_STEP, _NEAR_ZERO, _NEAR_ZERO_IF_POSITIVE = 1e-6, 1e-3, 1e-6
# A step this many times as long changes a smooth column so many times as much, and a jump no more.
_LONGER, _SAME_CHANGE = 4, 1.1
# A column is rough in a row if its slopes over the two steps differ by this many of its own ranges per range
# of the variable, which a mere corner does not, and also by this share of themselves.
_ROUGH, _ROUGH_SHARE = 10, 0.05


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
    """Step around the `values` of a variable, whose `fitted` values made the design `whole`."""
    (below, above, distance), (far_below, far_above, far) = (
        (design(low), design(high), apart)
        for low, high, apart in (_nudged(values, fitted, size) for size in (1, _LONGER))
    )
    span = fitted.max() - fitted.min()
    span = span / pd.Timedelta(1, "D") if fitted.dtype.kind in "Mm" else float(span)
    cleaned, has_jumps, is_steep = [], False, np.zeros(len(values), bool)
    for low, high, far_low, far_high, every in zip(*map(_parts, (below, above, far_below, far_above, whole))):
        change, far_change = high - low, far_high - far_low
        gap = np.abs(change / distance[:, None] - far_change / far[:, None])
        is_rough = gap * span > _ROUGH * np.maximum(np.ptp(every, axis=0), 1e-3 * np.abs(low).max(axis=0))
        is_rough &= gap > _ROUGH_SHARE * np.abs(change) / distance[:, None]
        is_jump = is_rough & (np.abs(far_change) < _SAME_CHANGE * np.abs(change))
        is_steep |= (is_rough & ~is_jump & (np.abs(far_change) < _LONGER * np.abs(change))).any(axis=1)
        has_jumps |= bool(is_jump.any())
        beside = (far_change - change) * (distance / (far - distance))[:, None]  # both steps hold the jump
        cleaned.append(np.where(is_jump, low + beside, high))
    return Step(below, _with_parts(above, iter(cleaned)), distance, has_jumps, int(is_steep.sum()))


def _parts(design: Design) -> list[Floats]:
    """Every matrix of a design that a covariate can move."""
    offset = [] if design.offset is None else [design.offset[:, None]]
    return [design.X, *offset, *(own.values for own in (*design.indices, *design.groups))]


def _with_parts(design: Design, parts: Iterator[Floats]) -> Design:
    return replace(
        design,
        X=next(parts),
        offset=None if design.offset is None else next(parts)[:, 0],
        indices=tuple(replace(own, values=next(parts)) for own in design.indices),
        groups=tuple(replace(own, values=next(parts)) for own in design.groups),
    )


def _nudged(values: pd.Series, fitted: pd.Series, length: int) -> tuple[pd.Series, pd.Series, Floats]:
    """Values `length` steps below and above these, and the distance between them, in days if they are dates.

    They stay within the range of these and the `fitted` values, where the formula is known to be defined.
    """
    if values.dtype.kind in "Mm":
        moved = pd.Timedelta(length, "s")
        return values - moved, values + moved, np.where(values.isna(), np.nan, 2 * length / 86_400)
    values = values.astype(float)
    low, high = pd.concat([values, fitted.astype(float)]).agg(["min", "max"])
    spread, least = high - low, _NEAR_ZERO_IF_POSITIVE if low > 0 else _NEAR_ZERO
    size = np.abs(values).clip(least * spread, spread) if spread else np.abs(values).clip(lower=1)
    moved = length * np.maximum(_RELATIVE_STEP * size, 1e-10 * np.abs(values))
    below, above = values - moved, values + moved
    if spread:
        below, above = below.clip(lower=low), above.clip(upper=high)
    return below, above, (above - below).to_numpy()
