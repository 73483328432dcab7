"""The sandwich's bread: S, the covariance of the raw posterior. The draws supply no other part."""

import functools

import numpy as np
from scipy import sparse

from bqreg.design import Floats
from bqreg.laplace.correction import sandwich, thresholds
from bqreg.laplace.correction.expansion import Expansion
from bqreg.numerics.matrices import column_means
from bqreg.samplers.problem import Draws


class Bread:
    """What raw `draws` add to an `expansion`: their mean and covariance, and the variances of priors.

    It must be made before the draws are corrected.
    """

    def __init__(self, expansion: Expansion, draws: Draws) -> None:
        problem, self._expansion = expansion.problem, expansion
        self.mean, self.root = column_means(draws.flat), self._sample_root(draws.flat)
        components = range(len(problem.components))
        self._precisions = [sandwich.mean_precision(problem, draws.hyper, c) for c in components]
        self._fixed = expansion.row_precision
        if problem.shrunk:
            self._fixed = self._fixed + problem.shrinkage_precision(draws.flat)

    def _sample_root(self, flat: Floats) -> Floats | None:
        """A factor of the draws' covariance, for a linear problem with few enough parameters to trust it."""
        problem = self._expansion.problem
        if not problem.is_linear:
            return None
        sets = [part.free for part in problem.split()]
        if max(map(len, sets)) * thresholds.DRAWS_PER_PARAMETER > len(flat):
            return None
        root = sandwich.sample_root(flat, sets)
        return root if np.diag(root).all() else None

    @functools.cached_property
    def precision(self) -> sparse.csr_array:
        """H + P."""
        return self._expansion.curvature + self._expansion.with_components(self._fixed, self._precisions, 1)

    @property
    def prior_variance(self) -> sparse.csr_array:
        """The variance of the log prior's gradient."""
        return self._expansion.with_components(self._fixed, self._precisions, 2)

    @functools.cached_property
    def covariance(self) -> Floats:
        """S, as a dense matrix."""
        if self.root is None:
            return np.linalg.inv(self.precision.toarray())
        return self.root @ self.root.T

    @functools.cached_property
    def stabilised_covariance(self) -> Floats:
        """S with the pilot's shape and the draws' overall size, if the draws would otherwise supply both.

        Dependent rows can make the score's variance hundreds of times larger in one direction than in others,
        and chance correlations among the draws would carry some of it across.
        """
        expansion, found = self._expansion, self.covariance.copy()
        if self.root is not None and expansion.pilot.roots is not None:
            for part, root in zip(expansion.problem.split(), expansion.pilot.roots, strict=True):
                block, pilot_covariance = np.ix_(part.free, part.free), root @ root.T
                found[block] = (
                    pilot_covariance
                    * len(pilot_covariance)
                    / np.trace(np.linalg.solve(found[block], pilot_covariance))
                )
        return found

    def edf(self) -> dict[str, Floats]:
        """Effective degrees of freedom (K,) of each smooth."""
        expansion, found = self._expansion, {}
        if blocks := expansion.assembly.smooths:
            wanted = np.concatenate([np.r_[block.free] for block in blocks])
            shares = np.zeros(expansion.problem.n_free)
            shares[wanted] = sandwich.effective_df(self.precision, expansion.curvature, wanted)
            for block in blocks:
                use = np.abs(block.level_map.matrix)
                by_set = shares[block.free].reshape(-1, block.level_map.size).sum(axis=0)
                found[block.term.name] = use @ by_set / np.maximum(use.sum(axis=1), 1e-300)
        return found
