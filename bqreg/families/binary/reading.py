"""How `binary(y)` is read from a table."""

import numpy as np

from bqreg.design import Design, Floats, Label
from bqreg.errors import Caution, DataError
from bqreg.formula.data import text
from bqreg.formula.data.columns import categorise, match
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.terms.eligible import EligibleRows, are_nearly_all, has_blanks
from bqreg.formula.terms.responses import LeftSide
from bqreg.formula.terms.special import Special

_FALSE_THEN_TRUE = (("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t"), ("0", "1"))
_RARE = 0.1  # an outcome is rare if at most this share of the fitted rows has it


class TwoOutcomes(LeftSide):
    """Two labels, coded as 0 and 1.

    The rows fitted must hold both, and their order does not depend on the rows. So every part of a column of
    two labels gets the coding of the whole column.
    """

    has_two_outcomes = True

    @classmethod
    def read(cls, scope: Scope, call: Special) -> tuple[Floats, dict[str, Floats]]:
        expression = call.arguments[0]
        column, name = scope.vector(expression), expression.name
        codes, labels = categorise(column)

        def learn() -> tuple[Label, ...]:
            if len(labels) == 1:
                hint = " If a blank means the other outcome, fill it in." * has_blanks(scope, expression)
                raise DataError(
                    f"binary({name}) needs both outcomes, but every row holds {labels[0]!r}.{hint}"
                )
            if len(labels) > 2 or not (column.is_categorical or labels == [0, 1]):
                raise DataError(
                    f"binary({name}) takes 0 and 1, true and false, or two categories, but {name} holds "
                    f"{text.listed(labels)}. A comparison gives two, as in "
                    f"binary({expression.text} == {labels[-1]!r})."
                )
            backwards = tuple(str(label).casefold() for label in labels[::-1]) in _FALSE_THEN_TRUE
            return tuple(labels[::-1] if backwards else labels)

        outcomes = scope.remember(f"outcomes of {expression.text}", learn)
        y = match(labels, outcomes)[codes]
        if (y < 0).any():
            raise DataError(f"{name} is neither {outcomes[0]!r} nor {outcomes[1]!r} in {scope.row(y < 0)}.")
        return y.astype(np.float64), cls.read_columns(scope, call, cls.columns)

    @classmethod
    def cautions_on_dropped_rows(cls, rows: EligibleRows, call: Special, design: Design) -> list[Caution]:
        """Warn if blanks seem to stand for the outcome 0, as when a box is either ticked or left empty."""
        expression = call.arguments[0]
        blanks, zeros = rows.lacking_only(expression), int((design.outcome == 0).sum())
        if zeros > _RARE * len(design.rows) or not are_nearly_all(blanks, zeros):
            return []
        failure = rows.scope.memory[f"outcomes of {expression.text}"][0]
        message = (
            f"{expression.name} is missing in {blanks:,} rows, which are left out, and is {failure!r} in "
            f"only {zeros:,}. If a blank means {failure!r}, fill it in, or the probabilities are too high."
        )
        return [Caution("data", message)]
