"""Shrinkage priors: which parameters pool a hyperparameter, and what is reported of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bqreg.design import Floats, Ints, Terms
from bqreg.errors import BqregError
from bqreg.laplace.assembly.assignment import Assignment
from bqreg.laplace.assembly.levels import LevelMap, LevelMaps
from bqreg.samplers.problem import ADAPTIVE, HORSESHOE, LASSO, SPIKE, Shrunk

_KINDS = {"lasso": LASSO, "adaptive lasso": ADAPTIVE, "horseshoe": HORSESHOE, "spike and slab": SPIKE}


@dataclass(frozen=True, eq=False)
class Pool:
    """Columns with equal shrinkage priors and the same map to levels.

    Each of the map's m parameters has a set of its own in the problem, at the positions `sets`.
    `label` names the hyperparameter.
    """

    prior: Any
    kind: int
    columns: Ints
    level_map: LevelMap
    sets: range
    label: str


def pool(
    priors: Assignment, terms: Terms, maps: LevelMaps, starts: Ints, spread: float, unit: float
) -> tuple[tuple[Shrunk, ...], tuple[Pool, ...]]:
    """The problem's shrunk sets and their pools, for a response with working `spread` and `unit`."""
    members: dict[tuple[Any, bytes], list[int]] = {}
    for prior, columns in priors.linear:
        if prior._kind == "shrinkage":
            for j in columns:
                members.setdefault((prior, maps.columns[j].matrix.tobytes()), []).append(int(j))
    sets: list[Shrunk] = []
    pools: list[Pool] = []
    for (prior, _), listed in members.items():
        columns, level_map = np.array(listed), maps.columns[listed[0]]
        if (kind := _KINDS.get(prior._distribution)) is None:
            raise BqregError(f"{type(prior).__name__} is not a shrinkage prior that the sampler knows.")
        label = f"{'inclusion' if kind == SPIKE else 'scale'}({type(prior).__name__})"
        if any(earlier.label == label for earlier in pools):
            label += f" of {terms.columns[listed[0]]}"
        positions = range(len(sets), len(sets) + level_map.size)
        pools.append(Pool(prior, kind, columns, level_map, positions, label))
        for j, largest_loading in enumerate(np.abs(level_map.matrix).max(axis=0)):
            sets.append(
                _shrunk(prior, kind, starts[columns] + j, spread / largest_loading, unit * largest_loading)
            )
    return tuple(sets), tuple(pools)


def _shrunk(prior: Any, kind: int, parameters: Ints, spread: float, unit: float) -> Shrunk:
    if kind == SPIKE:
        slab = spread if prior.scale is None else prior.scale / unit
        return Shrunk(SPIKE, parameters, slab, prior.inclusion is None, prior.inclusion)
    if prior.scale is not None:
        return Shrunk(kind, parameters, prior.scale / unit, learnt=False)
    # Either way the columns together are expected to explain about the response's spread.
    count = len(parameters)
    return Shrunk(kind, parameters, spread / (math.sqrt(count) if kind == LASSO else count))


def hyper_draws(
    pools: Sequence[Pool], sets: Sequence[Shrunk], hyper: Floats, levels: Ints, unit: float
) -> dict[str, Floats]:
    """Draws (chains, draws, levels) of each learnt hyperparameter, from those of the whole problem."""
    draws = {}
    for column_pool in pools:
        if sets[column_pool.sets[0]].learnt:
            loadings = column_pool.level_map.matrix[levels]
            values = hyper[..., np.array(column_pool.sets) - len(sets)]
            if column_pool.kind == SPIKE:
                draws[column_pool.label] = 1 - np.prod(1 - values[..., None, :] * (loadings != 0), axis=-1)
            else:
                draws[column_pool.label] = unit * np.sqrt(np.exp(2 * values) @ (loadings**2).T)
    return draws


def inclusion(pools: Sequence[Pool], terms: Terms, posterior: Floats) -> dict[str, Floats]:
    """The share (K,) of the raw draws (chains, draws, K, columns) in which each coefficient is not zero."""
    columns = sorted(j for column_pool in pools if column_pool.kind == SPIKE for j in column_pool.columns)
    return {terms.columns[j]: np.mean(posterior[..., j] != 0, axis=(0, 1)) for j in columns}
