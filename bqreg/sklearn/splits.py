"""Which rows to hold out, so that they are related to the fitted rows in the way that a new row is."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bqreg.design import Ints
from bqreg.sklearn.sample import Sample

Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Membership:
    """For each grouping factor of a formula, each row's group, and whether a fit has not seen it."""

    codes: dict[str, Ints]
    is_unseen: dict[str, Mask]
    count: int

    @classmethod
    def of(cls, result: Any, rows: pd.DataFrame) -> Self:
        """The groups of `rows` under a fitted result. A row that it cannot predict has the code -1."""
        recipe, codes, is_unseen = result._frame.recipe, {}, {}
        if recipe.terms.groups:
            design = recipe.apply(rows).design
            for term, grouped in zip(recipe.terms.groups, design.groups):
                codes[term.factor] = np.full(len(rows), -1, np.int64)
                codes[term.factor][design.rows] = grouped.codes
                is_unseen[term.factor] = codes[term.factor] >= len(term.labels)
        return cls(codes, is_unseen, len(rows))

    def by_unseen(self) -> dict[tuple[str, ...], Mask]:
        """The rows, divided by the factors in which their groups are unseen."""
        if not self.codes:
            return {(): np.ones(self.count, bool)}
        patterns, which = np.unique(np.column_stack([*self.is_unseen.values()]), axis=0, return_inverse=True)
        return {
            tuple(factor for factor, is_new in zip(self.codes, pattern) if is_new): which.ravel() == at
            for at, pattern in enumerate(patterns)
        }


@dataclass(frozen=True, eq=False)
class Units:
    """Each row's code among some independent units, and what to call them in a message."""

    codes: Ints
    noun: str


def has_new_clusters(sample: Sample, membership: Membership, unseen: Collection[str]) -> bool:
    """Whether a new row that is `unseen` in these factors should be taken to come from a new cluster.

    It cannot if one of its known groups lies within a cluster. With `time`, each cluster is a series
    that continues into the new rows, so it is not new either.
    """
    clusters = sample.codes("groups")
    if clusters is None or "time" in sample.design:
        return False
    return not any(
        _is_nested(codes, clusters) for name, codes in membership.codes.items() if name not in unseen
    )


def new_units(
    sample: Sample, membership: Membership, unseen: Collection[str], clustered: bool
) -> list[Units]:
    """The kinds of unit to hold out whole: the `unseen` factors' groups and any clusters, coarsest first.

    A kind that is nested in another is left out. If there are no groups or clusters, the units are the rows.
    """
    found = [Units(membership.codes[factor], f"groups of {factor}") for factor in unseen]
    if clustered and (clusters := sample.codes("groups")) is not None:
        found.append(Units(clusters, "clusters"))
    coarsest: list[Units] = []
    for units in sorted(found, key=lambda kind: len(np.unique(kind.codes))):
        if not any(_is_nested(units.codes, other.codes) for other in coarsest):
            coarsest.append(units)
    return coarsest or [Units(np.arange(len(sample)), "rows")]


def held_at_random(units: Ints, strata: Ints | None, share: float, generator: np.random.Generator) -> Mask:
    """The rows of a share of the units, which is as nearly as possible the same in every stratum."""
    _, first, which = np.unique(units, return_index=True, return_inverse=True)
    ranks = generator.permutation(len(first))
    if strata is None:
        return (ranks < round(share * len(first)))[which]
    is_held = np.empty(len(first), bool)
    steps = np.floor(share * np.arange(len(first) + 1) + generator.random())
    is_held[np.lexsort((ranks, strata[first]))] = np.diff(steps) > 0
    return is_held[which]


def held_latest(times: Ints, share: float) -> Mask:
    """The rows of the latest times, which make up at least a share of all."""
    return times >= np.sort(times)[-max(round(share * len(times)), 1)]


def _is_nested(inner: Ints, outer: Ints) -> bool:
    is_used = (inner >= 0) & (outer >= 0)
    return bool((pd.Series(outer[is_used]).groupby(inner[is_used]).nunique() == 1).all())
