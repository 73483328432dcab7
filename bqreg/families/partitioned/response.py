"""The pipeline's steps for a table that a `Reduction` stands for."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from bqreg.design import Floats
from bqreg.families.partitioned.reduction import Reduction
from bqreg.laplace.calibration.overcounting import Calibration
from bqreg.laplace.calibration.pilot import Pilot
from bqreg.laplace.correction import scores
from bqreg.laplace.correction.centre import Centre
from bqreg.laplace.correction.covariance import Correction
from bqreg.laplace.correction.dependence import Clusters, Dependence
from bqreg.laplace.response import Response
from bqreg.laplace.sampling import sample
from bqreg.laplace.specification import Specification
from bqreg.numerics.chains import Run
from bqreg.numerics.matrices import weighted_gram
from bqreg.samplers.choose import Candidate, PartSampler
from bqreg.samplers.problem import Draws, Problem
from bqreg.samplers.screened.sampler import ScreenedSampler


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
        return (ScreenedSampler,)

    def sample(self, calibration: Calibration, sampler: PartSampler, run: Run) -> tuple[Correction, str]:
        reduction, assembly = self._reduction, calibration.assembly
        exact = replace(assembly, problem=reduction.exact(assembly.problem))
        draws, name = sample(replace(calibration, assembly=exact), sampler, run)
        correction = ReducedCorrection(calibration, draws, reduction)
        coefficients = correction.working_coefficients()
        if not (reduction.band.distances(coefficients) < 1).all():
            raise LeftTheBand(coefficients, draws.scale.mean(axis=(0, 1)))
        return correction, name


def clusters_of(reduction: Reduction, name: str) -> Clusters:
    """The clusters of the rows of `ReducedCorrection.observed`."""
    kept, cells, sure = reduction.scan.kept, reduction.scan.cells, reduction.sure
    codes = np.unique(np.append(kept.cluster[:sure], cells.cluster), return_inverse=True)[1]
    return Clusters(codes, name, np.append(kept.count[:sure], cells.sums[:, -1]))


class ReducedCorrection(Correction):
    """The sandwich, with the sums of a scan in place of the sample that would only estimate them."""

    def __init__(self, calibration: Calibration, draws: Draws, reduction: Reduction) -> None:
        super().__init__(calibration, draws)
        self._reduction = reduction

    def score_variance(self, cov_type: str, dependence: Dependence | None) -> sparse.csr_array:
        if dependence is None or dependence.cells is None:
            return self.independent_variance(cov_type)
        gram = self.assembly.columns[0].gram
        return scores.cluster_variance(*self.observed, dependence.cells, len(gram), gram)

    def independent_variance(self, cov_type: str) -> sparse.csr_array:
        if cov_type != "robust":
            return super().independent_variance(cov_type)
        tau, squares = self.problem.tau, self._reduction.scan.squares
        each = {pattern: (tau - 1 + np.array(pattern)) / self.scale for pattern in squares}
        far = sum(np.kron(np.outer(own, own), squares[pattern]) for pattern, own in each.items())
        return scores.empirical_variance(*self._sure, 0) + self._over_parameters(far)

    @functools.cached_property
    def _model_variance(self) -> sparse.csr_array:
        far = sum(
            np.kron(self.row_scores.correlation, gram) for gram in self._reduction.scan.squares.values()
        )
        return scores.model_variance(*self._sure) + self._over_parameters(far)

    def _over_parameters(self, far: np.ndarray | int) -> sparse.csr_array:
        level_map = self.problem.map
        whole = sparse.csr_array(np.broadcast_to(far, (level_map.shape[0],) * 2) * self._reduction.unit**2)
        return sparse.csr_array(level_map.T @ whole @ level_map)

    @property
    def _sure(self) -> tuple[Problem, scores.RowScores]:
        rows, own, problem = slice(self._reduction.sure), self.row_scores, self.problem
        problem = replace(
            problem, X=problem.X[:, rows], y=problem.y[:, rows], weights=problem.weights[:, rows]
        )
        return problem, replace(
            own, score=own.score[:, rows], size=own.size[:, rows], copies=own.copies[rows]
        )

    @property
    def observed(self) -> tuple[Problem, scores.RowScores]:
        """The rows that were sure to be kept, and then one at the mean of each cell."""
        (problem, own), cells = self._sure, self._reduction.scan.cells
        means, weights = cells.sums[:, :-2] / cells.sums[:, -2:-1], cells.sums[:, -2] * self._reduction.unit
        score = weights * (problem.tau[:, None] - ~cells.above.T) / self.scale[:, None]
        X, y = np.vstack([problem.X[0], means[:, :-1]]), np.append(problem.y[0], means[:, -1])
        problem = replace(problem, X=X[None], y=y[None], weights=np.append(problem.weights[0], weights)[None])
        copies = np.append(own.copies, cells.sums[:, -1])
        return problem, replace(own, score=np.hstack([own.score, score]), size=problem.weights, copies=copies)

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

    def working_coefficients(self) -> Floats:
        """The draws (S, K, p). If some levels followed the loss, the others are given their centres."""
        flat, centres = self.draws.flat, self._reduction.band.centres
        coefficients = (flat @ self.problem.map.T).reshape(len(flat), *centres.shape)
        if self.following is None:
            return np.asarray(coefficients)
        return np.where(
            np.isin(np.arange(len(centres)), self.following.levels)[:, None], coefficients, centres
        )

    def share_below(self) -> Floats:
        """(K,) the weighted share of the table's rows at or below the posterior mean."""
        sure = self._reduction.sure_weights
        far = np.array([self._reduction.unsure_sums(k)[:, -1] for k in range(len(self.scale))])
        return ((self.residuals <= 0) @ sure + far[:, 0]) / (sure.sum() + far.sum(axis=1))
