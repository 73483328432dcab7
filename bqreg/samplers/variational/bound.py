"""The variational lower bound of a problem, as a function of q(θ) = N(mean, (H + Λ)⁻¹) and the variances.

H stands for the likelihood and the Student-t prior rows, and Λ for the normal priors. The factors of σ, of
the latent weights and of the Student-t rows' precisions are always the best for that q(θ), so they appear
only through their closed forms. Parameters are numbered in elimination order.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import betaln, gammaln

from bqreg.design import Floats
from bqreg.numerics import cholesky
from bqreg.numerics.densities import student_log_density, student_precision
from bqreg.samplers.layout import (
    Layout,
    accumulate,
    gather,
    scatter,
    subtract_fit,
)
from bqreg.samplers.problem import PriorRows, Problem, check_loss
from bqreg.samplers.variational.rows import expected_loss, row_variances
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
        self.factor = data + bound.layout.priors.fixed
        for slots, hyper in zip(bound.slots, hypers, strict=True):
            self.factor[slots] += hyper.precision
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


@dataclass(frozen=True, eq=False)
class Point:
    """A q(θ), its bound less `Bound.constant`, and the bound's derivatives there.

    `gradient` is with respect to the mean, `target` is the H that the rows ask for, and q(σ) is inverse
    gamma with `rate` (K,). `variance` (K, n) is that of each row's quantile.
    """

    mean: Floats
    gaussian: Gaussian
    value: float
    gradient: Floats
    target: Floats
    rate: Floats
    variance: Floats


class Bound:
    """The bound of `problem`, whose sparsity `layout` describes."""

    def __init__(self, problem: Problem, layout: Layout) -> None:
        self.problem, self.layout = problem, layout
        self.factors: list[Variance] = [factor_of(component) for component in problem.components]
        self.units = [layout.rank[component.units] for component in problem.components]
        slots = np.split(layout.components.slots, layout.components.first[1:, 1])
        self.slots = [flat.reshape(*units.shape, -1) for flat, units in zip(slots, self.units)]
        self._y, self._weights = (np.array(a, dtype=float, order="C") for a in (problem.y, problem.weights))
        self.shape = problem.scale_shape
        # An entry below the diagonal also stands for its mirror image.
        self._multiplicity = np.where(layout.pattern.row == layout.pattern.column, 1.0, 2.0)

    def hyper(self, c: int, h: Floats) -> Hyper:
        """Component c's factor at h."""
        return Hyper(h, *self.factors[c].prior(h))

    def evaluate(self, mean: Floats, gaussian: Gaussian, tight: bool) -> Point:
        """The bound, with the latent weights integrated out if `tight` and independent of θ otherwise."""
        columns, variance = self.layout.columns, np.empty((len(self.shape), self._y.shape[1]))
        covariances, inverse = np.empty(columns.n_products), gaussian.inverse * self._multiplicity
        for k, row in enumerate(variance):
            gather(columns.products, k, inverse, covariances)
            row_variances(columns, k, covariances, row)
        gradient, target = np.zeros(len(mean)), np.zeros(len(gaussian.factor))
        value, rate = self.add_likelihood(mean, variance, tight, gradient, target)
        value += self._add_prior_rows(mean, inverse, gradient, target) - gaussian.half_log_det
        for units, slots, hyper in zip(self.units, self.slots, gaussian.hypers, strict=True):
            pull = mean[units] @ hyper.precision
            gradient[units] -= pull
            spread = np.vdot(gaussian.inverse[slots].sum(axis=0), hyper.precision)
            value += hyper.constant - float(np.vdot(pull, mean[units]) + spread) / 2
        return Point(mean, gaussian, value, gradient, target, rate, variance)

    def add_likelihood(
        self, mean: Floats, variance: Floats, tight: bool, gradient: Floats, target: Floats
    ) -> tuple[float, Floats]:
        """Add the rows' derivatives; return their part of the bound, and the rates of q(σ)."""
        problem, columns = self.problem, self.layout.columns
        value, rate, work = 0.0, np.empty(len(variance)), np.empty((3, variance.shape[1]))
        for k, tau in enumerate(problem.tau):
            work[0] = 0
            subtract_fit(columns, k, mean, work[0])
            y, weights = self._y[k % len(self._y)], self._weights[k % len(self._weights)]
            loss = expected_loss(y, weights, tau, tight, problem.scale is not None, work, variance[k])
            if problem.scale is None:
                rate[k] = loss + problem.scale_prior[1]
                value -= self.shape[k] * math.log(rate[k])
            else:
                rate[k] = problem.scale[k] * self.shape[k]
                value -= loss / problem.scale[k]
            work[1:] *= self.shape[k] / rate[k]
            accumulate(columns, k, work[2], work[1], target, gradient)
        return float(value), rate

    def _add_prior_rows(self, mean: Floats, inverse: Floats, gradient: Floats, target: Floats) -> float:
        """Add the prior rows' derivatives, and return their part of the bound."""
        priors = self.layout.priors
        fitted, variance = np.empty((2, len(priors.df)))
        gather(priors.rows, 0, mean, fitted)
        gather(priors.mixed, 0, inverse, variance)
        square = (priors.centre - fitted) ** 2 + variance
        precision = student_precision(square, priors.df)
        scatter(priors.mixed, 0, precision, target)
        scatter(priors.rows, 0, precision * (priors.centre - fitted), gradient)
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
