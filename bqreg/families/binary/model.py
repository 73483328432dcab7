"""Binary responses: the sign of a latent Laplace response whose scale is fixed at 1."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from bqreg.design import Floats, Ints
from bqreg.errors import DataError, LimitError
from bqreg.families.binary import sampler as binary
from bqreg.laplace.assembly.identification import listed
from bqreg.laplace.assembly.problem import Assembly, unpenalised_columns
from bqreg.laplace.calibration.pilot import Pilot, from_scores, has_shared_priors
from bqreg.laplace.calibration.scale import Calibration, sample_calibrated
from bqreg.laplace.correction import scores
from bqreg.laplace.correction.covariance import Correction
from bqreg.laplace.sampling import converge, gibbs_max_thin
from bqreg.numerics.chains import Run
from bqreg.samplers.gibbs.sampler import GibbsSampler
from bqreg.samplers.problem import Draws, Part, Problem

_SUBSAMPLE = 2000
_PRUNED = 10  # columns to try leaving out, so that a refusal names only those at fault
_MAX_INDEPENDENT_SIZE, _MAX_INDEPENDENT_THIN = 100, 16
_MAX_LATENT_ROWS = 1e7
_RARE_PER_COLUMN = 5
_CURVATURE_DRAWS = 50


def check_overlap(assembly: Assembly, with_priors: Ints) -> None:
    """Refuse outcomes that a hyperplane separates, completely or with ties, in columns without a prior."""
    problem, terms = assembly.problem, assembly.design.terms
    assert problem.signs is not None
    columns = np.setdiff1d(unpenalised_columns(terms), with_priors)
    signed = problem.X[0][:, columns] * problem.signs[:, None]
    if not columns.size:
        return
    if len(signed) > 2 * _SUBSAMPLE:
        # Rows that overlap and have full rank settle the matter, and those of rare categories all stay.
        leverage = np.einsum("ij,ij->i", signed, signed)
        chance = _SUBSAMPLE * (1 / len(signed) + leverage / leverage.sum())
        some = signed[np.random.default_rng(0).random(len(signed)) < chance]
        if np.linalg.matrix_rank(some) == len(columns) and _separating_direction(some) is None:
            return
    direction = _separating_direction(signed)
    if direction is None:
        return
    for j in np.flatnonzero(np.abs(direction) > 1e-6)[::-1][:_PRUNED]:
        others = (np.abs(direction) > 1e-6) & (np.arange(len(direction)) != j)
        if others.any() and len(signed) <= 5 * _SUBSAMPLE:
            fewer = _separating_direction(signed * others)
            direction = direction if fewer is None else fewer
    involved = columns[np.abs(direction) > 1e-6]
    names = [terms.columns[j] for j in involved if j or not terms.has_intercept or len(involved) == 1]
    raise DataError(
        f"Perfect separation: {listed(names)} can predict {terms.response[0]} without error in "
        f"{np.count_nonzero(signed @ direction > 1e-7)} or more of {len(signed)} rows, so the best "
        "coefficients are infinite. Drop or merge these columns, or give them a prior such as "
        "bqreg.priors.Normal(0, 2.5)."
    )


def _separating_direction(signed: Floats) -> Floats | None:
    """A sparse b for which `signed` @ b is nowhere negative and somewhere positive, if there is one."""
    from scipy.optimize import linprog

    both = np.hstack([signed, -signed])
    constraints = -np.vstack([both, both.mean(axis=0)])
    solution = linprog(np.ones(both.shape[1]), constraints, np.append(np.zeros(len(both)), -1.0))
    if not solution.success:
        return None
    direction = np.subtract(*np.split(solution.x, 2))
    return direction / np.abs(direction).max()


def rare_outcomes(assembly: Assembly) -> list[str]:
    """Too few of the rarer outcome."""
    problem = assembly.problem
    assert problem.signs is not None
    rarer = min(problem.weights[0] @ (problem.signs == sign) for sign in (-1, 1))
    columns = assembly.design.terms.n_linear - len(assembly.shrunk_columns)
    if rarer >= _RARE_PER_COLUMN * columns:
        return []
    return [
        f"Only {rarer:.0f} rows have the rarer outcome, for {columns} coefficients, so the intervals are "
        "unreliable. Use fewer terms, or a shrinkage prior such as bqreg.priors.Horseshoe()."
    ]


def sample_binary(assembly: Assembly, method: str, run: Run) -> tuple[Calibration, Draws, str]:
    """Sample by independent proposals where they serve, and otherwise with latent responses."""
    problem = assembly.problem
    calibration = Calibration(assembly)
    if has_shared_priors(assembly):
        _check_latent_rows(problem)
        mean, _ = Pilot(problem, run.branch(2)).quantiles(problem.y, problem.weights)
        slopes, weights = binary.scores(problem, problem.y - mean), problem.weights[0]
        # Each level's own score variance stands for its curvature, since overfitting lowers both alike.
        covariance = (slopes * weights) @ slopes.T + 1e-9 * np.eye(len(slopes))
        calibration = from_scores(assembly, covariance, np.diag(covariance))
    return calibration, *sample_calibrated(
        calibration, functools.partial(_sample_part, method), run.branch(0)
    )


def _sample_part(method: str, part: Part, run: Run, draws: Draws, reported: Callable[[], Floats]) -> str:
    problem = part.problem
    if (
        method == "auto"
        and replace(problem, signs=None).is_linear
        and problem.n_free <= _MAX_INDEPENDENT_SIZE
    ):
        sampler = binary.IndependenceSampler(problem, run.branch(0))
        if converge(sampler, draws, reported, _MAX_INDEPENDENT_THIN):
            return "metropolis"
    max_thin = gibbs_max_thin(problem, run) / _check_latent_rows(problem)
    converge(GibbsSampler(problem, run.branch(1)), draws, reported, max(1, int(max_thin)))
    return "gibbs"


def _check_latent_rows(problem: Problem) -> float:
    """Refuse too many latent responses; return how many a row has on average."""
    total = float(np.ceil(problem.weights).sum())
    if total > max(_MAX_LATENT_ROWS, 3 * problem.weights.size):
        raise LimitError(
            f"The frequency weights sum to {total:,.0f}. This binary model needs a latent response for each "
            f'copy of a row, and the limit is {_MAX_LATENT_ROWS:,.0f}. Use fewer, or weight_type="sampling".'
        )
    return total / problem.weights.size


class BinaryCorrection(Correction):
    """The sandwich of the binary likelihood.

    Its link differs by level and can be right at one at most, so the score's variance is always measured
    from the rows.
    """

    @functools.cached_property
    def _powers(self) -> Floats:
        return self.problem.weights / self.scale[:, None]

    @functools.cached_property
    def row_scores(self) -> scores.RowScores:
        """Each row's score."""
        score = binary.scores(self.problem, self.residuals) * self._powers
        return scores.RowScores(score, np.eye(len(score)), self.problem.weights, self.assembly.copies)

    @functools.cached_property
    def curvature(self) -> sparse.csr_array:
        """H, averaged over the posterior, since a row's curvature jumps where its quantile changes sign."""
        problem, sample = self.problem, self.draws.flat[:: max(1, len(self.draws.flat) // _CURVATURE_DRAWS)]
        rows = sum(binary.derivatives(*binary.margins(problem, problem.residuals(t)))[1] for t in sample)
        return scores.total_curvature(self.problem, self._powers * rows / len(sample))

    def score_variance(self, cov_type: str, clusters: Ints | None) -> sparse.csr_array:
        """J, joint across levels."""
        return super().score_variance("robust", clusters)
