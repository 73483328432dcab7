"""The likelihood of a binary panel, with each group's latent effect V summed out.

A row is 1 with probability Φ(r - V). No closed form integrates a product of these, so V is confined to nodes:
the middle of each piece of its distribution, and evenly spaced points in each tail. The sampler refines the
pieces until the nodes are closer together than a group's likelihood is wide.
"""

import math

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.families.latent.sampling.effect_distribution import Inputs
from bqreg.families.latent.sampling.normal import density, mills
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import add_scaled

# A tail's nodes cover this many of its mean lengths, with one node for every six pieces.
_TAIL_LENGTHS = 4.0


def interleaved(codes: Ints, event: Floats) -> Ints:
    """An order of the rows by group, with each group's zeros and ones evenly mixed.

    A node's running product then never sinks far below the others' only to recover, so it may be floored.
    """
    cells = 2 * codes + event.astype(np.int64)
    order, counts = np.argsort(cells, kind="stable"), np.bincount(cells)
    along = (np.arange(len(cells)) - (np.cumsum(counts) - counts)[cells[order]] + 0.5) / counts[cells[order]]
    return order[np.lexsort((along, codes[order]))]


@kernel
def _nodes(pieces: int) -> tuple[Ints, Floats, Floats]:
    """Each node's piece, its distance along the piece in widths, and its share of the piece's mass."""
    tail_nodes = (pieces + 3) // 6
    count = pieces - 2 + 2 * tail_nodes
    piece, along, share = np.empty(count, np.int64), np.empty(count), np.empty(count)
    step = _TAIL_LENGTHS / tail_nodes
    for m in range(count):
        piece[m], along[m], share[m] = min(max(m - tail_nodes + 1, 0), pieces - 1), 0.5, 1.0
    for node in range(tail_nodes):
        depth = (node + 0.5) * step
        along[node], along[-1 - node] = 1 - depth, depth
        share[node] = share[-1 - node] = (
            math.exp(-node * step) * math.expm1(-step) / math.expm1(-_TAIL_LENGTHS)
        )
    return piece, along, share


@kernel
def integrate_panel(
    rng: np.random.Generator,
    x: Floats,
    starts: Ints,
    event: Floats,
    inputs: Inputs,
    derivatives: Inputs,
    effects: Floats,
) -> float:
    """As `groups.integrate`, but with r and `event` by row; group i's rows begin at `starts[i]`."""
    (r, mass, grid), (d_r, d_mass, d_grid) = inputs, derivatives
    pieces, columns = len(grid) - 1, grid.shape[1]
    piece, along, share = _nodes(pieces)
    count, longest = len(piece), 0
    prior, nodes = np.empty(count), np.empty((columns, count))
    for m in range(count):
        k = piece[m]
        fall, rise = mass[2 * k - 1] if k else 0.0, mass[2 * k] if k < pieces - 1 else 0.0
        prior[m] = share[m] * (fall + rise)
        for j in range(columns):
            nodes[j, m] = grid[k, j] + along[m] * (grid[k + 1, j] - grid[k, j])
    for i in range(len(starts) - 1):
        longest = max(longest, starts[i + 1] - starts[i])

    v, likelihood, d_v, slopes = np.empty(count), np.empty(count), np.empty(count), np.empty((longest, count))
    d_prior, d_nodes = np.zeros(count), np.zeros((columns, count))
    value = 0.0
    for i in range(len(starts) - 1):
        for m in range(count):
            v[m], likelihood[m], d_v[m] = nodes[0, m], 1.0, 0.0
        for j in range(1, columns):
            add_scaled(x[j, i], nodes[j], v)
        total = 1.0
        for row in range(starts[i], starts[i + 1]):
            sign, cut, slope = 2 * event[row] - 1, r[row], slopes[row - starts[i]]
            rescale = 1.0
            if total < 1e-15:
                value, rescale = value + math.log(total), 1 / total
            total = 0.0
            for m in range(count):
                z = sign * (cut - v[m])
                height = density(z)
                area = height * mills(abs(z))
                probability = area if z < 0 else 1 - area
                slope[m] = sign * height / probability
                likelihood[m] = max(likelihood[m] * rescale, 1e-160) * probability
                total += likelihood[m] * prior[m]
            if not total > 1e-120:
                return -np.inf
        value += math.log(total)

        if len(effects):
            target, m = total * rng.random(), count - 1
            while m and target > likelihood[m] * prior[m]:
                target, m = target - likelihood[m] * prior[m], m - 1
            effects[i] = v[m]
            continue
        for m in range(count):
            d_prior[m] += likelihood[m] / total
            likelihood[m] *= prior[m] / total
        for row in range(starts[i], starts[i + 1]):
            slope, d_cut = slopes[row - starts[i]], 0.0
            for m in range(count):
                d_cut += likelihood[m] * slope[m]
                d_v[m] -= likelihood[m] * slope[m]
            d_r[row] = d_cut
        for j in range(columns):
            add_scaled(x[j, i], d_v, d_nodes[j])

    d_mass[:], d_grid[:, :] = 0.0, 0.0
    for m in range(count):
        k = piece[m]
        for c in range(max(2 * k - 1, 0), min(2 * k + 1, len(mass))):
            d_mass[c] += share[m] * d_prior[m]
        for j in range(columns):
            d_grid[k, j] += (1 - along[m]) * d_nodes[j, m]
            d_grid[k + 1, j] += along[m] * d_nodes[j, m]
    return value
