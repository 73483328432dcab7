"""The variance components of smooths and group effects."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bqreg.design import Floats, GroupTerm, Ints, SmoothTerm, Terms
from bqreg.errors import BqregError
from bqreg.laplace.assembly.assignment import Assignment
from bqreg.laplace.assembly.levels import LevelMap, LevelMaps
from bqreg.laplace.assembly.units import Units
from bqreg.samplers.problem import CORRELATED, DECAYING, INDEPENDENT, WISHART, Component

_DEFAULT_DF = 3.0  # of the half-t prior on a standard deviation
_WISHART_SHARE = 0.3  # the default guess at the effects' sd, as a share of the response's spread


@dataclass(frozen=True, eq=False)
class Block:
    """A smooth or a group term, and the positions of its components and parameters in the problem.

    The components run over the term's penalties, and within each over the parameters of `level_map`.
    """

    term: SmoothTerm | GroupTerm
    level_map: LevelMap
    components: range
    free: slice

    @property
    def spans_levels(self) -> bool:
        """Whether some parameter serves several levels. A Wishart prior couples levels without sharing."""
        return len(self.components) >= self.level_map.size and self.level_map.spans_levels


def variance_components(
    terms: Terms,
    maps: LevelMaps,
    units: Units,
    priors: Assignment,
    starts: Ints,
    spread: float,
    default_sd: float,
) -> tuple[tuple[Component, ...], tuple[Block, ...], tuple[Block, ...]]:
    """Return all components, the smooths' blocks and the group terms' blocks.

    Unpenalised effects get the default prior of linear terms, under which fitted values have the sd
    `default_sd`.
    """
    components: list[Component] = []

    def half_t(kind: int, positions: Ints, prior: Any, level_map: LevelMap, j: int) -> Component:
        df, scale = (_DEFAULT_DF, spread) if prior is None else (prior.df, prior.scale / units.scale)
        return Component(kind, positions, df, np.array([[scale / np.abs(level_map.matrix[:, j]).max()]]))

    def block(term: SmoothTerm | GroupTerm, level_map: LevelMap, new: list[Component], free: slice) -> Block:
        components.extend(new)
        return Block(term, level_map, range(len(components) - len(new), len(components)), free)

    smooths, groups, p = list[Block](), [], len(maps.columns)
    for pool in _pools(terms):
        first, prior = terms.smooths[pool[0]], priors.smooths[pool[0]]
        level_map, kind = maps.columns[first.start], DECAYING if first.decay else INDEPENDENT
        members = [terms.smooths[t] for t in pool]
        if any(
            maps.columns[smooth.start].matrix.tolist() != level_map.matrix.tolist() for smooth in members
        ) or any(priors.smooths[t] != prior for t in pool):
            raise BqregError(
                f"The curves of {first.pool} share their variances, so they need the same prior and the same "
                f"constraint."
            )
        penalised = np.array([starts[smooth.start + smooth.unpenalised : smooth.stop] for smooth in members])
        new = [
            half_t(kind, columns + j, prior, level_map, j)
            for columns in np.split(penalised, first.splits, 1)
            for j in range(level_map.size)
        ]
        pooled = block(first, level_map, new, slice(0))
        smooths += [
            replace(pooled, term=smooth, free=slice(starts[smooth.start], starts[smooth.stop]))
            for smooth in members
        ]
    for t, (term, prior, level_map) in enumerate(zip(terms.groups, priors.groups, maps.groups, strict=True)):
        q = len(term.columns)
        positions = np.arange(starts[p + t], starts[p + t + 1]).reshape(level_map.size, -1, q)
        if prior is not None and prior._kind == "covariance":
            to_working = np.kron(np.eye(level_map.size), np.linalg.inv(units.groups[t])) / units.scale
            new = [_wishart(term, prior, np.hstack(list(positions)), to_working, spread)]
        else:
            kind = CORRELATED if q > 1 else INDEPENDENT
            new = [half_t(kind, positions[j], prior, level_map, j) for j in range(level_map.size)]
        if not term.is_random:
            precision = np.array([[1 / (len(term.labels) * default_sd**2)]])
            new = [replace(component, held=precision) for component in new]
        new = [replace(component, weights=units.group_weights[t]) for component in new]
        groups.append(block(term, level_map, new, slice(starts[p + t], starts[p + t + 1])))
    return tuple(components), tuple(smooths), tuple(groups)


def _pools(terms: Terms) -> list[list[int]]:
    """The smooths that have the same variances, which are neighbours."""
    positions = itertools.groupby(range(len(terms.smooths)), lambda t: terms.smooths[t].pool or t)
    return [list(members) for _, members in positions]


def _wishart(term: GroupTerm, prior: Any, positions: Ints, to_working: Floats, spread: float) -> Component:
    size = positions.shape[1]
    df = size + 2.0 if prior.df is None else prior.df
    if df <= size - 1:
        raise BqregError(
            f"Wishart's df for {term.name} must exceed {size - 1}, one less than its dimension, not {df:g}."
        )
    if prior.cov is None:
        return Component(WISHART, positions, df, np.eye(size) * (_WISHART_SHARE * spread) ** 2)
    if np.shape(prior.cov) != (size, size):
        raise BqregError(f"Wishart's cov for {term.name} must be {size} × {size}, not {np.shape(prior.cov)}.")
    return Component(WISHART, positions, df, to_working @ np.asarray(prior.cov, dtype=float) @ to_working.T)
