"""The variance of the score, when the weights of the censored rows were estimated.

A row moves the fit in each cell of the grid, which moves the weights at all higher levels, and so the score
at the levels asked for. One pass from the top of the grid down gives each row's whole influence.
"""

import collections
import functools

import numpy as np
from scipy import sparse

from bqreg.design import Floats
from bqreg.families.survival.redistribution import Redistribution
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.calibration.overcounting import Calibration
from bqreg.laplace.correction import scores
from bqreg.laplace.correction.covariance import RepeatedRows
from bqreg.laplace.correction.dependence import Dependence
from bqreg.numerics.cholesky import Factor, elimination_order
from bqreg.samplers.problem import Draws


class SurvivalCorrection(RepeatedRows):
    """The sandwich, with each censored row's two parts summed and its influence on the weights added."""

    is_skewed = True

    def __init__(
        self, calibration: Calibration, draws: Draws, original: Assembly, grid: Redistribution
    ) -> None:
        super().__init__(calibration, draws, original, grid.source)
        self._grid = grid

    def _row_curvature(self) -> Floats:
        return super()._row_curvature() * self._grid.is_event

    def score_variance(self, cov_type: str, dependence: Dependence | None) -> sparse.csr_array:
        if dependence is not None:
            return super().score_variance(cov_type, dependence)
        rows = self.totals(None)
        return self.projection.replaced(
            self.independent_variance(cov_type), (rows.T / self._original.copies) @ rows
        )

    def independent_variance(self, cov_type: str) -> sparse.csr_array:
        """It depends on the censoring, so it is always measured from the rows."""
        return scores.empirical_variance(*self.observed, self.assembly.n_unshrunk)

    @functools.cached_property
    def indirect_scores(self) -> Floats:
        grid, (original, rows), projection = self._grid, self.observed, self.projection
        censored, n = grid.censored, len(original.X[0])
        only_censored, found = original.take(censored), np.zeros((n, projection.size))
        # By the last cell under it, each level, with the short score's change per unit of its censored rows'
        # shares.
        users: dict[int, list[tuple[float, Floats]]] = collections.defaultdict(list)
        for k, tau in enumerate(original.tau.tolist()):
            pull = rows.size[k, censored, None] * projection.rows(only_censored, k) / self.scale[k]
            users[grid.cells_below(tau) - 1].append((tau, -pull))
        by_integral = np.zeros((len(censored), projection.size))
        for cell in range(max(users), -1, -1):
            level, next_ones = grid.cells[cell], users.pop(cell)
            by_integral += sum((1 - tau) * change for tau, change in next_ones)
            by_crossing = grid.odds(cell) * by_integral
            by_crossing += sum((1 - tau) * grid.odds_left(tau) * change for tau, change in next_ones)
            by_fit = level.density(grid.gaps(level.fit)[censored], censored)[:, None] * by_crossing

            own, precision = level.fit.problem, level.precision(grid.is_event)
            order = elimination_order(precision)
            gradient = own.map.T @ (scores.all_columns(own.take(censored), 0).T @ by_fit)
            moves = Factor(precision, order).solve(gradient[order].T)[:, np.argsort(order)]
            by_score = grid.assembly.problem.fitted(0, own.map @ moves.T) / level.scale
            weights, is_below = own.weights[0], level.fit.residuals[0] < 0
            found += np.bincount(grid.source, weights * (level.tau - is_below))[:, None] * by_score
            pull = np.bincount(grid.source, weights)[censored, None] * by_score[censored]
            users[cell - 1].append((level.tau, -pull))
        return found
