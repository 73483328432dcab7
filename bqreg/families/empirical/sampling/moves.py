"""Reversible proposals for a posterior that is a step function, and how they are learnt from draws.

All act in coordinates u that make the posterior roughly standard. With plenty of rows it is close to
normal, and independence proposals do the workspace. With few rows between the hyperplanes it breaks into
islands, which call for moves of one level at a time and for jumps informed by earlier draws.
"""

import math
from typing import NamedTuple

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import add_scaled, copy, dot

AUTOREGRESSION, DIFFERENCE, MIXTURE = 0, 1, 2

_IN_EACH_BLOCK = [(AUTOREGRESSION, size) for size in (1.0, 0.6, 0.3, 0.12, 0.04)] + [(DIFFERENCE, 1.0)]
_OVERALL = [(MIXTURE, size) for size in (1.0, 0.6, 0.25)]
_DF = 6
_MAX_COMPONENTS = 16


class Mixture(NamedTuple):
    """Student-t distributions with `means` (C, m), and lower-triangular `roots` of their scale matrices.

    `heights` holds each one's weight over the determinant of its root, up to a common factor.
    """

    weights: Floats
    heights: Floats
    means: Floats
    roots: Floats
    inverses: Floats


class Moves(NamedTuple):
    """Move j is picked with probability `shares[j]`, and is of one of three `kinds`.

    AUTOREGRESSION keeps a standard Student-t distribution along the orthonormal rows `first[j]:stop[j]` of
    `directions`. Its innovations have size `sizes[j]`: 1 is an independence proposal, a small size a
    random walk. DIFFERENCE adds, along the same rows, the difference of two points of `archive`.
    MIXTURE is an autoregression within one component of `mixture`, or at size 1 a draw from all of it.
    """

    kinds: Ints
    sizes: Floats
    first: Ints
    stop: Ints
    shares: Floats
    directions: Floats
    archive: Floats
    mixture: Mixture


def private_directions(maps: Floats) -> list[Floats]:
    """For each level that has any, the directions (m, r) of theta that move no other level."""
    K, _, m = maps.shape
    blocks = []
    for k in range(K if K > 1 else 0):
        others = np.delete(maps, k, axis=0).reshape(-1, m)
        values, vectors = np.linalg.eigh(others.T @ others)
        blocks.append(vectors[:, values < 1e-12 * values[-1]])
    return [block for block in blocks if 0 < block.shape[1] < m]


def moves_for(blocks: list[Floats], archive: Floats, jumps: Floats | None, rng: np.random.Generator) -> Moves:
    """Moves in all of u and in the span of each of `blocks` (m, r), fitted to `archive` (S, m).

    Steps are shared among the moves so that, going by their mean squared `jumps` (moves, m) so far,
    the slowest coordinates move fastest.
    """
    m = archive.shape[1]
    bases = [np.eye(m), *(np.linalg.qr(block)[0].T for block in blocks)]
    ends = np.cumsum([0, *map(len, bases)])
    table = [(*move, 0, m) for move in _OVERALL]
    table += [(*move, ends[b], ends[b + 1]) for b in range(len(bases)) for move in _IN_EACH_BLOCK]
    kinds, sizes, first, stop = np.array(table).T
    shares = np.full(len(table), 1 / len(table))
    if jumps is not None:
        for _ in range(3):
            shares *= (jumps + 1e-9) @ (shares @ jumps + 1e-9) ** -2.0
            shares /= shares.sum()
        shares = 0.75 * shares + 0.25 / len(shares)
    return Moves(
        kinds=kinds.astype(np.int64),
        sizes=sizes.copy(),
        first=first.astype(np.int64),
        stop=stop.astype(np.int64),
        shares=shares,
        directions=np.ascontiguousarray(np.vstack(bases)),
        archive=np.ascontiguousarray(archive),
        mixture=_fit_mixture(archive, rng),
    )


def _fit_mixture(points: Floats, rng: np.random.Generator) -> Mixture:
    """Cluster by k-means, from seeds that favour outlying points so that islands get a component."""
    size, m = points.shape
    means = np.zeros((1, m))
    distances = (points**2).sum(axis=1) + 1e-12
    for _ in range(min(_MAX_COMPONENTS, size // (8 * m)) - 1):
        seed = points[rng.choice(size, p=distances**2 / (distances**2).sum())]
        means = np.vstack([means, seed])
        distances = np.minimum(distances, ((points - seed) ** 2).sum(axis=1) + 1e-12)
    for _ in range(4):
        nearest = np.argmin((means**2).sum(axis=1) - 2 * points @ means.T, axis=1)
        members = np.unique(nearest)[:, None] == nearest
        counts = members.sum(axis=1)
        means = members @ points / counts[:, None]
    deviations = points - members.T @ means
    pooled = (deviations.T @ deviations + np.eye(m)) / size
    scatter = np.array([deviations[member].T @ deviations[member] for member in members])
    roots = np.linalg.cholesky((scatter + m * pooled) / (counts + m)[:, None, None])
    weights = counts**0.7 / (counts**0.7).sum()
    heights = np.log(weights) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    inverses = np.ascontiguousarray(np.linalg.inv(roots))
    return Mixture(
        weights=weights, heights=np.exp(heights - heights.max()), means=means, roots=roots, inverses=inverses
    )


@kernel
def pick(rng: np.random.Generator, shares: Floats) -> int:
    """Draw an index with the probabilities `shares`."""
    index, chance = 0, rng.random() - shares[0]
    while chance > 0.0 and index < len(shares) - 1:
        index += 1
        chance -= shares[index]
    return index


@kernel
def propose(
    rng: np.random.Generator, moves: Moves, move: int, point: Floats, proposal: Floats, workspace: Floats
) -> float:
    """Write a `proposal` from `point`; return the log of the Hastings factor."""
    directions, archive, size = moves.directions, moves.archive, moves.sizes[move]
    if moves.kinds[move] == MIXTURE:
        return _mixture_move(rng, moves.mixture, size, point, proposal, workspace)
    start, stop = moves.first[move], moves.stop[move]
    copy(point, proposal)
    if moves.kinds[move] == DIFFERENCE:
        first, second = int(rng.random() * len(archive)), int(rng.random() * len(archive))
        for row in range(start, stop):
            step = 0.01 * rng.standard_normal()
            step += dot(directions[row], archive[first]) - dot(directions[row], archive[second])
            add_scaled(size * step, directions[row], proposal)
        return 0.0
    before = after = float(_DF)
    for row in range(start, stop):
        workspace[row - start] = along = dot(directions[row], point)
        before += along * along
    # A Student-t is a normal with a random scale: draw the scale given the point, then move given the scale.
    shape = (_DF + stop - start) / 2
    spread, keep = size * math.sqrt(before / (2 * rng.standard_gamma(shape))), math.sqrt(1 - size * size)
    for row in range(start, stop):
        landing = keep * workspace[row - start] + spread * rng.standard_normal()
        after += landing * landing
        add_scaled(landing - workspace[row - start], directions[row], proposal)
    return shape * math.log(after / before)


@kernel
def _mixture_move(
    rng: np.random.Generator, mixture: Mixture, size: float, point: Floats, proposal: Floats, noise: Floats
) -> float:
    m = len(point)
    before, chosen, distance = _mixture_density(mixture, point, rng.random())
    scale = (_DF + distance) / (2 * rng.standard_gamma((_DF + m) / 2))
    if size == 1.0:
        chosen, scale = pick(rng, mixture.weights), _DF / (2 * rng.standard_gamma(_DF / 2))
    spread, keep = size * math.sqrt(scale), math.sqrt(1 - size * size)
    for j in range(m):
        noise[j] = spread * rng.standard_normal()
        proposal[j] = mixture.means[chosen, j] + keep * (point[j] - mixture.means[chosen, j])
        for h in range(j + 1):
            proposal[j] += mixture.roots[chosen, j, h] * noise[h]
    after = _mixture_density(mixture, proposal, 0.5)[0]
    return math.log(before) - math.log(after) if min(before, after) > 1e-290 else -math.inf


@kernel
def _mixture_density(mixture: Mixture, u: Floats, chance: float) -> tuple[float, int, float]:
    """Return the density at `u`, a component drawn given `u`, and u's squared distance from it.

    The uniform number `chance` is stretched back over (0, 1) after each comparison, and so serves for all.
    """
    means, inverses, m = mixture.means, mixture.inverses, len(u)
    total, chosen, chosen_distance = 0.0, 0, 0.0
    for component in range(len(means)):
        distance = 0.0
        for j in range(m):
            along = 0.0
            for h in range(j + 1):
                along += inverses[component, j, h] * (u[h] - means[component, h])
            distance += along * along
        density = mixture.heights[component] * math.sqrt(_DF / (_DF + distance)) ** (_DF + m)
        total += density
        share = density / total
        if chance < share:
            chosen, chosen_distance, chance = component, distance, chance / share
        else:
            chance = (chance - share) / (1 - share)
    return total, chosen, chosen_distance
