"""How `Surv(time, event)` is read from a table."""

import ast
import re
from collections.abc import Iterable, Sequence

import numpy as np

from bqreg.design import Design, Floats, Ints, Label
from bqreg.errors import Caution, DataError, FormulaError
from bqreg.formula.data import text
from bqreg.formula.data.columns import categorise, match
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.parsing.expressions import Expression, method
from bqreg.formula.terms.eligible import EligibleRows, are_nearly_all, has_blanks
from bqreg.formula.terms.responses import Keywords, LeftSide, ResponseColumn, setting
from bqreg.formula.terms.special import Special

_R_ARGUMENTS = ("time", "time2", "event", "type")
_ONLY_RIGHT = "Write Surv(time, event). Only right censoring is fitted, with no delayed entry."
# Calls that leave a time a time, perhaps in other units. Any other may give negative values, as log does.
_KEEP_TIMES = {"I", "as.numeric", "as.integer", "astype", "total_seconds", "fillna", "ifelse", "where"}
_KEEP_TIMES |= {"pmin", "pmax", "minimum", "maximum", "round", "floor", "ceiling", "ceil", "Timedelta"}
_KEEP_TIMES |= {"timedelta64", "to_datetime", "Q", "clip", "div", "divide", "truediv", "mul", "multiply"}
# Names such as log_time, logtime, time_ln, LogT or ltime, but not oncology_days or days_to_login.
_LOGGED_NAME = re.compile(
    r"(?<![a-z])(log|ln)(?![a-z])|(?<![a-z])(log|ln|l)_?(t\b|time|dur|surv|days)|(time|days)(log|ln)\b",
    re.IGNORECASE,
)
# Missing values fall unevenly if the shares kept of events and of censored rows have a ratio below this.
_UNEVEN = 2 / 3
_MOST_CODES = 20  # that a column of causes is likely to have


class TimesAndEvents(LeftSide):
    """A time, and whether it is that of an event (1) or censored (0)."""

    outcome = "time"
    columns = (ResponseColumn("event", is_outcome=True, is_coded=True),)
    settings = ("type",)
    piles_up_at_limits = True

    @classmethod
    def arrange(cls, arguments: list[Expression], keywords: Keywords) -> tuple[list[Expression], Keywords]:
        """As in R, unnamed arguments fill the places that are left, and a lone `time2` is the event."""
        free = [name for name in _R_ARGUMENTS if name not in dict(keywords)]
        given = [*zip(free, arguments), *keywords]
        names = {name for name, _ in given}
        if len(arguments) > len(free) or "time" not in names or {"time2", "event"} <= names:
            raise FormulaError(_ONLY_RIGHT)
        if names <= {"time", "type"}:
            raise FormulaError(
                f"{_ONLY_RIGHT} Without the event, R takes no time to be censored. If that is meant, write "
                f"{dict(given)['time'].name} alone on the left side."
            )
        return super().arrange([], [("event" if name == "time2" else name, value) for name, value in given])

    @classmethod
    def read(cls, scope: Scope, call: Special) -> tuple[Floats, dict[str, Floats]]:
        kind = setting(scope, call, "type", "right")
        if not (isinstance(kind, str) and kind and "right".startswith(kind)):
            raise FormulaError(f"{call.source.name} asks for censoring of the type {kind!r}. {_ONLY_RIGHT}")
        times, columns = super().read(scope, call)
        if scope.learning and (times < 0).any() and _is_elapsed_time(call.arguments[0]):
            message = (
                f"In {call.source.name}, the time is negative ({times[times < 0][0]:g}) in "
                f"{scope.row(times < 0)}. Unless the times are on a transformed scale, look for dates that "
                "were swapped and for codes that mark missing values."
            )
            scope.notes.append(Caution("data", message))
        is_censored = columns["event"] == 0
        if scope.learning and is_censored.sum() > 2 and times[is_censored].max() < times[~is_censored].min():
            message = (
                f"All {is_censored.sum():,} censored times of {call.arguments[0].name} come before the first "
                "event, so they add nothing, and the fitted times are too short. A censored row needs the "
                "time at which its follow-up ended."
            )
            scope.notes.append(Caution("data", message))
        return times, columns

    @classmethod
    def read_columns(cls, scope: Scope, call: Special, wanted: Iterable[ResponseColumn]) -> dict[str, Floats]:
        by_name = {column.name: column for column in wanted}
        events = {"event": _events(scope, call)} if by_name.pop("event", None) else {}
        return events | super().read_columns(scope, call, by_name.values())

    @classmethod
    def cautions_on_dropped_rows(cls, rows: EligibleRows, call: Special, design: Design) -> list[Caution]:
        """An event that is blank where the time is censored, or values that only one kind of row has."""
        status = call.options["event"]
        codes, labels = rows.categories(status)
        event = np.append(match(labels, rows.scope.memory[f"outcomes of {status.text}"]), -1)[codes]
        blanks = int((rows.is_lost & (codes < 0)).sum()) if labels else 0
        censored = int((design.response_columns["event"] == 0).sum())
        if not (are_nearly_all(blanks, censored) or (blanks and not censored)):
            return _lost_unevenly(rows, event)
        message = (
            f"{status.name} is missing in {blanks:,} rows, which are left out, and {censored or 'none'} of "
            "the other rows are censored. If a blank means that there was no event, fill it in: without the "
            "censored rows, the fitted times are too short."
        )
        return [Caution("data", message)]

    @classmethod
    def is_valid(cls, design: Design) -> bool:
        return bool(np.isin(design.response_columns["event"], (0, 1)).all())


def _is_elapsed_time(time: Expression) -> bool:
    """Whether nothing in the way that the time is written explains a negative value."""
    calls = [node for node in ast.walk(time.tree) if isinstance(node, ast.Call)]
    is_transformed = any(method(call) not in _KEEP_TIMES for call in calls) or _LOGGED_NAME.search(time.name)
    is_reversed = time.text.removeprefix("I(").startswith("-")  # which turns left censoring into right
    return not (is_transformed or is_reversed)


def _events(scope: Scope, call: Special) -> Floats:
    status = call.options["event"]
    codes, labels = categorise(scope.vector(status))
    in_table = scope.labels_in_table.get(status.text) or labels
    coding = scope.remember(f"outcomes of {status.text}", lambda: _learn_coding(in_table, labels))
    event = match(labels, coding)[codes]
    if (event < 0).any():
        usual, fitted = "0 and 1, false and true, or R's 1 and 2", f"{coding[0]} and {coding[1]} as fitted"
        raise DataError(
            f"In {call.source.name}, the codes for a censored time and an event must be "
            f"{usual if scope.learning else fitted}, but "
            f"{status.name} holds {text.listed(in_table)}. {_advice_on_codes(status, in_table)}"
        )
    if not scope.learning:
        return event.astype(np.float64)
    if not event.any():
        hint = " The rows without a time are left out: events need theirs too."
        raise DataError(
            f"{call.source.name} has no events: every time is censored, which leaves nothing to estimate "
            f"from.{hint * has_blanks(scope, call.arguments[0])}"
        )
    present = _usual_codes(in_table)
    if present == {1} and not isinstance(labels[0], bool):
        message = (
            f"{status.name} is 1 in every row that has it, which is read as an event, though in R's coding "
            f"of 1 and 2 it means a censored time. If all are events, write {status.text} == 1 to confirm."
        )
        scope.notes.append(Caution("data", message))
    elif present == {0, 1, 2}:
        message = (
            f"{status.name} holds 0, 1 and 2 in the whole table, but not in the rows fitted. Their "
            f"{coding[1]} is read as the event. To confirm that, write {status.text} == {coding[1]}."
        )
        scope.notes.append(Caution("data", message))
    return event.astype(np.float64)


def _usual_codes(labels: Sequence[Label]) -> set[int]:
    """Which of 0, 1 and 2 are among the labels."""
    return set(match(labels, (0, 1, 2)).tolist()) - {-1}


def _learn_coding(in_table: Sequence[Label], fitted: Sequence[Label]) -> tuple[Label, Label]:
    """The codes of a censored time and of an event, given the labels of the column and of the rows fitted."""
    is_coded_as_in_r = _usual_codes(in_table) in ({1, 2}, {2}) or _usual_codes(fitted) == {1, 2}
    return (1, 2) if is_coded_as_in_r else (0, 1)


def _advice_on_codes(status: Expression, labels: Sequence[Label]) -> str:
    example = 2 if 2 in labels else labels[-1]  # the last of many codes often stands for "unknown"
    advice = f"Say which value is the event, as in {status.text} == {example!r}."
    if len(labels) > _MOST_CODES:
        return "These look like times. The time comes first, as in Surv(time, event)."
    if len(labels) < 3:
        return advice
    return (
        f"{advice} But if another value is a competing event, that treats it as censoring, which overstates "
        "the risk of the chosen event. bqreg fits no competing risks. For the time to the first event of any "
        f"kind, name the censored value instead, as in {status.text} != {labels[0]!r}."
    )


def _lost_unevenly(rows: EligibleRows, event: Ints) -> list[Caution]:
    """A caution if missing values took a much larger share of the censored rows, or of the events.

    `event` is 0, 1 or else -1 in each row of the table.
    """
    is_lost, kinds = rows.is_lost, [rows.is_eligible & (event == value) for value in (0, 1)]
    total = np.array([kind.sum() for kind in kinds])
    lost = np.array([(kind & is_lost).sum() for kind in kinds])
    kept = 1 - lost / np.maximum(total, 1)
    worse = int(kept.argmin())
    if not total.all() or kept[worse] > _UNEVEN * kept[1 - worse]:
        return []
    from scipy.stats import hypergeom

    # Fisher's exact test. The loss of every row of one kind needs less evidence than the loss of many.
    chance = hypergeom.sf(lost[worse] - 1, total.sum(), total[worse], lost.sum())
    if chance > (0.001 if kept[worse] else 0.1):
        return []
    cause = rows.main_cause(np.flatnonzero(kinds[worse]))
    nouns = ("censored rows", "events")
    message = (
        f"Missing values, above all in {cause!r}, leave out {lost[worse]:,} of the {total[worse]:,} "
        f"{nouns[worse]} but {lost[1 - worse]:,} of the {total[1 - worse]:,} {nouns[1 - worse]}, so the "
        f"fitted times are likely to be too {('short', 'long')[worse]}. Every row needs its covariates and a "
        "time, which for a censored row is the end of its follow-up."
    )
    return [Caution("data", message)]
