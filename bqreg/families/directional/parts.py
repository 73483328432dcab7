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


class _ProjectedResponse(Response):
    ties_advice = "Pass jitter=True, or a jitter as wide as the gaps between the responses' values."


@dataclass(frozen=True, eq=False)
class SeparateFit:
    """One regression before it is joined to the others, over its M free parameters.

    Attributes
    ----------
    fit
        The finished fit. If its intervals come from resampling, which needs the rows, it is the plan instead.
    centre, deviations
        The corrected draws, as a centre and deviations from it, before any stated `prior` is applied.
    to_coefficients
        The matrix (M, K q) that turns a change in the free parameters into a change in the coefficients.
    below, bread
        `below` (K, n) says whether each row is below each level's fit, and `bread` is (K, q, M). Row i's
        influence is its weight times the sum over levels of (τ - below) x_i' bread.
    from_prior
        The part (M, M) of the sandwich covariance that is due to the sampler's prior: S P S, where S is the
        inverse Hessian and P is the prior's precision.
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
            raise DataError(f"{self.message_prefix}{error}") from None
        return assembly, rows

    @property
    def message_prefix(self) -> str:
        """The slice, as the start of a message."""
        slices, local = self.regressions.slices, self.spec.frame.design.terms.local
        return (
            "" if slices is None or local is None else f"At {local.column} = {slices.at[self.position]:g}: "
        )

    def add_prior_intercepts(self, coefficients: Floats) -> None:
        """Add the prior's intercepts back to `coefficients` (..., K, q), in place."""
        if self.prior.intercepts is not None:
            coefficients[..., 0] += self.prior.intercepts

    def _model(self, clusters: Ints | None) -> tuple[Response, Clusters | None, slice | Ints]:
        assembly, rows = self.assemble()
        if clusters is not None and not np.ptp(clusters := clusters[rows]):
            raise DataError(f"{self.message_prefix}all rows are in one cluster. Widen the bandwidth.")
        return _ProjectedResponse(self.spec, assembly), None if clusters is None else Clusters(clusters), rows

    def _with_prior_intercepts(self, fit: Fit) -> Fit:
        for coefficients in (fit.posterior, fit.coefficients, fit.estimate):
            if coefficients is not None:
                self.add_prior_intercepts(coefficients)
        return fit

    def fit(self, options: Options, run: Run, clusters: Ints | None) -> Fit:
        """Sample and correct, with no regard to other regressions."""
        response, dependence, _ = self._model(clusters)
        return self._with_prior_intercepts(pipeline.estimate(response, options, run, dependence)[0])

    def fit_for_joining(self, options: Options, run: Run, clusters: Ints | None) -> SeparateFit:
        """Sample, and find what `join` needs."""
        response, dependence, rows = self._model(clusters)
        planned = pipeline.prepare(response, options, run, dependence)
        correction, design = planned.correction, self.spec.frame.design
        assembly, expansion = correction.assembly, correction.expansion
        covariance = (
            correction.bread.covariance if dependence is None else correction.bread.stabilised_covariance
        )
        problem, units = assembly.problem, assembly.units
        below = np.zeros((len(problem.tau), len(design.X)), bool)
        below[:, rows] = expansion.residuals < 0
        # With the centre at zero, the map to the coefficients is linear, and its matrix can be read off.
        linear = replace(assembly, units=replace(units, centre=0.0))
        to_coefficients = linear.coefficients(np.eye(problem.n_free), problem.width)
        weights = self.regressions.weights(design, self.position)
        rescaling = 1.0 if weights is None else problem.weights.sum() / weights.sum()
        factors = rescaling / (units.scale * expansion.scale)
        bread = factors[:, None, None] * to_coefficients.transpose(1, 2, 0) @ covariance
        flat_map = to_coefficients.reshape(problem.n_free, -1)
        from_prior = covariance @ (expansion.row_precision @ covariance)
        if (resampler := correction.plan.resampler) is not None:
            rng = run.branch(1).generator()
            # Every regression uses Sobol points in the same order. Shuffling makes their draws independent.
            deviations = rng.permutation(resampler.deviations(correction.distinct_draws, rng))
            return SeparateFit(
                planned, correction.centre, deviations, correction.prior, flat_map, below, bread, from_prior
            )
        correction.spread(run.branch(1))
        correction.widen()
        centre = correction.draws.flat.mean(axis=0)
        fit = self._with_prior_intercepts(conclude(planned))
        deviations = correction.draws.flat - centre
        return SeparateFit(fit, centre, deviations, correction.prior, flat_map, below, bread, from_prior)

    def finish(self, fitted: SeparateFit, deviations: Floats, order: Ints, joint_run: Run) -> Fit:
        """Complete a fit with the correlated `deviations` (R, M). Draw s uses row `order[s]` of them."""
        run = joint_run.branch(1, self.position, self.direction)
        if isinstance(fit := fitted.fit, Planned):
            fit.correction.resample(deviations, order, run)
            fit.correction.finish(run, joint_run)
            fit = self._with_prior_intercepts(conclude(fit))
        else:
            theta = fitted.centre + deviations[order]
            if fitted.prior is not None:
                updates = fitted.prior.update(theta, fitted.centre.copy(), run, joint_run)
                fit = replace(fit, cautions=(*fit.cautions, *cautions.prior_conflict(updates)))
            moved = ((theta - fitted.centre) @ fitted.to_coefficients).reshape(fit.coefficients.shape)
            fit = replace(fit, coefficients=fit.coefficients.mean(axis=0) + moved)
        return replace(
            fit, inference=tuple(replace(record, distinct_draws=len(deviations)) for record in fit.inference)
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
                term,
                name=column if term.name == "Intercept" else f"{term.name}:{column}",
                start=term.start + size,
                stop=term.stop + size,
            )
            for term in linear
        ]
    return Terms((", ".join(terms.response),), "plain", tuple(names), tuple(linear))


def join(parts: list[Part], fitted: list[SeparateFit], clusters: Ints | None, run: Run) -> list[Fit]:
    """The fits of the regressions, whose draws have the correlations of their joint sandwich.

    The errors of an earlier fit that serves as the prior are correlated too. Any other prior is independent
    from one regression to the next.
    """
    spec, regressions = parts[0].spec, parts[0].regressions
    design, size = spec.frame.design, fitted[0].deviations.shape[1]
    weights = [regressions.weights(design, position) for position in range(regressions.n_slices)]

    def influence(rows: Ints) -> Floats:
        values = np.empty((len(parts), size, len(rows)))
        for part, separate, out in zip(parts, fitted, values, strict=True):
            X = regressions.arrays(design, part.position, part.direction, rows)[0]
            weight = weights[part.position]
            scores = (spec.tau[:, None] - separate.below[:, rows]) * (1.0 if weight is None else weight[rows])
            np.matmul(
                separate.bread.reshape(-1, size).T, (scores[:, None] * X.T).reshape(-1, len(rows)), out=out
            )
        return values.reshape(-1, len(rows)).T

    are_counts = spec.weight_type == "frequency"
    copies = design.weights if are_counts and design.weights is not None else np.ones(len(design.X))
    joint = joint_sandwich(influence, len(parts) * size, copies, clusters)
    for b, separate in enumerate(fitted):
        joint[b * size : (b + 1) * size, b * size : (b + 1) * size] += separate.from_prior
    n_draws = run.chains * run.draws
    n_distinct = min(len(separate.deviations) for separate in fitted)
    # All regressions need equally many draws. Evenly spaced ones are less autocorrelated than the first few.
    deviations = np.array(
        [
            separate.deviations[np.arange(n_distinct) * len(separate.deviations) // n_distinct]
            for separate in fitted
        ]
    )
    coupled = couple(deviations - deviations.mean(axis=1, keepdims=True), joint)
    order = repeats(n_distinct, n_draws, run.generator())
    return [
        part.finish(separate, correlated, order, run)
        for part, separate, correlated in zip(parts, fitted, coupled, strict=True)
    ]
