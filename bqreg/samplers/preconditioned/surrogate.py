"""The quadratic that stands in for a problem's loss when moves are proposed. It never decides one."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bqreg.design import Floats, Ints
from bqreg.numerics.cholesky import symmetric
from bqreg.numerics.matrices import block_diagonal
from bqreg.samplers.problem import INDEPENDENT, Component, Problem
from bqreg.samplers.variational.ascent import Ascent

_COUPLED = 0.1  # the least ratio of the rows' precision to the prior's


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The loss over σ as (θ - centre)'H(θ - centre)/2 - gradient'(θ - centre), with H the `curvature`.

    `precision` is that of the whole Gaussian, priors included. Under it the rows have the `residuals` and
    the standard deviations `spread`, both (K, n). The parameters are those of `problem`, which `rotation`
    turns into the caller's. A smooth's finest wiggles hardly depend on the rows, so H keeps only their
    diagonal; `is_coupled` marks the other parameters.
    """

    problem: Problem
    rotation: sparse.csr_array
    centre: Floats
    gradient: Floats
    curvature: sparse.csr_array
    precision: sparse.csr_array
    is_coupled: NDArray[np.bool_]
    scale: Floats
    residuals: Floats
    spread: Floats

    @classmethod
    def of(cls, ascent: Ascent) -> "Surrogate":
        """From a variational fit. Where its prior allows, a smooth is rotated to make H diagonal on it."""
        bound, point, problem = ascent.bound, ascent.point, ascent.bound.problem
        rank, pattern = bound.layout.rank, bound.layout.pattern
        gradient, values = np.zeros(problem.n_free), np.zeros(len(pattern.row))
        bound.add_likelihood(point.mean, point.variance, True, gradient, values)
        curvature, precision = (
            symmetric(pattern, own)[rank][:, rank] for own in (values, point.gaussian.values)
        )

        rotation, components = sparse.eye_array(problem.n_free, format="csr"), list(problem.components)
        is_effect, is_turned = _is_effect(problem), np.zeros(problem.n_free, bool)
        for c, component in enumerate(components):
            units = component.units
            if component.kind == INDEPENDENT and component.held is None and not is_effect[units].any():
                axes = np.linalg.eigh(unit_blocks(curvature, units))[1]
                rotation += block_diagonal(units, axes - np.eye(units.shape[1]), problem.n_free)
                components[c], is_turned[units] = replace(component, units=units.reshape(-1, 1)), True
        curvature, precision = (
            sparse.csr_array(rotation.T @ own @ rotation) for own in (curvature, precision)
        )
        is_coupled = ~is_turned | (curvature.diagonal() > _COUPLED * (precision - curvature).diagonal())
        return cls(
            replace(problem, map=problem.map @ rotation, components=tuple(components)),
            rotation,
            ascent.mean @ rotation,
            gradient[rank] @ rotation,
            _uncoupled(curvature, is_coupled),
            _uncoupled(precision, is_coupled),
            is_coupled,
            ascent.scale,
            problem.residuals(ascent.mean),
            np.sqrt(np.maximum(point.variance, 0)),
        )

    @property
    def grouped(self) -> list[Component]:
        """The components of group effects."""
        is_effect = _is_effect(self.problem)
        return [component for component in self.problem.components if is_effect[component.units].any()]


def _is_effect(problem: Problem) -> NDArray[np.bool_]:
    flags = np.zeros(problem.n_free, bool)
    flags[problem.column_map(np.arange(problem.X.shape[2], problem.width)).indices] = True
    return flags


def _uncoupled(matrix: sparse.csr_array, is_coupled: NDArray[np.bool_]) -> sparse.csr_array:
    kept = sparse.diags_array(1.0 * is_coupled)
    return sparse.csr_array(kept @ matrix @ kept + sparse.diags_array(matrix.diagonal() * ~is_coupled))


def unit_blocks(matrix: sparse.csr_array, units: Ints) -> Floats:
    """The blocks (U, q, q) of `matrix` among the parameters of each of `units`."""
    row, column = np.broadcast_arrays(units[:, :, None], units[:, None, :])
    return matrix[row.ravel(), column.ravel()].reshape(row.shape)
