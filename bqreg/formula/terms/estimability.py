"""Which new rows have a prediction that the rows fitted determine, beside absorbed factors.

A row is estimable if its columns and dummies lie in the row space of the training design, which is to say
that they are orthogonal to its null space. That space comes from columns that were left out and from factors
that fall into disconnected sets. A few random vectors from it are enough for the test.
"""

import itertools
from typing import Annotated

import numpy as np

from bqreg.design import Design, Floats, Ints
from bqreg.errors import Caution, names_in, require
from bqreg.formula.evaluation.evaluator import MissingRows
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.terms.fixed_effects import NullSpace, connected_sets
from bqreg.formula.terms.layout import Membership
from bqreg.formula.terms.omitted import Collinear

NULL_VECTORS = "null vectors of the design"  # their key in a scope's `memory`
# The null vectors' entries for all the formula's linear columns, their entries for the absorbed effects, and
# the largest product with a row that still counts as zero.
NullVectors = tuple[Annotated[Floats, "p r"], Annotated[Floats, "G r"], float]
_PROBES = 3
_ROUNDING = 1e-6  # the product of a row that is not estimable is of about size 1


class NotEstimable(MissingRows):
    """The table positions `rows` count as incomplete, for the reason that a `caution` gives."""

    def __init__(self, rows: Ints, caution: Caution) -> None:
        super().__init__("the absorbed effects", rows)
        self.caution = caution


def learn(scope: Scope, design: Design, collinear: Collinear | None) -> None:
    """Store null vectors of the full training design, and add a caution for any disconnected sets."""
    terms, on_columns, on_effects = design.terms, [], []
    if space := NullSpace.if_disconnected([design.groups[t] for t in terms.absorbed]):
        scope.notes.append(
            _disconnected(design, list(itertools.compress(terms.absorbed, space.undetermined)))
        )
        on_columns.append(np.zeros((terms.n_linear, space.probes.shape[1])))
        on_effects.append(space.probes)
    if collinear is not None:
        mixture = np.random.RandomState(0).randn(len(collinear.columns), _PROBES)
        on_columns.append(collinear.combinations @ mixture)
        on_effects.append(-collinear.effects @ mixture)
    if on_columns:
        columns, effects = np.hstack(on_columns), np.hstack(on_effects)
        tolerance = max(_ROUNDING, 10 * float(_products(design, columns, effects).max()))
        scope.memory[NULL_VECTORS] = (columns, effects, tolerance)


def check(scope: Scope, design: Design, membership: Membership) -> None:
    """Set aside the new rows that are not estimable. Their design still has all the formula's columns."""
    terms = design.terms
    factors = " and ".join(terms.groups[t].name for t in terms.absorbed)
    if membership == "none" and terms.omitted:
        message = (
            f"The effects of {names_in(terms.omitted, 4)} are part of the absorbed effects of {factors}, "
            "which are held at their average here. These values therefore do not show how the response "
            "differs with those columns."
        )
        scope.notes.append(Caution("identification", message))
    if membership != "given" or NULL_VECTORS not in scope.memory:
        return
    columns, effects, tolerance = scope.memory[NULL_VECTORS]
    sizes = terms.n_linear + len(terms.omitted), sum(len(terms.groups[t].labels) for t in terms.absorbed)
    require((len(columns), len(effects)) == sizes and columns.size, "what the formula learnt")
    if not (is_inestimable := _products(design, columns, effects) > tolerance).any():
        return
    if scope.unseen is not None:
        scope.unseen.append(scope.rows[is_inestimable])
        return
    cause = f"no chain of fitted rows links its categories of {factors}"
    if terms.omitted:
        cause = (
            f"the fit could not separate the effect of {names_in(terms.omitted, 4)} from the absorbed "
            f"effects of {factors}, and the row combines their values in a new way"
        )
    message = (
        f"The fit does not determine the quantiles of {scope.row(is_inestimable)}. Such a row is not "
        f"estimable, because {cause}. Its predictions are NaN, and it is left out of scores and averages."
    )
    raise NotEstimable(scope.rows[is_inestimable], Caution("identification", message))


def _products(design: Design, columns: Floats, effects: Floats) -> Floats:
    """(n,) each row's largest absolute product with the null vectors."""
    products, start = design.X[:, : len(columns)] @ columns, 0
    for t in design.terms.absorbed:
        products += effects[start + design.groups[t].codes]
        start += len(design.terms.groups[t].labels)
    return np.abs(products).max(axis=1)


def _disconnected(design: Design, involved: list[int]) -> Caution:
    """The caution on the absorbed terms at these positions, whose effects the rows do not all determine."""
    terms = design.terms.groups
    names = tuple(terms[t].name for t in involved)
    finding = (
        f"The absorbed effects of {' and '.join(names)} are collinear, as those of age, period and cohort "
        "are, so some differences between them are arbitrary."
    )
    for pair in itertools.combinations(involved, 2):
        count = connected_sets([design.groups[t] for t in pair])[0]
        coarser, finer = sorted((terms[t] for t in pair), key=lambda term: len(term.labels))
        if count == len(coarser.labels):
            finding = (
                f"{finer.name} is nested in {coarser.name}, so the data cannot separate their effects, which "
                f"are comparable only within a category of {coarser.name}. Absorbing {coarser.name} as well "
                "adds nothing to the model."
            )
        elif count > 1:
            finding = (
                f"{terms[pair[0]].name} and {terms[pair[1]].name} fall into {count:,} sets that no row "
                "links, so their absorbed effects are comparable only within a connected set."
            )
            break
    consequence = (
        "The slopes are not affected. A new row that the fit does not determine is predicted as NaN."
    )
    return Caution("identification", f"{finding} {consequence}", terms=names)
