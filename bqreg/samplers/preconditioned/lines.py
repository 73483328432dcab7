"""Slice sampling of group effects along lines, each of which touches the rows of one group.

A group has one line for each of its effects, and the Gaussian makes them independent. The groups that are
nested in it follow, as `nesting` describes.

A slice is taken among the quantiles of a Student-t distribution that the Gaussian places on the line. Most
first tries then succeed, and can reach a long tail. With two degrees of freedom, that distribution's x is
w/√(1 - w²) for w uniform on (-1, 1), and its density is proportional to (1 - w²)^(3/2).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bqreg.design import Floats, Ints, Singles
from bqreg.numerics.compiler import kernel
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
from bqreg.samplers.preconditioned.nesting import Nesting, PriorTerms, prior_along
from bqreg.samplers.preconditioned.state import State
from bqreg.samplers.preconditioned.surrogate import Surrogate, unit_blocks
from bqreg.samplers.variances import MAX_SHRINKS

_DILUTION = 2  # how many times more SIMD vectors a line may read, if that spares gathering its rows
_SCALE = 1.25  # of the Student-t distribution, in the Gaussian's standard deviations


class Speeds(NamedTuple):
    """The rate at which each line changes the excess, in whole SIMD vectors.

    A line whose rows lie close together takes in those between them, at no speed. Another has its rows
    gathered, and is filled up with the spare row that follows the last.
    """

    first_place: Ints  # (lines + 1,) where each line's `values` and `places` begin
    first_gathered: Ints  # (lines + 1,) and its `gathered` rows
    values: Singles  # (places, WIDTH)
    places: NDArray[np.uint32]  # of each vector's first row, among the K × n or among the gathered ones
    gathered: NDArray[np.uint32]  # the rows of those lines whose rows lie far apart


class Lines(NamedTuple):
    """What a unit step along each line does."""

    parameters: Matrix  # (lines, M)
    speeds: Speeds  # of the rows' excess
    prior: PriorTerms  # the prior's slope and curvature
    slope: Floats  # to the loss without its hinges
    coupling: Matrix  # (lines, M) the surrogate's slope is this @ θ less the `offset`
    offset: Floats
    curvature: Floats  # the surrogate's


def lines_of(surrogate: Surrogate, loss: Loss, prior: Matrix, nesting: Nesting) -> Lines:
    """The lines of chains whose `prior` has this pattern."""
    sets = [
        (term.units, np.linalg.inv(np.linalg.cholesky(unit_blocks(nesting.precision, term.units))))
        for term in surrogate.problem.grouped
    ]
    lines = block_diagonal(sets, surrogate.problem.n_free) @ nesting.directions
    lines = lines[np.flatnonzero(np.diff(lines.indptr))]
    coupling = lines @ surrogate.curvature
    return Lines(
        parameters=Matrix.of(lines),
        speeds=_in_simd_vectors(sparse.csr_array(lines @ loss.by_effects.T).sorted_indices()),
        prior=PriorTerms.of(prior, lines, lines),
        slope=lines @ loss.slope,
        coupling=Matrix.of(coupling),
        offset=coupling @ surrogate.centre + lines @ surrogate.gradient,
        curvature=(coupling * lines).sum(axis=1),
    )


def _in_simd_vectors(speeds: sparse.csr_array) -> Speeds:
    first, lengths = speeds.indptr[:-1], np.diff(speeds.indptr)
    line, (block, offset) = np.repeat(np.arange(len(first)), lengths), np.divmod(speeds.indices, WIDTH)
    opens = (np.diff(block, prepend=-1) != 0) | (np.diff(line, prepend=-1) != 0)
    opened = np.concatenate([[0], np.cumsum(opens)])
    spread = WIDTH * np.diff(opened[speeds.indptr])
    is_aligned = spread <= _DILUTION * whole(lengths)
    sizes = np.where(is_aligned, spread, whole(lengths))
    first_place, first_gathered = np.cumsum(
        np.pad([sizes // WIDTH, sizes * ~is_aligned], ((0, 0), (1, 0))), axis=1
    )
    among_blocks, is_in_place = WIDTH * (opened[1:] - 1 - opened[first][line]) + offset, is_aligned[line]
    within = np.where(is_in_place, among_blocks, np.arange(len(line)) - first[line])
    where = WIDTH * first_place[line] + within
    values, places = (
        padded(np.zeros((first_place[-1], WIDTH)), np.float32),
        np.empty(first_place[-1], np.uint32),
    )
    values.ravel()[where] = speeds.data
    places[where // WIDTH] = WIDTH * np.where(is_in_place, block, within // WIDTH)
    gathered = np.full(first_gathered[-1], speeds.shape[1], np.uint32)
    gathered[(first_gathered[line] + within)[~is_in_place]] = speeds.indices[~is_in_place]
    return Speeds(
        first_place=first_place,
        first_gathered=first_gathered,
        values=values,
        places=places,
        gathered=gathered,
    )


@kernel
def slice_lines(lines: Lines, state: State, rng: np.random.Generator) -> None:
    """Draw along every line in turn."""
    (start, parameter, loading), prior, slopes, coupling = (
        lines.parameters,
        lines.prior,
        lines.slope,
        lines.coupling,
    )
    first_place, first_gathered, speeds, places, gathered = lines.speeds
    theta, excess, scale_ratio, current = state.theta, state.excess, state.scale_ratio[0], state.current[0]
    for line in range(len(slopes)):
        # The Gaussian's standard deviation along the line, and the present point x in the Student-t's units.
        slope, prior_curvature = prior_along(prior, line, state.prior.value, theta)
        surrogate_slope = -lines.offset[line]
        for t in range(np.uint64(coupling.start[line]), np.uint64(coupling.start[line + 1])):
            surrogate_slope += coupling.value[t] * theta[coupling.column[t]]
        sd = 1 / math.sqrt(scale_ratio * lines.curvature[line] + prior_curvature)
        x = (scale_ratio * surrogate_slope + slope) * sd / _SCALE
        slope, root = slope + scale_ratio * slopes[line], math.sqrt(1 + x * x)

        # Scattered rows are gathered into the proposal's copy of the excess, which is free.
        vectors, first_row = (
            range(np.uint64(first_place[line]), np.uint64(first_place[line + 1])),
            first_gathered[line],
        )
        count = first_gathered[line + 1] - first_row
        working = 1 - current if count else current
        for i in range(0, count, WIDTH):
            store(excess, (working, i), look_up(excess[current], gathered, first_row + i))

        # Shrink the interval of w until a point lies above the slice.
        height, low, high, step = 1 - rng.random(), -1.0, 1.0, 0.0
        for _ in range(MAX_SHRINKS):
            w = low + (high - low) * rng.random()
            cosine, rises = math.sqrt(1 - w * w), repeat(np.float32(0))
            tried = (w / cosine - x) * sd * _SCALE
            for b in vectors:
                before = load(excess, (working, places[b]))
                rises += at_least(before + tried * load(speeds, (b, 0)), 0.0) - at_least(before, 0.0)
            rise = scale_ratio * total(rises) + tried * (slope + tried * prior_curvature / 2)
            ratio = cosine * root
            if rise + math.log(height * ratio * ratio * ratio) < 0:
                step = tried
                break
            low, high = (w, high) if tried < 0 else (low, w)

        for b in vectors:
            store(
                excess, (working, places[b]), load(excess, (working, places[b])) + step * load(speeds, (b, 0))
            )
        for i in range(0, count, WIDTH):
            put(excess[current], gathered, first_row + i, load(excess, (working, i)))
        for t in range(np.uint64(start[line]), np.uint64(start[line + 1])):
            theta[parameter[t]] += step * loading[t]
