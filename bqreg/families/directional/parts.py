"""Fit one slice and direction as a Laplace model, and join the fits of them all."""

from dataclasses import dataclass, replace

import numpy as np

from bqreg.dependence import Clusters
from bqreg.design import Design, Floats, Ints, LinearTerm, Terms
from bqreg.errors import BqregError, DataError
from bqreg.families.directional.coupling import couple, joint_sandwich
from bqreg.families.directional.geometry.hyperplanes import Regressions, coefficient_names
from bqreg.families.directional.priors import DirectionalPrior
from bqreg.fit import Fit
from bqreg.laplace import cautions, pipeline
from bqreg.laplace.assembly.problem import Assembly, assemble
from bqreg.laplace.conclusion import conclude
from bqreg.laplace.correction.resampling.resampler import repeats
from bqreg.laplace.correction.stated_prior import StatedPrior
from bqreg.laplace.options import Options
from bqreg.laplace.response import Response
from bqreg.laplace.specification import Specification
from bqreg.laplace.stages import Planned
from bqreg.numerics.chains import Run


class _Projection(Response):
    ties_advice = "Pass jitter=True, or a jitter as wide as the gaps between the responses' values."


@dataclass(frozen=True, eq=False)
class Fitted:
    """One regression before it is joined to the others, over its M free parameters.

    Attributes
    ----------
    fit
        The fit on its own; or if it is to be resampled, which needs its rows, the plan for that.
    centre, deviations
        The sandwich's draws before they meet any stated `prior`. `to_coefficients` (M, K q) turns a change in
        them into one in the fit's.
    below, bread
        Whether each row is below each level's fit, (K, n), and (K, q, M) such that row i's influence is
        its weight times the sum over levels of (τ - below) x_i' bread.
    from_prior
        S P S, the part of the sandwich (M, M) that is due to the sampler's prior.
    """

    fit: Fit | Planned
    centre: Floats
    deviations: Floats
    prior: StatedPrior | None
    to_coefficients: Floats
    below: np.ndarray
    bread: Floats
    from_prior: Floats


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

    def _model(self, clusters: Ints | None) -> tuple[Response, Clusters | None, slice | Ints]:
        assembly, rows = self.assemble()
        if clusters is not None and not np.ptp(clusters := clusters[rows]):
            raise DataError(f"{self.place}all rows are in one cluster. Widen the bandwidth.")
        return _Projection(self.spec, assembly), None if clusters is None else Clusters(clusters), rows

    def _restored(self, fit: Fit) -> Fit:
        for coefficients in (fit.posterior, fit.coefficients, fit.estimate):
            if coefficients is not None:
                self.restore(coefficients)
        return fit

    def fit(self, options: Options, run: Run, clusters: Ints | None) -> Fit:
        """Sample and correct, with no regard to other regressions."""
        response, dependence, _ = self._model(clusters)
        return self._restored(pipeline.estimate(response, options, run, dependence)[0])

    def begin(self, options: Options, run: Run, clusters: Ints | None) -> Fitted:
        """Sample, and find what `join` needs."""
        response, dependence, rows = self._model(clusters)
        planned = pipeline.prepare(response, options, run, dependence)
        correction, design = planned.correction, self.spec.frame.design
        assembly, expansion = correction.assembly, correction.expansion
        covariance = correction.bread.covariance if dependence is None else correction.bread.steady_covariance
        problem, units = assembly.problem, assembly.units
        below = np.zeros((len(problem.tau), len(design.X)), bool)
        below[:, rows] = expansion.residuals < 0
        linear = replace(assembly, units=replace(units, centre=0.0))
        to_coefficients = linear.coefficients(np.eye(problem.n_free), problem.width)
        weights = self.regressions.weights(design, self.position)
        rescaling = 1.0 if weights is None else problem.weights.sum() / weights.sum()
        factors = rescaling / (units.scale * expansion.scale)
        bread = factors[:, None, None] * to_coefficients.transpose(1, 2, 0) @ covariance
        shared = (
            to_coefficients.reshape(problem.n_free, -1),
            below,
            bread,
            covariance @ (expansion.row_precision @ covariance),
        )
        if (resampler := correction.plan.resampler) is not None:
            rng = run.branch(1).generator()
            # In their own order, the Sobol points of two regressions would be functions of each other.
            deviations = rng.permutation(resampler.deviations(correction.distinct_draws, rng))
            return Fitted(planned, correction.centre, deviations, correction.prior, *shared)
        correction.spread(run.branch(1))
        correction.widen()
        centre = correction.draws.flat.mean(axis=0)
        return Fitted(
            self._restored(conclude(planned)),
            centre,
            correction.draws.flat - centre,
            correction.prior,
            *shared,
        )

    def finish(self, fitted: Fitted, deviations: Floats, order: Ints, shared: Run) -> Fit:
        """The fit with the draws that other `deviations` (R, M) give, repeated in the `order` (S,)."""
        run = shared.branch(1, self.position, self.direction)
        if isinstance(fit := fitted.fit, Planned):
            fit.correction.resample(deviations, order, run)
            fit.correction.finish(run, shared)
            fit = self._restored(conclude(fit))
        else:
            theta = fitted.centre + deviations[order]
            if fitted.prior is not None:
                updates = fitted.prior.update(theta, fitted.centre.copy(), run, shared)
                fit = replace(fit, cautions=(*fit.cautions, *cautions.prior_conflict(updates)))
            moved = ((theta - fitted.centre) @ fitted.to_coefficients).reshape(fit.coefficients.shape)
            fit = replace(fit, coefficients=fit.coefficients.mean(axis=0) + moved)
        return replace(
            fit, inference=tuple(replace(own, distinct_draws=len(deviations)) for own in fit.inference)
        )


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


def join(parts: list[Part], fitted: list[Fitted], clusters: Ints | None, run: Run) -> list[Fit]:
    """The fits of the regressions, whose draws have the correlations of their joint sandwich.

    The errors of an earlier fit that serves as the prior are correlated too. Any other prior is independent
    from one regression to the next.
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
    for b, one in enumerate(fitted):
        joint[b * size : (b + 1) * size, b * size : (b + 1) * size] += one.from_prior
    count, distinct = run.chains * run.draws, min(len(one.deviations) for one in fitted)
    # Every so many of a chain's draws are less alike than its first few.
    deviations = np.array(
        [one.deviations[np.arange(distinct) * len(one.deviations) // distinct] for one in fitted]
    )
    coupled = couple(deviations - deviations.mean(axis=1, keepdims=True), joint)
    order = repeats(distinct, count, run.generator())
    return [part.finish(one, own, order, run) for part, one, own in zip(parts, fitted, coupled, strict=True)]
