"""What counts as an outlier, and the cap that keeps one from deciding a scale or a starting point."""

import numpy as np

from bqreg.design import Floats
from bqreg.numerics.order_statistics import median

OUTLYING = 20.0  # times the typical size; a normal or exponential variable practically never gets so far


def typical_size(values: Floats) -> float:
    """The median magnitude of the non-zero values, which neither outliers nor ties disturb; else 0."""
    magnitudes = np.abs(values[values != 0])
    return median(magnitudes) if magnitudes.size else 0.0


def winsorised(values: Floats, typical: Floats | float, times: float = OUTLYING) -> Floats:
    """Deviations from zero, with their size capped at so many `times` the `typical` one."""
    return np.clip(values, -times * typical, times * typical)
