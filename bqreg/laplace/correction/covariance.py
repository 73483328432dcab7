"""Apply a `cov_type` to the draws of an assembled Laplace model."""

import functools
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import ndtri, stdtrit

from bqreg.design import Floats, Ints
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.calibration.overcounting import Calibration
from bqreg.laplace.correction import categories, sandwich, scores, two_step
from bqreg.laplace.correction.centre import Centre
from bqreg.laplace.correction.dependence import Clusters, Dependence, TwoWay
from bqreg.laplace.correction.following.conditional import LinearTerms
from bqreg.laplace.correction.following.plan import Following, followers_for, hard_centres, repeats
from bqreg.laplace.correction.projection import Projection
from bqreg.numerics.chains import Run
from bqreg.numerics.matrices import block_diagonal, column_means, eigen_factor, inverse_factor
from bqreg.samplers.problem import Draws, Part, Problem, fit_spread

TWO_STEP = ("slba", "slqr")
COV_TYPES = ("sandwich", "robust", "cluster", "hac", *TWO_STEP, "posterior")

_DRAWS_PER_PARAMETER = 30  # with fewer, noise in a sample covariance would inflate the sandwich
_BANDWIDTH = 1.4  # in posterior sds: the fit clings to a few rows, so its own spread overstates their density
_DENSE_PARAMETERS = 3000  # beyond this, no matrix over all parameters is formed


class Correction:
    """The quantities around a posterior's mean that its sandwich needs, each computed when first used.

    After `apply`, `following` says which levels of a linear model followed the loss, if any did. Another
    model `is_off_centre` if its linear terms or unpenalised effects did so, which moves the mean of their
    draws.
    """

    following: Following | None = None
    is_off_centre = False
    # Whether the loss is flatter on one side of the fit, so that the mode is the better estimate.
    is_skewed = False
    df: Floats | None = None  # (K,) of the score's variance, if rows are dependent

    def __init__(self, calibration: Calibration, draws: Draws) -> None:
        self.assembly, self.problem, self.draws = calibration.assembly, calibration.assembly.problem, draws
        self.overcounts = calibration.overcounts
        self.mean, self.scale = column_means(draws.flat), draws.scale.mean(axis=(0, 1))

    @functools.cached_property
    def residuals(self) -> Floats:
        """(K, n), in working units."""
        return self.problem.residuals(self.mean)

    @functools.cached_property
    def row_scores(self) -> scores.RowScores:
        """Each row's score."""
        return scores.laplace_scores(self.problem, self.residuals, self.scale, self.assembly.copies)

    @functools.cached_property
    def _spread(self) -> Floats:
        """The posterior sd (K, n) of each row's fit."""
        return fit_spread(self.problem, self.draws)

    @functools.cached_property
    def curvature(self) -> sparse.csr_array:
        """H, the likelihood's part of the posterior precision."""
        return scores.total_curvature(self.problem, self._row_curvature())

    def _row_curvature(self) -> Floats:
        return scores.laplace_curvature(self.problem, self.residuals, _BANDWIDTH * self._spread, self.scale)

    @functools.cached_property
    def prior_precision(self) -> sparse.csr_array:
        """P, the prior's part."""
        return self._prior_matrix(1)

    @functools.cached_property
    def precision(self) -> sparse.csr_array:
        """H + P."""
        return self.curvature + self.prior_precision

    @functools.cached_property
    def mean_precisions(self) -> list[Floats]:
        """The inverse of each component's mean Σ."""
        components = range(len(self.problem.components))
        return [sandwich.mean_precision(self.problem, self.draws.hyper, c) for c in components]

    def _prior_matrix(self, power: int) -> sparse.csr_array:
        """A prior counted c times has c times the precision, and its gradient has c² times the variance."""
        sets = []
        for c, component in enumerate(self.problem.components):
            precision = self.mean_precisions[c]
            if power > 1 and component.weights is not None:
                precision = component.weights[:, None, None] * precision
            sets.append((component.units, precision * self.overcounts.get(c, 1.0) ** power))
        rows = sandwich.row_precision(self.problem, self.mean)
        if self.problem.shrunk:
            rows = rows + self.problem.shrinkage_precision(self.draws.flat)
        return rows + block_diagonal(sets, self.problem.n_free) if sets else rows

    @functools.cached_property
    def root(self) -> Floats | None:
        """A factor of the draws' covariance, for a linear problem with few enough parameters to trust it."""
        if not self.problem.is_linear:
            return None
        sets = [part.free for part in self._parts]
        if max(map(len, sets)) * _DRAWS_PER_PARAMETER > len(self.draws.flat):
            return None
        root = sandwich.sample_root(self.draws.flat, sets)
        return root if np.diag(root).all() else None

    @functools.cached_property
    def _parts(self) -> list[Part]:
        return self.problem.split()

    @functools.cached_property
    def _centres(self) -> list[Centre]:
        """Each independent set of levels, if the model is linear and its rows determine it."""
        problem = self.problem
        if not problem.is_linear or self.assembly.regularised or problem.n_free > _DENSE_PARAMETERS:
            return []
        columns, centres = self.assembly.columns, []
        precision = self.precision.toarray() if self.root is None else np.empty(0)
        for part in self._parts:
            block, levels = np.ix_(part.free, part.free), part.levels
            root = self.root[block] if self.root is not None else inverse_factor(precision[block])
            residuals = self.residuals if len(self._parts) == 1 else self.residuals[levels]
            own = [columns[k] for k in levels]
            centres.append(
                Centre(part, own, self.mean[part.free], root, self.scale[levels], residuals, part.problem.y)
            )
        return list(map(self.amended, centres))

    def amended(self, centre: Centre) -> Centre:
        """The `centre`, with whatever its rows leave out."""
        return centre

    def edf(self) -> dict[str, Floats]:
        """Effective degrees of freedom (K,) of each smooth. Call before `apply`."""
        blocks, found = self.assembly.smooths, {}
        if blocks:
            wanted = np.concatenate([np.r_[block.free] for block in blocks])
            shares = np.zeros(self.problem.n_free)
            shares[wanted] = sandwich.effective_df(self.precision, self.curvature, wanted)
            for block in blocks:
                use = np.abs(block.level_map.matrix)
                by_set = shares[block.free].reshape(-1, block.level_map.size).sum(axis=0)
                found[block.term.name] = use @ by_set / np.maximum(use.sum(axis=1), 1e-300)
        return found

    def apply(self, cov_type: str, dependence: Dependence | None, run: Run) -> None:
        """Overwrite the draws of θ with corrected ones."""
        flat, rng = self.draws.flat, run.generator()
        if cov_type == "posterior":
            return
        variance = self.score_variance(cov_type, dependence)
        if cov_type in TWO_STEP:
            centre = (
                self.mean if cov_type == "slba" else two_step.classical_estimate(self.problem, self.scale)
            )
            flat[...] = two_step.second_step(
                centre, self.covariance @ eigen_factor(variance.toarray()), self.problem.prior, len(flat), rng
            )
            return
        from_prior = self._prior_matrix(2)
        middle, widening = variance + from_prior, self._widening(dependence)
        if self._centres and (hard := hard_centres(self._centres, middle.toarray())):
            self._redraw_sides(hard, rng)
            middle = self.score_variance(cov_type, dependence) + from_prior
            if followers := followers_for(hard, dense := middle.toarray()):
                widening = self._widening(dependence)
                self.following = Following.of(self._centres, followers, dense, widening, len(flat), rng)
                draws = self.following.draws(self.following.deviations, run.branch(0))
                flat[...] = draws[repeats(len(draws), len(flat), rng)]
                return
        self._sandwich(middle, widening, run)
        if not self.problem.is_linear and self.problem.signs is None:
            terms = LinearTerms.of(self.assembly, self.mean, self.scale, self._spread, self.precision)
            if terms is not None:
                self.is_off_centre = terms.follow(flat, self.mean, middle, widening, run.branch(0))
        if self.assembly.n_fixed_effects:
            categories.follow(
                self.assembly, flat, self.mean, self.residuals, dependence.cells if dependence else None
            )
            self.is_off_centre = True

    def _sandwich(self, middle: sparse.csr_array, widening: Floats, run: Run) -> None:
        flat = self.draws.flat
        if self.root is None:
            sandwich.correct_sparse(flat, self.precision, middle, run)
        else:
            sandwich.correct_dense(flat, self.root, middle.toarray())
        if (widening > 1).any():
            flat -= self.mean
            flat *= widening
            flat += self.mean

    def _redraw_sides(self, centres: list[Centre], rng: np.random.Generator) -> None:
        """Put each row near these fits on a side drawn from its posterior.

        At the mean, a mass of tied rows lies all on one side, which would mislead a J that is measured from
        the rows' scores.
        """
        residuals, noise = self.residuals.copy(), rng.normal(size=self.residuals.shape[1:])
        for centre in centres:
            for k, (rows, sd) in zip(centre.part.levels, centre.near, strict=True):
                residuals[k, rows] += sd * noise[rows]
        self.row_scores = scores.laplace_scores(self.problem, residuals, self.scale, self.assembly.copies)

    def score_variance(self, cov_type: str, dependence: Dependence | None) -> sparse.csr_array:
        """J, joint across levels."""
        if dependence is None:
            return self.independent_variance(cov_type)
        cells, n_linear = dependence.cells, self.assembly.design.terms.n_linear
        if cells is None:
            simpler = self.independent_variance("robust")
        else:
            simpler = scores.cluster_variance(*self.observed, cells, n_linear)
        if isinstance(dependence, Clusters) and self.indirect_scores is None:
            return simpler
        short = dependence.variance(self.totals)
        if isinstance(dependence, TwoWay):
            short = self.projection.at_least(short, Clusters(dependence.cells).variance(self.totals))
        return self.projection.replaced(simpler, short)

    def independent_variance(self, cov_type: str) -> sparse.csr_array:
        """J, if the rows are independent."""
        if cov_type == "robust":
            n_coefficients = self.assembly.design.terms.n_linear + self.assembly.n_fixed_effects
            return scores.empirical_variance(self.problem, self.row_scores, n_coefficients)
        is_approximate = cov_type == "sandwich" and self._centres and (self.problem.tau != 0.5).any()
        return self._model_variance + self._misfit if is_approximate else self._model_variance

    @functools.cached_property
    def projection(self) -> Projection:
        """The way to the short score of the dense parameters."""
        return Projection(self.problem, self.precision)

    def totals(self, clusters: Ints | None) -> Floats:
        """The short score of each cluster, or of each of the design's rows."""
        (problem, rows), projection, indirect = self.observed, self.projection, self.indirect_scores
        if clusters is None:
            own = sum(projection.rows(problem, k) * score[:, None] for k, score in enumerate(rows.score))
            n = len(problem.X[0])
            own *= np.sqrt(n / max(n - self.assembly.n_unshrunk, 1))
            return np.asarray(own if indirect is None else own + indirect)
        sums = (
            scores.cluster_sums(problem, rows, clusters, self.assembly.design.terms.n_linear)
            @ projection.moves
        )
        if indirect is not None:
            np.add.at(sums, clusters, indirect)
        return np.asarray(sums)

    @property
    def indirect_scores(self) -> Floats | None:
        """(n, D) what each of the design's rows adds to the short score through estimated weights."""
        return None

    @functools.cached_property
    def _model_variance(self) -> sparse.csr_array:
        return scores.model_variance(self.problem, self.row_scores)

    @functools.cached_property
    def _misfit(self) -> sparse.csr_array:
        gained = np.zeros((self.problem.n_free,) * 2)
        for centre in self._centres:
            gained[centre.block] = centre.misfit_variance()
        return sparse.csr_array(gained)

    @functools.cached_property
    def covariance(self) -> Floats:
        """S, the covariance of the raw posterior."""
        if self.root is None:
            return np.linalg.inv(self.precision.toarray())
        return self.root @ self.root.T

    def _widening(self, dependence: Dependence | None) -> Floats:
        """Student's t over the normal, at 95%, for each parameter: few clusters give a noisy variance."""
        if dependence is None:
            return np.ones(self.problem.n_free)
        mapped, df = self.problem.map.tocoo(), np.ones(self.problem.n_free)
        self.df = dependence.df(self.observed_scores)
        np.maximum.at(df, mapped.col, self.df[mapped.row // self.problem.width])
        return stdtrit(df, 0.975) / ndtri(0.975)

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


class RepeatedRows(Correction):
    """For a problem in which each row of the `original` assembly has several, whose `source` says which."""

    def __init__(self, calibration: Calibration, draws: Draws, original: Assembly, source: Ints) -> None:
        super().__init__(calibration, draws)
        self._original, self._source = original, source

    @property
    def observed(self) -> tuple[Problem, scores.RowScores]:
        original = self._original
        score, size = (
            np.array([np.bincount(self._source, own) for own in values], dtype=float)
            for values in (self.row_scores.score, self.problem.weights)
        )
        rows = replace(self.row_scores, score=score, size=size, copies=original.copies)
        return original.problem, rows

    def by_row(self, values: np.ndarray) -> np.ndarray:
        return values[self._source]
