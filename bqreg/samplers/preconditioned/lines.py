"""Slice sampling of group effects along lines, each of which touches the rows of one group.

A group has one line for each of its effects, and the Gaussian makes them independent. Where one factor is
nested in another, a line of the outer group takes the inner groups' effects along, as their conditional
means move. Otherwise the two would hold each other in place.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bqreg.design import Floats, Ints, Singles
from bqreg.numerics.compiler import kernel
from bqreg.numerics.densities import draw_exponential
from bqreg.numerics.lanes import (
    WIDTH,
    at_least,
    load,
    look_up,
    padded,
    put,
    repeat,
    store,
    total,
    whole,
)
from bqreg.numerics.matrices import block_diagonal
from bqreg.samplers.layout import Matrix
from bqreg.samplers.preconditioned.loss import Loss
from bqreg.samplers.preconditioned.state import Chain
from bqreg.samplers.preconditioned.surrogate import Surrogate, unit_blocks
from bqreg.samplers.problem import Component
from bqreg.samplers.variances import MAX_SHRINKS

_NESTED = 0.8  # the share of an earlier line's squared coupling with a term that one group must have
_DILUTION = 2  # how many times more lanes a line may take, to read them whole
_BRACKET = 9.0  # standard deviations
_WIDE_SHARE, _WIDENING = 0.1, 4.0  # some sweeps have wider brackets, for the long tail of a thin group


class Lines(NamedTuple):
    """What a unit step along each line does."""

    parameters: Matrix  # (lines, M)
    start: Ints  # (lines + 1,) where each line's part of the next two begins
    rows: NDArray[np.uint32]  # among the K × n, in whole lanes
    speeds: Singles  # of their excess
    is_aligned: NDArray[np.bool_]  # whether each of its lanes holds consecutive rows
    slope: Floats  # to the loss without its hinges
    curvature: Floats  # the surrogate's


def lines_of(surrogate: Surrogate, loss: Loss) -> Lines:
    """Lay the lines, from the term with the most groups to that with the fewest."""
    size, precision = surrogate.problem.n_free, surrogate.precision
    if not surrogate.grouped:
        nothing = sparse.csr_array((0, size))
        return Lines(Matrix.of(nothing), *_in_lanes(nothing), np.empty(0), np.empty(0))
    lines = sparse.csr_array((size, size))  # column j is the line of parameter j
    for component in sorted(surrogate.grouped, key=lambda own: -len(own.units)):
        units = component.units
        own = block_diagonal([(units, np.eye(units.shape[1]))], size)
        if lines.nnz:
            own -= lines @ _where_nested(sparse.coo_array(lines.T @ precision @ own), component)
        roots = np.linalg.cholesky(unit_blocks(sparse.csr_array(own.T @ precision @ own), units))
        lines += own @ block_diagonal([(units, np.linalg.inv(roots).swapaxes(1, 2))], size)
    lines = sparse.csr_array(lines.T)
    lines = lines[np.flatnonzero(np.diff(lines.indptr))]
    rows = sparse.csr_array(lines @ loss.by_effects().T).sorted_indices()
    curvature = ((lines @ surrogate.curvature) * lines).sum(axis=1)
    return Lines(Matrix.of(lines), *_in_lanes(rows), lines @ loss.slope, curvature)


def _in_lanes(
    speeds: sparse.csr_array,
) -> tuple[Ints, NDArray[np.uint32], Singles, NDArray[np.bool_]]:
    """The fields of `Lines` from `start` to `is_aligned`.

    A line whose rows lie close together takes in those between them, at no speed. Another is filled up with
    the spare row that follows the last.
    """
    first, lengths = speeds.indptr[:-1], np.diff(speeds.indptr)
    line, (block, lane) = np.repeat(np.arange(len(first)), lengths), np.divmod(speeds.indices, WIDTH)
    opens = (np.diff(block, prepend=-1) != 0) | (np.diff(line, prepend=-1) != 0)
    opened = np.concatenate([[0], np.cumsum(opens)])
    spread = WIDTH * np.diff(opened[speeds.indptr])
    is_aligned = spread <= _DILUTION * whole(lengths)
    start = np.concatenate([[0], np.cumsum(np.where(is_aligned, spread, whole(lengths)))])
    among_blocks = WIDTH * (opened[1:] - 1 - opened[first][line]) + lane
    where = start[line] + np.where(is_aligned[line], among_blocks, np.arange(len(line)) - first[line])
    rows, values = np.full(start[-1], speeds.shape[1], np.uint32), padded(np.zeros(start[-1]), np.float32)
    rows[where - where % WIDTH] = WIDTH * block
    rows[where], values[where] = speeds.indices, speeds.data
    return start, rows, values, is_aligned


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
    (start, parameter, loading), row_start, row, speeds, is_aligned, slopes, curvature = lines
    excess, (prior_start, prior_column, prior) = chain.excess[chain.side[0]], chain.prior
    theta, direction, tempering, zero = chain.theta, chain.spare, chain.tempering[0], repeat(np.float32(0))
    own = chain.excess[1 - chain.side[0]]  # the proposal's side is free to hold one line's rows
    bracket = _BRACKET * (_WIDENING if rng.random() < _WIDE_SHARE else 1.0)
    for line in range(len(slopes)):
        first, size, hinges = row_start[line], row_start[line + 1] - row_start[line], zero
        for i in range(0, size, WIDTH):
            before = (
                load(excess, row[np.uint64(first + i)])
                if is_aligned[line]
                else look_up(excess, row, first + i)
            )
            store(own, i, before)
            hinges += at_least(before, 0.0)

        entries = range(np.uint64(start[line]), np.uint64(start[line + 1]))
        for t in entries:
            direction[parameter[t]] = loading[t]
        slope, bend = tempering * slopes[line], 0.0
        for t in entries:
            j = parameter[t]
            for s in range(np.uint64(prior_start[j]), np.uint64(prior_start[j + np.uint64(1)])):
                slope += loading[t] * prior[s] * theta[prior_column[s]]
                bend += loading[t] * prior[s] * direction[prior_column[s]]

        ceiling = tempering * total(hinges) + draw_exponential(rng)
        width = bracket / math.sqrt(curvature[line] + bend)
        low, step = -width * rng.random(), 0.0
        high = low + width
        for _ in range(MAX_SHRINKS):
            tried, hinges = low + (high - low) * rng.random(), zero
            for i in range(0, size, WIDTH):
                hinges += at_least(load(own, i) + tried * load(speeds, first + i), 0.0)
            if tempering * total(hinges) + tried * (slope + tried * bend / 2) < ceiling:
                step = tried
                break
            low, high = (tried, high) if tried < 0 else (low, tried)

        for i in range(0, size, WIDTH):
            after = load(own, i) + step * load(speeds, first + i)
            if is_aligned[line]:
                store(excess, row[np.uint64(first + i)], after)
            else:
                put(excess, row, first + i, after)
        for t in entries:
            theta[parameter[t]] += step * loading[t]
            direction[parameter[t]] = 0.0
