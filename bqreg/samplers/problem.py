"""The one structure behind every Laplace model, and the draws that a sampler makes of it.

At level k the quantile of row i is z_i'(map_k θ). The row z_i holds p dense columns and then a few
entries among the group columns; θ holds the M free parameters. The posterior is proportional to

    prior(θ) · Π_k prior(σ_k) σ_k^(-Σ_i w_ik) exp(-Σ_i w_ik ρ_k(y_ik - z_i' map_k θ) / σ_k)

with ρ_k the check loss. Everything is in working units, where responses and columns are near 1.
"""

import functools
import itertools
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from bqreg.design import Band, Floats, Ints
from bqreg.numerics.densities import StudentRows, student_precision
from bqreg.numerics.geometry import Geometry

# How a component's covariance follows from its hyperparameters; see `samplers.variances`.
INDEPENDENT, DECAYING, CORRELATED, WISHART, HELD = range(5)
# The distribution of a shrunk parameter's variance; see `samplers.gibbs.shrinkage`.
LASSO, ADAPTIVE, HORSESHOE, SPIKE = range(4)

_SPREAD_DRAWS = 200
_CHUNK = 2**16  # numbers


@dataclass(frozen=True, eq=False)
class PriorRows:
    """Each entry of `rows @ θ - centre` is an independent Student-t with `df`; infinite df is normal."""

    rows: sparse.csr_array
    centre: Floats
    df: Floats

    def precision(self, theta: Floats) -> Floats:
        """Each row's expected precision in the scale-mixture form, given θ."""
        return student_precision((self.rows @ theta - self.centre) ** 2, self.df)

    def dense(self) -> StudentRows:
        """The same prior, with its rows as an array."""
        return StudentRows(self.rows.toarray(), self.centre, self.df)


@dataclass(frozen=True, eq=False)
class Component:
    """Each row of `units` (U, q) indexes parameters that are N(0, Σ), with one learnt Σ for all rows.

    No data row touches two units. Standard deviations are half-t with `df` and `scale` (1, 1); for
    `WISHART` the precision is Wishart with `df` and the inverse of `scale` (q, q). If `held` (q, q) is
    given, Σ⁻¹ is fixed there and the hyperparameters are idle. With sampling `weights` (U,), a unit's
    parameters are its effects times the root of its weight, which counts the effects' prior that many times.
    """

    kind: int
    units: Ints
    df: float
    scale: Floats
    held: Floats | None = None
    weights: Floats | None = None

    @property
    def n_hyper(self) -> int:
        """The number of hyperparameters."""
        q = self.units.shape[1]
        return {INDEPENDENT: 1, DECAYING: 2}.get(self.kind, q * (q + 1) // 2)


@dataclass(frozen=True, eq=False)
class Shrunk:
    """`parameters` of dense columns that share a shrinkage prior, and its one hyperparameter.

    If that is `learnt`, the global scale is half-Cauchy with `scale`; otherwise it is `scale`. For `SPIKE`,
    `scale` is the slab's, and the probability of inclusion is uniform if learnt and otherwise `inclusion`.
    """

    kind: int
    parameters: Ints
    scale: float
    learnt: bool = True
    inclusion: float | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """Data, constraints and priors of a joint Laplace posterior.

    Attributes
    ----------
    X, y, weights
        (·, n, p), (·, n) and (·, n), whose first axis has length K, or 1 if all levels have the same.
    map
        (K × width, M): the coefficient of every column at every level, from the free parameters.
    scale
        σ (K,) if it is fixed. Otherwise σ_k is inverse gamma with `scale_prior`'s shape and rate.
    group_columns, group_values
        (n, Q): the columns, from p up and increasing along a row, and values of each row's group entries.
    signs
        (n,) 1 or -1, for a binary response: whether a latent Laplace response with scale 1 lies above `y`.
        A row's factor is then its probability to the power w/σ, with σ fixed.
    bands
        Spline columns of `X` again, in the form that costs four entries a row.
    geometries
        Of each of `X`. They pass to every copy of the problem that has the same rows, and are otherwise new.
    """

    X: Floats
    y: Floats
    weights: Floats
    tau: Floats
    map: sparse.csr_array
    prior: PriorRows
    scale: Floats | None = None
    scale_prior: tuple[float, float] = (0.0, 0.0)
    group_columns: Ints = field(default_factory=lambda: np.empty((0, 0), np.int64))
    group_values: Floats = field(default_factory=lambda: np.empty((0, 0)))
    components: tuple[Component, ...] = ()
    shrunk: tuple[Shrunk, ...] = ()
    signs: Floats | None = None
    bands: tuple[Band, ...] = ()
    geometries: tuple[Geometry, ...] = ()

    def __post_init__(self) -> None:
        if len(self.geometries) != len(self.X) or not all(map(Geometry.describes, self.geometries, self.X)):
            object.__setattr__(self, "geometries", tuple(map(Geometry, self.X)))

    @property
    def n_free(self) -> int:
        """M, the number of free parameters."""
        return self.map.shape[1]

    @property
    def width(self) -> int:
        """The number of columns at one level, dense and group."""
        return self.map.shape[0] // len(self.tau)

    @property
    def is_linear(self) -> bool:
        """Whether the response is observed and there are only dense columns, with fixed priors."""
        return not (self.components or self.shrunk) and self.width == self.X.shape[2] and self.signs is None

    @property
    def n_hyper(self) -> int:
        """The number of hyperparameters: those of the components, then one for each shrunk set."""
        return sum(component.n_hyper for component in self.components) + len(self.shrunk)

    @property
    def scale_shape(self) -> Floats:
        """The shape (K,) of σ's inverse gamma given θ."""
        return self.scale_prior[0] + np.resize(self.weights.sum(axis=1), len(self.tau))

    @functools.cached_property
    def grouped(self) -> list[Component]:
        """The components of group effects. The others are smooths'."""
        columns = np.repeat(np.arange(self.map.shape[0]) % self.width, np.diff(self.map.indptr))
        is_effect = np.zeros(self.n_free, bool)
        is_effect[self.map.indices[columns >= self.X.shape[2]]] = True
        return [component for component in self.components if is_effect[component.units].any()]

    @functools.cached_property
    def penalties(self) -> list[Component]:
        """The components of smooths that learn one variance for all their coefficients."""
        learnt = [
            component
            for component in self.components
            if component.kind == INDEPENDENT and component.held is None
        ]
        return [component for component in learnt if component not in self.grouped]

    def level(self, k: int) -> tuple[Floats, Floats, Floats]:
        """X, y and the weights at level k."""
        return self.X[k % len(self.X)], self.y[k % len(self.y)], self.weights[k % len(self.weights)]

    def geometry(self, k: int) -> Geometry:
        """That of level k's X."""
        return self.geometries[k % len(self.geometries)]

    def take(self, rows: Ints) -> "Problem":
        """The problem of these rows, which may repeat."""
        grouped = rows if self.group_columns.size else slice(None)
        return replace(
            self,
            X=self.X[:, rows],
            y=self.y[:, rows],
            weights=self.weights[:, rows],
            group_columns=self.group_columns[grouped],
            group_values=self.group_values[grouped],
            signs=None if self.signs is None else self.signs[rows],
            bands=tuple(band.take(rows) for band in self.bands),
        )

    def level_map(self, k: int) -> sparse.csr_array:
        """The rows of `map` for level k."""
        return self.map[k * self.width : (k + 1) * self.width] if len(self.tau) > 1 else self.map

    def column_map(self, columns: Ints, levels: Ints | None = None) -> sparse.csr_array:
        """The rows of `map` for these columns, at each of the `levels` in turn; by default at all."""
        levels = np.arange(len(self.tau)) if levels is None else levels
        return self.map[(levels[:, None] * self.width + columns).ravel()]

    def dense_maps(self) -> Floats:
        """`map` as a (K, width, M) array."""
        return self.map.toarray().reshape(len(self.tau), self.width, self.n_free)

    def fitted(self, k: int, coefficients: Floats, rows: slice = slice(None)) -> Floats:
        """Each row's quantile at level k, from that level's coefficients (width, ...)."""
        X = self.level(k)[0][rows]
        quantile = X @ coefficients[: X.shape[1]]
        for columns, values in zip(self.group_columns[rows].T, self.group_values[rows].T, strict=True):
            quantile += (coefficients.take(columns, axis=0).T * values).T
        return quantile

    def residuals(self, theta: Floats) -> Floats:
        """Residuals (K, n) at θ."""
        coefficients = (self.map @ theta).reshape(len(self.tau), -1)
        residuals = np.empty((len(coefficients), self.X.shape[1]))
        for k, beta in enumerate(coefficients):
            np.subtract(self.level(k)[1], self.fitted(k, beta), out=residuals[k])
        return residuals

    def hyper_slices(self) -> list[slice]:
        """Where each component's hyperparameters lie in a draw of them all."""
        ends = np.cumsum([0] + [component.n_hyper for component in self.components])
        return [slice(int(start), int(stop)) for start, stop in zip(ends[:-1], ends[1:], strict=True)]

    def shrinkage_precision(self, theta: Floats) -> sparse.csr_array:
        """The diagonal matrix of 1/E[θ²] for the shrunk parameters, over the draws `theta` (S, M)."""
        at = np.concatenate([np.empty(0, np.int64), *(shrunk.parameters for shrunk in self.shrunk)])
        precision = 1 / np.maximum(np.mean(theta[:, at] ** 2, axis=0), 1e-24)
        return sparse.csr_array((precision, (at, at)), (self.n_free,) * 2)

    def split(self) -> list["Part"]:
        """The sets of levels that share no parameter and no prior, each as a problem of its own."""
        whole = (np.arange(size) for size in (len(self.tau), self.n_free, self.n_hyper))
        return self._several_parts or [Part(self, *whole)]

    @functools.cached_property
    def _several_parts(self) -> list["Part"]:
        """Empty if there is just one, which would hold the problem itself and keep it from being freed."""
        hypers = np.arange(self.n_hyper)
        level_set, free_set = self._connected_sets() if len(self.tau) > 1 else (np.zeros(1), np.zeros(0))
        if not level_set.any():
            return []
        row_set = free_set[self.prior.rows.indices[self.prior.rows.indptr[:-1]]]
        parts = []
        for label in np.unique(level_set):
            levels, free, rows = (np.flatnonzero(sets == label) for sets in (level_set, free_set, row_set))
            components = [
                (replace(component, units=np.searchsorted(free, component.units)), hypers[where])
                for component, where in zip(self.components, self.hyper_slices(), strict=True)
                if free_set[component.units[0, 0]] == label
            ]
            sets = [
                (replace(shrunk, parameters=np.searchsorted(free, shrunk.parameters)), hypers[[c]])
                for c, shrunk in enumerate(self.shrunk, -len(self.shrunk))
                if free_set[shrunk.parameters[0]] == label
            ]
            X, y, weights = (a if len(a) == 1 else a[levels] for a in (self.X, self.y, self.weights))
            problem = replace(
                self,
                X=X,
                y=y,
                weights=weights,
                tau=self.tau[levels],
                map=self.column_map(np.arange(self.width), levels)[:, free],
                prior=PriorRows(self.prior.rows[rows][:, free], self.prior.centre[rows], self.prior.df[rows]),
                scale=None if self.scale is None else self.scale[levels],
                components=tuple(component for component, _ in components),
                shrunk=tuple(shrunk for shrunk, _ in sets),
            )
            part_hypers = np.concatenate([hypers[:0], *(h for _, h in [*components, *sets])])
            parts.append(Part(problem, levels, free, part_hypers))
        return parts

    def _connected_sets(self) -> tuple[Ints, Ints]:
        """Label levels and free parameters by their set in the graph of maps, prior rows and components."""
        from scipy.sparse.csgraph import connected_components

        mapped, prior = self.map.tocoo(), self.prior.rows.tocoo()
        first_row = self.n_free + len(self.tau)
        pooled = [*(c.units.ravel() for c in self.components), *(shrunk.parameters for shrunk in self.shrunk)]
        heads = [mapped.col, prior.col, *pooled]
        tails = [
            self.n_free + mapped.row // self.width,
            first_row + prior.row,
            *(np.full(len(parameters), parameters[0]) for parameters in pooled),
        ]
        size = first_row + prior.shape[0]
        edges = (np.concatenate(heads), np.concatenate(tails))
        graph = sparse.coo_array((np.ones(len(edges[0])), edges), (size, size))
        _, labels = connected_components(graph, directed=False)
        return labels[self.n_free : first_row], labels[: self.n_free]


@dataclass(frozen=True, eq=False)
class Part:
    """A problem, with the positions of its levels, free parameters and hyperparameters in the whole."""

    problem: Problem
    levels: Ints
    free: Ints
    hypers: Ints


@dataclass(frozen=True, eq=False)
class Draws:
    """Free parameters, σ and hyperparameters, each (chains, draws, ·)."""

    theta: Floats
    scale: Floats
    hyper: Floats

    @classmethod
    def empty(cls, problem: Problem, chains: int, draws: int) -> "Draws":
        """Uninitialised arrays for the draws of `problem`."""
        sizes = (problem.n_free, len(problem.tau), problem.n_hyper)
        return cls(*(np.empty((chains, draws, size)) for size in sizes))

    @property
    def flat(self) -> Floats:
        """A (chains × draws, M) view of `theta`."""
        return self.theta.reshape(-1, self.theta.shape[2])

    def place(self, part: Part, draws: "Draws", kept: Ints | slice = slice(None)) -> None:
        """Copy in a part's σ, its hyperparameters, and those of its parameters that are `kept`."""
        self.scale[..., part.levels], self.hyper[..., part.hypers] = draws.scale, draws.hyper
        self.flat[:, part.free[kept]] = draws.flat[:, kept]


def check_loss(residual: Floats, tau: float | Floats) -> Floats:
    """ρ_τ of each residual."""
    return np.maximum(tau * residual, (tau - 1) * residual)


def posterior_fitted_sd(problem: Problem, draws: Draws) -> Floats:
    """The posterior standard deviation (K, n) of each row's quantile."""
    sample = draws.flat[:: max(1, len(draws.flat) // _SPREAD_DRAWS)]
    return fitted_sd_along(problem, (sample - sample.mean(axis=0)).T / np.sqrt(len(sample) - 1))


def fitted_sd_along(problem: Problem, factor: Floats) -> Floats:
    """The standard deviation (K, n) of each row's quantile, where θ has the covariance factor factor'.

    The factor is turned so that only p of its columns move the dense coefficients. What the others do to a
    row depends on its groups alone.
    """
    (_, n, p), columns, values = problem.X.shape, problem.group_columns.T, problem.group_values.T
    squares = np.zeros((len(problem.tau), n))
    for k, variance in enumerate(squares):
        moves = problem.level_map(k) @ factor
        axes = np.linalg.qr(moves[:p].T)[0]
        along, step = moves @ axes, max(1, _CHUNK // max(axes.shape[1], 1))
        for start in range(0, n, step):
            fitted = problem.fitted(k, along, slice(start, start + step))
            variance[start : start + step] = np.einsum("is,is->i", fitted, fitted)
        rest = moves - along @ axes.T
        for a, b in itertools.combinations_with_replacement(range(len(columns)), 2):
            variance += (1 if a == b else 2) * values[a] * values[b] * _inner(rest, columns[a], columns[b])
    return np.sqrt(np.maximum(squares, 0))


def _inner(matrix: Floats, first: Ints, second: Ints) -> Floats:
    """The inner products of these pairs of rows, of which many are the same."""
    partner = np.zeros(len(matrix), int)
    partner[first] = second
    products, others = np.vecdot(matrix, matrix[partner])[first], np.flatnonzero(partner[first] != second)
    for rows in np.array_split(others, 1 + len(others) * matrix.shape[1] // _CHUNK):
        products[rows] = np.vecdot(matrix[first[rows]], matrix[second[rows]])
    return products


def level_covariance(tau: Floats, scale: Floats) -> Floats:
    """The covariance (K, K) of one row's Laplace scores, at the true quantiles."""
    return (np.minimum.outer(tau, tau) - np.outer(tau, tau)) / np.outer(scale, scale)
