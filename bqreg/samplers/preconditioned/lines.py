"""Slice sampling of group effects along lines, each of which touches the rows of one group.

A group has one line for each of its effects, and the Gaussian makes them independent. The groups that are
nested in it follow, as `nesting` describes.

A slice is taken among the quantiles of a Student-t law that the Gaussian places on the line. Most first tries
then succeed, and can reach a long tail. With two degrees of freedom, that law's x is w/√(1 - w²) for w
uniform on (-1, 1), and its density is proportional to (1 - w²)^(3/2).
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
from bqreg.samplers.preconditioned.state import Chain
from bqreg.samplers.preconditioned.surrogate import Surrogate, unit_blocks
from bqreg.samplers.variances import MAX_SHRINKS

_DILUTION = 2  # how many times more lanes a line may take, to read them whole
_SCALE = 1.25  # of the Student-t law, in the Gaussian's standard deviations


class Speeds(NamedTuple):
    """The rate at which each line changes the excess, in whole lanes.

    A line whose rows lie close together takes in those between them, at no speed. Another has its rows
    gathered, and is filled up with the spare row that follows the last.
    """

    start: Ints  # (lines + 1, 2) of each line's `places` and `gathered` rows
    values: Singles  # (places, WIDTH)
    places: NDArray[np.uint32]  # of each lane's first row, among the K × n or among the gathered ones
    gathered: NDArray[np.uint32]


class Lines(NamedTuple):
    """What a unit step along each line does."""

    parameters: Matrix  # (lines, M)
    speeds: Speeds
    prior: PriorTerms
    slope: Floats  # to the loss without its hinges
    coupling: Matrix  # (lines, M) the surrogate's slope is this @ θ less the `offset`
    offset: Floats
    curvature: Floats  # the surrogate's


def lines_of(surrogate: Surrogate, loss: Loss, prior: Matrix, nesting: Nesting) -> Lines:
    """The lines of chains whose `prior` has this pattern."""
    sets = [
        (own.units, np.linalg.inv(np.linalg.cholesky(unit_blocks(nesting.precision, own.units))))
        for own in surrogate.problem.grouped
    ]
    lines = block_diagonal(sets, surrogate.problem.n_free) @ nesting.directions
    lines = lines[np.flatnonzero(np.diff(lines.indptr))]
    coupling = lines @ surrogate.curvature
    return Lines(
        Matrix.of(lines),
        _in_lanes(sparse.csr_array(lines @ loss.by_effects.T).sorted_indices()),
        PriorTerms.of(prior, lines, lines),
        lines @ loss.slope,
        Matrix.of(coupling),
        coupling @ surrogate.centre + lines @ surrogate.gradient,
        (coupling * lines).sum(axis=1),
    )


def _in_lanes(speeds: sparse.csr_array) -> Speeds:
    first, lengths = speeds.indptr[:-1], np.diff(speeds.indptr)
    line, (block, lane) = np.repeat(np.arange(len(first)), lengths), np.divmod(speeds.indices, WIDTH)
    opens = (np.diff(block, prepend=-1) != 0) | (np.diff(line, prepend=-1) != 0)
    opened = np.concatenate([[0], np.cumsum(opens)])
    spread = WIDTH * np.diff(opened[speeds.indptr])
    is_aligned = spread <= _DILUTION * whole(lengths)
    sizes = np.where(is_aligned, spread, whole(lengths))
    start = np.cumsum(np.pad([sizes // WIDTH, sizes * ~is_aligned], ((0, 0), (1, 0))), axis=1)
    among_blocks, is_in_place = WIDTH * (opened[1:] - 1 - opened[first][line]) + lane, is_aligned[line]
    within = np.where(is_in_place, among_blocks, np.arange(len(line)) - first[line])
    where = WIDTH * start[0, line] + within
    values, places = padded(np.zeros((start[0, -1], WIDTH)), np.float32), np.empty(start[0, -1], np.uint32)
    values.ravel()[where] = speeds.data
    places[where // WIDTH] = WIDTH * np.where(is_in_place, block, within // WIDTH)
    gathered = np.full(start[1, -1], speeds.shape[1], np.uint32)
    gathered[(start[1, line] + within)[~is_in_place]] = speeds.indices[~is_in_place]
    return Speeds(np.ascontiguousarray(start.T), values, places, gathered)


@kernel
def slice_lines(lines: Lines, chain: Chain, rng: np.random.Generator) -> None:
    """Draw along every line in turn."""
    (start, parameter, loading), (bounds, speeds, places, gathered), prior, slopes, coupling = lines[:5]
    theta, excess, tempering, side = chain.theta, chain.excess, chain.tempering[0], chain.side[0]
    for line in range(len(slopes)):
        slope, bend = prior_along(prior, line, chain.prior.value, theta)
        pull = -lines.offset[line]
        for t in range(np.uint64(coupling.start[line]), np.uint64(coupling.start[line + 1])):
            pull += coupling.value[t] * theta[coupling.column[t]]
        sd = 1 / math.sqrt(tempering * lines.curvature[line] + bend)
        x = (tempering * pull + slope) * sd / _SCALE
        slope, root = slope + tempering * slopes[line], math.sqrt(1 + x * x)

        # The proposal's side is free to hold one line's rows.
        lanes, rows = range(np.uint64(bounds[line, 0]), np.uint64(bounds[line + 1, 0])), bounds[line, 1]
        count = bounds[line + 1, 1] - rows
        own = 1 - side if count else side
        for i in range(0, count, WIDTH):
            store(excess, (own, i), look_up(excess[side], gathered, rows + i))

        height, low, high, step = 1 - rng.random(), -1.0, 1.0, 0.0
        for _ in range(MAX_SHRINKS):
            w = low + (high - low) * rng.random()
            cosine, rises = math.sqrt(1 - w * w), repeat(np.float32(0))
            tried = (w / cosine - x) * sd * _SCALE
            for b in lanes:
                before = load(excess, (own, places[b]))
                rises += at_least(before + tried * load(speeds, (b, 0)), 0.0) - at_least(before, 0.0)
            rise = tempering * total(rises) + tried * (slope + tried * bend / 2)
            ratio = cosine * root
            if rise + math.log(height * ratio * ratio * ratio) < 0:
                step = tried
                break
            low, high = (w, high) if tried < 0 else (low, w)

        for b in lanes:
            store(excess, (own, places[b]), load(excess, (own, places[b])) + step * load(speeds, (b, 0)))
        for i in range(0, count, WIDTH):
            put(excess[side], gathered, rows + i, load(excess, (own, i)))
        for t in range(np.uint64(start[line]), np.uint64(start[line + 1])):
            theta[parameter[t]] += step * loading[t]
