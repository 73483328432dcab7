"""Small problems that stand for the whole table, made from a scan of it.

While no row outside the band changes sides, those on one side add to the loss exactly what one row at their
mean would, with all their weight (Portnoy and Koenker 1997).
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bqreg.design import Design, Floats
from bqreg.families.partitioned.band import Band
from bqreg.families.partitioned.scan import Scan
from bqreg.laplace.assembly.problem import Assembly
from bqreg.samplers.problem import Problem

_SAMPLED_SHARE = 0.9  # of the weight outside the band, that its sample carries in a pilot fit
_FAR = 1e3  # in typical residuals, the distance at which a row can never change sides


class Reduction:
    """The rows that a `scan` of a `band` kept, of which the first `sure` were kept with probability 1.

    `assembly` has them all, weighted to stand for the table. It serves wherever an estimate from a sample
    will do. `unit` turns the table's weights into the likelihood's.
    """

    def __init__(self, template: Assembly, band: Band, scan: Scan, is_sampling: bool) -> None:
        is_sure = scan.kept.chance == 1
        self.band, self.sure = band, int(is_sure.sum())
        self.scan = scan = replace(scan, kept=scan.kept.take(np.argsort(~is_sure, kind="stable")))
        self.unit = scan.totals[1] / scan.totals[2] if is_sampling else 1.0
        kept, rows = scan.kept, scan.kept.count / scan.kept.chance
        problem = replace(
            template.problem, X=kept.X[None], y=kept.y[None], weights=(self.unit * kept.weight * rows)[None]
        )
        design = Design(template.design.terms, np.arange(len(rows)), kept.X, kept.y)
        self.assembly = replace(
            template, design=design, problem=problem, copies=rows if is_sampling else kept.weight * rows
        )

    @functools.cached_property
    def residuals(self) -> Floats:
        """(K, n) at the band's centres."""
        return self.scan.kept.y - self.band.centres @ self.scan.kept.X.T

    def sums(self, k: int, weights: Floats) -> Floats:
        """(2, p + 2) the kept rows' `weights` times the columns, y and 1, on each side at level k."""
        kept, sides = self.scan.kept, np.array([self.residuals[k] < 0, self.residuals[k] >= 0]) * weights
        return np.column_stack([sides @ kept.X, sides @ kept.y, sides.sum(axis=1)])

    def unsure_sums(self, k: int) -> Floats:
        """The same over all the table's rows that were not sure to be kept."""
        cells = self.scan.cells
        return np.array([~cells.above[:, k], cells.above[:, k]]) @ cells.sums[:, :-1] * self.unit

    @property
    def sure_weights(self) -> Floats:
        """The likelihood's weights, with 0 for the rows of the sample."""
        weights = self.assembly.problem.weights[0]
        return np.where(np.arange(len(weights)) < self.sure, weights, 0)

    def share_below(self, theta: Floats) -> Floats:
        """(K,) the weighted share of the table's rows at or below a fit, which is exact within the band."""
        problem, sure = self.assembly.problem, self.sure_weights
        far = np.array([self.unsure_sums(k)[:, -1] for k in range(len(problem.tau))])
        below = (problem.residuals(theta) <= 0) @ problem.weights[0]
        below += far[:, 0] - (self.residuals < 0) @ (problem.weights[0] - sure)
        return below / (sure.sum() + far.sum(axis=1))

    def exact(self, problem: Problem) -> Problem:
        """A `problem` with other rows, whose loss within the band is exactly the whole table's."""
        kept, sure, levels = self.scan.kept, self.sure_weights, []
        for k, residuals in enumerate(self.residuals):
            is_near = self.band.holds(k, kept.X, residuals) & (sure > 0)
            far = self.unsure_sums(k) + self.sums(k, sure * ~is_near)
            far = far[far[:, -1] > 0]
            means = far / far[:, -1:]
            levels.append((np.flatnonzero(is_near), means[:, :-2], means[:, -2], far[:, -1]))
        return self._with_rows(problem, levels, [sure] * len(levels))

    def approximate(self, scale: Floats) -> Problem:
        """A problem with the table's own score at the centres, and elsewhere about its loss."""
        kept, problem, levels, weights = self.scan.kept, self.assembly.problem, [], []
        outside = replace(self.band, share=0.0).chances(kept.X, self.residuals) * kept.count
        lots = np.random.default_rng(0).random(len(outside))
        for k, residuals in enumerate(self.residuals):
            is_near, total = (
                self.band.holds(k, kept.X, residuals),
                self.unsure_sums(k) + self.sums(k, self.sure_weights),
            )
            # A row that was kept for another level's band is thinned to the chance that it would have had
            # without.
            chance = np.where(is_near, kept.chance, np.minimum(outside, kept.chance))
            rows = np.flatnonzero(lots * kept.chance <= chance)
            level_weights = np.zeros(len(lots))
            level_weights[rows] = (
                problem.weights[0] * kept.chance / chance * np.where(is_near, 1, _SAMPLED_SHARE)
            )[rows]
            # The rest of each side's weight goes far off, with the columns that make up the score.
            estimated = np.maximum(self.sums(k, level_weights)[:, -1], 1e-300)
            level_weights *= np.minimum(0.99 * total[:, -1] / estimated, 1)[(residuals >= 0).astype(int)]
            rest = total - self.sums(k, level_weights)
            X = rest[:, :-2] / np.maximum(rest[:, -1:], 1e-300)
            y = X @ self.band.centres[k] + _FAR * self.band.typical * np.array([-1, 1])
            levels.append((rows, X, y, rest[:, -1]))
            weights.append(level_weights)
        return replace(self._with_rows(problem, levels, weights), scale=scale)

    def _with_rows(
        self, problem: Problem, levels: Sequence[tuple[np.ndarray, ...]], weights: list[Floats]
    ) -> Problem:
        """Each level has some kept rows, and further X, y and weights. Weightless copies pad them."""
        kept, size = self.scan.kept, max(len(rows) + len(y) for rows, _, y, _ in levels)
        X, (y, found) = np.empty((len(levels), size, kept.X.shape[1])), np.zeros((2, len(levels), size))
        for k, (rows, more_X, more_y, more_weights) in enumerate(levels):
            padded = np.resize(rows, size - len(more_y)).astype(np.int64)
            X[k], y[k] = np.vstack([more_X, kept.X[padded]]), np.append(more_y, kept.y[padded])
            found[k, : len(more_y) + len(rows)] = np.append(more_weights, weights[k][rows])
        return replace(problem, X=X, y=y, weights=found)
