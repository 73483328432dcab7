"""The left side of a formula: plain, several, censored, binary or counted responses, or survival times."""

from typing import Any

import numpy as np

from bqreg.design import Floats, Label
from bqreg.errors import DataError, FormulaError
from bqreg.formula.data import text
from bqreg.formula.data.columns import categorise, match
from bqreg.formula.evaluation.names import SURVIVAL_ADVICE
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.parsing.expressions import Expression
from bqreg.formula.terms.layout import Special

_FALSE_THEN_TRUE = (("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t"), ("0", "1"))


def is_status(values: Floats) -> bool:
    """Whether a column has the codes of an event indicator: 0 and 1, R's 1 and 2, or all three."""
    return np.unique(values).tolist() in ([0, 1], [1, 2], [0, 1, 2])


def outcome(scope: Scope, response: Special) -> dict[str, Any]:
    """Return the fields of a design that hold the response: `y`, and any limits or events."""
    first = response.arguments[0]
    if response.function == "binary":
        return {"y": _binary(scope, first)}
    columns = [_numeric(scope, argument) for argument in response.arguments]
    if response.function == "cbind":
        return {"y": np.column_stack(columns)}
    y = columns[0].copy()
    if response.function == "Surv":
        return {"y": y, "event": _events(scope, response)}
    if response.function == "count":
        for flags, fault in ((y < 0, "negative"), (y % 1 != 0, "fractional")):
            if flags.any():
                raise DataError(
                    f"count() takes whole numbers from 0, but {first.name} is {fault} ({y[flags][0]:g}) in "
                    f"{scope.row(flags)}."
                )
    return {"y": y, **_limits(scope, response, y)} if response.function == "censored" else {"y": y}


def _numeric(scope: Scope, expression: Expression) -> Floats:
    column = scope.vector(expression)
    if column.is_categorical:
        codes, labels = categorise(column)
        if not text.looks_numeric(labels, codes):
            hint = f" For two outcomes, write binary({expression.text})." if len(labels) == 2 else ""
            raise DataError(
                f"The response {expression.name} must be numeric, but holds {text.listed(labels)}.{hint}"
            )
    if column.kind == "date":
        raise DataError(f"The response {expression.name} is a date: subtract a starting date to get days.")
    return scope.numbers(expression)


def _binary(scope: Scope, expression: Expression) -> Floats:
    column, name = scope.vector(expression), expression.name
    codes, labels = categorise(column)

    def learn() -> tuple[Label, ...]:
        if len(labels) == 1:
            raise DataError(f"binary({name}) needs both outcomes, but every row holds {labels[0]!r}.")
        if len(labels) > 2 or not (column.is_categorical or labels == [0, 1]):
            raise DataError(
                f"binary({name}) takes 0 and 1, true and false, or two categories, but {name} holds "
                f"{text.listed(labels)}. A comparison, as in binary({expression.text} > 0), gives two."
            )
        backwards = tuple(str(label).casefold() for label in labels[::-1]) in _FALSE_THEN_TRUE
        return tuple(labels[::-1] if backwards else labels)

    outcomes = scope.remember(f"outcomes of {expression.text}", learn)
    y = match(labels, outcomes)[codes]
    if (y < 0).any():
        raise DataError(f"{name} is neither {outcomes[0]!r} nor {outcomes[1]!r} in {scope.row(y < 0)}.")
    return y.astype(np.float64)


def _events(scope: Scope, response: Special) -> Floats:
    if "event" not in response.options:
        raise FormulaError(f"{response.source.name} needs the column that says which times are events.")
    expression = response.options["event"]
    column, name = scope.vector(expression), expression.name
    codes, labels = categorise(column)

    def learn() -> tuple[Label, ...]:
        return (1, 2) if labels in ([1, 2], [2]) else (0, 1)

    outcomes = scope.remember(f"outcomes of {expression.text}", learn)
    event = match(labels, outcomes)[codes]
    if (event < 0).any():
        coding = (
            "0 and 1, false and true, or R's 1 and 2"
            if scope.learning
            else "{} and {} as fitted".format(*outcomes)
        )
        raise DataError(
            f"In {response.source.name}, the codes for a censored time and an event must be {coding}, but "
            f"{name} holds {text.listed(labels)}. Say which value is the event, as in {expression.text} == "
            f"{labels[-1]!r}."
        )
    if scope.learning and not event.any():
        raise DataError(
            f"{response.source.name} has no events: every time is censored, which leaves nothing to estimate "
            f"from."
        )
    return event.astype(np.float64)


def limits(scope: Scope, response: Special) -> tuple[Floats, Floats]:
    """The lower and upper limits of a censored response, infinite where there is none."""
    name = response.source.name
    if not response.options:
        raise FormulaError(f"{name} needs a limit: give lower=, upper= or both.")
    lower, upper = (
        scope.limit(response.options[key]) if key in response.options else np.full(len(scope.rows), default)
        for key, default in (("lower", -np.inf), ("upper", np.inf))
    )
    if (crossed := lower >= upper).any():
        raise DataError(
            f"The limits of {name} are crossed in {scope.row(crossed)}: lower is {lower[crossed][0]:g} and "
            f"upper is {upper[crossed][0]:g}."
        )
    return lower, upper


def _limits(scope: Scope, response: Special, y: Floats) -> dict[str, Floats]:
    name, (lower, upper) = response.source.name, limits(scope, response)
    for limit, sign, side in ((lower, -1, "below its lower"), (upper, 1, "above its upper")):
        # A response stored in single precision, or transformed, meets its limit only to rounding.
        touching = np.abs(y - limit) <= np.minimum(1e-7 * np.abs(y), 1e-5 * (np.ptp(y) if len(y) else 0))
        y[touching] = limit[touching]
        if (outside := sign * y > sign * limit).any():
            hint = f" The limit looks like an event indicator. {SURVIVAL_ADVICE}" * is_status(limit)
            raise DataError(
                f"In {name}, the response {y[outside][0]:g} is {side} limit {limit[outside][0]:g} in "
                f"{scope.row(outside)}. A censored row holds the limit itself: correct the limit, or clip."
                + hint
            )
    if scope.learning and ((y == lower) | (y == upper)).all():
        raise DataError(
            f"All rows of {name} are censored, which leaves nothing to estimate from. {SURVIVAL_ADVICE}"
        )
    return {"lower": lower, "upper": upper}
