"""The variance parameters of smooths and group effects, in the data's units and with their labels."""

import itertools

import numpy as np

from bqreg.design import Floats, Ints, SmoothTerm
from bqreg.laplace.assembly.components import Block
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.assembly.shrinkage import hyper_draws
from bqreg.samplers.problem import DECAYING, WISHART
from bqreg.samplers.variances import covariances


def group_covariance(assembly: Assembly, t: int, hyper: Floats, levels: Ints) -> Floats:
    """Draws (chains, draws, m, q, q) of group term t's covariances; zero where `levels` have no use."""
    block, transform = assembly.groups[t], assembly.units.groups[t] * assembly.units.scale
    components, where = assembly.problem.components, assembly.problem.hyper_slices()
    m, q, first = block.level_map.size, len(transform), block.components[0]
    working = np.zeros((*hyper.shape[:2], m, q, q))
    if components[first].kind == WISHART:
        joint = covariances(components[first], hyper[..., where[first]])
        working[...] = np.einsum("cdjajb->cdjab", joint.reshape(*hyper.shape[:2], m, q, m, q))
    else:
        for j in np.flatnonzero(block.level_map.matrix[levels].any(axis=0)):
            working[:, :, j] = covariances(components[first + j], hyper[..., where[first + j]])
    return np.tensordot(working, np.einsum("ac,bd->cdab", transform, transform))


def variance_draws(assembly: Assembly, hyper: Floats, levels: Ints) -> dict[str, Floats]:
    """Draws (chains, draws, levels) of each standard deviation, correlation and decay rate."""
    draws = hyper_draws(assembly.pools, assembly.problem.shrunk, hyper, levels, assembly.units.scale)
    for block in assembly.smooths:
        draws.update(_of_smooth(assembly, block, hyper, levels))
    for t, (block, term) in enumerate(zip(assembly.groups, assembly.design.terms.groups, strict=True)):
        if not term.is_random:
            continue
        squares = block.level_map.matrix[levels] ** 2
        covariance = np.tensordot(
            group_covariance(assembly, t, hyper, levels).transpose(3, 4, 0, 1, 2), squares.T, 1
        )
        sd = [np.sqrt(covariance[a, a]) for a in range(len(term.columns))]
        for a, name in enumerate(term.columns):
            label = f"sd({name} | {term.factor})"
            draws[f"{label} of {term.name}" if label in draws else label] = sd[a]
        for a, b in itertools.combinations(range(len(sd)), 2):
            label = f"cor({term.columns[a]}, {term.columns[b]} | {term.factor})"
            draws[label] = covariance[a, b] / np.maximum(sd[a] * sd[b], 1e-300)
    return draws


def _of_smooth(assembly: Assembly, block: Block, hyper: Floats, levels: Ints) -> dict[str, Floats]:
    where, squares = assembly.problem.hyper_slices(), block.level_map.matrix[levels].T ** 2
    by_penalty = np.reshape([where[c].start for c in block.components], (-1, block.level_map.size))
    term, draws = block.term, {}
    assert isinstance(term, SmoothTerm)
    for number, first in enumerate(by_penalty, 1):
        label = term.penalties[number - 1] if len(term.penalties) == len(by_penalty) else f"penalty {number}"
        name = (term.pool or term.name) + f", {label}" * (len(by_penalty) > 1)
        draws[f"sd({name})"] = assembly.units.scale * np.sqrt(np.exp(2 * hyper[..., first]) @ squares)
        if assembly.problem.components[block.components[0]].kind == DECAYING:
            shares = squares / np.maximum(squares.sum(axis=0), 1e-300)
            draws[f"decay({name})"] = hyper[..., first + 1] @ shares
    return draws
