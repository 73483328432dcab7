"""A binary response in the pipeline."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from bqreg.design import Floats
from bqreg.errors import BqregError, Caution, DataError, LimitError
from bqreg.families.binary import sampler
from bqreg.families.binary.reading import TwoOutcomes
from bqreg.families.binary.result import BinaryResult
from bqreg.families.binary.separation import check_overlap
from bqreg.laplace.assembly.assignment import assign
from bqreg.laplace.assembly.problem import Assembly, assemble
from bqreg.laplace.calibration.overcounting import Calibration, count_rows_once, has_shared_priors
from bqreg.laplace.calibration.pilot import Pilot
from bqreg.laplace.correction import scores
from bqreg.laplace.correction.expansion import Expansion
from bqreg.laplace.correction.pilot_fit import PilotFit
from bqreg.laplace.response import Response
from bqreg.laplace.sampling import sample
from bqreg.laplace.specification import Specification
from bqreg.numerics.chains import Run
from bqreg.samplers.choose import Candidate, PartSampler, Tried
from bqreg.samplers.gibbs.sampler import GibbsSampler
from bqreg.samplers.problem import Draws, Problem

_MAX_LATENT_ROWS = 1e7  # the most latent responses that Gibbs sampling may hold
_RARE_PER_COLUMN = 5  # the fit warns if the rarer outcome has fewer rows than this for each coefficient
_CURVATURE_DRAWS = 50  # the number of draws over which the curvature is averaged


class _LatentGibbs(GibbsSampler):
    def __init__(self, problem: Problem, run: Run) -> None:
        super().__init__(_checked_size(problem), run)


class Binary(TwoOutcomes, Response):
    """The sign of a latent Laplace response whose scale is fixed at 1."""

    methods = ("auto", "gibbs")
    cov_types = ("sandwich", "robust", "cluster", "hac", "driscoll-kraay", "posterior")
    result = BinaryResult

    @classmethod
    def assemble(cls, spec: Specification) -> Assembly:
        if spec.scale is not None:
            raise BqregError("A binary response cannot take scale=: its latent scale is fixed at 1.")
        spec, signs = replace(spec, scale=np.ones(len(spec.tau))), 2 * spec.frame.design.outcome - 1
        assembly = assemble(spec, response=np.zeros((1, len(signs))), signs=signs, shrinkage=True)
        priors = assign(spec.prior, assembly.design.terms)
        check_overlap(assembly, priors.covered("fixed", "shrinkage"))
        try:
            if assembly.default is not None:
                check_overlap(assembly, priors.covered("shrinkage"))
        except DataError:  # only the prior keeps some coefficient finite
            return replace(assembly, default=None)
        return assembly

    def calibrate(self, rows: Assembly, pilot: Pilot) -> Calibration:
        if not has_shared_priors(rows):
            return Calibration(rows, "unit")
        row_scores = sampler.scores(rows.problem, pilot.fit(_checked_size(rows.problem)).residuals)
        # The variance of a level's score is used as its curvature, since overfitting lowers both alike.
        covariance = (row_scores * rows.problem.weights[0]) @ row_scores.T + 1e-9 * np.eye(len(row_scores))
        return count_rows_once(Calibration(rows, "unit"), covariance, np.diag(covariance))

    def samplers(self, pilot: Pilot) -> Sequence[Candidate]:
        return sampler.IndependenceSampler, _LatentGibbs

    def sample(
        self, calibration: Calibration, pilot: Pilot, sampler: PartSampler, run: Run
    ) -> tuple[Expansion, Draws, list[Tried]]:
        """The likelihood is smooth and leaves nothing to choose, so its draws are also the pilot fit."""
        draws, tried = sample(calibration, sampler, run)
        if calibration.assembly.design.terms.absorbed:
            calibration.assembly.centre_absorbed(draws.flat)
        return (
            BinaryExpansion(calibration, PilotFit.of_draws(calibration.assembly.problem, draws)),
            draws,
            tried,
        )

    def cautions(self, expansion: Expansion) -> list[Caution]:
        problem, columns = self.assembly.problem, self.assembly.n_unshrunk
        rarer = min(problem.weights[0] @ (problem.signs == sign) for sign in (-1, 1))
        message = (
            f"Only {rarer:.0f} rows have the rarer outcome, for {columns} coefficients, so the intervals are "
            "unreliable. Use fewer terms, or a shrinkage prior such as bqreg.priors.Horseshoe()."
        )
        return [Caution("few_rows", message)] if rarer < _RARE_PER_COLUMN * columns else []


def _checked_size(problem: Problem) -> Problem:
    """Return a problem for which Gibbs sampling would not need too many latent responses."""
    total = float(np.ceil(problem.weights).sum())
    if total > max(_MAX_LATENT_ROWS, 3 * problem.weights.size):
        raise LimitError(
            f"The frequency weights sum to {total:,.0f}. This binary model needs a latent response for each "
            f'copy of a row, and the limit is {_MAX_LATENT_ROWS:,.0f}. Use fewer, or weight_type="sampling".'
        )
    return problem


class BinaryExpansion(Expansion):
    """The sandwich of the binary likelihood.

    Its link differs by level and can be right at one at most, so the score's variance is always measured
    from the rows.
    """

    may_be_tied = False
    resampling_obstacle = "a binary likelihood is smooth"
    has_check_loss = False

    @functools.cached_property
    def _tempered_weights(self) -> Floats:
        return self.problem.weights / self.scale[:, None]

    @functools.cached_property
    def row_scores(self) -> scores.RowScores:
        """Each row's score."""
        score = sampler.scores(self.problem, self.residuals) * self._tempered_weights
        zeros = np.zeros(score.shape)
        return scores.RowScores(score, zeros, zeros, self.assembly.copies)

    @functools.cached_property
    def curvature(self) -> sparse.csr_array:
        """H, averaged over the posterior, since a row's curvature jumps where its quantile changes sign."""
        problem, draws = self.problem, self.pilot.sample
        assert draws is not None
        draws = draws[:: max(1, len(draws) // _CURVATURE_DRAWS)]
        rows = sum(sampler.derivatives(*sampler.margins(problem, problem.residuals(t)))[1] for t in draws)
        return scores.total_curvature(self.problem, self._tempered_weights * rows / len(draws))

    def independent_variance(self, cov_type: str) -> sparse.csr_array:
        return super().independent_variance("robust")
