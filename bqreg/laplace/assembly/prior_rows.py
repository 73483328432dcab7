"""The caller's priors on unpenalised coefficients, as rows of standardised linear forms."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from bqreg.design import INTERCEPT, Floats, Ints, Terms
from bqreg.errors import BqregError
from bqreg.laplace.assembly.levels import ByName, LevelMaps, names_of
from bqreg.laplace.assembly.units import Units
from bqreg.priors import Differences, Flat, HalfT, Normal, Prior, StudentT, Wishart
from bqreg.priors.shrinkage import Shrinkage
from bqreg.samplers.problem import PriorRows

# By default the fitted values are normal around the response's centre, this many of its spreads wide.
_DEFAULT_WIDTH = 100.0


@dataclass(frozen=True, eq=False)
class Earlier(Prior):
    """The normal with the mean and covariance of an earlier fit's `draws`, (S, K, linear columns)."""

    draws: Floats


@dataclass(frozen=True, eq=False)
class Assignment:
    """Which linear columns each prior covers, and the prior, if any, on each smooth and each group term."""

    linear: list[tuple[Prior, Ints]]
    smooths: list[HalfT | None]
    groups: list[HalfT | Wishart | None]

    def covered(self, *kinds: type) -> Ints:
        """The columns whose own values have a prior of one of these kinds."""
        own = [(prior.base if isinstance(prior, Differences) else prior, at) for prior, at in self.linear]
        return np.concatenate([np.empty(0, np.int64), *(at for prior, at in own if isinstance(prior, kinds))])


def assign(prior: Any, terms: Terms) -> Assignment:
    """Match the `prior=` argument to the terms."""
    if not isinstance(prior, Mapping):
        linear = (
            [] if prior is None else [(_for_coefficients(prior, "prior"), _default_columns(prior, terms))]
        )
        return Assignment(linear, [None] * len(terms.smooths), [None] * len(terms.groups))
    given, linear = ByName("prior", prior), []
    for term in terms.linear:
        own = {
            j: given.get(terms.columns[j])
            for j in range(term.start, term.stop)
            if terms.columns[j] != term.name
        }
        rest = [j for j in range(term.start, term.stop) if own.get(j) is None]
        for value, columns in [*((value, [j]) for j, value in own.items()), (given.get(term.name), rest)]:
            if isinstance(value, Shrinkage) and term.name == INTERCEPT:
                raise BqregError(f"{type(value).__name__} is for slopes: the intercept cannot be shrunk.")
            if value is not None and columns:
                linear.append((_for_coefficients(value, f"The prior on {term.name}"), np.array(columns)))
    smooths = [_for_spread(given.get(*names_of(term)), term.name, (HalfT,)) for term in terms.smooths]
    groups = [_for_spread(given.get(*names_of(term)), term.name, (HalfT, Wishart)) for term in terms.groups]
    given.check_all_used()
    return Assignment(linear, smooths, groups)


def _for_coefficients(prior: Any, what: str) -> Prior:
    if isinstance(prior, HalfT | Wishart):
        raise BqregError(
            f'{type(prior).__name__} is for a smooth or a group term: name one, as in prior={{"g": ...}}.'
        )
    if not isinstance(prior, Prior):
        raise BqregError(f"{what} must be an object from bqreg.priors, such as Normal(0, 1), not {prior!r}.")
    return prior


def _for_spread(prior: Any, name: str, kinds: tuple[type, ...]) -> Any:
    if prior is not None and not isinstance(prior, kinds):
        raise BqregError(
            f"The prior on {name} must be {' or '.join(k.__name__ for k in kinds)}, not {prior!r}."
        )
    return prior


def _default_columns(prior: Prior, terms: Terms) -> Ints:
    """The slopes, unless the prior is flat or has a value for the intercept too."""
    own = [getattr(prior, name, 0) for name in ("mean", "sd", "cov", "scale")]
    sized = isinstance(prior, Normal | StudentT) and any(np.shape(v)[:1] == (terms.n_linear,) for v in own)
    columns = np.arange(
        terms.has_intercept and not (sized or isinstance(prior, Flat | Earlier)), terms.n_linear
    )
    if not columns.size and not isinstance(prior, Flat):
        raise BqregError(
            'A single prior covers the slopes, and this model has none. Use prior={"Intercept": ...}.'
        )
    return columns


class RowBuilder:
    """Collects prior rows over the free parameters of `level_map`, which is (K × width, M)."""

    def __init__(
        self, terms: Terms, maps: LevelMaps, units: Units, level_map: sparse.csr_array, n_levels: int
    ) -> None:
        self._terms, self._maps, self._units, self._map, self._n_levels = (
            terms,
            maps,
            units,
            level_map,
            n_levels,
        )
        self._width, self._count = level_map.shape[0] // n_levels, 0
        self._entries: list[tuple[Ints, Ints, Floats]] = [
            (np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        ]
        self._centres: list[Floats] = [np.empty(0)]
        self._dfs: list[Floats] = [np.empty(0)]

    def rows(self) -> PriorRows:
        """Everything collected, less the rows that the constraints make vanish."""
        row, column, value = map(np.concatenate, zip(*self._entries, strict=True))
        rows = sparse.csr_array((value, (row, column)), (self._count, self._map.shape[0])) @ self._map
        rows.eliminate_zeros()
        live = np.flatnonzero(np.diff(rows.indptr))
        rows = rows if len(live) == self._count else rows[live]
        return PriorRows(rows, np.concatenate(self._centres)[live], np.concatenate(self._dfs)[live])

    def add_default(self, columns: Ints, gram: Floats, spread: float) -> None:
        """The weak default on `columns`, with mean cross-products `gram`; recoding them leaves it alone."""
        forms = np.zeros((len(columns), len(self._units.sds)))
        forms[:, columns] = np.linalg.cholesky(gram + 1e-13 * np.eye(len(gram))).T / (_DEFAULT_WIDTH * spread)
        for k in range(self._n_levels):
            self._append([(k, forms)], np.zeros(len(forms)), np.inf)

    def add_cap(self, columns: Ints, sd: float) -> None:
        """Independent normal factors with the working `sd` on `columns`, on top of their own prior."""
        for k in range(self._n_levels):
            here = [j for j in columns if k in self._maps.columns[j].anchors]
            self._append([(k, np.eye(len(self._units.sds))[here] / sd)], np.zeros(len(here)), np.inf)

    def add(self, prior: Prior, columns: Ints) -> None:
        """The caller's `prior` on `columns`."""
        if isinstance(prior, Earlier):
            self._add_earlier(prior)
        elif isinstance(prior, Differences):
            self._add_differences(prior, columns)
        elif isinstance(prior, Normal | StudentT):
            for k, forms, centre in self._at_anchors(prior, columns):
                self._add_forms([(k, forms)], centre, getattr(prior, "df", np.inf))
        elif not isinstance(prior, Flat):
            raise BqregError(f"This model cannot take the prior {type(prior).__name__}.")

    def _at_anchors(self, prior: Normal | StudentT, columns: Ints) -> Iterator[tuple[int, Floats, Floats]]:
        """Each column's form, given the more widely shared columns, at the levels that determine it."""
        order = np.argsort([self._maps.columns[j].size for j in columns], kind="stable")
        forms, centre = self._standardise(prior, columns, order)
        anchors = [self._maps.columns[j].anchors for j in columns[order]]
        for k in range(self._n_levels):
            here = np.array([k in levels for levels in anchors])
            yield k, forms[here], centre[here]

    def _standardise(self, prior: Normal | StudentT, columns: Ints, order: Ints) -> tuple[Floats, Floats]:
        size = len(columns)
        mean = self._shaped(prior.mean, "mean", (size,), columns)
        if isinstance(prior, Normal) and prior.cov is not None:
            cov = self._shaped(prior.cov, "cov", (size, size), columns, exact=True)
            whitener = np.tril(np.linalg.inv(np.linalg.cholesky(cov[np.ix_(order, order)])))
        else:
            sd = prior.scale if isinstance(prior, StudentT) else 1.0 if prior.sd is None else prior.sd
            whitener = np.diag(1 / self._shaped(sd, "scale", (size,), columns)[order])
        forms = np.zeros((size, self._terms.n_linear))
        forms[:, columns[order]] = whitener
        return forms, whitener @ mean[order]

    def _add_differences(self, prior: Differences, columns: Ints) -> None:
        if all(self._maps.columns[j].size == 1 and not np.ptp(self._maps.columns[j].matrix) for j in columns):
            raise BqregError(
                "A Differences prior needs several levels, and a term that is not shared by all of them."
            )
        scale = np.asarray(prior.scale, dtype=float)
        scale = self._shaped(
            scale[:, None] if scale.ndim == 1 else scale, "scale", (self._n_levels - 1, len(columns)), columns
        )
        for k in range(1, self._n_levels):
            forms = np.eye(self._terms.n_linear)[columns] / scale[k - 1][:, None]
            other = k - 1 if prior.reference == "previous" else 0
            self._add_forms([(k, forms), (other, -forms)], np.zeros(len(forms)), prior.df or np.inf)
        if isinstance(prior.base, Normal | StudentT):
            forms, centre = self._standardise(prior.base, columns, np.arange(len(columns)))
            self._add_forms([(0, forms)], centre, getattr(prior.base, "df", np.inf))

    def _add_earlier(self, prior: Earlier) -> None:
        column = np.concatenate(
            [[j] * m.size for j, m in enumerate(self._maps.columns[: self._terms.n_linear])]
        )
        level = np.concatenate([m.anchors for m in self._maps.columns[: self._terms.n_linear]])
        draws = prior.draws[:, level, column]
        sd = draws.std(axis=0)
        values, axes = np.linalg.eigh(np.atleast_2d(np.cov((draws / np.where(sd > 0, sd, 1)).T)))
        if values[0] < 1e-14 * values[-1] or not sd.all():
            raise BqregError(
                "The earlier result's covariance is singular: it has too few draws, or it shares terms "
                "across levels that this model lets vary."
            )
        whitener = (axes / np.sqrt(values)).T / sd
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
            names = ", ".join(self._terms.columns[j] for j in columns[:10])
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
