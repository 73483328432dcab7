"""The variational lower bound of a problem, as a function of q(θ) = N(mean, (H + Λ)⁻¹) and the variances.

H stands for the likelihood and the Student-t prior rows, and Λ for the normal priors. The factors of σ, of
the latent weights and of the Student-t rows' precisions are always the best for that q(θ), so they appear
only through their closed forms. Parameters are numbered in elimination order.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import betaln, gammaln

from bqreg.design import Floats
from bqreg.numerics import cholesky
from bqreg.numerics.densities import student_log_density, student_precision
from bqreg.samplers.layout import Layout, lay_out
from bqreg.samplers.problem import PriorRows, Problem, check_loss
from bqreg.samplers.variational.rows import RowPass
from bqreg.samplers.variational.variances import Variance, factor_of


@dataclass(frozen=True, eq=False)
class Hyper:
    """One variance factor's h, with what `Variance.prior` makes of it."""

    h: Floats
    precision: Floats
    constant: float


class Gaussian:
    """q(θ)'s covariance, from H (`data`, on the layout's pattern) and the variance factors."""

    def __init__(self, bound: "Bound", data: Floats, hypers: list[Hyper]) -> None:
        self.data, self.hypers, self._bound = data, hypers, bound
        self.values = data + bound.layout.priors.fixed  # of the precision
        for slots, hyper in zip(bound.slots, hypers, strict=True):
            self.values[slots] += hyper.precision
        self.factor = self.values.copy()
        cholesky.factorise(bound.layout.pattern, self.factor)

    @functools.cached_property
    def inverse(self) -> Floats:
        """The covariances that lie on the pattern."""
        inverse = np.empty(len(self.factor))
        cholesky.selected_inverse(self._bound.layout.pattern, self.factor, inverse)
        return inverse

    @property
    def half_log_det(self) -> float:
        """Of the precision."""
        return float(np.log(self.factor[self._bound.layout.pattern.start[:-1]]).sum())

    def solve(self, vector: Floats) -> Floats:
        """The covariance times `vector`."""
        solved = np.array(vector)
        cholesky.solve_lower(self._bound.layout.pattern, self.factor, solved)
        cholesky.solve_upper(self._bound.layout.pattern, self.factor, solved)
        return solved


class RowTerms(NamedTuple):
    """The rows' part of the bound, its `gradient` for the mean, and the H that they ask for, `target`.

    q(σ) is inverse gamma with `rate` (K,), and `variance` (K, n) is that of each row's quantile.
    """

    value: float
    gradient: Floats
    target: Floats
    rate: Floats
    variance: Floats


@dataclass(frozen=True, eq=False)
class Point:
    """A q(θ), its bound less `Bound.constant`, the bound's derivatives, and the `rows`' part in them."""

    mean: Floats
    gaussian: Gaussian
    value: float
    gradient: Floats
    target: Floats
    rows: RowTerms


class _WithTranspose:
    """A sparse matrix with its transpose, which SciPy would make anew for every product."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.forward, self.back = matrix, matrix.T


class Structure:
    """What the bound needs of a problem's columns and prior rows, whatever its responses and weights."""

    def __init__(self, problem: Problem) -> None:
        self.layout: Layout = lay_out(problem)
        pattern, columns, priors = self.layout.pattern, self.layout.columns, self.layout.priors
        self.rows = RowPass(problem, columns)

        def by_level(matrix: sparse.csr_array) -> list[_WithTranspose]:
            size = matrix.shape[0] // len(problem.tau)
            return [_WithTranspose(matrix[k * size : (k + 1) * size]) for k in range(len(problem.tau))]

        self.maps = by_level(columns.map.in_scipy(problem.n_free))
        self.to_values = by_level(columns.products.in_scipy(len(pattern.row)))
        self.prior_rows = _WithTranspose(priors.rows.in_scipy(problem.n_free))
        self.prior_to_values = _WithTranspose(priors.mixed.in_scipy(len(pattern.row)))
        # An entry below the diagonal also stands for its mirror image.
        self.multiplicity = np.where(pattern.row == pattern.column, 1.0, 2.0)


class Bound:
    """The bound of `problem`, which has the given `structure`."""

    def __init__(self, problem: Problem, structure: Structure) -> None:
        self.problem, self.structure, self.layout = problem, structure, (layout := structure.layout)
        self.factors: list[Variance] = [factor_of(component) for component in problem.components]
        self.units = [layout.rank[component.units] for component in problem.components]
        slots = np.split(layout.components.slots, layout.components.first.slots[1:])
        self.slots = [flat.reshape(*units.shape, -1) for flat, units in zip(slots, self.units)]
        self.shape = problem.scale_shape

    def hyper(self, c: int, h: Floats) -> Hyper:
        """Component c's factor at h."""
        return Hyper(h, *self.factors[c].prior(h))

    def evaluate(self, mean: Floats, gaussian: Gaussian, tight: bool) -> Point:
        """The bound, with the latent weights integrated out if `tight` and independent of θ otherwise."""
        inverse = gaussian.inverse * self.structure.multiplicity
        rows = self.likelihood(mean, inverse, tight)
        gradient, target = rows.gradient.copy(), rows.target.copy()
        value = rows.value + self._add_prior_rows(mean, inverse, gradient, target) - gaussian.half_log_det
        for units, slots, hyper in zip(self.units, self.slots, gaussian.hypers, strict=True):
            prior_gradient = mean[units] @ hyper.precision
            gradient[units] -= prior_gradient
            spread = np.vdot(gaussian.inverse[slots].sum(axis=0), hyper.precision)
            value += hyper.constant - float(np.vdot(prior_gradient, mean[units]) + spread) / 2
        return Point(mean=mean, gaussian=gaussian, value=value, gradient=gradient, target=target, rows=rows)

    def likelihood(self, mean: Floats, inverse: Floats, tight: bool, added: float = 0.0) -> RowTerms:
        """The rows' part of the bound, given the covariances `inverse` times their multiplicity.

        The variance of each row's quantile is what those make it, and what is `added`.
        """
        problem, structure = self.problem, self.structure
        value, rate, variance = 0.0, np.empty(len(problem.tau)), []
        gradient, target = np.zeros(len(mean)), np.zeros(len(inverse))
        for k, (level_map, to_values) in enumerate(zip(structure.maps, structure.to_values, strict=True)):
            loss, row_variances, sums, products = structure.rows(
                problem, k, level_map.forward @ mean, to_values.forward @ inverse, tight, added
            )
            if problem.scale is None:
                rate[k] = loss + problem.scale_prior[1]
                value -= self.shape[k] * math.log(rate[k])
            else:
                rate[k] = problem.scale[k] * self.shape[k]
                value -= loss / problem.scale[k]
            target += to_values.back @ products * (self.shape[k] / rate[k])
            gradient += level_map.back @ sums * (self.shape[k] / rate[k])
            variance.append(row_variances)
        return RowTerms(
            value=float(value), gradient=gradient, target=target, rate=rate, variance=np.array(variance)
        )

    def _add_prior_rows(self, mean: Floats, inverse: Floats, gradient: Floats, target: Floats) -> float:
        """Add the prior rows' derivatives, and return their part of the bound."""
        priors, rows, mixed = self.layout.priors, self.structure.prior_rows, self.structure.prior_to_values
        residual = priors.centre - rows.forward @ mean
        if not mixed.forward.nnz:
            gradient += rows.back @ residual
            return float(-(residual @ residual + priors.fixed @ inverse) / 2)
        square = residual**2 + mixed.forward @ inverse
        precision = student_precision(square, priors.df)
        target += mixed.back @ precision
        gradient += rows.back @ (precision * residual)
        return float(student_log_density(square, priors.df).sum() - priors.fixed @ inverse / 2)

    def constant(self) -> float:
        """The terms that depend on no factor."""
        problem, totals = self.problem, self.shape - self.problem.scale_prior[0]
        total = problem.n_free * math.log(2 * math.pi * math.e) / 2 + _log_normaliser(problem.prior)
        total += float(totals @ np.log(problem.tau * (1 - problem.tau)))
        if problem.scale is None:
            return float(total + gammaln(self.shape).sum())
        for k, (tau, scale) in enumerate(zip(problem.tau, problem.scale, strict=True)):
            _, y, weights = problem.level(k)
            total -= weights @ check_loss(y, tau) / scale + totals[k] * math.log(scale)
        return float(total)


def _log_normaliser(prior: PriorRows) -> float:
    """What makes the rows' prior integrate to one; exactly so unless Student-t rows overlap with others."""
    rows = prior.rows[:, np.unique(prior.rows.indices)].toarray()
    if not rows.size:
        return 0.0
    axes, values, _ = np.linalg.svd(rows, full_matrices=False)
    kept = values > 1e-14 * values[0]
    conflict = prior.centre - axes[:, kept] @ (prior.centre @ axes[:, kept])
    df = prior.df[np.isfinite(prior.df)]
    heavy = np.sum(np.log(2 * np.pi / df) / 2 - betaln(df / 2, 0.5))
    return float(np.log(values[kept] / math.sqrt(2 * math.pi)).sum() + conflict @ conflict / 2 + heavy)
