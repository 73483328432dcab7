"""Directional quantiles of several responses, and kernel-local quantiles of one or several."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.dependence import Clusters
from bqreg.design import INTERCEPT, Design, Floats, Ints
from bqreg.errors import BqregError, Caution, DataError, FormulaError
from bqreg.families.directional.geometry.hyperplanes import DirectionalFit, Regressions, coefficient_names
from bqreg.families.directional.geometry.shape import Shape, robust_shape
from bqreg.families.directional.local import LocalResult
from bqreg.families.directional.parts import Part, join
from bqreg.families.directional.priors import plan_prior, simulate
from bqreg.families.directional.regressions import RegressionsResult
from bqreg.families.directional.result import DirectionalResult
from bqreg.families.directional.slices import plan_slices
from bqreg.fit import Inference, estimate_of
from bqreg.formula.sampling.design import SERIAL, SamplingDesign
from bqreg.laplace.assembly.units import check_identified
from bqreg.laplace.model import Model
from bqreg.laplace.options import COV_TYPES, Options
from bqreg.laplace.specification import Specification
from bqreg.numerics.chains import Run
from bqreg.numerics.outliers import typical_size
from bqreg.numerics.parallel import run_many
from bqreg.numerics.progress import Progress
from bqreg.results.tables.parameters import product_index

T = TypeVar("T")


class DirectionalModel(Model[RegressionsResult]):
    """A model with `cbind` or `local`, as `bqreg.quantreg` returns it.

    Each direction of each slice is a linear Laplace model of its own.
    """

    _methods = ("auto", "gibbs")
    _cov_types = ("robust", *(name for name in COV_TYPES if name not in ("robust", *SERIAL)))

    def __init__(self, spec: Specification, directions: Any = None, jitter: Any = None) -> None:
        design = spec.frame.design
        _check_terms(design, directions)
        y = design.outcome.reshape(len(design.X), -1)
        centred = y - np.median(y, axis=0) if design.terms.has_intercept else y
        if y.shape[1] > 1:
            _check_responses(design, centred)
        slices, self._cautions = plan_slices(design, spec.weight_type, len(coefficient_names(design.terms)))
        self._cautions += spec.cautions
        shape = robust_shape(design.X, centred, design.weights)
        self._root = shape.root
        self._jitter = _jitter_widths(jitter, y)
        if y.shape[1] > 1:
            y, outlier_cautions = _limit_leverage(spec, shape, y, centred, checks.is_scalar(directions))
            self._cautions += outlier_cautions
        rotations, self._prior = plan_prior(spec, directions, self._root)
        self._spec = replace(spec, prior=None, cautions=())
        self._regressions = Regressions(y, rotations, slices)
        # Assembling one regression of each slice raises any error in the data now, rather than in fit().
        for part in self._parts(self._regressions)[:: len(rotations.directions)]:
            self._n_free = part.assemble()[0].problem.n_free

    def implied_prior(self, draws: int = 4000, seed: int | np.random.Generator | None = None) -> pd.DataFrame:
        """Simulate what the prior says about each hyperplane, written as the last response on the others.

        These intercepts and slopes are ratios of the coefficients. They have no mean and may have two
        modes, so summarise them by quantiles or a histogram.

        Returns
        -------
        DataFrame
            A row for each draw, and columns like the rows of `get_hyperplanes("slope")`.

        Examples
        --------
        >>> import bqreg
        >>> star = bqreg.datasets.load("star")
        >>> prior = bqreg.priors.SphericalDepth(33, radius_sd=5, tilt_sd=0.1)
        >>> model = bqreg.quantreg("cbind(math, read) ~ 1", star, 0.2, directions=[[1, 1]], prior=prior)
        >>> round(float(model.implied_prior(seed=0)[0, "math"].median()), 1)
        -1.0
        """
        run, terms = Run.checked(draws, seed=seed), self._spec.frame.design.terms
        simulated = []
        for part in self._parts(self._regressions):
            assembly, rng = part.assemble()[0], run.branch(part.position, part.direction).generator()
            theta = simulate(assembly.problem.prior, run.draws, rng)
            simulated.append(assembly.coefficients(theta, assembly.problem.width))
            part.add_prior_intercepts(simulated[-1])
        values = self._regressions.to_slope_form(self._stack(simulated, 2), len(terms.columns))
        tau = None if self._spec.scalar_tau else self._spec.tau
        columns = product_index(self._regressions.axes(tau, [*terms.columns, *terms.response[:-1]]))
        return pd.DataFrame(values.reshape(run.draws, -1), pd.RangeIndex(run.draws, name="draw"), columns)

    def _fit(self, options: Options, run: Run, sampling: SamplingDesign) -> RegressionsResult:
        spec, regressions, cov_type = self._spec, self._regressions, options.cov_type
        if not isinstance(dependence := sampling.dependence(spec.frame.design.rows), Clusters | None):
            raise BqregError("cbind() and local() take one column of clusters, and no strata.")
        clusters = None if dependence is None else dependence.cells
        if self._jitter.any():
            noise = run.branch(0).generator().uniform(-0.5, 0.5, regressions.y.shape)
            regressions = replace(regressions, y=regressions.y + self._jitter * noise)
        parts = self._parts(regressions)
        joined = len(parts) > 1 and cov_type != "posterior"
        self._check_size(len(parts), run.chains * run.draws, joined)
        part_run = replace(run.branch(1), n_jobs=max(1, run.n_jobs // len(parts)), progress=Progress(False))

        def on_each(step: Callable[[Part, Options, Run, Ints | None], T]) -> list[T]:
            work = functools.partial(_on_part, step, options, part_run, clusters)
            return run_many(work, parts, min(run.n_jobs, len(parts)), run.progress)

        if joined:
            fits = join(parts, on_each(Part.fit_for_joining), clusters, run.branch(2))
        else:
            fits = on_each(Part.fit)
        has_estimates = any(part_fit.estimate is not None for part_fit in fits)
        estimates = [estimate_of(part_fit.coefficients, part_fit.estimate) for part_fit in fits]
        # Every direction tends to raise the same cautions, so only the first of each kind is kept.
        doubts: dict[str, Caution] = {}
        for part, part_fit in zip(parts, fits, strict=True):
            for caution in part_fit.cautions:
                doubts.setdefault(caution.kind, Caution(caution.kind, part.message_prefix + caution.message))
        fit = DirectionalFit(
            tau=spec.tau,
            scalar_tau=spec.scalar_tau,
            method=" and ".join(
                sorted({name for part_fit in fits for name in part_fit.method.split(" and ")}, reverse=True)
            ),
            cov_type=cov_type,
            weight_type=spec.weight_type,
            regressions=regressions,
            root=self._root,
            jitter=self._jitter,
            posterior=self._stack([part_fit.posterior for part_fit in fits], 3),
            coefficients=self._stack([part_fit.coefficients for part_fit in fits], 2),
            estimate=self._stack(estimates, 1) if has_estimates else None,
            scale=self._stack([part_fit.scale for part_fit in fits if part_fit.scale is not None], 3),
            cautions=(*self._cautions, *doubts.values()),
            scale_rules=tuple(dict.fromkeys(part_fit.scale_rule for part_fit in fits if part_fit.scale_rule)),
            inference=tuple(map(_merge_records, zip(*(part_fit.inference for part_fit in fits)))),
        )
        return (DirectionalResult if len(self._root) > 1 else LocalResult)(spec.frame, fit)

    def _parts(self, regressions: Regressions) -> list[Part]:
        pairs = np.ndindex(regressions.n_slices, len(regressions.rotations.directions))
        return [Part(self._spec, regressions, self._prior.of(*pair), *pair) for pair in pairs]

    def _stack(self, arrays: list[Floats], axis: int) -> Floats:
        """Stack an array from each part, with the axes (A, D) at `axis`."""
        stacked = np.stack(arrays, axis)
        return stacked.reshape(
            *stacked.shape[:axis], self._regressions.n_slices, -1, *stacked.shape[axis + 1 :]
        )

    def _check_size(self, n_parts: int, n_draws: int, joined: bool) -> None:
        design, n_levels = self._spec.frame.design, len(self._spec.tau)
        size = n_parts * n_levels * len(coefficient_names(design.terms))
        checks.memory(
            64.0 * n_draws * size
            + n_parts * n_levels * len(design.X)
            + joined * 24.0 * (n_parts * self._n_free) ** 2,
            f"Storing {n_draws:,} joint draws of {size:,} coefficients in {n_parts:,} regressions",
            "Use fewer directions, slices, levels or draws.",
        )
        if joined and n_draws <= self._n_free:
            raise BqregError(
                f"{n_draws} draws are too few for the joint covariance of regressions with {self._n_free} "
                "coefficients each. Raise draws or chains."
            )


def _on_part(
    step: Callable[[Part, Options, Run, Ints | None], T],
    options: Options,
    run: Run,
    clusters: Ints | None,
    part: Part,
) -> T:
    return step(part, options, run.branch(part.position, part.direction), clusters)


def _merge_records(records: tuple[Inference, ...]) -> Inference:
    """One level's record, from those of all its regressions."""

    def listed(words: Iterable[str]) -> str:
        return " and ".join(sorted(set(words), reverse=True))

    reasons = [record.reason for record in records]
    counted = [
        f"{reason} in {reasons.count(reason)} of {len(reasons)} regressions"
        for reason in sorted(set(reasons))
    ]
    return replace(
        max(records, key=lambda record: record.prior == "within"),
        sampler=listed(record.sampler for record in records),
        intervals=listed(record.intervals for record in records),
        reason="; ".join(counted) if len(counted) > 1 else reasons[0],
        abandoned=tuple(dict.fromkeys(name for record in records for name in record.abandoned)),
    )


def _check_terms(design: Design, directions: Any) -> None:
    terms = design.terms
    what = "cbind()" if terms.response_kind == "cbind" else "local()"
    if terms.response_kind not in ("plain", "cbind"):
        raise FormulaError(
            f"local() cannot be combined with a {terms.response_kind}() response. Use s() instead."
        )
    if names := [
        term.name
        for terms_of_a_kind in (terms.smooths, terms.groups, terms.indices)
        for term in terms_of_a_kind
    ]:
        raise FormulaError(
            f"{what} takes only unpenalised terms, not {names[0]}. For a curve use bs() or local(); for "
            "groups use a factor, or clustered intervals with fit(groups=...)."
        )
    if design.offset is not None:
        raise FormulaError(f"{what} cannot take an offset(). Subtract it from the response instead.")
    if not terms.columns:
        raise FormulaError(f"{what} needs an intercept or another term on the right of the formula.")
    if directions is not None and terms.response_kind != "cbind":
        raise BqregError("directions= is for several responses, as in cbind(y1, y2) ~ x.")


def _check_responses(design: Design, y: Floats) -> None:
    """Refuse responses that the covariates and the other responses determine."""
    columns = np.column_stack([design.X, y])
    if design.terms.has_intercept:
        columns[:, 1:] -= np.median(columns[:: max(1, len(y) // 2000), 1:], axis=0)
    columns /= [typical_size(column) or 1.0 for column in columns.T]
    # Scaling rows leaves the rank alone, and keeps one extreme row from hiding the rest.
    columns /= np.maximum(np.abs(columns).max(axis=1, keepdims=True), 1)
    gram, names, p = columns.T @ columns, [*design.terms.columns, *design.terms.response], design.X.shape[1]
    if len(y) < len(names):
        raise DataError(f"There are fewer rows ({len(y)}) than columns and responses ({len(names)}).")
    check_identified(gram[:p, :p], len(y), names[:p])
    for j in range(p, len(names)):
        if not np.ptp(y[:, j - p]):
            raise DataError(f"The response {names[j]} is constant in the rows used. Leave it out of cbind().")
        try:
            check_identified(gram[: j + 1, : j + 1], len(y), names[: j + 1])
        except DataError:
            contributions = np.abs(np.linalg.solve(gram[:j, :j], gram[:j, j])) * np.sqrt(np.diag(gram)[:j])
            used = [names[i] for i in np.flatnonzero(contributions > 1e-5 * contributions.max())[:10]]
            others = ", ".join(name for name in used if name != INTERCEPT)
            raise DataError(
                f"The response {names[j]} is collinear with {others}: it is a linear combination of them in "
                "the rows used, so the contours have no interior. Leave one of them out."
            ) from None


def _limit_leverage(
    spec: Specification, shape: Shape, y: Floats, centred: Floats, directions_are_a_count: bool
) -> tuple[Floats, list[Caution]]:
    """Move outliers towards the centre if they would tilt every hyperplane, or else warn about them.

    Without covariates, such a row stays outside every contour as it moves towards the centre, so the contours
    keep their depths. If the caller gave the directions as vectors, the data are left as they are, so that
    each hyperplane keeps its exact definition.
    """
    design = spec.frame.design
    factors = shape.outlier_factors(design.X, centred, design.weights, min(spec.tau[0], 1 - spec.tau[-1]))
    if factors is None:
        return y, []
    label = spec.frame.index[design.rows[factors.argmin()]]
    found = f"The responses are extreme in {(factors < 1).sum()} of the rows, most of all in row {label}"
    if not directions_are_a_count or design.terms.columns != (INTERCEPT,) or design.local is not None:
        effect = "Such rows tilt every hyperplane towards themselves, so contours may be far too large."
        return y, [Caution("outliers", f"{found}. {effect} Correct them, or transform the responses.")]
    centre = np.median(y, axis=0) + shape.coefficients
    shrunk = np.where(factors[:, None] < 1, centre + (y - centre) * factors[:, None], y)
    message = (
        f"{found}. They were moved towards the centre so that they do not tilt every hyperplane. They still "
        "lie outside every contour, so the contours keep their depths. Check that they are not errors."
    )
    return shrunk, [Caution("outliers", message)]


def _jitter_widths(jitter: Any, y: Floats) -> Floats:
    k = y.shape[1]
    if jitter is None or isinstance(jitter, bool | np.bool_):
        return np.array([_smallest_gap(column) if jitter else 0.0 for column in y.T])
    widths = checks.finite("jitter", jitter)
    if widths.shape not in ((), (k,)) or (widths < 0).any():
        raise BqregError(f"jitter must be True, a width of at least 0, or {k} such widths, not {jitter!r}.")
    return np.zeros(k) + widths


def _smallest_gap(values: Floats) -> float:
    """The resolution of a response, ignoring differences that are only rounding."""
    gaps = np.diff(np.unique(values))
    gaps = gaps[gaps > 8 * np.finfo(float).eps * np.abs(values).max()]
    return float(gaps.min()) if gaps.size else 0.0
