"""Numbers whose storage matters: single-precision decimals, and whole numbers too long for a float.

Single precision stores 0.1 as 0.10000000149, which is above the 0.1 that a formula spells. Such a number is
therefore read as the short decimal that rounds to it. That stays within its rounding error, so it keeps the
order of the values and never merges two of them.
"""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from bqreg.design import Floats
from bqreg.errors import Caution

NARROW: dict[int, Any] = {16: np.float16, 32: np.float32}  # by their bits
LONG = 2**53  # from here on, double precision skips whole numbers
_BLOCK = 2**14  # values that are converted at once, so that they stay in the cache
_POWERS = np.array([float(10**exponent) for exponent in range(53)])


def as_decimals(narrow: np.ndarray) -> Floats:
    """Read a vector of half or single precision as the short decimals that round to its values.

    Whole numbers keep their exact values. So do binary fractions such as 2**-20, and the results of
    arithmetic that no decimal of seven digits (four in half precision) rounds to.

    Examples
    --------
    >>> as_decimals(np.array([0.1, 2**30, 0.375], np.float32)).tolist()
    [0.1, 1073741824.0, 0.375]
    """
    with np.errstate(all="ignore"):
        narrow = np.ascontiguousarray(narrow)
        wide = narrow.astype(np.float64)
        for start in range(0, len(wide), _BLOCK):
            _shorten(narrow[start : start + _BLOCK], wide[start : start + _BLOCK])
    return wide


def _shorten(narrow: np.ndarray, wide: Floats) -> None:
    """Overwrite `wide`, which holds the exact values of `narrow`, with their decimals."""
    if (wide == np.rint(wide)).all():
        return
    limits = np.finfo(narrow.dtype)
    # Every decimal of `limits.precision` digits survives storage. Most of those with one more digit do too.
    places = limits.precision - 1 - np.floor(np.log10(np.abs(wide)))
    shorter, longer = (_rounded(wide, places + more) for more in (0, 1))
    lower_half = (1 << (limits.nmant + 1) // 2) - 1
    is_binary_fraction = narrow.view(f"u{narrow.itemsize}") & lower_half == 0
    np.copyto(wide, longer, where=(longer.astype(narrow.dtype) == narrow) & ~is_binary_fraction)
    np.copyto(wide, shorter, where=shorter.astype(narrow.dtype) == narrow)


def _rounded(values: Floats, places: Floats) -> Floats:
    scale = _POWERS.take(places.astype(np.intp), mode="clip")
    return np.rint(values * scale) / scale


def stored_as(values: Floats, bits: int) -> Floats:
    """What a column of so many bits would be read as. Values beyond its range stay as they are."""
    with np.errstate(all="ignore"):
        narrow = values.astype(NARROW[bits])
    return np.where(np.isfinite(narrow) & (narrow != 0), as_decimals(narrow), values)


def unwidened(values: Floats, bits: int) -> Floats:
    """Read as decimals those values that `astype(float)` could have made from so many bits."""
    with np.errstate(all="ignore"):
        narrow = values.astype(NARROW[bits])
    return np.where(narrow == values, as_decimals(narrow), values)


def is_widened(values: Floats) -> bool:
    """Whether these are narrow floats that were cast to double precision, with their rounding errors."""
    for dtype in NARROW.values():
        with np.errstate(all="ignore"):
            is_narrow = all(np.array_equal(part.astype(dtype), part, True) for part in (values[:100], values))
        if is_narrow and not np.array_equal(as_decimals(values.astype(dtype)), values, True):
            return True
    return False


def at_precision(value: Any, bits: int) -> Any:
    """Round a number, or the numbers in a container, as a column of so many bits would store them."""
    if isinstance(value, list | tuple | set):
        items = [at_precision(item, bits) for item in value]
        return type(value)(items) if type(value) in (tuple, set) else items
    if isinstance(value, dict):
        return {at_precision(key, bits): item for key, item in value.items()}
    if isinstance(value, np.ndarray | pd.Series | pd.Index) and value.ndim == 1 and value.dtype.kind == "f":
        rounded = stored_as(pd.Series(value).to_numpy(np.float64, na_value=np.nan), bits)
        return pd.Series(rounded, value.index) if isinstance(value, pd.Series) else rounded
    if isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64):
        number = stored_as(np.array([float(value)]), bits).item()
        return value if isinstance(value, numbers.Integral) and number == value else number
    return value


def has_long_integers(values: pd.Series) -> bool:
    """Whether a column of numbers holds integers that double precision could not keep apart."""
    if values.dtype.kind not in "iuO" or not values.count():
        return False
    return max(int(values.max()), -int(values.min())) >= LONG


def rounded_labels(values: pd.Series, bits: int, name: str) -> list[Caution]:
    """Return a caution if labels are floats so large that neighbouring ones may have been merged."""
    if values.dtype != np.float64:
        return []
    dtype, floats = NARROW.get(bits, np.float64), values.to_numpy()
    limit = 2 ** (np.finfo(dtype).nmant + 1)
    with np.errstate(all="ignore"):
        large = pd.unique(floats[np.abs(floats) >= limit])[:100].tolist()
        # Round amounts, such as the doses 1e17 and 5e17, are not identifiers.
        suspects = [value for value in large if float(dtype(f"{value:.3g}")) != value]
    if not suspects:
        return []
    message = (
        f"{name!r} holds labels such as {suspects[0]:.0f} as {bits}-bit floats, which skip whole numbers "
        f"beyond {limit:,}, so different labels may have been merged. Read the column from its source as "
        f"text or as integers, as with dtype={{{name!r}: 'Int64'}} in read_csv."
    )
    return [Caution("data", message)]
