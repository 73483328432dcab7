"""The caller's priors on unpenalised coefficients, as rows of standardised linear forms."""

import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from bqreg.design import Floats, Ints, Terms
from bqreg.errors import BqregError, names_in
from bqreg.laplace.assembly.levels import LevelMaps
from bqreg.laplace.assembly.units import Units
from bqreg.numerics.matrices import from_entries
from bqreg.samplers.problem import PriorRows

# By default the fitted values are normal around the response's centre, this many of its spreads wide.
DEFAULT_WIDTH = 100.0


class RowBuilder:
    """Collects prior rows over the free parameters of `level_map`, which is (K × width, M).

    If levels are kept `apart`, each gets its marginal prior, and `errors` (S, rows) holds its draws.
    """

    errors: Floats | None = None

    def __init__(
        self, terms: Terms, maps: LevelMaps, units: Units, level_map: sparse.csr_array, apart: bool = False
    ) -> None:
        self._apart = apart
        self._terms, self._maps, self._units, self._map = terms, maps, units, level_map
        self._n_levels = len((maps.columns + maps.groups)[0].matrix)
        self._width, self._count = level_map.shape[0] // self._n_levels, 0
        self._entries = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
        self._centres: list[Floats] = [np.empty(0)]
        self._dfs: list[Floats] = [np.empty(0)]

    def __bool__(self) -> bool:
        return self._count > 0

    def copy(self) -> Self:
        """A builder that starts with the same rows."""
        other = copy.copy(self)
        other._entries, other._centres, other._dfs = self._entries[:], self._centres[:], self._dfs[:]
        return other

    def rows(self) -> PriorRows:
        """Everything collected, less the rows that the constraints make vanish."""
        row, column, value = map(np.concatenate, zip(*self._entries, strict=True))
        rows = from_entries(value, row, column, (self._count, self._map.shape[0])) @ self._map
        rows.eliminate_zeros()
        nonzero = np.flatnonzero(np.diff(rows.indptr))
        rows = rows if len(nonzero) == self._count else rows[nonzero]
        return PriorRows(rows, np.concatenate(self._centres)[nonzero], np.concatenate(self._dfs)[nonzero])

    def add_default(self, columns: Ints, gram: Floats, width: float) -> Self:
        """The weak default on `columns`, given all the mean cross-products; recoding leaves it alone."""
        forms = np.zeros((len(columns), len(self._units.sds)))
        gram = gram[np.ix_(columns, columns)]
        forms[:, columns] = np.linalg.cholesky(gram + 1e-13 * np.eye(len(gram))).T / width
        for k in range(self._n_levels):
            self._append([(k, forms)], np.zeros(len(forms)), np.inf)
        return self

    def add_cap(self, columns: Ints, sd: float) -> None:
        """Independent normal factors with the working `sd` on `columns`, on top of their own prior."""
        for k in range(self._n_levels):
            here = [j for j in columns if k in self._maps.columns[j].determining_levels]
            self._append([(k, np.eye(len(self._units.sds))[here] / sd)], np.zeros(len(here)), np.inf)

    def add_location_scale(
        self, columns: Ints, mean: ArrayLike, scale: ArrayLike, cov: Any, df: float, first_level: bool
    ) -> None:
        """Student-t or normal priors on `columns`, at the `first_level` or at those that determine each.

        With a covariance, a column's row is its distribution given the columns that more levels share.
        """
        size, maps = len(columns), [self._maps.columns[j] for j in columns]
        order = (
            np.arange(size)
            if first_level
            else np.argsort([level_map.size for level_map in maps], kind="stable")
        )
        means = self._shaped(mean, "mean", (size,), columns)[order]
        if cov is None:
            whitener = np.diag(1 / self._shaped(scale, "scale", (size,), columns)[order])
        else:
            cov = self._shaped(cov, "cov", (size, size), columns, exact=True)
            whitener = np.tril(np.linalg.inv(np.linalg.cholesky(cov[np.ix_(order, order)])))
        forms, centre = np.zeros((size, self._terms.n_linear)), whitener @ means
        forms[:, columns[order]] = whitener
        determining_levels = [[0] if first_level else maps[j].determining_levels for j in order]
        for k in range(self._n_levels):
            here = np.array([k in levels for levels in determining_levels])
            self._add_forms([(k, forms[here])], centre[here], df)

    def add_differences(self, columns: Ints, scale: ArrayLike, df: float, reference: str) -> None:
        """Priors around zero on each level's difference from the "previous" or the "first"."""
        if all(self._maps.columns[j].size == 1 and not np.ptp(self._maps.columns[j].matrix) for j in columns):
            raise BqregError(
                "A Differences prior needs several levels, and a term that is not shared by all of them."
            )
        by_level = np.reshape(scale, (-1, 1)) if np.ndim(scale) == 1 else scale
        scales = self._shaped(by_level, "scale", (self._n_levels - 1, len(columns)), columns)
        for k in range(1, self._n_levels):
            forms = np.eye(self._terms.n_linear)[columns] / scales[k - 1][:, None]
            other = k - 1 if reference == "previous" else 0
            self._add_forms([(k, forms), (other, -forms)], np.zeros(len(forms)), df)

    def add_moments(self, draws: Floats) -> None:
        """The joint normal with the mean and covariance of `draws`, (S, K, linear columns)."""
        maps = self._maps.columns[: self._terms.n_linear]
        column = np.concatenate([[j] * level_map.size for j, level_map in enumerate(maps)])
        level = np.concatenate([level_map.determining_levels for level_map in maps])
        draws = draws[:, level, column]
        sd = draws.std(axis=0)
        values, axes = np.linalg.eigh(np.atleast_2d(np.cov((draws / np.where(sd > 0, sd, 1)).T)))
        if values[0] < 1e-14 * values[-1] or not sd.all():
            raise BqregError(
                "The earlier result's covariance is singular: it has too few draws, or it shares terms "
                "across levels that this model lets vary."
            )
        whitener = (axes / np.sqrt(values)).T / sd
        if self._apart:
            correlation = (axes * values) @ axes.T * (level[:, None] == level)
            whitener = np.linalg.inv(np.linalg.cholesky(correlation)) * (level[:, None] == level) / sd
            self.errors = (draws - draws.mean(axis=0)) @ whitener.T
        forms = np.zeros((self._n_levels, len(column), self._terms.n_linear))
        forms[level, :, column] = whitener.T
        self._add_forms(list(enumerate(forms)), whitener @ draws.mean(axis=0), np.inf)

    def _shaped(
        self, value: ArrayLike, name: str, shape: tuple[int, ...], columns: Ints, exact: bool = False
    ) -> Floats:
        array = np.asarray(value, dtype=float)
        fits = array.ndim <= len(shape) and all(
            a in (1, b) for a, b in zip(array.shape[::-1], shape[::-1], strict=False)
        )
        if array.shape != shape and (exact or not fits):
            names = names_in(self._terms.columns[j] for j in columns)
            raise BqregError(
                f"The prior's {name} has shape {np.shape(value)}, but {names} need shape {shape}."
            )
        return np.broadcast_to(array, shape)

    def _add_forms(self, parts: list[tuple[int, Floats]], centre: Floats, df: float) -> None:
        """Add rows Σ forms @ (level k's coefficients in the data's units) - centre."""
        converted = [(k, *self._units.forms(forms)) for k, forms in parts]
        self._append([(k, forms) for k, forms, _ in converted], centre - sum(c for _, _, c in converted), df)

    def _append(self, parts: list[tuple[int, Floats]], centre: Floats, df: float) -> None:
        for k, forms in parts:
            row, column = np.nonzero(forms)
            self._entries.append((self._count + row, k * self._width + column, forms[row, column]))
        self._centres.append(centre)
        self._dfs.append(np.full(len(centre), df))
        self._count += len(centre)
