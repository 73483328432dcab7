"""A call that the formula itself interprets, such as a smooth or a kind of response."""

from dataclasses import dataclass, field

from bqreg.design import Shared
from bqreg.formula.parsing.expressions import Expression


@dataclass(frozen=True)
class Special:
    """A call such as `s(x, k=10, by=g)`: its columns, and its options, which are not yet evaluated."""

    function: str
    source: Expression
    arguments: tuple[Expression, ...]
    options: dict[str, Expression] = field(default_factory=dict)
    shared: Shared | None = None

    @property
    def name(self) -> str:
        """The call without its options."""
        return f"{self.function}({', '.join(argument.text for argument in self.arguments)})"

    @property
    def key(self) -> tuple[str, frozenset[Expression], Expression | None]:
        """What two spellings of one term have in common."""
        is_whole = self.function == "te" or (self.function == "ti" and len(self.arguments) == 1)
        return "s" if is_whole else self.function, frozenset(self.arguments), self.by

    @property
    def by(self) -> Expression | None:
        """The categories that each get a curve, or the number that multiplies it."""
        return self.options.get("by")

    def expressions(self) -> list[Expression]:
        """What a term of the right side evaluates on every row."""
        return [*self.arguments, *([self.by] if self.by else [])]
