"""The likelihood counts a row again at each level that shares a term. These factors correct for that."""

import functools
from dataclasses import dataclass, field, replace

import numpy as np

from bqreg.design import Floats
from bqreg.errors import Caution
from bqreg.fit import ScaleRule
from bqreg.laplace.assembly.problem import Assembly


@dataclass(frozen=True, eq=False)
class Calibration:
    """An assembly whose σ a `rule` has chosen, and how often it over-counts each shared component."""

    assembly: Assembly
    rule: ScaleRule
    cautions: tuple[Caution, ...] = ()
    overcounts: dict[int, float] = field(default_factory=dict)

    @functools.cached_property
    def tempered(self) -> Assembly:
        """The model with σ raised until it counts each row once for the shared components."""
        assert self.assembly.problem.scale is not None
        return self.assembly.changed(scale=self.assembly.problem.scale * max(self.overcounts.values()))

    def holding(self, precisions: list[Floats]) -> Assembly:
        """The model with those components held at their `precisions`, counted as often as the rows are."""
        components = list(self.assembly.problem.components)
        for c, overcount in self.overcounts.items():
            components[c] = replace(components[c], held=overcount * precisions[c])
        return self.assembly.changed(components=tuple(components))


def has_shared_priors(assembly: Assembly) -> bool:
    """Whether a smooth, a group effect or a shrunk coefficient serves several levels."""
    pooled = any(pool.level_map.spans_levels for pool in assembly.pools)
    return pooled or any(block.spans_levels for block in (*assembly.smooths, *assembly.groups))


def count_rows_once(calibration: Calibration, covariance: Floats, curvature: Floats) -> Calibration:
    """Allow for over-counting, given the `covariance` (K, K) of a row's scores and their `curvature` (K,).

    Shared smooths and group effects each get their own factor. Shrunk coefficients have only σ to act
    through, so σ rises by the geometric mean of their factors.
    """
    assembly = calibration.assembly

    def overcount(loading: Floats) -> float:
        """Score variance over curvature, for a parameter that moves level k by `loading[k]`."""
        return float(loading @ covariance @ loading / (loading**2 @ curvature))

    factor, single_level = 1.0, np.diag(covariance) / curvature
    if assembly.pools and assembly.problem.scale is not None:
        logs = [
            np.mean(
                [
                    np.log(overcount(a) / np.average(single_level, weights=a**2))
                    for a in pool.level_map.matrix.T
                ]
            )
            for pool in assembly.pools
        ]
        factor = float(np.exp(np.average(logs, weights=[len(pool.columns) for pool in assembly.pools])))
        assembly = assembly.changed(scale=assembly.problem.scale * factor)
    overcounts = {
        c: overcount(block.level_map.matrix[:, j % block.level_map.size]) / factor
        for block in (*assembly.smooths, *assembly.groups)
        if block.spans_levels
        for j, c in enumerate(block.components)
    }
    return replace(calibration, assembly=assembly, overcounts=overcounts)
