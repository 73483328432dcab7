"""Counts, by Machado and Santos Silva's averaged jittering.

With U uniform on (0, 1), the count plus U has a density, and its quantile is modelled as τ + exp(q). So
log(y + U - τ), taken as very low where it does not exist, has the quantile q. Instead of averaging fits to
several jitters, one fit minimises the loss averaged over stratified jitters: each row becomes several,
weighted by the widths of their strata. A row's averaged score is close to τ - clip(τ + exp(q) - y, 0, 1).
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from bqreg import checks
from bqreg.design import Floats, Ints
from bqreg.errors import Caution, DataError, names_in
from bqreg.families.counts.reading import WholeNumbers
from bqreg.families.counts.result import LARGEST_LOG, CountResult
from bqreg.laplace import cautions
from bqreg.laplace.assembly.identification import unidentified_columns
from bqreg.laplace.assembly.problem import Assembly, assemble
from bqreg.laplace.calibration import density
from bqreg.laplace.calibration.overcounting import Calibration
from bqreg.laplace.calibration.pilot import Pilot, QuickFit
from bqreg.laplace.calibration.scale import match_scores
from bqreg.laplace.correction import scores
from bqreg.laplace.correction.expansion import Expansion, RepeatedRows
from bqreg.laplace.correction.pilot_fit import PilotFit
from bqreg.laplace.response import Response
from bqreg.laplace.specification import Specification
from bqreg.numerics.chains import Run
from bqreg.numerics.outliers import typical_size
from bqreg.numerics.sequences import uniform_pairs

# The number of jitters for each row. Their noise moves an estimate by about 0.5/strata standard errors.
_STRATA = 8
_POSITIVE_PER_COLUMN = 5  # the fit warns with fewer positive counts than this for each coefficient
_FLOOR = -30.0  # stands for the log of a number that is not positive
# The step of a finite difference is at most this on the log scale, and this share of a typical residual.
_STEP, _STEP_SHARE = 0.3, 0.4


class Count(WholeNumbers, Response):
    """A count, whose rows are each repeated once for each of their strata.

    After `rows`, `source` gives each repeated row's position in the design.
    """

    result = CountResult

    @classmethod
    def assemble(cls, spec: Specification) -> Assembly:
        y, name = spec.frame.design.outcome, spec.frame.design.terms.response[0]
        assert y is not None
        if not y.any():
            raise DataError(f"Every count of {name} is 0, which leaves nothing to estimate from.")
        return assemble(spec, response=np.log(y + 0.5)[None], shrinkage=True)

    def rows(self, run: Run) -> Assembly:
        original, problem, design = self.assembly, self.assembly.problem, self.assembly.design
        self._counts = design.outcome
        # One number that tells different rows apart, so that the jitters do not depend on the rows' order.
        row_keys = problem.X[0] @ np.sqrt(np.arange(2, problem.X.shape[2] + 2))
        jitter, self._noise = uniform_pairs(
            *problem.group_columns.T, row_keys.astype(np.float32), design.outcome
        )
        # A row that stands for many needs finer strata, since its one jitter serves them all.
        strata = np.ceil(_STRATA * np.sqrt(np.maximum(original.copies, 1))).astype(np.int64)
        per_row = 8 * (3 * problem.X.shape[2] + 8 * len(problem.tau))
        checks.memory(per_row * float(strata.sum()), "Jittering these counts", "Use fewer rows or levels.")
        self.source = source = np.repeat(np.arange(len(strata)), strata)
        position = np.arange(len(source)) - (np.cumsum(strata) - strata)[source]
        positive_share = np.average(design.outcome > 0, weights=problem.weights[0])
        start, width = _strata(
            design.outcome[source], position, strata[source], problem.tau[:, None], positive_share
        )
        above = start + width * jitter[source]
        y = np.log(np.maximum(above, np.exp(_FLOOR))) - np.broadcast_to(original.shift, len(strata))[source]
        repeated = replace(
            problem.take(source), y=y / original.units.scale, weights=problem.weights[:, source] * width
        )
        return replace(original, problem=repeated, copies=original.copies[source])

    def calibrate(self, rows: Assembly, pilot: Pilot) -> Calibration:
        """The maximum likelihood estimate of σ would mostly reflect the arbitrary `_FLOOR`."""
        first_rows = np.flatnonzero(np.diff(self.source, prepend=-1))

        def moments(fit: QuickFit | None) -> tuple[Floats, Floats]:
            if fit is None:
                levels = zip(rows.problem.y, rows.problem.weights, rows.problem.tau, strict=True)
                return self._moments(np.array([density.weighted_quantiles(y, w, [t]) for y, w, t in levels]))
            # A draw from the posterior overfits less than its mean does.
            sd = 0.0 if rows.problem.is_linear else fit.sd[:, first_rows]
            return self._moments(fit.quantiles[:, first_rows] + sd * ndtri(self._noise))

        return match_scores(rows, pilot, moments)

    def expand(self, calibration: Calibration, fit: PilotFit) -> Expansion:
        return CountExpansion(calibration, fit, self.assembly, self.source)

    def cautions(self, expansion: Expansion) -> list[Caution]:
        """Too few positive counts, or coefficients that only zero counts determine."""
        assembly, found = self.assembly, cautions.few_rows(self.assembly, expansion.scale)
        positive = assembly.problem.weights[0] @ (self._counts > 0)
        if positive < _POSITIVE_PER_COLUMN * assembly.n_unshrunk and not self._counts.all():
            message = (
                f"Only {positive:.0f} counts are above 0, for {assembly.n_unshrunk} coefficients, so the "
                "intervals are unreliable. Use fewer terms or more rows."
            )
            return [Caution("few_rows", message), *found]
        rows = np.broadcast_to(self._counts > 0, (len(assembly.problem.tau), len(self._counts)))
        names = dict.fromkeys(
            name for level_names in unidentified_columns(assembly, rows) for name in level_names
        )
        message = (
            f"The effect of {names_in(names)} is not identified: every row that would show it has a count of "
            "0, so the data only bound it. Merge those rows' category with another, or give it a prior."
        )
        return [Caution("identification", message, terms=tuple(names)), *found] if names else found

    def _averaged_scores(self, quantiles: Floats) -> Floats:
        """The score of each of the design's rows, averaged over its jitter, at working `quantiles` (K, n)."""
        tau = self.assembly.problem.tau[:, None]
        excess = np.exp(np.minimum(quantiles * self.assembly.units.scale + self.assembly.shift, LARGEST_LOG))
        return tau - np.clip(tau + excess - self._counts, 0, 1)

    def _moments(self, quantiles: Floats) -> tuple[Floats, Floats]:
        """The mean products (K, K) of the rows' scores, and the mean curvature (K,), by differences."""
        original, unit = self.assembly.problem, self.assembly.units.scale
        share = original.weights[0] / original.weights[0].sum()
        residuals = original.y - quantiles
        steps = np.array([[min(_STEP / unit, _STEP_SHARE * typical_size(r) + 1e-9)] for r in residuals])
        score, lower, higher = (self._averaged_scores(quantiles + side * steps) for side in (0, -1, 1))
        least = 1 / original.weights[0].sum()
        covariance = (score * share) @ score.T + np.eye(len(score)) * least / 4
        return covariance, np.maximum((lower - higher) @ share, least) / (2 * steps[:, 0])


def _strata(
    y: Floats, position: Ints, strata: Ints, tau: Floats, positive_share: float
) -> tuple[Floats, Floats]:
    """Where each stratum of y + U - τ starts, and its width, both (K, rows).

    A zero's first stratum is all of U ≤ τ. Its others narrow geometrically towards 0, since with a share
    `positive_share` of positive counts the quantile lies about τ × `positive_share` above τ.
    """
    least = np.minimum(tau * positive_share / 4, (1 - tau) / strata)

    def edge(j: Ints) -> Floats:
        geometric = least * ((1 - tau) / least) ** ((j - 2) / (strata - 2))
        return np.where(j == 0, -tau, np.where(j == 1, 0.0, geometric))

    start = np.where(y == 0, edge(position), y - tau + position / strata)
    return start, np.where(y == 0, edge(position + 1) - edge(position), 1 / strata)


class CountExpansion(RepeatedRows):
    """The sandwich with each row's jitters summed.

    Averaging lowers the score's variance by an amount that depends on the unknown probabilities of the
    counts, so that variance is always measured from the rows.
    """

    may_be_tied = False

    def independent_variance(self, cov_type: str) -> sparse.csr_array:
        original, (problem, rows) = self._original, self.observed
        summed = rows.score
        # A row's leverage is the share of its score that the fit absorbs: all of it, for a category of one
        # row. The mean covariance of the rows' scores is added in its place.
        X, _, weights = problem.level(0)
        X = np.delete(X[:, : original.design.terms.n_linear], original.shrunk_columns, axis=1)
        leverage = np.einsum("ij,ij->i", X @ np.linalg.pinv((X.T * weights) @ X, hermitian=True), X)
        leverage = np.clip(leverage * weights / original.copies, 0, 1)
        typical = (summed / original.copies) @ summed.T + np.diag(rows.sd**2 @ (1 / original.copies))
        typical /= (weights**2 / original.copies).sum()
        absorbed = scores.model_variance(problem, typical, (weights * np.sqrt(leverage))[None], rows.copies)
        return scores.empirical_variance(problem, rows, 0) + absorbed
