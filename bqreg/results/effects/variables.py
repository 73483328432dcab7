"""How each column enters a formula: as a number with a slope, or as categories to compare."""

import ast
from dataclasses import dataclass
from typing import Any

import numpy as np

from bqreg.formula import Frame
from bqreg.formula.data.columns import categorise
from bqreg.formula.parsing.expressions import Expression, called, method
from bqreg.formula.terms.by import categorised

_STEPPED = {"cut", "digitize", "floor", "ceil", "ceiling", "round", "trunc", "sign", "integer", "astype"}
_STEPPED |= {"between", "ge", "gt", "le", "lt", "C", "factor", "interaction"}


@dataclass(frozen=True)
class Variable:
    """A column, with the `levels` to compare if it has no slope. Some of its terms may be steps."""

    name: str
    levels: tuple[Any, ...] = ()
    has_steps: bool = False

    def comparisons(self) -> dict[str, Any]:
        """Each level but the first, under its name in a table. A dummy keeps the name of its column."""
        is_dummy = len(self.levels) == 2 and self.levels == (0, 1)
        return {self.name if is_dummy else f"{self.name}[T.{level}]": level for level in self.levels[1:]}


def variable(frame: Frame, name: str) -> Variable:
    """Describe a column of the right side."""
    recipe, column = frame.recipe, frame._table[name].take(frame.design.rows)
    using = [factor for factor in recipe.layout.covariates() if name in recipe.uses[factor.text].columns]
    for factor in using:
        if categorised(factor).name == name and (levels := recipe.memory.get(f"levels of {factor.text}")):
            return Variable(name, levels.labels)
    if column.is_categorical:
        return Variable(name, tuple(categorise(column)[1] or column.values.cat.categories))
    if column.kind == "bool":
        return Variable(name, (False, True))
    if column.kind == "number" and np.unique(column.values.dropna()).tolist() == [0, 1]:
        return Variable(name, (0, 1))
    return Variable(name, has_steps=any(map(_has_steps, using)))


def _has_steps(expression: Expression) -> bool:
    return any(
        isinstance(node, ast.Compare | ast.FloorDiv | ast.Mod)
        or (isinstance(node, ast.Attribute) and node.attr == "dt")
        or (isinstance(node, ast.Call) and (method(node) or called(node).rpartition(".")[2]) in _STEPPED)
        for node in ast.walk(expression.tree)
    )
