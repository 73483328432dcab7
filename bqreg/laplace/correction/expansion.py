"""The loss around a pilot fit: its curvature H, and the variance J of its score under each `cov_type`."""

import functools

import numpy as np
from scipy import sparse

from bqreg.dependence import Clusters, Dependence, TwoWay
from bqreg.design import Floats, Ints
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.calibration import density
from bqreg.laplace.calibration.overcounting import Calibration
from bqreg.laplace.correction import sandwich, scores, thresholds
from bqreg.laplace.correction.centre import Centre
from bqreg.laplace.correction.pilot_fit import PilotFit
from bqreg.laplace.correction.projection import Projection, split_cells
from bqreg.numerics.matrices import block_diagonal
from bqreg.samplers.problem import Problem, level_covariance

# The kernel's bandwidth in posterior sds. The fit passes close to a few rows, so a bandwidth of 1 would
# overstate the density there.
_BANDWIDTH = 1.4


class Expansion:
    """What a correction needs to know of the loss around a `pilot` fit, each part computed when first used.

    A response whose scores are not those of the plain check loss overrides the parts that differ.
    """

    # Whether the loss is flatter on one side of the fit, so that the mode is the better estimate.
    is_skewed = False
    # Whether equal responses count as ties, at all levels or (K,) at each.
    may_be_tied: bool | np.ndarray = True
    # Whether the responses are observations and not pseudo-responses, in all rows or (n,) in each.
    is_observed: bool | np.ndarray = True
    # Why the response's intervals are never resampled, if they are not.
    resampling_obstacle = ""
    # Whether the loss is the check loss, which the jackknife for short groups minimises.
    has_check_loss = True

    def __init__(self, calibration: Calibration, pilot: PilotFit) -> None:
        self.assembly, self.problem = calibration.assembly, calibration.assembly.problem
        self.overcounts, self.pilot = calibration.overcounts, pilot
        self.mean, self.scale, self.residuals = pilot.mean, pilot.scale, pilot.residuals

    @functools.cached_property
    def row_scores(self) -> scores.RowScores:
        """Each row's score."""
        return scores.laplace_scores(self.problem, self.pilot, self.assembly.copies)

    @functools.cached_property
    def curvature(self) -> sparse.csr_array:
        """H, the likelihood's part of the posterior precision."""
        return scores.total_curvature(self.problem, self._row_curvature())

    def _row_curvature(self) -> Floats:
        bandwidth = _BANDWIDTH * self.pilot.spread
        return scores.laplace_curvature(self.problem, self.residuals, bandwidth, self.scale)

    @functools.cached_property
    def row_precision(self) -> sparse.csr_array:
        """The precision of the priors without hyperparameters, which are the only ones on linear terms."""
        return sandwich.row_precision(self.problem, self.mean)

    @functools.cached_property
    def precision(self) -> sparse.csr_array:
        """H + P."""
        return self.curvature + self.prior_matrix(1)

    def prior_matrix(self, power: int) -> sparse.csr_array:
        """P, the prior's precision at the pilot fit, or with a `power` of 2 the variance of its gradient."""
        fixed, sample = self.row_precision, self.pilot.sample
        if self.problem.shrunk and sample is not None:
            fixed = fixed + self.problem.shrinkage_precision(sample)
        return self.with_components(fixed, self.pilot.precisions, power)

    def with_components(
        self, fixed: sparse.csr_array, precisions: list[Floats], power: int
    ) -> sparse.csr_array:
        """The same, from its `fixed` part and the components' `precisions`.

        A prior counted c times has c times the precision, and its gradient has c² times the variance.
        """
        sets = []
        for c, (component, precision) in enumerate(zip(self.problem.components, precisions, strict=True)):
            if power > 1 and component.weights is not None:
                precision = component.weights[:, None, None] * precision
            sets.append((component.units, precision * self.overcounts.get(c, 1.0) ** power))
        return fixed + block_diagonal(sets, self.problem.n_free) if sets else fixed

    @functools.cached_property
    def centres(self) -> list[Centre]:
        """Each independent set of levels, if the model is linear and its rows determine it."""
        problem, pilot, columns = self.problem, self.pilot, self.assembly.columns
        if pilot.roots is None or self.assembly.regularised:
            return []
        if problem.n_free > thresholds.MOST_DENSE_PARAMETERS:
            return []
        return [
            self.amended(Centre.of(part, columns, pilot, self.mean[part.free], root, part.problem.y))
            for part, root in zip(problem.split(), pilot.roots, strict=True)
        ]

    def amended(self, centre: Centre) -> Centre:
        """The `centre`, with whatever its rows leave out."""
        return centre

    def _observed_residuals(self, k: int) -> Floats:
        residuals = self.residuals[k]
        return (
            residuals
            if self.is_observed is True
            else np.where(self.is_observed, residuals, np.copysign(np.inf, residuals))
        )

    @functools.cached_property
    def is_on_ties(self) -> np.ndarray:
        """(K,) whether a mass of equal responses lies on the fit."""
        found = np.broadcast_to(self.may_be_tied, len(self.scale)).copy()
        for k in np.flatnonzero(found).tolist():
            found[k] = density.rests_on_ties(self.problem, k, self._observed_residuals(k), self.scale[k])
        return found

    @functools.cached_property
    def is_tied(self) -> np.ndarray:
        """(K,) whether that is so, or the responses near the fit take few values, or too few for a smooth."""
        found = self.is_on_ties.copy()
        for k in np.flatnonzero(self.may_be_tied & ~found).tolist():
            rows = (self.problem, k, self._observed_residuals(k))
            found[k] = density.is_coarse(*rows) or (
                bool(self.assembly.smooths)
                and density.step_over_spread(*rows, self.pilot.spread[k]) > thresholds.STEP_OF_A_SMOOTH
            )
        return found

    @property
    def curvature_df(self) -> float:
        """About how many degrees of freedom the curvature has, as a variance would, at the worst level."""
        below = self.row_scores.below
        near = (below * (1 - below)) @ self.assembly.copies
        return max(float(near.min()), 1.0) if near.any() else float(self.assembly.copies.sum())

    def score_variance(self, cov_type: str, dependence: Dependence | None) -> sparse.csr_array:
        """J, joint across levels."""
        if dependence is None:
            return self.independent_variance(cov_type)
        cells = split_cells(self.assembly.design, dependence.cells)
        n_linear = self.assembly.design.terms.n_linear
        if cells is None:
            simpler = self.independent_variance("robust")
        else:
            simpler = scores.cluster_variance(*self.observed, cells, n_linear) + self.side_variance
        if isinstance(dependence, Clusters) and cells is dependence.cells and self.indirect_scores is None:
            return simpler
        projected = dependence.variance(self.totals)
        if isinstance(dependence, TwoWay):
            projected = self.projection.at_least(projected, Clusters(dependence.cells).variance(self.totals))
        return self.projection.replaced(simpler, projected + self.projection.variance(self.side_variance))

    def independent_variance(self, cov_type: str) -> sparse.csr_array:
        """J, if the rows are independent."""
        if cov_type == "robust":
            n_coefficients = self.assembly.design.terms.n_linear + self.assembly.n_fixed_effects
            return scores.empirical_variance(self.problem, self.row_scores, n_coefficients)
        is_approximate = cov_type == "sandwich" and self.centres and (self.problem.tau != 0.5).any()
        return self._model_variance + self._misfit if is_approximate else self._model_variance

    @functools.cached_property
    def side_variance(self) -> sparse.csr_array:
        """What averaging each row's score over the posterior took out of J."""
        return scores.side_variance(*self.observed)

    @functools.cached_property
    def projection(self) -> Projection:
        """The map to the projected score of the dense parameters."""
        return Projection(self.problem, self.precision)

    def totals(self, clusters: Ints | None) -> Floats:
        """The projected score of each cluster, or of each of the design's rows."""
        (problem, rows), projection, indirect = self.observed, self.projection, self.indirect_scores
        if clusters is None:
            direct = sum(projection.rows(problem, k) * score[:, None] for k, score in enumerate(rows.score))
            n = len(problem.X[0])
            direct *= np.sqrt(n / max(n - self.assembly.n_unshrunk, 1))
            return np.asarray(direct if indirect is None else direct + indirect)
        sums = (
            scores.cluster_sums(problem, rows, clusters, self.assembly.design.terms.n_linear)
            @ projection.moves
        )
        if indirect is not None:
            np.add.at(sums, clusters, indirect)
        return np.asarray(sums)

    @property
    def indirect_scores(self) -> Floats | None:
        """(n, D) what each of the design's rows adds to the projected score through estimated weights."""
        return None

    @functools.cached_property
    def _model_variance(self) -> sparse.csr_array:
        problem = self.problem
        correlation = level_covariance(problem.tau, self.scale)
        return scores.model_variance(problem, correlation, problem.weights, self.assembly.copies)

    @functools.cached_property
    def _misfit(self) -> sparse.csr_array:
        gained = np.zeros((self.problem.n_free,) * 2)
        for centre in self.centres:
            gained[centre.block] = centre.misfit_variance()
        return sparse.csr_array(gained)

    @property
    def observed(self) -> tuple[Problem, scores.RowScores]:
        """The problem and the scores, with one row for each of the design's."""
        return self.problem, self.row_scores

    @property
    def observed_scores(self) -> Floats:
        """The score (K, n) of each of the design's rows."""
        return self.observed[1].score

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """`values` for each of the design's rows, as values for each of the problem's."""
        return values


class RepeatedRows(Expansion):
    """For a problem in which each row of the `original` assembly has several, whose `source` says which."""

    def __init__(self, calibration: Calibration, pilot: PilotFit, original: Assembly, source: Ints) -> None:
        super().__init__(calibration, pilot)
        self._original, self._source = original, source

    @functools.cached_property
    def observed(self) -> tuple[Problem, scores.RowScores]:  # type: ignore[override]
        repeated, original, weights = self.row_scores, self._original, self.problem.weights
        below = self._summed(repeated.below * weights) / np.maximum(self._summed(weights), 1e-300)
        return original.problem, scores.RowScores(
            self._summed(repeated.score), self._summed(repeated.sd), below, original.copies
        )

    def _summed(self, values: Floats) -> Floats:
        """`values` (K, rows) of the problem's rows, summed for each of the design's."""
        return np.array([np.bincount(self._source, level) for level in values], dtype=float)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        return values[self._source]
