"""Kernel weights that localise a fit at chosen values of one covariate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from bqreg.design import Floats

# Each kernel's height, which is one at zero, and its standard deviation.
KERNELS: dict[str, tuple[Callable[[Floats], Floats], float]] = {
    "gaussian": (lambda t: np.where(np.abs(t) < 6, np.exp(-(t**2) / 2), 0.0), 1.0),
    "epanechnikov": (lambda t: np.maximum(1 - t**2, 0.0), 5**-0.5),
    "triangular": (lambda t: np.maximum(1 - np.abs(t), 0.0), 6**-0.5),
    "uniform": (lambda t: (np.abs(t) <= 1 + 1e-9).astype(float), 3**-0.5),
}


def default_bandwidth(sd: float, n: float, kernel: str) -> float:
    """The bandwidth that gives `kernel` the standard deviation 3 sd n^(-1/5)."""
    return float(3 * sd * n**-0.2 / KERNELS[kernel][1])


@dataclass(frozen=True, eq=False)
class Slices:
    """Local polynomial fits of `degree` 0 or 1 at the values `at` of a covariate."""

    at: Annotated[Floats, "A"]
    degree: int
    bandwidth: float
    kernel: str

    def weights(self, x: Floats, position: int) -> Floats:
        """The kernel's height at each row, for one slice."""
        return KERNELS[self.kernel][0]((x - self.at[position]) / self.bandwidth)
