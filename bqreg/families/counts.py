"""Counts, by Machado and Santos Silva's averaged jittering.

With U uniform on (0, 1), the count plus U has a density, and its quantile is modelled as τ + exp(q). So
log(y + U - τ), taken as very low where it does not exist, has the quantile q. Instead of averaging fits to
several jitters, one fit minimises the loss averaged over stratified jitters: each row becomes several,
weighted by the widths of their strata. A row's averaged score is close to τ - clip(τ + exp(q) - y, 0, 1).
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bqreg import checks
from bqreg.design import Floats, Ints
from bqreg.laplace.assembly.identification import listed, open_columns
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.assembly.units import typical_size
from bqreg.laplace.calibration.pilot import Pilot, from_scores, has_shared_priors
from bqreg.laplace.calibration.scale import Calibration
from bqreg.laplace.correction import scores
from bqreg.laplace.correction.covariance import Correction
from bqreg.numerics.chains import Run
from bqreg.samplers.problem import Draws

# The jitters that remain move an estimate by about 0.5/strata of its standard error.
_STRATA = 8
_POSITIVE_PER_COLUMN = 5
_FLOOR = -30.0  # stands for the log of a number that is not positive


class Jittered:
    """A count model's rows, each repeated once for each of its strata.

    `source` gives each repeated row's position in the design. `assembly` holds the repeated rows.
    """

    def __init__(self, original: Assembly, rng: np.random.Generator) -> None:
        problem, design, units = original.problem, original.design, original.units
        assert design.y is not None
        self.original, self.counts = original, design.y
        self.shift = units.centre + (0.0 if design.offset is None else design.offset)
        # A row that stands for many needs finer strata, since its one jitter serves them all.
        strata = np.ceil(_STRATA * np.sqrt(np.maximum(original.copies, 1))).astype(np.int64)
        per_row = 8 * (3 * problem.X.shape[2] + 8 * len(problem.tau))
        checks.memory(per_row * float(strata.sum()), "Jittering these counts", "Use fewer rows or levels.")
        self.source = source = np.repeat(np.arange(len(strata)), strata)
        position = np.arange(len(source)) - (np.cumsum(strata) - strata)[source]
        rate = np.average(design.y > 0, weights=problem.weights[0])
        start, width = _strata(design.y[source], position, strata[source], problem.tau[:, None], rate)
        above = start + width * rng.random(len(strata))[source]
        y = np.log(np.maximum(above, np.exp(_FLOOR))) - np.broadcast_to(self.shift, len(strata))[source]
        grouped = problem.group_columns.size > 0
        repeated = replace(
            problem,
            X=problem.X[:, source],
            y=y / units.scale,
            weights=problem.weights[:, source] * width,
            group_columns=problem.group_columns[source] if grouped else problem.group_columns,
            group_values=problem.group_values[source] if grouped else problem.group_values,
        )
        self.assembly = replace(original, problem=repeated, copies=original.copies[source])

    def scores(self, quantiles: Floats) -> Floats:
        """The averaged score of each of the design's rows, at its working `quantiles` (K, n)."""
        tau = self.original.problem.tau[:, None]
        excess = np.exp(np.minimum(quantiles * self.original.units.scale + self.shift, 700))
        return tau - np.clip(tau + excess - self.counts, 0, 1)

    def calibrate(self, run: Run) -> Calibration:
        """Fix σ where the averaged loss's curvature equals its score's variance, by two pilot fits.

        The Laplace likelihood's own estimate would mostly measure how low the floor is.
        """
        assembly, original = self.assembly, self.original.problem
        problem = assembly.problem
        if problem.scale is not None:
            return Calibration(assembly)
        first_rows = np.flatnonzero(np.diff(self.source, prepend=-1))
        quantiles = np.empty((len(problem.tau), len(first_rows)))
        for k, (y, weights) in enumerate(zip(problem.y, problem.weights, strict=True)):
            quantiles[k] = np.quantile(y, problem.tau[k], method="inverted_cdf", weights=weights)
        rng = run.generator()
        for round_ in range(3):
            covariance, curvature = self._moments(quantiles)
            scale = np.diag(covariance) / curvature
            problem = replace(problem, scale=scale)
            if round_ < 2:
                pilot = Pilot(problem, run.branch(round_))
                mean, sd = (values[:, first_rows] for values in pilot.quantiles(problem.y, problem.weights))
                # A draw from the posterior overfits less than its mean does.
                quantiles = mean if original.is_linear else mean + sd * rng.standard_normal(sd.shape)
        assembly = replace(assembly, problem=problem)
        if not has_shared_priors(assembly):
            return Calibration(assembly)
        return from_scores(assembly, covariance / np.outer(scale, scale), curvature / scale)

    def _moments(self, quantiles: Floats) -> tuple[Floats, Floats]:
        """The mean products (K, K) of the rows' scores, and the mean curvature (K,), by differences."""
        original, unit = self.original.problem, self.original.units.scale
        share = original.weights[0] / original.weights[0].sum()
        steps = np.array([[min(0.3 / unit, 0.4 * typical_size(r) + 1e-9)] for r in original.y - quantiles])
        score = self.scores(quantiles)
        fall = (self.scores(quantiles - steps) - self.scores(quantiles + steps)) @ share
        least = 1 / original.weights[0].sum()
        covariance = (score * share) @ score.T + np.eye(len(score)) * least / 4
        return covariance, np.maximum(fall, least) / (2 * steps[:, 0])

    def cautions(self) -> list[str]:
        """Too few positive counts, or columns that only zeros bear on."""
        positive = self.original.problem.weights[0] @ (self.counts > 0)
        columns = self.original.design.terms.n_linear - len(self.original.shrunk_columns)
        if positive < _POSITIVE_PER_COLUMN * columns and not self.counts.all():
            return [
                f"Only {positive:.0f} counts are above 0, for {columns} coefficients, so the intervals are "
                "unreliable. Use fewer terms or more rows."
            ]
        rows = np.broadcast_to(self.counts > 0, (len(self.original.problem.tau), len(self.counts)))
        names = list(dict.fromkeys(name for own in open_columns(self.original, rows) for name in own))
        if not names:
            return []
        return [
            f"The effect of {listed(names)} is not identified: every row that would show it has a count of "
            "0, so the data only bound it. Merge those rows' category with another, or give it a prior."
        ]


def _strata(y: Floats, position: Ints, strata: Ints, tau: Floats, rate: float) -> tuple[Floats, Floats]:
    """Where each stratum of y + U - τ starts, and its width, both (K, rows).

    A zero's first stratum is all of U ≤ τ. Its others narrow geometrically towards 0, since with a share
    `rate` of positive counts the quantile lies about τ × `rate` above τ.
    """
    least = np.minimum(tau * rate / 4, (1 - tau) / strata)

    def edge(j: Ints) -> Floats:
        geometric = least * ((1 - tau) / least) ** ((j - 2) / (strata - 2))
        return np.where(j == 0, -tau, np.where(j == 1, 0.0, geometric))

    start = np.where(y == 0, edge(position), y - tau + position / strata)
    return start, np.where(y == 0, edge(position + 1) - edge(position), 1 / strata)


class CountCorrection(Correction):
    """The sandwich with each row's jitters summed.

    Averaging lowers the score's variance by an amount that depends on the unknown probabilities of the
    counts, so that variance is always measured from the rows.
    """

    def __init__(self, jittered: Jittered, calibration: Calibration, draws: Draws) -> None:
        super().__init__(calibration.assembly, draws, calibration.overcounts)
        self._jittered = jittered

    def score_variance(self, cov_type: str, clusters: Ints | None) -> sparse.csr_array:
        """J, joint across levels."""
        original, source = self._jittered.original, self._jittered.source
        problem = original.problem
        summed = np.array([np.bincount(source, score) for score in self.row_scores.score])
        rows = replace(self.row_scores, score=summed, size=problem.weights, copies=original.copies)
        n_columns = original.design.terms.n_linear - len(original.shrunk_columns)
        if clusters is not None:
            return scores.cluster_variance(problem, rows, clusters, n_columns)
        # A row's leverage is the share of its score that the fit absorbs: all of it, for a category of one
        # row. The mean covariance of the rows' scores stands in for that share.
        X, _, weights = problem.level(0)
        X = np.delete(X[:, : original.design.terms.n_linear], original.shrunk_columns, axis=1)
        leverage = np.einsum("ij,ij->i", X @ np.linalg.pinv((X.T * weights) @ X, hermitian=True), X)
        leverage = np.clip(leverage * weights / original.copies, 0, 1)
        typical = (summed / original.copies) @ summed.T / (weights**2 / original.copies).sum()
        absorbed = replace(rows, correlation=typical, size=(weights * np.sqrt(leverage))[None])
        return scores.empirical_variance(problem, rows, 0) + scores.model_variance(problem, absorbed)

    def _cluster_df(self, clusters: Ints) -> Floats:
        return super()._cluster_df(clusters[self._jittered.source])
