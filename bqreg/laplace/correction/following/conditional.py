"""Follow the loss in the linear terms of a model that also has smooths, group effects or shrunk coefficients.

Those other parameters keep the sandwich's draws. A linear coefficient's draw is its response to theirs, which
stays, plus an independent part, which is drawn again from the loss with the others held at their means.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bqreg.design import Floats, Ints
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.correction.centre import Centre
from bqreg.laplace.correction.following.plan import Following, followers_for, repeats
from bqreg.laplace.correction.restriction import restricted
from bqreg.numerics.chains import Run
from bqreg.numerics.matrices import inverse_factor, narrow_factor, row_norms

# A linear model needs more, since its σ is not calibrated and its posterior may span less than its error.
_KINKS = 10
_MOST_PARAMETERS = 300
_BATCH_VALUES = 2**21


@dataclass(frozen=True, eq=False)
class LinearTerms:
    """The parameters `free` of the linear terms, as `centres`, with their rows of H + P, `precision`."""

    free: Ints
    centres: list[Centre]
    precision: sparse.csr_array

    @classmethod
    def of(
        cls, assembly: Assembly, mean: Floats, scale: Floats, spread: Floats, precision: sparse.csr_array
    ) -> "LinearTerms | None":
        """From the posterior `mean`, σ, and the sd (K, n) of each row's fit; None if none can follow."""
        problem, terms = assembly.problem, assembly.design.terms
        columns = np.delete(np.arange(terms.n_linear), assembly.shrunk_columns)[terms.first_reported :]
        size = sum(assembly.maps.columns[j].size for j in columns)
        if not 0 < size <= _MOST_PARAMETERS or len(columns) >= len(assembly.design.X):
            return None
        smaller, free = restricted(problem, mean, columns, groups=False)
        own, residuals = precision[free][:, free].toarray(), smaller.residuals(mean[free])
        by_level, centres = replace(assembly, problem=smaller).columns, []
        for part in smaller.split():
            root, levels = inverse_factor(own[np.ix_(part.free, part.free)], 1e-12), part.levels
            sd = [
                row_norms(by_level[k].X, narrow_factor(m @ root))
                for k, m in zip(levels, part.problem.dense_maps())
            ]
            blur = np.sqrt(np.maximum(spread[levels] ** 2 - np.square(sd), 0))
            y = problem.y if len(problem.y) == 1 else problem.y[levels]
            shared = [by_level[k] for k in levels]
            centres.append(
                Centre(part, shared, mean[free[part.free]], root, scale[levels], residuals[levels], y, blur)
            )
        return cls(free, centres, precision[free])

    def follow(
        self, draws: Floats, mean: Floats, middle: sparse.csr_array, widening: Floats, run: Run
    ) -> bool:
        """Change the sandwich's `draws` (S, M) in place if the loss has few kinks; return whether it has."""
        own, rng = middle[self.free][:, self.free].toarray(), run.generator()
        hard = [centre for centre in self.centres if centre.kinks(own[centre.block]) < _KINKS]
        # At their means the other terms cling to rows, so each residual gets the blur that they really have.
        noise = rng.standard_normal(self.centres[0].residuals.shape[1])
        blurred = [replace(c, residuals=c.residuals + c.blur * noise) for c in hard if c.blur is not None]
        if not (followers := followers_for(blurred, own)):
            return False
        following = Following.of(self.centres, followers, own, widening[self.free], len(draws), rng)
        fresh = following.draws(following.deviations, run.branch(0)) - following.mean
        batches = np.array_split(draws, 1 + draws.size // _BATCH_VALUES)
        gradients = np.hstack([self.precision @ (batch - mean).T for batch in batches])
        independent = np.linalg.solve(self.precision[:, self.free].toarray(), gradients).T
        draws[:, self.free] += fresh[repeats(len(fresh), len(draws), rng)] - independent
        return True
