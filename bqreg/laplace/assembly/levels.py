"""Each term's map from free parameters to levels, from `shared()` and `constraints=`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.constraints import Constraint
from bqreg.design import INTERCEPT, Design, Floats, GroupTerm, Ints, Shared, SmoothTerm
from bqreg.errors import BqregError, FormulaError, suggest


@dataclass(frozen=True, eq=False)
class LevelMap:
    """A coefficient's values at the K levels are `matrix` (K, m) times its free parameters."""

    matrix: Floats
    labels: tuple[str, ...]

    @property
    def size(self) -> int:
        """m, the number of free parameters."""
        return self.matrix.shape[1]

    @property
    def varies_freely(self) -> bool:
        """Whether each level has a parameter of its own."""
        return np.array_equal(self.matrix, np.eye(len(self.matrix)))

    @property
    def spans_levels(self) -> bool:
        """Whether some parameter serves several levels."""
        return bool((np.count_nonzero(self.matrix, axis=0) > 1).any())

    @property
    def determining_levels(self) -> Ints:
        """m levels whose values determine the others. A prior applies at these, so it counts once."""
        if self.size == len(self.matrix):
            return np.arange(self.size)
        from scipy.linalg import qr

        return np.sort(qr(self.matrix.T, mode="r", pivoting=True)[1][: self.size])


@dataclass(frozen=True, eq=False)
class LevelMaps:
    """The map of each dense column and of each group term."""

    columns: tuple[LevelMap, ...]
    groups: tuple[LevelMap, ...]


def names_of(term: SmoothTerm | GroupTerm) -> tuple[str, ...]:
    """What a dict of priors or constraints may call a term, most specific first."""
    return (term.name, term.factor) if isinstance(term, GroupTerm) else (term.name,)


class ByName:
    """A caller's dict keyed by term or column, which refuses the keys that match nothing."""

    def __init__(self, what: str, given: Mapping[Any, Any]) -> None:
        self._what, self._given = what, given
        self._asked: dict[str, None] = {}

    def get(self, *names: str) -> Any:
        """The value under the first of `names` that has one, or None."""
        self._asked.update(dict.fromkeys(names))
        return next((self._given[name] for name in names if name in self._given), None)

    def check_all_used(self) -> None:
        """Call once every term has been asked for."""
        for key in self._given:
            if key not in self._asked:
                raise BqregError(
                    f"{self._what} names {key!r}, which is no term of the model.{suggest(key, self._asked)} "
                    f"The terms are {', '.join(list(self._asked)[:20])}."
                )


def level_maps(design: Design, tau: Floats, constraints: Mapping[str, Any] | None) -> LevelMaps:
    """Work out every map, refusing those under which the levels cannot differ."""
    terms, given = design.terms, ByName("constraints", constraints or {})
    checks.memory(32.0 * len(tau) ** 2, f"A joint model of {len(tau):,} levels", "Use fewer levels in tau.")
    free = LevelMap(np.eye(len(tau)), tuple(f"{level:g}" for level in tau))

    def map_of(shared: Shared | None, *names: str) -> LevelMap:
        constraint = given.get(*names)
        if constraint is None:
            return free if shared is None else sharing(shared, tau)
        if shared is not None:
            raise BqregError(f"{names[0]} is inside shared() and also in constraints=. Use one or the other.")
        return _constrained(names[0], constraint, tau)

    columns = [
        map_of(term.shared, terms.columns[j], term.name)
        for term in terms.linear
        for j in range(term.start, term.stop)
    ]
    for smooth in terms.smooths:
        columns += [map_of(smooth.shared, *names_of(smooth))] * (smooth.stop - smooth.start)
    groups = tuple(map_of(term.shared, *names_of(term)) for term in terms.groups)
    given.check_all_used()
    if len(tau) > 1:
        _check_levels_can_differ(design, columns, groups)
    return LevelMaps(tuple(columns), groups)


def sharing(shared: Shared, tau: Floats) -> LevelMap:
    """The map of a term inside `shared()`."""
    tied = (
        range(len(tau)) if shared.tau is None else sorted({checks.level_position(t, tau) for t in shared.tau})
    )
    source_levels = np.array([tied[0] if k in tied else k for k in range(len(tau))])
    distinct = np.unique(source_levels)
    labels = tuple("shared" if k == tied[0] else f"{tau[k]:g}" for k in distinct)
    return LevelMap((source_levels[:, None] == distinct).astype(float), labels)


def _constrained(name: str, constraint: Any, tau: Floats) -> LevelMap:
    what = f"The constraint on {name}"
    matrix = checks.finite(what, constraint.matrix(tau) if isinstance(constraint, Constraint) else constraint)
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2 or len(matrix) != len(tau) or not matrix.size:
        raise BqregError(
            f"{what} has shape {matrix.shape}, but needs one row for each of the {len(tau)} levels."
        )
    rank = np.linalg.matrix_rank(matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300))
    if rank < matrix.shape[1]:
        raise BqregError(
            f"{what} has {matrix.shape[1]} columns but rank {rank}, so its parameters are not identified. "
            "Drop the redundant columns, or add levels."
        )
    return LevelMap(matrix, tuple(f"theta{j}" for j in range(matrix.shape[1])))


def _check_levels_can_differ(design: Design, columns: list[LevelMap], groups: tuple[LevelMap, ...]) -> None:
    def constant(level_map: LevelMap) -> bool:
        return not np.ptp(level_map.matrix, axis=0).any()

    if design.terms.has_intercept:
        tied = [INTERCEPT] if constant(columns[0]) else []
    else:
        tied = [
            term.name
            for term in design.terms.linear
            if all(map(constant, columns[term.start : term.stop]))
            and not np.ptp(design.X[:, term.start : term.stop].sum(axis=1))
        ]
        if not tied and all(map(constant, [*columns, *groups])) and not design.terms.indices:
            tied = ["every term"]
    if tied:
        raise FormulaError(
            f"With {tied[0]} shared across all levels, the intercept cannot vary and the quantiles cannot "
            "differ. Keep an intercept outside shared(), as in y ~ shared(x)."
        )


def table(design: Design, tau: Floats, maps: LevelMaps) -> pd.DataFrame:
    """The maps as one matrix, with rows by (tau, term) and a column per free parameter."""
    terms = design.terms
    named = [
        *zip(terms.columns[: terms.n_linear], maps.columns, strict=False),
        *((term.name, maps.columns[term.start]) for term in terms.smooths),
        *((term.name, level_map) for term, level_map in zip(terms.groups, maps.groups, strict=True)),
    ]
    labels = [f"{name}[{label}]" for name, level_map in named for label in level_map.labels]
    matrix, start = np.zeros((len(tau), len(named), len(labels))), 0
    for row, (_, level_map) in enumerate(named):
        matrix[:, row, start : start + level_map.size] = level_map.matrix
        start += level_map.size
    index = pd.MultiIndex.from_product([tau, [name for name, _ in named]], names=["tau", "term"])
    return pd.DataFrame(matrix.reshape(len(index), -1), index, pd.Index(labels, name="parameter"))
