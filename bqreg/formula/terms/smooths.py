"""The terms `s()`, `si()` and `local()`: their options, and their rows."""

import ast
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from bqreg import checks
from bqreg.design import RUN, Band, Floats, Grouped, IndexTerm, Ints, Label, LocalTerm
from bqreg.errors import BqregError, Caution, DataError, FormulaError
from bqreg.formula.bases.penalised import Curve, learn_curve
from bqreg.formula.bases.table import BASES
from bqreg.formula.bases.transforms import Sample, beyond
from bqreg.formula.data.columns import categorise, normalise, to_numbers
from bqreg.formula.evaluation.factors import Factor
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.parsing.expansion import Term
from bqreg.formula.parsing.expressions import Expression
from bqreg.formula.terms.layout import Layout, Special
from bqreg.formula.terms.linear import categories

DEFAULT_K = 20
DEFAULT_INDEX_K = 10
_FEWEST_VALUES = 4
_MAX_NUMERIC_BY = 20


@dataclass(frozen=True, eq=False)
class Smooth:
    """One fitted curve of `variable`, which leaves out its straight line if a linear term holds that."""

    name: str
    variable: str
    curve: Curve
    without_line: bool = False

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.curve.mixing.shape[1] - self.without_line

    def columns(self, x: Floats, notes: list[Caution]) -> Floats:
        """Evaluate the basis, with a note about any extrapolation."""
        if message := beyond(self.name, x, self.curve.lower, self.curve.upper):
            notes.append(Caution("extrapolation", f"{message} The curve continues as a straight line there."))
        return self.curve.columns(x)[:, int(self.without_line) :]


@contextmanager
def _options_of(special: Special) -> Iterator[None]:
    """Say which term a bad option belongs to."""
    try:
        yield
    except BqregError as error:
        if type(error) is not BqregError:
            raise
        raise FormulaError(f"In {special.source.name}: {error}") from None


def _categorised(expression: Expression) -> Expression:
    """Return `g` for `C(g, ...)`, and other expressions as they are."""
    tree = expression.tree
    if (
        expression.function in ("C", "factor", "as.factor", "relevel")
        and isinstance(tree, ast.Call)
        and tree.args
    ):
        return _categorised(expression.part(tree.args[0]))
    return expression


def by_effects(scope: Scope, layout: Layout) -> list[Term]:
    """Return the main effects that `by=` needs, since each category's curve is centred."""
    main = {_categorised(t.factors[0]): t.factors[0] for t in layout.linear if len(t.factors) == 1}
    varying = {
        _categorised(g.factors[0]) for g in layout.groupings if len(g.factors) == 1 and Term() in g.effects
    }
    added = []
    for special in layout.specials:
        if (by := special.by) is None:
            continue
        written = main.get(_categorised(by))
        if not _is_factor(scope, by):
            labels = categorise(scope.vector(by))[1]
            if len(labels) > _MAX_NUMERIC_BY or any(isinstance(label, float) for label in labels):
                raise DataError(
                    f"In {special.source.name}, by= takes categories, but {by.name} is numeric with "
                    f"{len(labels):,} values. A curve times a number is not offered as a smooth: write the "
                    f"unpenalised ns({special.arguments[0].name}, df=4):{by.name}, or by=cut({by.name}, 3)."
                )
        if written is None and _categorised(by) not in varying:
            plain = _is_factor(scope, by) or scope.vector(by).kind == "bool"
            main[_categorised(by)] = effect = by if plain else Expression.of_code(f"C({by.text})", by.start)
            added.append(Term((effect,), special.shared))
        elif written and not _is_factor(scope, written) and scope.vector(written).values.nunique() > 2:
            raise FormulaError(
                f"{special.source.name} needs a mean for each category, but the term {written.name} is a "
                f"straight line. Remove it, or write C({written.text})."
            )
    return added


def _is_factor(scope: Scope, expression: Expression) -> bool:
    return isinstance(scope.value(expression), Factor) or scope.vector(expression).is_categorical


def _by(scope: Scope, special: Special) -> tuple[Ints, tuple[Label, ...]]:
    if special.by is None:
        return np.zeros(len(scope.rows), dtype=np.int64), ()
    codes, levels = categories(scope, special.by)
    return codes, levels.labels


def smooths(scope: Scope, layout: Layout, special: Special) -> list[tuple[Smooth, Ints, Floats]]:
    """Return each curve of an `s()` term, with the positions among the rows that it covers and x there."""
    x, (codes, labels) = scope.numbers(special.arguments[0]), _by(scope, special)
    ends = np.cumsum(np.bincount(codes, minlength=max(len(labels), 1)))
    members = np.split(np.argsort(codes, kind="stable"), ends[:-1])

    def learn() -> tuple[Smooth, ...]:
        options = {key: scope.option(value) for key, value in special.options.items() if key != "by"}
        with _options_of(special):
            basis = checks.choice("basis", options.get("basis", "ps"), list(BASES))
            degrees = BASES[basis].degrees
            degree = checks.integer("degree", options["degree"], 1) if "degree" in options else degrees[0]
            k = checks.integer("k", options["k"], BASES[basis].least_k) if "k" in options else None
            if "degree" in options and (len(degrees) == 1 or degree not in degrees):
                raise BqregError("degree= goes with basis='truncated', and is 1, 2 or 3.")
        width = float(k or _FEWEST_VALUES) * len(members)
        checks.memory(16 * width * max(len(x), 4 * width), f"The term {special.source.name}", "Lower its k.")
        without_line = degree > 0 and _line_is_taken(scope, layout, special)
        variable, learnt = special.arguments[0].name, []
        for rows, label in zip(members, labels or [None], strict=True):
            name = special.name if special.by is None else f"{special.name}:{special.by.name}[{label}]"
            weights = None if scope.weights is None else scope.weights[rows]
            curve = _curve(Sample(name, x[rows], weights, scope.notes), variable, basis, k, degree)
            learnt.append(Smooth(name, variable, curve, without_line))
        return tuple(learnt)

    curves = scope.remember(f"curves of {special.source.text}", learn)
    return [(curve, rows, x[rows]) for curve, rows in zip(curves, members, strict=True)]


def band(curves: list[tuple[Smooth, Ints, Floats]], start: int) -> Band | None:
    """The training columns of an `s()` term, from `start` on, as a band, if its basis has that form."""
    n = sum(len(rows) for _, rows, _ in curves)
    first, values, mixings = np.empty((1, n), np.int64), np.empty((1, n, RUN)), list[Floats]()
    for smooth, rows, x in curves:
        curve = smooth.curve
        banded = curve.functions.banded((x - curve.lower) / (curve.upper - curve.lower), curve.knots)
        if banded is None:
            return None
        first[:, rows], values[:, rows] = banded[0] + sum(map(len, mixings)), banded[1]
        mixings.append(banded[2] @ curve.mixing[:, int(smooth.without_line) :])
    mixing = sparse.block_diag(mixings).toarray()
    return Band(start, start + mixing.shape[1], first, values, mixing)


def _curve(sample: Sample, variable: str, basis: str, k: int | None, degree: int) -> Curve:
    distinct, which = np.unique(sample.x, return_inverse=True)
    counts = np.bincount(which, sample.weights).astype(np.float64)
    largest_k = len(distinct) - BASES[basis](0, degree).values_needed
    needed = max(_FEWEST_VALUES, BASES[basis](k or 1, degree).values_needed)
    if len(distinct) < needed:
        can_shrink = largest_k > 0 and len(distinct) >= _FEWEST_VALUES
        advice = f"Use k={largest_k} or less." if can_shrink else "Use a linear or categorical term."
        raise DataError(
            f"{sample.name} needs at least {needed:,} distinct values of {variable}, but has "
            f"{len(distinct):,}. {advice}"
        )
    low, high = np.quantile(distinct, [0.1, 0.9], method="nearest")
    crowding = (high - low) / (distinct[-1] - distinct[0])
    # Evenly spaced functions cannot resolve the bulk of the data if a few far values set the range.
    if BASES[basis].is_evenly_spaced and crowding < 0.02:
        message = (
            f"Most values of {variable} lie within {crowding:.2%} of its range, where {sample.name} is "
            f"nearly straight. Smooth a transform such as log({variable}), or use basis='truncated'."
        )
        sample.notes.append(Caution("specification", message))
    curve = learn_curve(distinct, counts, basis, k or min(DEFAULT_K, largest_k), degree)
    if not np.abs(curve.mixing).max() < 1e11:
        raise DataError(
            f"The range of {variable}, {distinct[0]:g} to {distinct[-1]:g}, is too wide for {sample.name} to "
            "tell most of its values apart. Transform it, or remove the outlying rows."
        )
    return curve


def _line_is_taken(scope: Scope, layout: Layout, special: Special) -> bool:
    """Whether linear terms already hold this smooth's straight lines, as in `x + s(x)`."""
    x, by = special.arguments[0], special.by and _categorised(special.by)
    terms = [{_categorised(f) if f != x else f for f in t.factors} for t in layout.linear if x in t.factors]
    for other in layout.calls("s"):
        if other is special:
            break
        if other.arguments[0] == x and scope.memory[f"curves of {other.source.text}"][0].curve.unpenalised:
            raise FormulaError(
                f"{other.source.name} and {special.source.name} both hold a straight line in {x.name}. "
                "Keep one of them, or give one basis='cosine', which has no unpenalised part."
            )
    if by is not None and {x} in terms and {x, by} not in terms:
        raise FormulaError(
            f"{special.source.name} already holds a straight line in {x.name}: remove {x.name}."
        )
    return ({x} if by is None else {x, by}) in terms


def index(scope: Scope, special: Special) -> tuple[IndexTerm, Grouped]:
    """Return a single-index term with its rows."""
    values = np.column_stack([scope.numbers(argument) for argument in special.arguments])
    codes, labels = _by(scope, special)

    def learn() -> IndexTerm:
        with _options_of(special):
            given = special.options.get("k")
            k = None if given is None else checks.integer("k", scope.option(given), 4)
        columns = tuple(argument.name for argument in special.arguments)
        spread = np.ptp(values, axis=0)
        if not spread.all():
            raise DataError(
                f"{columns[int(spread.argmin())]} is constant, so it cannot be in {special.name}."
            )
        counts = np.bincount(codes[~pd.DataFrame(np.column_stack([codes, values])).duplicated()])
        if counts.min() < (k or _FEWEST_VALUES):
            where = f" for the category {labels[counts.argmin()]!r}" if labels else ""
            raise DataError(
                f"{special.source.name} needs at least {k or _FEWEST_VALUES} distinct values of its columns, "
                f"but has {counts.min()}{where}."
            )
        k = k or min(DEFAULT_INDEX_K, int(counts.min()))
        checks.memory(8.0 * len(values) * k, f"The term {special.source.name}", "Lower its k.")
        name = special.name if special.by is None else f"{special.name}:{special.by.name}"
        return IndexTerm(name, columns, k, labels, special.shared)

    return scope.remember(f"index {special.source.text}", learn), Grouped(codes, values)


def local(scope: Scope, special: Special) -> tuple[LocalTerm, Floats]:
    """Return a kernel-local term with its covariate."""
    x, column = scope.numbers(special.arguments[0]).copy(), special.arguments[0].name

    def learn() -> LocalTerm:
        options = {key: scope.option(value) for key, value in special.options.items()}
        if x.min() == x.max():
            raise DataError(f"{column} is constant, so {special.name} has nothing to be local in.")
        with _options_of(special):
            at = np.ravel(options.get("at", ()))
            if scope.vector(special.arguments[0]).kind == "date" and at.dtype.kind in "UOM":
                at = to_numbers(normalise(pd.to_datetime(at, errors="coerce"), "at"), "at")
            at = checks.finite("at", at.tolist())
            if not at.size or len(set(at)) < at.size:
                raise BqregError(f"at= must list different values of {column}, as in at=[1, 10, 20].")
            degree = checks.integer("degree", options.get("degree", 0), 0)
            if degree > 1:
                raise BqregError(f"degree must be 0 or 1, not {degree}.")
            bandwidth = options.get("bandwidth")
            bandwidth = None if bandwidth is None else checks.positive("bandwidth", bandwidth)
            kernel = options.get("kernel", LocalTerm.kernel)
            if not isinstance(kernel, str):
                raise BqregError(f"kernel must be a name such as 'gaussian', not {kernel!r}.")
        return LocalTerm(special.name, column, tuple(at.tolist()), degree, bandwidth, kernel)

    return scope.remember(f"slices {special.source.text}", learn), x
