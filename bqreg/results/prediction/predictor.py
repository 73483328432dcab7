"""The linear predictor of a fit on a design: its mean, its draws and its intervals, as arrays."""

import functools
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from bqreg.design import Design, Floats, Ints
from bqreg.fit import Fit, GroupDraws, estimate_of
from bqreg.numerics.chains import Run
from bqreg.numerics.order_statistics import row_bounds

_CHUNK_VALUES = 2**18


class Predictor:
    """Offset, columns and group effects, at each level. A design without groups stands for the population.

    A model with a further part in its predictor subclasses this, and adds the part in `mean` and `draws`.
    """

    is_linear = True  # in the coefficients

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    @functools.cached_property
    def coefficients(self) -> Floats:
        """The estimates, (K, p)."""
        return estimate_of(self.fit.coefficients, self.fit.estimate)

    @functools.cached_property
    def effects(self) -> list[Floats]:
        """The estimates (G + 1, K, q) of each term's effects, of which the last are an unseen group's."""
        return [_by_level(group, estimate_of(group.effects, group.estimate)) for group in self.fit.groups]

    @functools.cached_property
    def undetermined(self) -> np.ndarray:
        """Hook: flags (K, p) of the coefficients of which the data say nothing."""
        return np.zeros(self.fit.coefficients.shape[1:], bool)

    def check_new_rows(self, design: Design) -> None:
        """Hook: warn of rows that lie beyond the data in a way that the formula alone cannot tell."""

    def mean(self, design: Design, draw: int | None = None) -> Floats:
        """The posterior mean (n, K), or the value at one raw `draw` of the coefficients and effects."""
        coefficients, by_term = self.coefficients, self.effects
        if draw is not None and self.fit.raw_coefficients is not None:
            coefficients = self.fit.raw_coefficients[draw]
            by_term = [
                _by_level(g, g.raw_effects[draw]) for g in self.fit.groups if g.raw_effects is not None
            ]
        mean = design.X @ coefficients.T
        if design.offset is not None:
            mean += design.offset[:, None]
        for effects, grouped in zip(by_term, design.groups):
            codes = np.minimum(grouped.codes, len(effects) - 1)
            for column in range(effects.shape[2]):
                mean += effects[codes, :, column] * grouped.values[:, column, None]
        return mean

    def rearranged(self, design: Design) -> Floats:
        """The `mean`, made monotone in the level by sorting it.

        Convex curves take a running maximum instead, and concave ones a running minimum, because the greatest
        of several convex curves is convex but the least or the middle one need not be.
        """
        mean, curvature = self.mean(design), design.terms.curvature
        if curvature == "convex":
            return np.maximum.accumulate(mean, axis=1)
        return (
            np.minimum.accumulate(mean[:, ::-1], axis=1)[:, ::-1] if curvature == "concave" else np.sort(mean)
        )

    def draws(self, design: Design, rows: Ints, level: int) -> Floats:
        """The draws (len(rows), S) at one level, for a few of the design's rows."""
        draws = design.X[rows] @ self.fit.coefficients[:, level].T
        if design.offset is not None:
            draws += design.offset[rows, None]
        for term, (group, grouped) in enumerate(zip(self.fit.groups, design.groups)):
            codes, values = grouped.codes[rows], grouped.values[rows]
            seen = codes < group.effects.shape[2]
            distinct, inverse = np.unique(np.where(seen, codes, 0), return_inverse=True)
            for source in np.flatnonzero(group.level_map[level]):
                loadings = group.level_map[level, source] * values * seen[:, None]
                for column in range(values.shape[1]):
                    effects = np.ascontiguousarray(group.effects[:, source, :, column][:, distinct].T)
                    draws += loadings[:, column, None] * effects[inverse]
            if not seen.all():
                variance = _quadratic(values[~seen], self.covariance(term, level))
                draws[~seen] += np.sqrt(variance) * _normal_scores(draws.shape[1], term)
        return draws

    def covariance(self, term: int, level: int) -> Floats:
        """Draws (S, q, q) of the covariance of a group's effects at one level."""
        group = self.fit.groups[term]
        covariance = group.covariance.reshape(-1, *group.covariance.shape[2:])
        return np.einsum("m,smij->sij", group.level_map[level] ** 2, covariance)

    def unseen_spread(self, design: Design) -> Floats:
        """The standard deviation (n, K) of the effects of unseen groups; zero for the other rows."""
        variance = np.zeros((len(design.rows), len(self.fit.tau)))
        for term, grouped in enumerate(design.groups):
            unseen = grouped.codes >= self.fit.groups[term].effects.shape[2]
            variance[unseen] += _quadratic(grouped.values[unseen], self._mean_covariance(term))
        return np.sqrt(variance)

    def spread_factors(self, design: Design, rows: Ints, level: int) -> Floats:
        """Draws (len(rows), S) of the factor by which the true `unseen_spread` differs from its estimate."""
        variance = np.zeros((len(rows), len(self.fit.coefficients)))
        for term, grouped in enumerate(design.groups):
            unseen = grouped.codes[rows] >= self.fit.groups[term].effects.shape[2]
            variance[unseen] += _quadratic(grouped.values[rows[unseen]], self.covariance(term, level))
        mean = variance.mean(axis=1, keepdims=True)
        return np.sqrt(np.divide(variance, mean, out=np.ones_like(variance), where=mean > 0))

    def unseen_effects(self, design: Design, size: int, generator: np.random.Generator) -> list[Floats]:
        """For each term, standard normal draws (unseen groups, q, size) for `unseen_shift`."""
        normals = []
        for group, grouped in zip(self.fit.groups, design.groups):
            n_seen, width = group.effects.shape[2:]
            n_unseen = max(0, _largest(grouped.codes) + 1 - n_seen)
            normals.append(generator.standard_normal((n_unseen, width, size)))
        return normals

    def unseen_shift(self, design: Design, rows: Ints, normals: list[Floats], size: int) -> Floats:
        """What simulated effects of unseen groups add to the quantiles of `rows`, (len(rows), size, K)."""
        shift = np.zeros((len(rows), size, len(self.fit.tau)))
        for term, grouped in enumerate(design.groups):
            new = grouped.codes[rows] - self.fit.groups[term].effects.shape[2]
            if (unseen := new >= 0).any():
                variances, vectors = np.linalg.eigh(self._mean_covariance(term))
                root = np.einsum("kia,ka,kja->kij", vectors, np.sqrt(np.maximum(variances, 0)), vectors)
                loadings = np.einsum("ni,kij->njk", grouped.values[rows[unseen]], root)
                shift[unseen] += np.einsum("njs,njk->nsk", normals[term][new[unseen]], loadings)
        return shift

    def _mean_covariance(self, term: int) -> Floats:
        group = self.fit.groups[term]
        return np.einsum("km,mij->kij", group.level_map**2, group.covariance.mean(axis=(0, 1)))

    def bounds(self, design: Design, alpha: float) -> Floats:
        """The equal-tailed intervals, (2, n, K)."""
        return self._bounds(self.draws, design, alpha)

    def _bounds(self, draws: Callable[[Design, Ints, int], Floats], design: Design, alpha: float) -> Floats:
        """Take a few rows' draws at a time on each core."""
        n, (size, levels, _) = len(design.rows), self.fit.coefficients.shape
        # Rows of one group go together, so that its draws are gathered once.
        order = np.arange(n)
        if design.groups:
            order = np.argsort(max((grouped.codes for grouped in design.groups), key=_largest), kind="stable")
        step = max(1, _CHUNK_VALUES // size)
        chunks = -(-n // step)
        run = Run.checked()
        threads = max(1, min(run.n_jobs, chunks // 8))
        found = np.empty((2, n, levels))

        def work(thread: int, start: int, stop: int) -> None:
            for turn in range(start, stop):
                rows = order[(turn * threads + thread) * step :][:step]
                for level in range(levels if rows.size else 0):
                    found[:, rows, level] = row_bounds(draws(design, rows, level), alpha)

        workers = [functools.partial(work, thread) for thread in range(threads)]
        run.advance(workers, -(-chunks // threads), "predicting")
        return found


def _by_level(group: GroupDraws, effects: Floats) -> Floats:
    """A term's effects (m, G, q) as (G + 1, K, q), in which the last stands for every unseen group."""
    effects = np.einsum("km,mgq->gkq", group.level_map, effects)
    return np.concatenate([effects, np.zeros_like(effects[:1])])


def _largest(codes: Ints) -> int:
    return int(codes.max(initial=0))


def _quadratic(values: Floats, covariances: Floats) -> Floats:
    """v'Σv for each of n rows v and each of m matrices Σ, (n, m)."""
    products = (values[:, :, None] * values[:, None, :]).reshape(len(values), values.shape[1] ** 2)
    return np.maximum(products @ covariances.reshape(len(covariances), -1).T, 0)


@functools.lru_cache(maxsize=16)
def _normal_scores(size: int, term: int) -> Floats:
    """An evenly spaced normal sample in a fixed order, which stands for the effect of any unseen group.

    NumPy keeps the stream of `RandomState` the same in every release, so saved results keep their intervals.
    """
    ranks = np.random.RandomState(term).permutation(size)
    return np.array([NormalDist().inv_cdf((rank + 0.5) / size) for rank in ranks])
