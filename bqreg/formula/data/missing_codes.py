"""Numbers such as 999 or -99 that stand for a missing value, told by their distance from all the others."""

import re

import numpy as np

from bqreg.design import Floats

# The codes that are customary in surveys: 9, 97 to 99, 999.9, 888, 7777, 9990 and the like, their negatives,
# and -1 to -8.
_CUSTOMARY = re.compile(r"-?(9+(\.9+)?|9+[4-8]|9{3,}\d0*|9{2,}[78]{2}|8{2,}|7{2,}|6{2,})|-[1-8]")
_MOST_CODES = 6
# The evidence that is needed for a customary code, and for any other value. Each tuple holds the fewest rows
# with the code, the fewest distinct values among the other rows, and the least gap to those values as a
# multiple of their spread.
_FOR_CUSTOMARY = (3, 2, 1.0)
_FOR_OTHERS = (5, 20, 4.0)
# The evidence that is needed if the codes are the only negative values: the fewest other values, and the
# least gap to them as a multiple of their spacing.
_FOR_NEGATIVE = (4, 2.0)


def find_codes(values: Floats, weights: Floats | None = None) -> list[Floats]:
    """The suspect values at the low end of a column and those at the high end, for each end that has any.

    They are repeated, and the gap between them and all other values is wide for the spread of those. Zero is
    never suspect, and neither is a limit at which values are capped, since no gap lies before it.
    """
    if not len(values) or not any(_may_be_code(values, end, weights) for end in (values.min(), values.max())):
        return []  # most columns, which are then never sorted
    if weights is None:
        distinct, counts = np.unique(values, return_counts=True)
    else:
        distinct, which = np.unique(values, return_inverse=True)
        counts = np.bincount(which, weights)
    if not np.isfinite(distinct).all():
        return []
    ends = (_at_start(distinct, counts), _at_start(distinct[::-1], counts[::-1]))
    return [np.sort(codes) for codes in ends if codes.size]


def _may_be_code(values: Floats, end: float, weights: Floats | None) -> bool:
    is_end = values == end
    rows = np.count_nonzero(is_end) if weights is None else weights[is_end].sum()
    return is_customary(end) or bool(end != 0 and rows >= _FOR_OTHERS[0])


def is_customary(value: float) -> bool:
    """Whether codebooks commonly use this number for a missing value."""
    return bool(_CUSTOMARY.fullmatch(f"{value:.12g}"))


def _at_start(distinct: Floats, counts: np.ndarray) -> Floats:
    """The longest run of suspect values with which the `distinct` values, sorted either way, begin."""
    for size in range(min(_MOST_CODES, len(distinct) - 2), 0, -1):
        codes, others = distinct[:size], distinct[size:]
        are_customary = all(map(is_customary, codes))
        fewest_rows, fewest_others, least_gap = _FOR_CUSTOMARY if are_customary else _FOR_OTHERS
        rows = counts[:size].sum() if are_customary else counts[:size].min()
        if rows < fewest_rows or len(others) < fewest_others or (codes == 0).any():
            continue
        # The spread stops at the farther quartile, so that codes at the other end do not widen it.
        with np.errstate(over="ignore"):
            gap, spread = np.abs(others[0] - [codes[-1], others[max(3 * (len(others) - 1) // 4, 1)]])
            if gap / least_gap > spread:
                return codes
        # In a column of incomes, -9 lies close to the other values, but stands out as the only negative one.
        only_negatives = are_customary and codes[-1] < 0 <= others[0] and len(others) >= _FOR_NEGATIVE[0]
        if only_negatives and (codes[0] <= -7 or gap > _FOR_NEGATIVE[1] * np.median(np.diff(others[:10]))):
            return codes
    return distinct[:0]
