"""Tables of group effects, by factor. Terms that share a factor are shown together."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Floats, GroupTerm
from bqreg.errors import BqregError, suggest
from bqreg.results.prediction.predictor import Predictor
from bqreg.results.tables.parameters import Parameters, bounds, product_index

_BATCH_VALUES = 2**20


class UnknownFactorError(BqregError, KeyError):
    """The model has no group effects for a name."""

    __str__ = BqregError.__str__


class ByFactor(Mapping[str, Any]):
    """A table for each grouping factor, made when it is first asked for."""

    def __init__(self, factors: Sequence[str], make: Callable[[str], Any]) -> None:
        self._factors, self._make = factors, functools.cache(make)

    def __getitem__(self, factor: str) -> Any:
        return self._make(check_factor(factor, self._factors)).copy()

    def __contains__(self, factor: object) -> bool:
        return factor in self._factors

    def __iter__(self) -> Iterator[str]:
        return iter(self._factors)

    def __len__(self) -> int:
        return len(self._factors)

    def __repr__(self) -> str:
        return "\n\n".join(f"{factor}:\n{self[factor]}" for factor in self) or "{}"


def check_factor(factor: str, factors: Sequence[str]) -> str:
    """Return `factor` if the model has group effects for it."""
    if factor not in factors:
        known = f"It has them for {list(factors)}." if factors else "Add a term such as (1 | group)."
        raise UnknownFactorError(
            f"The model has no group effects for {factor!r}.{suggest(factor, factors)} {known}"
        )
    return factor


class Groups:
    """The group terms of a fit. Two terms with the same factor and column add up."""

    def __init__(self, terms: Sequence[GroupTerm], predictor: Predictor) -> None:
        self._terms, self._predictor, self._fit = terms, predictor, predictor.fit
        self.factors = tuple(dict.fromkeys(term.factor for term in terms))
        self.random = tuple(dict.fromkeys(term.factor for term in terms if term.is_random))
        self._with_intercept = next((term for term in terms if term.effects == "absorbed"), None)

    def _members(self, factor: str) -> list[tuple[int, GroupTerm]]:
        check_factor(factor, self.factors)
        return [(position, term) for position, term in enumerate(self._terms) if term.factor == factor]

    def columns(self, factor: str, absorbed: bool = True) -> list[str]:
        """The names of the effects that vary over `factor`, with or without one that is `absorbed`."""
        terms = [term for _, term in self._members(factor) if absorbed or term.is_random]
        return list(dict.fromkeys(column for term in terms for column in term.columns))

    def labels(self, factor: str) -> list[Any]:
        """The groups of `factor`."""
        return list(self._members(factor)[0][1].labels)

    def _level_axis(self) -> dict[str, Any]:
        return {} if self._fit.scalar_tau else {"tau": self._fit.tau}

    def intervals(self, factor: str, column: str, level: int, alpha: float) -> Floats:
        """The estimate and the bounds (G, 3) of one effect, from a few groups' draws at a time."""
        table = np.zeros((len(self.labels(factor)), 3))
        for position, term in (member for member in self._members(factor) if column in member[1].columns):
            table[:, 0] += self._predictor.effects[position][:-1, level, term.columns.index(column)]
            if term is self._with_intercept:
                # Files that hold no estimate of the effects centre them and the intercept on their draws.
                has_estimate = self._fit.groups[position].estimate is not None
                draws = self._fit.coefficients[:, level, 0]
                table[:, 0] += self._predictor.coefficients[level, 0] if has_estimate else draws.mean()
        step = max(1, _BATCH_VALUES // len(self._fit.coefficients))
        for start in range(0, len(table), step):
            draws = np.zeros((len(self._fit.coefficients), len(table[start : start + step])))
            for position, term in self._members(factor):
                group = self._fit.groups[position]
                for source in np.flatnonzero(group.level_map[level]) if column in term.columns else ():
                    effects = group.effects[:, source, start : start + step, term.columns.index(column)]
                    draws += group.level_map[level, source] * effects.astype(float)
                if term is self._with_intercept and column in term.columns:
                    draws += self._fit.coefficients[:, level, :1]
            table[start : start + step, 1:] = bounds(draws, alpha).T
        return table

    def effects(self, factor: str, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals with rows by (tau, term, group), less `tau` and `term` where there is no choice."""
        columns = self.columns(factor)
        maps = np.hstack([self._fit.groups[position].level_map for position, _ in self._members(factor)])
        _, distinct, inverse = np.unique(maps, axis=0, return_index=True, return_inverse=True)
        tables = np.array([[self.intervals(factor, c, level, alpha) for c in columns] for level in distinct])
        axes = self._level_axis() | ({"term": columns} if len(columns) > 1 else {})
        axes["group" if factor in axes else factor] = self.labels(factor)
        values = tables[inverse.ravel()].reshape(-1, 3)
        return pd.DataFrame(values, index=product_index(axes), columns=["mean", "lower", "upper"])

    def _covariance(self, factor: str) -> Floats:
        """Draws (S, K, q, q) of the covariance of all the factor's effects."""
        columns = self.columns(factor, absorbed=False)
        total = np.zeros((*self._fit.coefficients.shape[:2], len(columns), len(columns)))
        for position, term in (member for member in self._members(factor) if member[1].is_random):
            places = np.array([columns.index(column) for column in term.columns])
            for level in range(len(self._fit.tau)):
                total[:, level, places[:, None], places] += self._predictor.covariance(position, level)
        return total

    def sd(self, factor: str) -> Floats:
        """The posterior mean (K, q) of each effect's standard deviation."""
        return np.sqrt(np.einsum("skii->ski", self._covariance(factor))).mean(axis=0)

    def correlation(self, factor: str) -> pd.DataFrame:
        """The posterior mean of the correlation matrix, with rows by term, or by (tau, term)."""
        covariance, columns = self._covariance(factor), self.columns(factor, absorbed=False)
        sd = np.sqrt(np.einsum("skii->ski", covariance))
        with np.errstate(invalid="ignore"):
            mean = (covariance / sd[..., None] / sd[..., None, :]).mean(axis=0)
        index = product_index(self._level_axis() | {"term": columns})
        return pd.DataFrame(mean.reshape(len(index), -1), index=index, columns=pd.Index(columns, name="term"))

    def parameters(self) -> list[Parameters]:
        """Each term's draws, uncopied where levels are free or shared. A shared term has no `tau` axis."""
        blocks = []
        for term, group in zip(self._terms, self._fit.groups):
            effects, axes = group.effects, {}
            if self._fit.scalar_tau or (group.level_map.shape[1] == 1 and (group.level_map == 1).all()):
                level_map = group.level_map[:1]
            else:
                level_map, axes = group.level_map, self._level_axis()
            if not np.array_equal(level_map, np.eye(len(level_map))):
                needed = 8 * effects[:, 0].size * len(level_map)
                checks.memory(needed, f"The draws of {term.name}", "Use group_effects instead.")
                effects = np.einsum("km,smgq->skgq", level_map, effects)
            if term is self._with_intercept:
                effects = effects + self._fit.coefficients[:, :, :1, None]
            axes["group" if term.factor in ("tau", "term") else term.factor] = term.labels
            axes["term"] = term.columns
            shape = (*self._fit.posterior.shape[:2], *map(len, axes.values()))
            blocks.append(Parameters(term.name, axes, effects.reshape(shape)))
        return blocks
