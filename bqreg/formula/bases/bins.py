"""R's `cut`: a number as the interval that it falls in."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Floats
from bqreg.errors import BqregError, warn
from bqreg.formula.bases.transforms import Sample, as_flag

_MOST_DIGITS = 12


@dataclass(frozen=True, eq=False)
class Bins:
    """The intervals between `breaks`, closed on the `right` or the left, and numbered without `labels`."""

    breaks: Annotated[Floats, "breaks"]
    labels: tuple[str, ...]
    right: bool
    include_lowest: bool

    cells = 1

    def __call__(self, sample: Sample) -> Any:
        x, count = sample.x, len(self.breaks) - 1
        codes = np.searchsorted(self.breaks, x, side="left" if self.right else "right") - 1
        if self.include_lowest:
            codes[x == self.breaks[0 if self.right else -1]] = 0 if self.right else count - 1
        codes[codes == count] = -1
        if (outside := x[codes < 0]).size:
            message = f"{outside.size:,} of the rows, such as one with {outside[0]:g}, lie in no interval"
            warn(
                "data",
                f"{message} of {sample.name}, and count as missing. Widen the breaks if that is not meant.",
            )
        if not self.labels:
            return pd.array(np.where(codes < 0, None, codes + 1), dtype="Int64")  # type: ignore[call-overload]
        return pd.Series(pd.Categorical.from_codes(codes, self.labels, ordered=True))


def cut(
    sample: Sample,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
) -> Bins:
    """Cut at `breaks`, or into that many intervals of equal length, with R's labels."""
    right, include_lowest = as_flag("right", right), as_flag("include.lowest", include_lowest)
    ends = np.sort(np.array(breaks, dtype=float).ravel())
    if len(ends) == 1:
        count = checks.integer("The number of intervals", int(ends[0]), 2)
        if count > len(sample.x):
            raise BqregError(f"{count:,} intervals are more than there are rows")
        low, high = sample.distinct()[[0, -1]]
        ends = np.linspace(low, high, count + 1)
        ends[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
    if not len(ends) or not (np.diff(ends) > 0).all():
        raise BqregError("the breaks must be different numbers")
    if labels is None:
        labels = _interval_labels(ends, right, include_lowest, checks.integer("dig.lab", dig_lab, 1))
    elif labels is not False and not len(labels) == len(set(labels)) == len(ends) - 1:
        raise BqregError(f"the {len(ends) - 1} intervals need as many different labels")
    return Bins(ends, () if labels is False else tuple(map(str, labels)), right, include_lowest)


def _interval_labels(ends: Floats, right: bool, include_lowest: bool, fewest_digits: int) -> list[str]:
    for digits in (*range(fewest_digits, _MOST_DIGITS + 1), 17):
        written = [f"{end + 0.0:.{digits}g}".replace("inf", "Inf") for end in ends]
        if len(set(written)) == len(written):
            break
    labels = [("({},{}]" if right else "[{},{})").format(*pair) for pair in zip(written, written[1:])]
    if include_lowest:
        closed = 0 if right else -1
        labels[closed] = f"[{labels[closed][1:-1]}]"
    return labels
