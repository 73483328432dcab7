"""The quadratic that stands in for a problem's loss when moves are proposed. It never decides one."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bqreg.design import Floats, Ints
from bqreg.numerics.cholesky import symmetric
from bqreg.numerics.matrices import block_diagonal, pairs_within
from bqreg.samplers.preconditioned.marginal import Marginal
from bqreg.samplers.problem import Problem
from bqreg.samplers.variational.ascent import VariationalFit

_COUPLED = 0.1  # the least ratio of the rows' precision to the prior's


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The loss over σ as (θ - centre)'H(θ - centre)/2 - gradient'(θ - centre), with H the `curvature`.

    `precision` is that of the whole Gaussian, priors included. Under it the rows have the `residuals` and
    the standard deviations `spread`, both (K, n). The parameters are those of `problem`, which `rotation`
    turns into the caller's. The rows hardly inform a smooth's highest frequencies, so H keeps only their
    diagonal; `is_coupled` marks the other parameters.
    """

    problem: Problem
    rotation: sparse.csr_array
    centre: Floats
    gradient: Floats
    curvature: sparse.csr_array
    precision: sparse.csr_array
    marginal: Marginal
    priors: list[Floats]  # each component's Σ⁻¹
    is_coupled: NDArray[np.bool_]
    scale: Floats
    residuals: Floats
    spread: Floats

    @classmethod
    def of(cls, ascent: VariationalFit) -> "Surrogate":
        """From a variational fit. Where its prior allows, a smooth is rotated to its `marginal`'s axes."""
        bound, point, problem = ascent.bound, ascent.point, ascent.bound.problem
        rank, pattern, size, rows = bound.layout.rank, bound.layout.pattern, problem.n_free, point.rows
        priors = point.gaussian.values - point.gaussian.data
        curvature, precision = (
            symmetric(pattern, values, np.argsort(rank)) for values in (rows.target, point.target + priors)
        )
        marginal = Marginal.of(problem, curvature, precision)

        is_rotated, components, axes = np.zeros(size, bool), [], []
        for component in problem.components:
            units = component.units
            if component in problem.penalties:
                axes.append((units, marginal.axes(units)))
                component, is_rotated[units] = replace(component, units=units.reshape(-1, 1)), True
            components.append(component)
        rotation = block_diagonal([*axes, (np.flatnonzero(~is_rotated)[:, None], np.ones(1))], size)
        if axes:
            back, marginal = rotation.T.tocsr(), marginal.rotated(rotation)
            curvature, precision = (back @ matrix @ rotation for matrix in (curvature, precision))
        sizes = [component.units.shape[1] for component in components]
        from_rows = curvature.diagonal()
        is_coupled = ~is_rotated | (from_rows > _COUPLED * (precision.diagonal() - from_rows))
        return cls(
            problem=replace(problem, map=problem.map @ rotation, components=tuple(components)),
            rotation=rotation,
            centre=ascent.mean @ rotation,
            gradient=rows.gradient[rank] @ rotation,
            curvature=_uncoupled(curvature, is_coupled),
            precision=_uncoupled(precision, is_coupled),
            marginal=marginal,
            priors=[hyper.precision[:q, :q] for hyper, q in zip(point.gaussian.hypers, sizes, strict=True)],
            is_coupled=is_coupled,
            scale=ascent.scale,
            residuals=problem.residuals(ascent.mean),
            spread=ascent.spread,
        )


def _uncoupled(matrix: sparse.csr_array, is_coupled: NDArray[np.bool_]) -> sparse.csr_array:
    """Drop in place the entries off the diagonal that belong to a parameter which is not coupled."""
    row, column = np.repeat(np.arange(len(is_coupled)), np.diff(matrix.indptr)), matrix.indices
    matrix.data *= (row == column) | (is_coupled[row] & is_coupled[column])
    matrix.eliminate_zeros()
    return matrix


def unit_blocks(matrix: sparse.csr_array, units: Ints) -> Floats:
    """The blocks (U, q, q) of `matrix` among the parameters of each of `units`."""
    return matrix[pairs_within(units)].reshape(*units.shape, -1)
