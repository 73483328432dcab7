"""How a response declares its arguments, and how the left side of a formula is read from them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bqreg.design import Design, Floats
from bqreg.errors import Caution, DataError
from bqreg.formula.data import text
from bqreg.formula.data.columns import categorise
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.parsing.expressions import Expression
from bqreg.formula.terms.eligible import EligibleRows
from bqreg.formula.terms.special import Special
from bqreg.storage import classes

Keywords = list[tuple[str, Expression]]


@dataclass(frozen=True)
class ResponseColumn:
    """An argument after the first that has a value in each row. The design holds it under its `name`.

    Attributes
    ----------
    default
        Its value where the formula leaves it out. Without one, it must be given.
    may_be_constant, may_be_infinite
        Whether one number may stand for all rows, and whether such an argument may also be infinite.
    is_needed_to_predict
        Whether it is read from new rows that have no outcome, if they have its columns.
    is_outcome
        Whether it is part of the outcome, and so cannot also be a covariate.
    is_coded
        Whether its values are codes. `Scope.labels_in_table` then lists those of the whole table, from which
        their meaning must be learnt, whichever rows are fitted.
    """

    name: str
    default: float | None = None
    may_be_constant: bool = False
    may_be_infinite: bool = False
    is_needed_to_predict: bool = False
    is_outcome: bool = False
    is_coded: bool = False


class LeftSide:
    """What a response declares to the formula. By default it is one numeric column.

    Attributes
    ----------
    outcome
        The name of the first argument.
    columns
        The further arguments that have a value in each row, in their order.
    settings
        The options that are given by name and have one value, which `setting` reads.
    has_two_outcomes
        Whether `read` codes two labels as 0 and 1.
    piles_up_at_limits
        Whether many rows at one extreme value are expected, and so no sign of a code for missing values.
    result
        The class of a fit's result.
    """

    outcome: ClassVar[str] = "y"
    columns: ClassVar[tuple[ResponseColumn, ...]] = ()
    settings: ClassVar[tuple[str, ...]] = ()
    has_two_outcomes: ClassVar[bool] = False
    piles_up_at_limits: ClassVar[bool] = False
    result: ClassVar[Any] = None

    @classmethod
    def arrange(cls, arguments: list[Expression], keywords: Keywords) -> tuple[list[Expression], Keywords]:
        """Leave the outcome as the only argument without a name. May raise a `FormulaError`."""
        if not arguments:
            outcome = [value for key, value in keywords if key == cls.outcome]
            return outcome, [(key, value) for key, value in keywords if key != cls.outcome]
        if len(arguments) > 1 + len(cls.columns):
            return arguments, keywords
        return arguments[:1], [*zip((column.name for column in cls.columns), arguments[1:]), *keywords]

    @classmethod
    def read(cls, scope: Scope, call: Special) -> tuple[Floats, dict[str, Floats]]:
        """Return the outcome and the `columns` on the rows of the scope, or raise a `DataError`.

        Training rows and new rows both come here. What is learnt from the former goes through
        `scope.remember`, and cautions go to `scope.notes`.
        """
        return numeric(scope, call.arguments[0]).copy(), cls.read_columns(scope, call, cls.columns)

    @classmethod
    def read_columns(cls, scope: Scope, call: Special, wanted: Iterable[ResponseColumn]) -> dict[str, Floats]:
        """Return all of the `columns`, or only those that are needed to predict."""
        return {column.name: _values(scope, column, call.options.get(column.name)) for column in wanted}

    @classmethod
    def cautions_on_dropped_rows(cls, rows: EligibleRows, call: Special, design: Design) -> list[Caution]:
        """Cautions about the rows that the training `design` lost to missing values."""
        return []

    @classmethod
    def is_valid(cls, design: Design) -> bool:
        """Whether a design from a file holds values that `read` could have given."""
        return True


class _SeveralResponses(LeftSide):
    """`cbind(y1, y2)`, which has a family of its own."""

    @classmethod
    def read(cls, scope: Scope, call: Special) -> tuple[Floats, dict[str, Floats]]:
        return np.column_stack([numeric(scope, argument) for argument in call.arguments]), {}


def declared(function: str) -> type[LeftSide]:
    """The declaration of the function on the left side of a formula."""
    return _SeveralResponses if function == "cbind" else classes.response(function)


def setting(scope: Scope, call: Special, name: str, default: Any = None) -> Any:
    """The value that one of a response's `settings` had in the fit."""
    if name not in call.options:
        return default
    return scope.remember(f"setting {name} of {call.source.text}", lambda: scope.option(call.options[name]))


def numeric(scope: Scope, expression: Expression) -> Floats:
    """Evaluate a part of the outcome that must be a number."""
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


def _values(scope: Scope, column: ResponseColumn, expression: Expression | None) -> Floats:
    if expression is None:
        return np.full(len(scope.rows), column.default, dtype=np.float64)
    if not (column.may_be_constant or column.may_be_infinite):
        return scope.numbers(expression).copy()
    values = scope.limit(expression)
    if not column.may_be_infinite:
        scope.require_finite(values, expression.name)
    return values
