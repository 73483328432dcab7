"""The later passes: keep the rows near a fit and a sample of the others, and take sums of the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from bqreg import checks
from bqreg.design import Design, Floats, Ints
from bqreg.errors import DataError
from bqreg.families.partitioned.band import Band
from bqreg.families.partitioned.source import Hashes, Source, labels, row_hashes
from bqreg.formula.data.tables import Table
from bqreg.formula.recipe import Recipe
from bqreg.laplace.assembly.units import Units
from bqreg.numerics.matrices import weighted_gram

_CHUNK_VALUES = 2**18
_COPIES_IN_A_FIT = 6
_BITS = 24  # a row's side of the fit is one bit at each level, and so many are packed at a time


@dataclass(frozen=True, eq=False)
class _Arrays:
    """Arrays with an entry for each of some rows or cells."""

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def take(self, rows: Ints | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(frozen=True, eq=False)
class Kept(_Arrays):
    """Rows in working units, each with its `weight`, its `cluster`, and its `chance` to be kept.

    One stands for `count` identical ones, which have the same `key`.
    """

    X: Floats
    y: Floats
    weight: Floats
    cluster: Hashes
    chance: Floats
    count: Floats
    key: Hashes

    def merged(self) -> "Kept":
        """The same with identical rows as one, since discrete data have them by the million."""
        codes, distinct = pd.factorize(self.key)
        if len(distinct) == len(codes):
            return self
        found = self.take(np.unique(codes, return_index=True)[1])
        found.count[...] = np.bincount(codes, self.count)
        return found


@dataclass(frozen=True, eq=False)
class Cells(_Arrays):
    """Sums over the rows of one `cluster` that lie `above` the fit at the same levels, (cells, K).

    The `sums` (cells, p + 3) are of the rows' weights times the columns, y and 1, and last the number of
    rows.
    """

    cluster: Hashes
    above: np.ndarray
    sums: Floats

    def merged(self) -> "Cells":
        """One entry for each cell."""
        codes, first = _numbered(self.above.T, pd.factorize(self.cluster)[0])
        return Cells(self.cluster[first], self.above[first], _summed(codes, self.sums))


@dataclass(frozen=True, eq=False)
class Scan:
    """The rows `kept`, and the sums over all rows but those that were sure to be kept.

    `squares` holds, for each pattern of sides, the cross-products of the columns under the variance of each
    row's weight. `totals` counts every row that was used, its weight and the square of its weight.
    """

    kept: Kept
    cells: Cells
    squares: dict[tuple[bool, ...], Floats]
    totals: Floats

    @staticmethod
    def merge(scans: Sequence["Scan"]) -> "Scan":
        """The scan of several partitions together."""
        size = sum(scan.kept.X.nbytes + scan.cells.sums.nbytes for scan in scans)
        advice = "Fit fewer levels at once, cluster more coarsely, or jitter a response that is heavily tied."
        checks.memory(_COPIES_IN_A_FIT * size, "Keeping the rows near the fit", advice)
        squares: dict[tuple[bool, ...], Floats] = {}
        for pattern, gram in (item for scan in scans for item in scan.squares.items()):
            squares[pattern] = squares.get(pattern, 0) + gram
        kept, cells = Kept.joined([scan.kept for scan in scans]), Cells.joined([scan.cells for scan in scans])
        return Scan(kept.merged(), cells.merged(), squares, np.sum([scan.totals for scan in scans], axis=0))


@dataclass(frozen=True, eq=False)
class Scanner:
    """The task of the pass with this `number`."""

    source: Source
    recipe: Recipe
    units: Units
    band: Band
    fingerprints: list[tuple[int, int]]
    number: int

    def read(self, part: pd.DataFrame, partition: int) -> Scan:
        """One partition's scan."""
        table = self.source.table(part)
        if self.source.fingerprint(table) != self.fingerprints[partition]:
            raise DataError(
                "its rows have changed since the first pass. Keep the files as they are during a fit, and "
                "give any random step a seed, or persist() its result."
            )
        design, weights, clusters = self._rows(part, table)
        rng, step = (
            np.random.default_rng([self.number, partition]),
            max(_CHUNK_VALUES // design.X.shape[1], 256),
        )
        y = design.outcome if design.offset is None else design.outcome - design.offset
        chunks = (slice(start, start + step) for start in range(0, max(len(y), 1), step))
        workspace = np.empty_like(design.X[:step], order="C")
        return Scan.merge(
            [
                self._scan(design.X[rows], y[rows], weights[rows], clusters[rows], workspace, rng)
                for rows in chunks
            ]
        )

    def _rows(self, part: pd.DataFrame, table: Table) -> tuple[Design, Floats, Hashes]:
        weights = self.source.row_weights(table)
        used = np.arange(len(part)) if weights is None else np.flatnonzero(weights)
        design = self.recipe.replay(
            Table(part if len(used) == len(part) else part.iloc[used], self.recipe.types), True, "given"
        )[0]
        self.source.refuse_gaps(
            table,
            {"A term": np.isin(np.arange(len(used)), design.rows, invert=True)}
            if len(design.rows) < len(used)
            else {},
        )
        used, clusters = used[design.rows], np.zeros(len(design.rows), np.uint64)
        if self.source.groups is not None:
            column = table[self.source.groups].take(used)
            if column.values.hasnans:
                row = table.row(int(used[column.values.isna().argmax()]))
                raise DataError(f"groups={self.source.groups!r} is missing in {row}, which the model uses.")
            clusters = labels(column)
        return design, np.ones(len(used)) if weights is None else weights[used], clusters

    def _scan(
        self,
        X: Floats,
        y: Floats,
        weights: Floats,
        clusters: Hashes,
        workspace: Floats,
        rng: np.random.Generator,
    ) -> Scan:
        """Scan some rows, overwriting X and `workspace`, since new arrays are slow on Dask's workers."""
        X -= self.units.means
        X *= 1 / self.units.sds
        y, residuals = (y - self.units.centre) / self.units.scale, -self.band.centres @ X.T
        residuals += y
        chance, above = self.band.chances(X, residuals), residuals >= 0
        rows = np.flatnonzero(rng.random(len(y)) < chance)
        values = (X[rows], y[rows], weights[rows], clusters[rows], chance[rows])
        bits = [*values[0].T, *values[1:]]
        key = row_hashes([np.ascontiguousarray(column).view(np.uint64) for column in bits], len(rows))
        kept, totals = (
            Kept(*values, np.ones(len(rows)), key),
            np.array([len(y), weights.sum(), weights @ weights]),
        )

        others = np.flatnonzero(chance < 1)
        codes, first = _numbered(above[:, others], np.zeros(len(others), np.int64))
        others = others[np.argsort(codes.astype(np.min_scalar_type(len(first))), kind="stable")]
        y, weights, ends = y[others], weights[others], np.cumsum(np.bincount(codes))
        X = X.take(others, axis=0, out=workspace[: len(others)], mode="clip")
        cells, squares = [Cells(clusters[:0], above.T[:0], np.empty((0, X.shape[1] + 3)))], {}
        for block in map(slice, [0, *ends], ends):
            sides, w = above[:, others[block.start]], weights[block]
            squares[tuple(sides.tolist())] = weighted_gram(X[block], w * w if self.source.is_sampling else w)
            if self.source.groups is None:
                found, sums = (
                    np.zeros(1, np.uint64),
                    np.array([[*(w @ X[block]), w @ y[block], w.sum(), len(w)]]),
                )
            else:
                members, found = pd.factorize(clusters[others[block]])
                sums = _summed(
                    members, np.column_stack([X[block] * w[:, None], w * y[block], w, np.ones(len(w))])
                )
            cells.append(Cells(found, np.tile(sides, (len(found), 1)), sums))
        return Scan(kept, Cells.joined(cells), squares, totals)


def _numbered(above: np.ndarray, codes: Ints) -> tuple[Ints, Ints]:
    """A new code for each combination of a row's sides (K, n) and its code, and a row that has each."""
    for start in range(0, len(above), _BITS):
        sides = above[start : start + _BITS]
        codes = pd.factorize((codes << _BITS) + np.einsum("k,kn->n", 1 << np.arange(len(sides)), sides))[0]
    first = np.empty(codes.max(initial=-1) + 1, np.int64)
    first[codes] = np.arange(len(codes))
    return codes, first


def _summed(codes: Ints, values: Floats) -> Floats:
    shape = (int(codes.max(initial=-1)) + 1, len(codes))
    return np.asarray(
        sparse.csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), shape) @ values
    )
