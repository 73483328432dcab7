"""How `censored(y, lower=, upper=)` is read from a table."""

from collections.abc import Iterable

import numpy as np

from bqreg.design import Design, Floats
from bqreg.errors import Caution, DataError, FormulaError
from bqreg.families.censored.limits import SURVIVAL_ADVICE, is_status
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.terms.eligible import EligibleRows, are_nearly_all, has_blanks
from bqreg.formula.terms.responses import LeftSide, ResponseColumn
from bqreg.formula.terms.special import Special

_SIDES = {"lower": -np.inf, "upper": np.inf}  # with the limit of a side that has none
_NEAR = 0.2  # a limit that censors has more rows on it than within this many interquartile ranges of it
_BLANK_LIMIT = "If a blank limit means that there is none, fill it with -inf or inf."


class WithinLimits(LeftSide):
    """A number between two limits, which are infinite where there is none."""

    columns = tuple(
        ResponseColumn(side, default, may_be_constant=True, may_be_infinite=True, is_needed_to_predict=True)
        for side, default in _SIDES.items()
    )
    piles_up_at_limits = True

    @classmethod
    def read_columns(cls, scope: Scope, call: Special, wanted: Iterable[ResponseColumn]) -> dict[str, Floats]:
        if not call.options.keys() & _SIDES.keys():
            raise FormulaError(f"{call.source.name} needs a limit: give lower=, upper= or both.")
        columns = super().read_columns(scope, call, wanted)
        lower, upper = columns["lower"], columns["upper"]
        if (crossed := lower >= upper).any():
            raise DataError(
                f"The limits of {call.source.name} are crossed in {scope.row(crossed)}: lower is "
                f"{lower[crossed][0]:g} and upper is {upper[crossed][0]:g}."
            )
        return columns

    @classmethod
    def read(cls, scope: Scope, call: Special) -> tuple[Floats, dict[str, Floats]]:
        y, columns = super().read(scope, call)
        name, lower, upper = call.source.name, columns["lower"], columns["upper"]
        for limit, sign, side in ((lower, -1, "below its lower"), (upper, 1, "above its upper")):
            # A response stored in single precision, or transformed, meets its limit only to rounding.
            touching = np.abs(y - limit) <= np.minimum(
                1.2e-7 * np.abs(y), 1e-5 * (np.ptp(y) if len(y) else 0)
            )
            y[touching] = limit[touching]
            if (outside := sign * y > sign * limit).any():
                hint = f" The limit looks like an event indicator. {SURVIVAL_ADVICE}" * is_status(limit)
                raise DataError(
                    f"In {name}, the response {y[outside][0]:g} is {side} limit {limit[outside][0]:g} in "
                    f"{scope.row(outside)}. A censored row holds the limit itself: correct the limit, or "
                    f"clip.{hint}"
                )
        if scope.learning and ((y == lower) | (y == upper)).all():
            is_blank = any(has_blanks(scope, limit) for limit in call.options.values())
            raise DataError(
                f"All rows of {name} are censored, which leaves nothing to estimate from. "
                + f"The rows without a limit are left out. {_BLANK_LIMIT} " * is_blank
                + SURVIVAL_ADVICE
            )
        return y, columns

    @classmethod
    def cautions_on_dropped_rows(cls, rows: EligibleRows, call: Special, design: Design) -> list[Caution]:
        """A response that is blank where it is censored, or a limit that is blank where it does not bind."""
        y, outcome, found = design.outcome, call.arguments[0], []
        blanks = rows.lacking_only(outcome)
        near = _NEAR * np.ptp(np.quantile(y, [0.25, 0.75]))
        distances = {
            side: np.abs(y - design.response_columns[side]) for side in _SIDES if side in call.options
        }
        is_any_censored = any((distance == 0).any() for distance in distances.values())
        for side, distance in distances.items():
            at_limit = int((distance == 0).sum())
            close = int(((distance > 0) & (distance <= near)).sum())
            if are_nearly_all(blanks, at_limit) and (at_limit < close or not is_any_censored):
                found.append(
                    f"{outcome.name} is missing in {blanks:,} rows, which are left out, and "
                    f"{at_limit or 'none'} of the other rows are at the {side} limit. If a blank means that "
                    "the row is censored, fill it with the limit: the fit is biased without those rows."
                )
            limit = call.options[side]
            unlimited = rows.lacking_only(limit)
            if 2 * at_limit > len(y) and are_nearly_all(unlimited, len(y) - at_limit):
                found.append(
                    f"The {side} limit {limit.name} is missing in {unlimited:,} rows, which are left out, so "
                    f"{at_limit:,} of the {len(y):,} rows fitted are censored. {_BLANK_LIMIT} "
                    f"{SURVIVAL_ADVICE}"
                )
            elif not at_limit and are_nearly_all(unlimited, at_limit):
                found.append(
                    f"The {side} limit {limit.name} is missing in {unlimited:,} rows, which are left out, "
                    "and no row fitted is at that limit. If those are the censored rows, fill in their limit."
                )
        return [Caution("data", message) for message in found]
