"""A problem as flat arrays for kernels that build and factor its precision matrix again and again.

A pass over the rows gives one level's weighted cross-products of columns. A fixed sparse matrix then adds
them to the precision of the free parameters, whatever the constraints are. Free parameters are numbered in
elimination order throughout.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bqreg import checks
from bqreg.design import Floats, Ints
from bqreg.numerics import cholesky
from bqreg.numerics.compiler import kernel, returns_views
from bqreg.numerics.dense import add_scaled
from bqreg.numerics.matrices import pairs_within
from bqreg.samplers.problem import HELD, Component, Problem
from bqreg.samplers.variances import VarianceTarget, plain_brackets

CHUNK = 256


class Matrix(NamedTuple):
    """A sparse matrix by rows."""

    start: Ints  # (rows + 1,) where each row begins among the entries
    column: NDArray[np.uint32]  # unsigned, which spares the test for negative indices
    value: Floats

    @classmethod
    def of(cls, matrix: sparse.sparray) -> "Matrix":
        """From any of SciPy's formats."""
        rows = matrix.tocsr()
        return cls(rows.indptr.astype(np.int64), rows.indices.astype(np.uint32), rows.data.astype(float))

    def in_scipy(self, width: int) -> sparse.csr_array:
        """The same matrix, with `width` columns."""
        return sparse.csr_array((self.value, self.column, self.start), (len(self.start) - 1, width))


class Columns(NamedTuple):
    """The design. Cross-products lie in one vector: (width, p) with the dense columns, then the pairs."""

    dense: Floats  # (·, p, n)
    group_columns: Ints  # (n, Q)
    group_values: Floats  # (n, Q)
    pairs: Ints  # (n, Q(Q + 1)/2) where the product of two of a row's group entries goes
    width: int  # the number of columns at one level, dense and group
    n_products: int  # the length of one level's vector of cross-products
    map: Matrix  # (K × width, M) from the free parameters to the coefficients
    products: Matrix  # from each level's cross-products in turn to the precision's values


class Priors(NamedTuple):
    """The prior rows: the normal ones enter through `fixed`, and the others through `mixed`."""

    rows: Matrix
    centre: Floats
    df: Floats
    fixed: Floats  # precision values
    mixed: Matrix  # from each row's precision to the precision's values


class Offsets(NamedTuple):
    """Where each component's part of a flat array begins. Each field is (components + 1,)."""

    units: Ints
    slots: Ints
    scale: Ints
    hyper: Ints  # in a draw of all the hyperparameters
    brackets: Ints


class Components(NamedTuple):
    """The problem's variance components, with the arrays of all of them laid end to end."""

    kind: Ints  # (components,)
    size: Ints  # (components,) q, the number of effects of a unit
    df: Floats  # (components,) of the prior
    first: Offsets
    units: Ints  # (U × q) for each component: the parameters of each unit
    slots: Ints  # (U × q × q) for each: where each unit's block lies among the precision's values
    scale: Floats  # of the prior, or Σ⁻¹ where that is held
    brackets: Floats  # (h × h) for each: the intervals from which slice sampling starts

    @classmethod
    def of(cls, parts: Sequence[Component], rank: Ints, slots: Sequence[Ints]) -> "Components":
        """From a problem's components, each parameter's position, and each component's flat slots."""
        scales = [(part.scale if part.held is None else part.held).ravel() for part in parts]
        return cls(
            kind=np.array([part.kind if part.held is None else HELD for part in parts], np.int64),
            size=np.array([part.units.shape[1] for part in parts], np.int64),
            df=np.array([part.df for part in parts], float),
            first=Offsets(
                units=starts_of(part.units.size for part in parts),
                slots=starts_of(map(len, slots)),
                scale=starts_of(map(len, scales)),
                hyper=starts_of(part.n_hyper for part in parts),
                brackets=starts_of(part.n_hyper**2 for part in parts),
            ),
            units=np.concatenate([rank[:0], *(rank[part.units.ravel()] for part in parts)]),
            slots=np.concatenate([rank[:0], *slots]),
            scale=np.concatenate([np.empty(0), *scales]),
            brackets=np.concatenate([np.empty(0), *(plain_brackets(part).ravel() for part in parts)]),
        )


def starts_of(lengths: Iterable[int]) -> Ints:
    """Where each of some arrays of these lengths begins when they are joined, and where the last ends."""
    return np.cumsum([0, *lengths], dtype=np.int64)


class Layout(NamedTuple):
    """`rank[j]` is the position of the problem's parameter j in the elimination order."""

    rank: Ints
    pattern: cholesky.Pattern
    columns: Columns
    priors: Priors
    components: Components


def lay_out(problem: Problem) -> Layout:
    """Analyse the sparsity of `problem`."""
    size, width, n_levels = problem.n_free, problem.width, len(problem.tau)
    left, right, source, pairs, n_products = _products(problem)
    shifts = np.repeat(np.arange(n_levels) * width, len(left))
    data = _expand(problem.map, np.tile(left, n_levels) + shifts, np.tile(right, n_levels) + shifts)
    prior, mixed_rows = problem.prior, np.flatnonzero(np.isfinite(problem.prior.df))
    mixed = _expand(prior.rows, mixed_rows, mixed_rows)
    normal = prior.rows[np.flatnonzero(np.isinf(prior.df))]
    fixed = sparse.coo_array(normal.T @ normal)
    blocks = [pairs_within(c.units) for c in problem.components]
    heads = np.concatenate([data[1], mixed[1], fixed.row, *(a for a, _ in blocks)])
    tails = np.concatenate([data[2], mixed[2], fixed.col, *(b for _, b in blocks)])
    graph = sparse.csr_array((np.ones(len(heads)), (heads, tails)), (size, size))
    order = cholesky.elimination_order(graph + graph.T)
    rank = np.argsort(order)
    pattern = cholesky.analyse((graph + graph.T)[order][:, order])

    def slots(first: Ints, second: Ints) -> Ints:
        return cholesky.positions(pattern, rank[first], rank[second])

    def to_values(sources: Ints, count: int, first: Ints, second: Ints, coefficients: Floats) -> Matrix:
        entries = (coefficients, (sources, slots(first, second)))
        return Matrix.of(sparse.coo_array(entries, (count, len(pattern.row))))

    level, product = np.divmod(data[0], len(left))
    n = problem.X.shape[1]
    columns = Columns(
        dense=np.array(problem.X.transpose(0, 2, 1), order="C"),
        group_columns=np.ascontiguousarray(problem.group_columns.reshape(n, problem.group_columns.shape[1])),
        group_values=np.ascontiguousarray(problem.group_values.reshape(n, problem.group_values.shape[1])),
        pairs=pairs,
        width=width,
        n_products=n_products,
        map=Matrix.of(problem.map[:, order]),
        products=to_values(level * n_products + source[product], n_levels * n_products, *data[1:]),
    )
    priors = Priors(
        rows=Matrix.of(prior.rows[:, order]),
        centre=prior.centre,
        df=prior.df,
        fixed=cholesky.values_of(pattern, sparse.csr_array(fixed)[order][:, order]),
        mixed=to_values(mixed_rows[mixed[0]], len(prior.df), *mixed[1:]),
    )
    components = Components.of(problem.components, rank, [slots(*block) for block in blocks])
    return Layout(rank=rank, pattern=pattern, columns=columns, priors=priors, components=components)


def _products(problem: Problem) -> tuple[Ints, Ints, Ints, Ints, int]:
    """The two columns and the position of each cross-product; each row's pairs; the vector's length."""
    (_, n, p), width = problem.X.shape, problem.width
    left, right = np.nonzero(np.tri(width, p, dtype=bool))
    later, earlier = np.tril_indices(problem.group_columns.shape[1])
    keys = problem.group_columns[:, later] * width + problem.group_columns[:, earlier]
    distinct, pairs = np.unique(keys.ravel(), return_inverse=True)
    return (
        np.concatenate([left, distinct // width]),
        np.concatenate([right, distinct % width]),
        np.concatenate([left * p + right, width * p + np.arange(len(distinct))]),
        width * p + pairs.reshape(n, len(later)),
        width * p + len(distinct),
    )


def _expand(matrix: sparse.csr_array, left: Ints, right: Ints) -> tuple[Ints, Ints, Ints, Floats]:
    """The lower triangle of a b' + b a' (or of a a') for each pair of rows: (pair, i, j, value)."""
    counts = np.diff(matrix.indptr).astype(np.int64)
    sizes = counts[left] * counts[right]
    checks.memory(100 * sizes.sum(), "Coupling these columns and levels", "Use fewer levels or columns.")
    pair = np.repeat(np.arange(len(left)), sizes)
    within = np.arange(len(pair)) - (np.cumsum(sizes) - sizes)[pair]
    a, b = np.divmod(within, counts[right][pair])
    a, b = a + matrix.indptr[left][pair], b + matrix.indptr[right][pair]
    i, j, same = matrix.indices[a], matrix.indices[b], (left == right)[pair]
    value = matrix.data[a] * matrix.data[b] * np.where((i == j) & ~same, 2, 1)
    kept = ~same | (i >= j)
    return pair[kept], i[kept], j[kept], value[kept]


@kernel
def gather(matrix: Matrix, block: int, x: Floats, product: Floats) -> None:
    """Write A @ x to `product`, where `matrix` is a stack of blocks and A is the one numbered `block`."""
    start, column, value = matrix.start[block * len(product) :], matrix.column, matrix.value
    for i in range(len(product)):
        total = 0.0
        for t in range(np.uint64(start[i]), np.uint64(start[i + 1])):
            total += value[t] * x[column[t]]
        product[i] = total


@kernel
def scatter(matrix: Matrix, block: int, x: Floats, total: Floats) -> None:
    """Add A.T @ x to `total`, with A as in `gather`."""
    start, column, value = matrix.start[block * len(x) :], matrix.column, matrix.value
    for i in range(len(x)):
        for t in range(np.uint64(start[i]), np.uint64(start[i + 1])):
            total[column[t]] += value[t] * x[i]


@kernel
def prior_residuals(priors: Priors, theta: Floats) -> Floats:
    """Each prior row's centre, less its value at θ."""
    residual = np.empty(len(priors.df))
    gather(priors.rows, 0, theta, residual)
    for row in range(len(residual)):
        residual[row] = priors.centre[row] - residual[row]
    return residual


@kernel
@returns_views
def component_arrays(components: Components, c: int, hyper: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Flat views of component c's units (U × q), slots (U × q × q), scale, and its part of `hyper`."""
    first = components.first
    return (
        components.units[first.units[c] : first.units[c + 1]],
        components.slots[first.slots[c] : first.slots[c + 1]],
        components.scale[first.scale[c] : first.scale[c + 1]],
        hyper[first.hyper[c] : first.hyper[c + 1]],
    )


@kernel
def variance_target(components: Components, c: int, power: float) -> VarianceTarget:
    """The posterior of component c's hyperparameters, raised to a `power`."""
    log_scale = math.log(components.scale[components.first.scale[c]])
    return VarianceTarget(kind=components.kind[c], df=components.df[c], log_scale=log_scale, power=power)


@kernel
def subtract_fit(columns: Columns, k: int, theta: Floats, residual: Floats) -> None:
    """Take level k's quantiles at θ off `residual` (n,)."""
    dense, beta = columns.dense[k % len(columns.dense)], np.empty(columns.width)
    gather(columns.map, k, theta, beta)
    for j in range(len(dense)):
        add_scaled(-beta[j], dense[j], residual)
    group_columns, group_values = columns.group_columns, columns.group_values
    for c in range(group_columns.shape[1]):
        for i in range(len(residual)):
            residual[i] -= beta[group_columns[i, c]] * group_values[i, c]


@kernel
def accumulate(
    columns: Columns, k: int, weight: Floats, score: Floats, values: Floats, gradient: Floats
) -> None:
    """Add level k's Z' diag(weight) Z to the precision's `values`, and its Z' score to `gradient`."""
    dense = columns.dense[k % len(columns.dense)]
    group_columns, group_values, pairs = columns.group_columns, columns.group_values, columns.pairs
    p, n = dense.shape
    products, sums, weighted = np.zeros(columns.n_products), np.zeros(columns.width), np.empty((p, CHUNK + 8))
    for first in range(0, n, CHUNK):
        base, size = np.uint64(first), np.uint64(min(CHUNK, n - first))
        for a in range(p):
            total = 0.0
            for i in range(size):
                weighted[a, i] = weight[base + i] * dense[a, base + i]
                total += score[base + i] * dense[a, base + i]
            sums[a] += total
            # Four products at a time share each load of column a.
            for b in range(0, a - 2, 4):
                t0 = t1 = t2 = t3 = 0.0
                for i in range(size):
                    x = dense[a, base + i]
                    t0, t1 = t0 + x * weighted[b, i], t1 + x * weighted[b + 1, i]
                    t2, t3 = t2 + x * weighted[b + 2, i], t3 + x * weighted[b + 3, i]
                products[a * p + b] += t0
                products[a * p + b + 1] += t1
                products[a * p + b + 2] += t2
                products[a * p + b + 3] += t3
            for b in range(a + 1 - (a + 1) % 4, a + 1):
                total = 0.0
                for i in range(size):
                    total += dense[a, base + i] * weighted[b, i]
                products[a * p + b] += total
        for c in range(group_columns.shape[1]):
            for i in range(size):
                column, value = np.uint64(group_columns[base + i, c]), group_values[base + i, c]
                sums[column] += value * score[base + i]
                for a in range(np.uint64(p)):
                    products[column * np.uint64(p) + a] += value * weighted[a, i]
                for d in range(c + 1):
                    pair = np.uint64(pairs[base + i, c * (c + 1) // 2 + d])
                    products[pair] += value * weight[base + i] * group_values[base + i, d]
    scatter(columns.products, k, products, values)
    scatter(columns.map, k, sums, gradient)
