"""Periods that are one step too short, so that the last month or hour is taken for the first."""

import numpy as np

from bqreg.design import Floats
from bqreg.errors import Caution

# The lengths of customary cycles: quarters, weekdays, months, hours, half hours, weeks, minutes, quarter
# hours, degrees, days, and the minutes and seconds of a day. The list is needed because the values alone
# cannot show that the period (0, 23) should have been (0, 24).
_CUSTOMARY = np.array([1, 4, 2 * np.pi, 7, 12, 24, 48, 52, 60, 96, 168, 180, 360, 365, 366, 1440, 86400])
_TOLERANCE = 1e-3  # in steps


def short_period(distinct: Floats, start: float, end: float) -> float | None:
    """The step between the sorted `distinct` values, if the period from `start` to `end` lacks one step.

    That is so if one more step would make a customary cycle, or if the values count from one step up to
    the end of the period. A period that is itself a customary cycle is taken as meant.
    """
    if len(distinct) < 2:
        return None
    length, least_gap = end - start, np.diff(distinct).min()
    if not length * 1e-6 < least_gap <= length:
        return None
    is_whole = (distinct == np.round(distinct)).all() and start % 1 == 0
    step = float(np.gcd.reduce((distinct - start).astype(np.int64))) if is_whole else least_gap
    step = length / max(round(length / step), 1)
    positions = (distinct - start) / step
    if np.abs(positions - positions.round()).max() > _TOLERANCE:
        return None

    def near(values: Floats | float, target: float) -> bool:
        return bool((np.abs(values - target) < _TOLERANCE * step).any())

    counts_from_one = near(np.float64(start), step) and near(distinct, start) and near(distinct, end)
    if near(_CUSTOMARY, length) and not (counts_from_one and length <= 4):
        return None
    return step if counts_from_one or near(_CUSTOMARY, length + step) else None


def short_period_cautions(
    name: str, distinct: Floats, start: float, end: float, option: str
) -> list[Caution]:
    """A caution if the period of the term `name` is one step too short.

    `option` is the format in which the advice writes the two ends, such as "period=({}, {})".
    """
    if (step := short_period(distinct, start, end)) is None:
        return []
    message = (
        f"The period of {name}, {start:g} to {end:g}, makes {end:g} the same point as {start:g}, so the two "
        f"get the same fitted value. If {start:g} comes one step after {end:g}, as January does after "
        f"December, write {option.format(f'{start - step / 2:g}', f'{end + step / 2:g}')}."
    )
    return [Caution("specification", message)]
