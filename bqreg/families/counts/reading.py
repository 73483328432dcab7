"""How `count(y)` is read from a table."""

from bqreg.design import Design, Floats
from bqreg.errors import Caution, DataError
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.terms.eligible import EligibleRows, are_nearly_all
from bqreg.formula.terms.responses import LeftSide
from bqreg.formula.terms.special import Special

_FEWEST_EXPECTED = 5  # if fewer zeros than this are expected, their absence is no surprise


class WholeNumbers(LeftSide):
    """Whole numbers from 0."""

    @classmethod
    def read(cls, scope: Scope, call: Special) -> tuple[Floats, dict[str, Floats]]:
        y, columns = super().read(scope, call)
        for flags, fault in ((y < 0, "negative"), (y % 1 != 0, "fractional")):
            if flags.any():
                raise DataError(
                    f"{call.function}() takes whole numbers from 0, but {call.arguments[0].name} is {fault} "
                    f"({y[flags][0]:g}) in {scope.row(flags)}."
                )
        return y, columns

    @classmethod
    def cautions_on_dropped_rows(cls, rows: EligibleRows, call: Special, design: Design) -> list[Caution]:
        """Zeros that were left blank, as they are after a join with a table of events.

        The ones and twos of any mixture of Poisson counts imply at least some number of zeros (Chao's bound).
        The blanks are suspect if most of those zeros are absent, and there are enough blanks to replace them.
        """
        zeros, ones, twos = (int((design.outcome == value).sum()) for value in range(3))
        blanks = rows.lacking_only(call.arguments[0])
        expected = ones * (ones - 1) / (2 * (twos + 1))
        if not (max(_FEWEST_EXPECTED, 4 * zeros) <= expected <= 3 * blanks and are_nearly_all(blanks, zeros)):
            return []
        message = (
            f"{call.arguments[0].name} is missing in {blanks:,} rows, which are left out. Of the other rows, "
            f"{zeros or 'none'} have a count of 0, though {ones:,} have a count of 1. If a blank means 0, "
            "fill it in, or the quantiles will be too high."
        )
        return [Caution("data", message)]
