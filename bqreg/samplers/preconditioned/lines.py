"""Slice sampling of group effects along lines, each of which touches the rows of one group.

A group has one line for each of its effects, and the Gaussian makes them independent. Where one factor is
nested in another, a line of the outer group takes the inner groups' effects along, as their conditional
means move. Otherwise the two would hold each other in place.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bqreg.design import Floats
from bqreg.numerics.compiler import kernel
from bqreg.numerics.densities import draw_exponential
from bqreg.numerics.matrices import block_diagonal
from bqreg.samplers.layout import Matrix
from bqreg.samplers.preconditioned.rows import Loss
from bqreg.samplers.preconditioned.state import Chain
from bqreg.samplers.preconditioned.surrogate import Surrogate, unit_blocks
from bqreg.samplers.problem import Component
from bqreg.samplers.variances import MAX_SHRINKS

_NESTED = 0.8  # the share of an earlier line's squared coupling with a term that one group must have
_BRACKET = 9.0  # standard deviations
_WIDE_SHARE, _WIDENING = 0.1, 4.0  # some sweeps have wider brackets, for the long tail of a thin group


class Lines(NamedTuple):
    """What a unit step along each line does."""

    parameters: Matrix  # (lines, M)
    rows: Matrix  # (lines, K × n) to the excess
    slope: Floats  # to the loss without its hinges
    curvature: Floats  # the surrogate's
    longest: int  # the most rows that one touches


def lines_of(surrogate: Surrogate, loss: Loss) -> Lines:
    """Lay the lines, from the term with the most groups to that with the fewest."""
    size, precision = surrogate.problem.n_free, surrogate.precision
    lines = sparse.csr_array((size, size))  # column j is the line of parameter j
    for component in sorted(surrogate.grouped, key=lambda own: -len(own.units)):
        units = component.units
        own = block_diagonal(units, np.eye(units.shape[1]), size)
        own -= lines @ _where_nested(sparse.coo_array(lines.T @ precision @ own), component)
        roots = np.linalg.cholesky(unit_blocks(sparse.csr_array(own.T @ precision @ own), units))
        lines += own @ block_diagonal(units, np.linalg.inv(roots).swapaxes(1, 2), size)
    lines = sparse.csr_array(lines.T)
    lines = lines[np.flatnonzero(np.diff(lines.indptr))]
    rows = sparse.csr_array(lines @ loss.by_effects().T).sorted_indices()
    curvature = ((lines @ surrogate.curvature) * lines).sum(axis=1)
    return Lines(
        Matrix.of(lines),
        Matrix.of(rows),
        lines @ loss.slope,
        curvature,
        int(np.diff(rows.indptr).max(initial=0)),
    )


def _where_nested(coupling: sparse.coo_array, component: Component) -> sparse.csr_array:
    """The entries of `coupling` (earlier lines, parameters) that tie a line to its one dominant unit."""
    unit_of, size = np.zeros(coupling.shape[1], np.int64), len(component.units)
    unit_of[component.units] = np.arange(size)[:, None]
    pair = np.unique(coupling.row.astype(np.int64) * size + unit_of[coupling.col], return_inverse=True)[1]
    squares = coupling.data**2
    kept = np.bincount(pair, squares)[pair] > _NESTED * np.bincount(coupling.row, squares)[coupling.row]
    return sparse.csr_array((coupling.data[kept], (coupling.row[kept], coupling.col[kept])), coupling.shape)


@kernel
def slice_lines(lines: Lines, chain: Chain, rng: np.random.Generator) -> None:
    """Draw along every line in turn."""
    excess = chain.excess[chain.side[0]]
    (start, parameter, load), (row_start, row, speed), prior = lines.parameters, lines.rows, chain.prior
    theta, direction, tempering, own = chain.theta, chain.spare, chain.tempering[0], np.empty(lines.longest)
    bracket = _BRACKET * (_WIDENING if rng.random() < _WIDE_SHARE else 1.0)
    for line in range(len(lines.slope)):
        entries = range(np.uint64(start[line]), np.uint64(start[line + 1]))
        for t in entries:
            direction[parameter[t]] = load[t]
        slope, bend = tempering * lines.slope[line], 0.0
        for t in entries:
            j = parameter[t]
            for s in range(np.uint64(prior.start[j]), np.uint64(prior.start[j + np.uint64(1)])):
                slope += load[t] * prior.value[s] * theta[prior.column[s]]
                bend += load[t] * prior.value[s] * direction[prior.column[s]]
        first, size, hinges = (
            np.uint64(row_start[line]),
            np.uint64(row_start[line + 1] - row_start[line]),
            0.0,
        )
        for i in range(size):
            own[i] = before = excess[row[first + i]]
            hinges += before if before > 0 else 0.0

        ceiling, width = (
            tempering * hinges + draw_exponential(rng),
            bracket / math.sqrt(lines.curvature[line] + bend),
        )
        low, step = -width * rng.random(), 0.0
        high = low + width
        for _ in range(MAX_SHRINKS):
            tried, hinges = low + (high - low) * rng.random(), 0.0
            for i in range(size):
                after = own[i] + tried * speed[first + i]
                hinges += after if after > 0 else 0.0
            if tempering * hinges + tried * (slope + tried * bend / 2) < ceiling:
                step = tried
                break
            low, high = (tried, high) if tried < 0 else (low, tried)

        for i in range(size):
            excess[row[first + i]] = own[i] + step * speed[first + i]
        for t in entries:
            theta[parameter[t]] += step * load[t]
            direction[parameter[t]] = 0.0
