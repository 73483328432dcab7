"""Apply a `cov_type` to the draws of an assembled Laplace model."""

import functools

import numpy as np
from scipy import sparse
from scipy.special import ndtri, stdtrit

from bqreg.design import Floats, Ints
from bqreg.laplace.calibration.overcounting import Calibration
from bqreg.laplace.correction import sandwich, scores, two_step
from bqreg.numerics.matrices import lower_factor, row_norms
from bqreg.samplers.problem import Draws, fit_spread

COV_TYPES = ("sandwich", "robust", "cluster", "slba", "slqr", "posterior")

_DRAWS_PER_PARAMETER = 30  # with fewer, noise in a sample covariance would inflate the sandwich
_LEAST_DF = 4.0
_BANDWIDTH = 1.4  # in posterior sds: the fit clings to a few rows, so its own spread overstates their density
_SAMPLE_ROWS = 20_000


class Correction:
    """The quantities around a posterior's mean that its sandwich needs, each computed when first used."""

    def __init__(self, calibration: Calibration, draws: Draws) -> None:
        self.assembly, self.problem, self.draws = calibration.assembly, calibration.assembly.problem, draws
        self._overcounts = calibration.overcounts
        self.mean, self.scale = draws.flat.mean(axis=0), draws.scale.mean(axis=(0, 1))

    @functools.cached_property
    def residuals(self) -> Floats:
        """(K, n), in working units."""
        return self.problem.residuals(self.mean)

    @functools.cached_property
    def row_scores(self) -> scores.RowScores:
        """Each row's score."""
        return scores.laplace_scores(self.problem, self.residuals, self.scale, self.assembly.copies)

    @functools.cached_property
    def curvature(self) -> sparse.csr_array:
        """H, the likelihood's part of the posterior precision."""
        spread = _BANDWIDTH * fit_spread(self.problem, self.draws)
        return scores.total_curvature(
            self.problem, scores.laplace_curvature(self.problem, self.residuals, spread, self.scale)
        )

    @functools.cached_property
    def prior_precision(self) -> sparse.csr_array:
        """P, the prior's part."""
        return self._prior_matrix(1)

    def _prior_matrix(self, power: int) -> sparse.csr_array:
        """A prior counted c times has c times the precision, and its gradient has c² times the variance."""
        parts = (
            sandwich.component_precision(self.problem, self.draws, c, weighted=power > 1)
            * self._overcounts.get(c, 1.0) ** power
            for c in range(len(self.problem.components))
        )
        rows = sandwich.row_precision(self.problem, self.draws)
        if self.problem.shrunk:
            rows = rows + self.problem.shrinkage_precision(self.draws.flat)
        return sum(parts, rows)

    @functools.cached_property
    def root(self) -> Floats | None:
        """A factor of the draws' covariance, for a linear problem with few enough parameters to trust it."""
        if not self.problem.is_linear:
            return None
        sets = [part.free for part in self.problem.split()]
        if max(map(len, sets)) * _DRAWS_PER_PARAMETER > len(self.draws.flat):
            return None
        root = sandwich.sample_root(self.draws.flat, sets)
        return root if np.diag(root).all() else None

    @functools.cached_property
    def near_rows(self) -> Floats:
        """(K,) the effective number of rows whose side of the fit the posterior leaves open."""
        counts = np.full(len(self.problem.tau), np.inf)
        if self.root is not None:
            stride = max(1, self.residuals.shape[1] // _SAMPLE_ROWS)
            for k, residual in enumerate(self.residuals):
                X, _, weights = self.problem.level(k)
                own = lower_factor(self.problem.level_map(k) @ self.root)
                z = residual[::stride] / np.maximum(row_norms(X[::stride], own), 1e-150)
                counts[k] = stride * weights[::stride] @ np.exp(-np.minimum(z * z, 1000) / 2)
        return counts

    def edf(self) -> dict[str, Floats]:
        """Effective degrees of freedom (K,) of each smooth. Call before `apply`."""
        blocks, found = self.assembly.smooths, {}
        if blocks:
            wanted = np.concatenate([np.r_[block.free] for block in blocks])
            shares = np.zeros(self.problem.n_free)
            shares[wanted] = sandwich.effective_df(
                self.curvature + self.prior_precision, self.curvature, wanted
            )
            for block in blocks:
                use = np.abs(block.level_map.matrix)
                by_set = shares[block.free].reshape(-1, block.level_map.size).sum(axis=0)
                found[block.term.name] = use @ by_set / np.maximum(use.sum(axis=1), 1e-300)
        return found

    def apply(self, cov_type: str, clusters: Ints | None, tied: bool, rng: np.random.Generator) -> None:
        """Overwrite the draws of θ with corrected ones.

        With `tied` responses the posterior shrinks faster than the sandwich assumes, so it is not narrowed.
        """
        flat = self.draws.flat
        if cov_type == "posterior":
            return
        variance = self.score_variance(cov_type, clusters)
        if cov_type in ("slba", "slqr"):
            centre = (
                self.mean if cov_type == "slba" else two_step.classical_estimate(self.problem, self.scale)
            )
            flat[...] = two_step.second_step(
                centre, self._sandwich_root(variance), self.problem.prior, len(flat), rng
            )
            return
        widening = self._widening(clusters)
        middle = variance + self._prior_matrix(2)
        if self.root is None:
            sandwich.correct_sparse(flat, self.curvature + self.prior_precision, middle)
        else:
            sandwich.correct_dense(flat, self.root, middle.toarray(), float(tied))
        if (widening > 1).any():
            flat -= self.mean
            flat *= widening
            flat += self.mean

    def score_variance(self, cov_type: str, clusters: Ints | None) -> sparse.csr_array:
        """J, joint across levels."""
        n_linear = self.assembly.design.terms.n_linear
        if clusters is not None:
            return scores.cluster_variance(self.problem, self.row_scores, clusters, n_linear)
        if cov_type == "robust":
            return scores.empirical_variance(self.problem, self.row_scores, n_linear)
        return scores.model_variance(self.problem, self.row_scores)

    @functools.cached_property
    def covariance(self) -> Floats:
        """S, the covariance of the raw posterior."""
        if self.root is None:
            return np.linalg.inv((self.curvature + self.prior_precision).toarray())
        return self.root @ self.root.T

    def _sandwich_root(self, variance: sparse.csr_array) -> Floats:
        values, axes = np.linalg.eigh(variance.toarray())
        return self.covariance @ (axes * np.sqrt(np.maximum(values, 0)))

    def _widening(self, clusters: Ints | None) -> Floats:
        """Student's t over the normal, at 95%, for each parameter.

        The sandwich rests on the density of the few rows near the fit, and perhaps on few clusters,
        so its standard errors are themselves noisy. The degrees of freedom, (near rows / 2)², are a rule
        chosen by simulation: it matters with a handful of near rows, and fades by about twenty.
        """
        mapped = self.problem.map.tocoo()
        n_levels = len(self.scale)
        pairs = np.unique(mapped.col.astype(np.int64) * n_levels + mapped.row // self.problem.width)
        parameter, level = np.divmod(pairs, n_levels)
        near, cluster_df = np.zeros((2, self.problem.n_free))
        np.add.at(near, parameter, self.near_rows[level])
        np.maximum.at(
            cluster_df, parameter, np.inf if clusters is None else self._cluster_df(clusters)[level]
        )
        inverse_df = 1 / np.maximum((near / 2) ** 2, _LEAST_DF) + 1 / np.maximum(cluster_df, 1)
        return (
            stdtrit(1 / np.maximum(inverse_df, 1e-9), 0.975) / ndtri(0.975)
            if inverse_df.any()
            else np.ones(len(near))
        )

    def _cluster_df(self, clusters: Ints) -> Floats:
        """(K,) one less than Kish's effective number of clusters among the rows on either side of the fit.

        In a tail, or with clusters of unequal size, a few clusters hold most of those rows.
        """
        score = self.row_scores.score
        shares = np.array([[np.bincount(clusters, side) for side in np.maximum([s, -s], 0)] for s in score])
        effective = shares.sum(axis=2) ** 2 / np.maximum((shares**2).sum(axis=2), 1e-300)
        return np.maximum(effective.min(axis=1), min(_LEAST_DF, len(np.unique(clusters)))) - 1
