"""A factor with many levels is fitted as group effects are, from one index a row.

Its effects get a prior as weak as the default of linear terms, so the posterior is all but the same. The
result then gets them back as the coefficients of the factor's columns.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bqreg.design import Design, Floats, Grouped, GroupTerm, LinearTerm
from bqreg.fit import Fit
from bqreg.formula.terms.fixed_effects import LeastSquares
from bqreg.laplace.assembly.assignment import assign
from bqreg.laplace.correction.resampling.estimates import keep_inside
from bqreg.laplace.specification import Specification
from bqreg.numerics.matrices import symmetric_power, weighted_gram

_MANY = 60  # with at least this many dummies, one index a row is faster than dense columns
_DISTINCT = 1e-9  # any combination of the other columns must keep this share of its variance within levels


@dataclass(frozen=True, eq=False)
class Dummies:
    """The linear `term` of a model, and the `spec` of the same model with it as the last group term."""

    term: LinearTerm
    spec: Specification

    @classmethod
    def of(cls, spec: Specification) -> "Dummies | None":
        """The model's widest term, if it is wide, is made of dummies and is plainly identified."""
        design, terms = spec.frame.design, spec.frame.design.terms
        term = max(terms.linear, key=lambda other: other.stop - other.start, default=None)
        if term is None or term.stop - term.start < _MANY or spec.constraints or _needs_columns(spec, term):
            return None
        if terms.absorbed or any(
            other.shared for kind in (terms.linear, terms.smooths, terms.groups) for other in kind
        ):
            return None
        block = design.X[:, term.start : term.stop]
        is_entry = block != 0
        if is_entry.sum(axis=1).max() > 1 or not is_entry.any(axis=0).all():
            return None
        codes = is_entry.argmax(axis=1)
        rows = Grouped(codes, np.take_along_axis(block, codes[:, None], axis=1))
        if not np.isin(rows.values, (0, 1)).all():
            return None
        narrow, width = _as_groups(design, term, rows), term.stop - term.start
        if not _is_identified(narrow):
            return None
        bands = tuple(band.moved_left(width) for band in spec.frame.bands)
        return cls(term, replace(spec, frame=replace(spec.frame, design=narrow, bands=bands)))

    def restored(self, fit: Fit, uncorrected: Floats) -> Fit:
        """The fit of the whole model, given that of `spec` and its last term's raw draws (S, K, G, 1)."""
        *groups, dummies = fit.groups
        effects, start = dummies.effects[..., 0], self.term.start

        def widened(values: Floats, inserted: Floats) -> Floats:
            inserted = inserted.reshape(*values.shape[:-1], -1)
            return np.concatenate([values[..., :start], inserted, values[..., start:]], axis=-1)

        assert fit.raw_coefficients is not None and dummies.raw_effects is not None
        draws, estimate = widened(fit.coefficients, effects), fit.estimate
        if estimate is not None and dummies.estimate is not None:
            estimate = widened(estimate, dummies.estimate)
            keep_inside(draws, estimate, fit.posterior.shape[3] + effects.shape[2])
        df, narrow = fit.coefficient_df, fit.posterior.shape[3]
        return replace(
            fit,
            coefficient_df=None if df is None else widened(df[:, :narrow], df[:, narrow:]),
            posterior=widened(fit.posterior, uncorrected),
            coefficients=draws,
            estimate=estimate,
            raw_coefficients=widened(fit.raw_coefficients, dummies.raw_effects) if groups else None,
            groups=tuple(groups),
        )


def _needs_columns(spec: Specification, term: LinearTerm) -> bool:
    """Whether the prior bears on the term, or is of a kind that may affect it."""
    if not isinstance(spec.prior, Mapping):
        return spec.prior is not None
    covered = assign(spec.prior, spec.frame.design.terms).linear
    return any(
        prior._kind == "shrinkage" or term.start <= j < term.stop
        for prior, columns in covered
        for j in columns
    )


def _as_groups(design: Design, term: LinearTerm, rows: Grouped) -> Design:
    terms, is_kept = design.terms, np.ones(design.X.shape[1], bool)
    is_kept[term.start : term.stop] = False
    names = terms.columns[term.start : term.stop]
    dummies = GroupTerm(term.name, term.name, (term.name,), names, effects="dummies")
    terms = replace(terms.keeping(is_kept), groups=(*terms.groups, dummies))
    X = design.X.compress(is_kept, axis=1)
    return replace(design, terms=terms, X=X, groups=(*design.groups, rows))


def _is_identified(design: Design) -> bool:
    """Whether the other unpenalised columns stay apart once the last group term is projected out of them."""
    X, weights = design.X[:, design.terms.unpenalised], design.row_weights
    if design.terms.has_intercept:
        X[:, 1:] -= X[:, 1:].mean(axis=0)
    X /= np.maximum(np.abs(X).max(axis=0), 1e-300)
    within = LeastSquares(design.groups[-1:], weights).residuals(X)
    gram, left = weighted_gram(X, weights), weighted_gram(within, weights)
    whitener = symmetric_power(gram, -0.5) if X.size else gram
    return bool((np.linalg.eigvalsh(whitener @ left @ whitener) > _DISTINCT).all())
