"""Sums over rows of products of two columns, and the reverse: the variance of each row's quantile.

Both work on the raw columns of `samplers.entries`, so a spline costs four entries a row whatever its size.
The products lie in one vector, as in `samplers.layout.Columns`.
"""

import numpy as np
from scipy import sparse

from bqreg.design import RUN, Floats, Ints
from bqreg.numerics.compiler import kernel
from bqreg.numerics.matrices import weighted_gram
from bqreg.samplers.entries import Entries
from bqreg.samplers.layout import Columns
from bqreg.samplers.problem import Problem


class Products:
    """Passes over the rows of `problem`, whose products `columns` lays out."""

    def __init__(self, problem: Problem, columns: Columns) -> None:
        entries, n = Entries(problem), problem.X.shape[1]
        self.entries, self._rows = entries, entries.sparse_rows()
        self._transposed, self._n_dense = self._rows.T, problem.width * problem.X.shape[2]
        self._width, by_row = problem.width, (n, self._rows.nnz // n)
        self._banded = (self._rows.indices.reshape(by_row).astype(np.uint32), self._rows.data.reshape(by_row))
        later, earlier = np.tril_indices(entries.group_values.shape[1])
        values = entries.group_values[:, later] * entries.group_values[:, earlier]
        pairs = (values.ravel(), columns.pairs.ravel() - self._n_dense, np.arange(n + 1) * len(later))
        self._pairs = sparse.csr_array(pairs, (n, columns.n_products - self._n_dense))
        self._pairs_transposed = self._pairs.T

    def _plain(self, k: int) -> Floats:
        return self.entries.plain[k % len(self.entries.plain)]

    def fitted(self, k: int, coefficients: Floats) -> Floats:
        """Each row's quantile at level k, from that level's coefficients."""
        X, mixing = self._plain(k), self.entries.dense_mixing
        raw = np.concatenate([mixing @ coefficients[: mixing.shape[1]], coefficients[mixing.shape[1] :]])
        return X @ raw[: X.shape[1]] + self._rows @ raw

    def sums(self, k: int, weight: Floats, score: Floats) -> tuple[Floats, Floats]:
        """Level k's products under `weight`, and the sum of each column times `score`."""
        X, mixing = self._plain(k), self.entries.dense_mixing
        plain, dense = X.shape[1], len(mixing)
        raw, totals = np.zeros((self.entries.width, dense)), self._transposed @ score
        raw[:, :plain] = self._transposed @ (X * weight[:, None])
        raw[:plain, :plain], totals[:plain] = np.tril(weighted_gram(X, weight)), score @ X
        if runs := len(self.entries.first):
            _add_spline_products(*self._banded, RUN * runs, weight, raw)
        raw[:dense] += np.tril(raw[:dense], -1).T
        raw = raw @ mixing
        products = [(mixing.T @ raw[:dense]).ravel(), raw[dense:].ravel(), self._pairs_transposed @ weight]
        return np.concatenate(products), np.concatenate([totals[:dense] @ mixing, totals[dense:]])

    def variances(self, k: int, factors: Floats) -> Floats:
        """Each row's z'Vz at level k, given what each of its products is multiplied by."""
        X, mixing = self._plain(k), self.entries.dense_mixing
        plain, p = X.shape[1], mixing.shape[1]
        raw = factors[: self._n_dense].reshape(self._width, p) @ mixing.T
        square = mixing @ raw[:p]
        raw = np.vstack([np.tril(square) + np.triu(square, 1).T, raw[p:]])
        variance = np.einsum("ij,ij->i", X @ raw[:plain, :plain] + self._rows @ raw[:, :plain], X)
        variance += self._pairs @ factors[self._n_dense :]
        if runs := len(self.entries.first):
            _add_spline_variances(*self._banded, RUN * runs, raw, variance)
        return variance


@kernel
def _add_spline_products(columns: Ints, values: Floats, splines: int, weight: Floats, sums: Floats) -> None:
    """Add to `sums` each entry's product with those of the first `splines` that do not come after it."""
    for i in range(len(weight)):
        for a in range(columns.shape[1] if weight[i] > 0 else 0):
            column, weighted = columns[i, a], weight[i] * values[i, a]
            for b in range(a + 1 if a < splines else splines):
                sums[column, columns[i, b]] += weighted * values[i, b]


@kernel
def _add_spline_variances(
    columns: Ints, values: Floats, splines: int, factors: Floats, variance: Floats
) -> None:
    """Add to each row's `variance` the same products, times their `factors`."""
    for i in range(len(variance)):
        total = 0.0
        for a in range(columns.shape[1]):
            column, inner = columns[i, a], 0.0
            for b in range(a + 1 if a < splines else splines):
                inner += factors[column, columns[i, b]] * values[i, b]
            total += inner * values[i, a]
        variance[i] += total
