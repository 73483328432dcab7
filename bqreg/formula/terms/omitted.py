"""Linear columns that are collinear with the absorbed factors, and are therefore left out.

The columns are taken in order, and each is kept unless the factors and the columns kept so far span it. The
dummies of reference levels come last, so that they are the ones to go when a term has a dummy too many.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bqreg.design import Design, Floats, Ints
from bqreg.errors import Caution, names_in, require
from bqreg.formula.evaluation.factors import Factor
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.terms.fixed_effects import ALIASED, LeastSquares
from bqreg.formula.terms.linear import Coded
from bqreg.numerics.matrices import independent_factor, weighted_gram

# Where a scope remembers the names of the terms that have a part in some collinearity.
COLLINEAR_TERMS = "terms collinear with the absorbed factors"
_INVOLVED = 1e-5  # the least multiple of a standardised column that counts as part of a combination


@dataclass(frozen=True, eq=False)
class Collinear:
    """The m linear `columns` to leave out, and why they can be.

    In every row fitted, the linear columns times `combinations` (p, m) equal the sum of the row's absorbed
    `effects` (G, m). Each combination holds one column that is left out, and is free of that column's units.
    """

    columns: Ints
    combinations: Floats
    effects: Floats


def find(scope: Scope, coded: Coded, design: Design) -> Collinear | None:
    """Choose the columns to leave out of the training rows' design, and caution where the choice matters."""
    terms, references = design.terms, coded.references()
    X, weights = design.X[:, : terms.n_linear], np.ones(len(design.rows))
    is_constant = np.ptp(X, axis=0) == 0
    # A constant column is kept, so that the check for aliased columns reports it as a mistake. The column of
    # an empty cell in an interaction is no mistake, and may be left out.
    is_empty_cell = (
        is_constant & (X[0] == 0) & np.repeat([len(t.factors) > 1 for t in coded.terms], coded.widths)
    )
    candidates = np.flatnonzero(~is_constant | is_empty_cell).tolist()
    if not candidates:
        return None
    order = np.array(sorted(candidates, key=lambda column: len(references[column])))
    means, sizes = X[:, order].mean(axis=0), np.ptp(X[:, order], axis=0) + is_empty_cell[order]
    scaled = (X[:, order] - means) / sizes
    factors = [design.groups[t] for t in terms.absorbed]
    effects, within = LeastSquares(factors, weights).fit(scaled)
    # With more columns than the rows can tell apart, as under a shrinkage prior, some combinations are
    # collinear whatever the columns hold. Each column is then judged alone.
    has_too_many_columns = len(order) > len(X) - len(effects) + len(factors) - 1
    found = _dependent(scaled, weighted_gram(within, weights), has_too_many_columns)
    if not found:
        return None
    if len(found) == len(order) and not terms.smooths and len(terms.groups) == len(factors):
        return None  # nothing would be left to estimate, and the model is refused
    multiples = np.column_stack(list(found.values()))
    combinations = np.zeros((terms.n_linear, len(found)))
    combinations[order] = multiples / sizes[:, None]
    combinations[0] = -means @ combinations[order]
    columns, is_involved = order[list(found)], np.zeros(combinations.shape, bool)
    is_involved[order] = np.abs(multiples) > _INVOLVED
    scope.memory[COLLINEAR_TERMS] = tuple(
        term.name for term in terms.linear if is_involved[term.start : term.stop].any()
    )
    scope.notes += _cautions(scope, coded, design, columns, is_involved)
    return Collinear(columns, combinations, effects @ multiples)


def _dependent(scaled: Floats, gram: Floats, has_too_many_columns: bool) -> dict[int, Floats]:
    """For each column to leave out, the multiples of the columns that add up to what the factors span.

    `scaled` (n, p) are the centred columns, and `gram` the cross-products of their residuals on the
    factors.
    """
    from scipy.linalg import cho_solve

    squares, identity = np.einsum("ij,ij->j", scaled, scaled), np.eye(len(gram))
    is_spanned = gram.diagonal() <= ALIASED * squares
    found = {int(column): identity[column] for column in np.flatnonzero(is_spanned)}
    rest = np.flatnonzero(~is_spanned)
    if has_too_many_columns or not rest.size:
        return found
    root = independent_factor(gram[np.ix_(rest, rest)], ALIASED)
    is_independent = root.diagonal() > 0
    kept, root = rest[is_independent], root[np.ix_(is_independent, is_independent)]
    for column in rest[~is_independent]:
        multiples = identity[column].copy()
        multiples[kept] = -cho_solve((root, True), gram[kept, column])
        # Columns that are aliased even without the factors are kept, for the usual check to report.
        if np.sum((scaled @ multiples) ** 2) > ALIASED * squares[column]:
            found[int(column)] = multiples
    return found


def _cautions(
    scope: Scope, coded: Coded, design: Design, columns: Ints, is_involved: NDArray[np.bool_]
) -> list[Caution]:
    """Cautions on the `columns` whose omission is a choice that the formula did not make."""
    terms, references, stated = design.terms, coded.references(), _stated_references(scope, coded)
    owners = np.repeat(np.arange(len(coded.terms)), coded.widths)
    arbitrary = []  # columns that were chosen from among several collinear ones
    affected: set[int] = set()
    jointly_absorbed = []  # columns that the factors span together, though none does alone
    for column, flags in zip(columns.tolist(), is_involved.T, strict=True):
        others = set(np.flatnonzero(flags).tolist()) - {column}
        if not others:
            if not any(_is_constant_within(design, t, column) for t in terms.absorbed):
                jointly_absorbed.append(terms.columns[column])
        elif not (references[column] & stated and set(owners[flags]) == {owners[column]}):
            arbitrary.append(terms.columns[column])
            affected |= others
    factors = " and ".join(terms.groups[t].name for t in terms.absorbed)
    cautions = []
    if arbitrary:
        names = tuple(terms.columns[column] for column in sorted(affected))
        message = (
            f"The absorbed effects of {factors} are collinear with a combination of columns, so the model "
            f"leaves out {names_in(arbitrary, 4)}. That choice is arbitrary, and the coefficients of "
            f"{names_in(names, 4)} depend on it: they hold only if what is left out has no effect. Make the "
            "choice in the formula, by removing a column or naming a reference, as in C(year, "
            "Treatment(2002)). An event study with no never-treated units needs two reference periods."
        )
        cautions.append(Caution("identification", message, terms=names))
    if jointly_absorbed:
        message = (
            f"The absorbed effects of {factors} are together collinear with {names_in(jointly_absorbed, 4)}, "
            "as those of person and year are with age, so the model leaves that out. The choice is "
            "arbitrary: the absorbed effects now include its effect, and other terms in the same variable "
            "show only departures from it. Remove it, or one of the factors."
        )
        cautions.append(Caution("identification", message, terms=tuple(jointly_absorbed)))
    return cautions


def _stated_references(scope: Scope, coded: Coded) -> set[str]:
    """The factors whose reference level the formula names, or that have only two levels to compare."""
    stated = set()
    for factor in {factor for term in coded.terms for factor in term.factors}:
        if levels := scope.memory.get(f"levels of {factor.text}"):
            value = scope.value(factor)
            is_named = isinstance(value, Factor) and not (value.contrasts is None and value.levels is None)
            if is_named or len(levels.labels) == 2:
                stated.add(factor.name)
    return stated


def _is_constant_within(design: Design, term: int, column: int) -> bool:
    codes, values = design.groups[term].codes, design.X[:, column] - design.X[:, column].mean()
    within = values - (np.bincount(codes, values) / np.bincount(codes))[codes]
    return bool(within @ within <= ALIASED * (values @ values))


def leave_out(scope: Scope, design: Design, collinear: Collinear | None) -> Design:
    """The training rows' design without the collinear columns, whose names its terms record."""
    if collinear is None:
        return design
    is_kept = ~np.isin(np.arange(design.X.shape[1]), collinear.columns)
    names = tuple(design.terms.columns[column] for column in np.sort(collinear.columns))
    scope.bands[:] = [band.moved_left(len(names)) for band in scope.bands]
    terms = replace(design.terms.keeping(is_kept), omitted=names)
    return replace(design, terms=terms, X=design.X.compress(is_kept, axis=1))


def replay(coded: Coded, design: Design) -> Design:
    """The design of new rows, which was made with every column, without those that the fit left out."""
    if not (left_out := set(design.terms.omitted)):
        return design
    columns = [column for column, name in enumerate(coded.names()) if name in left_out]
    require(len(columns) == len(design.terms.omitted), "the design's columns")
    return replace(design, X=np.ascontiguousarray(np.delete(design.X, columns, axis=1)))
