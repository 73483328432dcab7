"""Read and check the two formulas, the groups and the prior of a latent quantile model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from bqreg.design import Design, Floats
from bqreg.errors import BqregError, DataError, FormulaError
from bqreg.families.latent.fit import LatentFrames
from bqreg.families.latent.units import CoefficientPrior
from bqreg.formula import Frame, as_frame, as_text, build
from bqreg.laplace.assembly.assignment import assign
from bqreg.laplace.assembly.identification import explaining_aliases
from bqreg.laplace.assembly.levels import level_maps
from bqreg.laplace.assembly.prior_rows import RowBuilder
from bqreg.laplace.assembly.units import Units, check_identified, measure


def read_frames(
    formula: str,
    data: Any,
    group: tuple[str, str],
    latent: tuple[str, str],
    family: str,
    missing: str,
    context: Mapping[str, Any],
) -> LatentFrames:
    """Build both formulas on the same rows. `group` and `latent` pair an argument's name with its value."""
    (group_role, name), (latent_role, latent_formula) = group, latent
    if not isinstance(name, str) or "`" in name:
        raise BqregError(f"{group_role} must be the name of a column, without backticks, not {_brief(name)}.")
    if type(latent_formula).__module__.startswith("formulaic"):
        latent_formula = as_text(latent_formula)
    if not isinstance(latent_formula, str) or not latent_formula.lstrip().startswith("~"):
        raise FormulaError(
            f'{latent_role} must be a formula with no left side, such as "~ x", not {_brief(latent_formula)}.'
        )
    table = as_frame(data)
    options: dict[str, Any] = {"context": context, "missing": missing}
    covariates = build(latent_formula, table, one_sided=True, require=[name], **options)
    complete = _indicator(covariates)
    outcome = build(formula, table, weights=None if complete.all() else complete, **options)
    used = _indicator(outcome)
    if len(outcome.design.rows) < len(covariates.design.rows):
        covariates = build(latent_formula, table, one_sided=True, weights=used, context=context)
    # Counting every row twice lets each be a group of its stated, which a group term otherwise refuses.
    grouping = build(f"~ 0 + (1 | `{name}`)", table, one_sided=True, weights=2 * used)
    frames = LatentFrames(outcome, covariates, grouping)

    _check_terms(outcome.design, covariates.design, group_role, latent_role)
    _check_response(outcome, family)
    n, p = outcome.design.X.shape
    if n <= p:
        raise DataError(f"The formula has {p} columns, so it needs more rows than the {n} that are complete.")
    _check_rank(outcome, outcome.design.X)
    _check_covariates(frames, group_role, latent_role)
    return frames


def _brief(value: Any) -> str:
    return repr(value) if isinstance(value, str) or np.ndim(value) == 0 else f"a {type(value).__name__}"


def _indicator(frame: Frame) -> Floats:
    """Weights that leave out the rows which `frame` left out."""
    return np.bincount(frame.design.rows, minlength=len(frame.index)).astype(float)


def _check_terms(outcome: Design, latent: Design, group_role: str, latent_role: str) -> None:
    for terms in (outcome.terms, latent.terms):
        special: list[Any] = [*terms.smooths, *terms.indices, *([terms.local] if terms.local else [])]
        if special:
            raise FormulaError(
                f"A latent quantile model takes unpenalised terms only, not {special[0].name}. "
                "For a curve, use bs() or ns()."
            )
        if terms.groups:
            raise FormulaError(
                f"Remove {terms.groups[0].name}: this model's one grouping is given by {group_role}=."
            )
        for term in terms.linear:
            if term.shared and (terms is latent.terms or term.shared.tau):
                raise FormulaError(
                    f"Remove shared() from {term.name}: the main formula's terms are always the same at "
                    f"all levels, and those of {latent_role}= always vary."
                )
    if latent.offset is not None:
        raise FormulaError(f"An offset belongs in the main formula, not in {latent_role}=.")
    if not latent.terms.columns:
        raise FormulaError(
            f'{latent_role} has no terms. For the same distribution in every group, use "~ 1".'
        )


def _check_response(frame: Frame, family: str) -> None:
    design = frame.design
    kind, name, y = design.terms.response_kind, design.terms.response[0], design.y
    assert y is not None
    has_two_outcomes = frame.recipe.layout.left_side.has_two_outcomes
    if kind != "plain" and not (has_two_outcomes and family == "binary"):
        advice = ' For a binary one, use latent_quantreg(..., family="binary").' * has_two_outcomes
        raise FormulaError(f"A {family} latent quantile model cannot take a {kind}() response.{advice}")
    other = np.flatnonzero((y != 0) & (y != 1))
    if family == "binary" and other.size:
        raise DataError(
            f'family="binary" needs a response of 0 and 1, but {name} is {y[other[0]]:g} in row '
            f"{frame.index[design.rows[other[0]]]}. If it has two values, write binary({name})."
        )
    if not np.ptp(y):
        raise DataError(f"{name} is {y[0]:g} in every row used, so there is nothing to model.")


def _check_rank(frame: Frame, X: Floats) -> None:
    design = frame.design
    if not X.shape[1]:
        return
    with explaining_aliases(frame):
        rows = Design(design.terms, design.rows[: len(X)], X)
        working = measure(rows, np.ones(1), np.ones(len(X)), design.terms.has_intercept)[1]
        check_identified(working.T @ working, np.inf, design.terms.columns)


def _check_covariates(frames: LatentFrames, group_role: str, latent_role: str) -> None:
    design, by_group = frames.latent.design, frames.covariates
    differs = np.abs(design.X - by_group[frames.codes]) > 1e-9 * np.ptp(design.X, axis=0)
    if differs.any():
        row, column = np.argwhere(differs)[0]
        term = next(term.name for term in design.terms.linear if term.start <= column < term.stop)
        raise DataError(
            f"{term} varies within {frames.name} {frames.labels[frames.codes[row]]!r}, but the covariates of "
            f"{latent_role}= must be constant within each {group_role}. Use its mean for each, or move "
            "it to the main formula."
        )
    if len(by_group) <= by_group.shape[1]:
        raise DataError(
            f"{frames.name} has {len(by_group)} distinct values in the rows used, but {latent_role}= has "
            f"{by_group.shape[1]} columns: the effects' distribution needs more {group_role}s than columns."
        )
    _check_rank(frames.latent, by_group)


def coefficient_prior(prior: Any, frame: Frame) -> CoefficientPrior:
    """The `prior=` argument, as rows in the data's units."""
    design, p = frame.design, frame.design.X.shape[1]
    if isinstance(prior, Mapping):
        prior = frame.recipe.by_term(prior)
    assignment, given = assign(prior, design.terms), np.zeros(p, dtype=bool)
    if not assignment.linear or not p:
        return CoefficientPrior(np.zeros((0, p)), np.zeros(0), np.zeros(0), given)
    same = Units(0.0, 1.0, np.zeros(p), np.ones(p), ())
    maps = level_maps(design, np.array([0.5]), None)
    builder = RowBuilder(design.terms, maps, same, sparse.csr_array(np.eye(p)))
    for stated, columns in assignment.linear:
        if stated._kind not in ("flat", "fixed") or stated._joins_levels:
            raise BqregError(
                f"A latent quantile model takes Normal, StudentT or Flat priors, not {type(stated).__name__}."
            )
        stated._add_rows(builder, columns)
        given[columns] = True
    rows = builder.rows()
    return CoefficientPrior(rows.rows.toarray(), rows.centre, rows.df, given)
