"""A problem's rows by their non-zero entries, which are few for splines and group effects.

The raw columns are the plain ones, then the B-splines of each band, then the group columns. A sparse
`mixing` turns coefficients of the problem's columns into coefficients of these.
"""

import functools

import numpy as np
from scipy import sparse

from bqreg.design import RUN, Floats, Ints
from bqreg.samplers.problem import Problem


class Entries:
    """The raw columns of `problem`.

    Attributes
    ----------
    plain
        (·, n, plain columns) the dense columns that no band holds.
    first, values
        (B, n) and (B, n, RUN): the raw column at which each of a row's runs of B-splines begins, and the run.
    group_columns, group_values
        (n, Q) the raw columns and the values of each row's group entries.
    dense_mixing
        (raw dense columns, p) the part of `mixing` that is not the identity.
    """

    def __init__(self, problem: Problem) -> None:
        (_, n, p), bands = problem.X.shape, problem.bands
        is_plain = np.ones(p, bool)
        for band in bands:
            is_plain[band.start : band.stop] = False
        self.plain = np.ascontiguousarray(problem.X[:, :, is_plain]) if bands else problem.X
        starts = np.cumsum([is_plain.sum(), *(len(band.mixing) for band in bands)])
        self.dense_mixing = np.zeros((starts[-1], p))
        self.dense_mixing[np.arange(starts[0]), is_plain] = 1
        for band, start, stop in zip(bands, starts, starts[1:]):
            self.dense_mixing[start:stop, band.start : band.stop] = band.mixing
        self.first: Ints = np.vstack([np.empty((0, n), int), *(b.first + s for b, s in zip(bands, starts))])
        self.values: Floats = np.concatenate([np.empty((0, n, RUN)), *(band.values for band in bands)])
        self.group_columns = problem.group_columns.reshape(n, problem.group_columns.shape[1]) + starts[-1] - p
        self.group_values = problem.group_values.reshape(self.group_columns.shape)
        self.width = int(starts[-1]) + problem.width - p

    @functools.cached_property
    def mixing(self) -> sparse.csr_array:
        """(raw columns, the problem's columns)."""
        groups = sparse.eye_array(self.width - len(self.dense_mixing))
        return sparse.csr_array(sparse.block_diag([sparse.coo_array(self.dense_mixing), groups]))

    def sparse_rows(self) -> sparse.csr_array:
        """(n, raw columns), without the plain entries. Every row stores as many, in increasing order."""
        n = len(self.group_columns)
        runs = (self.first.T[:, :, None] + np.arange(RUN)).reshape(n, RUN * len(self.first))
        columns = np.hstack([runs, self.group_columns]).astype(np.int32)
        values = np.hstack([self.values.swapaxes(0, 1).reshape(runs.shape), self.group_values])
        starts = np.arange(n + 1) * columns.shape[1]
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), (n, self.width))
