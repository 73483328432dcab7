"""The options of `s()`, `te()` and `ti()`, and the curve that they ask for along each variable."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from bqreg import checks
from bqreg.errors import BqregError, Caution, DataError, FormulaError
from bqreg.formula.bases.cycles import short_period_cautions
from bqreg.formula.bases.penalised import Curve, learn_curve
from bqreg.formula.bases.table import BASES, MGCV
from bqreg.formula.bases.transforms import Sample
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.terms.layout import Special

DEFAULT_K = {1: 20, 2: 12, 3: 6}  # by the number of variables
FEWEST_VALUES = 4
_CROWDED = 0.02  # the share of its range that holds four fifths of a variable's values


@dataclass(frozen=True)
class Margin:
    """What is asked for along one `variable`. Without a `k`, it has `default_k` or what the values allow."""

    variable: str
    basis: str
    k: int | None
    default_k: int
    degree: int
    period: tuple[float, float] | None

    def learn(self, sample: Sample) -> Curve:
        """The curve for these values of the variable."""
        kind, variable = BASES[self.basis], self.variable
        distinct, which = np.unique(self._wrapped(sample), return_inverse=True)
        largest_k = len(distinct) - kind(0, self.degree).values_needed
        needed = max(FEWEST_VALUES, kind(self.k or 1, self.degree).values_needed)
        if len(distinct) < needed:
            can_shrink = largest_k > 0 and len(distinct) >= FEWEST_VALUES
            advice = f"Use k={largest_k} or less." if can_shrink else "Use a linear or categorical term."
            raise DataError(
                f"{sample.name} needs at least {needed:,} distinct values of {variable}, but has "
                f"{len(distinct):,}. {advice}"
            )
        low, high = np.quantile(distinct, [0.1, 0.9], method="nearest")
        crowding = (high - low) / (distinct[-1] - distinct[0])
        # Evenly spaced functions cannot resolve the bulk of the data if a few far values set the range.
        if kind.is_evenly_spaced and crowding < _CROWDED:
            message = (
                f"Most values of {variable} lie within {crowding:.2%} of its range, where {sample.name} is "
                f"nearly straight. Smooth a transform such as log({variable}), or use the default basis."
            )
            sample.notes.append(Caution("specification", message))
        counts, k = np.bincount(which, sample.weights).astype(float), self.k or min(self.default_k, largest_k)
        curve = learn_curve(distinct, counts, self.basis, k, self.degree, self.period)
        if not np.abs(curve.mixing).max() < 1e11:
            raise DataError(
                f"The range of {variable}, {distinct[0]:g} to {distinct[-1]:g}, is too wide for "
                f"{sample.name} to tell most of its values apart. Transform it, or remove the outlying rows."
            )
        return curve

    def _wrapped(self, sample: Sample) -> np.ndarray:
        if self.period is None:
            return sample.x
        (start, end), low, high = self.period, sample.x.min(), sample.x.max()
        if high - low > (end - start) * (1 + 1e-9):
            raise DataError(
                f"The period of {sample.name}, {start:g} to {end:g}, is shorter than the range of "
                f"{self.variable}, {low:g} to {high:g}. Give a longer one, or if the rows span several "
                f"cycles, smooth I({self.variable} % {end - start:g})."
            )
        name = f"the smooth of {self.variable}"  # the same for all curves of by=, which then warn once
        sample.notes.extend(short_period_cautions(name, np.unique(sample.x), start, end, "period=({}, {})"))
        return start + (sample.x - start) % (end - start)


@contextmanager
def options_of(special: Special) -> Iterator[None]:
    """Say which term a bad option belongs to."""
    try:
        yield
    except BqregError as error:
        if type(error) is not BqregError:
            raise
        raise FormulaError(f"In {special.source.name}: {error}") from None


def margins_of(scope: Scope, special: Special) -> list[Margin]:
    """Read a smooth's options, each of which is one value or a list with one for each variable."""
    options = {key: scope.option(value) for key, value in special.options.items() if key != "by"}
    count = len(special.arguments)
    with options_of(special):
        if count > 1 and (single := [key for key in ("shape", "degree") if key in options]):
            raise BqregError(f"{single[0]}= is for a smooth of one variable.")
        if "bs" in options and "basis" in options:
            raise BqregError("bs= is mgcv's name for basis=, so give only one of them.")
        bases = _for_each("basis", options.get("basis", options.get("bs")), count)
        periods, sizes = _periods(options.get("period"), bases), _for_each("k", options.get("k"), count)
        by_variable = zip(special.arguments, bases, sizes, periods, strict=True)
        return [
            _margin(argument.name, basis, k, period, options, count)
            for argument, basis, k, period in by_variable
        ]


def _for_each(name: str, value: Any, count: int) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value] * count
    if len(values) != count:
        raise BqregError(
            f"{name}= takes one value, or one for each of the {count} variables, not {len(values)}."
        )
    return values


def _periods(period: Any, bases: list[Any]) -> list[Any]:
    """One pair of ends serves every cyclic variable."""
    is_nested = isinstance(period, list | tuple) and any(entry is None or np.ndim(entry) for entry in period)
    if is_nested:
        return _for_each("period", period, len(bases))
    is_cyclic = [isinstance(basis, str) and MGCV.get(basis, basis) == "cyclic" for basis in bases]
    if period is not None and len(bases) > 1 and not any(is_cyclic):
        raise BqregError("period= needs to know its variable: write basis=('cyclic', 'ps'), or the reverse.")
    return [period if cyclic or len(bases) == 1 else None for cyclic in is_cyclic]


def _margin(variable: str, basis: Any, k: Any, period: Any, options: dict[str, Any], count: int) -> Margin:
    plain = [
        name
        for name, kind in BASES.items()
        if not (kind.shape or (count > 1 and kind.has_decaying_variances))
    ]
    basis = ("ps" if period is None else "cyclic") if basis is None else basis
    basis = MGCV.get(checks.choice("basis", basis, [*plain, *MGCV]), basis)
    if "shape" in options:
        shape = checks.choice("shape", options["shape"], [name for name, kind in BASES.items() if kind.shape])
        if basis != "ps":
            raise BqregError(f"shape= goes with the default basis, not with {basis!r}.")
        basis = shape
    kind = BASES[basis]
    degree = checks.integer("degree", options["degree"], 1) if "degree" in options else kind.degrees[0]
    if "degree" in options and (len(kind.degrees) == 1 or degree not in kind.degrees):
        raise BqregError("degree= goes with basis='truncated', and is 1, 2 or 3.")
    if kind.is_cyclic and period is None:
        raise BqregError(f"A cyclic smooth needs the period of {variable}, as in period=(0, 24) for hours.")
    if period is not None:
        if not kind.is_cyclic:
            raise BqregError(f"period= goes with basis='cyclic', not with {basis!r}.")
        ends = checks.finite("period", period)
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise BqregError(f"period must be its start and a later end, such as (0, 24), not {period!r}.")
        period = (float(ends[0]), float(ends[1]))
    k = None if k is None else checks.integer("k", k, kind.least_k)
    return Margin(variable, basis, k, DEFAULT_K[count], degree, period)
