"""Choose the directions and coordinates of a directional model, and state its prior in them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bqreg import checks
from bqreg.design import INTERCEPT, Floats
from bqreg.errors import BqregError
from bqreg.families.directional.geometry.depth import tukey_median
from bqreg.families.directional.geometry.directions import Rotations, resolve
from bqreg.families.directional.regressions import RegressionsResult
from bqreg.fit import about_estimate
from bqreg.laplace.assembly.earlier import Earlier, check_same_columns
from bqreg.laplace.specification import Specification
from bqreg.priors import Normal
from bqreg.priors.depth import SphericalDepth
from bqreg.samplers.problem import PriorRows


@dataclass(frozen=True, eq=False)
class DirectionalPrior:
    """The prior of every regression.

    `common` is a `prior=` argument for them all, on intercepts measured from `intercepts` (K,) if those
    are given. Otherwise `earlier` holds the draws (S, K, A, D, q) of an earlier fit.
    """

    common: Any = None
    intercepts: Floats | None = None
    earlier: Floats | None = None

    def of(self, position: int, direction: int) -> "DirectionalPrior":
        """The prior of one regression, without the others' draws."""
        if self.earlier is None:
            return self
        return DirectionalPrior(Earlier(self.earlier[:, :, position, direction]))


def plan_prior(spec: Specification, directions: Any, root: Floats) -> tuple[Rotations, DirectionalPrior]:
    """Return the coordinates to fit in, and the prior in those coordinates."""
    design, prior, k = spec.frame.design, spec.prior, len(root)
    if isinstance(prior, RegressionsResult):
        return _from_result(spec, prior, directions)
    if isinstance(prior, Earlier):
        raise BqregError("A result is a prior only for the same model; this one was fitted without local().")
    others = dict(prior) if isinstance(prior, Mapping) else {INTERCEPT: prior}
    if isinstance(depth := others.pop(INTERCEPT, None), SphericalDepth):
        return _from_depth(spec, depth, others, directions, k)
    # Spread directions v evenly for the whitened responses. For y itself, they are u = root @ v.
    vectors = resolve(directions, root, least=k + 1) if k > 1 else np.ones((1, 1))
    # Priors and constraints refer to the reported α and β, so the fit must use their coordinates.
    if prior is not None or spec.constraints or _ties_levels(spec) or k == 1:
        return Rotations.plain(vectors, np.zeros(k)), DirectionalPrior(prior)
    centre = np.median(design.outcome, axis=0) if design.terms.has_intercept else np.zeros(k)
    return Rotations.whitened(vectors, centre, root), DirectionalPrior()


def _ties_levels(spec: Specification) -> bool:
    """Whether the intercept or the orthogonal responses are constrained across levels."""
    terms = spec.frame.design.terms
    named = any(str(name).strip().startswith((INTERCEPT, "perp")) for name in spec.constraints or {})
    return named or (terms.has_intercept and terms.linear[0].shared is not None)


def _from_depth(
    spec: Specification, depth: SphericalDepth, others: dict[str, Any], directions: Any, k: int
) -> tuple[Rotations, DirectionalPrior]:
    design = spec.frame.design
    if k == 1 or not design.terms.has_intercept or _ties_levels(spec):
        raise BqregError(
            "SphericalDepth needs a cbind() response and an intercept that varies freely with tau."
        )
    if any(str(name).strip().startswith("perp") and ":" not in str(name) for name in others):
        raise BqregError("SphericalDepth already sets the prior on perp, through tilt_sd.")
    if depth.center is not None and np.shape(depth.center) != (k,):
        raise BqregError(f"center needs one value for each of the {k} responses, not {depth.center!r}.")
    intercepts, sd = depth._intercepts(spec.tau)
    centre = (
        tukey_median(design.outcome, design.weights)
        if depth.center is None
        else np.array(depth.center, float)
    )
    common = {**others, INTERCEPT: Normal(0, sd), "perp": Normal(0, depth.tilt_sd)}
    # Spheres are round in the responses' own units, so the directions are spread evenly in those.
    vectors = resolve(directions, np.eye(k), least=k + 1)
    return Rotations.plain(vectors, centre), DirectionalPrior(common, intercepts)


def _from_result(
    spec: Specification, result: RegressionsResult, directions: Any
) -> tuple[Rotations, DirectionalPrior]:
    earlier, terms = result._fit.regressions, spec.frame.design.terms
    rule = "A result is a prior only for the same model"
    if result._responses != list(terms.response):
        raise BqregError(f"{rule}, but the responses are {result._responses} and {list(terms.response)}.")
    local_terms = [
        None if local is None else (local.column, sorted(local.at), local.degree)
        for local in (result._frame.design.terms.local, terms.local)
    ]
    if local_terms[0] != local_terms[1]:
        raise BqregError(
            f"{rule}, but local() has the covariate, slices and degree {local_terms[0]} and {local_terms[1]}."
        )
    check_same_columns(result._frame, spec.frame)
    if directions is not None:
        fitted = earlier.rotations.directions
        given = resolve(directions, np.eye(fitted.shape[1]), least=1)
        is_count = np.ndim(directions) == 0
        if given.shape != fitted.shape or not (is_count or np.allclose(given, fitted, rtol=1e-6, atol=0)):
            raise BqregError(f"{rule}, with the same directions. Leave directions= out to reuse them.")
    if _ties_levels(spec):
        raise BqregError("With a result as the prior, the intercept and perp must vary freely with tau.")
    levels = [checks.level_position(level, result._fit.tau) for level in spec.tau]
    draws = about_estimate(result._fit.coefficients, result._fit.estimate)
    return earlier.rotations, DirectionalPrior(earlier=draws[:, levels])


def simulate(prior: PriorRows, size: int, rng: np.random.Generator) -> Floats:
    """Draw free parameters (size, M) from a proper prior."""
    rows, normal = prior.rows.toarray(), np.isinf(prior.df)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    if len(rows) < rows.shape[1] or np.linalg.matrix_rank(rows / lengths) < rows.shape[1]:
        raise BqregError("A flat prior cannot be simulated. Give every coefficient a proper prior.")
    if len(rows) > rows.shape[1] and not normal.all():
        raise BqregError(
            "This prior multiplies a Student-t density by others, and cannot be simulated directly."
        )
    noise = rng.standard_normal((size, len(rows)))
    noise[:, ~normal] = rng.standard_t(prior.df[~normal], (size, np.count_nonzero(~normal)))
    return np.linalg.lstsq(rows, (prior.centre + noise).T, rcond=None)[0].T
