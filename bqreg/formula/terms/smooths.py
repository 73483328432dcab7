"""The terms `s()`, `te()` and `ti()`: the curves and surfaces of each, and their rows."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bqreg import checks
from bqreg.design import RUN, Band, Floats, Ints, Shared, SmoothTerm
from bqreg.errors import Caution, LimitError, require
from bqreg.formula.bases.penalised import Curve
from bqreg.formula.bases.tensor import Surface, learn_surface
from bqreg.formula.bases.transforms import Sample, beyond
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.terms import overlap
from bqreg.formula.terms.by import categories_of, is_multiplier
from bqreg.formula.terms.layout import Layout, Special
from bqreg.formula.terms.margins import FEWEST_VALUES, Margin, margins_of

_FAR_FROM_ZERO = 5.0  # standard deviations
_MOST_PRODUCTS = 2500  # in one surface


@dataclass(frozen=True, eq=False)
class Smooth:
    """One fitted curve of `variable`, or a surface of that and the `others`.

    A curve is `without_line` if a linear term holds that. One that `is_multiplied` by a number may have a
    constant too, as the last of its unpenalised columns. The departures of categories from a common curve
    are named by their `pool`.
    """

    name: str
    variable: str
    curve: Curve | Surface
    without_line: bool = False
    others: tuple[str, ...] = ()
    is_multiplied: bool = False
    has_constant: bool = False
    pool: str = ""

    def _check(self) -> None:
        require(len(self.variables) == len(self.curve.margins), "a smooth's variables")

    @property
    def variables(self) -> tuple[str, ...]:
        """The covariates, as written."""
        return (self.variable, *self.others)

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.curve.mixing.shape[1] - self.without_line

    def columns(self, x: Floats, notes: list[Caution]) -> Floats:
        """Evaluate the basis at x (n, variables), with a note about any extrapolation."""
        for variable, margin, values in zip(self.variables, self.curve.margins, x.T, strict=True):
            name = f"{self.name}, along {variable}," if self.others else self.name
            if not margin.functions.is_cyclic and (
                message := beyond(name, values, margin.lower, margin.upper)
            ):
                notes.append(
                    Caution("extrapolation", f"{message} The curve continues as a straight line there.")
                )
        return self.curve.columns(x)[:, int(self.without_line) :]

    def inequalities(self) -> Floats | None:
        """A matrix A with A @ coefficients ≥ 0, if it has a shape to keep."""
        curve = self.curve
        if isinstance(curve, Surface) or (raw := curve.functions.inequalities(curve.knots)) is None:
            return None
        return raw @ curve.mixing[:, int(self.without_line) :]

    def term(self, start: int, shared: Shared | None) -> SmoothTerm:
        """The term of its columns, from `start` on."""
        curve, basis = self.curve, self.curve.margins[0].functions
        free = curve.unpenalised - self.without_line + self.has_constant  # the unpenalised columns
        splits, labels = curve.splits, []
        if isinstance(curve, Surface):
            labels = [":".join(self.variables[m] for m in block) for block in curve.wiggling]
        if self.pool and free:
            # A departure from a common curve is shrunk as a whole, so its slope gets a penalty too.
            labels = ["slope", *labels] if labels or splits else ["slope", "curve"]
            free, splits = 0, (free, *(free + split for split in splits))
        decay, stop = basis.has_decaying_variances, start + self.width
        return SmoothTerm(
            self.name, start, stop, free, decay, shared, splits, tuple(labels), self.pool, basis.shape
        )


class Piece(NamedTuple):
    """A smooth, the positions among the rows that it covers, and its covariates and `multiplier` there."""

    smooth: Smooth
    rows: Ints
    x: Floats
    multiplier: Floats


def pieces(scope: Scope, layout: Layout, special: Special) -> list[Piece]:
    """Each curve or surface of one term."""
    x = np.column_stack([scope.numbers(argument) for argument in special.arguments])
    key = f"curves of {special.source.text}"
    is_multiplied = (
        scope.memory[key][0].is_multiplied if key in scope.memory else is_multiplier(scope, special)
    )
    members, names, multiplier = [np.arange(len(x))], [special.name], np.ones(len(x))
    if special.by is not None and is_multiplied:
        names, multiplier = [f"{special.name}:{special.by.name}"], scope.numbers(special.by)
    elif special.by is not None:
        codes, labels = categories_of(scope, special)
        members = np.split(
            np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes, minlength=len(labels)))[:-1]
        )
        names = [f"{special.name}:{special.by.name}[{label}]" for label in labels]

    def learn() -> tuple[Smooth, ...]:
        margins = margins_of(scope, special)
        _check_size(special, margins, len(members), len(x))
        common = overlap.find(scope, layout, special, margins)
        if is_multiplied:
            scope.notes += _uncentred(layout, special, multiplier)
        if common.is_departure and special.by is not None:
            whole = _learn(scope, special, margins, common, special.name, members=np.arange(len(x)), x=x)
            return tuple(
                replace(whole, name=name, pool=f"{special.name}:{special.by.name}") for name in names
            )
        learnt = tuple(
            _learn(scope, special, margins, common, name, rows, x) for name, rows in zip(names, members)
        )
        return (_multiplied(learnt[0], multiplier, scope.weights, common),) if is_multiplied else learnt

    smooths = scope.remember(key, learn)
    return [
        Piece(smooth, rows, x[rows], multiplier[rows]) for smooth, rows in zip(smooths, members, strict=True)
    ]


def _check_size(special: Special, margins: list[Margin], count: int, rows: int) -> None:
    name, width = special.source.name, math.prod(margin.k or FEWEST_VALUES for margin in margins)
    if (
        len(margins) > 1
        and (most := math.prod(margin.k or margin.default_k for margin in margins)) > _MOST_PRODUCTS
    ):
        raise LimitError(
            f"The term {name} has {most:,} products of its margins, and the limit that memory and time allow "
            f"is {_MOST_PRODUCTS:,}. Lower its k."
        )
    checks.memory(16.0 * width * count * max(rows, 4 * width * count), f"The term {name}", "Lower its k.")


def _uncentred(layout: Layout, special: Special, multiplier: Floats) -> list[Caution]:
    """Beside a curve of the same variables, a multiplier far from zero nearly repeats that curve."""
    assert special.by is not None
    has_twin = any(other.by is None and other.arguments == special.arguments for other in layout.smooths)
    message = (
        f"{special.by.name} lies far from zero for its spread, so {special.source.name} can hardly be told "
        f"from {special.name}, and both are smoothed too much. Write by=center({special.by.text})."
    )
    is_far = abs(multiplier.mean()) > _FAR_FROM_ZERO * multiplier.std()
    return [Caution("specification", message)] if has_twin and is_far else []


def _learn(
    scope: Scope,
    special: Special,
    margins: list[Margin],
    common: overlap.Overlap,
    name: str,
    members: Ints,
    x: Floats,
) -> Smooth:
    x, weights = x[members], None if scope.weights is None else scope.weights[members]
    curves = [
        margin.learn(Sample(name, values, weights, scope.notes))
        for margin, values in zip(margins, x.T, strict=True)
    ]
    first, *others = (margin.variable for margin in margins)
    if not others:
        return Smooth(name, first, curves[0], margins[0].degree > 0 and frozenset([0]) in common.products)
    counts = np.ones(len(x)) if weights is None else weights
    surface = learn_surface(curves, x, counts, special.function == "ti", common.products)
    return Smooth(name, first, surface, others=tuple(others))


def _multiplied(
    smooth: Smooth, multiplier: Floats, weights: Floats | None, common: overlap.Overlap
) -> Smooth:
    """The smooth with a constant, unless another term holds that, and free of the multiplier's units."""
    mixing, has_constant = smooth.curve.mixing, frozenset() not in common.products
    if has_constant:
        mixing = np.insert(mixing, smooth.curve.unpenalised, np.eye(len(mixing))[0], axis=1)
    size = np.abs(multiplier).max()
    mixing = mixing / (size * math.sqrt(np.average((multiplier / size) ** 2, weights=weights)))
    return replace(
        smooth, curve=replace(smooth.curve, mixing=mixing), is_multiplied=True, has_constant=has_constant
    )


def band(term_pieces: list[Piece], start: int) -> Band | None:
    """The training columns of one term, from `start` on, as a band, if its basis has that form."""
    n, runs = sum(len(piece.rows) for piece in term_pieces), RUN ** len(term_pieces[0].smooth.others)
    first, values, mixings = np.empty((runs, n), np.int64), np.empty((runs, n, RUN)), list[Floats]()
    for smooth, rows, x, multiplier in term_pieces:
        if (banded := smooth.curve.banded(x)) is None:
            return None
        first[:, rows], values[:, rows] = banded[0] + sum(map(len, mixings)), banded[1] * multiplier[:, None]
        mixings.append(banded[2][:, int(smooth.without_line) :])
    mixing = sparse.block_diag([sparse.coo_array(block) for block in mixings]).toarray()
    return Band(start, start + mixing.shape[1], first, values, mixing)
