"""The pipeline's steps for a table that a `Reduction` stands for."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from bqreg.dependence import Clusters, Dependence
from bqreg.design import Floats
from bqreg.families.partitioned.reduction import Reduction
from bqreg.laplace.calibration.overcounting import Calibration
from bqreg.laplace.calibration.pilot import Pilot
from bqreg.laplace.correction import scores
from bqreg.laplace.correction.centre import Centre
from bqreg.laplace.correction.expansion import Expansion
from bqreg.laplace.correction.pilot_fit import PilotFit
from bqreg.laplace.response import Response
from bqreg.laplace.sampling import sample
from bqreg.laplace.specification import Specification
from bqreg.numerics.chains import Run
from bqreg.numerics.matrices import weighted_gram
from bqreg.samplers.choose import Candidate, PartSampler, Tried
from bqreg.samplers.parts import for_each_part
from bqreg.samplers.problem import Draws, Problem, level_covariance
from bqreg.samplers.screened.sampler import Screened


class LeftTheBand(Exception):
    """Some draws of the `coefficients` (S, K, p), under this `scale`, lie where the loss is not exact."""

    def __init__(self, coefficients: Floats, scale: Floats) -> None:
        self.coefficients, self.scale = coefficients, scale


class Reduced(Response):
    """σ's rule and the cautions come from the weighted rows, and the draws from the exact loss."""

    methods = ("auto",)
    cov_types = ("sandwich", "robust", "cluster", "posterior")
    ties_advice = "If that matters, jitter the response."

    def __init__(self, spec: Specification, reduction: Reduction) -> None:
        super().__init__(spec, reduction.assembly)
        self._reduction = reduction

    def samplers(self, pilot: Pilot) -> Sequence[Candidate]:
        """Gibbs would hardly move beside rows that weigh millions."""
        return (Screened(pilot.gaussian),)

    def sample(
        self, calibration: Calibration, pilot: Pilot, sampler: PartSampler, run: Run
    ) -> tuple[Expansion, Draws, list[Tried]]:
        reduction, rows = self._reduction, calibration.assembly.problem
        exact = reduction.exact(rows)
        draws, tried = sample(
            replace(calibration, assembly=replace(calibration.assembly, problem=exact)), sampler, run
        )
        coefficients = working_coefficients(rows, draws)
        if not (reduction.band.distances(coefficients) < 1).all():
            raise LeftTheBand(coefficients, draws.scale.mean(axis=(0, 1)))
        gaussians = for_each_part(exact, lambda part: pilot.gaussian(part.problem), run)
        fit = replace(
            PilotFit.of_gaussians(rows, gaussians), scale=PilotFit.of_gaussians(exact, gaussians).scale
        )
        return ReducedExpansion(calibration, fit, reduction), draws, tried


def working_coefficients(problem: Problem, draws: Draws) -> Floats:
    """The draws (S, K, p)."""
    return np.asarray(draws.flat @ problem.map.T).reshape(len(draws.flat), len(problem.tau), -1)


def clusters_of(reduction: Reduction, name: str) -> Clusters:
    """The clusters of the rows of `ReducedExpansion.observed`."""
    kept, cells, sure = reduction.scan.kept, reduction.scan.cells, reduction.sure
    codes = np.unique(np.append(kept.cluster[:sure], cells.cluster), return_inverse=True)[1]
    return Clusters(codes, name, np.append(kept.count[:sure], cells.sums[:, -1]))


class ReducedExpansion(Expansion):
    """The sandwich, with the sums of a scan in place of the sample that would only estimate them."""

    def __init__(self, calibration: Calibration, pilot: PilotFit, reduction: Reduction) -> None:
        super().__init__(calibration, pilot)
        self._reduction = reduction

    def score_variance(self, cov_type: str, dependence: Dependence | None) -> sparse.csr_array:
        if dependence is None or dependence.cells is None:
            return self.independent_variance(cov_type)
        gram = self.assembly.columns[0].gram
        return scores.cluster_variance(*self.observed, dependence.cells, len(gram), gram) + self.side_variance

    def independent_variance(self, cov_type: str) -> sparse.csr_array:
        if cov_type != "robust":
            return super().independent_variance(cov_type)
        tau, squares = self.problem.tau, self._reduction.scan.squares
        each = {pattern: (tau - 1 + np.array(pattern)) / self.scale for pattern in squares}
        far = sum(np.kron(np.outer(score, score), squares[pattern]) for pattern, score in each.items())
        return scores.empirical_variance(*self._sure, 0) + self._over_parameters(far)

    @functools.cached_property
    def _model_variance(self) -> sparse.csr_array:
        problem, correlation = self._sure_rows, level_covariance(self.problem.tau, self.scale)
        near = scores.model_variance(
            problem, correlation, problem.weights, self.assembly.copies[: self._reduction.sure]
        )
        squares = self._reduction.scan.squares.values()
        return near + self._over_parameters(sum(np.kron(correlation, gram) for gram in squares))

    def _over_parameters(self, far: np.ndarray | int) -> sparse.csr_array:
        level_map = self.problem.map
        whole = sparse.csr_array(np.broadcast_to(far, (level_map.shape[0],) * 2) * self._reduction.unit**2)
        return sparse.csr_array(level_map.T @ whole @ level_map)

    @property
    def _sure_rows(self) -> Problem:
        rows, problem = slice(self._reduction.sure), self.problem
        return replace(problem, X=problem.X[:, rows], y=problem.y[:, rows], weights=problem.weights[:, rows])

    @property
    def _sure(self) -> tuple[Problem, scores.RowScores]:
        return self._sure_rows, self.row_scores.take(slice(self._reduction.sure))

    @property
    def observed(self) -> tuple[Problem, scores.RowScores]:
        """The rows that were sure to be kept, and then one at the mean of each cell."""
        (problem, sure), cells = self._sure, self._reduction.scan.cells
        means, weights = cells.sums[:, :-2] / cells.sums[:, -2:-1], cells.sums[:, -2] * self._reduction.unit
        score = weights * (problem.tau[:, None] - ~cells.above.T) / self.scale[:, None]
        X, y = np.vstack([problem.X[0], means[:, :-1]]), np.append(problem.y[0], means[:, -1])
        problem = replace(problem, X=X[None], y=y[None], weights=np.append(problem.weights[0], weights)[None])
        copies = np.append(sure.copies, cells.sums[:, -1])
        sd, below = np.hstack([sure.sd, 0 * score]), np.hstack([sure.below, ~cells.above.T])
        return problem, scores.RowScores(np.hstack([sure.score, score]), sd, below, copies)

    def amended(self, centre: Centre) -> Centre:
        reduction, columns = self._reduction, centre.columns[0]
        sample, X, squares = np.s_[reduction.sure :], columns.X, reduction.scan.squares
        missed_scores, missed_beyond = [], []
        for k in centre.part.levels.tolist():
            tau, weights = self.problem.tau[k], self.problem.weights[0] - reduction.sure_weights
            missed_scores.append(
                [tau - 1, tau] @ (reduction.unsure_sums(k) - reduction.sums(k, weights))[:, :-2]
            )
            tail, is_beyond = min(tau, 1 - tau), (reduction.residuals[k, sample] >= 0) == (tau > 0.5)
            exact = sum(gram * ((pattern[k] == (tau > 0.5)) - tail) for pattern, gram in squares.items())
            missed_beyond.append(
                exact * reduction.unit**2
                - weighted_gram(X[sample], columns.squares[sample] * (is_beyond - tail))
            )
        return replace(centre, missed_scores=np.array(missed_scores), missed_beyond=np.array(missed_beyond))
