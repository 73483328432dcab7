"""The variance of the score, when the weights of the censored rows were estimated.

A row moves the fit in each cell of the grid, which moves the weights at all higher levels, and so the score
at the levels asked for. One pass from the top of the grid down gives each row's whole influence.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bqreg.dependence import Dependence
from bqreg.design import Floats
from bqreg.families.survival.redistribution import Redistribution
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.calibration.overcounting import Calibration
from bqreg.laplace.correction import scores
from bqreg.laplace.correction.expansion import RepeatedRows
from bqreg.laplace.correction.pilot_fit import PilotFit
from bqreg.numerics.cholesky import Factor, elimination_order
from bqreg.numerics.matrices import weighted_gram
from bqreg.samplers.problem import level_covariance


@dataclass(frozen=True, eq=False)
class Influence:
    """What each row adds to a score through the weights, (n, D), and the model's variance of the whole."""

    indirect: Floats
    variance: Floats


def influence(
    grid: Redistribution, levels: list[float], slopes: Callable[[int], Floats], size: int
) -> Influence:
    """For a score that sums, over the `levels`, `slopes` (n, size) times τ less each row's share below.

    That difference is a martingale in the level. It falls by (1 - τ)/(1 - u) if the row's event comes at the
    level u, where its hazard is 1/(1 - u). So if the quantiles are right and the rows independent, the
    variance is a sum over the rows at risk in each cell, whether or not any has its event there.
    """
    copies, censored, upper = grid.assembly.copies, grid.censored, max(levels)
    # `above` sums 1 - τ times the slopes, over the levels and cells that the loop has passed so far.
    indirect, above = np.zeros((2, len(copies), size))
    variance = np.zeros((size, size))
    in_cell: list[tuple[float, Floats]] = []
    for cell in range(grid.cells_below(upper), -1, -1):
        requested = [(tau, slopes(k)) for k, tau in enumerate(levels) if grid.cells_below(tau) == cell]
        followed = grid.followed(cell) / copies
        stops = [*requested, *in_cell, (grid.start(cell), np.zeros((1, size)))]
        for tau, slope in sorted(stops, key=lambda pair: -pair[0]):
            variance += weighted_gram(above, followed) * (1 / (1 - upper) - 1 / (1 - tau))
            above += (1 - tau) * slope
            upper = tau
        if cell:
            level = grid.cells[cell - 1]
            by_crossing = -grid.odds(cell - 1) * above[censored]
            by_crossing -= sum((1 - tau) * grid.odds_left(tau) * slope[censored] for tau, slope in requested)
            by_score = _through_fit(grid, cell - 1, by_crossing)
            scored = level.fit.problem.weights[0] * (level.tau - (level.fit.residuals[0] < 0))
            indirect += np.bincount(grid.source, scored)[:, None] * by_score
            in_cell = [(level.tau, grid.weights(level)[:, None] * by_score)]
    return Influence(indirect, variance)


def _through_fit(grid: Redistribution, cell: int, by_crossing: Floats) -> Floats:
    """Turn a derivative by each censored row's crossing in a cell into one by each row's score there."""
    level, precision = grid.cells[cell], grid.precision(cell)
    problem, order = level.fit.problem, elimination_order(precision)
    by_fit = grid.crossing(level)[:, None] * by_crossing
    gradient = problem.map.T @ (scores.all_columns(problem.take(grid.censored), 0).T @ by_fit)
    moves = Factor(precision, order).solve(gradient[order].T)[:, np.argsort(order)]
    return grid.assembly.problem.fitted(0, problem.map @ moves.T) / level.scale


class SurvivalExpansion(RepeatedRows):
    """The sandwich, with each censored row's two parts summed and its influence on the weights added."""

    is_skewed = True

    def __init__(
        self,
        calibration: Calibration,
        pilot: PilotFit,
        original: Assembly,
        grid: Redistribution,
        is_reached: np.ndarray,
    ) -> None:
        super().__init__(calibration, pilot, original, grid.source)
        self._grid, self.may_be_tied, self.is_observed = grid, is_reached, grid.is_event

    @functools.cached_property
    def row_scores(self) -> scores.RowScores:
        """A pseudo-response is the same in every sample, so its side adds nothing to the variance."""
        found = super().row_scores
        return replace(found, sd=found.sd * self.is_observed)

    def _row_curvature(self) -> Floats:
        return super()._row_curvature() * self._grid.curvature_shares(self.residuals, self.pilot.spread)

    def score_variance(self, cov_type: str, dependence: Dependence | None) -> sparse.csr_array:
        if dependence is not None:
            return super().score_variance(cov_type, dependence)
        rows = self.totals(None)
        projected = (rows.T / self._original.copies) @ rows + self.projection.variance(self.side_variance)
        if cov_type != "robust":
            # The empirical variance allows for misfit, but is too small where no row is beyond the fit.
            projected = self.projection.at_least(projected, self._influence.variance)
        return self.projection.replaced(self.independent_variance(cov_type), projected)

    def independent_variance(self, cov_type: str) -> sparse.csr_array:
        """J, if the rows are independent and the weights known."""
        problem, rows = self.observed
        if cov_type == "robust":
            return scores.empirical_variance(problem, rows, self.assembly.n_unshrunk)
        followed = np.array([self._grid.mean_followed(tau) for tau in problem.tau.tolist()])
        correlation = level_covariance(problem.tau, self.scale)
        return scores.model_variance(problem, correlation, self._weights * np.sqrt(followed), rows.copies)

    @functools.cached_property
    def _weights(self) -> Floats:
        """The weights (K, n) of the design's rows, which are smaller beyond the follow-up."""
        return self._summed(self.problem.weights)

    @property
    def indirect_scores(self) -> Floats:
        return self._influence.indirect

    @functools.cached_property
    def _influence(self) -> Influence:
        original, projection = self._original.problem, self.projection

        def slopes(k: int) -> Floats:
            return self._weights[k, :, None] * projection.rows(original, k) / self.scale[k]

        return influence(self._grid, original.tau.tolist(), slopes, projection.size)
