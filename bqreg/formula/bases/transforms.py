"""Transforms that learn from the training rows, such as `bs` and `scale`.

Each function takes a `Sample` and the options written in the formula, and returns a frozen value that
transforms any rows. Options are evaluated once, at that time.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np

from bqreg import checks
from bqreg.design import Floats
from bqreg.errors import BqregError, Caution, DataError, require
from bqreg.formula import formulaic_compat
from bqreg.formula.bases import cycles, splines

MAX_DEGREE = 30
_MAX_REPEATS = 5_000_000


@dataclass(frozen=True, eq=False)
class Sample:
    """The training values `x` of the transform `name`, their frequencies, and a list for warnings."""

    name: str
    x: Floats
    weights: Floats | None
    notes: list[Caution] = field(default_factory=list)

    @property
    def size(self) -> float:
        """The number of rows, counting repeats."""
        return len(self.x) if self.weights is None else float(self.weights.sum())

    def total(self, values: Floats) -> Any:
        """Sum over the rows, counting repeats."""
        return values.sum(axis=0) if self.weights is None else self.weights @ values

    def distinct(self, needed: int = 2) -> Floats:
        """Return the sorted distinct values, after checking that they support `needed` columns."""
        if self.x.ndim != 1:
            raise DataError(f"{self.name} needs one column, not {self.x.shape[1]}.")
        values = np.unique(self.x)
        if len(values) < needed:
            raise DataError(
                f"{self.name} needs at least {needed:,} distinct values, but has {len(values):,}. "
                "Use fewer columns, or a linear or categorical term."
            )
        # The columns are held twice: as evaluated, and in the design.
        checks.memory(16.0 * len(self.x) * needed, f"The term {self.name}", "Give it fewer columns.")
        return values


def as_flag(name: str, value: Any) -> bool:
    """Return an option that is true or false. A variable called T or F must not pass for one."""
    if np.ndim(value) or value not in (0, 1, None):
        raise BqregError(f"{name} must be TRUE or FALSE; T and F mean your own variable if it has that name")
    return bool(value)


def repeats(weights: Floats | None) -> Any:
    """Each row's position, repeated as often as its frequency weight says.

    Returns None if there are no weights, if they are not whole numbers, or if their sum is too large.
    """
    if weights is None or weights.sum() > _MAX_REPEATS or (weights % 1).any():
        return None
    return np.repeat(np.arange(len(weights)), weights.astype(np.int64))


@dataclass(frozen=True, eq=False)
class Basis:
    """Columns `values` (n, m) named by `fields`. If they span the constant, the first may be dropped."""

    values: Floats
    fields: tuple[Any, ...]
    spans_intercept: bool = False

    @classmethod
    def numbered(cls, values: Floats, first: int) -> "Basis":
        """Number the columns from `first`."""
        return cls(values, tuple(range(first, first + values.shape[1])))


@dataclass(frozen=True, eq=False)
class Spline:
    """B-splines or natural splines on padded `knots`."""

    knots: Annotated[Floats, "knots"]
    degree: int
    intercept: bool
    natural: bool = False
    extrapolation: str = "extend"

    @property
    def cells(self) -> int:
        """How many numbers a row takes while it is transformed."""
        return len(self.knots) + 2 * abs(self.degree)

    def __call__(self, sample: Sample) -> Basis:
        x, first = sample.x, 0 if self.intercept else 1
        if self.natural:
            values = splines.natural(x, self.knots, self.intercept)
        else:
            inside = np.clip(x, self.knots[0], self.knots[-1])
            values = splines.bspline(inside if self.extrapolation == "clip" else x, self.knots, self.degree)
            values = values[:, first:]
            if self.extrapolation == "zero":
                values[x != inside] = 0
            elif self.extrapolation != "clip" and (message := beyond(sample.name, x, *self.knots[[0, -1]])):
                if self.extrapolation == "raise":
                    raise DataError(message)
                message += " Its outer polynomials continue there, and can swing widely."
                sample.notes.append(Caution("extrapolation", message))
        return Basis(values, tuple(range(first, first + values.shape[1])), self.intercept)


def beyond(name: str, x: Floats, lower: float, upper: float) -> str:
    """Return a sentence about the values of `x` outside a fitted range, or an empty string."""
    slack = 1e-6 * (upper - lower)
    outside = x[(x < lower - slack) | (x > upper + slack)]
    if not outside.size:
        return ""
    return (
        f"{name} is extrapolated at {outside.size:,} of the rows, such as {outside[0]:.6g}, outside its "
        f"training range {lower:.6g} to {upper:.6g}."
    )


def bs(
    sample: Sample,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "extend",
    *,
    intercept: bool = False,
    boundary_knots: Any = None,
) -> Spline:
    """B-splines, with the options of both R and formulaic."""
    degree, intercept = _degree(degree, 0), as_flag("intercept", intercept or include_intercept)
    checks.choice("extrapolation", extrapolation, ("extend", "clip", "zero", "raise"))
    bounds = (lower_bound, upper_bound) if boundary_knots is None else boundary_knots
    placed = _place_knots(sample, df, knots, degree + intercept, intercept, bounds)
    return Spline(splines.padded(*placed, degree), degree, intercept, extrapolation=extrapolation)


def ns(
    sample: Sample,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    boundary_knots: Any = (None, None),
) -> Spline:
    """Natural cubic splines, as in R."""
    intercept = as_flag("intercept", intercept)
    placed = _place_knots(sample, df, knots, 1 + intercept, intercept, boundary_knots)
    return Spline(splines.padded(*placed, 3), 3, intercept, natural=True)


def _place_knots(
    sample: Sample, df: int | None, knots: Any, fewest: int, intercept: bool, bounds: Any
) -> tuple[Floats, float, float]:
    """Return the inner knots and the boundary of a spline that has `fewest` columns without knots."""
    given = None if knots is None else np.sort(checks.finite("knots", knots).ravel())
    count = 0 if df is None else checks.integer("df", df, max(fewest, 1)) - fewest
    if given is not None and df is not None and count != len(given):
        raise BqregError(f"df={df} does not go with {len(given)} knots; give one of the two")
    distinct = sample.distinct(max(2, fewest + (count if given is None else len(given)) + (not intercept)))
    if len(bounds) != 2:
        raise BqregError(f"the boundary must be two numbers, not {bounds!r}")
    ends = [distinct[-side] if bound is None else bound for side, bound in enumerate(bounds)]
    lower, upper = checks.finite("the boundary", ends)
    inside = (sample.x >= lower) & (sample.x <= upper)
    if not lower < upper or not inside.any():
        raise BqregError(f"the boundary {lower:g} to {upper:g} holds none of the data")
    if given is not None:
        if ((given <= lower) | (given >= upper)).any():
            raise BqregError(f"the knots must lie strictly between {lower:g} and {upper:g}")
        return given, lower, upper
    weights = None if sample.weights is None else sample.weights[inside]
    inner = splines.inner_quantiles(sample.x[inside], count, weights)
    if (np.diff([lower, *inner, upper]) <= 0).any():
        inner = splines.inner_quantiles(np.union1d(sample.x[inside], [lower, upper]), count)
        message = (
            f"Tied values would make knots of {sample.name} coincide, so they are at quantiles of its "
            "distinct values instead. The curve rests on few rows away from the ties."
        )
        sample.notes.append(Caution("data", message))
    return inner, lower, upper


def _degree(degree: Any, minimum: int) -> int:
    """Return `degree` if a polynomial of that degree is numerically meaningful."""
    if checks.integer("degree", degree, minimum) > MAX_DEGREE:
        raise BqregError(f"degree must be at most {MAX_DEGREE}, not {degree}")
    return int(degree)


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Orthonormal polynomials by their three-term recurrence, or plain powers if there are no `norms`."""

    degree: int
    centres: tuple[float, ...] = ()
    norms: tuple[float, ...] = ()

    @property
    def cells(self) -> int:
        return max(self.degree, len(self.centres))

    def __call__(self, sample: Sample) -> Basis:
        x = sample.x
        if not self.norms:
            return Basis.numbered(x[:, None] ** np.arange(1, self.degree + 1), 0)
        columns = [np.zeros(len(x)), np.full(len(x), 1 / self.norms[0])]
        for j, centre in enumerate(self.centres):
            columns.append(((x - centre) * columns[-1] - self.norms[j] * columns[-2]) / self.norms[j + 1])
        return Basis.numbered(np.column_stack(columns[2:]), 1)


def poly(sample: Sample, degree: int = 1, raw: bool = False) -> Polynomial:
    """Orthogonal polynomials, as in R."""
    degree, x = _degree(degree, 1), sample.x
    sample.distinct(degree + 1)
    if as_flag("raw", raw):
        return Polynomial(degree)
    centres, norms = [], [float(np.sqrt(sample.size))]
    previous, current = np.zeros(len(x)), np.full(len(x), 1 / norms[0])
    for _ in range(degree):
        centres.append(float(sample.total(x * current**2)))
        following = (x - centres[-1]) * current - norms[-1] * previous
        norms.append(float(np.sqrt(sample.total(following**2))))
        previous, current = current, following / norms[-1]
    return Polynomial(degree, tuple(centres), tuple(norms))


@dataclass(frozen=True, eq=False)
class Scaling:
    """(x - centre) / spread."""

    centre: Annotated[Floats, "m"] | float
    spread: Annotated[Floats, "l"] | float

    @property
    def cells(self) -> int:
        return max(np.size(self.centre), np.size(self.spread))

    def __call__(self, sample: Sample) -> Floats:
        return (sample.x - self.centre) / self.spread


def scale(sample: Sample, center: Any = True, scale: Any = True, ddof: float = 1) -> Scaling:
    """Centre on the mean and divide by the standard deviation, or by the numbers given."""
    centre = center * sample.total(sample.x) / sample.size if isinstance(center, bool) else center
    centre = checks.finite("center", centre)
    if scale is True:
        if center is True and (np.ptp(sample.x, axis=0) == 0).any():
            raise DataError(f"{sample.name} cannot be scaled, because it is constant.")
        scale = np.sqrt(sample.total((sample.x - centre) ** 2) / (sample.size - ddof))
    spread = checks.finite("scale", 1.0 if scale is False else scale)
    if {centre.shape, spread.shape} - {(), (1,), sample.x.shape[1:]}:
        raise BqregError("center and scale take one number for each column")
    return Scaling(centre, spread)


def center(sample: Sample) -> Scaling:
    """Subtract the mean."""
    return scale(sample, scale=False)


def standardize(sample: Sample, center: Any = True, rescale: Any = True, ddof: float = 0) -> Scaling:
    """`scale`, under patsy's name and defaults."""
    return scale(sample, center, rescale, ddof)


@dataclass(frozen=True, eq=False)
class CubicSpline:
    """A natural or cyclic cubic regression spline, with formulaic's `state`."""

    cyclic: bool
    extrapolation: str
    state: dict[str, Any]

    @property
    def cells(self) -> int:
        return len(self.state["knots"])

    def _check(self) -> None:
        # With these present, formulaic learns nothing afresh.
        require({"knots", "lower_bound", "upper_bound", "constraints"} <= set(self.state), "a spline's state")
        require(all(np.size(value) <= self.cells**2 for value in self.state.values()), "a spline's state")

    def __call__(self, sample: Sample) -> Basis:
        state = dict(self.state)
        values = formulaic_compat.cubic_spline(sample.x, self.cyclic, state, extrapolation=self.extrapolation)
        return Basis.numbered(values, 1)


def cubic(cyclic: bool) -> Callable[..., CubicSpline]:
    """`cc` or `cr`."""

    def learn(sample: Sample, df: int | None = None, extrapolation: str = "extend", **options: Any) -> Any:
        distinct = sample.distinct(2 if df is None else checks.integer("df", df, 1))
        rows, state = repeats(sample.weights), dict[str, Any]()
        x = sample.x if rows is None else sample.x[rows]
        formulaic_compat.cubic_spline(x, cyclic, state, df=df, extrapolation=extrapolation, **options)
        if cyclic:
            ends, option = (state["lower_bound"], state["upper_bound"]), "lower_bound={}, upper_bound={}"
            sample.notes.extend(cycles.short_period_cautions(sample.name, distinct, *ends, option))
        return CubicSpline(cyclic, extrapolation, state)

    return learn
