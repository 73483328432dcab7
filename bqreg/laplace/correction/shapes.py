"""Keep the shape of a smooth in every corrected draw.

Under the quadratic that the sandwich rests on, a draw is the minimum of a perturbed loss. The minimum among
curves of the right shape is then the nearest such curve in the metric of H + P, with the other parameters
following. So each draw is projected, whichever sampler made it (compare Lin and Dunson 2014).
"""

import numpy as np
from scipy import sparse

from bqreg.design import Floats, Ints
from bqreg.errors import Caution, names_in
from bqreg.formula.recipe import Recipe
from bqreg.laplace.assembly.problem import Assembly
from bqreg.numerics.cholesky import Factor, elimination_order

_MARGIN = 1e-7  # draws end this many sds inside each constraint, so that rounding does not break it
_CONTRADICTED = 3.3  # the critical value in standard errors, allowing for hundreds of overlapping ranges
_SAMPLED = 500  # the bias of the projection is measured on at most this many draws
_RIDGE = 1e-12  # the share of the largest eigenvalue that is added to all of them


class Shapes:
    """The constraints on θ of a model's shaped smooths, at each level; false if there are none."""

    def __init__(self, assembly: Assembly, recipe: Recipe) -> None:
        problem, self._terms_and_levels, self._forms = assembly.problem, [], []
        for term in (term for term in assembly.design.terms.smooths if term.shape):
            inequalities = sparse.csr_array(recipe.smooth(term.name).inequalities())
            for k, level in enumerate(problem.tau):
                columns = problem.level_map(k)[term.start : term.stop]
                if columns.nnz:  # a constraint may fix the smooth at zero
                    self._forms.append(inequalities @ columns)
                    self._terms_and_levels.append((term, float(level)))

    def __bool__(self) -> bool:
        return bool(self._forms)

    def cautions(self, draws: Floats) -> list[Caution]:
        """The shapes that the data contradict over some range, judged by unconstrained `draws` (S, M)."""
        levels: dict[tuple[str, str], list[float]] = {}
        for (term, level), forms in zip(self._terms_and_levels, self._forms, strict=True):
            values = _values(forms, draws)
            sums = np.cumsum(np.pad(values / values.std(axis=0), ((0, 0), (1, 0))), axis=1)
            mean, covariance = sums.mean(axis=0), np.cov(sums.T)
            variance = np.diag(covariance)[:, None] + np.diag(covariance) - 2 * covariance
            if np.triu(mean[:, None] - mean > _CONTRADICTED * np.sqrt(np.maximum(variance, 1e-12))).any():
                levels.setdefault((term.name, term.shape), []).append(level)
        return [
            Caution(
                "specification",
                f"The data contradict the shape of {name}: at tau={names_in(tau)} it is clearly not {shape} "
                "over part of its range. The fit keeps the shape all the same, so it may not have the share "
                "tau of the rows below it. Plot the smooth without shape=.",
            )
            for (name, shape), tau in levels.items()
        ]

    def project(self, draws: Floats, centre: Floats, precision: sparse.csr_array) -> None:
        """Move each of the `draws` (S, M), and the `centre` (M,), to the nearest point with the shapes."""
        from scipy.sparse.csgraph import connected_components

        forms = sparse.vstack(self._forms, format="csr")
        order = elimination_order(precision)
        responses = Factor(precision, order).solve(forms[:, order].toarray())[:, np.argsort(order)]
        sd = np.sqrt((forms * responses).sum(axis=1))
        forms = sparse.csr_array(sparse.diags_array(1 / sd) @ forms)
        responses = responses / sd[:, None]
        correlation = forms @ responses.T
        count, sets = connected_components(sparse.csr_array(correlation), directed=False)
        for linked in (np.flatnonzero(sets == label) for label in range(count)):
            moved = np.flatnonzero(responses[linked].any(axis=0))
            block = correlation[np.ix_(linked, linked)]
            values = _values(forms[linked], draws)
            at_centre = _multipliers(block, _values(forms[linked], centre[None]))
            # Projection adds a bias: once to the centre, and once more to the draws around it. As in a
            # bootstrap, the second bias estimates the first, and both are subtracted beforehand.
            bias = 2 * (_multipliers(block, values[:: 1 + len(values) // _SAMPLED]).mean(axis=0) - at_centre)
            multipliers = _multipliers(block, values - bias @ block) - bias
            draws[:, moved] += multipliers @ responses[np.ix_(linked, moved)]
            centre[moved] += at_centre[0] @ responses[np.ix_(linked, moved)]


def _values(forms: sparse.csr_array, draws: Floats) -> Floats:
    used: Ints = np.unique(forms.indices)
    return draws[:, used] @ forms[:, used].toarray().T


def _multipliers(correlation: Floats, values: Floats) -> Floats:
    """For each row v of `values`, the λ ≥ 0 that minimises λ'Cλ/2 + λ'v: the projection's dual."""
    from scipy.optimize import nnls

    sizes, axes = np.linalg.eigh(correlation)
    # A small ridge makes the dual strictly convex where constraints repeat, as they do in a shared smooth.
    roots = np.sqrt(np.maximum(sizes, 0) + _RIDGE * sizes[-1])
    matrix = roots[:, None] * axes.T
    targets = (_MARGIN - values) @ axes / roots
    multipliers = np.zeros(values.shape)
    for row in np.flatnonzero((values < 0).any(axis=1)):
        multipliers[row] = nnls(matrix, targets[row], maxiter=30 * len(roots))[0]
    return multipliers
