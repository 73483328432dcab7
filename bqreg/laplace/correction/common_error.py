"""The error that all the effects of an unpenalised factor share, under dependence that reaches across them.

Where J does not couple the effects, their average would seem to have the small error of independent groups.
Beside random effects the intercept carries the rest, but here it is one of the effects.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bqreg.dependence import Dependence, student_ratio
from bqreg.design import Floats, Ints
from bqreg.laplace.correction import scores
from bqreg.laplace.correction.expansion import Expansion
from bqreg.laplace.correction.projection import split_cells
from bqreg.laplace.correction.sandwich import whiten
from bqreg.numerics.cholesky import solve_sparse
from bqreg.numerics.matrices import eigen_factor


@dataclass(frozen=True, eq=False)
class CommonError:
    """Each level's mean fit moves with its `places` (K, ·) in θ, and they lack the variance `root` root'."""

    places: Ints
    root: Floats

    @classmethod
    def of(
        cls, expansion: Expansion, dependence: Dependence, variance: sparse.csr_array, df: Floats
    ) -> "CommonError | None":
        """If the score's `variance`, which has these degrees of freedom (K,), leaves any out."""
        assembly, (problem, rows) = expansion.assembly, expansion.observed
        terms, cells = assembly.design.terms, dependence.cells
        if cells is None or not assembly.n_fixed_effects or split_cells(assembly.design, cells) is cells:
            return None
        levels = range(len(problem.tau))
        shares = [problem.level(k)[2] / problem.level(k)[2].sum() for k in levels]
        means = np.array([shares[k] @ scores.all_columns(problem, k) @ problem.level_map(k) for k in levels])
        bread = solve_sparse(expansion.precision, means.T)

        def totals(clusters: Ints | None) -> Floats:
            assert clusters is not None
            return np.asarray(scores.cluster_sums(problem, rows, clusters, terms.n_linear) @ bread)

        lacking = dependence.variance(totals) + bread.T @ ((expansion.side_variance - variance) @ bread)
        root = eigen_factor(lacking) * student_ratio(df)[:, None]
        if terms.has_intercept:
            return cls(problem.column_map(np.zeros(1, np.int64)).indices[:, None].astype(np.int64), root)
        places = np.r_[assembly.groups[-1].free].reshape(len(root), -1)
        return cls(places, root / assembly.units.groups[-1].item())

    def apply(self, draws: Floats, rng: np.random.Generator) -> None:
        """Add that error to `draws` (S, M), in place."""
        noise = rng.standard_normal((len(draws), len(self.root)))
        for places, error in zip(self.places, self.root @ whiten(noise - noise.mean(axis=0)).T, strict=True):
            draws[:, places] += error[:, None]
