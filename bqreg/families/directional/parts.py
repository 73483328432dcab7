"""Fit one slice and direction as a Laplace model, and join the fits of them all."""

from dataclasses import dataclass, replace

import numpy as np

from bqreg.design import Design, Floats, Ints, LinearTerm, Terms
from bqreg.errors import BqregError, DataError
from bqreg.families.directional.coupling import couple, joint_sandwich
from bqreg.families.directional.geometry.hyperplanes import Regressions, coefficient_names
from bqreg.families.directional.priors import DirectionalPrior
from bqreg.fit import Fit
from bqreg.laplace import pipeline
from bqreg.laplace.assembly.problem import Assembly, assemble
from bqreg.laplace.correction.dependence import Clusters
from bqreg.laplace.correction.following import estimates
from bqreg.laplace.correction.following.plan import Following, repeats
from bqreg.laplace.response import Response
from bqreg.laplace.specification import Specification
from bqreg.numerics.chains import Run


class _Projection(Response):
    ties_advice = "Pass jitter=True, or a jitter as wide as the gaps between the responses' values."


@dataclass(frozen=True, eq=False)
class Fitted:
    """One regression's fit, and what joining it to the others needs, over its M free parameters.

    Attributes
    ----------
    deviations
        The sandwich's draws about the posterior mean; `to_coefficients` (M, K q) turns them into the fit's.
    followed
        If any level follows the loss: the assembly, its `Following`, and the raw draws (S, K, q).
    below, bread
        Whether each row is below each level's fit, (K, n), and (K, q, M) such that row i's influence is
        its weight times the sum over levels of (τ - below) x_i' bread.
    covariance, prior_precision
        S and P of the sandwich, (M, M).
    """

    fit: Fit
    deviations: Floats
    followed: tuple[Assembly, Following, Floats] | None
    to_coefficients: Floats
    below: np.ndarray
    bread: Floats
    covariance: Floats
    prior_precision: Floats


@dataclass(frozen=True, eq=False)
class Part:
    """The regression of one slice and direction. It pickles, so any joblib backend can fit it."""

    spec: Specification
    regressions: Regressions
    prior: DirectionalPrior
    position: int
    direction: int

    def assemble(self) -> tuple[Assembly, slice | Ints]:
        """The Laplace model, and the rows that have weight in it."""
        design, regressions = self.spec.frame.design, self.regressions
        kernel = regressions.kernel(design, self.position)
        rows = slice(None) if kernel is None or kernel.all() else np.flatnonzero(kernel)
        X, y = regressions.arrays(design, self.position, self.direction, rows)
        weights = None if design.weights is None else design.weights[rows]
        intercepts = self.prior.intercepts
        try:
            assembly = assemble(
                replace(self.spec, prior=self.prior.common),
                Design(_rotated_terms(design.terms), design.rows[rows], X, y, weights=weights),
                response=None if intercepts is None else y - intercepts[:, None],
                importance=None if kernel is None else kernel[None, rows],
            )
        except DataError as error:
            raise DataError(f"{self.place}{error}") from None
        return assembly, rows

    @property
    def place(self) -> str:
        """The slice, as the start of a message."""
        slices, local = self.regressions.slices, self.spec.frame.design.terms.local
        return (
            "" if slices is None or local is None else f"At {local.column} = {slices.at[self.position]:g}: "
        )

    def restore(self, coefficients: Floats) -> None:
        """Add the prior's intercepts back to `coefficients` (..., K, q), in place."""
        if self.prior.intercepts is not None:
            coefficients[..., 0] += self.prior.intercepts

    def fit(self, method: str, run: Run, cov_type: str, clusters: Ints | None) -> Fitted:
        """Sample and correct."""
        assembly, rows = self.assemble()
        problem, units, design = assembly.problem, assembly.units, self.spec.frame.design
        if clusters is not None and not np.ptp(clusters := clusters[rows]):
            raise DataError(f"{self.place}all rows are in one cluster. Widen the bandwidth.")
        response, dependence = (
            _Projection(self.spec, assembly),
            None if clusters is None else Clusters(clusters),
        )
        fit, correction = pipeline.estimate(response, method, run, cov_type, dependence)
        draws, precision, covariance = (
            correction.draws,
            correction.prior_precision.toarray(),
            correction.covariance,
        )
        below = np.zeros((len(problem.tau), len(design.X)), bool)
        below[:, rows] = correction.residuals < 0
        following, raw = correction.following, fit.posterior.reshape(fit.coefficients.shape).copy()
        for coefficients in (fit.posterior, fit.coefficients, fit.estimate):
            if coefficients is not None:
                self.restore(coefficients)

        linear = replace(assembly, units=replace(units, centre=0.0))
        to_coefficients = linear.coefficients(np.eye(problem.n_free), problem.width)
        weights = self.regressions.weights(design, self.position)
        rescaling = 1.0 if weights is None else problem.weights.sum() / weights.sum()
        factors = rescaling / (units.scale * correction.scale)
        bread = factors[:, None, None] * to_coefficients.transpose(1, 2, 0) @ covariance
        to_coefficients = to_coefficients.reshape(problem.n_free, -1)
        deviations = draws.flat - correction.mean if following is None else following.deviations
        followed = None if following is None else (assembly, following, raw)
        return Fitted(fit, deviations, followed, to_coefficients, below, bread, covariance, precision)

    def refit(self, fitted: Fitted, deviations: Floats, order: Ints, run: Run) -> Fit:
        """The fit with the draws that other `deviations` (R, M) give, repeated in the `order` (S,)."""
        fit = fitted.fit
        if fitted.followed is None:
            moved = (deviations @ fitted.to_coefficients)[order].reshape(fit.coefficients.shape)
            return replace(fit, coefficients=fit.coefficients.mean(axis=0) + moved)
        theta = fitted.followed[1].draws(deviations, run)[order]
        draws, estimate, _ = estimates.coefficients(*fitted.followed, theta, False)
        self.restore(draws)
        self.restore(estimate)
        return replace(fit, coefficients=draws, estimate=estimate)


def _rotated_terms(terms: Terms) -> Terms:
    """The layout of one regression: the formula's columns, the orthogonal responses, and local slopes."""
    names, p, k = coefficient_names(terms), len(terms.columns), len(terms.response)
    if repeated := [name for name in names if names.count(name) > 1]:
        advice = "Remove it from the formula, or rename the column."
        raise BqregError(f"cbind() or local() adds the coefficient {repeated[0]} itself. {advice}")
    linear = [*terms.linear, *([LinearTerm("perp", p, p + k - 1)] if k > 1 else [])]
    if terms.local is not None and terms.local.degree:
        size, column = p + k - 1, terms.local.column
        linear += [
            replace(
                t,
                name=column if t.name == "Intercept" else f"{t.name}:{column}",
                start=t.start + size,
                stop=t.stop + size,
            )
            for t in linear
        ]
    return Terms((", ".join(terms.response),), "plain", tuple(names), tuple(linear))


def join(
    parts: list[Part], fitted: list[Fitted], clusters: Ints | None, earlier: Floats | None, run: Run
) -> list[Fit]:
    """The fits of the regressions, whose draws have the correlations of their joint sandwich.

    The errors of an `earlier` fit (S, K, A, D, q) that served as the prior are correlated too. Any other
    prior is independent from one regression to the next.
    """
    spec, regressions = parts[0].spec, parts[0].regressions
    design, size = spec.frame.design, fitted[0].deviations.shape[1]
    weights = [regressions.weights(design, position) for position in range(regressions.n_slices)]

    def influence(rows: Ints) -> Floats:
        values = np.empty((len(parts), size, len(rows)))
        for part, one, own in zip(parts, fitted, values, strict=True):
            X, weight = (
                regressions.arrays(design, part.position, part.direction, rows)[0],
                weights[part.position],
            )
            scores = (spec.tau[:, None] - one.below[:, rows]) * (1.0 if weight is None else weight[rows])
            np.matmul(one.bread.reshape(-1, size).T, (scores[:, None] * X.T).reshape(-1, len(rows)), out=own)
        return values.reshape(-1, len(rows)).T

    counted = design.weights is not None and spec.weight_type == "frequency"
    copies = design.weights if counted and design.weights is not None else np.ones(len(design.X))
    joint = joint_sandwich(influence, len(parts) * size, copies, clusters)
    pulls = [one.prior_precision @ one.covariance for one in fitted]
    if earlier is None:
        for b, (one, pull) in enumerate(zip(fitted, pulls, strict=True)):
            joint[b * size : (b + 1) * size, b * size : (b + 1) * size] += one.covariance @ pull
    else:
        errors = earlier - earlier.mean(axis=0)
        inherited = np.hstack(
            [
                errors[:, :, part.position, part.direction].reshape(len(errors), -1)
                @ (_right_inverse(one.to_coefficients) @ pull)
                for part, one, pull in zip(parts, fitted, pulls, strict=True)
            ]
        )
        joint += inherited.T @ inherited / (len(errors) - 1)
    count, distinct = len(fitted[0].fit.coefficients), min(len(one.deviations) for one in fitted)
    deviations = np.array([one.deviations[:distinct] for one in fitted])
    coupled = couple(deviations - deviations.mean(axis=1, keepdims=True), joint)
    order = repeats(distinct, count, run.generator())
    return [part.refit(one, own, order, run) for part, one, own in zip(parts, fitted, coupled, strict=True)]


def _right_inverse(matrix: Floats) -> Floats:
    lengths = np.linalg.norm(matrix, axis=0)
    lengths[lengths == 0] = 1
    return np.linalg.pinv(matrix / lengths) / lengths[:, None]
